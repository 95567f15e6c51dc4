"""The state of the chamber at one time."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Frame:
    """The fields of the 2-D rectangle at one time, in SI.

    `concentration` is the analyte's at the `points`, which `triangles` join, and `solutes` holds the other solutes' by
    name. `species` holds each surface species' density at the `wall_points`, and `segments` joins the neighbouring wall
    points of a sensor. A point is (along the flow, above the floor, 0).
    """

    time: float
    points: np.ndarray
    triangles: np.ndarray
    concentration: np.ndarray
    wall_points: np.ndarray
    segments: np.ndarray
    species: dict[str, np.ndarray]
    solutes: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def concentrations(self) -> list[np.ndarray]:
        """The analyte's field, followed by each other solute's."""
        return [self.concentration, *self.solutes.values()]

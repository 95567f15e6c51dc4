"""A solve under way, as its observers see it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..model.case import Case
from ..numerics.kinetics.columns import Columns
from .domains.space import Space
from .stepping.implicit_step import CoupledSystem
from .stepping.time_loop import Run


@dataclass(frozen=True, eq=False)
class Job:
    """States hold each field in its own one of `units`, and a node's own species in units of `density`."""

    case: Case
    space: Space
    system: CoupledSystem
    columns: Columns
    run: Run
    units: np.ndarray
    end: float

    @property
    def density(self) -> float:
        return float(self.units[0] * self.system.stack.length)

    def densities(self, state: np.ndarray, gained: bool = False) -> dict[str, np.ndarray]:
        """Each species and tally at this rank's nodes, in mol/m^2. With `gained`, its change since the start."""
        system, count = self.system, len(self.columns.solutes)
        own, moving = system.species(state), state[system.wall_unknowns[:, count:]]
        own, moving = (
            (own - system.network.initial, moving) if gained else (own, moving + system.network.rest[:, count:])
        )
        values = np.hstack((own * self.density, moving * self.units[count:]))
        return dict(zip((*self.columns.own, *self.columns.mobile), values.T, strict=True))


#: Is called on every rank, before the first step and after each one.
type Observer = Callable[[Job], None]

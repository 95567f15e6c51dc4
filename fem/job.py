"""A solve under way, as its observers see it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..model.case import Case
from ..numerics.kinetics.columns import Columns
from .domains.space import SoluteSpace
from .stepping.implicit_step import CoupledSystem
from .stepping.time_loop import Run


@dataclass(frozen=True, eq=False)
class Job:
    """All that belongs to one solve on one mesh, on this rank.

    A state holds scaled values. Its fields are the solutes and then the mobile species, each in its entry of `units`.
    The species that stay at a wall node are in units of `density_unit`.

    Attributes:
        case: What is solved.
        space: The mesh and the solutes' function space.
        system: The coupled equations, which say where each quantity is in a state.
        columns: The names of the solutes and species, in the order in which a wall node has them.
        run: The time, the last few states and the outputs so far. Each step changes it.
        units: The unit of each field, in mol/m^3 for a solute and in mol/m^2 for a mobile species.
        end: The time in s at which the solve ends.
    """

    case: Case
    space: SoluteSpace
    system: CoupledSystem
    columns: Columns
    run: Run
    units: np.ndarray
    end: float

    @property
    def density_unit(self) -> float:
        """The unit of the signal and of the species that stay at a node, in mol/m^2."""
        return float(self.units[0] * self.system.stack.length)

    def densities(self, state: np.ndarray, gained: bool = False) -> dict[str, np.ndarray]:
        """Return each species and tally at this rank's wall nodes, by name and in mol/m^2.

        With `gained`, return each one's change since the start.
        """
        system = self.system
        solute_count = len(self.columns.solutes)
        # A state holds the densities of the immobile species, but only the changes of the mobile ones.
        immobile = system.species(state)
        mobile = state[system.wall_unknowns[:, solute_count:]]
        if gained:
            immobile = immobile - system.kinetics.initial
        else:
            mobile = mobile + system.kinetics.rest[:, solute_count:]
        values = np.hstack((immobile * self.density_unit, mobile * self.units[solute_count:]))
        return dict(zip((*self.columns.local, *self.columns.mobile), values.T, strict=True))


#: A function that is called on every rank, before the first step and after each one.
type Observer = Callable[[Job], None]

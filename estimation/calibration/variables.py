"""The dimensionless variables in which a fit moves a case's parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...model.case import Case
from ...model.parameters import is_delay, parameter_value

#: A fit keeps each variable within this many e-folds of the centre of its bounds: a factor of a million.
BOUND = float(np.log(1e6))
# One unit of a delay's variable, as a share of the protocol's shortest step. Empirical.
_DELAY_UNIT_SHARE = 0.08


@dataclass(frozen=True, eq=False)
class Variables:
    """The map from a fit's variables, called `logs` throughout this package, to parameters in SI.

    A variable is the logarithm of its parameter's ratio to the value in `start`, so zeros give `start`. A delay may be
    zero or negative, so its variable counts steps of `delay_unit` seconds from the start instead. `start` and
    `is_delay` have an entry for each of the `names`.
    """

    names: tuple[str, ...]
    start: np.ndarray
    is_delay: np.ndarray
    delay_unit: float

    @classmethod
    def from_case(cls, case: Case, names: Sequence[str]) -> Self:
        """Return variables for the named parameters that start from their values in the case."""
        return cls(
            names=tuple(names),
            start=np.array([parameter_value(case, name) for name in names], float),
            is_delay=np.array([is_delay(case, name) for name in names], bool),
            delay_unit=_DELAY_UNIT_SHARE * shortest_step(case),
        )

    def values(self, logs: np.ndarray) -> dict[str, float]:
        """Return each parameter's value at `logs`, by name and in SI."""
        values = np.where(self.is_delay, self.start + self.delay_unit * logs, self.start * np.exp(logs))
        return dict(zip(self.names, values.tolist(), strict=True))

    def logs_of(self, case: Case) -> np.ndarray:
        """Return the variables at which the parameters are as in a case. A gain keeps the sign that it starts with."""
        values = np.array([parameter_value(case, name) for name in self.names], float)
        ratios = np.divide(values, self.start, out=np.ones(len(values)), where=~self.is_delay)
        return np.where(self.is_delay, (values - self.start) / self.delay_unit, np.log(np.abs(ratios)))

    @property
    def unit_steps(self) -> np.ndarray:
        """One unit of each variable in the steps that `moved` takes: seconds for a delay, and otherwise one e-fold."""
        return np.where(self.is_delay, self.delay_unit, 1.0)


def shortest_step(case: Case) -> float:
    """Return the shortest time in s from a switch to the next one or to the end, or the whole run if it has none."""
    switches = case.switches[case.switches < case.end]
    if not switches.size:
        return case.end
    return float(np.diff([*switches, case.end]).min())

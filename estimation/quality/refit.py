"""Fitting again from a finished fit, with other options or other data, and saying what that does to the constants."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...model.case import Case
from ...model.errors import recording_warnings
from ...model.parameters import is_delay, parameter_unit, parameter_value, with_parameters
from ...model.quantities import CONCENTRATION, molar
from ..calibration.constants import Product, binding_reactions
from ..calibration.multistart import descend
from ..calibration.objective import Objective, make_objective
from ..calibration.result import Calibration
from ..data.run import Run
from .regime import damkohler_number

#: A change of a constant by under this many e-folds, or 5%, is less than repeats of a run differ by.
NEGLIGIBLE_SHIFT = float(np.log(1.05))
#: A KD that a correction moves by this many e-folds, a factor of 1.5, should not be used.
RUINOUS_SHIFT = float(np.log(1.5))
# The relative fall in the sum of squares at which a refit stops. Its constants are shown to three digits.
_TOLERANCE = 1e-4
# Where transport is too fast to matter, the fit has no gradient in its coefficient. So a refit starts from at least
# this Damkohler number.
_LEAST_START_DAMKOHLER = 0.02
# A refit is doubted if its residuals exceed this share of the signal's range. Empirical.
_DOUBTFUL_RESIDUAL = 0.015
_LITRES_PER_CUBIC_METRE = 1e3


@dataclass(frozen=True, eq=False)
class Minimum:
    """The best variables `logs` of an `objective`, whose local parameters are fitted there."""

    objective: Objective
    logs: np.ndarray

    @cached_property
    def case(self) -> Case:
        """The case with the fitted values."""
        return self.objective.typical_case(self.logs)

    @property
    def runs(self) -> list[Run]:
        """The runs that were fitted."""
        return [run.run for run in self.objective.runs]

    @cached_property
    def variance(self) -> float:
        """The residuals' variance, in the data's unit squared."""
        residuals = self.objective.residuals(self.logs) * self.objective.signal_range
        return float(residuals @ residuals) / max(self.objective.degrees_of_freedom, 1)

    def refit(
        self, case: Case, runs: Sequence[Run], tolerance: float = _TOLERANCE, stride: int | None = None
    ) -> "Minimum":
        """Return the minimum that is reached from the values of `case`, with its options and on these runs.

        By default as many samples are averaged as in this fit. Raises InputError if they allow no fit, and SolveError
        if the model cannot be solved.
        """
        if (
            "transport_coefficient" in case.fit.parameters
            and 0 < (damkohler := damkohler_number(case)) < _LEAST_START_DAMKOHLER
        ):
            coefficient = parameter_value(case, "transport_coefficient") * damkohler / _LEAST_START_DAMKOHLER
            case = with_parameters(case, {"transport_coefficient": coefficient})
        # The solvers' warnings concern a fit that is not reported.
        with recording_warnings(repeat=False):
            objective = make_objective(
                case, runs, self.objective.unit, self.objective.make_solver, stride or self.objective.stride
            )
            origin = np.zeros(len(objective.names))
            descent = descend(objective, origin, origin, tolerance)
            objective, logs = objective.starting_from(descent.local_fits).with_best_gain(descent.logs)
            return Minimum(objective.starting_from(objective.evaluate(logs).local_fits), logs)

    def refit_on(self, runs: Sequence[Run], first_case: Case) -> "Minimum":
        """Return the minimum on these runs, which are part of this fit's data. The errors are those of `refit`.

        The data that are left out may have led this fit into a false valley. So if the refit misses by much, the
        first fit's starting values, in `first_case`, are tried too.
        """
        refitted = self.refit(self.case, runs)
        if refitted.variance < (_DOUBTFUL_RESIDUAL * refitted.objective.signal_range) ** 2:
            return refitted
        return min(refitted, self.refit(first_case, runs), key=lambda minimum: minimum.variance)


def values_in(case: Case, calibration: Calibration, products: Mapping[str, Product]) -> dict[str, float]:
    """Return the values that a case has for a calibration's parameters and derived constants, by name and in SI."""
    values = {name: float(parameter_value(case, name)) for name in calibration.parameters}
    return values | {name: product.value(case) for name, product in products.items()}


def affinities(calibration: Calibration) -> list[str]:
    """Return the names of a calibration's equilibrium constants, such as "KD"."""
    return [name for name, constant in calibration.derived.items() if constant.unit == CONCENTRATION]


def largest_shift(calibration: Calibration, values: Mapping[str, float], names: Sequence[str] | None = None) -> float:
    """Return the most e-folds by which other `values` differ from a calibration's.

    That is over the constants with these `names`, or by default over all whose interval is closed.
    """
    constants = calibration.parameters | calibration.derived
    if names is None:
        names = [name for name, constant in constants.items() if None not in constant.interval]
    ratios = [values[name] / constants[name].value for name in names if not is_delay(calibration.case, name)]
    return max((abs(float(np.log(ratio))) if ratio > 0 else np.inf for ratio in ratios), default=0.0)


def change_text(calibration: Calibration, values: Mapping[str, float]) -> str:
    """Say what the main constants are in `values`, as in "KD is 10 nM in place of 13.9 nM"."""
    case = calibration.case
    changes = [
        f"{name} is {molar(values[name], 3)} in place of {molar(calibration.derived[name].value, 3)}"
        for name in affinities(calibration)
    ]
    associations = {reaction.forward for reaction in binding_reactions(case).values()}
    rates = [name for name in calibration.parameters if name in case.network.constants]
    for name in rates or calibration.parameters:
        if name in associations:
            changes.append(f"{name} is {_LITRES_PER_CUBIC_METRE * values[name]:.3g} 1/(M*s)")
        else:
            changes.append(f"{name} is {values[name]:.3g} {parameter_unit(case, name)}")
    return ", ".join(changes)

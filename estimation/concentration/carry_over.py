"""Estimates of runs that each start from the surface that the last one left."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...model.case import Case
from ...model.response import Response
from ...model.solver import SolverFactory, output_times
from ..data.run import Run, chained
from ..statistics.confidence import threshold
from .estimator import Estimator
from .result import Estimate

_STEP = 0.03


class _AfterRuns:
    """A solver whose every run follows the `earlier` ones. Its own starts at the last of the `origins`."""

    def __init__(self, make: SolverFactory, earlier: Sequence[Case], origins: Sequence[float], case: Case) -> None:
        self._chained: Callable[[Case], Case] = lambda own: chained([*earlier, own], origins)
        self._solver, self._offset = make(self._chained(case)), origins[-1] - origins[0]

    def solve(self, case: Case, times: np.ndarray | None = None, sensitivity: bool = False) -> Response:
        times = output_times(case, times)

        def values(step: float) -> np.ndarray:
            own = self._chained(case.with_concentration(case.concentration * np.exp(step)))
            return self._solver.solve(own, times + self._offset).values

        # The solver's own sensitivity would scale the earlier runs too.
        slope = (values(_STEP) - values(-_STEP)) / (2 * _STEP) if sensitivity else None
        return Response(times, values(0.0), {}, slope, case.signal_unit)


def estimate_in_sequence(
    estimator: Estimator, runs: Sequence[Run], estimate: Callable[[Estimator, Run], Estimate]
) -> list[Estimate]:
    """For the runs of one surface, in order. Each interval allows for the doubt of the estimate before it."""
    found: list[Estimate] = []
    origins = [run.origin or 0.0 for run in runs]

    def after(levels: list[float], run: Run) -> Estimate:
        earlier = [
            replace(own, concentration=level).case(estimator.case) for own, level in zip(runs, levels, strict=False)
        ]
        makers = (estimator.make_solver, estimator.make_film_solver)
        make, make_film = (partial(_AfterRuns, own, earlier, origins[: len(levels) + 1]) for own in makers)
        return estimate(replace(estimator, make_solver=make, make_film_solver=make_film), run)

    for run in runs:
        levels = [_likeliest(own) for own in found]
        result = after(levels, run) if found else estimate(estimator, run)
        if found and result.concentration and (error := found[-1].standard_error):
            other = after([*levels[:-1], levels[-1] + error], run).concentration
            result = _widened(result, abs(np.log(other / result.concentration))) if other else result
        if any(own.status in ("ambiguous", "undetermined") for own in found):
            doubt = "An earlier run's concentration is not known, so neither is the surface that it left for this one."
            result = replace(result, warnings=(*result.warnings, doubt))
        found.append(result)
    return found


def _likeliest(found: Estimate) -> float:
    """A blank counts as none, and a saturated sample as the least that it can be."""
    return next((own.concentration for own in found.solutions if own.concentration), None) or found.interval[0] or 0.0


def _widened(found: Estimate, spread: float) -> Estimate:
    """By a standard deviation in ln(concentration)."""
    value, (low, high), error = found.concentration, found.interval, found.standard_error
    assert value and low and high and error is not None
    extra = np.sqrt(threshold(found.level, None)) * spread
    low, high = (
        float(value * np.exp(np.copysign(np.hypot(own := np.log(end / value), extra), own))) for end in (low, high)
    )
    solution = replace(found.solutions[0], standard_error=float(np.hypot(error, value * spread)), interval=(low, high))
    return replace(found, standard_error=solution.standard_error, interval=solution.interval, solutions=(solution,))

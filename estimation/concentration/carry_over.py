"""Estimates of runs that each start from the surface that the last one left.

The runs are estimated in order, each with those before it held at their estimates. The error of the last estimate is
carried forward to first order: the run is estimated again with that one raised by its standard error, and the shift
that this causes is added to the interval in quadrature.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...model.case import Case
from ...model.response import Response
from ...model.solver import SolverFactory, output_times
from ..data.run import Run, chain_cases
from ..statistics.confidence import squared_quantile
from .estimator import Estimator
from .result import Estimate

# The step of central differences in ln(concentration). It trades curvature against the solver's step noise.
_DIFFERENCE_STEP = 0.03


class _SolverAfterRuns:
    """A solver whose every run follows the `earlier` ones. `origins` holds their starts in s, and last its own."""

    def __init__(
        self, make_solver: SolverFactory, earlier: Sequence[Case], origins: Sequence[float], case: Case
    ) -> None:
        self._earlier = earlier
        self._origins = origins
        self._start = origins[-1] - origins[0]
        self._solver = make_solver(self._after_earlier_runs(case))

    def _after_earlier_runs(self, case: Case) -> Case:
        return chain_cases([*self._earlier, case], self._origins)

    def solve(self, case: Case, times: np.ndarray | None = None, sensitivity: bool = False) -> Response:
        """Solve all the runs, and return the last one's response at `times` on its own clock."""
        times = output_times(case, times)

        def values_at(log_step: float) -> np.ndarray:
            last_run = case.with_concentration(case.concentration * np.exp(log_step))
            return self._solver.solve(self._after_earlier_runs(last_run), times + self._start).values

        slope = None
        if sensitivity:
            # The solver's own sensitivity would scale the earlier runs too.
            slope = (values_at(_DIFFERENCE_STEP) - values_at(-_DIFFERENCE_STEP)) / (2 * _DIFFERENCE_STEP)
        return Response(times, values_at(0.0), {}, slope, case.signal_unit)


def estimate_in_sequence(
    estimator: Estimator, runs: Sequence[Run], estimate: Callable[[Estimator, Run], Estimate]
) -> list[Estimate]:
    """Return an estimate for each of the `runs` of one surface, which are in time order.

    `estimate` fits one run with the estimator that it is given, whose solvers start from what the earlier runs left.
    """
    estimates: list[Estimate] = []
    for run in runs:
        if not estimates:
            estimates.append(estimate(estimator, run))
            continue
        concentrations = [_assumed_concentration(earlier) for earlier in estimates]
        result = estimate(_after_runs(estimator, runs, concentrations), run)

        last_error = estimates[-1].standard_error
        if result.concentration and last_error:
            raised = [*concentrations[:-1], concentrations[-1] + last_error]
            shifted = estimate(_after_runs(estimator, runs, raised), run).concentration
            if shifted:
                result = _widened(result, abs(np.log(shifted / result.concentration)))

        if any(earlier.status in ("ambiguous", "undetermined") for earlier in estimates):
            warning = (
                "An earlier run's concentration is not known, so neither is the surface that it left for this one."
            )
            result = replace(result, warnings=(*result.warnings, warning))
        estimates.append(result)
    return estimates


def _after_runs(estimator: Estimator, runs: Sequence[Run], concentrations: Sequence[float]) -> Estimator:
    """Return an estimator for the run that follows the first few `runs`, which had these concentrations."""
    earlier = [
        replace(run, concentration=concentration).applied_to(estimator.case)
        for run, concentration in zip(runs, concentrations, strict=False)
    ]
    origins = [run.origin or 0.0 for run in runs[: len(earlier) + 1]]
    return replace(
        estimator,
        make_solver=partial(_SolverAfterRuns, estimator.make_solver, earlier, origins),
        make_film_solver=partial(_SolverAfterRuns, estimator.make_film_solver, earlier, origins),
    )


def _assumed_concentration(estimate: Estimate) -> float:
    """Return the concentration at which an earlier run is held: that of its weakest solution with a value.

    A blank counts as zero, and a saturated sample as the least it can be.
    """
    for solution in estimate.solutions:
        if solution.concentration:
            return solution.concentration
    return estimate.interval[0] or 0.0


def _widened(estimate: Estimate, log_deviation: float) -> Estimate:
    """Add an independent error to a measured estimate, given as a standard deviation of ln(concentration)."""
    concentration = estimate.concentration
    low, high = estimate.interval
    assert concentration and low and high and estimate.standard_error is not None
    added_half_width = np.sqrt(squared_quantile(estimate.level, None)) * log_deviation

    def moved_outward(end: float) -> float:
        distance = np.log(end / concentration)
        return float(concentration * np.exp(np.copysign(np.hypot(distance, added_half_width), distance)))

    interval = moved_outward(low), moved_outward(high)
    standard_error = float(np.hypot(estimate.standard_error, concentration * log_deviation))
    solution = replace(estimate.solutions[0], standard_error=standard_error, interval=interval)
    return replace(estimate, standard_error=standard_error, interval=interval, solutions=(solution,))

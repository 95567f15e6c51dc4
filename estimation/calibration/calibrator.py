"""Fitting a case's parameters to standards, which are runs at known concentrations.

`calibrate_case` has four stages. `find_best_fit` searches for the least sum of squares, `Covariance` finds the
intervals, `summarise` makes the result, and `judge` gives its verdict. To compare protocols or chemistries, call
`find_best_fit` with a case for each: it leaves out the intervals, and no call affects another.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...model.case import Case
from ...model.errors import InputError
from ...model.parameters import is_delay, with_parameters
from ...model.readout import SignalUnit
from ...model.solver import Progress, SolverFactory
from ..data.run import Run
from ..quality.verdict import judge
from ..statistics.confidence import check_level
from .constants import Product, lab_constants
from .covariance import Covariance
from .multistart import Descent, descend, search, search_wider
from .objective import Objective, make_objective
from .result import Calibration
from .subsampling import averaging_stride, representative_runs
from .summary import gain_changed_sign, summarise
from .variables import shortest_step

# The relative fall in the sum of squares at which the descent on all the data stops.
_FINAL_TOLERANCE = 1e-7
# A profile may meet a better fit, from which the descent then goes on. This limits how often.
_MOST_RESTARTS = 2

# A search is doubted if it misses by this share of the signal's range, beyond the noise. Empirical.
_DOUBTFUL_MISFIT = 0.02
# It is also doubted if a full surface would give this many times the signal's range. Empirical.
_DOUBTFUL_CAPACITY = 1e3

# The scan of a delay. These are empirical, and trade time against how far and how finely it looks.
_SCAN_ROUNDS = 5  # each is a third as wide as the last
_SCAN_FIRST_WIDTH = 0.15  # to each side, as a share of the protocol's shortest step
_SCAN_POINTS = 12
_SCAN_RUNS = 3
_SCAN_SAMPLES = 2000  # in each curve
_SCAN_TOLERANCE = 1e-5  # of the descent that follows each round


@dataclass(frozen=True, eq=False)
class BestFit:
    """The least-squares fit of a case to standards, without intervals.

    `logs` are the best variables of `objective`, whose local parameters are fitted there. `residuals` are in units of
    `objective.signal_range`. `descent` is the last descent, and `notes` tell the user what was assumed.
    """

    objective: Objective
    logs: np.ndarray
    residuals: np.ndarray
    descent: Descent
    notes: tuple[str, ...]

    @property
    def case(self) -> Case:
        """The case with the fitted values of the shared parameters."""
        return self.objective.case_at(self.logs)


def calibrate_case(
    case: Case,
    runs: Sequence[Run],
    unit: SignalUnit,
    make_solver: SolverFactory,
    *,
    starts: int = 4,
    seed: int = 0,
    level: float = 0.95,
    progress: Progress | None = None,
) -> Calibration:
    """Fit `case.fit.parameters` to the runs, and return their values, intervals and verdict.

    `level` is the intervals' confidence level. The other arguments and the errors are those of `find_best_fit`.
    """
    check_level(level)
    fit = find_best_fit(case, runs, unit, make_solver, starts=starts, seed=seed, progress=progress)
    products = _derived_constants(fit.objective)
    powers = [product.powers for product in products.values()]
    restarts = 0
    while True:
        covariance = Covariance(fit.objective, fit.logs, case.uncertainty)
        half_widths, better_logs = covariance.intervals(level, powers)
        if better_logs is None or restarts == _MOST_RESTARTS:
            break
        fit = _finish(fit.objective, better_logs, better_logs, fit.notes)
        restarts += 1
    calibration = summarise(covariance, half_widths, products, level, fit.notes)
    return judge(calibration, case, covariance, products, fit.descent.exhausted)


def find_best_fit(
    case: Case,
    runs: Sequence[Run],
    unit: SignalUnit,
    make_solver: SolverFactory,
    *,
    starts: int = 4,
    seed: int = 0,
    progress: Progress | None = None,
) -> BestFit:
    """Find the least squares in the logarithms of `case.fit.parameters`, for runs whose curves are in `unit`.

    The search runs on a few thinned runs. It has `starts` descents, from the case's values and from others nearby that
    `seed` draws. The best is finished on all the data. `make_solver` chooses the model, and `progress` is told what
    share is done. Options, parameters or data that allow no fit raise InputError.
    """
    if not 1 <= starts <= 1000 or seed < 0:
        raise InputError("Use 1 to 1000 starts, and a seed that is not negative.")
    objective = make_objective(case, runs, unit, make_solver, averaging_stride(case, runs))
    names, notes = objective.names, objective.notes
    if objective.degrees_of_freedom < 1:
        raise InputError(f"{objective.size} samples are too few for {len(names)} parameters and the offsets.")

    rough = make_objective(case, representative_runs(runs, max(3, len(names) - 1)), unit, make_solver)
    descent = search(rough, starts, seed, progress)
    rough = rough.starting_from(descent.local_fits)
    if _is_doubtful(rough, descent, case):
        descent = search_wider(rough, descent, seed)
    if _has_jumps_that_move_with_delay(case):
        objective, descent = _scan_delay(case, objective, descent, runs)
    return _finish(objective.discretised_for(descent.logs), descent.logs, descent.centre, notes)


def _finish(objective: Objective, start: np.ndarray, centre: np.ndarray, notes: tuple[str, ...]) -> BestFit:
    """Descend to the final tolerance, and fix the gain and the local parameters at the minimum."""
    descent = descend(objective, start, centre, _FINAL_TOLERANCE)
    objective, logs = objective.starting_from(descent.local_fits).with_best_gain(descent.logs)
    residuals, local_fits = objective.evaluate(logs)
    return BestFit(objective.starting_from(local_fits), logs, residuals, descent, notes)


def _derived_constants(objective: Objective) -> dict[str, Product]:
    """Return the lab's constants, such as KD, that the fitted parameters bear on."""
    case = objective.case
    at_unit_gain = case if case.readout.gain is None else with_parameters(case, {"gain": 1.0})
    signal_per_density = objective.unit.gain_and_offset(at_unit_gain)[0]
    return lab_constants(case, objective.names, objective.unit.name, signal_per_density)


def _is_doubtful(objective: Objective, descent: Descent, given: Case) -> bool:
    """Return whether a search ended at a bound, at a gain that no instrument would have, or far from the data."""
    objective, logs = objective.with_best_gain(descent.logs)
    fitted = objective.case_at(logs)
    if descent.at_bound.any() or gain_changed_sign(given, fitted):
        return True
    if "gain" in objective.names:
        # A huge gain on a surface that hardly fills can mimic a curve, and so can a negative one on a mirrored start.
        gain = objective.unit.gain_and_offset(fitted)[0] or 0.0
        # A signal that is a rate is compared with that of filling the surface over the whole run.
        full_surface = fitted.network.initial.max() / (given.end if given.network.rate else 1.0)
        has_unexpected_sign = gain * (given.readout.gain or 1.0) < 0
        if has_unexpected_sign or abs(gain) * full_surface > _DOUBTFUL_CAPACITY * objective.signal_range:
            return True
    residuals = objective.residuals(logs)
    # Differences between neighbours see the noise, at twice its variance, but not a smooth misfit. So this
    # allows for 1.5 times the noise's variance.
    noise_allowance = 0.75 * np.mean(np.diff(residuals) ** 2)
    return bool(np.mean(residuals**2) > _DOUBTFUL_MISFIT**2 + noise_allowance)


def _has_jumps_that_move_with_delay(case: Case) -> bool:
    """Return whether a shared delay is fitted, and a mask or a sharp offset depends on it."""
    has_jumps = bool(case.fit.mask) or "steps" in case.fit.offsets or "bulk" in case.fit.offsets
    return has_jumps and "delay" in case.fit.parameters and is_delay(case, "delay") and "delay" not in case.fit.local


def _scan_delay(given: Case, objective: Objective, descent: Descent, runs: Sequence[Run]) -> tuple[Objective, Descent]:
    """Scan the delay ever more finely, with a descent after each round. Return the last objective and its descent.

    Masks and sharp offsets move with the delay, but have no slope by which a descent could follow.
    """
    unit, make_solver, stride = objective.unit, objective.make_solver, objective.stride
    few_runs = representative_runs(runs, _SCAN_RUNS, _SCAN_SAMPLES)
    origin = np.zeros(len(objective.names))

    def mean_square(case: Case, delay: float) -> float:
        try:
            trial = make_objective(with_parameters(case, {"delay": delay}), few_runs, unit, make_solver)
        except InputError:
            return np.inf
        return float(np.mean(trial.residuals(origin, best_gain=True) ** 2))

    width = _SCAN_FIRST_WIDTH * shortest_step(given)
    for _ in range(_SCAN_ROUNDS):
        objective, logs = objective.with_best_gain(descent.logs)
        fitted = objective.case_at(logs)
        # The present delay comes first, so that it wins a tie.
        delays = fitted.fit.delay + width * np.array([0, *np.linspace(-1, 1, _SCAN_POINTS)])
        delay = float(min(delays, key=partial(mean_square, fitted)))
        objective = make_objective(with_parameters(fitted, {"delay": delay}), runs, unit, make_solver, stride)
        descent = descend(objective, origin, origin, _SCAN_TOLERANCE)
        width /= 3
    return objective.starting_from(descent.local_fits), descent

"""Finding a curve that disagrees with the rest, as one from a well that was filled wrongly does.

A curve is odd if the fit of the others misses it by far more than it misses its neighbours in concentration. A wrong
model misses neighbours alike. It may show at the highest concentration alone, though, so that curve is odd only if
another concentration or size accounts for it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...model.case import Case
from ...model.network import ANALYTE
from ..calibration.covariance import Covariance
from ..data.run import Run, initial_densities
from ..statistics.misfit import TOLERATED_MISFIT, misfit_share
from .refit import Minimum
from .regime import is_square

# The values below are empirical, and trade missed curves against false blame.
# With fewer curves there is no telling which one is wrong.
_FEWEST_CURVES = 4
# An odd curve is missed by this share of the signal's range, and by this many times as much as its neighbours.
_LEAST_MISS = 0.03
_LEAST_RATIO = 3.5
# A refit is tried if the linearised fit shows this share of both.
_SCREENING_SHARE = 0.6
# Over this misfit the screening is skipped, and this many of the most influential curves are each left out in turn.
_BENDING_MISFIT = 0.04
_SUSPECTS_IF_BENT = 2
# Of many neighbours, this quantile counts, so that a second odd curve does not hide the first.
_NEIGHBOUR_QUANTILE = 0.75
# Another concentration or size must leave no more than this share of the highest curve's miss.
_LEFT_AT_HIGHEST = 0.2


class OddCurve(NamedTuple):
    """A curve's name, the fit of the others, and the share of the signal's range by which that misses it."""

    curve: str
    others: Minimum
    miss: float


def find_odd_curve(covariance: Covariance, first_case: Case) -> OddCurve | None:
    """Return a curve that clearly disagrees with the rest of a fit, which started from `first_case`.

    Raises InputError or SolveError if the rest cannot be fitted.
    """
    minimum = Minimum(covariance.objective, covariance.logs)
    concentrations = np.array([run.concentration or 0.0 for run in minimum.runs for _ in run.curves])
    # A run that carries over cannot be left out, since it loaded the surface for the next.
    if np.count_nonzero(concentrations) < _FEWEST_CURVES or minimum.case.fit.carry_over:
        return None

    # A very wrong curve bends the fit so far that its linearisation can no longer rule a suspect out.
    is_bent = misfit_share(covariance.fit, covariance.noise) > _BENDING_MISFIT
    for index, step in _most_influential(covariance)[: _SUSPECTS_IF_BENT if is_bent else 1]:
        linearised = _misses(covariance, covariance.fit.residuals - covariance.fit.slopes @ step)
        if is_bent or _stands_out(linearised, concentrations, index, _SCREENING_SHARE):
            odd = _confirmed(covariance, concentrations, index, first_case)
            if odd:
                return odd
    return None


def _confirmed(covariance: Covariance, concentrations: np.ndarray, index: int, first_case: Case) -> OddCurve | None:
    """Fit again without the curve at `index`, and return it if it is odd."""
    objective = covariance.objective
    minimum = Minimum(objective, covariance.logs)
    run, curve = [(run, curve) for run in minimum.runs for curve in run.curves][index]
    others = minimum.refit_on(_without_curve(minimum.runs, curve.name), first_case)
    misses = _misses(covariance, objective.residuals(objective.variables.logs_of(others.case)))
    if not _stands_out(misses, concentrations, index, 1.0):
        return None
    if concentrations[index] > np.delete(concentrations, index).max():
        # The others only extrapolate to this curve. If one fit suits them all, it is they that were off.
        if misfit_share(covariance.fit, covariance.noise) <= TOLERATED_MISFIT:
            return None
        # Square curves have no shape by which to tell a wrong size from a KD that the others do not reach.
        if is_square(others.case):
            return None
        left = _miss_when_rescaled(covariance, others, replace(run, curves=(curve,)))
        if left > _LEFT_AT_HIGHEST * misses[index]:
            return None
    return OddCurve(curve.name, others, float(misses[index]))


def _most_influential(covariance: Covariance) -> list[tuple[int, np.ndarray]]:
    """Return each curve's index and the linearised fit's step without it, in order of how much better that fits."""
    residuals, slopes = covariance.fit.residuals, covariance.fit.slopes
    normal_matrix, descent_direction = slopes.T @ slopes, residuals @ slopes
    falls = []
    steps = []
    for rows in covariance.fit.rows:
        direction_of_others = descent_direction - residuals[rows] @ slopes[rows]
        step = np.linalg.lstsq(normal_matrix - slopes[rows].T @ slopes[rows], direction_of_others)[0]
        # A longer curve has more noise to lose, which says nothing against it.
        chance = covariance.noise.white_variance * (rows.stop - rows.start)
        falls.append(residuals[rows] @ residuals[rows] + step @ direction_of_others - chance)
        steps.append(step)
    return [(int(index), steps[index]) for index in np.argsort(falls)[::-1]]


def _neighbours(concentrations: np.ndarray, index: int) -> np.ndarray:
    """Return the indices of the other curves at a curve's concentration, and at the next one to each side."""
    _, ranks = np.unique(concentrations, return_inverse=True)
    near = np.flatnonzero(np.abs(ranks - ranks[index]) <= 1)
    return near[near != index]


def _misses(covariance: Covariance, residuals: np.ndarray) -> np.ndarray:
    """Return each curve's root mean square residual beyond the white noise, as a share of the signal's range."""
    mean_squares = np.array([np.mean(residuals[rows] ** 2) for rows in covariance.fit.rows])
    excess = np.maximum(mean_squares - covariance.noise.white_variance, 0.0)
    return np.sqrt(excess) / covariance.fit.signal_range


def _stands_out(misses: np.ndarray, concentrations: np.ndarray, index: int, strictness: float) -> bool:
    """Return whether a curve is missed far more than its neighbours. `strictness` scales both thresholds."""
    usual = np.quantile(misses[_neighbours(concentrations, index)], _NEIGHBOUR_QUANTILE, method="higher")
    return bool(misses[index] > strictness * max(_LEAST_MISS, _LEAST_RATIO * usual))


def _without_curve(runs: Sequence[Run], name: str) -> list[Run]:
    kept = [replace(run, curves=tuple(curve for curve in run.curves if curve.name != name)) for run in runs]
    return [run for run in kept if run.curves]


def _miss_when_rescaled(covariance: Covariance, others: Minimum, run: Run) -> float:
    """Return the miss of a run of one curve under the others' constants, with its concentration or its size free."""
    case = run.applied_to(others.case)
    sites = tuple(initial_densities(case))
    by_concentration = replace(case.fit, parameters=(ANALYTE, *case.fit.local), local=())
    by_size = replace(case.fit, parameters=sites, local=())
    variance = min(
        others.refit(replace(case, fit=by_concentration), [Run(run.name, run.curves)]).variance,
        others.refit(replace(case, fit=by_size), [run]).variance,
    )
    excess = variance / covariance.objective.signal_range**2 - covariance.noise.white_variance
    return float(np.sqrt(max(excess, 0.0))) / covariance.fit.signal_range

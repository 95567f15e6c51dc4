"""Judging whether a fit's residuals show a wrong model, and naming the likely cause.

The misfit is the root of the residuals' variance beyond that of their white part, as a share of the signal's range. So
it is judged against the signal and not the noise, and clean data are not blamed for a flaw too small to matter.

Each candidate cause, such as a drift or a late injection, is a set of columns that the linearised fit could have had.
The residuals are regressed on each set in turn, as in a score test. The likeliest cause is the one that lowers the sum
of squares most beyond what it would by chance, with a mild penalty on its number of columns.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...model.case import Case
from ...model.errors import InputError, SolveError, recording_warnings
from ..data.observations import orthonormal
from .noise import CLEAR_EVIDENCE, Noise

# The thresholds in this module are empirical. Each trades false warnings against missed ones.

#: A misfit under this share of the signal is usual for a real instrument. It widens intervals, but gets no warning.
TOLERATED_MISFIT = 0.01
#: Residuals under this share of the signal are the solvers' own error.
NUMERICAL_MISFIT = 1e-3
# A smaller misfit than the tolerated one can still bias a fit. From this size on it gets a warning, if one cause
# accounts for nearly all of it.
_BIASING_MISFIT = 0.003
_NEARLY_ALL = 0.85
# A cause that accounts for no more than this share of a misfit is not named.
_TOO_LITTLE = 0.5
# Noise that forgets within this share of the run is an instrument's filter, and no misfit.
_FILTER_MEMORY = 0.02
# A cause's fall in the sum of squares is divided by its number of columns to this power.
_COMPLEXITY_EXPONENT = 0.08

# A leap is taken for a regeneration if it exceeds all of: this share of the curve's height, this multiple of the
# curve's median change, and the solvers' error.
_LEAP_OF_HEIGHT = 0.15
_LEAP_OF_MEDIAN = 12
# Curves leap together if they do so within this share of the run from their median time.
_SIMULTANEOUS = 0.05
# The inlet counts as buffer under this share of its full concentration.
_BUFFER_FRACTION = 0.02

# Each cause is the text that a warning gives for it, with the advice.
_OFFSET_CAUSES = {
    "baseline": "a baseline that is not zero: add baseline to --offsets",
    "bulk": "a jump that follows the inlet, as from the buffer's refractive index: add bulk to --offsets",
    "drift": "a drift: add drift to --offsets",
    "steps": "a jump at each switch, as when a tip changes wells: add steps to --offsets",
}
# Aligning leaves small jumps and offsets of its own.
_LEFT_BY_ALIGNING = [_OFFSET_CAUSES[name] for name in ("baseline", "bulk", "steps")]
_WRONG_TIMING = (
    "an injection that came earlier or later than the case says: pass --fit delay, or check --time-zero and the inlet"
)
GRADUAL_ARRIVAL = "a sample that arrived gradually: pass --fit delay rise_time"
NOT_REGENERATED = "a surface that was not regenerated between the runs: pass --carry-over"
TRANSPORT_LIMITED = "a limit by transport: add transport_coefficient to --fit, and start it from 1e-5 m/s in the case"


class Improvement(NamedTuple):
    """The fall in the sum of squares that more columns would bring, and the number of coefficients that they add."""

    fall: float
    coefficient_count: int


@dataclass(frozen=True, eq=False)
class LinearisedFit:
    """A finished least-squares fit, linearised about its optimum. Its curves lie end to end along the samples.

    Attributes:
        times: Each sample's time, in s.
        rows: Where each curve lies among the samples.
        signal: The model's departure from rest, with no offsets, as [sample].
        residuals: The data less the fit, as [sample].
        slopes: Columns that the fit has absorbed with one coefficient for all curves, as [sample, column].
        own: The local columns, which it has absorbed with a coefficient for each curve, as [sample, column].
        offsets: A function that gives the columns of any kinds of offset, from their names.
        misalignment: The errors that aligning the curves has left, as in `Observations.misalignment`.
    """

    times: np.ndarray
    rows: Sequence[slice]
    signal: np.ndarray
    residuals: np.ndarray
    slopes: np.ndarray
    local_columns: np.ndarray
    offset_shapes: Callable[[Sequence[str]], np.ndarray]
    misalignment: np.ndarray

    @cached_property
    def signal_range(self) -> float:
        """The largest range of any curve's data once offsets are removed, with the resting level included."""
        measured = self.signal + self.residuals
        return max(float(np.ptp(np.append(measured[rows], 0.0))) for rows in self.rows)

    def learn_noise(self, freedom: int, targets: np.ndarray | None = None) -> Noise:
        """Learn the noise from the residuals, with the errors of aligning. The arguments are those of `Noise`."""
        noise = Noise(self.times, self.rows, self.residuals, self.slopes, self.local_columns, freedom, targets)
        if self.misalignment.size:
            noise.set_known_errors(self.misalignment)
        return noise

    def _without_local_columns(self, shapes: np.ndarray) -> np.ndarray:
        remainder = shapes.copy()
        for rows in self.rows:
            remainder[rows] -= self.local_columns[rows] @ np.linalg.lstsq(self.local_columns[rows], remainder[rows])[0]
        return remainder

    def coefficient(self, shape: np.ndarray) -> float:
        """Return the coefficient that `shape`, given as [sample], would get as one more column of the fit."""
        columns = np.column_stack((self._without_local_columns(shape), self.slopes))
        coefficients = np.linalg.lstsq(columns, self.residuals)[0]
        return float(coefficients[0])

    def improvement(self, shapes: np.ndarray, per_curve: bool) -> Improvement:
        """Return what the fit would gain from `shapes`, given as [sample] or [sample, column].

        They get a coefficient on each curve if `per_curve`, and otherwise one for all curves.
        """
        shapes = shapes.reshape(len(shapes), -1)
        norms = np.linalg.norm(shapes, axis=0)
        shapes = self._without_local_columns(shapes)

        # Regress both the residuals and the slopes on the new columns.
        remainder = np.column_stack((self.residuals, self.slopes))
        coefficient_count = 0
        for rows in self.rows if per_curve else [slice(None)]:
            above_rounding = np.linalg.norm(shapes[rows], axis=0) > 1e-9 * norms
            basis = orthonormal(shapes[rows][:, above_rounding])
            remainder[rows] -= basis @ (basis.T @ remainder[rows])
            coefficient_count += basis.shape[1]
        residuals, slopes = remainder[:, 0], remainder[:, 1:]

        # The fit's parameters then move again, along those directions of the slopes that are left.
        slope_norms = np.linalg.norm(self.slopes, axis=0) + 1e-300
        axes, singular_values, _ = np.linalg.svd(slopes / slope_norms, full_matrices=False)
        refitted = residuals @ axes[:, singular_values > 1e-6]
        fall = self.residuals @ self.residuals - residuals @ residuals + refitted @ refitted
        return Improvement(float(fall), coefficient_count)


def misfit_share(fit: LinearisedFit, noise: Noise) -> float:
    """Return the residuals' root mean square beyond the white noise, as a share of the signal's range."""
    # Aligning noisy curves shifts them a little, and that is no fault of the model. Three times the variance that it
    # adds on average is let pass.
    expected_variance = noise.white_variance * (1 + 3 * float((fit.misalignment**2).sum(axis=1).mean()))
    return float(np.sqrt(max(noise.mean_square - expected_variance, 0.0))) / (fit.signal_range or 1.0)


def diagnose_misfit(
    case: Case,
    fit: LinearisedFit,
    noise: Noise,
    size_advice: str,
    squares_with_free_sizes: Callable[[], float] | None = None,
    trials: Mapping[str, Callable[[], np.ndarray]] | None = None,
) -> tuple[list[str], list[str]]:
    """Return the warnings and the notes that a fit's residuals call for. Both are empty for a good fit.

    Args:
        case: The case that was fitted.
        fit: The fit.
        noise: The noise that was learnt from it.
        size_advice: What to tell the user if the curves have the right shape, but not the right size.
        squares_with_free_sizes: Gives the least sum of squares with each curve's size free, where the caller can do
            better than to linearise.
        trials: Further causes. Each gives columns of what another model would add to the signal.
    """
    trials = trials or {}
    misfit = misfit_share(fit, noise)

    regeneration = _regeneration_time(fit)
    if regeneration is not None:
        start = case.fit.window[0] if case.fit.window else min(0.0, float(np.floor(fit.times.min())))
        advice = f"pass --window {start:g} {regeneration:.5g}"
        cause = f"a regeneration, or another step that the case lacks, after {regeneration:.5g} s: {advice}"
        return _misfit_warnings(misfit, cause), []
    if noise.evidence < CLEAR_EVIDENCE or misfit <= NUMERICAL_MISFIT:
        return [], []

    note = (
        f"The residuals are correlated in time, with a slow part of {100 * misfit:.2g}% of the signal. "
        "The intervals allow for it as noise, but not if it comes from the model, such as a surface that has aged."
    )
    if noise.memory < _FILTER_MEMORY:
        return [], [note]

    improvements = _improvements(case, fit, size_advice, squares_with_free_sizes, trials)
    cause, explained_share = _likeliest_cause(improvements, fit, noise)
    from_aligning = case.fit.align and cause in _LEFT_BY_ALIGNING
    may_bias = cause in trials or misfit > _BIASING_MISFIT
    if misfit <= TOLERATED_MISFIT and (explained_share < _NEARLY_ALL or from_aligning or not may_bias):
        return [], [note]

    if explained_share <= _TOO_LITTLE:
        cause = (
            "the case itself, or a wandering baseline: check its inlet steps, reactions and constants, and the "
            "units. A second kind of site or a bivalent analyte is common, and has its preset"
        )
    else:
        cause += ". If the run shows no sign of that, suspect the chemistry, such as a second kind of site"
    return _misfit_warnings(misfit, cause), []


def _misfit_warnings(misfit: float, cause: str) -> list[str]:
    return [
        f"The model does not fit: it misses by {100 * misfit:.2g}% of the signal, beyond the noise. "
        f"The likely cause is {cause}.",
        "The residuals are correlated in time, so intervals are widened. They cannot allow for a wrong model.",
    ]


def _improvements(
    case: Case,
    fit: LinearisedFit,
    size_advice: str,
    squares_with_free_sizes: Callable[[], float] | None,
    trials: Mapping[str, Callable[[], np.ndarray]],
) -> dict[str, Improvement]:
    """Return, by cause, what the fit would gain if it allowed for that cause."""
    improvements = {
        cause: fit.improvement(fit.offset_shapes([name]), per_curve=True)
        for name, cause in _OFFSET_CAUSES.items()
        if name not in case.fit.offsets
    }

    wrong_size = f"curves of the right shape but the wrong size: {size_advice}"
    if squares_with_free_sizes:
        fall = float(fit.residuals @ fit.residuals) - squares_with_free_sizes()
        improvements[wrong_size] = Improvement(fall, len(fit.rows))
    else:
        improvements[wrong_size] = fit.improvement(fit.signal, per_curve=True)

    # To first order, a shift in time adds a multiple of the signal's rate of change.
    rate = np.concatenate([_time_derivative(fit.times[rows], fit.signal[rows]) for rows in fit.rows])
    improvements[_WRONG_TIMING] = fit.improvement(rate, per_curve=False)

    for cause, trial in trials.items():
        # A model that cannot be solved is no candidate.
        with suppress(InputError, SolveError), recording_warnings(repeat=False):
            columns = [trial(), rate] if cause == GRADUAL_ARRIVAL else [trial()]
            improvements[cause] = fit.improvement(np.column_stack(columns), per_curve=False)
    return improvements


def _likeliest_cause(improvements: Mapping[str, Improvement], fit: LinearisedFit, noise: Noise) -> tuple[str, float]:
    """Return the one cause that would remove most of the misfit, and the share of it that it would remove."""
    excess_squares = (1 - noise.white_variance / noise.mean_square) * float(fit.residuals @ fit.residuals)
    # Each coefficient removes one white variance by chance.
    falls = {cause: fall - noise.white_variance * count for cause, (fall, count) in improvements.items()}
    # A gradual arrival has a delay in it, so it counts only if it removes half of what a delay leaves.
    if GRADUAL_ARRIVAL in falls and falls[GRADUAL_ARRIVAL] - falls[_WRONG_TIMING] < 0.5 * (
        excess_squares - falls[_WRONG_TIMING]
    ):
        del falls[GRADUAL_ARRIVAL]

    def score(cause: str) -> float:
        # Many free values can mimic a few, so of two causes that remove about as much, the simpler is the likelier.
        return falls[cause] / max(improvements[cause].coefficient_count, 1) ** _COMPLEXITY_EXPONENT

    likeliest = max(falls, key=score)
    return likeliest, falls[likeliest] / excess_squares


def _regeneration_time(fit: LinearisedFit) -> float | None:
    """Return the last time before most curves leap for good, after the last injection. None if they do not."""
    inlet_fractions = fit.offset_shapes(["bulk"])[:, 0]
    by_curve = [_leap_time(fit, rows, inlet_fractions[rows]) for rows in fit.rows]
    leap_times = [time for time in by_curve if time is not None]
    together = [time for time in leap_times if abs(time - np.median(leap_times)) <= _SIMULTANEOUS * np.ptp(fit.times)]
    return min(together) if 2 * len(together) > len(fit.rows) else None


def _leap_time(fit: LinearisedFit, rows: slice, inlet_fractions: np.ndarray) -> float | None:
    """Return the time just before one curve's residuals first leap for good, once no more sample flows."""
    times, residuals = fit.times[rows], fit.residuals[rows]
    # Changes are taken over a hundredth of the curve, so that a leap may last for several samples.
    lag = max(1, len(times) // 100)
    injected = np.flatnonzero(inlet_fractions > _BUFFER_FRACTION)
    if not injected.size:
        return None
    first = injected[-1] + 2 * lag + 1
    times, residuals = times[first:], residuals[first:]
    if len(times) < 4 * lag + 2:
        return None

    changes = np.abs(residuals[lag:] - residuals[:-lag])
    height = np.abs((fit.signal + fit.residuals)[rows][:first]).max()
    least_leap = max(
        _LEAP_OF_HEIGHT * height, _LEAP_OF_MEDIAN * float(np.median(changes)), NUMERICAL_MISFIT * fit.signal_range
    )
    for k in np.flatnonzero(changes > least_leap)[: 3 * lag]:
        # A bubble passes, and leaves the curve as it was.
        afterwards = residuals[k + lag : k + 3 * lag]
        if k + 2 * lag < len(residuals) and np.median(np.abs(afterwards - residuals[k])) > least_leap:
            return float(times[k])
    return None


def _time_derivative(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Differentiate a curve whose times may repeat."""
    distinct_times, first_rows, inverse = np.unique(times, return_index=True, return_inverse=True)
    if len(distinct_times) < 2:
        return np.zeros(len(times))
    return np.gradient(values[first_rows], distinct_times)[inverse]

"""Whether a fit's residuals show a wrong model, and what the likely cause is."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...model.case import Case
from ...model.errors import InputError, SolveError, recording_warnings
from ..data.observations import orthonormal
from .noise import CLEAR, Noise

#: A misfit under this share of the signal is usual for a real instrument. It widens intervals, but gets no warning.
TOLERATED = 0.01
#: Residuals under this share of the signal are the solvers' own error.
NUMERICAL = 1e-3
# A smaller misfit can still bias a fit. It gets a warning if one cause accounts for nearly all of it.
_TELLING, _NEARLY_ALL = 0.003, 0.85
# Noise that forgets within this share of the run is an instrument's filter, and no misfit.
_QUICK = 0.02
_OFFSET_CAUSES = {
    "baseline": "a baseline that is not zero: add baseline to --offsets",
    "bulk": "a jump that follows the inlet, as from the buffer's refractive index: add bulk to --offsets",
    "drift": "a drift: add drift to --offsets",
    "steps": "a jump at each switch, as when a tip changes wells: add steps to --offsets",
}
_LATE = (
    "an injection that came earlier or later than the case says: pass --fit delay, or check --time-zero and the inlet"
)
GRADUAL = "a sample that arrived gradually: pass --fit delay rise_time"
LEFT_OVER = "a surface that was not regenerated between the runs: pass --carry-over"
STARVED = "a limit by transport: add transport_coefficient to --fit, and start it from 1e-5 m/s in the case"


@dataclass(frozen=True, eq=False)
class Fitted:
    """Curves end to end, at `rows`. `signal` is the model's departure from rest, with no offsets.

    The fit has absorbed the columns of `slopes` over all curves, and those of `own` on each curve by itself.
    `offsets` gives the columns of any kinds of offset. `misalignment` is as in `Observations`.
    """

    times: np.ndarray
    rows: Sequence[slice]
    signal: np.ndarray
    residuals: np.ndarray
    slopes: np.ndarray
    own: np.ndarray
    offsets: Callable[[Sequence[str]], np.ndarray]
    misalignment: np.ndarray

    @cached_property
    def swing(self) -> float:
        """The largest swing of the data, once offsets are removed."""
        return max(float(np.ptp(np.append((self.signal + self.residuals)[rows], 0.0))) for rows in self.rows)

    def learn_noise(self, freedom: int, targets: np.ndarray | None = None) -> Noise:
        noise = Noise(self.times, self.rows, self.residuals, self.slopes, self.own, freedom, targets)
        if self.misalignment.size:
            noise.add_known(self.misalignment, self.rows)
        return noise

    def _without_own(self, shapes: np.ndarray) -> np.ndarray:
        shapes = shapes.copy()
        for rows in self.rows:
            shapes[rows] -= self.own[rows] @ np.linalg.lstsq(self.own[rows], shapes[rows])[0]
        return shapes

    def coefficient(self, shape: np.ndarray) -> float:
        """The multiple of a shape that the fit would take."""
        return float(np.linalg.lstsq(np.column_stack((self._without_own(shape), self.slopes)), self.residuals)[0][0])

    def explained(self, shapes: np.ndarray, each: bool) -> tuple[float, int]:
        """The fall in the sum of squares with these columns too, for `each` curve or for all; and their count."""
        shapes = shapes.reshape(len(shapes), -1)
        sizes, shapes = np.linalg.norm(shapes, axis=0), self._without_own(shapes)
        left, count = np.column_stack((self.residuals, self.slopes)), 0
        for rows in self.rows if each else [slice(None)]:
            basis = orthonormal(shapes[rows][:, np.linalg.norm(shapes[rows], axis=0) > 1e-9 * sizes])
            left[rows] -= basis @ (basis.T @ left[rows])
            count += basis.shape[1]
        scales = np.linalg.norm(self.slopes, axis=0) + 1e-300
        axes, strengths, _ = np.linalg.svd(left[:, 1:] / scales, full_matrices=False)
        taken = left[:, 0] @ axes[:, strengths > 1e-6]
        return float(self.residuals @ self.residuals - left[:, 0] @ left[:, 0] + taken @ taken), count


def diagnose(
    case: Case,
    fit: Fitted,
    noise: Noise,
    unequal: str,
    resized: Callable[[], float] | None = None,
    trials: Mapping[str, Callable[[], np.ndarray]] | None = None,
) -> tuple[list[str], list[str]]:
    """Warnings and notes.

    `unequal` is the mend for curves that are the right shape, but not the right size. `resized` gives the least sum
    of squares with each curve's size free, where the caller can do better than to linearise. `trials` give, by cause,
    columns of what another model would add to the signal.
    """
    # Aligning noisy curves shifts them a little, and that is no fault of the model.
    expected = noise.white * (1 + 3 * float((fit.misalignment**2).sum(axis=1).mean()))
    share = float(np.sqrt(max(noise.plain - expected, 0.0))) / (fit.swing or 1.0)
    if (start := _regeneration(fit)) is not None:
        first = (case.fit.window or (min(0.0, float(np.floor(fit.times.min()))),))[0]
        mend = f"pass --window {first:g} {start:.5g}"
        cause = f"a regeneration, or another step that the case lacks, after {start:.5g} s: {mend}"
    elif noise.evidence < CLEAR or share <= NUMERICAL:
        return [], []
    else:
        note = (
            f"The residuals are correlated in time, with a slow part of {100 * share:.2g}% of the signal. "
            "The intervals allow for it as noise, but not if it comes from the model, such as a surface that has aged."
        )
        if noise.memory < _QUICK:
            return [], [note]
        likeliest, part = _cause(case, fit, noise, unequal, resized, trials or {})
        # Aligning leaves small jumps and offsets of its own.
        expected_kind = case.fit.align and likeliest in _OFFSET_CAUSES.values() and "drift" not in likeliest
        telling = likeliest in (trials or ()) or share > _TELLING
        if share <= TOLERATED and (part < _NEARLY_ALL or expected_kind or not telling):
            return [], [note]
        cause = f"{likeliest}. If the run shows no sign of that, suspect the chemistry, such as a second kind of site"
        if part <= 0.5:
            cause = (
                "the case itself, or a wandering baseline: check its inlet steps, reactions and constants, and the "
                "units. A second kind of site or a bivalent analyte is common, and has its preset"
            )
    return [
        f"The model does not fit: it misses by {100 * share:.2g}% of the signal, beyond the noise. "
        f"The likely cause is {cause}.",
        "The residuals are correlated in time, so intervals are widened. They cannot allow for a wrong model.",
    ], []


def _cause(
    case: Case,
    fit: Fitted,
    noise: Noise,
    unequal: str,
    resized: Callable[[], float] | None,
    trials: Mapping[str, Callable[[], np.ndarray]],
) -> tuple[str, float]:
    """The one added freedom that would remove most of the misfit, and the part of it that it would."""
    shapes = {
        cause: (fit.offsets([name]), True) for name, cause in _OFFSET_CAUSES.items() if name not in case.fit.offsets
    }
    shapes[size := f"curves of the right shape but the wrong size: {unequal}"] = fit.signal, True
    rate = np.concatenate([_rate(fit.times[rows], fit.signal[rows]) for rows in fit.rows])
    shapes[_LATE] = rate, False
    for cause, trial in trials.items():
        with suppress(InputError, SolveError), recording_warnings(repeat=False):
            shapes[cause] = np.column_stack((trial(), *[rate] * (cause == GRADUAL))), False
    found = {cause: fit.explained(shape, each) for cause, (shape, each) in shapes.items()}
    squares = float(fit.residuals @ fit.residuals)
    if resized:
        found[size] = squares - resized(), len(fit.rows)
    excess = (1 - noise.white / noise.plain) * squares
    falls = {cause: fall - noise.white * count for cause, (fall, count) in found.items()}
    # A gradual arrival has a delay in it, so it counts only for what it removes of the rest.
    if GRADUAL in falls and falls[GRADUAL] - falls[_LATE] < 0.5 * (excess - falls[_LATE]):
        del falls[GRADUAL]
    # Many free values can mimic a few, so of two causes that remove about as much, the simpler is the likelier.
    likeliest = max(falls, key=lambda cause: falls[cause] / max(found[cause][1], 1) ** 0.08)
    return likeliest, falls[likeliest] / excess


def _regeneration(fit: Fitted) -> float | None:
    """The last time before most curves leap, by much of their swing and for good, while no sample flows."""
    starts, analyte = [], fit.offsets(["bulk"])[:, 0]
    for rows in fit.rows:
        times, left = fit.times[rows], fit.residuals[rows]
        lag, (fed,) = max(1, len(times) // 100), np.nonzero(analyte[rows] > 0.02)
        first = fed[-1] + 2 * lag + 1 if fed.size else len(times)
        times, left = times[first:], left[first:]
        if len(times) < 4 * lag + 2:
            continue
        leaps, height = np.abs(left[lag:] - left[:-lag]), np.abs((fit.signal + fit.residuals)[rows][:first]).max()
        threshold = max(0.15 * height, 12 * float(np.median(leaps)), 1e-3 * fit.swing)
        for k in np.flatnonzero(leaps > threshold)[: 3 * lag]:
            # A bubble passes, and leaves the curve as it was.
            if k + 2 * lag < len(left) and np.median(np.abs(left[k + lag : k + 3 * lag] - left[k])) > threshold:
                starts.append(float(times[k]))
                break
    agreed = [own for own in starts if abs(own - np.median(starts)) <= 0.05 * np.ptp(fit.times)]
    return min(agreed) if 2 * len(agreed) > len(fit.rows) else None


def _rate(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    distinct, first, where = np.unique(times, return_index=True, return_inverse=True)
    return np.gradient(values[first], distinct)[where] if len(distinct) > 1 else np.zeros(len(times))

"""What a lab does to curves before it fits them: subtracting one from another, and aligning their steps.

To align a curve is to set it to zero before the first switch of the inlet, and to close its jump at each later switch.
A jump is measured between two straight lines, fitted to the samples just before and just after it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...model.errors import InputError
from ...model.response import Curve

#: Levels are read over this many seconds on each side of a switch. Longer would average more noise, but take in more
#: of the curve's bend.
ALIGNMENT_SPAN = 5.0
# Beside a short step of the inlet, they are read over only this share of the step.
_STEP_SHARE = 0.05
# A sample within this share of that span from the switch may belong to either side, so it is not used.
_AT_THE_SWITCH = 0.02
# A jump is measured only with at least this many samples on each side.
_FEWEST_SAMPLES = 4


def _just_before(times: np.ndarray, start: float) -> np.ndarray:
    """Mark the samples from which the resting level before `start` is read."""
    return (times < start) & (times >= start - ALIGNMENT_SPAN)


def resting_level(curve: Curve, start: float = 0.0) -> float:
    """Return a curve's level before the time `start`, in its own unit.

    That is the mean over the last seconds before it, or else the last sample up to it, or else the first sample.
    """
    before = curve.values[_just_before(curve.times, start)]
    if before.size:
        return float(before.mean())
    last = int((curve.times <= start).sum()) - 1
    return float(curve.values[max(last, 0)])


def subtracted(curve: Curve, others: Sequence[Curve], keep_level: bool) -> Curve:
    """Return `curve` less the mean of the `others`, such as references or blanks, at the times that they all cover.

    With `keep_level`, only their changes from rest are subtracted. Raises an InputError if no time is covered.
    """
    covered = np.ones(len(curve.times), bool)
    total = np.zeros(len(curve.times))
    for reference in others:
        # A curve covers one sampling interval past each of its ends.
        spacing = float(np.median(np.diff(reference.times))) if len(reference.times) > 1 else 0.0
        covered &= (curve.times >= reference.times[0] - spacing) & (curve.times <= reference.times[-1] + spacing)
        values = np.interp(curve.times, reference.times, reference.values)
        if keep_level:
            values -= resting_level(reference)
        total += values
    if not covered.any():
        raise InputError(f"'{curve.name}' shares no times with '{others[0].name}', which is to be subtracted from it.")
    difference = curve.values - total / len(others)
    return replace(curve, times=curve.times[covered], values=difference[covered])


def disagreement(curves: Sequence[Curve]) -> float:
    """Return how far apart curves that should be alike lie, in their own unit.

    It is the spread that they exceed for a tenth of the run, once each one's resting level is removed.
    """
    times = curves[0].times
    changes = np.array([np.interp(times, curve.times, curve.values) - resting_level(curve) for curve in curves])
    # Means over a twentieth of the run each see past the noise.
    blocks = np.array_split(changes, min(20, len(times)), axis=1)
    means = np.array([block.mean(axis=1) for block in blocks])
    return float(np.percentile(np.ptp(means, axis=1), 90))


class _Jump(NamedTuple):
    """A switch's time, the span in s over which levels are read on each side of it, and masks of those samples."""

    time: float
    span: float
    before: np.ndarray
    after: np.ndarray

    @property
    def is_measurable(self) -> bool:
        return min(self.before.sum(), self.after.sum()) >= _FEWEST_SAMPLES


def _jumps(times: np.ndarray, switches: np.ndarray) -> Iterator[_Jump]:
    """Yield a jump for each switch within the curve, other than the first."""
    switches = switches[switches < times[-1]]
    step_lengths = np.diff([*switches, times[-1]])
    for k, switch in enumerate(switches[1:]):
        span = min(ALIGNMENT_SPAN, _STEP_SHARE * step_lengths[k : k + 2].min())
        distances = np.abs(times - switch)
        is_near = (_AT_THE_SWITCH * span < distances) & (distances <= span)
        yield _Jump(switch, span, before=is_near & (times < switch), after=is_near & (times > switch))


def aligned(curve: Curve, switches: np.ndarray) -> tuple[Curve, int]:
    """Return the curve at zero before the first of the `switches`, which are in s, and with no jump at later ones.

    Also returns how many jumps were left, for want of samples to measure them by.
    """
    times = curve.times
    values = curve.values - resting_level(curve, switches[0] if switches.size else 0.0)
    skipped = 0
    for jump in _jumps(times, switches):
        if not jump.is_measurable:
            skipped += 1
            continue
        _, level_before = np.polyfit(times[jump.before] - jump.time, values[jump.before], 1)
        _, level_after = np.polyfit(times[jump.after] - jump.time, values[jump.after], 1)
        # A sample at the switch itself goes with the side whose level it is nearer to.
        at_switch = np.abs(times - jump.time) <= _AT_THE_SWITCH * jump.span
        nearer_after = np.abs(values - level_after) < np.abs(values - level_before)
        is_after = np.where(at_switch, nearer_after, times > jump.time)
        values = np.where(is_after, values - (level_after - level_before), values)
    return replace(curve, values=values), skipped


def misalignment(times: np.ndarray, switches: np.ndarray, fitted_times: np.ndarray) -> np.ndarray:
    """Return the independent errors that aligning leaves in a curve with white noise of 1, as [fitted time, error].

    The curve was aligned on its samples at `times`. The first error is that of its resting level. Each other one is
    that of a jump, and moves all that follows the jump.
    """
    start = switches[0] if switches.size else 0.0
    resting_count = max(int(_just_before(times, start).sum()), 1)
    columns = [np.full(len(fitted_times), resting_count**-0.5)]
    for jump in _jumps(times, switches):
        if jump.is_measurable:
            # The end of a straight line through n samples has four times the variance of their mean.
            deviation = np.sqrt(4 / jump.before.sum() + 4 / jump.after.sum())
            columns.append(np.where(fitted_times > jump.time, deviation, 0.0))
    return np.column_stack(columns)

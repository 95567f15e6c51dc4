"""What a lab does to curves before it fits them: subtracting one from another, and aligning their steps."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...model.errors import InputError
from ...model.response import Curve

#: Levels are read over this many seconds on each side of a switch, or over this share of a shorter step.
ALIGNING, _SHARE = 5.0, 0.05
_FEWEST = 4


def resting_level(curve: Curve, start: float = 0.0) -> float:
    """The mean over the last seconds before `start`, or else the last sample up to it, or else the first."""
    before = curve.values[(curve.times < start) & (curve.times >= start - ALIGNING)]
    return float(before.mean() if before.size else curve.values[max(int((curve.times <= start).sum()) - 1, 0)])


def subtracted(curve: Curve, others: Sequence[Curve], keep_level: bool) -> Curve:
    """Less the mean of the others, at the times that they all cover. `keep_level` subtracts only their changes."""
    keep, total = np.ones(len(curve.times), bool), np.zeros(len(curve.times))
    for own in others:
        gap = float(np.median(np.diff(own.times))) if len(own.times) > 1 else 0.0
        keep &= (curve.times >= own.times[0] - gap) & (curve.times <= own.times[-1] + gap)
        total += np.interp(curve.times, own.times, own.values) - keep_level * resting_level(own)
    if not keep.any():
        raise InputError(f"'{curve.name}' shares no times with '{others[0].name}', which is to be subtracted from it.")
    return replace(curve, times=curve.times[keep], values=(curve.values - total / len(others))[keep])


def disagreement(curves: Sequence[Curve]) -> float:
    """How far apart curves that should be alike lie for a tenth of their time, beyond their resting levels."""
    times = curves[0].times
    values = np.array([np.interp(times, own.times, own.values) - resting_level(own) for own in curves])
    # Means over a twentieth of the run each see past the noise.
    means = np.array([own.mean(axis=1) for own in np.array_split(values, min(20, len(times)), axis=1)])
    return float(np.percentile(np.ptp(means, axis=1), 90))


def _sides(times: np.ndarray, switches: np.ndarray) -> Iterator[tuple[float, float, list[np.ndarray] | None]]:
    """For each later switch, its time, the span over which levels are read, and the samples on each side if enough."""
    switches = switches[switches < times[-1]]
    steps = np.diff([*switches, times[-1]])
    for k, switch in enumerate(switches[1:]):
        span = min(ALIGNING, _SHARE * steps[k : k + 2].min())
        # A sample at the switch itself may belong to either side.
        sides = [(0.02 * span < gap) & (gap <= span) for gap in (switch - times, times - switch)]
        yield switch, span, sides if min(own.sum() for own in sides) >= _FEWEST else None


def aligned(curve: Curve, switches: np.ndarray) -> tuple[Curve, int]:
    """At zero before the first switch, and with no jump at later ones.

    Also returns how many jumps were left, for want of samples to measure them by.
    """
    times, left = curve.times, 0
    values = curve.values - resting_level(curve, switches[0] if switches.size else 0.0)
    for switch, span, sides in _sides(times, switches):
        if not sides:
            left += 1
            continue
        before, after = (np.polyfit(times[own] - switch, values[own], 1)[1] for own in sides)
        near = np.abs(times - switch) <= 0.02 * span
        later = np.where(near, np.abs(values - after) < np.abs(values - before), times > switch)
        values = values - (after - before) * later
    return replace(curve, values=values), left


def misalignment(times: np.ndarray, switches: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Columns of the independent errors that noise of 1 leaves `at` some times, in an aligned curve."""
    start = switches[0] if switches.size else 0.0
    columns = [np.full(len(at), max(int(((times < start) & (times >= start - ALIGNING)).sum()), 1) ** -0.5)]
    for switch, _, sides in _sides(times, switches):
        # The end of a straight line through n samples has four times the variance of their mean.
        columns += [(at > switch) * np.sqrt(sum(4 / own.sum() for own in sides))] if sides else []
    return np.column_stack(columns)

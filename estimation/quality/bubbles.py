"""Finding bubbles: short stretches in which one curve leaves its fit abruptly, and comes back.

Residuals are measured from their running median, which follows a misfit but not a bubble, and against their own robust
spread. What binding or a valve does is told apart in two ways. It shows in the other curves at the same time. And it is
tied to a switch, so that it is never much quicker than the time that has passed since.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...model.case import Case
from ...model.response import Curve
from ..calibration.variables import shortest_step
from ..statistics.misfit import TOLERATED_MISFIT

# The values below are empirical, and trade missed bubbles against false ones.
# The running median spans this share of a curve, so a bubble may last for half as long.
_MEDIAN_SPAN = 0.25
# For that median, a long curve is thinned to about this many samples.
_MEDIAN_SAMPLES = 240
# A curve with fewer samples is not searched.
_FEWEST_SAMPLES = 30
# A bubble's height exceeds this many robust deviations, and this share of the signal's range.
_LEAST_DEVIATIONS = 6.0
_LEAST_HEIGHT = 0.03
# It holds this share of its curve's squared residuals, or makes a misfit by itself. A lesser one, such as a valve's
# click, cannot matter.
_LEAST_SHARE_OF_SQUARES = 0.1
# It lasts while it exceeds this many robust deviations and this share of its height, with pauses of up to two samples.
_EDGE_DEVIATIONS = 2.5
_EDGE_HEIGHT = 0.05
_LONGEST_PAUSE = 2
# An edge is abrupt if its time from the nearest switch exceeds both this many times its own duration, and this share
# of the protocol's shortest step.
_ABRUPTNESS = 4.0
_SWITCH_MARGIN = 0.05
# Another curve shares a stretch if it departs there by this share of its height.
_SHARED_HEIGHT = 0.25
# At most this many peaks of a curve are examined.
_MOST_PER_CURVE = 4
# A normal distribution's deviation is this many times its median absolute value.
_DEVIATIONS_PER_MEDIAN = 1.4826


class Bubble(NamedTuple):
    """A curve's name, and round times in s between which a bubble lies in it, both included."""

    curve: str
    start: float
    stop: float


class _Departures:
    """One curve's residuals, their `values` less their running median, and the robust `deviation` of those."""

    def __init__(self, measured: Curve, fitted: Curve) -> None:
        self.name = measured.name
        self.times = measured.times
        self.residuals = measured.values - fitted.values
        stride = max(1, len(self.times) // _MEDIAN_SAMPLES)
        thinned = self.residuals[::stride]
        half_span = int(_MEDIAN_SPAN * len(thinned) / 2)
        windows = sliding_window_view(np.pad(thinned, half_span, "reflect"), 2 * half_span + 1)
        self.values = self.residuals - np.interp(self.times, self.times[::stride], np.median(windows, axis=1))
        self.deviation = _DEVIATIONS_PER_MEDIAN * float(np.median(np.abs(self.values)))

    def stretches(self, signal_range: float) -> Iterator[slice]:
        """Yield the stretches that stand out from the rest of the curve, the highest first."""
        sizes = np.abs(self.values)
        least_squares = len(sizes) * min(
            _LEAST_SHARE_OF_SQUARES * np.mean(self.residuals**2), (TOLERATED_MISFIT * signal_range) ** 2
        )
        for _ in range(_MOST_PER_CURVE):
            peak = int(sizes.argmax())
            if sizes[peak] <= max(_LEAST_HEIGHT * signal_range, _LEAST_DEVIATIONS * self.deviation):
                return
            raised = np.flatnonzero(sizes > max(_EDGE_DEVIATIONS * self.deviation, _EDGE_HEIGHT * sizes[peak]))
            pieces = np.split(raised, np.flatnonzero(np.diff(raised) > _LONGEST_PAUSE + 1) + 1)
            piece = next(piece for piece in pieces if piece[-1] >= peak)
            rows = slice(int(piece[0]), int(piece[-1]) + 1)
            is_short = len(piece) < _MEDIAN_SPAN / 2 * len(sizes)
            if is_short and sizes[rows] @ sizes[rows] > least_squares:
                yield rows
            sizes[rows] = 0.0

    def height_between(self, start: float, stop: float) -> float:
        """Return the largest departure between two times, beyond what the curve's noise gives."""
        inside = self.values[np.searchsorted(self.times, start) : np.searchsorted(self.times, stop, side="right")]
        return float(np.abs(inside).max(initial=0.0)) - _EDGE_DEVIATIONS * self.deviation


def find_bubbles(
    measured: Sequence[Curve], fitted: Sequence[Curve], cases: Sequence[Case], signal_range: float
) -> list[Bubble]:
    """Return the bubbles in measured curves. Each has its fit and its case, and `signal_range` is in their unit."""
    departures = [_Departures(*pair) for pair in zip(measured, fitted, strict=True)]
    bubbles = []
    for curve, case in zip(departures, cases, strict=True):
        if len(curve.times) < _FEWEST_SAMPLES:
            continue
        for rows in curve.stretches(signal_range):
            # With no other curve to compare, a stretch that starts or ends at a switch may be a wrong protocol.
            needed_edges = 1 if len(departures) > 1 else 2
            if _abrupt_edge_count(curve, rows, case) >= needed_edges and not _is_shared(curve, rows, departures):
                bubbles.append(_with_round_times(curve, rows))
    return bubbles


def _abrupt_edge_count(curve: _Departures, rows: slice, case: Case) -> int:
    """Return how many of a stretch's two edges are too quick for their distance from a switch."""
    sizes = np.abs(curve.values[rows])
    # An edge lasts from a quarter to three quarters of the stretch's height.
    low, high = (rows.start + np.flatnonzero(sizes >= share * sizes.max()) for share in (0.25, 0.75))
    times = curve.times
    # A curve's own start and end are no edges.
    edges = [(times[low[0] - 1], times[high[0]])] if low[0] > 0 else []
    if low[-1] + 1 < len(times):
        edges.append((times[high[-1]], times[low[-1] + 1]))
    switches = case.switches + case.fit.delay
    count = 0
    for start, stop in edges:
        distance = np.abs(switches - (start + stop) / 2).min(initial=np.inf)
        count += bool(distance > max(_ABRUPTNESS * (stop - start), _SWITCH_MARGIN * shortest_step(case)))
    return count


def _is_shared(curve: _Departures, rows: slice, curves: Sequence[_Departures]) -> bool:
    """Return whether other curves depart at the same time. Among many, a few may have bubbles there by chance."""
    start, stop = curve.times[rows][[0, -1]]
    heights = [other.height_between(start, stop) for other in curves if other is not curve]
    if not heights:
        return False
    return bool(np.quantile(heights, 0.9, method="higher") > _SHARED_HEIGHT * np.abs(curve.values[rows]).max())


def _with_round_times(curve: _Departures, rows: slice) -> Bubble:
    """Return a stretch as a bubble, with a sample more on each side, and its times rounded outwards."""
    start, stop = curve.times[max(rows.start - 1, 0)], curve.times[min(rows.stop, len(curve.times) - 1)]
    decimals = max(0, -int(np.floor(np.log10(stop - start or 1.0))))
    scale = 10.0**decimals
    return Bubble(curve.name, float(np.floor(start * scale) / scale), float(np.ceil(stop * scale) / scale))

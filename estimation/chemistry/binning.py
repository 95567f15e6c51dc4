"""Cutting a curve down to a few dozen medians, which lie closest where it changes fastest: just after each switch."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...model.case import Case
from ...model.response import Curve
from ..data.observations import usable

# The bins between two switches, and before the first. They trade time against the detail that a comparison can see.
_BINS_PER_STEP = 16
_BASELINE_BINS = 2
# With many switches each step gets fewer, so that a curve has about this many at most.
_MOST_BINS = 160
_FEWEST_BINS_PER_STEP = 4
# Real curves spike for a few seconds about a switch. So many seconds are left out, or this share of a short step.
_SETTLING_TIME = 4.0
_SETTLING_SHARE = 0.05
# The median of the absolute values of a standard normal variable, and the variance of a median over that of a mean.
_NORMAL_MEDIAN = 0.6745
_MEDIAN_VARIANCE = np.pi / 2


class BinnedCurve(NamedTuple):
    """A curve of medians, and the variance that white noise gives to each."""

    curve: Curve
    variances: np.ndarray


def binned(case: Case, curve: Curve) -> BinnedCurve:
    """Return the medians over bins of those readings that a fit of `case` would use.

    The median of a curve that only rises or falls is its value at the median time, so a model needs no averaging to
    match it. A median also passes over a short spike.
    """
    is_usable = usable(case, curve.times)
    times, values = curve.times[is_usable], curve.values[is_usable]
    edge_indices = [np.searchsorted(times, edges) for edges in _bin_edges(case.switches + case.fit.delay, times)]
    bins = [(start, stop) for edges in edge_indices for start, stop in pairwise(edges) if stop > start]
    medians = np.array([(_median(times[start:stop]), _median(values[start:stop])) for start, stop in bins])
    counts = np.array([stop - start for start, stop in bins])
    # Second differences see the noise, at six times its variance, but hardly the signal.
    noise = _median(np.abs(np.diff(values, 2))) / _NORMAL_MEDIAN / np.sqrt(6) if len(values) > 2 else 0.0
    variances = noise**2 * np.minimum(_MEDIAN_VARIANCE / counts, 1.0)
    return BinnedCurve(replace(curve, times=medians[:, 0], values=medians[:, 1]), variances)


def _median(values: np.ndarray) -> float:
    """Return the median. For a few values this is ten times as fast as NumPy's."""
    ordered = np.sort(values)
    return float(ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2


def _bin_edges(switches: np.ndarray, times: np.ndarray) -> list[np.ndarray]:
    """Return the edges of the bins before the first switch, and of those after each."""
    end = np.nextafter(times[-1], np.inf)
    switches = switches[switches < end]
    count = int(np.clip(_MOST_BINS // max(len(switches), 1), _FEWEST_BINS_PER_STEP, _BINS_PER_STEP))
    first_switch = switches[0] if len(switches) else end
    edges = [np.linspace(times[0], first_switch, _BASELINE_BINS + 1)] if times[0] < first_switch else []
    for start, stop in pairwise([*switches, end]):
        settling = min(_SETTLING_TIME, _SETTLING_SHARE * (stop - start))
        # Edges that are even in the root of the time since the switch give bins that widen steadily.
        edges.append(start + np.linspace(np.sqrt(settling), np.sqrt(stop - start), count + 1) ** 2)
        edges[-1][-1] = stop  # exactly, whatever the root and the square have rounded
    return edges

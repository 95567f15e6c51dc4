"""The corners of a curve: where one exponential gives way to another, as binding does at a switch of the inlet.

They only suggest protocols. Whether a corner is a switch is for the kinetic fit to say.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .sensorgrams import Sensorgrams, noise_of

# All of these are empirical.
# Each segment is tried with this many rates, from nearly a straight line to a decay within one bin.
_RATE_COUNT = 24
# Followed back before its start, a segment's exponential stops growing at this exponent.
_LARGEST_EXPONENT = 3.0
# A segment costs so many noise variances, times the logarithm of the number of bins.
_SEGMENT_COST = 4.0
# No curve follows an exponential to better than this share of its range.
_MODEL_ERROR = 5e-4
# Among many bins, a segment of up to so many only straddles a switch.
_STRADDLING_BINS = 3
_MANY_BINS = 100


@dataclass(frozen=True)
class Segment:
    """A piece of a curve from `start` to `stop`, in s: level + slope * (1 - exp(-rate * age)) / rate.

    The age is the time since `start`, so `level` and `slope` are those at the start.
    """

    start: float
    stop: float
    level: float
    slope: float
    rate: float

    def value_at(self, time: float | np.ndarray) -> np.ndarray:
        """Return the value at a time, which may lie outside the segment."""
        return self.level + self.slope * _rise(np.asarray(time) - self.start, self.rate)


@dataclass(frozen=True)
class Corner:
    """Where the segment `before` gives way to the one `after`."""

    before: Segment
    after: Segment

    @property
    def time(self) -> float:
        """The corner's time, in s."""
        return (self.before.stop + self.after.start) / 2

    @property
    def bend(self) -> float:
        """How far the later segment ends up above where the earlier one was heading, in the signal's unit.

        They are compared as long after the corner as the earlier one lasted, but within the later one's last two
        thirds. The sharpest corners are those with the largest bends of either sign.
        """
        length = self.after.stop - self.after.start
        time = self.after.start + min(length, max(self.before.stop - self.before.start, length / 3))
        return float(self.after.value_at(time) - self.before.value_at(time))


class _Fits(NamedTuple):
    """The best exponential from one bin up to each bin from there on. Each field has an entry for each last bin."""

    squares: np.ndarray
    levels: np.ndarray
    slopes: np.ndarray
    rates: np.ndarray


def find_corners(data: Sensorgrams) -> list[Corner]:
    """Return the corners of the mean curve, in order.

    Dynamic programming finds the partition into segments with the least sum of squares, at a cost for each segment.
    """
    times = data.times
    values = data.values.mean(axis=0)
    count = len(times)
    weights = np.maximum(data.counts.mean(axis=0), 1.0)
    weights /= weights.mean()
    rates = np.geomspace(0.02 / data.duration, 1.5 / np.percentile(data.widths, 20), _RATE_COUNT)
    model_error = _MODEL_ERROR * np.subtract(*np.percentile(values, [90, 10]))
    penalty = _SEGMENT_COST * np.log(count) * noise_of(values) ** 2 + count * model_error**2

    # For the first n bins: the least cost, and the first bin, level, slope and rate of the last segment.
    least_cost = np.append(0.0, np.full(count, np.inf))
    last_segment = np.zeros((count + 1, 4))
    for first in range(count - 1):
        fits = _fit_exponentials(times[first:], values[first:], weights[first:], rates)
        cost = least_cost[first] + penalty + fits.squares
        is_better = cost < least_cost[first + 1 :]
        is_better[0] = False  # one bin is no segment
        (better,) = np.nonzero(is_better)
        least_cost[first + 1 + better] = cost[better]
        last_segment[first + 1 + better] = np.column_stack(
            (np.full(len(better), first), fits.levels[better], fits.slopes[better], fits.rates[better])
        )

    segments = []
    end = count
    while end:
        first = int(last_segment[end, 0])
        if end - first > _STRADDLING_BINS or count < _MANY_BINS:
            segments.append(Segment(float(times[first]), float(times[end - 1]), *last_segment[end, 1:]))
        end = first
    return [Corner(before, after) for before, after in pairwise(segments[::-1])]


def _fit_exponentials(times: np.ndarray, values: np.ndarray, weights: np.ndarray, rates: np.ndarray) -> _Fits:
    """Fit the first n points for every n at once, by linear regression on running sums at each of the `rates`."""
    shapes = _rise(times - times[0], rates[:, None])
    changes = values - values[0]
    totals = weights.cumsum()
    weighted_shapes = weights * shapes
    mean_shapes = weighted_shapes.cumsum(axis=1) / totals
    mean_changes = (weights * changes).cumsum() / totals
    cross_products = (weighted_shapes * changes).cumsum(axis=1) - totals * mean_shapes * mean_changes
    shape_squares = (weighted_shapes * shapes).cumsum(axis=1) - totals * mean_shapes**2
    slopes = cross_products / np.where(shape_squares > 0, shape_squares, np.inf)
    squares = (weights * changes**2).cumsum() - totals * mean_changes**2 - slopes * cross_products
    # Two points say nothing of a rate.
    lasts = np.arange(len(times))
    best_rate = np.where(lasts > 1, squares.argmin(axis=0), 0)
    best = best_rate, lasts
    levels = values[0] + mean_changes - slopes[best] * mean_shapes[best]
    return _Fits(squares[best], levels, slopes[best], rates[best_rate])


def _rise(ages: np.ndarray, rates: np.ndarray | float) -> np.ndarray:
    """Return the exponential that starts from 0 with slope 1, and levels off at the rate."""
    return -np.expm1(np.minimum(-rates * ages, _LARGEST_EXPONENT)) / rates

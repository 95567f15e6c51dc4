"""Cutting a curve into segments that each follow one exponential, as binding does between two switches."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

#: A curve is averaged into at most this many bins. That trades time, which grows as their square, against resolution.
BIN_COUNT = 300
# Each segment is tried with this many rates, from nearly a straight line to a decay within one bin.
_RATE_COUNT = 40
# Followed back before its start, a segment's exponential stops growing at this exponent.
_LARGEST_EXPONENT = 3.0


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

    def value_at(self, time: float) -> np.ndarray:
        """Return the value at a time, which may lie outside the segment."""
        return self.level + self.slope * _rise(np.asarray(time) - self.start, self.rate)

    def slope_at(self, time: float) -> float:
        """Return the derivative by time at a time."""
        return float(self.slope * np.exp(-self.rate * (time - self.start)))


class _Fits(NamedTuple):
    """The best exponential from one bin up to each bin from there on. Each field has an entry for each last bin."""

    squares: np.ndarray
    levels: np.ndarray
    slopes: np.ndarray
    rates: np.ndarray


def find_segments(times: np.ndarray, values: np.ndarray) -> tuple[list[Segment], float]:
    """Return a curve's best partition into segments, and the least change of its values that counts as real.

    Dynamic programming finds the least sum of squares with a penalty for each segment. The factors are empirical.
    """
    bin_starts = np.unique(np.arange(BIN_COUNT) * len(times) // BIN_COUNT)
    bin_sizes = np.diff(bin_starts, append=len(times))
    times = np.add.reduceat(times, bin_starts) / bin_sizes
    values = np.add.reduceat(values, bin_starts) / bin_sizes
    count = len(times)
    signal_range = float(np.subtract(*np.percentile(values, [90, 10]))) or float(np.ptp(values))
    # In a coarse table most differences are the signal's own, so take the smaller ones. For white noise, this
    # percentile of the fourth differences is 3.2 standard deviations.
    noise = float(np.percentile(np.abs(np.diff(values, 4)), 30)) / 3.2
    rates = np.geomspace(0.02 / np.ptp(times), 1.5 / np.median(np.diff(times)), _RATE_COUNT)
    # The second term keeps a clean curve from being cut wherever it is not quite exponential.
    penalty = 8 * np.log(count) * noise**2 + count / 10 * (0.002 * signal_range) ** 2

    # For the first n bins: the least cost, and the first bin, level, slope and rate of the last segment.
    least_cost = np.append(0.0, np.full(count, np.inf))
    last_segment = np.zeros((count + 1, 4))
    for first in range(count - 1):
        fits = _fit_exponentials(times[first:], values[first:], rates)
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
        # Among many bins, two or three only straddle a switch.
        if end - first > 3 or count < 100:
            segments.append(Segment(times[first], times[end - 1], *last_segment[end, 1:]))
        end = first
    return segments[::-1], max(0.01 * signal_range, 5 * noise)


def _fit_exponentials(times: np.ndarray, values: np.ndarray, rates: np.ndarray) -> _Fits:
    """Fit the first n points for every n at once, by linear regression on running sums at each of the `rates`."""
    shapes = _rise(times - times[0], rates[:, None])
    changes = values - values[0]
    counts = np.arange(1, len(times) + 1)
    mean_shapes = shapes.cumsum(axis=1) / counts
    mean_changes = changes.cumsum() / counts
    cross_products = (shapes * changes).cumsum(axis=1) - counts * mean_shapes * mean_changes
    slopes = cross_products / ((shapes**2).cumsum(axis=1) - counts * mean_shapes**2 + 1e-300)
    squares = (changes**2).cumsum() - counts * mean_changes**2 - slopes * cross_products
    # Two points say nothing of a rate.
    best_rate = np.where(counts > 2, squares.argmin(axis=0), 0)
    best = best_rate, counts - 1
    levels = values[0] + mean_changes - slopes[best] * mean_shapes[best]
    return _Fits(squares[best], levels, slopes[best], rates[best_rate])


def _rise(ages: np.ndarray, rates: np.ndarray | float) -> np.ndarray:
    """Return the exponential that starts from 0 with slope 1, and levels off at the rate."""
    return -np.expm1(np.minimum(-rates * ages, _LARGEST_EXPONENT)) / rates

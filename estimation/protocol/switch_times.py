"""When a curve has its kink or its jump, how well the samples fix that, and the round time that it likely was.

The thresholds are empirical, and were set along with those of `switches`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# An operator's times are multiples of these, in s. The roundest is tried first.
_ROUND_STEPS = (60, 30, 10, 5, 1, 0.5, 0.1, 0.05, 0.01, 0.001)
# Durations count as the same if each may be within this share of their median.
_SAME_DURATION = 0.04
# A switch is placed by at least so many samples around it, which are averaged into at most so many points.
_FEWEST_SAMPLES = 6
_MOST_POINTS = 300
# The number of trial times for a switch.
_TRIAL_COUNT = 121
# A trial time is likely if its sum of squares is within this many variances of the least.
_LIKELY_RISE = 6
# No curve follows an exponential to better than this share of its range.
_MODEL_ERROR = 3e-4


@dataclass(frozen=True)
class TimeEstimate:
    """A time or a duration in s, which is likely between `low` and `high`. `jump` is the signal's step there."""

    low: float
    best: float
    high: float
    jump: float = 0.0

    @classmethod
    def mean(cls, estimates: Sequence["TimeEstimate"]) -> "TimeEstimate":
        """Return the mean of several estimates, weighted by how sharp each is, with their median width."""
        widths = np.array([estimate.high - estimate.low for estimate in estimates])
        weights = 1 / (widths + 0.2 * widths.mean() + 1e-12) ** 2
        best = float(np.average([estimate.best for estimate in estimates], weights=weights))
        half_width = float(np.median(widths)) / 2
        return cls(best - half_width, best, best + half_width)

    def minus(self, earlier: "TimeEstimate | float") -> "TimeEstimate":
        """Return the time since an earlier one, which may be exact. The widths add."""
        if not isinstance(earlier, TimeEstimate):
            earlier = TimeEstimate(earlier, earlier, earlier)
        return TimeEstimate(self.low - earlier.high, self.best - earlier.best, self.high - earlier.low)

    def rounded(self, slack: float) -> float:
        """Return the roundest time that is likely, or within `slack` seconds of that. Failing any, return the best."""
        for step in _ROUND_STEPS:
            neighbours = np.floor(self.best / step) * step, np.ceil(self.best / step) * step
            for time in sorted(neighbours, key=lambda time: abs(time - self.best)):
                if self.low - slack <= time <= self.high + slack:
                    return float(time)
        return self.best


def common_duration(durations: Sequence[TimeEstimate], slack: float) -> float | None:
    """Return the one duration that these all seem to be, rounded with `slack` in s, or None if they differ."""
    median = float(np.median([duration.best for duration in durations]))
    margin = _SAME_DURATION * median
    if all(duration.low - margin <= median <= duration.high + margin for duration in durations):
        return TimeEstimate.mean(durations).rounded(slack)
    return None


class _SideFit(NamedTuple):
    """One side of a switch, with its exponential's size fitted out.

    Its sum of squares is a - 2 b L + c L^2 in the level L at the switch. All broadcast to [curve, rate, trial].
    """

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray

    @property
    def least_squares(self) -> np.ndarray:
        """The sum of squares at the best level."""
        return self.a - self.b**2 / self.c

    def first_curve_level(self, trial: int) -> float:
        """Return the first curve's best level at one trial time, with its best rate."""
        rate = self.least_squares[0, :, trial].argmin()
        return (self.b / self.c)[0, rate, trial]


def locate_switch(
    times: np.ndarray, curves: np.ndarray, near: float, edges: np.ndarray, resolution: float
) -> TimeEstimate:
    """Place a switch by fitting an exponential on each side of it, to each of the `curves`, as [curve, time].

    `near` is its rough time, known to about `resolution`. The fits stay short of the neighbouring `edges`, which are
    the other switches and the ends of the data. All times are in s. The result's jump is the first curve's.
    """
    previous_edge = edges[edges < near].max(initial=-np.inf)
    next_edge = edges[edges > near].min(initial=np.inf)
    if not np.isfinite(previous_edge + next_edge):
        return TimeEstimate(near, near, near)

    def fitted_span(room: float) -> float:
        return min(0.85 * room + resolution / 2, 25 * resolution)

    back = fitted_span(near - previous_edge)
    ahead = fitted_span(next_edge - near)
    rows = np.flatnonzero((times >= near - back) & (times <= near + ahead))
    if len(rows) < _FEWEST_SAMPLES:
        return TimeEstimate(near - resolution / 2, near, near + resolution / 2)
    stride = int(np.ceil(len(rows) / _MOST_POINTS))
    groups = rows[: len(rows) // stride * stride].reshape(-1, stride)
    times = times[groups].mean(axis=1)
    values = curves[:, groups].mean(axis=2)

    width = max(3 * resolution, 0.1 * np.ptp(times))
    trials = np.linspace(near - min(width, 0.6 * back + resolution / 2), near + min(width, 0.6 * ahead), _TRIAL_COUNT)
    # Ages are in units of the fitted span, and rates in its inverse. The negative rates are for curves that steepen.
    ages = (times - trials[:, None]) / np.ptp(times)
    rates = np.append([-2, -0.7], np.geomspace(0.05, min(60, len(times)), 30))
    left = _fit_side(values, ages, rates, ages < 0)
    right = _fit_side(values, ages, rates, ages >= 0)

    squares_with_kink = _joined_squares(left, right)
    squares_with_jump = np.min([left.least_squares, right.least_squares], axis=2).sum(axis=(0, 1))
    # Each curve has a level, a size and a rate on each side.
    degrees_of_freedom = max(len(times) - 6, 1)
    variance = max(squares_with_jump.min(), 0.0) / len(values) / degrees_of_freedom
    variance += (_MODEL_ERROR * np.ptp(values)) ** 2
    # A jump frees one more level on each curve, so it has to fit clearly better.
    has_jump = squares_with_kink.min() > squares_with_jump.min() + (8 + 4 * len(values)) * variance
    squares = squares_with_jump if has_jump else squares_with_kink

    likely = trials[squares <= squares.min() + _LIKELY_RISE * variance]
    best = np.median(trials[squares <= squares.min() + variance])
    jump = 0.0
    if has_jump:
        nearest = int(np.abs(trials - best).argmin())
        jump = float(right.first_curve_level(nearest) - left.first_curve_level(nearest))
    spacing = trials[1] - trials[0]
    return TimeEstimate(float(likely[0] - spacing), float(best), float(likely[-1] + spacing), jump)


def _fit_side(values: np.ndarray, ages: np.ndarray, rates: np.ndarray, on_side: np.ndarray) -> _SideFit:
    """Fit `values`, as [curve, point], at the points that are `on_side`. That and `ages` are as [trial, point]."""
    shapes = np.expm1(np.minimum(-rates[:, None, None] * ages, 12.0)) * on_side
    shapes /= np.sqrt((shapes**2).sum(axis=2, keepdims=True)) + 1e-300
    values_along_shape = np.einsum("rtn,cn->crt", shapes, values)
    ones_along_shape = shapes.sum(axis=2)
    return _SideFit(
        a=(values**2 @ on_side.T)[:, None] - values_along_shape**2,
        b=(values @ on_side.T)[:, None] - values_along_shape * ones_along_shape,
        c=on_side.sum(axis=1) - ones_along_shape**2 + 1e-9,
    )


def _joined_squares(left: _SideFit, right: _SideFit) -> np.ndarray:
    """Return the least sum of squares over all curves at each trial time, if both sides meet at one level."""
    # These broadcast to [curve, left rate, right rate, trial].
    a = left.a[:, :, None] + right.a[:, None]
    b = left.b[:, :, None] + right.b[:, None]
    c = left.c[:, None] + right.c
    return (a - b**2 / c).min(axis=(1, 2)).sum(axis=0)

"""Profile-likelihood intervals: the ranges of x = ln(concentration) that the data allow.

With S the sum of squares, a value x is ruled out if

    S(x) - S(best) > q^2 v

where q is the quantile of the confidence level. Under white noise, v is its variance. In general, v is the variance of
all errors along the direction in which the two fits differ, since no other part of them can favour one over the other.
It takes in the noise, white and slow, and the solver's tolerance.

The values that are not ruled out may form several ranges, and a range may be open at either end. A calibration's
uncertainty is then added to each range, to first order and in quadrature.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..statistics.confidence import squared_quantile
from ..statistics.propagation import variance_along
from .minima import MinimumSearch
from .profile import Profile

# To miss a whole minimum is to be wrong by decades, so the chance of that is kept this many times smaller than the
# chance that an interval misses. With intervals at 95%, a second minimum is ruled out at 99.5%.
_RIVAL_STRICTNESS = 10


@dataclass(frozen=True)
class Range:
    """One range of x that fits the data.

    Attributes:
        best: The x that fits best within it.
        low: Its lower end, or None if that is open.
        high: Its upper end, or None if that is open.
        variance: The variance of `best`, from the linearised fit.
    """

    best: float
    low: float | None
    high: float | None
    variance: float

    @property
    def centre(self) -> float:
        """The x that stands for the range: its closed end if it has just one, and otherwise its best fit."""
        closed_ends = [end for end in (self.low, self.high) if end is not None]
        return closed_ends[0] if len(closed_ends) == 1 else self.best

    @property
    def ends(self) -> tuple[float, float]:
        """The lower and the upper end, infinite where they are open."""
        low = -np.inf if self.low is None else self.low
        high = np.inf if self.high is None else self.high
        return low, high

    def contains(self, x: float, slack: float = 0.0) -> bool:
        """Tell whether x lies in the range, or within `slack` of it."""
        low, high = self.ends
        return low - slack <= x <= high + slack

    def overlaps(self, other: "Range") -> bool:
        """Tell whether the two ranges share a point."""
        return self.ends[0] <= other.ends[1] and other.ends[0] <= self.ends[1]

    def joined(self, other: "Range") -> "Range":
        """Return the range that spans both, with this one's best fit and variance."""
        low = min(self.ends[0], other.ends[0])
        high = max(self.ends[1], other.ends[1])
        return replace(self, low=low if low > -np.inf else None, high=high if high < np.inf else None)


@dataclass(frozen=True)
class LikelihoodTest:
    """Tests each concentration against the best one, and so finds the ranges that fit.

    Attributes:
        search: The search of the profile, which locates the ends.
        noise_variance: Gives the noise's variance along a direction. For a direction of zeros it gives its least.
        calibration_effects: Gives the effects of the calibration's independent errors on the weighted fit at an x.
        tolerance: The share of the signal's range by which the model may be off, taken for two standard deviations.
        level: The confidence level.
        freedom: The degrees of freedom of the noise's variance, or None if that is known.
    """

    search: MinimumSearch
    noise_variance: Callable[[np.ndarray], float]
    calibration_effects: Callable[[float], Sequence[np.ndarray]]
    tolerance: float
    level: float
    freedom: int | None

    @property
    def profile(self) -> Profile:
        """The sum of squares that is tested."""
        return self.search.profile

    def _error_variance(self, x: float, direction: np.ndarray, change: np.ndarray) -> float:
        """Return the variance of the noise and the solver's error along `direction`, the effect of a density `change`.

        The solver's error is taken to have the worst shape, which is that of the change itself.
        """
        departure = self.profile.table(x).departure
        solver_deviation = 0.5 * self.tolerance * np.abs(departure).max()
        multiple_of_change = solver_deviation / (np.abs(change).max() or np.inf)
        return self.noise_variance(direction) + multiple_of_change**2 * float(direction @ direction)

    def margin(self, x: float, best: float, level: float, effects: Sequence[np.ndarray] = ()) -> float:
        """Return q^2 v - (S(x) - S(best)), which is negative if x is ruled out at this level.

        The `effects` of further independent errors add to v.
        """
        profile = self.profile
        residuals = profile.weights * profile.residuals(x)
        best_residuals = profile.weights * profile.residuals(best)
        direction = best_residuals - residuals
        change = profile.table(x).departure - profile.table(best).departure
        variance = self._error_variance(x, direction, change) + variance_along(effects, direction)
        # The difference of the two sums of squares is factored, so that it keeps its digits.
        return squared_quantile(level, self.freedom) * variance + float(direction @ (residuals + best_residuals))

    def _range_about(self, x: float, best: float) -> Range:
        """Return the range about the minimum at x that is not ruled out against the fit at `best`."""
        profile = self.profile
        least_variance = self.noise_variance(np.zeros(len(profile.weights)))
        # Just under the threshold for the least variance, nothing can be ruled out.
        safe_squares = profile(best) + 0.99 * squared_quantile(self.level, self.freedom) * least_variance

        def margin(trial: float) -> float:
            return self.margin(trial, best, self.level)

        low = self.search.find_crossing(x, margin, -1, safe_squares)
        high = self.search.find_crossing(x, margin, 1, safe_squares)
        density_slope = profile.table(x).slope
        slope = profile.effect(x, density_slope)
        variance = self._error_variance(x, slope, density_slope) / (float(slope @ slope) or 1e-300)
        return Range(x, low, high, variance)

    def _rules_out_minimum(self, x: float, best: float) -> bool:
        strict_level = 1 - (1 - self.level) / _RIVAL_STRICTNESS
        # The calibration's effects take solves, so they are found only if they could change the answer.
        return (
            self.margin(x, best, strict_level) < 0
            and self.margin(x, best, strict_level, self.calibration_effects(x)) < 0
        )

    def ranges(self, minima: Sequence[float]) -> list[Range]:
        """Return the range about the best minimum, and then that about each other one that cannot be ruled out.

        `minima` holds the x of each, with the best first.
        """
        best = minima[0]
        ranges = [self._range_about(best, best)]
        for x in minima[1:]:
            if any(accepted.contains(x) for accepted in ranges) or self._rules_out_minimum(x, best):
                continue
            rival = self._range_about(x, x)
            neighbour = next((k for k, accepted in enumerate(ranges) if accepted.overlaps(rival)), None)
            if neighbour is None:
                ranges.append(rival)
            elif self.margin(x, best, self.level) >= 0:
                # This is only a dip on the slope of another minimum.
                ranges[neighbour] = ranges[neighbour].joined(self._range_about(x, best))
        return ranges

    def with_calibration_error(self, ranges: Sequence[Range]) -> list[Range]:
        """Return the ranges widened by the calibration's uncertainty, weakest first. Any that then overlap are one."""
        merged: list[Range] = []
        for narrow in ranges:
            wide = self._widened(narrow)
            overlapping = [earlier for earlier in merged if earlier.overlaps(wide)]
            for earlier in overlapping:
                merged.remove(earlier)
                wide = earlier.joined(wide)
            merged.append(wide)
        return sorted(merged, key=lambda x_range: x_range.best)

    def _widened(self, x_range: Range) -> Range:
        """Add the calibration's error to one range. An end that leaves the table becomes open."""
        if x_range.low is None and x_range.high is None:
            return x_range
        centre = x_range.centre
        effects = self.calibration_effects(centre)
        if not effects:
            return x_range
        table = self.profile.table
        slope = self.profile.effect(centre, table(centre).slope)
        added_variance = variance_along(effects, slope) / (float(slope @ slope) or 1e-300)
        below, above = np.sqrt(
            (np.array(x_range.ends) - centre) ** 2 + squared_quantile(self.level, None) * added_variance
        )
        low = float(centre - below)
        high = float(centre + above)
        return Range(
            x_range.best,
            low if low > table.knots[0] else None,
            high if high < table.knots[-1] else None,
            x_range.variance + added_variance,
        )

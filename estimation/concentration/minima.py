"""Finding every local minimum of a profile, and the ends of an interval about each.

A response that turns back, as in a hook effect, can fit at several concentrations, so the search is global. The
profile is sampled on a grid over the whole table, and each dip is followed down by Brent's method. All this runs on
the interpolated response. Wherever its error could matter beside the noise, a real solve is added to the table, and
the search is repeated.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy  # It loads scipy.optimize on first use.

from .profile import Profile
from .response_table import Node

# The settings below are empirical. Each trades the number of solves against accuracy, or against a missed minimum.

# Grid points in each interval of the table.
_POINTS_PER_INTERVAL = 6
# The error of interpolation that is accepted, in standard deviations of the noise: at the lowest minimum, at an end of
# an interval, and at any other place that might fit.
_ERROR_AT_BEST = 2e-3
_ERROR_AT_END = 0.05
_ERROR_AT_RIVAL = 0.1
# Minima up to this many standard deviations of the noise above the lowest are still looked into.
_PLAUSIBLE_DEVIATIONS = 5.0
# A node closer than this to another, in x, would turn the solver's step noise into a false slope.
_CLOSEST_KNOTS = 4e-3
# A dip of under this many variances is a ripple on a plateau. Those are many, and have no depth worth finding.
_RIPPLE_DEPTH = 1e-4
# The response turns within an interval if the cosine between its slopes at the two ends is under this. Intervals that
# are narrower in x than the second value are not checked.
_TURNING_COSINE = 0.5
_NARROWEST_TURN = 0.1
# The most passes, each of which adds a solve, in a search for the minima and in one for an interval's end.
_MOST_MINIMUM_PASSES = 60
_MOST_CROSSING_PASSES = 30
# Minima and ends are located to this tolerance in x, which is far under any solver's.
_X_TOLERANCE = 1e-8


class _Minimum(NamedTuple):
    """A local minimum. The sum of squares comes first, so that minima sort by it."""

    squares: float
    x: float


class _SampledInterval(NamedTuple):
    """The profile at one interval's grid points, with the two nodes from which it was interpolated."""

    left: Node
    right: Node
    squares: np.ndarray


class MinimumSearch:
    """Searches a profile on its table, and adds real solves wherever the interpolation could mislead.

    `freedom` is the residuals' degrees of freedom. `noise_floor` is the least standard deviation that the noise is
    taken to have, in the data's unit.
    """

    def __init__(self, profile: Profile, freedom: int, noise_floor: float) -> None:
        self.profile = profile
        self.freedom = freedom
        self.noise_floor = noise_floor
        # The noise's standard deviation, as the lowest minimum so far gives it.
        self._sigma = noise_floor
        # A new solve changes only its own interval, so what was found elsewhere is kept. Intervals go by their knots,
        # and minima by the sums of squares at the grid points around them.
        self._sampled_intervals: dict[tuple[float, float], _SampledInterval] = {}
        self._refined_minima: dict[bytes, _Minimum] = {}

    def clear_cache(self) -> None:
        """Forget the sampled profile. Call this when the profile's weights have changed."""
        self._sampled_intervals.clear()

    def find_minima(self) -> list[float]:
        """Return the x of every local minimum, with the best fit first. An end of the table can be one."""
        for _ in range(_MOST_MINIMUM_PASSES):
            minima = self._interpolated_minima()
            self._sigma = max(float(np.sqrt(minima[0].squares / self.freedom)), self.noise_floor)
            if not self._refine_for(minima):
                break
        return [minimum.x for minimum in minima]

    def find_crossing(
        self, start: float, margin: Callable[[float], float], side: int, safe_squares: float
    ) -> float | None:
        """Return the first x on one side (-1 or 1) of `start` at which `margin` turns negative.

        The margin is costly, and is known to be positive where the profile is under `safe_squares`. There are two ways
        for it to have no change of sign. If it is nowhere negative, the end is open, and the result is None. If it is
        negative from `start` on, the result is `start`.
        """
        for _ in range(_MOST_CROSSING_PASSES):
            grid, squares = self._sampled_profile()
            beyond = side * (grid - start) > 0
            outward = np.append(start, grid[beyond][::side])
            squares = np.append(np.inf, squares[beyond][::side])
            ruled_out = (k for k, x in enumerate(outward) if squares[k] >= safe_squares and margin(x) < 0)
            outside = next(ruled_out, None)
            if outside is None:
                return None
            # A solve that was added since `safe_squares` was set can have lowered the minimum, so that points which
            # were passed over as safe are ruled out after all.
            while outside > 0 and margin(outward[outside - 1]) < 0:
                outside -= 1
            if outside == 0:
                return start
            # The margin was just seen to be negative at one of these points and not at the other.
            end = scipy.optimize.brentq(margin, outward[outside - 1], outward[outside], xtol=_X_TOLERANCE)
            if not self._refine_at(end, _ERROR_AT_END):
                break
        return end

    def _sampled_profile(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a grid of x over the whole table, and the sums of squares on it."""
        table = self.profile.table
        grid = table.grid(_POINTS_PER_INTERVAL)
        parts = []
        for k, (left, right) in enumerate(pairwise(table.knots)):
            sampled = self._sampled_intervals.get((left, right))
            if sampled is None or sampled.left is not table.nodes[left] or sampled.right is not table.nodes[right]:
                points = grid[k * _POINTS_PER_INTERVAL : (k + 1) * _POINTS_PER_INTERVAL]
                squares = np.array([self.profile(x) for x in points])
                sampled = _SampledInterval(table.nodes[left], table.nodes[right], squares)
                self._sampled_intervals[left, right] = sampled
            parts.append(sampled.squares)
        return grid, np.append(np.concatenate(parts), self.profile(grid[-1]))

    def _interpolated_minima(self) -> list[_Minimum]:
        """Return the local minima of the profile on the table as it stands, lowest first."""
        grid, squares = self._sampled_profile()
        variance = max(squares.min() / self.freedom, self.noise_floor**2)
        padded = np.concatenate(([np.inf], squares, [np.inf]))
        is_dip = (squares < padded[:-2]) & (squares <= padded[2:])
        minima = []
        for k in np.flatnonzero(is_dip):
            on_grid = _Minimum(float(squares[k]), float(grid[k]))
            around = slice(max(k - 1, 0), k + 2)
            key = squares[around].tobytes()
            if key not in self._refined_minima and np.ptp(squares[around]) > _RIPPLE_DEPTH * variance:
                self._refined_minima[key] = self._descend(on_grid, grid[around][0], grid[around][-1])
            minima.append(self._refined_minima.get(key, on_grid))
        return sorted(minima)

    def _descend(self, start: _Minimum, low: float, high: float) -> _Minimum:
        """Return the profile's minimum between the grid points on each side of `start`."""
        # The variable is the shift from `start`, since the minimiser's tolerance grows with the variable's size.
        result = scipy.optimize.minimize_scalar(
            lambda shift: self.profile(start.x + shift),
            bounds=(low - start.x, high - start.x),
            method="bounded",
            options={"xatol": _X_TOLERANCE},
        )
        # The minimiser never tries a bound itself, and at an end of the table the lowest point may be just there.
        return min(start, _Minimum(float(result.fun), start.x + float(result.x)))

    def _interpolation_error(self, x: float) -> float:
        """Return a generous guess at the norm of the interpolant's error at x, as a weighted signal."""
        errors = self.profile.table.interpolation_errors(x)
        return sum(float(np.linalg.norm(self.profile.effect(x, error))) for error in errors)

    def _is_plausible(self, x: float, excess_squares: float) -> bool:
        """Tell whether a place that fits this much worse than the best might still fit, once it is solved."""
        allowance = _PLAUSIBLE_DEVIATIONS * self._sigma + self._interpolation_error(x)
        return bool(np.sqrt(max(excess_squares, 0.0)) < allowance)

    def _refine_at(self, x: float, accepted_error: float) -> bool:
        """Add a solve at x, unless the table is good to `accepted_error` standard deviations. Tell whether one was."""
        table = self.profile.table
        beside_a_knot = np.abs(table.knots - x).min() < _CLOSEST_KNOTS
        if beside_a_knot or self._interpolation_error(x) < accepted_error * self._sigma:
            return False
        table.add(x)
        return True

    def _refine_for(self, minima: list[_Minimum]) -> bool:
        """Add one solve where the minima most need it. Returns False if none is needed."""
        best, *rivals = minima
        if self._refine_at(best.x, _ERROR_AT_BEST):
            return True
        for rival in rivals:
            if self._is_plausible(rival.x, rival.squares - best.squares) and self._refine_at(rival.x, _ERROR_AT_RIVAL):
                return True
        return self._refine_a_turn(best.squares)

    def _refine_a_turn(self, least_squares: float) -> bool:
        """Halve one interval in which the response turns back, which can hide two minima. Tell whether one was."""
        table = self.profile.table
        _, squares = self._sampled_profile()
        for k, (left, right) in enumerate(pairwise(table.knots)):
            middle = (left + right) / 2
            lowest = squares[k * _POINTS_PER_INTERVAL : (k + 1) * _POINTS_PER_INTERVAL + 1].min()
            if right - left > _NARROWEST_TURN and self._is_plausible(middle, lowest - least_squares):
                left_slope = self.profile.effect(left, table.nodes[left].slope)
                right_slope = self.profile.effect(right, table.nodes[right].slope)
                least_product = _TURNING_COSINE * np.linalg.norm(left_slope) * np.linalg.norm(right_slope)
                if left_slope @ right_slope < least_product and self._refine_at(middle, _ERROR_AT_RIVAL):
                    return True
        return False

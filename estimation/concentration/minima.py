"""Every valley of a profile, and how far each one reaches."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
import scipy

from .profile import Profile
from .response_table import Node

# A node closer than this to another would turn the solver's step noise into a false slope.
_CLOSEST = 4e-3
_PER_INTERVAL = 6
# Valleys this many deviations of the noise above the lowest are still looked into.
_PLAUSIBLE = 5.0


class Valleys:
    """Searches a profile on its table, and adds real solves wherever the interpolation could mislead.

    `floor` is the least deviation that the noise is taken to have.
    """

    def __init__(self, profile: Profile, freedom: int, floor: float) -> None:
        self.profile, self._freedom, self._floor = profile, freedom, floor
        self._sums: dict[tuple[float, float], tuple[Node, Node, np.ndarray]] = {}
        self._bottoms: dict[bytes, tuple[float, float]] = {}
        self._sigma = floor

    def forget(self) -> None:
        """For when the profile's weights have changed."""
        self._sums.clear()

    def sampled(self) -> tuple[np.ndarray, np.ndarray]:
        """A grid over the whole table, and the profile on it."""
        table, grid = self.profile.table, self.profile.table.grid(_PER_INTERVAL)
        parts = []
        for k, (left, right) in enumerate(pairwise(table.knots)):
            known = self._sums.get((left, right))
            if not known or known[0] is not table.nodes[left] or known[1] is not table.nodes[right]:
                sums = np.array([self.profile(x) for x in grid[k * _PER_INTERVAL :][:_PER_INTERVAL]])
                known = self._sums[left, right] = table.nodes[left], table.nodes[right], sums
            parts.append(known[2])
        return grid, np.append(np.concatenate(parts), self.profile(grid[-1]))

    def _doubt(self, x: float) -> float:
        return sum(float(np.linalg.norm(self.profile.effect(x, own))) for own in self.profile.table.doubts(x))

    def settled(self, x: float, share: float) -> bool:
        """Whether the table at x is good to this share of the noise. If it is not, a solve is added there."""
        table = self.profile.table
        if np.abs(table.knots - x).min() < _CLOSEST or self._doubt(x) < share * self._sigma:
            return True
        table.add(x)
        return False

    def _minima(self) -> list[tuple[float, float]]:
        """The interpolated profile's local minima as (sum of squares, x), lowest first. An end can be one."""
        grid, sums = self.sampled()
        walled = np.concatenate(([np.inf], sums, [np.inf]))
        variance, found = max(sums.min() / self._freedom, self._floor**2), []
        for k in np.flatnonzero((sums < walled[:-2]) & (sums <= walled[2:])):
            around = slice(max(k - 1, 0), k + 2)
            key, bottom = sums[around].tobytes(), (float(sums[k]), float(grid[k]))
            # Ripples on a plateau are many, and have no depth worth finding.
            if key not in self._bottoms and np.ptp(sums[around]) > 1e-4 * variance:
                low, high = grid[around][[0, -1]] - (x := float(grid[k]))
                search = scipy.optimize.minimize_scalar(
                    partial(self._beside, x), bounds=(low, high), method="bounded", options={"xatol": 1e-8}
                )
                self._bottoms[key] = min(bottom, (float(search.fun), x + float(search.x)))
            found.append(self._bottoms.get(key, bottom))
        return sorted(found)

    def _beside(self, x: float, shift: float) -> float:
        return self.profile(x + shift)

    def find(self) -> list[float]:
        """Where all the valleys are, lowest first."""
        for _ in range(60):
            minima = self._minima()
            least, best = minima[0]
            self._sigma = max(float(np.sqrt(least / self._freedom)), self._floor)
            rivals = (x for own, x in minima[1:] if self._plausible(own - least, self._doubt(x)))
            if self.settled(best, 2e-3) and all(self.settled(x, 0.1) for x in rivals) and self._unfolded(least):
                break
        return [x for _, x in minima]

    def _plausible(self, excess: float, doubt: float) -> bool:
        return bool(np.sqrt(max(excess, 0.0)) < _PLAUSIBLE * self._sigma + doubt)

    def _unfolded(self, least: float) -> bool:
        """Where the response turns back, one interval can hide two valleys. False if such a one had to be halved."""
        table, (_, sums) = self.profile.table, self.sampled()
        for k, (left, right) in enumerate(pairwise(table.knots)):
            middle, lowest = (left + right) / 2, sums[k * _PER_INTERVAL :][: _PER_INTERVAL + 1].min()
            if right - left > 0.1 and self._plausible(lowest - least, self._doubt(middle)):
                first, last = (self.profile.effect(x, table.nodes[x][1]) for x in (left, right))
                turns = first @ last < 0.5 * np.linalg.norm(first) * np.linalg.norm(last)
                if turns and not self.settled(middle, 0.1):
                    return False
        return True

    def crossing(self, start: float, margin: Callable[[float], float], side: int, safe: float) -> float | None:
        """The first x on one side (-1 or 1) of `start` where `margin` turns negative. None if it never does.

        It is known to be positive where the profile is under `safe`.
        """
        for _ in range(30):
            grid, sums = self.sampled()
            beyond = side * (grid - start) > 0
            outward, sums = np.append(start, grid[beyond][::side]), np.append(np.inf, sums[beyond][::side])
            outside = next((k for k, x in enumerate(outward) if sums[k] >= safe and margin(x) < 0), None)
            if outside is None:
                return None
            # A solve that was added since `safe` was set can have lowered the valley's floor.
            while outside and margin(outward[outside - 1]) < 0:
                outside -= 1
            if outside == 0:
                return start
            # Both cases with no bracket have returned, so the margin changes sign between these two points.
            end = scipy.optimize.brentq(margin, outward[outside - 1], outward[outside], xtol=1e-8)
            if self.settled(end, 0.05):
                break
        return end

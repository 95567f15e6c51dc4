"""The ranges of ln(concentration) that the data allow."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..statistics.confidence import threshold
from ..statistics.propagation import variance_along
from .minima import Valleys


@dataclass(frozen=True)
class Range:
    """A valley's lowest point, its ends, and the variance of the first. An end that never crosses is None."""

    best: float
    low: float | None
    high: float | None
    variance: float

    @property
    def centre(self) -> float:
        """The point that stands for the range: its lowest, or else its one closed end."""
        if (self.low is None) == (self.high is None):
            return self.best
        return self.high if self.low is None else self.low  # type: ignore[return-value]

    @property
    def ends(self) -> tuple[float, float]:
        return -np.inf if self.low is None else self.low, np.inf if self.high is None else self.high

    def meets(self, other: "Range") -> bool:
        return self.ends[0] <= other.ends[1] and other.ends[0] <= self.ends[1]

    def joined(self, other: "Range") -> "Range":
        low, high = min(self.ends[0], other.ends[0]), max(self.ends[1], other.ends[1])
        return replace(self, low=low if low > -np.inf else None, high=high if high < np.inf else None)


@dataclass(frozen=True)
class Judge:
    """Tests each concentration against the best one, under the errors that lie along the difference of their fits.

    `noise` gives the variance along a direction, and its least along none. `calibration` gives the effects of the
    calibration's errors at an x. The model may be off by `tolerance` of its swing, which is taken for two deviations.
    """

    valleys: Valleys
    noise: Callable[[np.ndarray], float]
    calibration: Callable[[float], Sequence[np.ndarray]]
    tolerance: float
    level: float
    freedom: int | None

    def _variance(self, x: float, direction: np.ndarray, change: np.ndarray) -> float:
        """Along `direction`, which a `change` of density has caused."""
        departure = self.valleys.profile.table(x)[0]
        off = 0.5 * self.tolerance * np.abs(departure).max() / (np.abs(change).max() or np.inf)
        return self.noise(direction) + off**2 * float(direction @ direction)

    def margin(self, x: float, best: float, level: float, effects: Sequence[np.ndarray] = ()) -> float:
        """Negative if x fits so much worse than `best` that it is ruled out."""
        profile = self.valleys.profile
        here, there = (profile.weights * profile.residuals(own) for own in (x, best))
        direction, change = there - here, profile.table(x)[0] - profile.table(best)[0]
        variance = self._variance(x, direction, change) + variance_along(effects, direction)
        return threshold(level, self.freedom) * variance + float(direction @ (here + there))

    def range_about(self, x: float, best: float) -> Range:
        profile = self.valleys.profile
        safe = profile(best) + 0.99 * threshold(self.level, self.freedom) * self.noise(np.zeros(len(profile.weights)))
        low, high = (self.valleys.crossing(x, lambda own: self.margin(own, best, self.level), s, safe) for s in (-1, 1))
        slope = profile.effect(x, change := profile.table(x)[1])
        return Range(x, low, high, self._variance(x, slope, change) / (float(slope @ slope) or 1e-300))

    def ranges(self, minima: Sequence[float]) -> list[Range]:
        """The lowest valley's range first, and then that of each other valley that cannot be ruled out."""
        best = minima[0]
        found = [self.range_about(best, best)]
        # To miss a whole valley is to be wrong by decades, so one is ruled out at a stricter level.
        strict = 1 - (1 - self.level) / 10
        for x in minima[1:]:
            if any(own.ends[0] <= x <= own.ends[1] for own in found):
                continue
            if self.margin(x, best, strict) < 0 and self.margin(x, best, strict, self.calibration(x)) < 0:
                continue
            rival = self.range_about(x, x)
            near = next((k for k, own in enumerate(found) if own.meets(rival)), None)
            if near is None:
                found.append(rival)
            elif self.margin(x, best, self.level) >= 0:
                # A dip in the side of another valley.
                found[near] = found[near].joined(self.range_about(x, best))
        return found

    def widened(self, ranges: Sequence[Range]) -> list[Range]:
        """With the calibration's uncertainty, to first order, weakest first. Ranges that then overlap are one."""
        found: list[Range] = []
        for own in map(self._widened, ranges):
            for other in [other for other in found if other.meets(own)]:
                found.remove(other)
                own = other.joined(own)
            found.append(own)
        return sorted(found, key=lambda own: own.best)

    def _widened(self, own: Range) -> Range:
        profile, centre = self.valleys.profile, own.centre
        if (own.low, own.high) == (None, None) or not (effects := self.calibration(centre)):
            return own
        slope = profile.effect(centre, profile.table(centre)[1])
        extra = variance_along(effects, slope) / (float(slope @ slope) or 1e-300)
        low, high = centre + np.array([-1, 1]) * np.sqrt(
            (np.array(own.ends) - centre) ** 2 + threshold(self.level, None) * extra
        )
        knots = profile.table.knots
        return Range(
            own.best,
            float(low) if low > knots[0] else None,
            float(high) if high < knots[-1] else None,
            own.variance + extra,
        )

"""The uncertainty of calibrated parameters, in their logarithms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...model.case import Uncertainty
from ...model.parameters import moved
from ..statistics.confidence import threshold
from .objective import UNSEEN, Standards
from .parameter_profile import ParameterProfile

#: A parameter is not identifiable if its interval reaches past this many e-folds on each side.
WIDEST = float(np.log(10))
# An end that is not met within this many e-folds is open.
_FARTHEST = float(np.log(1e3))
# What the data cannot see gets this spread, in e-folds.
_UNKNOWN_SPREAD = 30.0
# With more loose parameters than this, the others' profiles run along valleys that no descent can follow.
_MOST_LOOSE = 4
_STEP = 0.03


@dataclass(frozen=True, eq=False)
class Reaches:
    """How many e-folds each interval reaches below and above, as [quantity, side]. An open end is infinite.

    `better` is a point that fits clearly better than the supposed best, if the profiles met one.
    """

    folds: np.ndarray
    better: np.ndarray | None


class Covariance:
    """A fit at `logs`, linearised. What an `earlier` calibration fitted, and this one holds, keeps its doubt."""

    def __init__(self, problem: Standards, logs: np.ndarray, freedom: int, earlier: Uncertainty | None) -> None:
        self._problem, self._logs, self._freedom = problem, logs, freedom
        problem.residuals(logs)
        slopes, self._local_follow = self._slopes(problem.names, problem.sizes)
        shapes, strengths, directions = np.linalg.svd(slopes, full_matrices=False)
        seen = strengths >= UNSEEN * np.sqrt(problem.size)
        self.fit = problem.fitted(logs, shapes[:, seen] * strengths[seen])
        self.noise = self.fit.learn_noise(freedom) if seen.any() else self.fit.learn_noise(freedom, shapes)
        self._jacobian, self._variance = slopes, max(self.noise.plain, 1e-16)

        def covariance(noise: np.ndarray) -> np.ndarray:
            information = np.outer(strengths * seen, strengths * seen) * np.linalg.inv(noise)
            own = directions.T @ np.linalg.inv(information + np.eye(len(logs)) / _UNKNOWN_SPREAD**2) @ directions
            return (own + own.T) / 2

        sizes, axes = np.linalg.eigh(self.noise.covariance(shapes))
        coloured = axes * np.maximum(sizes, self._variance) @ axes.T
        self._own = covariance(coloured)
        self._white = covariance(self._variance * np.eye(len(logs)))
        # How the fit moves with its residuals, and so how much wider than white noise each parameter's noise is.
        self._gains = gains = self._white @ directions.T * (strengths * seen)
        self._coloured = coloured

        held = [k for k, name in enumerate(earlier.parameters if earlier else ()) if name not in problem.names]
        self.held = tuple(earlier.parameters[k] for k in held) if earlier else ()
        self._inherited = np.zeros((len(logs) + len(held),) * 2)
        if earlier and held:
            pulls = shapes.T @ self._slopes(self.held, np.ones(len(held)))[0]
            follow = np.vstack((-gains @ pulls / self._variance, np.eye(len(held))))
            self._inherited = follow @ np.array(earlier.log_covariance)[np.ix_(held, held)] @ follow.T

    def _slopes(self, names: tuple[str, ...], sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the residuals, and of the local parameters that follow."""
        problem, case = self._problem, self._problem.case_at(self._logs)

        def state(name: str, step: float) -> np.ndarray:
            return np.concatenate([problem.residuals_of(moved(case, name, step)), *(m.shift for m in problem.members)])

        pairs = zip(names, _STEP * sizes, strict=True)
        slopes = np.column_stack([state(name, step) - state(name, -step) for name, step in pairs]) / (2 * _STEP)
        return slopes[: problem.size], slopes[problem.size :]

    @property
    def matrix(self) -> np.ndarray:
        """Of the fitted parameters, and then the held ones, in the steps of `moved`."""
        sizes = np.append(self._problem.sizes, np.ones(len(self.held)))
        whole = (self._inherited + self._inherited.T) / 2 + np.pad(self._own, (0, len(self.held)))
        return whole * np.outer(sizes, sizes)

    def local_reaches(self, level: float) -> np.ndarray:
        """The linear half-width of each run's local parameters, one run after the other."""
        members = self._problem.members
        # Alternate signs, so that noise which all curves share does not add up over them.
        slopes = [(-1) ** k * own.slopes / self._problem.scale for k, own in enumerate(members)]
        units = np.concatenate([(own / (np.linalg.norm(own, axis=0) + 1e-300)).sum(axis=1) for own in slopes])
        noise = max(self.noise.variance(units), self._variance)
        own = [
            noise * np.diag(np.linalg.inv(s.T @ s + noise / _UNKNOWN_SPREAD**2 * np.eye(s.shape[1]))) for s in slopes
        ]
        count = len(self._logs)
        shared = self._own + self._inherited[:count, :count]
        followed = np.einsum("ij,jk,ik->i", self._local_follow, shared, self._local_follow)
        return np.sqrt(threshold(level, self._freedom) * (np.concatenate(own) + followed))

    def reaches(self, level: float, products: Sequence[dict[str, int]] = ()) -> Reaches:
        """Of each parameter, and then of each product of powers, such as kd / ka.

        They are linear where the sum of squares bears that out, and otherwise come from a profile.
        """
        names, count = (*self._problem.names, *self.held), len(self._logs)
        weights = np.array([*np.eye(count, len(names)), *([own.get(name, 0) for name in names] for own in products)])
        rise, folds = threshold(level, self._freedom), np.zeros((len(weights), 2))
        hopeless = int(np.count_nonzero(np.sqrt(rise * np.diag(self._own)) > WIDEST)) > _MOST_LOOSE
        better, fall = self._logs, 0.0
        for k, own in enumerate(weights[:, :count]):
            if k >= count and len(used := np.flatnonzero(own)) < 2:
                folds[k] = sum(folds[n, :: int(own[n])] for n in used)
                continue
            folds[k], lowest = self._reach(own, rise, hopeless)
            better, fall = max((better, fall), lowest, key=lambda found: found[1])
        inherited = threshold(level, None) * np.einsum("ij,jk,ik->i", weights, self._inherited, weights)[:, None]
        clearly = fall > max(self._variance, self._problem.size * UNSEEN**2)
        return Reaches(np.sqrt(folds**2 + np.maximum(inherited, 0.0)), better if clearly else None)

    def _reach(self, weights: np.ndarray, rise: float, hopeless: bool) -> tuple[np.ndarray, tuple[np.ndarray, float]]:
        """Below and above, for a combination of the logarithms; and the lowest point that was met."""
        k, change = int(np.abs(weights).argmax()), np.eye(len(weights))
        change[k] = weights
        back, best = np.linalg.inv(change), change @ self._logs
        profile = ParameterProfile(lambda own: self._problem.residuals(back @ own), best, self._jacobian @ back)
        half, gains = float(np.sqrt(rise * weights @ self._own @ weights)), weights @ self._gains
        limit = rise * max(gains @ self._coloured @ gains / (gains @ gains + 1e-300), self._variance)
        heading, folds = change @ self._white @ weights, np.full(2, np.inf)
        for side, path in enumerate(np.outer([-half, half], heading / heading[k])):
            # A shift under the solver's own error cannot be checked, and is too small to bend.
            if np.abs(path).max() < 0.01 or (half < WIDEST and profile.is_linear(path, limit)):
                folds[side] = half
            elif not hopeless:
                # A fit that ran far along a valley may have left its one closed end behind.
                farthest = _FARTHEST + max(0.0, -best[k] * np.sign(path[k]))
                folds[side] = profile.end(k, path, limit, farthest) or np.inf
        return folds, (back @ profile.lowest[0], profile.lowest[1])

"""The ends of a calibrated parameter's interval, where the best fit with it held there has become too poor."""

from collections.abc import Callable

import numpy as np

_STEP = 0.01
# No valley runs straight for more e-folds than this, and a model may stall so far from its data.
_STRAIGHT = 2.5


class ParameterProfile:
    """`residuals` takes logarithms, and has the Jacobian `slopes` at its minimum `best`."""

    def __init__(self, residuals: Callable[[np.ndarray], np.ndarray], best: np.ndarray, slopes: np.ndarray) -> None:
        self._residuals, self._best, self._slopes = residuals, best, slopes
        self._least = float(np.sum(residuals(best) ** 2))
        #: The lowest point met, and by how much its sum of squares is under the minimum's.
        self.lowest = best, 0.0

    def _rise(self, logs: np.ndarray) -> tuple[np.ndarray, float]:
        left = self._residuals(logs)
        rise = float(left @ left) - self._least
        if -rise > self.lowest[1]:
            self.lowest = logs, -rise
        return left, rise

    def is_linear(self, path: np.ndarray, limit: float) -> bool:
        """Whether the sum of squares has risen by about `limit` at the end of `path`, as a linear model would."""
        return bool(np.abs(path).max() < _STRAIGHT) and 0.8 < self._rise(self._best + path)[1] / limit < 1.25

    def end(self, index: int, path: np.ndarray, limit: float, farthest: float) -> float | None:
        """How many e-folds parameter `index` can move before the sum of squares rises by `limit`.

        None if that is more than `farthest`. `path` is where the linear model puts the end.
        """
        heading, distance = np.clip(path / abs(path[index]), -3, 3), min(abs(path[index]), 1.0)
        # Each holds a distance, the root of its rise over the limit, and for the inner one the point itself.
        inner, outer = (0.0, 0.0, self._best), None
        slopes = self._slopes.copy(order="F")
        for _ in range(16):
            start = inner[2] + heading * (distance - inner[0])
            logs, rise = self._lowest_with(index, start, slopes, limit)
            height = float(np.sqrt(max(rise, 0.0) / limit))
            slope = (height - inner[1]) / (distance - inner[0])
            if abs(1 - height) < 0.1 * min(1.0, slope * distance):
                return distance + (1 - height) / slope
            if height > 1:
                outer = distance, height
            elif distance >= farthest:
                return None
            else:
                heading = np.clip((logs - inner[2]) / (distance - inner[0]), -1.5, 1.5)
                inner = distance, height, logs
            if outer:
                share = np.clip((1 - inner[1]) / (outer[1] - inner[1]), 0.15, 0.85)
                distance = inner[0] + share * (outer[0] - inner[0])
            else:
                distance = min(distance * min(2.2, 1.1 / (height + 1e-9) ** 1.5), farthest)
        return outer[0] if outer else None

    def _lowest_with(self, index: int, logs: np.ndarray, slopes: np.ndarray, limit: float) -> tuple[np.ndarray, float]:
        """Levenberg and Marquardt's descent in the other parameters. Keeps `slopes` up to date in place."""
        left, rise = self._rise(logs)
        others, radius, fresh = np.flatnonzero(np.arange(len(logs)) != index), 1.0, False
        # Well inside the limit, the exact height does not matter.
        while others.size and rise > 0.15 * limit and radius > 1e-3:
            gram, pull, step = (
                (slopes.T @ slopes)[np.ix_(others, others)],
                -(left @ slopes)[others],
                np.zeros(len(logs)),
            )
            step[others] = own = _step(gram, pull, radius)
            promised = float(2 * pull @ own - own @ gram @ own)
            if promised > 0.02 * max(limit, rise):
                there, lower = self._rise(trial := logs + step)
                if lower < rise - 0.1 * promised:
                    # Broyden's update saves a Jacobian at each step.
                    slopes += np.outer(step / (step @ step), there - left - slopes @ step).T
                    logs, left, rise, fresh = trial, there, lower, False
                    continue
                if fresh:
                    radius = np.linalg.norm(step) / 4
                    continue
            elif fresh:
                break
            for k in others:
                slopes[:, k] = (self._residuals(logs + _STEP * np.eye(len(logs))[k]) - left) / _STEP
            fresh = True
        return logs, rise


def _step(gram: np.ndarray, pull: np.ndarray, radius: float) -> np.ndarray:
    """Gauss and Newton's step, damped until it is no longer than `radius`."""
    strengths, axes = np.linalg.eigh(gram)
    pull, damping = pull @ axes, 1e-13 * strengths[-1] + 1e-300
    while np.linalg.norm(step := pull / (np.maximum(strengths, 0.0) + damping)) > radius:
        damping *= 3
    return axes @ step

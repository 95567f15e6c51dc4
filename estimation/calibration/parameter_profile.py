"""Profile-likelihood intervals: how far a parameter can move before the best fit with it held there is too poor."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# The values below are empirical. Most trade evaluations against how exactly an end is placed.
# No valley runs straight for more e-folds than this, and a model may stall so far from its data.
_LONGEST_STRAIGHT = 2.5
# A linear end stands if the sum of squares there has risen by between these shares of what is allowed.
_LINEAR_RISE = (0.8, 1.25)

# The search for an end, along the profiled variable.
_MOST_TRIALS = 16
_END_TOLERANCE = 0.1  # of the height, and of the distance
_FIRST_STEEPEST_HEADING = 3  # how many e-folds the others may be moved for one of the profiled variable
_STEEPEST_HEADING = 1.5  # the same, once the heading comes from two points of the profile
_FASTEST_GROWTH = 2.2  # of the distance, from one trial to the next
_INTERPOLATION_LIMITS = (0.15, 0.85)  # keep a trial away from the ends of its bracket

# The descent in the other variables, at each trial.
_DIFFERENCE_STEP = 0.01  # in e-folds
_WELL_INSIDE = 0.15  # under this share of the allowed rise, the exact height does not matter
_SMALLEST_RADIUS = 1e-3  # of the trust region, in e-folds
_WORTHWHILE_FALL = 0.02  # as a share of the rise: a step that promises less is not tried
_ACCEPTED_FALL = 0.1  # as a share of what a step promised


class LowestPoint(NamedTuple):
    """The variables that fit best of all that were tried, and how far their sum of squares is under the minimum's."""

    logs: np.ndarray
    fall: float


class _ProfilePoint(NamedTuple):
    """The best fit with the profiled variable `distance` e-folds from the minimum.

    `height` is the square root of the rise in the sum of squares over the allowed rise. The interval ends where it is
    1, and for a linear model it is proportional to the distance.
    """

    distance: float
    height: float
    logs: np.ndarray


class ParameterProfile:
    """Explores the sum of squares about a minimum.

    `residuals` is a function of the variables. It has its least squares at `best`, and there the `jacobian`, as
    [residual, variable]. `lowest` records the lowest point that was met, in case `best` is not the minimum after all.
    """

    def __init__(self, residuals: Callable[[np.ndarray], np.ndarray], best: np.ndarray, jacobian: np.ndarray) -> None:
        self._residuals = residuals
        self._best = best
        self._jacobian = jacobian
        self._least_squares = float(np.sum(residuals(best) ** 2))
        self.lowest = LowestPoint(best, 0.0)

    def is_linear(self, shift: np.ndarray, allowed_rise: float) -> bool:
        """Return whether the sum of squares rises by about `allowed_rise` over `shift`, as the linear model says."""
        if not np.abs(shift).max() < _LONGEST_STRAIGHT:
            return False
        _, rise = self._evaluate(self._best + shift)
        return _LINEAR_RISE[0] < rise / allowed_rise < _LINEAR_RISE[1]

    def end(self, index: int, shift: np.ndarray, allowed_rise: float, farthest: float) -> float | None:
        """Return how many e-folds variable `index` can move before the sum of squares rises by `allowed_rise`.

        The other variables are fitted again as it moves. `shift` leads from the minimum to where the linear model
        puts the end, and so chooses the side. The result is None if the end lies beyond `farthest`.
        """
        # The heading is how far each variable moves for one e-fold of the profiled one. It predicts each trial's start.
        heading = np.clip(shift / abs(shift[index]), -_FIRST_STEEPEST_HEADING, _FIRST_STEEPEST_HEADING)
        distance = min(abs(shift[index]), 1.0)
        # The end is bracketed by the farthest point known to be in the interval, and the nearest known to be out of it.
        inside = _ProfilePoint(0.0, 0.0, self._best)
        outside: _ProfilePoint | None = None
        jacobian = self._jacobian.copy(order="F")
        for _ in range(_MOST_TRIALS):
            advance = distance - inside.distance
            logs, rise = self._fit_others(index, inside.logs + heading * advance, jacobian, allowed_rise)
            height = float(np.sqrt(max(rise, 0.0) / allowed_rise))
            slope = (height - inside.height) / advance
            if abs(1 - height) < _END_TOLERANCE * min(1.0, slope * distance):
                return distance + (1 - height) / slope

            if height > 1:
                outside = _ProfilePoint(distance, height, logs)
            elif distance >= farthest:
                return None
            else:
                heading = np.clip((logs - inside.logs) / advance, -_STEEPEST_HEADING, _STEEPEST_HEADING)
                inside = _ProfilePoint(distance, height, logs)

            if outside:
                share = np.clip((1 - inside.height) / (outside.height - inside.height), *_INTERPOLATION_LIMITS)
                distance = inside.distance + share * (outside.distance - inside.distance)
            else:
                # Aim past where a straight profile would end, so as to bracket one that flattens.
                growth = min(_FASTEST_GROWTH, 1.1 / (height + 1e-9) ** 1.5)
                distance = min(distance * growth, farthest)
        return outside.distance if outside else None

    def _evaluate(self, logs: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the residuals, and the rise of their sum of squares over the minimum's."""
        residuals = self._residuals(logs)
        rise = float(residuals @ residuals) - self._least_squares
        if -rise > self.lowest.fall:
            self.lowest = LowestPoint(logs, -rise)
        return residuals, rise

    def _fit_others(
        self, index: int, logs: np.ndarray, jacobian: np.ndarray, allowed_rise: float
    ) -> tuple[np.ndarray, float]:
        """Descend by Levenberg-Marquardt in all variables but one. Return where it ends, and the rise there.

        `jacobian` is kept up to date in place, for the next call.
        """
        residuals, rise = self._evaluate(logs)
        free = np.flatnonzero(np.arange(len(logs)) != index)
        radius = 1.0
        jacobian_is_fresh = False
        while free.size and rise > _WELL_INSIDE * allowed_rise and radius > _SMALLEST_RADIUS:
            normal_matrix = (jacobian.T @ jacobian)[np.ix_(free, free)]
            downhill = -(residuals @ jacobian)[free]
            free_step = _damped_step(normal_matrix, downhill, radius)
            promised_fall = float(2 * downhill @ free_step - free_step @ normal_matrix @ free_step)
            if promised_fall > _WORTHWHILE_FALL * max(allowed_rise, rise):
                step = np.zeros(len(logs))
                step[free] = free_step
                new_residuals, new_rise = self._evaluate(logs + step)
                if new_rise < rise - _ACCEPTED_FALL * promised_fall:
                    # Broyden's update saves a Jacobian at each step.
                    jacobian += np.outer(step / (step @ step), new_residuals - residuals - jacobian @ step).T
                    jacobian_is_fresh = False
                    logs = logs + step
                    residuals, rise = new_residuals, new_rise
                    continue
                if jacobian_is_fresh:
                    radius = np.linalg.norm(step) / 4
                    continue
            elif jacobian_is_fresh:
                break
            # The step failed or promised little, and a stale Jacobian may be why.
            for k in free:
                stepped = self._residuals(logs + _DIFFERENCE_STEP * np.eye(len(logs))[k])
                jacobian[:, k] = (stepped - residuals) / _DIFFERENCE_STEP
            jacobian_is_fresh = True
        return logs, rise


def _damped_step(normal_matrix: np.ndarray, downhill: np.ndarray, radius: float) -> np.ndarray:
    """Return the Gauss-Newton step, damped until it is no longer than `radius`."""
    curvatures, axes = np.linalg.eigh(normal_matrix)
    downhill = downhill @ axes
    damping = 1e-13 * curvatures[-1] + 1e-300  # just enough for a singular matrix
    while True:
        step = downhill / (np.maximum(curvatures, 0.0) + damping)
        if not np.linalg.norm(step) > radius:
            return axes @ step
        damping *= 3

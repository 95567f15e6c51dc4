"""The uncertainty of calibrated parameters: their covariance, and their confidence intervals.

All is in the objective's variables, which are logarithms, so widths are in e-folds. docs/statistics.md describes the
method under "Calibration".
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...model.case import Uncertainty
from ...model.parameters import perturbed
from ..statistics.confidence import squared_quantile
from .continuation import Continuation
from .objective import SMALLEST_VISIBLE_EFFECT, Objective
from .parameter_profile import LowestPoint, ParameterProfile

#: A parameter is not identifiable if its interval reaches past this many e-folds on each side: a factor of 10.
WIDEST_IDENTIFIABLE = float(np.log(10))
# An end that is not met within this many e-folds is open: a factor of 1000.
_FARTHEST_END = float(np.log(1e3))
# The standard deviation, in e-folds, of a very wide prior. It keeps the covariance finite where the data see nothing.
_PRIOR_DEVIATION = 30.0
# With more unidentifiable parameters than this, the others' profiles run along valleys that no descent can follow.
_MOST_UNIDENTIFIABLE = 4
# The step of the central differences, in e-folds. It trades the solver's error against curvature.
_DIFFERENCE_STEP = 0.03
# A shift of fewer e-folds than this is under the solver's own error, so it cannot be checked, and too small to bend.
_SMALLEST_CHECKED_SHIFT = 0.01
# These only keep divisions finite for data that are fitted exactly, and for slopes that are zero.
_SMALLEST_VARIANCE = 1e-16
_TINY = 1e-300


class Intervals(NamedTuple):
    """Confidence intervals, and a better fit if the search for them met one.

    `half_widths` says how many e-folds each interval reaches below and above, as [quantity, side]. An open end is
    infinite. `better_logs` is a point that fits clearly better than the supposed best, or None.
    """

    half_widths: np.ndarray
    better_logs: np.ndarray | None


class Covariance:
    """A fit, linearised about its best variables `logs`. The `objective` must have its local parameters fitted there.

    `fit` describes it, `jacobian` is the derivative of its residuals by the variables, and `noise` is the noise that
    they show. `held` names the parameters that an `earlier` calibration fitted and this one holds. They keep their
    uncertainty, which passes on to the fitted ones.
    """

    def __init__(self, objective: Objective, logs: np.ndarray, earlier: Uncertainty | None) -> None:
        self.objective = objective
        self.logs = logs
        self.jacobian, self._local_jacobian = self._jacobians(objective.names, objective.variables.unit_steps)

        # Each of the Jacobian's `directions` in the variables changes the residuals by one of the `shapes`.
        shapes, singular_values, directions = np.linalg.svd(self.jacobian, full_matrices=False)
        visible = singular_values >= SMALLEST_VISIBLE_EFFECT * np.sqrt(objective.size)
        strengths = np.where(visible, singular_values, 0.0)
        self.fit = objective.fitted(logs, shapes[:, visible] * singular_values[visible])
        if visible.any():
            self.noise = self.fit.learn_noise(objective.degrees_of_freedom)
        else:
            self.noise = self.fit.learn_noise(objective.degrees_of_freedom, shapes)
        self._variance = max(self.noise.mean_square, _SMALLEST_VARIANCE)

        # The noise's covariance between the shapes, which is never taken for less than that of white noise.
        variances, axes = np.linalg.eigh(self.noise.covariance(shapes))
        self._shape_noise = axes * np.maximum(variances, self._variance) @ axes.T
        # The variables' covariance under that noise, and under white noise of the same mean square.
        self._from_noise = _variable_covariance(strengths, directions, self._shape_noise)
        self._from_white_noise = _variable_covariance(strengths, directions, self._variance * np.eye(len(logs)))
        # How each variable moves with each shape of the residuals, times the variance. That tells how much wider than
        # white noise each parameter's noise is.
        self._sensitivity = self._from_white_noise @ directions.T * strengths

        earlier_names = earlier.parameters if earlier else ()
        self.held = tuple(name for name in earlier_names if name not in objective.names)
        # The covariance that the earlier calibration adds, over the fitted variables and then the held parameters.
        self._inherited = np.zeros((len(logs) + len(self.held),) * 2)
        if earlier and self.held:
            self._inherited = self._inherited_covariance(earlier, shapes)

    def _jacobians(self, names: tuple[str, ...], unit_steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives by the named parameters of the residuals, and of the local variables that follow."""
        case = self.objective.case_at(self.logs)
        differences = []
        for name, step in zip(names, _DIFFERENCE_STEP * unit_steps, strict=True):
            above = np.concatenate(self.objective.linearized(perturbed(case, name, step)))
            below = np.concatenate(self.objective.linearized(perturbed(case, name, -step)))
            differences.append(above - below)
        derivatives = np.column_stack(differences) / (2 * _DIFFERENCE_STEP)
        return derivatives[: self.objective.size], derivatives[self.objective.size :]

    def _inherited_covariance(self, earlier: Uncertainty, shapes: np.ndarray) -> np.ndarray:
        """Return the covariance that the held parameters' errors give to the fitted ones, and then to themselves."""
        held_jacobian, _ = self._jacobians(self.held, np.ones(len(self.held)))
        fitted_by_held = -self._sensitivity @ (shapes.T @ held_jacobian) / self._variance
        all_by_held = np.vstack((fitted_by_held, np.eye(len(self.held))))
        indices = [earlier.parameters.index(name) for name in self.held]
        return all_by_held @ np.array(earlier.log_covariance)[np.ix_(indices, indices)] @ all_by_held.T

    @property
    def matrix(self) -> np.ndarray:
        """The covariance of the fitted parameters and then the held ones, in e-folds, or for a delay in seconds."""
        unit_steps = np.append(self.objective.variables.unit_steps, np.ones(len(self.held)))
        total = (self._inherited + self._inherited.T) / 2 + np.pad(self._from_noise, (0, len(self.held)))
        return total * np.outer(unit_steps, unit_steps)

    def local_half_widths(self, level: float) -> np.ndarray:
        """Return the half-width of each local variable's linear interval at a confidence level, run after run."""
        objective = self.objective
        # One noise variance serves for all local variables: that along the sum of their slopes, each of unit length.
        # Alternate signs, so that noise which all curves share does not add up over them.
        run_slopes = [(-1) ** k * fit.slopes / objective.signal_range for k, fit in enumerate(objective.local_fits)]
        shape = np.concatenate(
            [(slopes / (np.linalg.norm(slopes, axis=0) + _TINY)).sum(axis=1) for slopes in run_slopes]
        )
        noise = max(self.noise.variance(shape), self._variance)
        from_noise = []
        for slopes in run_slopes:
            normal_matrix = slopes.T @ slopes + noise / _PRIOR_DEVIATION**2 * np.eye(slopes.shape[1])
            from_noise.append(noise * np.diag(np.linalg.inv(normal_matrix)))

        count = len(self.logs)
        shared = self._from_noise + self._inherited[:count, :count]
        from_shared = np.einsum("ij,jk,ik->i", self._local_jacobian, shared, self._local_jacobian)
        return np.sqrt(
            squared_quantile(level, objective.degrees_of_freedom) * (np.concatenate(from_noise) + from_shared)
        )

    def intervals(self, level: float, products: Sequence[dict[str, int]] = ()) -> Intervals:
        """Return the intervals at a confidence level of each parameter, and then of each product of parameters.

        A product maps names to powers, as {"kd": 1, "ka": -1} does for KD. An end is the linear one where the sum of
        squares bears that out, and otherwise comes from a profile.
        """
        names = (*self.objective.names, *self.held)
        count = len(self.logs)
        product_weights = [[powers.get(name, 0) for name in names] for powers in products]
        # Each row makes one quantity's logarithm from those of `names`: first the fitted parameters, then the products.
        all_weights = np.array([*np.eye(count, len(names)), *product_weights])
        critical_value = squared_quantile(level, self.objective.degrees_of_freedom)
        linear_half_widths = np.sqrt(critical_value * np.diag(self._from_noise))
        may_profile = int(np.count_nonzero(linear_half_widths > WIDEST_IDENTIFIABLE)) <= _MOST_UNIDENTIFIABLE

        half_widths = np.zeros((len(all_weights), 2))
        lowest = LowestPoint(self.logs, 0.0)
        for k, weights in enumerate(all_weights[:, :count]):
            factors = np.flatnonzero(weights)
            if k < count or len(factors) > 1:
                half_widths[k], lowest_here = self._interval(weights, critical_value, may_profile)
                if lowest_here.fall > lowest.fall:
                    lowest = lowest_here
            elif len(factors) == 1:
                # The interval is that of its one fitted factor, with the sides swapped for an inverse.
                sides = half_widths[factors[0]]
                half_widths[k] = sides if weights[factors[0]] > 0 else sides[::-1]

        inherited = squared_quantile(level, None) * np.einsum("ij,jk,ik->i", all_weights, self._inherited, all_weights)
        half_widths = np.sqrt(half_widths**2 + np.maximum(inherited[:, None], 0.0))
        is_clearly_better = lowest.fall > max(self._variance, self.objective.size * SMALLEST_VISIBLE_EFFECT**2)
        return Intervals(half_widths, lowest.logs if is_clearly_better else None)

    def _interval(
        self, weights: np.ndarray, critical_value: float, may_profile: bool
    ) -> tuple[np.ndarray, LowestPoint]:
        """Return the half-widths below and above of the quantity `weights @ logs`, and the lowest point met."""
        # Change variables, so that the quantity takes the place of the variable that weighs most in it.
        index = int(np.abs(weights).argmax())
        from_logs = np.eye(len(weights))
        from_logs[index] = weights
        to_logs = np.linalg.inv(from_logs)
        best = from_logs @ self.logs
        path = Continuation(self.objective)
        profile = ParameterProfile(lambda point: path.step_to(to_logs @ point), best, self.jacobian @ to_logs)

        linear = float(np.sqrt(critical_value * weights @ self._from_noise @ weights))
        # The rise that ends the interval goes with the noise along the shape of residuals that moves this quantity.
        sensitivity = weights @ self._sensitivity
        noise = sensitivity @ self._shape_noise @ sensitivity / (sensitivity @ sensitivity + _TINY)
        allowed_rise = critical_value * max(noise, self._variance)
        # The direction in which all variables move when the quantity is moved and the others are fitted again.
        valley = from_logs @ self._from_white_noise @ weights

        half_widths = np.full(2, np.inf)
        for side, shift in enumerate(np.outer([-linear, linear], valley / valley[index])):
            is_tiny = np.abs(shift).max() < _SMALLEST_CHECKED_SHIFT
            if is_tiny or (linear < WIDEST_IDENTIFIABLE and profile.is_linear(shift, allowed_rise)):
                half_widths[side] = linear
            elif may_profile:
                # A fit that ran far along a valley may have left its one closed end behind.
                farthest = _FARTHEST_END + max(0.0, -best[index] * np.sign(shift[index]))
                half_widths[side] = profile.end(index, shift, allowed_rise, farthest) or np.inf
        return half_widths, LowestPoint(to_logs @ profile.lowest.logs, profile.lowest.fall)


def _variable_covariance(strengths: np.ndarray, directions: np.ndarray, shape_noise: np.ndarray) -> np.ndarray:
    """Return the variables' covariance, from the Jacobian's decomposition and the noise between its shapes."""
    information = np.outer(strengths, strengths) * np.linalg.inv(shape_noise)
    prior = np.eye(len(strengths)) / _PRIOR_DEVIATION**2
    covariance = directions.T @ np.linalg.inv(information + prior) @ directions
    return (covariance + covariance.T) / 2

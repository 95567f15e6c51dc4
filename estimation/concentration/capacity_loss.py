"""The allowance for a surface that loses capacity between the runs of one sample, as regeneration makes it do.

Without standards, the concentration comes from how runs at two flow rates differ. A loss of capacity makes them differ
too, so that a loss of 2% can pass for 10% in the concentration. Yet to leave each run's capacity wholly free would
spoil curves that transport alone sets, which do not show their capacity and hardly depend on it.

So each run's ln(capacity) is fitted with a normal prior, as a random effect. Where the curves show a loss, they set
it. Where they do not, the prior's width passes into the intervals. The order of the runs plays no part, since files
often do not state it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...model.errors import InputError, SolveError
from ...model.network import ANALYTE
from ...model.parameters import surface_name
from ..calibration.calibrator import BestFit
from ..calibration.objective import FAILED_RESIDUAL, Objective
from ..calibration.parameter_profile import ParameterProfile
from ..calibration.variables import BOUND
from ..data.run import Run, group_by_surface, initial_densities, with_capacity
from ..statistics.confidence import squared_quantile

#: The prior's standard deviation for each run's ln(capacity). Two runs then differ by 7%, and a loss of 10% between
#: them is well inside a 95% interval.
CAPACITY_DEVIATION = 0.05
# The standard deviation, in e-folds, of a very wide prior on the parameters. It keeps their covariance finite.
_PARAMETER_DEVIATION = 30.0
# The step of the central differences, in e-folds. It trades the solver's error against curvature.
_DIFFERENCE_STEP = 0.02
# A descent stops when the sum of squares falls by less than this share, or after so many evaluations. Empirical.
_DESCENT_TOLERANCE = 1e-6
_MOST_EVALUATIONS = 40
# Past this standard deviation of ln(concentration), a linear model cannot be trusted for the lower end. Empirical.
_WIDEST_LINEAR = 0.15


@dataclass(frozen=True, eq=False)
class Capacities:
    """Each run's capacity, as fitted along with the parameters that the runs share.

    Attributes:
        runs: The runs, each with its `capacity`.
        values: The shared parameters by name, in SI.
        added_covariance: What the capacities' uncertainty adds to the covariance of those parameters' logarithms.
        lower_end: Where the concentration is too uncertain for that covariance to hold, its interval's lower end in
            mol/m^3, with the capacities fitted anew. An open end is 0. Elsewhere it is None.
    """

    runs: list[Run]
    values: dict[str, float]
    added_covariance: np.ndarray
    lower_end: float | None = None

    @property
    def loss(self) -> float:
        """The share by which the lowest capacity is under the highest."""
        shares = [run.capacity for run in self.runs]
        return 1 - min(shares) / max(shares)

    def added_deviation(self, powers: Mapping[str, int]) -> float:
        """Return the standard deviation that is added to the logarithm of a product of parameters to these powers."""
        weights = np.array([powers.get(name, 0) for name in self.values])
        return float(np.sqrt(max(weights @ self.added_covariance @ weights, 0.0)))


def fit_capacities(fit: BestFit, solver_error: float, level: float) -> Capacities:
    """Go on from a fit in which all runs have one capacity, to one in which each has a capacity near the others'.

    `solver_error` is how far the solver may bend a curve, as a share of the signal's range. No smaller difference
    between runs is taken for a loss. The concentration must be the fit's first parameter, and `level` is the confidence
    level of its interval.
    """
    objective = fit.objective
    patterns = _capacity_patterns(objective)
    shared_count, pattern_count = len(fit.logs), patterns.shape[1]
    if not pattern_count:
        runs = [run.run for run in objective.runs]
        return Capacities(runs, objective.variables.values(fit.logs), np.zeros((shared_count, shared_count)))

    # The solver's error is smooth, so it does not average out over the samples.
    solver_variance = objective.size * solver_error**2
    # An unfitted loss would pass for slow noise, so the first descent goes by differences between neighbours.
    white_variance = float(np.mean(np.diff(fit.residuals) ** 2)) / 2
    problem = _Problem(objective, patterns, white_variance + solver_variance)
    # A loss may have led the fit far along a valley, so a second descent sets out from that fit's start.
    starts = [np.append(logs, np.zeros(pattern_count)) for logs in (fit.logs, np.zeros(shared_count))]
    point = min(map(problem.descend, starts), key=problem.squares)

    logs = point[:shared_count]
    objective = objective.discretised_for(logs)
    problem = replace(problem, objective=objective.starting_from(objective.evaluate(logs).local_fits))
    linear = _Linearised(problem, point, solver_variance)
    problem = replace(problem, noise_variance=linear.variance_along_patterns())
    point = problem.descend(point)

    linear = _Linearised(problem, point, solver_variance)
    shares = problem.capacities(point)
    return Capacities(
        runs=[replace(run.run, capacity=float(share)) for run, share in zip(objective.runs, shares, strict=True)],
        values=objective.variables.values(point[:shared_count]),
        added_covariance=linear.added_covariance(),
        lower_end=linear.profiled_lower_end(level),
    )


def _capacity_patterns(objective: Objective) -> np.ndarray:
    """Return the independent ways in which the runs' ln(capacity) may differ, as [run, pattern].

    The runs' ln(capacity) is a weighted sum of these columns. Runs with no regeneration between them share theirs.
    There is no pattern if that holds for all runs, or if each has its densities fitted anyway.
    """
    from scipy.linalg import null_space

    runs = [run.run for run in objective.runs]
    surfaces = group_by_surface(objective.case, runs)
    densities = set(initial_densities(objective.case))
    if len(surfaces) < 2 or all(surface_name(name) in objective.local_names for name in densities):
        return np.zeros((len(runs), 0))
    patterns = np.array([[k in surface for surface in surfaces] for k in range(len(runs))], float)
    if densities <= set(objective.names):
        # The fitted densities stand for the runs' mean, which leaves only their differences.
        return patterns @ null_space(np.ones((1, len(surfaces))))
    return patterns


@dataclass(frozen=True, eq=False)
class _Problem:
    """Least squares with a prior. A point holds the variables of `objective`, and then the weight of each pattern.

    `noise_variance` weighs the prior against the residuals, which are in units of the signal's range.
    """

    objective: Objective
    patterns: np.ndarray
    noise_variance: float

    @property
    def shared_count(self) -> int:
        """The number of variables that all runs share."""
        return len(self.objective.names)

    def capacities(self, point: np.ndarray) -> np.ndarray:
        """Return each run's capacity, as a share of the case's."""
        return np.exp(self.patterns @ point[self.shared_count :])

    def residuals(self, point: np.ndarray, capacity_factor: float = 1.0) -> np.ndarray:
        """Return the residuals of all runs end to end, with every capacity times `capacity_factor`."""
        objective = self.objective
        case = objective.case_at(point[: self.shared_count])
        shares = capacity_factor * self.capacities(point)
        try:
            parts = [
                run.linearized(with_capacity(case, float(share)), local_fit).residuals
                for run, share, local_fit in zip(objective.runs, shares, objective.local_fits, strict=True)
            ]
        except (SolveError, InputError):
            return np.full(objective.size, FAILED_RESIDUAL)
        return np.concatenate(parts) / objective.signal_range

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        """Return the residuals' derivatives, as [sample, variable]."""
        steps = _DIFFERENCE_STEP * np.eye(self.shared_count, len(point))
        by_shared = [self.residuals(point + step) - self.residuals(point - step) for step in steps]
        # A run depends on no other's capacity, so one step in all of them gives every derivative.
        factor = float(np.exp(_DIFFERENCE_STEP))
        by_capacity = self.residuals(point, factor) - self.residuals(point, 1 / factor)
        lengths = [len(run.observations.values) for run in self.objective.runs]
        by_pattern = by_capacity[:, None] * np.repeat(self.patterns, lengths, axis=0)
        return np.column_stack((*by_shared, by_pattern)) / (2 * _DIFFERENCE_STEP)

    def squares(self, point: np.ndarray) -> float:
        """Return the sum of squares that a descent lowers."""
        return float(np.sum(self.residuals_with_prior(point) ** 2))

    def descend(self, start: np.ndarray) -> np.ndarray:
        """Return the point of least squares that a trust-region descent reaches from `start`."""
        from scipy import optimize

        # SciPy sizes its first step by the start's distance from zero, so the variables are shifted to start at 1.
        offset = start - 1
        solution = optimize.least_squares(
            lambda point: self.residuals_with_prior(point + offset),
            np.ones(len(start)),
            lambda point: np.vstack((self.jacobian(point + offset), self.prior_rows)),
            bounds=(1 - BOUND, 1 + BOUND),
            ftol=_DESCENT_TOLERANCE,
            xtol=_DESCENT_TOLERANCE,
            gtol=None,
            max_nfev=_MOST_EVALUATIONS,
        )
        return solution.x + offset

    @property
    def prior_rows(self) -> np.ndarray:
        """The matrix that takes a point to the prior's residuals."""
        count = self.patterns.shape[1]
        weight = np.sqrt(self.noise_variance) / CAPACITY_DEVIATION
        return weight * np.eye(count, self.shared_count + count, self.shared_count)

    def residuals_with_prior(self, point: np.ndarray) -> np.ndarray:
        """Return the residuals of the data, and then those of the prior."""
        return np.append(self.residuals(point), self.prior_rows @ point)


@dataclass(frozen=True, eq=False)
class _Linearised:
    """A problem linearised about a point. `solver_variance` adds to that of the noise along every direction."""

    problem: _Problem
    point: np.ndarray
    solver_variance: float

    @cached_property
    def _jacobian(self) -> np.ndarray:
        return self.problem.jacobian(self.point)

    @cached_property
    def _shapes(self) -> np.ndarray:
        """Orthonormal columns that span the Jacobian's in order, so that the last are those of the patterns alone."""
        return np.linalg.qr(self._jacobian).Q

    @cached_property
    def _shape_noise(self) -> np.ndarray:
        """The noise's covariance between the shapes, which is never taken for less than that of white noise."""
        problem, objective = self.problem, self.problem.objective
        fit = objective.fitted(self.point[: problem.shared_count], self._shapes)
        freedom = max(objective.degrees_of_freedom - problem.patterns.shape[1], 1)
        noise = replace(fit, residuals=problem.residuals(self.point)).learn_noise(freedom)
        variances, axes = np.linalg.eigh(noise.covariance(self._shapes))
        return axes * (np.maximum(variances, noise.mean_square) + self.solver_variance) @ axes.T

    def variance_along_patterns(self) -> float:
        """Return the noise's mean variance along the shapes that tell a loss from a change of the parameters."""
        return float(np.diag(self._shape_noise)[self.problem.shared_count :].mean())

    def added_covariance(self) -> np.ndarray:
        """Return the shared variables' covariance, less what it would be if the capacities were known."""
        count = self.problem.shared_count
        return self._covariance(len(self.point))[:count, :count] - self._covariance(count)

    def profiled_lower_end(self, level: float) -> float | None:
        """Return the concentration's lower end as `Capacities.lower_end` has it, at a confidence level."""
        problem = self.problem
        covariances = self._covariance(len(self.point))[0]  # of the concentration with each variable
        deviation = float(np.sqrt(covariances[0]))
        if deviation < _WIDEST_LINEAR:
            return None
        critical_value = squared_quantile(level, None)
        shift = -np.sqrt(critical_value) * covariances / deviation
        jacobian = np.vstack((self._jacobian, problem.prior_rows))
        profile = ParameterProfile(problem.residuals_with_prior, self.point, jacobian)
        # The fit may have run as far as its bound along a valley, and left the end behind.
        folds = profile.end(0, shift, critical_value * problem.noise_variance, 2 * BOUND)
        best = problem.objective.variables.values(self.point[: problem.shared_count])[ANALYTE]
        return best * float(np.exp(-folds)) if folds else 0.0

    def _covariance(self, count: int) -> np.ndarray:
        """Return the covariance of the first `count` variables, with the others held, from the noise and the priors."""
        slopes = self._shapes.T @ self._jacobian[:, :count]
        deviations = np.where(np.arange(count) < self.problem.shared_count, _PARAMETER_DEVIATION, CAPACITY_DEVIATION)
        penalty = np.diag(self.problem.noise_variance / deviations**2)
        inverse = np.linalg.inv(slopes.T @ slopes + penalty)
        # The fit weighs all samples alike though the noise is not white, so its covariance has the sandwich form.
        return inverse @ (slopes.T @ self._shape_noise @ slopes + self.problem.noise_variance * penalty) @ inverse

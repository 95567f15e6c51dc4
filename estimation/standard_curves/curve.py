"""A standard curve that is fitted to its standards, with profile intervals for its constants.

An interval holds each value at which the weighted sum of squares, with all else fitted again, has risen by less than an
allowance. For even noise that is the usual one, from Student's t. In general it is set so that the interval holds, to
first order, under all the laws that the noise may follow and with the error of any drift that was removed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from ...model.errors import InputError
from ...model.quantities import CONCENTRATION
from ...model.standards import ISOTHERM, Standards
from ..calibration.constants import Parameter
from .least_squares import Constants, Equation, Points, least_squares
from .scatter import Scatter, learn_scatter

# The weights come from the fit, and the fit from the weights. A further round changes neither by much.
_REWEIGHTINGS = 2
# The end of a linear constant's interval is open if it lies over this many first-order half-widths away.
_FURTHEST_END = 1e3
# An end is found to this share of its distance from the best value.
_END_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class FittedCurve:
    """A standard curve, and what its intervals need.

    Attributes:
        standards: What it was fitted to.
        equation: Its form.
        points: The standards, with the weights of the fit.
        constants: The best constants.
        squares: Their weighted sum of squares.
        scatter: The laws that the noise may follow.
        weighted: Whether the fit allows for noise that grows. Otherwise all standards count alike.
    """

    standards: Standards
    equation: Equation
    points: Points
    constants: Constants
    squares: float
    scatter: Scatter
    weighted: bool

    @property
    def baseline(self) -> float:
        """The response at zero concentration."""
        return self.constants.get("baseline", 0.0)

    @property
    def residuals(self) -> np.ndarray:
        """The standards' responses less the curve's."""
        return self.points.responses - self.response(self.points.concentrations)

    @property
    def rms_residual(self) -> float:
        """The root mean square of the residuals."""
        return float(np.sqrt(np.mean(self.residuals**2)))

    @property
    def studentised_residuals(self) -> np.ndarray:
        """The weighted residuals, each scaled up by as much as its own standard draws the curve towards it."""
        leverages = np.einsum("pc,cp->p", self._design, self._influences)
        return self.points.weights * self.residuals / np.sqrt(np.maximum(1 - leverages, np.finfo(float).eps))

    @property
    def correlations(self) -> np.ndarray:
        """The correlation matrix of the constants, in their order."""
        covariance = self._influences @ self._influences.T
        deviations = np.sqrt(np.maximum(np.diag(covariance), np.finfo(float).tiny))
        return covariance / np.outer(deviations, deviations)

    def response(self, concentrations: np.ndarray) -> np.ndarray:
        """Return the curve's response at concentrations in mol/m^3."""
        return self.equation.response(self.constants, concentrations)

    def noise(self, responses: np.ndarray) -> np.ndarray:
        """Return the standard deviation of one reading of each of these responses, as the fit takes it."""
        variances = self.scatter.mean_variances(responses) if self.weighted else self.scatter.variances(responses)[0]
        return np.sqrt(variances)

    @property
    def _design(self) -> np.ndarray:
        """The weighted responses' derivatives by the constants, as [point, constant]."""
        return self.equation.gradients(self.constants, self.points.concentrations) * self.points.weights[:, None]

    @cached_property
    def _influences(self) -> np.ndarray:
        """How far each constant moves for a unit change of each weighted response, as [constant, point]."""
        design = self._design
        sizes = np.maximum(np.abs(design).max(axis=0), np.finfo(float).tiny)
        return np.linalg.pinv(design / sizes) / sizes[:, None]

    def error_along(self, gradient: np.ndarray) -> tuple[np.ndarray, float, float]:
        """Return three variances of a quantity that has this gradient by the constants.

        The first comes from the standards' scatter, as [law], and the second from the error of a removed drift. Their
        sum is the quantity's variance. The third is what it would be if each weighted response had a variance of 1:
        moving the quantity by d raises the weighted sum of squares by d^2 over that.
        """
        by_weighted_response = gradient @ self._influences
        by_response = by_weighted_response * self.points.weights
        from_scatter = self.scatter.variances(self.response(self.points.concentrations)) @ by_response**2
        from_drift = sum(float(by_response @ errors) ** 2 for errors in self.standards.drift_errors)
        return from_scatter, from_drift, float(by_weighted_response @ by_weighted_response)

    def without_drift_left(self) -> Standards:
        """Return the standards less as much of their residuals as the error of a removed drift explains."""
        errors = np.array(self.standards.drift_errors).T
        weighted = errors * self.points.weights[:, None]
        unabsorbed = weighted - self._design @ self._influences @ weighted
        # Each error is one standard deviation in size, so a ridge holds its multiple near that.
        normal = unabsorbed.T @ unabsorbed + np.eye(errors.shape[1]) * self.squares / self.scatter.freedom
        multiples = np.linalg.lstsq(normal, unabsorbed.T @ (self.points.weights * self.residuals))[0]
        responses = self.points.responses - errors @ multiples
        return replace(self.standards, responses=tuple(responses.tolist()), drift_errors=())

    def parameters(self, level: float) -> dict[str, Parameter]:
        """Return the constants by name, in SI and the responses' unit, with intervals at the confidence `level`."""
        unit = self.standards.unit
        units = {"midpoint": CONCENTRATION, "slope": "1", "sensitivity": f"({unit})*m^3/mol"}
        ends = {name: self._ends(name, level) for name in self.constants}
        # Where the midpoint can leave the standards, so can the level that the curve has on that side of it.
        # For a rising signal that opens the top's upper end or the baseline's lower, and for a falling one the others.
        top_end, baseline_end = (1, 0) if self.equation.amplitude(self.constants) > 0 else (0, 1)
        low_midpoint, high_midpoint = ends.get("midpoint", (0.0, 0.0))
        if high_midpoint is None:
            ends[self.equation.amplitude_name][top_end] = None
        if low_midpoint is None and self.equation.baseline and 0 not in self.standards.concentrations:
            ends["baseline"][baseline_end] = None

        parameters = {}
        for name, value in self.constants.items():
            low, high = ends[name]
            if name in self.equation.bounds:  # it was fitted as a logarithm
                value = float(np.exp(value))
                low, high = (None if end is None else float(np.exp(end)) for end in (low, high))
            parameters[name] = Parameter(value, units.get(name, unit), (low, high))
        return parameters

    def _ends(self, name: str, level: float) -> list[float | None]:
        """Return the lower and the upper end of one constant's interval. An open end is None."""
        from_scatter, from_drift, implied = self.error_along(np.array([key == name for key in self.constants], float))
        if not implied:  # the responses do not depend on it
            return [None, None]
        half_width = self.scatter.half_width(from_scatter, from_drift, level)
        value = self.constants[name]
        reach = _FURTHEST_END * half_width

        def excess(trial: float) -> float:
            squares = least_squares(self.equation, self.points, self.constants, {name: trial}).squares
            return float(np.sqrt(max(squares - self.squares, 0.0) * implied) / half_width) - 1

        edges = self.equation.bounds.get(name, (value - reach, value + reach))
        return [interval_end(excess, value, half_width, edge) for edge in edges]


def interval_end(excess: Callable[[float], float], best: float, step: float, edge: float) -> float | None:
    """Return where `excess`, which is negative at `best`, first passes zero on the way to `edge`, or else None.

    `step` is a guess at the distance.
    """
    from scipy import optimize

    # Each value is a fit, and the search asks again for those that bracket it.
    excess = cache(excess)
    inside = best
    while inside != edge:
        outside = edge if step >= abs(edge - best) else best + np.copysign(step, edge - best)
        if excess(outside) > 0:
            if inside == best and excess(best) > 0:  # exact data, whose interval is lost in the fit's rounding
                return float(outside)
            return float(optimize.brentq(excess, inside, outside, xtol=_END_TOLERANCE * abs(outside - best)))
        inside = outside
        step *= 2
    return None


def fit_curve(standards: Standards, nonspecific: bool = False) -> FittedCurve:
    """Fit the curve that the standards name, with weights if their noise grows.

    The isotherm is fitted as instruments' software does it: with no weights, and for even noise unless that is refuted.
    With `nonspecific` the curve gains a term in proportion to the concentration. Raises InputError if the standards
    are too few, or all alike.
    """
    if standards.shortage:
        raise InputError(f"A steady-state fit needs {standards.shortage}.")
    concentrations, responses = np.array(standards.concentrations), np.array(standards.responses)
    if not np.ptp(responses):
        raise InputError(f"All standards have the response {responses[0]:g}, so no curve shows. Check the column.")
    dosed = concentrations[concentrations > 0]
    curve = "hyperbola" if standards.curve == ISOTHERM else standards.curve
    equation = Equation(curve, standards.baseline, (float(dosed.min()), float(dosed.max())), nonspecific)

    def fit_with(weights: np.ndarray, start: Constants | None) -> FittedCurve:
        points = Points(concentrations, responses, weights, np.zeros(len(responses), bool))
        constants, squares = least_squares(equation, points, start)
        fitted = equation.response(constants, concentrations)
        gradients = equation.gradients(constants, concentrations)
        scatter = learn_scatter(fitted, responses - fitted, gradients, constants.get("baseline", 0.0))
        # Only the reweighted fits have a start.
        return FittedCurve(standards, equation, points, constants, squares, scatter, weighted=start is not None)

    fit = fit_with(np.ones(len(responses)), None)
    if standards.curve == ISOTHERM:
        return fit if fit.scatter.grows else replace(fit, scatter=fit.scatter.as_even())
    if fit.scatter.grows:
        for _ in range(_REWEIGHTINGS):
            fit = fit_with(fit.scatter.mean_variances(fit.response(concentrations)) ** -0.5, fit.constants)
    return fit

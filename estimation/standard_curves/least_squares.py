"""The three standard curves, and their weighted least-squares fit with any of their constants held.

A curve is linear in all but its midpoint and its slope. So only those two are searched for, as logarithms, and the
others are solved for at each trial (variable projection).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

#: A curve's constants by name, in SI and the responses' unit. "midpoint" and "slope" hold their logarithms.
type Constants = dict[str, float]

# The midpoint is sought up to this factor beyond the standards, and the Hill slope between these two.
_MIDPOINT_MARGIN = 1e3
_SLOPE_RANGE = (0.1, 10.0)
# A first fit starts from the best point of a grid with so many values of each. More only cost time.
_GRID_POINTS = {"midpoint": 24, "slope": 5}
# A search starts at least this far under its upper bounds, since its differences are taken upward.
_INSIDE_BOUNDS = 1e-3
# A search ends when a step changes the logarithms, or the sum of squares, by less than this share.
_TOLERANCE = 1e-10


class Points(NamedTuple):
    """What is fitted, each as [point]. A weight is one over the standard deviation, up to a common factor.

    A point that is `from_rest` is a change from a sensor's own resting level, and so has no baseline in it.
    """

    concentrations: np.ndarray
    responses: np.ndarray
    weights: np.ndarray
    from_rest: np.ndarray

    def with_point(self, concentration: float, response: float, weight: float, from_rest: bool) -> "Points":
        """Return these points and one more."""
        added = (concentration, response, weight, from_rest)
        return Points(*(np.append(column, value) for column, value in zip(self, added, strict=True)))


class Fit(NamedTuple):
    """The constants that fit best, and their weighted sum of squares."""

    constants: Constants
    squares: float


@dataclass(frozen=True)
class Equation:
    """One of the curves, with C the concentration:

    linear:     baseline + sensitivity C
    hyperbola:  baseline + Rmax C / (midpoint + C)
    hill:       baseline + (top - baseline) C^slope / (midpoint^slope + C^slope)

    Attributes:
        curve: Which of these it is.
        baseline: Whether it has a baseline.
        span: The lowest concentration above zero among the standards, and the highest, in mol/m^3.
        nonspecific: Whether it has a further term in proportion to the concentration.
    """

    curve: str
    baseline: bool
    span: tuple[float, float]
    nonspecific: bool = False

    @property
    def amplitude_name(self) -> str:
        """The name of the constant that sets the size of the response."""
        return {"linear": "sensitivity", "hyperbola": "Rmax", "hill": "top"}[self.curve]

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The range in which each logarithm is sought, by its name."""
        bounds = {}
        if self.curve != "linear":
            bounds["midpoint"] = np.log(self.span[0] / _MIDPOINT_MARGIN), np.log(self.span[1] * _MIDPOINT_MARGIN)
        if self.curve == "hill":
            bounds["slope"] = np.log(_SLOPE_RANGE[0]), np.log(_SLOPE_RANGE[1])
        return bounds

    def terms(self, constants: Mapping[str, float], concentrations: np.ndarray) -> dict[str, np.ndarray]:
        """Return what each of the linear constants is multiplied by, at concentrations in mol/m^3."""
        if self.curve == "linear":
            rising, resting = concentrations, np.ones_like(concentrations)
        else:
            with np.errstate(divide="ignore"):
                log_odds = np.exp(constants.get("slope", 0.0)) * (np.log(concentrations) - constants["midpoint"])
            rising = special.expit(log_odds)
            resting = special.expit(-log_odds) if self.curve == "hill" else np.ones_like(concentrations)
        terms = {self.amplitude_name: rising}
        if self.baseline:
            terms["baseline"] = resting
        if self.nonspecific:
            terms["nonspecific"] = concentrations
        return terms

    def response(self, constants: Mapping[str, float], concentrations: np.ndarray) -> np.ndarray:
        """Return the curve's response at concentrations in mol/m^3."""
        return np.sum([constants[name] * term for name, term in self.terms(constants, concentrations).items()], axis=0)

    def amplitude(self, constants: Mapping[str, float]) -> float:
        """Return the change from the baseline at saturation, or a line's slope. It is negative if the signal falls."""
        return constants[self.amplitude_name] - (constants.get("baseline", 0.0) if self.curve == "hill" else 0.0)

    def concentration_at(self, constants: Mapping[str, float], change: float) -> float:
        """Return where the curve has changed by so much from its baseline: 0 if it moves the other way, and infinity
        if it never gets there.
        """
        amplitude = self.amplitude(constants)
        share = change / amplitude if amplitude else np.inf
        if share <= 0:
            return 0.0
        if self.curve == "linear":
            return share
        if share >= 1:
            return np.inf
        return float(np.exp(constants["midpoint"] + special.logit(share) / np.exp(constants.get("slope", 0.0))))

    def gradients(self, constants: Constants, concentrations: np.ndarray) -> np.ndarray:
        """Return the response's derivatives by the constants, as [concentration, constant] in their order."""
        columns = self.terms(constants, concentrations)
        if self.curve != "linear":
            share = columns[self.amplitude_name]
            by_log_odds = self.amplitude(constants) * share * (1 - share)
            columns["midpoint"] = -np.exp(constants.get("slope", 0.0)) * by_log_odds
            columns["slope"] = by_log_odds * np.nan_to_num(special.logit(share), posinf=0.0, neginf=0.0)
        return np.column_stack([columns[name] for name in constants])

    def rise_per_fold(self, constants: Mapping[str, float], concentrations: np.ndarray) -> np.ndarray:
        """Return the response's derivative by the natural logarithm of the concentration."""
        share = self.terms(constants, concentrations)[self.amplitude_name]
        if self.curve == "linear":
            return self.amplitude(constants) * share
        return self.amplitude(constants) * np.exp(constants.get("slope", 0.0)) * share * (1 - share)


def least_squares(
    equation: Equation, points: Points, start: Constants | None = None, held: Constants | None = None
) -> Fit:
    """Fit the equation to the points, with the `held` constants fixed. Without a `start`, a grid gives one."""
    from scipy import optimize

    held = held or {}
    bounds = {name: ends for name, ends in equation.bounds.items() if name not in held}
    lowest, highest = np.reshape(list(bounds.values()), (-1, 2)).T

    def solve(logarithms: np.ndarray) -> tuple[Constants, np.ndarray]:
        return _solve_linear(equation, points, held | dict(zip(bounds, logarithms.tolist(), strict=True)))

    if start is None:
        grid = np.array(list(product(*(np.linspace(*bounds[name], _GRID_POINTS[name]) for name in bounds))))
        logarithms = min(grid, key=lambda trial: float(np.sum(solve(trial)[1] ** 2)))
    else:
        logarithms = np.array([start[name] for name in bounds])

    if bounds:
        # MINPACK is several times as quick as SciPy's bounded methods, which matters to profiles. It has no bounds,
        # so a further residual grows outside them. Its differences are relative, so its variables start from 1.
        logarithms = np.minimum(logarithms, highest - _INSIDE_BOUNDS)
        stiffness = np.linalg.norm(solve(logarithms)[1])

        def residuals_at(variables: np.ndarray) -> np.ndarray:
            wanted = variables + lowest - 1
            allowed = np.minimum(np.maximum(wanted, lowest), highest)
            return np.concatenate((solve(allowed)[1], stiffness * (wanted - allowed)))

        variables, *_ = optimize.leastsq(
            residuals_at, logarithms - lowest + 1, full_output=True, ftol=_TOLERANCE, xtol=_TOLERANCE, factor=0.1
        )
        logarithms = np.clip(variables + lowest - 1, lowest, highest)
    constants, residuals = solve(logarithms)
    return Fit(constants, float(residuals @ residuals))


def _solve_linear(equation: Equation, points: Points, known: Constants) -> tuple[Constants, np.ndarray]:
    """Return all the constants, of which those that are not `known` are linear, and the weighted residuals."""
    terms = equation.terms(known, points.concentrations)
    if equation.baseline:
        # A change from rest is the response less one baseline.
        terms["baseline"] = terms["baseline"] - points.from_rest
    target = points.responses
    for name in terms.keys() & known.keys():
        target = target - known[name] * terms.pop(name)
    target = target * points.weights
    if not terms:
        return known, target
    design = np.array(list(terms.values())).T * points.weights[:, None]
    # Far from the standards a term is tiny, and would be lost beside the others.
    sizes = np.maximum(np.abs(design).max(axis=0), np.finfo(float).tiny)
    coefficients = np.linalg.lstsq(design / sizes, target)[0] / sizes
    return known | dict(zip(terms, coefficients.tolist(), strict=True)), target - design @ coefficients

"""Reads unknown concentrations off a standard curve.

The reading joins the standards at a trial concentration, and the curve is fitted again. The interval holds each
concentration at which that raises the sum of squares little enough. So it has both the curve's and the reading's
uncertainty, and for a line under even noise it is Fieller's.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..concentration.result import Solution
from .curve import FittedCurve, interval_end
from .least_squares import least_squares
from .result import CurveEstimate

#: Concentrations are sought up to this many e-folds beyond the standards, a factor of about 5e8.
SEARCH_FOLDS = 20.0
# A reading that no concentration explains gets a warning if it misses the curve by so many half-widths of its interval.
_OFF_THE_CURVE = 2.0


@dataclass(frozen=True)
class Unknown:
    """One reading of a sample, in the unit of the standards.

    Attributes:
        name: What results call it.
        response: Its response.
        noise: Its standard deviation, if that is known. Otherwise it scatters as the standards do.
        rest: The sensor's own level before the sample, if the response is to count from that and not from the baseline.
        drift_error: The standard deviation that the removal of a drift adds.
    """

    name: str
    response: float
    noise: float | None = None
    rest: float | None = None
    drift_error: float = 0.0


class Profile(NamedTuple):
    """How well each concentration explains a reading.

    Attributes:
        misfit: The misfit at the logarithm of a concentration and a response, scaled so that an interval ends at 1.
        concentration: The best one, in mol/m^3. It is at an edge if the curve never has the reading's response.
        response: The curve's response there.
        relative_error: That concentration's relative standard error.
        edges: The least and the greatest logarithm to try. An end that lies beyond is open.
    """

    misfit: Callable[[float, float], float]
    concentration: float
    response: float
    relative_error: float
    edges: tuple[float, float]


def read_off(curve: FittedCurve, unknown: Unknown, level: float) -> CurveEstimate:
    """Return the concentration that a reading stands for, with an interval at the confidence `level`."""
    equation, constants = curve.equation, curve.constants
    from_rest = unknown.rest is not None
    change = unknown.response - (curve.baseline if unknown.rest is None else unknown.rest)
    edges = np.log(equation.span[0]) - SEARCH_FOLDS, np.log(equation.span[1]) + SEARCH_FOLDS
    concentration = float(np.clip(equation.concentration_at(constants, change), *np.exp(edges)))

    # A change from rest has the noise of two readings, and none of the baseline's error.
    levels_read = curve.baseline + np.array([change, 0.0] if from_rest else [change])
    at_sample, at_zero = equation.gradients(constants, np.array([concentration, 0.0]))
    learnt, known, implied = curve.error_along(at_sample - at_zero if from_rest else at_sample)
    known += unknown.drift_error**2
    if unknown.noise is None:
        noises = curve.noise(levels_read)
        learnt = learnt + curve.scatter.variances(levels_read).sum(axis=1)
    else:
        noises = np.full(len(levels_read), unknown.noise)
        known += float(noises @ noises)
    half_width = curve.scatter.half_width(learnt, known, level)
    # The variance of a reading of weight 1. The weights of an unweighted fit are all 1.
    unit_variance = 1.0 if curve.weighted else float(curve.scatter.floors[0])
    reading_variance = float(noises @ noises) + unknown.drift_error**2
    weight = float(np.sqrt(unit_variance / reading_variance))
    # How far the sum of squares rises if the reading misses the curve by that half-width.
    allowance = half_width**2 / (implied + weight**-2)

    def misfit(log_concentration: float, response: float) -> float:
        added = response - curve.baseline if from_rest else response
        points = curve.points.with_point(float(np.exp(log_concentration)), added, weight, from_rest)
        return (least_squares(equation, points, constants).squares - curve.squares) / allowance

    slope = abs(float(equation.rise_per_fold(constants, np.array([concentration]))[0]))
    deviation = np.sqrt(implied * unit_variance + reading_variance)
    relative_error = float(deviation / slope) if slope else np.inf
    profile = Profile(misfit, concentration, float(curve.response(np.array([concentration]))[0]), relative_error, edges)
    reading = replace(unknown, response=curve.baseline + change, noise=float(noises[0]))
    estimate = estimate_from_profile(profile, reading, curve.standards.unit, level)
    outside = None
    if estimate.concentration is not None and not equation.span[0] <= concentration <= equation.span[1]:
        outside = "below" if concentration < equation.span[0] else "above"
    return replace(estimate, outside=outside, curve=curve)


def estimate_from_profile(profile: Profile, unknown: Unknown, unit: str, level: float) -> CurveEstimate:
    """Return the estimate for a reading in `unit`, whose profile is scaled for the confidence `level`.

    A reading beyond the curve's end gets the bound of one at that end, since it cannot tell more than that one does.
    """
    misfit, concentration, response, relative_error, edges = profile
    best = float(np.log(concentration))

    def excess(log_concentration: float) -> float:
        return float(np.sqrt(max(misfit(log_concentration, response), 0.0))) - 1

    ends = [interval_end(excess, best, min(2 * relative_error, 1.0), edge) for edge in edges]
    low, high = (None if end is None else float(np.exp(end)) for end in ends)
    if low and high:
        status = "measured"
        solution = Solution(concentration, concentration * relative_error, (low, high))
    else:
        status = "blank" if high else "saturated" if low else "undetermined"
        solution = Solution(None, None, (low, high))

    warnings = []
    if misfit(best, unknown.response) > _OFF_THE_CURVE**2:
        side = "a blank's" if best < np.mean(edges) else "that of a saturated sensor"
        warnings.append(
            f"The response lies beyond {side} by more than the noise explains, so no concentration fits it. "
            "Check that the sample was measured as the standards were."
        )
    return CurveEstimate(
        name=unknown.name,
        status=status,
        concentration=solution.concentration,
        standard_error=solution.standard_error,
        interval=solution.interval,
        level=level,
        noise=(unknown.noise or 0.0,),
        unit=unit,
        warnings=tuple(warnings),
        notes=(),
        measured=(),
        fitted=(),
        solutions=(solution,) if low or high else (),
        response=unknown.response,
        outside=None,
        curve=None,
    )

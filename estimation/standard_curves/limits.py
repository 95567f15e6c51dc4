"""What a standard curve can detect and measure."""

from typing import NamedTuple

import numpy as np

from .curve import FittedCurve

#: The limits lie where the curve stands so many of a blank's standard deviations from its baseline, as in ICH Q2.
DETECTION_DEVIATIONS = 3.3
QUANTITATION_DEVIATIONS = 10.0
#: Within the working range one reading gives the concentration to this CV, which ICH M10 asks of binding assays.
WORKING_CV = 0.2
# The working range's ends are found among so many concentrations.
_RANGE_POINTS = 1000


class Limits(NamedTuple):
    """A curve's figures of merit. Concentrations are in mol/m^3, and one that the curve never reaches is None.

    `sensitivity` is the slope at zero concentration, in the responses' unit for each mol/m^3. There a Hill curve's is
    zero or infinite, so it is taken at the midpoint. `blank_noise` is the standard deviation of a reading of a blank.
    """

    sensitivity: float
    blank_noise: float
    detection: float | None
    quantitation: float | None
    working_range: tuple[float, float] | None


def curve_limits(curve: FittedCurve) -> Limits:
    """Return the sensitivity, the limits and the working range of a fitted curve."""
    equation, constants = curve.equation, curve.constants
    amplitude = equation.amplitude(constants)
    sensitivity = amplitude if equation.curve == "linear" else amplitude / np.exp(constants["midpoint"])
    if equation.curve == "hill":
        # The derivative of C^n / (K^n + C^n) at C = K is n / (4 K).
        sensitivity *= np.exp(constants["slope"]) / 4
    blank_noise = float(curve.noise(np.array([curve.baseline]))[0])

    def limit(deviations: float) -> float | None:
        concentration = equation.concentration_at(constants, np.copysign(deviations * blank_noise, amplitude))
        return float(concentration) if np.isfinite(concentration) else None

    quantitation = limit(QUANTITATION_DEVIATIONS)
    working_range = _working_range(curve, quantitation) if quantitation else None
    return Limits(float(sensitivity), blank_noise, limit(DETECTION_DEVIATIONS), quantitation, working_range)


def _working_range(curve: FittedCurve, quantitation_limit: float) -> tuple[float, float] | None:
    """Return the part from the quantitation limit to the highest standard in which a reading is precise enough."""
    highest = curve.equation.span[1]
    if quantitation_limit >= highest:
        return None
    concentrations = np.geomspace(quantitation_limit, highest, _RANGE_POINTS)
    rises = np.abs(curve.equation.rise_per_fold(curve.constants, concentrations))
    precise = concentrations[curve.noise(curve.response(concentrations)) <= WORKING_CV * rises]
    return (float(precise[0]), float(precise[-1])) if len(precise) > 1 else None

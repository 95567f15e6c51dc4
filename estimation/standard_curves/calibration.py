"""From standards to a calibration: the curve's constants, its limits and its verdict."""

from dataclasses import replace

import numpy as np

from ...model.case import Case
from ...model.errors import InputError
from ...model.readout import SignalUnit
from ...model.standards import Standards
from ..calibration.steady_state import SteadyState
from .curve import FittedCurve, fit_curve
from .findings import USUAL_CHANCE, Finding, improves, misfit_finding, range_finding, shows_response
from .limits import DETECTION_DEVIATIONS, QUANTITATION_DEVIATIONS, WORKING_CV, Limits, curve_limits
from .one_to_one import one_to_one_reaction, with_isotherm
from .result import StandardCalibration

# The order in which the constants are given. A hyperbola's midpoint is called KD.
_ORDER = ("sensitivity", "midpoint", "slope", "Rmax", "top", "baseline")
NO_RESPONSE = Finding(
    "The responses do not follow the concentration by more than their noise. Check the standards, or add higher ones.",
    "fail",
)


def needs_baseline(standards: Standards) -> str | None:
    """Return why standards that are to be fitted through zero should not be, or None if they may."""
    if standards.curve == "linear":
        return "a line has an intercept"
    sizes = np.abs(standards.responses)[np.argsort(standards.concentrations)]
    if len(sizes) and sizes[0] > sizes[-1]:
        return "the signal falls"
    with_baseline = replace(standards, baseline=True)
    if not with_baseline.shortage and improves(fit_curve(with_baseline), fit_curve(standards), USUAL_CHANCE):
        return "the responses do not start from zero"
    return None


def calibrate_standards(case: Case, standards: Standards, unit: SignalUnit | None, level: float) -> StandardCalibration:
    """Fit a standard curve, and return it with a case that keeps the standards.

    A hyperbola also sets the constants of a case with one-to-one binding, if `unit` says what the standards' unit
    means for it. `level` is the intervals' confidence level. Standards that allow no fit raise InputError, as does the
    plain isotherm if the case cannot take its constants.
    """
    if standards.is_plain_isotherm and not one_to_one_reaction(case):
        raise InputError(
            f"{case.source}: a steady-state fit needs one-to-one binding, as the preset langmuir has. "
            "With --standard-curve any case will do."
        )
    curve = fit_curve(standards)
    limits = curve_limits(curve)
    is_hyperbola = curve.equation.curve == "hyperbola"
    fitted = curve.parameters(level)
    names = [name for name in _ORDER if name in fitted]
    constants = {"KD" if is_hyperbola and name == "midpoint" else name: fitted[name] for name in names}
    positions = [list(curve.constants).index(name) for name in names]
    calibration = StandardCalibration(
        case=replace(case, standards=standards),
        parameters=constants,
        undetermined=tuple(name for name, constant in constants.items() if None in constant.interval),
        correlation=curve.correlations[np.ix_(positions, positions)],
        rms_residual=curve.rms_residual,
        unit=standards.unit,
        level=level,
        warnings=(),
        notes=tuple(_notes(curve, limits)),
        measured=(),
        fitted=(),
        chi_square=float(np.sum(curve.residuals**2)) / curve.scatter.freedom,
        binds=shows_response(curve),
        quality="pass",
        sensitivity=limits.sensitivity,
        detection_limit=limits.detection,
        quantitation_limit=limits.quantitation,
        standard_curve=curve.equation.curve,
        working_range=limits.working_range,
        blank_noise=limits.blank_noise,
        weighted=curve.weighted,
        curve=curve,
    )
    if is_hyperbola:
        calibration = _as_one_to_one(calibration, unit)
    if not calibration.binds:
        calibration = replace(calibration, detection_limit=None, quantitation_limit=None, working_range=None)
        return calibration.with_warning(NO_RESPONSE.warning, quality=NO_RESPONSE.quality)
    misfit = misfit_finding(curve)
    of_range = range_finding(curve, constants, limits)
    # A curve that does not fit says nothing of which standards are missing. So a misfit's warning is the one that is
    # given, but with the worse of the two verdicts.
    if misfit and of_range and of_range.quality == "fail":
        misfit = misfit._replace(quality="fail")
    finding = misfit or of_range
    return calibration.with_warning(finding.warning, quality=finding.quality) if finding else calibration


def _as_one_to_one(calibration: StandardCalibration, unit: SignalUnit | None) -> StandardCalibration:
    """Return a hyperbola's calibration with KD and Rmax as derived constants, and in its case if that can have them."""
    curve, constants = calibration.curve, calibration.parameters
    standards = curve.standards
    isotherm = SteadyState(
        constants["KD"],
        constants["Rmax"],
        standards.concentrations,
        standards.responses,
        curve.rms_residual,
        baseline=curve.baseline,
    )
    calibration = replace(calibration, derived={"KD": isotherm.KD, "Rmax": isotherm.Rmax}, steady_state=isotherm)
    # By `_ORDER`, the correlation matrix has KD, then Rmax, and then any baseline.
    correlation = float(calibration.correlation[0, 1] * np.sign(isotherm.Rmax.value))
    one_to_one = with_isotherm(calibration.case, isotherm, correlation, unit, calibration.level) if unit else None
    if not one_to_one:
        if standards.is_plain_isotherm:
            raise InputError(
                "The responses are negative, which no density of sites can give. Check their sign, or for a signal "
                "that falls pass --standard-curve hyperbola."
            )
        return calibration
    parameters = {one_to_one.amplitude_name: one_to_one.amplitude}
    if standards.baseline:
        parameters["baseline"] = constants["baseline"]
    return replace(
        calibration,
        case=one_to_one.case,
        parameters=parameters,
        undetermined=tuple(name for name, parameter in parameters.items() if None in parameter.interval),
        correlation=calibration.correlation[1:, 1:],
        notes=(*calibration.notes, one_to_one.note),
    )


def _notes(curve: FittedCurve, limits: Limits) -> list[str]:
    """Return how the standards were weighted, and how the limits are defined."""
    unit = curve.standards.unit
    notes = []
    source = "the scatter of all standards about the curve"
    if curve.weighted:
        noises = curve.noise(curve.response(curve.points.concentrations))
        notes.append(
            f"The noise grows with the signal, from {noises.min():.2g} to {noises.max():.2g} {unit}, so each standard "
            "is weighted by its own."
        )
        source = "the scatter of the blanks and the lowest standards"
    elif curve.scatter.grows:
        notes.append(
            "The residuals are uneven, and the intervals allow for that. With --standard-curve hyperbola the fit is "
            "weighted for it too."
        )
    notes.append(
        f"The limits of detection and quantitation lie {DETECTION_DEVIATIONS:g} and {QUANTITATION_DEVIATIONS:g} "
        f"standard deviations from the baseline. One is {limits.blank_noise:.2g} {unit}, from {source}. The working "
        f"range ends at the highest standard, or where one reading's CV in concentration passes {WORKING_CV:.0%}."
    )
    return notes

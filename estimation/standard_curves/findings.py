"""What is wrong with a standard curve. Another curve is named only if it was fitted too, and did clearly better."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from ...model.quantities import molar
from ...model.standards import ISOTHERM, STANDARD_CURVES
from ..calibration.constants import Parameter
from .curve import FittedCurve, fit_curve
from .least_squares import least_squares
from .limits import WORKING_CV, Limits

# An rms residual, as a share of the responses' range, always gets a warning if it is gross, and never if it is
# negligible. Both are empirical.
_GROSS_MISFIT = 0.08
_NEGLIGIBLE_MISFIT = 0.005
# Between those, chance must explain a misfit less often than this. Several are looked for, and a good curve has none.
_MISFIT_CHANCE = 0.002
#: The usual level of significance, for questions on which a wrong yes costs little.
USUAL_CHANCE = 0.05

_NAMES = {
    ISOTHERM: "one-to-one isotherm",
    "linear": "line",
    "hyperbola": "hyperbola",
    "hill": "Hill curve",
}


class Finding(NamedTuple):
    """A warning, whose first sentence says what is wrong, and the best verdict that it allows."""

    warning: str
    quality: Literal["check", "fail"] = "check"


def improves(richer: FittedCurve, simpler: FittedCurve, chance: float = _MISFIT_CHANCE) -> bool:
    """Return whether a curve with more constants fits better than chance explains, by an F test under its weights."""
    added = len(richer.constants) - len(simpler.constants)
    squares = least_squares(simpler.equation, richer.points, simpler.constants).squares
    return added > 0 and _chance_of(squares - richer.squares, added, richer.squares, richer.scatter.freedom) < chance


def _chance_of(gain: float, gain_freedom: int, squares: float, freedom: int) -> float:
    """Return the p-value of an F test, for a fall of `gain` in the sum of squares that leaves `squares`."""
    if gain <= 0 or gain_freedom < 1 or freedom < 1:
        return 1.0
    return float(special.fdtrc(gain_freedom, freedom, gain * freedom / (squares * gain_freedom))) if squares else 0.0


def misfit_share(curve: FittedCurve) -> float:
    """Return the residuals' root mean square as a share of the range of the responses and the baseline."""
    return curve.rms_residual / float(np.ptp([*curve.standards.responses, curve.baseline]))


def shows_response(curve: FittedCurve) -> bool:
    """Return whether the responses follow the concentration at all, or any curve that was tried finds that they do."""
    responses = curve.points.responses
    total = float(np.sum((responses - responses.mean()) ** 2))

    def explains(fit: FittedCurve) -> bool:
        squares = float(np.sum(fit.residuals**2))
        chance = _chance_of(total - squares, max(len(fit.constants) - 1, 1), squares, fit.scatter.freedom)
        return chance < USUAL_CHANCE

    if curve.rms_residual < _GROSS_MISFIT * np.ptp(responses) or explains(curve):
        return True
    return any(map(explains, _richer_curves(curve)))


def misfit_finding(curve: FittedCurve) -> Finding | None:
    """Return what keeps the curve from following its standards, if anything does."""
    if curve.standards.drift_errors:
        curve = fit_curve(curve.without_drift_left())
    share = misfit_share(curve)
    if share < _NEGLIGIBLE_MISFIT:
        return None
    quality: Literal["check", "fail"] = "fail" if share > _GROSS_MISFIT else "check"
    does_not_fit = f"The {_NAMES[curve.standards.curve]} does not fit these responses."
    better = _better_curve(curve)
    stray = _stray_standard(curve)
    # One stray standard at either end also lets a richer curve do better, but leaves it more residual.
    if stray and not (better and better.rms_residual < stray.rms_residual):
        return Finding(
            f"The standard at {molar(stray.concentration)} lies {stray.miss:.3g} {curve.standards.unit} off the curve "
            "that the others make. If it is faulty, leave it out: see --exclude, or for a curve's step --cut.",
            quality,
        )
    if better:
        gain = f"the rms residual falls from {curve.rms_residual:.3g} to {better.rms_residual:.3g}"
        if better.equation.nonspecific:
            advice = "Check for non-specific binding, or for a second, weaker site"
            change = "a further term in proportion to the concentration"
            return Finding(f"{does_not_fit} With {change}, {gain} {curve.standards.unit}. {advice}.", quality)
        return Finding(f"{does_not_fit} With {_flags_for(better, curve)}, {gain} {curve.standards.unit}.", quality)
    if _lacks_fit(curve):
        return Finding(
            f"{does_not_fit} It misses them by far more than their replicates differ, and no other curve does clearly "
            "better. Check the standards' dilutions, and whether the response turns back at the highest.",
            quality,
        )
    if share > _GROSS_MISFIT:
        return Finding(
            f"{does_not_fit} They scatter about it by {share:.0%} of their range, and no other curve does clearly "
            "better. Check the standards, or add replicates.",
            "fail" if share > 2 * _GROSS_MISFIT else "check",
        )
    return None


def _richer_curves(curve: FittedCurve) -> list[FittedCurve]:
    """Fit each curve that has this one as a special case, and for which the standards suffice."""
    standards, equation = curve.standards, curve.equation
    fits = []
    for name in STANDARD_CURVES[STANDARD_CURVES.index(equation.curve) :]:
        for baseline in {standards.baseline, True}:
            # A baseline alone leaves the isotherm what it is.
            other = replace(standards, curve=standards.curve if name == equation.curve else name, baseline=baseline)
            if other.shortage:
                continue
            if other.constant_count > standards.constant_count:
                fits.append(fit_curve(other))
            if name == equation.curve == "hyperbola" and len(set(other.concentrations)) > other.constant_count + 1:
                fits.append(fit_curve(other, nonspecific=True))
    return fits


def _better_curve(curve: FittedCurve) -> FittedCurve | None:
    """Return the simplest of the curves that fit clearly better, unless another fits clearly better again."""
    helpful = [richer for richer in _richer_curves(curve) if improves(richer, curve)]
    helpful = [richer for richer in helpful if richer.rms_residual < curve.rms_residual]
    helpful.sort(key=lambda richer: (len(richer.constants), richer.rms_residual))
    return next((fit for fit in helpful if not any(improves(other, fit) for other in helpful)), None)


def _flags_for(better: FittedCurve, curve: FittedCurve) -> str:
    flags = []
    if better.equation.curve != curve.equation.curve:
        flags.append(f"--standard-curve {better.equation.curve}")
    if better.equation.baseline and not curve.equation.baseline:
        flags.append("--offsets baseline")
    return " ".join(flags)


class _Stray(NamedTuple):
    """A standard that is far from the curve of the others: how far, and the rms residual of those."""

    concentration: float
    miss: float
    rms_residual: float


def _stray_standard(curve: FittedCurve) -> _Stray | None:
    """Return the standard whose removal helps most, if that helps more than chance explains for any of them."""
    standards = curve.standards
    worst = int(np.argmax(curve.studentised_residuals**2))
    concentration, response = standards.concentrations[worst], standards.responses[worst]
    others = replace(
        standards,
        concentrations=tuple(np.delete(standards.concentrations, worst).tolist()),
        responses=tuple(np.delete(standards.responses, worst).tolist()),
    )
    if others.shortage or not np.ptp(others.responses):
        return None
    rest = fit_curve(others)
    expected = rest.response(np.array([concentration]))
    from_curve, _, _ = rest.error_along(rest.equation.gradients(rest.constants, np.array([concentration]))[0])
    miss_variances = from_curve + rest.scatter.variances(expected)[:, 0]
    miss = abs(response - float(expected[0]))
    # The worst of all the standards was picked, so the chance is divided among them (Bonferroni).
    if miss < rest.scatter.half_width(miss_variances, 0.0, 1 - _MISFIT_CHANCE / len(standards.responses)):
        return None
    return _Stray(concentration, miss, rest.rms_residual)


def _lacks_fit(curve: FittedCurve) -> bool:
    """Return whether the curve misses the means of replicates by more than their own scatter explains."""
    concentrations, responses, weights, _ = curve.points
    levels, level_of = np.unique(concentrations, return_inverse=True)
    means = np.bincount(level_of, responses) / np.bincount(level_of)
    pure_error = float(np.sum((weights * (responses - means[level_of])) ** 2))
    misfit_freedom = len(levels) - len(curve.constants)
    chance = _chance_of(curve.squares - pure_error, misfit_freedom, pure_error, len(responses) - len(levels))
    return chance < _MISFIT_CHANCE


def range_finding(curve: FittedCurve, constants: dict[str, Parameter], limits: Limits) -> Finding | None:
    """Return what the standards' range leaves open, if anything. `constants` are the curve's, as they are reported."""
    midpoint_name = "midpoint" if curve.equation.curve == "hill" else "KD"
    the_midpoint = "the midpoint" if curve.equation.curve == "hill" else "KD"
    undetermined = [name for name, constant in constants.items() if None in constant.interval]
    if undetermined:
        advice = f"Add concentrations on both sides of {the_midpoint}."
        line = replace(curve.standards, curve="linear", baseline=True)
        if curve.equation.curve == "linear":
            advice = "Add standards."
        elif not line.shortage and fits_well(fit_curve(line)):
            advice = f"A line fits them: pass --standard-curve linear, or add concentrations above {the_midpoint}."
        quality: Literal["check", "fail"] = "check" if undetermined == ["slope"] else "fail"
        return Finding(f"These data do not bound {' or '.join(undetermined)}. {advice}", quality)
    if midpoint_name in constants and constants[midpoint_name].value > curve.equation.span[1]:
        subject = the_midpoint[0].upper() + the_midpoint[1:]
        return Finding(
            f"{subject} is above the highest concentration, so it rests on an extrapolation. Add higher ones."
        )
    if not limits.working_range:
        return Finding(
            f"The noise leaves no range in which one reading gives the concentration to {WORKING_CV:.0%}. "
            "Read unknowns in replicates, or add stronger standards."
        )
    return None


def fits_well(curve: FittedCurve) -> bool:
    """Return whether the standards respond, and the curve follows them."""
    return shows_response(curve) and misfit_finding(curve) is None

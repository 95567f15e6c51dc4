"""A calibration from a table of concentration against the response at equilibrium."""

from dataclasses import replace

import numpy as np

from ...model.case import Case, Readout, Uncertainty
from ...model.errors import InputError
from ...model.parameters import with_parameters
from ...model.quantities import DENSITY
from ...model.readout import SignalUnit
from ..statistics.confidence import squared_quantile
from .constants import Parameter, binding_reactions, binding_site, binding_weight
from .result import Calibration
from .steady_state import SteadyState, fit_isotherm

# The standard deviation, in e-folds, of what the table does not show: a factor of about 1000.
_UNKNOWN_DEVIATION = 7.0
# Residuals over this share of the largest response always get a warning, and under the second never. Both empirical.
_GROSS_MISFIT = 0.08
_NEGLIGIBLE_MISFIT = 0.005
# Between those, an added term must be significant at this level. It is tried with KD at these multiples of the fitted.
_TREND_LEVEL = 0.995
_TREND_AFFINITY_FACTORS = np.geomspace(0.03, 30, 400)


def calibrate_titration(
    case: Case, concentrations: np.ndarray, responses: np.ndarray, unit: SignalUnit, level: float
) -> Calibration:
    """Calibrate a one-to-one case from responses at equilibrium, in `unit`, at concentrations in mol/m^3.

    Only KD and the capacity show in such data. The capacity sets the density of sites, or the gain if that is unknown.
    The new case keeps its ka, and holds both rate constants as unknown. `level` is the intervals' confidence level.
    A case or a table that allows no such fit raises InputError.
    """
    reaction = binding_reactions(case).get("")
    if not reaction or case.network.rate or case.resting_signal or not binding_weight(case, reaction):
        raise InputError(f"{case.source}: a steady-state fit needs one-to-one binding, as the preset langmuir has.")
    isotherm = fit_isotherm(concentrations, responses, unit.name, level)
    if not isotherm:
        raise InputError("A steady-state fit needs responses at three or more concentrations above zero.")

    weight = binding_weight(case, reaction)
    site = binding_site(reaction)
    gain = unit.gain_and_offset(case)[0]
    if gain is None:
        amplitude_name = "gain"
        amplitude = isotherm.Rmax.scaled(1 / (weight * case.network.density(site)), f"({unit.name})*m^2/mol")
        case = replace(case, readout=Readout(unit.name))
    else:
        amplitude_name = site
        amplitude = isotherm.Rmax.scaled(1 / (weight * gain), DENSITY)
        if amplitude.value <= 0:
            raise InputError("The responses are negative, which no density of sites can give. Check their sign.")

    ka, kd = reaction.forward, str(reaction.reverse)
    case = with_parameters(case, {kd: isotherm.KD.value * case.network.constants[ka], amplitude_name: amplitude.value})
    covariance = _log_covariance(isotherm, amplitude, concentrations, level)
    derived = {"KD": isotherm.KD, "Rmax": isotherm.Rmax}
    return Calibration(
        case=replace(case, uncertainty=Uncertainty((ka, kd, amplitude_name), tuple(map(tuple, covariance.tolist())))),
        parameters={amplitude_name: amplitude},
        undetermined=(amplitude_name,) if None in amplitude.interval else (),
        correlation=np.ones((1, 1)),
        rms_residual=isotherm.rms_residual,
        unit=unit.name,
        level=level,
        warnings=tuple(_warnings(isotherm, derived, concentrations, responses)),
        notes=(
            f"A steady state shows no rates. The new case keeps {ka}, has {kd} = KD {ka}, and holds both as unknown.",
        ),
        measured=(),
        fitted=(),
        derived=derived,
        chi_square=isotherm.rms_residual**2 * len(concentrations) / (len(concentrations) - 2),
        steady_state=isotherm,
    )


def _log_covariance(
    isotherm: SteadyState, amplitude: Parameter, concentrations: np.ndarray, level: float
) -> np.ndarray:
    """Return the covariance of the logarithms of ka, kd and the `amplitude`, which is the density or the gain."""
    # The isotherm's slopes by ln KD and ln Rmax give their correlation.
    fitted = isotherm.response(concentrations)
    slopes = np.column_stack((-fitted * isotherm.KD.value / (isotherm.KD.value + concentrations), fitted))
    correlation = float(np.clip(-(slopes[:, 0] @ slopes[:, 1]) / np.prod(np.linalg.norm(slopes, axis=0)), -1, 1))
    affinity_deviation = _log_deviation(isotherm.KD, level)
    amplitude_deviation = _log_deviation(amplitude, level)
    # The columns are independent errors: of both rates together, of KD, and of the amplitude alone.
    cholesky_factor = np.array(
        [
            [_UNKNOWN_DEVIATION, 0, 0],
            [_UNKNOWN_DEVIATION, affinity_deviation, 0],
            [0, correlation * amplitude_deviation, np.sqrt(1 - correlation**2) * amplitude_deviation],
        ]
    )
    return cholesky_factor @ cholesky_factor.T


def _log_deviation(parameter: Parameter, level: float) -> float:
    """Return the standard deviation of a parameter's logarithm that its interval implies."""
    low, high = parameter.interval
    if low and high and high / low > 0:
        return float(np.log(high / low) / 2 / np.sqrt(squared_quantile(level, None)))
    return _UNKNOWN_DEVIATION


def _warnings(
    isotherm: SteadyState, derived: dict[str, Parameter], concentrations: np.ndarray, responses: np.ndarray
) -> list[str]:
    warnings = []
    undetermined = [name for name, parameter in derived.items() if None in parameter.interval]
    if undetermined:
        warnings.append(f"These data do not bound {' or '.join(undetermined)}. Add concentrations on both sides of KD.")
    elif isotherm.KD.value > concentrations.max():
        warnings.append("KD is above the highest concentration, so it rests on an extrapolation. Add higher ones.")
    misses_grossly = isotherm.rms_residual > _GROSS_MISFIT * np.abs(responses).max()
    if misses_grossly or _has_trend(isotherm, concentrations, responses):
        warnings.append(
            "The one-to-one isotherm does not fit these responses. Check for non-specific binding, which rises with "
            "the concentration, for a blank's offset, or for a second site."
        )
    return warnings


def _has_trend(isotherm: SteadyState, concentrations: np.ndarray, responses: np.ndarray) -> bool:
    """Return whether a term in proportion to the concentration, or a constant, fits far better, and matters."""
    degrees_of_freedom = len(concentrations) - 3
    if degrees_of_freedom < 1 or isotherm.rms_residual < _NEGLIGIBLE_MISFIT * np.abs(responses).max():
        return False
    occupancies = concentrations / (isotherm.KD.value * _TREND_AFFINITY_FACTORS[:, None] + concentrations)
    trial_squares = []
    for added_term in (concentrations / concentrations.max(), np.ones(len(concentrations))):
        for occupancy in occupancies:
            design = np.column_stack((occupancy, added_term))
            residuals = responses - design @ np.linalg.lstsq(design, responses)[0]
            trial_squares.append(float(np.sum(residuals**2)))
    with_term = min(trial_squares)
    without_term = isotherm.rms_residual**2 * len(concentrations)
    return (
        without_term - with_term > squared_quantile(_TREND_LEVEL, degrees_of_freedom) * with_term / degrees_of_freedom
    )

"""A calibration from a table of concentration against the response at equilibrium."""

from dataclasses import replace

import numpy as np

from ...model.case import Case, Readout, Uncertainty
from ...model.errors import InputError
from ...model.parameters import with_parameters
from ...model.quantities import DENSITY
from ...model.readout import SignalUnit
from ..statistics.confidence import threshold
from .constants import Parameter, binding_weight, bindings, site_of
from .result import Calibration
from .steady_state import SteadyState, fit_isotherm

# In e-folds, for what the table does not show.
_UNKNOWN = 7.0


def calibrate_titration(
    case: Case, levels: np.ndarray, responses: np.ndarray, unit: SignalUnit, level: float
) -> Calibration:
    """Only KD and the capacity show. The case keeps its ka, and holds both rate constants as unknown."""
    reaction = bindings(case).get("")
    if not reaction or case.network.rate or case.resting_signal or not (weight := binding_weight(case, reaction)):
        raise InputError(f"{case.source}: a steady-state fit needs one-to-one binding, as the preset langmuir has.")
    if not (found := fit_isotherm(levels, responses, unit.name, level)):
        raise InputError("A steady-state fit needs responses at three or more concentrations above zero.")
    ka, kd, site, gain = reaction.forward, str(reaction.reverse), site_of(reaction), unit.gain_and_offset(case)[0]
    if gain is None:
        size, name = 1 / (weight * case.network.density(site)), "gain"
        case, parameter = replace(case, readout=Readout(unit.name)), found.Rmax.scaled(size, f"({unit.name})*m^2/mol")
    else:
        name, parameter = site, found.Rmax.scaled(1 / (weight * gain), DENSITY)
        if parameter.value <= 0:
            raise InputError("The responses are negative, which no density of sites can give. Check their sign.")

    def spread(own: Parameter) -> float:
        low, high = own.interval
        return (
            float(np.log(high / low) / 2 / np.sqrt(threshold(level, None)))
            if low and high and high / low > 0
            else _UNKNOWN
        )

    # The isotherm's slopes by ln KD and ln Rmax give their correlation.
    fitted = found.response(levels)
    slopes = np.column_stack((-fitted * found.KD.value / (found.KD.value + levels), fitted))
    tie = float(np.clip(-(slopes[:, 0] @ slopes[:, 1]) / np.prod(np.linalg.norm(slopes, axis=0)), -1, 1))
    affinity, capacity = spread(found.KD), spread(parameter)
    roots = np.array([[_UNKNOWN, 0, 0], [_UNKNOWN, affinity, 0], [0, tie * capacity, np.sqrt(1 - tie**2) * capacity]])
    case = with_parameters(case, {kd: found.KD.value * case.network.constants[ka], name: parameter.value})
    derived = {"KD": found.KD, "Rmax": found.Rmax}
    warnings = []
    if undetermined := [own for own, value in derived.items() if None in value.interval]:
        warnings.append(f"These data do not bound {' or '.join(undetermined)}. Add concentrations on both sides of KD.")
    elif found.KD.value > levels.max():
        warnings.append("KD is above the highest concentration, so it rests on an extrapolation. Add higher ones.")
    if _has_a_trend(levels, responses, found) or found.rms_residual > 0.08 * np.abs(responses).max():
        warnings.append(
            "The one-to-one isotherm does not fit these responses. Check for non-specific binding, which rises with "
            "the concentration, for a blank's offset, or for a second site."
        )
    return Calibration(
        case=replace(case, uncertainty=Uncertainty((ka, kd, name), tuple(map(tuple, (roots @ roots.T).tolist())))),
        parameters={name: parameter},
        undetermined=(name,) * (None in parameter.interval),
        correlation=np.ones((1, 1)),
        rms_residual=found.rms_residual,
        unit=unit.name,
        level=level,
        warnings=tuple(warnings),
        notes=(
            f"A steady state shows no rates. The new case keeps {ka}, has {kd} = KD {ka}, and holds both as unknown.",
        ),
        measured=(),
        fitted=(),
        derived=derived,
        chi_square=found.rms_residual**2 * len(levels) / (len(levels) - 2),
        steady_state=found,
    )


def _has_a_trend(levels: np.ndarray, responses: np.ndarray, found: SteadyState) -> bool:
    """Whether a term in proportion to the concentration, or a constant, fits far better and by enough to matter."""
    freedom, least = len(levels) - 3, found.rms_residual**2 * len(levels)
    if freedom < 1 or found.rms_residual < 0.005 * np.abs(responses).max():
        return False
    shapes = levels / (found.KD.value * np.geomspace(0.03, 30, 400)[:, None] + levels)
    designs = [
        np.column_stack((own, extra)) for extra in (levels / levels.max(), np.ones(len(levels))) for own in shapes
    ]
    better = min(float(np.sum((responses - own @ np.linalg.lstsq(own, responses)[0]) ** 2)) for own in designs)
    return least - better > threshold(0.995, freedom) * better / freedom

"""What a run cannot determine, however well it is fitted, and why: in the words that a lab plans its next run in."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...model.case import Case, Film
from ...model.quantities import molar
from ..calibration.constants import binding_reactions, binding_site, binding_weight
from ..calibration.covariance import Covariance
from ..calibration.result import Calibration
from .regime import damkohler_number, is_square
from .uncertainty import TOLERATED_ERROR, half_width


class _OneSidedBound(NamedTuple):
    """A parameter that even good data may bound on one side only.

    `closed_end` is that side's index in the interval, 0 for the lower, and `note` explains it to the user.
    """

    closed_end: int
    note: str


_NO_TRANSPORT_LIMIT = _OneSidedBound(0, "Transport limits binding so little that these data bound {} only from below.")
_ONE_SIDED_BOUNDS = {
    "transport_coefficient": _NO_TRANSPORT_LIMIT,
    "diffusivity": _NO_TRANSPORT_LIMIT,
    "rise_time": _OneSidedBound(1, "The sample arrives so sharply that these data bound {} only from above."),
}

# A rate constant is vague if its interval reaches past this many e-folds: a factor of 2.
_VAGUE_RATE = float(np.log(2))
# A KD is of no use past this many: a factor of 10.
_USELESS_ERROR = float(np.log(10))
# A run needs a check if less of its complex dissociates, or fewer of its sites fill, than these shares. A slight drift
# or a slight error of dilution then passes for kinetics. The 5% is that of Katsamba and others, Anal. Biochem. 352, 208
# (2006). The others are empirical.
_LEAST_DISSOCIATED = 0.05
_LEAST_SATURATED = 0.15
# Under these higher shares, the same two limits are blamed for a constant that is vague.
_LEAST_DISSOCIATED_IF_VAGUE = 0.2
_LEAST_SATURATED_IF_VAGUE = 0.5
# Over this Damkohler number, transport is slower than binding.
_LIMITING_DAMKOHLER = 1.0
# Instruments take about this long, in s, to change the liquid over a sensor. Their makers state a kd of up to 1 /s.
_EXCHANGE_TIME = 1.0


def check_limits(
    calibration: Calibration, covariance: Covariance, errors: Mapping[str, float], explain: bool
) -> Calibration:
    """Return the calibration with a warning for the constants that its run leaves open or vague.

    `errors` says by how many e-folds each KD could be off. With `explain`, the limits of the run that cause this get
    warnings too. They are read from the constants, and so mean nothing if those are spoilt.
    """
    case = calibration.case
    rates = [name for name in calibration.parameters if name in case.network.constants]
    vague_rates = [name for name in rates if half_width(calibration.parameters[name], calibration.level) > _VAGUE_RATE]
    vague = [name for name, error in errors.items() if error > TOLERATED_ERROR] + (vague_rates if errors else [])

    undetermined = []
    for name in calibration.undetermined:
        bound = _ONE_SIDED_BOUNDS.get(name)
        if bound and calibration.parameters[name].interval[bound.closed_end]:
            calibration = replace(calibration, notes=(*calibration.notes, bound.note.format(name)))
        elif not (bound and errors):
            # If there is a KD, open transport or timing is not listed: any harm shows in the constants' intervals.
            undetermined.append(name)

    if explain and "KD" in errors:
        if errors["KD"] < _VAGUE_RATE and _is_too_fast(case, covariance, bool(vague_rates)):
            calibration = calibration.with_warning(_too_fast_warning(rates, calibration.has_misfit))
            calibration = _with_rates_as_bounds(calibration, rates)
            vague = [name for name in vague if name not in rates]
            undetermined = [name for name in undetermined if name not in rates]
        else:
            # A misfit makes constants vague by itself.
            is_vague = bool(vague or undetermined) and not calibration.has_misfit
            for warning in _limits(case, covariance, is_vague):
                calibration = calibration.with_warning(warning)

    useless = [name for name, error in errors.items() if error > _USELESS_ERROR]
    if useless:
        # The reasons so far are its causes, and so stay ahead of it.
        calibration = calibration.with_reason(f"The run does not determine {', '.join(useless)}.")
        calibration = replace(calibration, quality="fail")
        vague = [name for name in vague if name not in useless]
    if undetermined:
        return calibration.with_warning(
            f"These parameters are not identifiable from these data: {', '.join(undetermined)}. Their values are "
            "one choice among many. Hold some fixed, or add standards at other concentrations.",
            f"The run cannot determine {', '.join(undetermined)}.",
        )
    if useless and not calibration.warnings:
        return calibration.with_warning(f"{calibration.reasons[-1]} Repeat it with a wider range of concentrations.")
    if vague:
        return _with_vague_constants(calibration, vague, errors)
    return calibration


def _with_rates_as_bounds(calibration: Calibration, rates: list[str]) -> Calibration:
    """Return the calibration with no upper end to its rates, since a slow change of liquid hides faster ones."""
    parameters = dict(calibration.parameters)
    for name in rates:
        parameters[name] = replace(parameters[name], interval=(parameters[name].interval[0], None))
    derived = dict(calibration.derived)
    if half_life := derived.get("half_life"):
        derived["half_life"] = replace(half_life, interval=(None, half_life.interval[1]))
    undetermined = tuple(name for name, parameter in parameters.items() if None in parameter.interval)
    return replace(calibration, parameters=parameters, derived=derived, undetermined=undetermined)


def _with_vague_constants(calibration: Calibration, names: list[str], errors: Mapping[str, float]) -> Calibration:
    spans = []
    for name in names:
        folds = errors[name] if name in errors else half_width(calibration.parameters[name], calibration.level)
        factor = f"{np.exp(folds):.2g}" if folds < _USELESS_ERROR else "10 or more"
        spans.append(f"{name} could be off by a factor of {factor}")
    reason = f"{', and '.join(spans)}."
    if calibration.warnings:
        # An earlier warning has said why.
        return calibration.with_reason(reason)
    return calibration.with_warning(
        f"{reason} That is for the run's noise and its uneven baselines. Repeat it, or widen the range of "
        "concentrations."
    )


def _is_too_fast(case: Case, covariance: Covariance, rates_are_vague: bool) -> bool:
    """Return whether the curves are square, and the fit sees too little of their edges to tell the rates."""
    if not is_square(case):
        return False
    kd = case.network.constants[str(binding_reactions(case)[""].reverse)]
    spacing = float(np.median(np.diff(covariance.fit.times[covariance.fit.rows[0]])))
    # The time after a switch, in s, that the fit cannot see.
    unseen = max(case.fit.mask, spacing, _EXCHANGE_TIME if isinstance(case.transport, Film) else 0.0)
    return rates_are_vague or kd * unseen > 1


def _too_fast_warning(rates: list[str], has_misfit: bool) -> str:
    """Return the warning for square curves. It vouches for KD only if the model fits them."""
    why = f"The curves settle as quickly as the liquid changes, so {' and '.join(rates)} are not identifiable"
    if has_misfit:
        return f"The rates are too fast to tell. {why}."
    return f"The rates are too fast to tell, but KD is determined. {why}: report only KD."


def _limits(case: Case, covariance: Covariance, is_vague: bool) -> list[str]:
    """Return a warning for each limit of a run of one binding. Milder ones count only if a constant `is_vague`."""
    binding = binding_reactions(case)[""]
    objective = covariance.objective
    warnings = []
    if binding.reverse in objective.names:
        dissociated = -np.expm1(-case.network.constants[str(binding.reverse)] * _longest_wash(covariance))
        if 0 < dissociated < (_LEAST_DISSOCIATED_IF_VAGUE if is_vague else _LEAST_DISSOCIATED):
            warnings.append(
                f"Too little dissociation: {100 * dissociated:.2g}% of the complex comes off. A slight drift would "
                "pass for that, so record a longer dissociation."
            )

    capacity_is_fitted = {binding_site(binding), "gain"} & {*objective.names, *objective.local_names}
    if capacity_is_fitted and not case.network.rate and binding_weight(case, binding):
        saturated = _highest_occupancy(covariance)
        if saturated < (_LEAST_SATURATED_IF_VAGUE if is_vague else _LEAST_SATURATED):
            highest = max(run.run.concentration or 0.0 for run in objective.runs)
            warnings.append(
                f"Too little saturation: {100 * saturated:.2g}% of the sites fill. The capacity, and with it KD, is "
                f"then extrapolated, so add concentrations above {molar(highest, 3)}, or inject for longer."
            )
            if saturated < _LEAST_SATURATED and is_square(case):
                warnings[-1] += " The curves are square too, so they may be a bulk jump, with no binding at all."

    damkohler = damkohler_number(case)
    if is_vague and damkohler > _LIMITING_DAMKOHLER:
        warnings.append(
            f"Transport limits binding: it takes {damkohler / (1 + damkohler):.0%} off the first rate. That hides the "
            "rate constants, so load less ligand, or raise the flow or the shaking."
        )
    return warnings


def _longest_wash(covariance: Covariance) -> float:
    """Return the longest time in s for which any curve is fitted after its last injection."""
    objective, fit = covariance.objective, covariance.fit
    washes = [0.0]
    for case, rows in zip(objective.curve_cases(objective.case), fit.rows, strict=True):
        if case.concentration and not case.inlet.fractions[-1]:
            washes.append(float(fit.times[rows][-1]) - case.fit.delay - case.inlet.starts[-1])
    return max(washes)


def _highest_occupancy(covariance: Covariance) -> float:
    """Return the largest share of its sites that any run of one binding fills."""
    objective = covariance.objective
    shares = []
    for run, case in zip(objective.runs, objective.local_cases(objective.case_at(covariance.logs)), strict=True):
        binding = binding_reactions(case)[""]
        full = abs(binding_weight(case, binding)) * case.network.density(binding_site(binding))
        shares.append(np.abs(run.model(case) - run.observations.resting(case)).max() / full)
    return float(max(shares))

"""Results as a lab reads them: in its units, and rounded to their uncertainty.

The terminal, reports, notebooks and CSV files all take their numbers from here, and so agree.
"""

import re
from collections.abc import Iterable, Sequence
from statistics import median_high
from typing import Any, NamedTuple

import numpy as np

from ...estimation.calibration.constants import Parameter, binding_reactions, binding_site
from ...estimation.calibration.result import Calibration
from ...estimation.calibration.steady_state import EQUILIBRIUM_FRACTION, SteadyState
from ...estimation.concentration.result import Estimate
from ...estimation.standard_curves.result import StandardCalibration
from ...formats.cases.write_case import familiar_unit
from ...formats.units import conversion_factor, is_unit_of
from ...model.case import Case
from ...model.quantities import CONCENTRATION, DENSITY, molar, molar_unit, rounded
from .standard_curves import standard_curve_constants, standard_curve_text

#: A table's header, and its rows.
type Table = tuple[list[str], list[list[Any]]]

STEADY_KD = "KD (steady state)"
FAILED_CAPTION = "Where the failed fit ended. These values are not to be used"
_UNDETERMINED = "not determined"
# The SI unit of a sensitivity, which holds that of the signal.
_PER_CONCENTRATION = re.compile(r"\((.*)\)\*m\^3/mol")
_NANOMOLAR = 1e-6  # mol/m^3
# If an interval's ends are further apart than this factor, not even the value's first digit is known.
_LOOSE_RATIO = 10
_PER_MOLAR_SECOND = "1/(M*s)"
# The margin of a chart has room for this many constants, with names up to this length.
_MAX_HEADLINE_CONSTANTS, _MAX_HEADLINE_NAME_LENGTH = 7, 11


class RoundedParameter(NamedTuple):
    """A value and the ends of its interval, as text. An open end is None."""

    value: str
    lower: str | None
    upper: str | None


def round_parameter(parameter: Parameter) -> RoundedParameter:
    """Round a value to its uncertainty, and the ends of its interval outward."""
    low, high = parameter.interval
    if low is None or high is None:
        uncertainty = abs(parameter.value)
    else:
        uncertainty = min(high - parameter.value, parameter.value - low)
    lower = None if low is None else rounded(low, uncertainty, -1)
    upper = None if high is None else rounded(high, uncertainty, 1)
    return RoundedParameter(rounded(parameter.value, uncertainty), lower, upper)


def lab_constants(calibration: Calibration) -> dict[str, Parameter]:
    """Return the fitted constants and then the derived ones, by name and in a lab's units.

    A capacity that only repeats a fitted density is given once. The steady-state KD is included only if the
    injections came to equilibrium.
    """
    if isinstance(calibration, StandardCalibration):
        return standard_curve_constants(calibration)
    constants = {
        name: _in_familiar_unit(calibration, name, parameter) for name, parameter in calibration.parameters.items()
    }
    for name, derived in calibration.derived.items():
        is_repeat = any(
            listed.unit == derived.unit and np.isclose(listed.value, derived.value, rtol=1e-9, atol=0)
            for listed in constants.values()
        )
        if not is_repeat:
            constants[name] = _in_molar_unit(derived) if derived.unit == CONCENTRATION else derived
    steady_state = calibration.steady_state
    if calibration.measured and steady_state and (steady_state.reached or 0.0) >= EQUILIBRIUM_FRACTION:
        constants[STEADY_KD] = _in_molar_unit(steady_state.KD)
    return constants


def headline(calibration: Calibration) -> list[str]:
    """Return the main constants as short texts for a chart, such as "KD 87.7 nM", with KD first.

    A fit that failed gives only a few words on why it has none.
    """
    if why_none := why_no_constants(calibration):
        return [why_none]
    constants = lab_constants(calibration)
    texts = []
    for name in kd_first(list(constants)):
        constant = constants[name]
        if len(name) <= _MAX_HEADLINE_NAME_LENGTH and constant.interval != (None, None):
            # Without the colon, "KD1 3 nM" is easily read as 13.
            label = f"{name}:" if name[-1].isdigit() else name.replace("half_life", "half-life")
            texts.append(f"{label} {value_or_bound(constant)} {typeset(constant.unit)}".rstrip())
    return texts[:_MAX_HEADLINE_CONSTANTS]


def why_no_constants(calibration: Calibration) -> str:
    """Return the words that stand in place of a sample's constants, or "" if those may be shown."""
    if not calibration.parameters:
        return "not fitted"
    if not calibration.binds:
        return "no binding"
    return "not usable" if calibration.quality == "fail" else ""


def steady_headline(steady_state: SteadyState) -> str:
    """Return the KD of a steady-state fit as a short text, such as "KD 92.5 nM"."""
    affinity = _in_molar_unit(steady_state.KD)
    if affinity.interval == (None, None):
        return f"KD {_UNDETERMINED}"
    return f"KD {value_or_bound(affinity)} {typeset(affinity.unit)}"


def constants_table(calibration: Calibration) -> Table:
    """Return a row for each constant, with its value, unit, interval and strongest correlation.

    A constant whose interval has an open end has no value.
    """
    rows = [
        [
            name,
            "" if None in parameter.interval else round_parameter(parameter).value,
            parameter.unit,
            _interval_text(parameter),
            _strongest_correlation(calibration, name),
        ]
        for name, parameter in lab_constants(calibration).items()
    ]
    return ["parameter", "value", "unit", f"{calibration.level * 100:g}% interval", "strongest correlation"], rows


def local_values(calibration: Calibration) -> dict[str, dict[str, Parameter]]:
    """Return the parameters that have a value for each curve, by name and then by curve, in a lab's units.

    A capacity stands in place of the density that it comes from.
    """
    replaced_densities = {
        binding_site(reaction)
        for suffix, reaction in binding_reactions(calibration.case).items()
        if f"Rmax{suffix}" in calibration.local
    }
    shown = {}
    for name, by_curve in calibration.local.items():
        if name in replaced_densities or not by_curve:
            continue
        if name in calibration.case.fit.local:
            shown[name] = {curve: _in_familiar_unit(calibration, name, value) for curve, value in by_curve.items()}
        else:
            shown[name] = dict(by_curve)
    return shown


def local_table(calibration: Calibration) -> Table:
    """Return a row for each curve, with a column for each parameter of `local_values`."""
    local = local_values(calibration)
    header = ["curve"]
    for name, by_curve in local.items():
        first_value = next(iter(by_curve.values()))
        header.append(f"{name} [{first_value.unit}]")
    curves = next(iter(local.values()), ())
    rows = [[curve, *(value_and_interval(by_curve[curve]) for by_curve in local.values())] for curve in curves]
    return header, rows


def fit_quality_text(calibration: Calibration) -> str:
    """Return one line on how well the model fits: the residuals' size, and whether the steady-state fit holds."""
    parts = [f"rms residual {calibration.rms_residual:.3g} {calibration.unit}"]
    if calibration.chi_square is not None:
        parts.append(f"chi-square {calibration.chi_square:.3g} ({calibration.unit})^2")
    if calibration.reduced_chi_square is not None:
        parts.append(f"reduced chi-square {calibration.reduced_chi_square:.3g}")
    steady_state = calibration.steady_state
    is_short = steady_state and (steady_state.reached or 0.0) < EQUILIBRIUM_FRACTION
    if calibration.measured and steady_state and is_short and not why_no_constants(calibration):
        reason = f"an injection came only {steady_state.reached:.0%} of the way to equilibrium"
        parts.append(f"the steady-state fit, {steady_headline(steady_state)}, does not hold, as {reason}")
    return "; ".join(parts)


def figures_of_merit(calibration: Calibration) -> list[str]:
    """Return the line on a fit's sensitivity and limits, if it has those and did not fail, and that on its quality."""
    limits = "" if why_no_constants(calibration) else standard_curve_text(calibration)
    return [line for line in (limits, fit_quality_text(calibration)) if line]


def fitted_parameter_texts(estimate: Estimate) -> list[str]:
    """Return a text for each parameter that was fitted with the concentration, in molar units as that is."""
    texts = []
    for name, fitted in estimate.parameters.items():
        parameter = fitted.scaled(*lab_scale([fitted.value], fitted.unit))
        texts.append(f"{name} {value_and_interval(parameter)} {parameter.unit}")
    return texts


def estimates_table(estimates: Sequence[Estimate]) -> Table:
    """Return a row for each run. Columns that would be empty are left out."""
    any_diluted = any(estimate.dilution != 1 for estimate in estimates)
    columns = {
        "run": [estimate.name for estimate in estimates],
        "concentration before dilution" if any_diluted else "concentration": [
            estimate.statement for estimate in estimates
        ],
        "sample": [
            estimate.sample if estimate.sample and estimate.sample not in estimate.name else ""
            for estimate in estimates
        ],
        "dilution": [f"{estimate.dilution:g}" if any_diluted else "" for estimate in estimates],
        "replicate": [estimate.replicate or "" for estimate in estimates],
        "stated": ["" if estimate.stated is None else molar(estimate.stated) for estimate in estimates],
        "fitted with it": ["; ".join(fitted_parameter_texts(estimate)) for estimate in estimates],
    }
    return table_of_columns(columns)


def table_of_columns(columns: dict[str, list[Any]]) -> Table:
    """Return the table that has these columns, by their names, less those that are empty."""
    filled = {name: cells for name, cells in columns.items() if any(cells)}
    return list(filled), [list(row) for row in zip(*filled.values(), strict=True)]


def lab_scale(values: Sequence[float], unit: str, case: Case | None = None) -> tuple[float, str]:
    """Return the factor that puts values in the SI `unit` into the unit in which a lab gives them, and its name.

    Concentrations take the unit of their median. Densities take that of the case's instrument, if it reads those.
    """
    if unit == CONCENTRATION:
        unit_size, name = molar_unit(median_high(values) if values else _NANOMOLAR)
        return 1 / unit_size, name
    if is_unit_of(unit, _PER_MOLAR_SECOND):
        return conversion_factor(unit, _PER_MOLAR_SECOND) or 1.0, _PER_MOLAR_SECOND
    if signal := _PER_CONCENTRATION.fullmatch(unit):
        factor, molarity = lab_scale(standard_levels(case) if case else [], CONCENTRATION)
        return 1 / factor, per_molarity(signal[1], molarity)
    if case and unit == DENSITY and is_unit_of(case.readout.unit, DENSITY, case.molar_mass):
        return 1 / (conversion_factor(case.readout.unit, DENSITY, case.molar_mass) or 1.0), case.readout.unit
    return 1.0, unit


def standard_levels(case: Case) -> list[float]:
    """Return the concentrations above zero of the standard curve that a case keeps, if any, in mol/m^3."""
    return [level for level in case.standards.concentrations if level] if case.standards else []


def per_molarity(signal_unit: str, molarity: str) -> str:
    """Return the unit of a sensitivity, such as "nA/mM"."""
    return f"({signal_unit})/{molarity}" if "/" in signal_unit else f"{signal_unit}/{molarity}"


def shared_messages(message_lists: Sequence[Sequence[str]]) -> list[str]:
    """Return the messages that are in every one of the lists, in the order of the first."""
    first = message_lists[0] if message_lists else ()
    return [message for message in first if all(message in messages for messages in message_lists)]


def kd_first(names: Iterable[str]) -> list[str]:
    """Return constants' names with those of KD, or a Hill curve's midpoint, first, and otherwise in their order."""
    return sorted(names, key=lambda name: not name.startswith(("KD", "midpoint")))


def value_and_interval(parameter: Parameter) -> str:
    """Return a text such as "88 (75 to 102)", or only the bound if the interval has an open end."""
    value, lower, upper = round_parameter(parameter)
    return f"{value} ({lower} to {upper})" if lower and upper else value_or_bound(parameter)


def value_or_bound(parameter: Parameter) -> str:
    """Return what the data tell of a constant, in brief: its value, or if that is loose its range, or its one bound."""
    value, lower, upper = round_parameter(parameter)
    if lower and upper:
        is_loose = 0 < _LOOSE_RATIO * float(lower) < float(upper)
        return f"{lower} to {upper}" if is_loose else value
    if lower:
        return f"> {lower}"
    if upper:
        return f"< {upper}"
    return _UNDETERMINED


def typeset(unit: str) -> str:
    """Return a unit as it is printed, and not as it is typed. A pure number has none."""
    if unit == "1":
        return ""
    return unit.replace("*", " ").replace("^2", "²").replace("uM", "µM")


def _in_molar_unit(concentration: Parameter) -> Parameter:
    """Convert a concentration in mol/m^3 to the molar unit that suits its size, or that of its one bound."""
    low, high = concentration.interval
    unit_size, unit = molar_unit(concentration.value if low and high else low or high or concentration.value)
    return concentration.scaled(1 / unit_size, unit)


def _in_familiar_unit(calibration: Calibration, name: str, parameter: Parameter) -> Parameter:
    """Convert a fitted parameter from SI to the unit in which a case file would give it."""
    unit = familiar_unit(calibration.case, name)
    return parameter.scaled(1 / (conversion_factor(unit, parameter.unit, calibration.case.molar_mass) or 1.0), unit)


def _interval_text(parameter: Parameter) -> str:
    _, lower, upper = round_parameter(parameter)
    if lower and upper:
        return f"{lower} to {upper}"
    if lower:
        return f"not identifiable: over {lower}"
    if upper:
        return f"not identifiable: under {upper}"
    return "not identifiable"


def _strongest_correlation(calibration: Calibration, name: str) -> str:
    """Return a text such as "+0.93 with kd", or "" for a derived constant or the only fitted one."""
    names = list(calibration.parameters)
    if name not in names or len(names) == 1:
        return ""
    index = names.index(name)
    off_diagonal = np.where(np.arange(len(names)) == index, 0.0, 1.0)
    correlations = calibration.correlation[index] * off_diagonal
    strongest = int(np.abs(correlations).argmax())
    return f"{correlations[strongest]:+.2f} with {names[strongest]}"

"""Results as a lab reads them: in its units, and rounded to their uncertainty.

The terminal, reports, notebooks and CSV files all take their numbers from here, and so agree.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...estimation.calibration.constants import Parameter, binding_reactions, binding_site
from ...estimation.calibration.result import Calibration
from ...estimation.calibration.steady_state import EQUILIBRIUM_FRACTION, SteadyState
from ...estimation.concentration.result import Estimate
from ...formats.cases.write_case import familiar_unit
from ...formats.units import conversion_factor, is_unit_of
from ...model.quantities import CONCENTRATION, molar, molar_unit, rounded

#: A table's header, and its rows.
type Table = tuple[list[str], list[list[Any]]]

_STEADY_KD = "KD (steady state)"
_PER_MOLAR_SECOND = "1/(M*s)"
# The margin of a chart has room for this many constants, with names up to this length.
_MAX_HEADLINE_CONSTANTS, _MAX_HEADLINE_NAME_LENGTH = 7, 9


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
        constants[_STEADY_KD] = _in_molar_unit(steady_state.KD)
    return constants


def headline(calibration: Calibration) -> list[str]:
    """Return the main constants as short texts for a chart, such as "KD 87.7 nM", with KD first."""
    if not calibration.binds:
        return ["no binding"]
    constants = lab_constants(calibration)
    texts = []
    for name in _kd_first(list(constants)):
        value = _value_or_bound(constants[name])
        if len(name) <= _MAX_HEADLINE_NAME_LENGTH and value != "unknown":
            texts.append(f"{name.replace('half_life', 'half-life')} {value} {_typeset(constants[name].unit)}")
    return texts[:_MAX_HEADLINE_CONSTANTS]


def steady_headline(steady_state: SteadyState) -> str:
    """Return the KD of a steady-state fit as a short text, such as "KD 92.5 nM"."""
    affinity = _in_molar_unit(steady_state.KD)
    return f"KD {_value_or_bound(affinity)} {_typeset(affinity.unit)}"


def constants_table(calibration: Calibration) -> Table:
    """Return a row for each constant, with its value, unit, interval and strongest correlation."""
    rows = [
        [
            name,
            round_parameter(parameter).value,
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
    rows = [[curve, *(_value_and_interval(by_curve[curve]) for by_curve in local.values())] for curve in curves]
    return header, rows


def fit_quality_text(calibration: Calibration) -> str:
    """Return one line on how well the model fits: the residuals' size, and whether the steady-state fit holds."""
    parts = [f"rms residual {calibration.rms_residual:.3g} {calibration.unit}"]
    if calibration.chi_square is not None:
        parts.append(f"chi-square {calibration.chi_square:.3g} ({calibration.unit})^2")
    if calibration.reduced_chi_square is not None:
        parts.append(f"reduced chi-square {calibration.reduced_chi_square:.3g}")
    steady_state = calibration.steady_state
    if calibration.measured and steady_state and (steady_state.reached or 0.0) < EQUILIBRIUM_FRACTION:
        reason = f"an injection came only {steady_state.reached:.0%} of the way to equilibrium"
        parts.append(f"the steady-state fit, {steady_headline(steady_state)}, does not hold, as {reason}")
    return "; ".join(parts)


def in_common_units(calibrations: Sequence[Calibration]) -> tuple[dict[str, str], list[dict[str, Parameter]]]:
    """Return one unit for each constant of a plate, and each sample's constants in those units.

    A KD takes the unit of the median sample. A sample that was not fitted, or does not bind, has no constants.
    """
    samples = [
        lab_constants(calibration) if calibration.parameters and calibration.binds else {}
        for calibration in calibrations
    ]
    units: dict[str, str] = {}
    for name in dict.fromkeys(name for constants in samples for name in constants):
        column = [constants[name] for constants in samples if name in constants]
        if "KD" in name:
            column.sort(key=lambda affinity: affinity.value * (conversion_factor(affinity.unit, CONCENTRATION) or 1.0))
        units[name] = column[len(column) // 2].unit
    converted = [
        {name: _in_unit(parameter, units[name]) for name, parameter in constants.items()} for constants in samples
    ]
    return units, converted


def plate_table(calibrations: Sequence[Calibration], narrow: bool = False) -> Table:
    """Return a row for each sample, with its constants and their intervals.

    A `narrow` table, for a terminal, leaves out what only repeats kd and KD.
    """
    units, samples = in_common_units(calibrations)
    left_out = ("transport", "half_life", _STEADY_KD) if narrow else ("transport",)
    names = _kd_first([name for name in units if not any(word in name for word in left_out)])
    header = ["sample", "curves", *(f"{name} [{units[name]}]" for name in names), "reduced chi-square", "warnings"]
    rows = []
    for calibration, constants in zip(calibrations, samples, strict=True):
        cells = [_value_and_interval(constants[name]) if name in constants else "" for name in names]
        if cells and not calibration.binds:
            cells[0] = "no binding"
        chi_square = "" if calibration.reduced_chi_square is None else f"{calibration.reduced_chi_square:.3g}"
        rows.append([calibration.name, len(calibration.measured), *cells, chi_square, len(calibration.warnings) or ""])
    return header, rows


def fitted_parameter_texts(estimate: Estimate) -> list[str]:
    """Return a text for each parameter that was fitted with the concentration, in molar units as that is."""
    texts = []
    for name, fitted in estimate.parameters.items():
        parameter = _in_molar_unit(fitted) if fitted.unit == CONCENTRATION else fitted
        if is_unit_of(parameter.unit, _PER_MOLAR_SECOND):
            conversion = conversion_factor(parameter.unit, _PER_MOLAR_SECOND)
            if conversion is not None:
                parameter = parameter.scaled(conversion, _PER_MOLAR_SECOND)
        texts.append(f"{name} {_value_and_interval(parameter)} {parameter.unit}")
    return texts


def estimates_table(estimates: Sequence[Estimate]) -> Table:
    """Return a row for each run. Columns that would be empty are left out."""
    columns = {
        "run": [estimate.name for estimate in estimates],
        "concentration": [estimate.statement for estimate in estimates],
        "sample": [
            estimate.sample if estimate.sample and estimate.sample not in estimate.name else ""
            for estimate in estimates
        ],
        "stated": ["" if estimate.stated is None else molar(estimate.stated) for estimate in estimates],
        "fitted with it": ["; ".join(fitted_parameter_texts(estimate)) for estimate in estimates],
    }
    columns = {name: cells for name, cells in columns.items() if any(cells)}
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def shared_messages(message_lists: Sequence[Sequence[str]]) -> list[str]:
    """Return the messages that are in every one of the lists, in the order of the first."""
    return [message for message in message_lists[0] if all(message in messages for messages in message_lists)]


def _in_unit(parameter: Parameter, unit: str) -> Parameter:
    if parameter.unit == unit:
        return parameter
    return parameter.scaled(conversion_factor(parameter.unit, unit) or 1.0, unit)


def _in_molar_unit(concentration: Parameter) -> Parameter:
    """Convert a concentration in mol/m^3 to the molar unit that suits its size."""
    unit_size, unit = molar_unit(concentration.value)
    return concentration.scaled(1 / unit_size, unit)


def _in_familiar_unit(calibration: Calibration, name: str, parameter: Parameter) -> Parameter:
    """Convert a fitted parameter from SI to the unit in which a case file would give it."""
    unit = familiar_unit(calibration.case, name)
    return parameter.scaled(1 / (conversion_factor(unit, parameter.unit, calibration.case.molar_mass) or 1.0), unit)


def _kd_first(names: list[str]) -> list[str]:
    return sorted(names, key=lambda name: not name.startswith("KD"))


def _interval_text(parameter: Parameter) -> str:
    _, lower, upper = round_parameter(parameter)
    if lower and upper:
        return f"{lower} to {upper}"
    if lower:
        return f"not identifiable: over {lower}"
    if upper:
        return f"not identifiable: under {upper}"
    return "not identifiable"


def _value_and_interval(parameter: Parameter) -> str:
    return f"{round_parameter(parameter).value} ({_interval_text(parameter).removeprefix('not identifiable: ')})"


def _value_or_bound(parameter: Parameter) -> str:
    """Return the value as text. If its interval has an open end, the data give no more than the other end."""
    value, lower, upper = round_parameter(parameter)
    if lower and upper:
        return value
    if lower:
        return f"> {lower}"
    if upper:
        return f"< {upper}"
    return "unknown"


def _typeset(unit: str) -> str:
    return unit.replace("*", " ").replace("^2", "²").replace("uM", "µM")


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

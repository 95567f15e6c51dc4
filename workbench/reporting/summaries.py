"""Results as a lab reads them: in its units, and rounded to their uncertainty."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...estimation.calibration.constants import Parameter, bindings, site_of
from ...estimation.calibration.result import Calibration
from ...estimation.calibration.steady_state import AT_EQUILIBRIUM, SteadyState
from ...estimation.concentration.result import Estimate
from ...formats.cases.write_case import familiar_unit
from ...formats.units import factor, is_unit_of
from ...model.quantities import CONCENTRATION, molar, molar_unit, rounded

type Table = tuple[list[str], list[list[Any]]]
STEADY, _PER_MOLAR = "KD (steady state)", "1/(M*s)"


def _molar(own: Parameter) -> Parameter:
    size, unit = molar_unit(own.value)
    return own.scaled(1 / size, unit)


def _familiar(found: Calibration, name: str, own: Parameter) -> Parameter:
    unit = familiar_unit(found.case, name)
    return own.scaled(1 / (factor(unit, own.unit, found.case.molar_mass) or 1.0), unit)


def constants(found: Calibration) -> dict[str, Parameter]:
    """What was fitted, and then what follows from it. A capacity that only repeats a density is given once."""
    shown = {name: _familiar(found, name, own) for name, own in found.parameters.items()}
    for name, own in found.derived.items():
        if not any(other.unit == own.unit and np.isclose(other.value, own.value, 1e-9, 0) for other in shown.values()):
            shown[name] = _molar(own) if own.unit == CONCENTRATION else own
    if found.measured and (steady := found.steady_state) and (steady.reached or 0.0) >= AT_EQUILIBRIUM:
        shown[STEADY] = _molar(steady.KD)
    return shown


def figures(own: Parameter) -> tuple[str, str | None, str | None]:
    """The value and the ends of its interval."""
    low, high = own.interval
    doubt = abs(own.value) if low is None or high is None else min(high - own.value, own.value - low)
    lower, upper = (None if end is None else rounded(end, doubt, side) for end, side in ((low, -1), (high, 1)))
    return rounded(own.value, doubt), lower, upper


def interval_text(own: Parameter) -> str:
    _, low, high = figures(own)
    if low and high:
        return f"{low} to {high}"
    return "not identifiable" + (f": over {low}" if low else f": under {high}" if high else "")


def _brief(own: Parameter) -> str:
    """A value with an open end is no more than its bound."""
    value, low, high = figures(own)
    return value if low and high else f"> {low}" if low else f"< {high}" if high else "unknown"


def within(own: Parameter) -> str:
    return f"{figures(own)[0]} ({interval_text(own).removeprefix('not identifiable: ')})"


def _unit(unit: str) -> str:
    return unit.replace("*", " ").replace("^2", "²").replace("uM", "µM")


def headline(found: Calibration) -> list[str]:
    """For a figure, KD first."""
    if not found.binds:
        return ["no binding"]
    shown = sorted(constants(found).items(), key=lambda own: not own[0].startswith("KD"))
    return [
        f"{name.replace('half_life', 'half-life')} {_brief(own)} {_unit(own.unit)}"
        for name, own in shown
        if len(name) < 10 and _brief(own) != "unknown"
    ][:7]


def steady_headline(steady: SteadyState) -> str:
    return f"KD {_brief(own := _molar(steady.KD))} {_unit(own.unit)}"


def constants_table(found: Calibration) -> Table:
    rows, names = [], list(found.parameters)
    for name, own in constants(found).items():
        tied = ""
        if name in names and len(names) > 1:
            others = found.correlation[k := names.index(name)] * (np.arange(len(names)) != k)
            tied = f"{others[(closest := int(np.abs(others).argmax()))]:+.2f} with {names[closest]}"
        rows.append([name, figures(own)[0], own.unit, interval_text(own), tied])
    return ["parameter", "value", "unit", f"{found.level * 100:g}% interval", "strongest correlation"], rows


def local_values(found: Calibration) -> dict[str, dict[str, Parameter]]:
    """A capacity stands in place of the density that it comes from."""
    repeated = {site_of(own) for suffix, own in bindings(found.case).items() if f"Rmax{suffix}" in found.local}
    return {
        name: {
            curve: _familiar(found, name, own) if name in found.case.fit.local else own for curve, own in values.items()
        }
        for name, values in found.local.items()
        if name not in repeated and values
    }


def local_table(found: Calibration) -> Table:
    local = local_values(found)
    header = ["curve", *(f"{name} [{next(iter(own.values())).unit}]" for name, own in local.items())]
    return header, [
        [curve, *(within(own[curve]) for own in local.values())] for curve in next(iter(local.values()), ())
    ]


def quality(found: Calibration) -> str:
    parts = [f"rms residual {found.rms_residual:.3g} {found.unit}"]
    parts += [f"chi-square {found.chi_square:.3g} ({found.unit})^2"] * (found.chi_square is not None)
    parts += [f"reduced chi-square {found.reduced_chi_square:.3g}"] if found.reduced_chi_square is not None else []
    if found.measured and (steady := found.steady_state) and (steady.reached or 0.0) < AT_EQUILIBRIUM:
        share = f"an injection came only {steady.reached:.0%} of the way to equilibrium"
        parts.append(f"the steady-state fit, {steady_headline(steady)}, does not hold, as {share}")
    return "; ".join(parts)


def in_columns(results: Sequence[Calibration]) -> tuple[dict[str, str], list[dict[str, Parameter]]]:
    """The unit of each constant, and each sample's constants in those units."""
    rows = [constants(own) if own.parameters and own.binds else {} for own in results]
    units: dict[str, str] = {}
    for name in dict.fromkeys(name for row in rows for name in row):
        ranked = sorted(
            (row[name] for row in rows if name in row),
            key=lambda own: own.value * (factor(own.unit, CONCENTRATION) or 1.0) if "KD" in name else 0,
        )
        units[name] = ranked[len(ranked) // 2].unit
    return units, [
        {
            name: own if own.unit == units[name] else own.scaled(factor(own.unit, units[name]) or 1.0, units[name])
            for name, own in row.items()
        }
        for row in rows
    ]


def plate_table(results: Sequence[Calibration], narrow: bool = False) -> Table:
    """A `narrow` one, for a terminal, leaves out what only repeats kd and KD."""
    units, rows = in_columns(results)
    left_out = ("transport", "half_life", STEADY) if narrow else ("transport",)
    names = [name for name in units if not any(own in name for own in left_out)]
    names.sort(key=lambda name: not name.startswith("KD"))
    header = ["sample", "curves", *(f"{name} [{units[name]}]" for name in names), "reduced chi-square", "warnings"]
    return header, [
        [
            own.name,
            len(own.measured),
            *(
                within(row[name]) if name in row else "no binding" * (not own.binds and name == names[0])
                for name in names
            ),
            "" if own.reduced_chi_square is None else f"{own.reduced_chi_square:.3g}",
            len(own.warnings) or "",
        ]
        for own, row in zip(results, rows, strict=True)
    ]


def along_with(found: Estimate) -> list[str]:
    """In molar units, as the concentration is."""
    shown = {name: _molar(own) if own.unit == CONCENTRATION else own for name, own in found.parameters.items()}
    shown |= {
        name: own.scaled(size, _PER_MOLAR) for name, own in shown.items() if (size := _per_molar(own.unit)) is not None
    }
    return [f"{name} {within(own)} {own.unit}" for name, own in shown.items()]


def _per_molar(unit: str) -> float | None:
    return factor(unit, _PER_MOLAR) if is_unit_of(unit, _PER_MOLAR) else None


def estimates_table(found: Sequence[Estimate]) -> Table:
    columns = {
        "run": [own.name for own in found],
        "concentration": [own.statement for own in found],
        "sample": [own.sample if own.sample and own.sample not in own.name else "" for own in found],
        "stated": ["" if own.stated is None else molar(own.stated) for own in found],
        "fitted with it": ["; ".join(along_with(own)) for own in found],
    }
    columns = {name: cells for name, cells in columns.items() if any(cells)}
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def common(lists: Sequence[Sequence[str]]) -> list[str]:
    """What all of them say."""
    return [text for text in lists[0] if all(text in own for own in lists)]

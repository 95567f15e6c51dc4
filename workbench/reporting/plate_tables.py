"""A plate's constants as tables, with a row for each sample and one unit for each column."""

from collections.abc import Iterable, Sequence
from itertools import batched
from math import ceil
from typing import Any

from ...estimation.calibration.constants import Parameter
from ...estimation.calibration.result import Calibration
from ...estimation.standard_curves.result import StandardCalibration
from ...formats.units import conversion_factor, is_unit_of
from ...model.quantities import CONCENTRATION
from .summaries import (
    STEADY_KD,
    Table,
    kd_first,
    lab_constants,
    lab_scale,
    per_molarity,
    standard_levels,
    table_of_columns,
    value_and_interval,
    why_no_constants,
)

# A printed page has room for this many constants side by side, each with its interval.
_MAX_COLUMNS = 6


def in_common_units(
    calibrations: Sequence[Calibration], with_failed: bool = False
) -> tuple[dict[str, str], list[dict[str, Parameter]]]:
    """Return one unit for each constant of a plate, and each sample's constants in those units.

    A sample that does not bind has no constants, and one that failed has them only `with_failed`. A concentration
    takes the unit of the median sample.
    """
    # Failed fits name their constants too, so that a table's columns do not depend on the verdicts.
    samples = [
        lab_constants(calibration) if calibration.parameters and calibration.binds else {}
        for calibration in calibrations
    ]
    usable = [
        {} if why_no_constants(calibration) else constants
        for calibration, constants in zip(calibrations, samples, strict=True)
    ]
    units: dict[str, str] = {}
    for name in dict.fromkeys(name for constants in samples for name in constants):
        column = [constants[name] for constants in usable if name in constants]
        column = column or [constants[name] for constants in samples if name in constants]
        if is_unit_of(column[0].unit, CONCENTRATION):
            column.sort(key=lambda constant: constant.value * (conversion_factor(constant.unit, CONCENTRATION) or 1.0))
        units[name] = column[len(column) // 2].unit
    converted = [
        {name: _in_unit(parameter, units[name]) for name, parameter in constants.items()}
        for constants in (samples if with_failed else usable)
    ]
    return units, converted


def plate_tables(calibrations: Sequence[Calibration], names: Sequence[Any], narrow: bool) -> list[tuple[str, Table]]:
    """Return tables of the samples' constants, each after the name of its chemistry, if they have one.

    Each model has its tables, and several if it has many constants. `names` has the first cell of each sample's row.
    A `narrow` table, for a terminal, leaves out what only repeats kd and KD.
    """
    tables = []
    for chemistry, members in by_model(calibrations):
        group = [calibrations[index] for index in members]
        samples: dict[str, list[Any]] = {"sample": [names[index] for index in members]}
        counts: dict[str, list[Any]] = {
            "curves": [len(each.measured) or "" for each in group],
            "standards": [each.point_count if isinstance(each, StandardCalibration) else "" for each in group],
        }
        quality: dict[str, list[Any]] = {
            "reduced chi-square": [
                "" if each.reduced_chi_square is None else f"{each.reduced_chi_square:.3g}" for each in group
            ],
            "verdict": [each.quality for each in group],
        }
        first_part, *other_parts = _constant_columns(group, narrow) or [{}]
        tables.append((chemistry, table_of_columns(samples | counts | first_part | quality)))
        tables += [("", table_of_columns(samples | part)) for part in other_parts]
    if limits := limit_columns(calibrations):
        texts = {name: ["" if value is None else f"{value:g}" for value in values] for name, values in limits.items()}
        tables.append(("", table_of_columns({"sample": list(names), **texts})))
    return tables


def limit_columns(calibrations: Sequence[Calibration]) -> dict[str, list[float | None]]:
    """Return the samples' sensitivities, limits and working ranges to three digits, by headings with their units.

    A fit that failed has none. If no sample has a sensitivity, there are no columns.
    """
    having = [calibration for calibration in calibrations if calibration.sensitivity is not None]
    if not having:
        return {}
    levels = [level for each in having for level in standard_levels(each.case) or each.concentrations if level]
    factor, molarity = lab_scale(levels, CONCENTRATION)
    names = ("detection limit", "quantitation limit", "working range from", "working range to")
    columns: dict[str, list[float | None]] = {f"sensitivity [{per_molarity(having[0].unit, molarity)}]": []}
    columns |= {f"{name} [{molarity}]": [] for name in names}
    for calibration in calibrations:
        working_range = calibration.working_range if isinstance(calibration, StandardCalibration) else None
        limits = (calibration.detection_limit, calibration.quantitation_limit, *(working_range or (None, None)))
        figures = [(calibration.sensitivity, 1 / factor), *((limit, factor) for limit in limits)]
        for column, (value, scale) in zip(columns.values(), figures, strict=True):
            column.append(None if value is None or why_no_constants(calibration) else float(f"{value * scale:.3g}"))
    return columns


def by_model(calibrations: Sequence[Calibration]) -> list[tuple[str, list[int]]]:
    """Return the name of each chemistry, or "", with the indices of the samples that it was fitted to.

    A sample that shows no constants gets no group to itself: unless one has its model, it goes with the first.
    """
    keys = [(calibration.chemistry or "", tuple(calibration.parameters)) for calibration in calibrations]
    members: dict[tuple[str, tuple[str, ...]], list[int]] = {
        key: [] for key, calibration in zip(keys, calibrations, strict=True) if not why_no_constants(calibration)
    }
    if not members:
        return []
    first_group = next(iter(members.values()))
    for index, key in enumerate(keys):
        members.get(key, first_group).append(index)
    return [(chemistry, indices) for (chemistry, _), indices in members.items()]


def shown_names(names: Iterable[str], narrow: bool) -> list[str]:
    """Return the names of the constants that a plate's tables show, in their order."""
    left_out = ("transport", "half_life", STEADY_KD) if narrow else ("transport",)
    return kd_first(name for name in names if not any(word in name for word in left_out))


def in_parts(names: Sequence[str]) -> list[tuple[str, ...]]:
    """Divide constants' names evenly into as few tables as have room for them."""
    if not names:
        return []
    return list(batched(names, ceil(len(names) / ceil(len(names) / _MAX_COLUMNS))))


def _constant_columns(calibrations: Sequence[Calibration], narrow: bool) -> list[dict[str, list[Any]]]:
    """Return for each table the columns of constants, by their headings. The first says why a sample has none."""
    units, samples = in_common_units(calibrations)
    shown = [name for name in shown_names(units, narrow) if any(name in constants for constants in samples)]
    parts = []
    for names in in_parts(shown):
        columns = {}
        for name in names:
            cells = [value_and_interval(constants[name]) if name in constants else "" for constants in samples]
            if name == names[0]:
                cells = [why_no_constants(each) or cell for each, cell in zip(calibrations, cells, strict=True)]
            columns[f"{name} [{units[name]}]"] = cells
        parts.append(columns)
    return parts


def _in_unit(parameter: Parameter, unit: str) -> Parameter:
    if parameter.unit == unit:
        return parameter
    signal, _, molarity = parameter.unit.rpartition("/")
    if signal and is_unit_of(molarity, CONCENTRATION):
        # A sensitivity's signal may be in a unit that no parser knows, so only its concentration is converted.
        return parameter.scaled(conversion_factor(unit.rpartition("/")[2], molarity) or 1.0, unit)
    return parameter.scaled(conversion_factor(parameter.unit, unit) or 1.0, unit)

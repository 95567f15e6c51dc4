"""Reads the two CSV exports of Octet's analysis software. Both start with its settings.

The raw one has the headings X Values, A1, B1 and so on. The preprocessed one has X Values and Y Values for each
curve, under its sensor, such as t1A1c1, and rows of labels such as "Sample ID: Ag" and "Sample Conc: 10".
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ....model.errors import InputError
from ....model.response import Curve, Data, Stated
from ..read_options import ReadOptions
from ..source import Source
from ..tables.cells import is_missing
from ..tables.curves import prefixing_errors, read_sheets
from ..tables.headings import parse_heading
from ..tables.sheets import Row, Sheet, cell_at, previews, with_header
from ..tables.stated import with_unit
from .cycles import BLI_UNIT

_TIMES = "x values"
_VALUES = "y values"
# A sensor's well, perhaps between its tray and its cycle: "A1", "t1B12c3".
_SENSOR = re.compile(r"(?P<probe>(t\d{1,3})?[A-P]\d\d?)(c(?P<cycle>\d{1,4}))?", re.I)
# A label, perhaps with its unit and its value: "Sample ID:", "Sample Conc: 10", "Sample Conc. (nM):".
_LABEL = re.compile(
    r"(?P<key>(sample|sensor|loading|conc\.?) [a-z ]{2,20}?)\.?( ?[\[(](?P<unit>[^:]{1,20})[\])])?: *(?P<value>.*)",
    re.I | re.S,
)
# What only this software writes above such a header: "Data Alignment: None", "Sample Loc: A6", "run_001.frd".
_SOFTWARE_MARK = re.compile(r"^data alignment|^(sample|sensor) loc|\.frd$", re.I)


class _Export(NamedTuple):
    """A sheet that holds an export, its header, and the rows of settings and labels above that."""

    sheet: Sheet
    header: Row
    rows_above: list[Row]


def recognises(source: Source) -> bool:
    """Return whether the file has a column of X Values, and the software's settings or labels above it."""
    return _find_export(source, None) is not None


def read(source: Source, options: ReadOptions) -> Data:
    """Return the curves, by default in nm, each with the sensor, sample and concentration that stand above it."""
    with prefixing_errors(source.name):
        export = _find_export(source, options.sheet)
        if export is None:
            raise InputError(f"has no curves in a worksheet '{options.sheet}'. Check --sheet.")
        headings, stated_by_name = _headings_and_statements(export)
    sheet = with_header(export.sheet, export.header.line, headings)
    # A curve's times are the nearest on its left, whichever column the flag names.
    data = read_sheets(source.name, [sheet], replace(options, time_column=None))
    curves = [_labelled(curve, stated_by_name.get(curve.name)) for curve in data.curves]
    notes = [*data.notes, "Took it for an export of the Octet software, in nm, with any corrections that it made."]
    if max(curve.times[0] for curve in curves) > min(curve.times[-1] for curve in curves):
        curves = _on_one_clock(curves)
        notes.append("The curves were measured one after another. Shifted each in time to start with the first.")
    return replace(data, curves=tuple(curves), notes=tuple(notes))


def _find_export(source: Source, worksheet: str | None) -> _Export | None:
    """Return the export in a text, or in that worksheet, or else in the first worksheet that has one."""
    exports = []
    for sheet, rows in previews(source):
        for index, row in enumerate(rows):
            if _TIMES not in (parse_heading(cell).name.lower() for cell in row.cells) or len(row.cells) < 2:
                continue
            if any(_SOFTWARE_MARK.search(cell) for above in rows[:index] for cell in above.cells):
                exports.append(_Export(sheet, row, rows[:index]))
            break
    worksheets = [export.sheet.worksheet for export in exports]
    if worksheet and any(worksheets):
        return exports[worksheets.index(worksheet)] if worksheet in worksheets else None
    return exports[0] if exports else None


def _headings_and_statements(export: _Export) -> tuple[list[str], dict[str, Stated]]:
    """Return a heading for each column that tells its role, and what is stated of each curve, by that curve's name."""
    width = max(column for column, cell in enumerate(export.header.cells) if cell) + 1
    for row in export.rows_above:
        if any(map(_LABEL.fullmatch, row.cells)) and any(row.cells[width:]):
            raise InputError(
                f"line {row.line}: has more cells than the header. Take the commas out of the samples' names."
            )
    headings = []
    stated_by_name: dict[str, Stated] = {}
    for column, cell in enumerate(export.header.cells):
        heading = parse_heading(cell)
        unit = f" [{heading.unit}]" if heading.unit else ""
        if heading.name.lower() == _TIMES:
            headings.append(f"time{unit}")
            continue
        name = heading.name
        labels = {}
        if name.lower() == _VALUES and column > 0:
            pairs = [(cell_at(row.cells, column - 1), cell_at(row.cells, column)) for row in export.rows_above]
            labels = _labels(pairs)
            sensors = (text for pair in pairs for text in pair if _SENSOR.fullmatch(text))
            name = labels.get("sensor loc") or next(sensors, "curve")
        if name in stated_by_name and name:
            name = f"{name} (column {column + 1})"
        headings.append(f"{name}{unit}")
        stated_by_name[name] = _stated(name, labels)
    return headings, stated_by_name


def _labels(pairs: Sequence[tuple[str, str]]) -> dict[str, str]:
    """Return the value of each label in the pairs of cells above a curve, by its key in lower case.

    A value follows its label within the cell, or else stands beside it, or else below it.
    """
    labels = {}
    for pair, below in zip(pairs, [*pairs[1:], ("", "")], strict=True):
        matches = [_LABEL.fullmatch(cell) for cell in pair]
        has_values_below = not any(match["value"] for match in matches if match) and not any(
            map(_LABEL.fullmatch, below)
        )
        for side, match in enumerate(matches):
            if not match:
                continue
            value = match["value"]
            if not value and side == 0 and not matches[1]:
                value = pair[1]
            if not value and has_values_below:
                value = below[side]
            if not is_missing(value):
                key = match["key"].lower().replace(".", "")
                labels[key] = with_unit(value, match["unit"]) if match["unit"] else value
    return labels


def _stated(name: str, labels: dict[str, str]) -> Stated:
    sensor = _SENSOR.match(name)
    concentration = labels.get("sample conc") or labels.get("sample concentration")
    # The software writes -1 for a concentration that was not given.
    is_given = concentration and not concentration.startswith("-")
    unit = labels.get("conc unit") or labels.get("conc units")
    return Stated(
        cycle=int(sensor["cycle"]) if sensor and sensor["cycle"] else None,
        sample=labels.get("sample id"),
        concentration=with_unit(concentration, unit) if concentration and is_given else None,
        probe=sensor["probe"] if sensor else None,
        tip=True,
    )


def _labelled(curve: Curve, stated: Stated | None) -> Curve:
    """Return a curve with what is stated of it, and a name such as "t1A1c1 Ag 100 nM"."""
    stated = stated or Stated(tip=True)
    name = " ".join(filter(None, (curve.name, stated.sample, stated.concentration)))
    return replace(curve, name=name, unit=curve.unit or BLI_UNIT, stated=stated)


def _on_one_clock(curves: list[Curve]) -> list[Curve]:
    """Return the curves of several cycles, shifted so that all start when the earliest does."""
    start = min(curve.times[0] for curve in curves)
    return [replace(curve, times=curve.times - curve.times[0] + start) for curve in curves]

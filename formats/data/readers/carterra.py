"""Reads Carterra's exports, as text or workbooks.

They have either a curve in each row, under the headings Label, X1, Y1, X2, Y2 and so on, or two columns for each
curve, under its label and then X and Y.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....model.errors import InputError
from ....model.response import Curve, Data, Stated
from ..read_options import ReadOptions
from ..source import Source
from ..tables.cells import DECIMAL_MARKS, clean, decimal_mark, is_missing, is_numeric
from ..tables.columns import SUMMARY_WORDS, parse_numbers
from ..tables.curves import (
    SetAside,
    checked_unit,
    given_time_zero,
    prefixing_errors,
    read_sheets,
    sorted_by_time,
    summary_note,
)
from ..tables.fields import marks_exclusion
from ..tables.headings import TIME_UNITS, without_concentration
from ..tables.sheets import PREVIEW_ROWS, Row, Sheet, cell_at, is_blank, previews, rows_below, with_header

_DEFAULT_UNIT = "RU"
# A label that says whether its curve is measured or fitted: "[Spot 1-Ag 25 nM] [NotFitted]", "[...] [Fitted]".
_TAGGED_LABEL = re.compile(r"\[(?P<name>.*)\] *\[(?P<measured>not ?)?fitted\]", re.I | re.S)
# The heading of the column of labels: "Label".
_LABEL_HEADING = re.compile(r"label|name|curve", re.I)
# The heading of one sample's time or value: "X1", "Y 12".
_AXIS_HEADING = re.compile(r"(?P<axis>[xy]) ?(?P<point>\d{1,7})", re.I)
# A letter that no number has, as the "e" of "1e-3" would be.
_TEXT_LETTER = re.compile("[a-df-z]", re.I)
# A concentration that is only numbered: "Conc 3", but not "Conc 3 nM".
_NUMBERED_CONCENTRATION = re.compile(r"conc\.? *\d+(?![\d.,]| *[fpnuμm]?M)", re.I)
#: With no labels, curves are taken to lie in rows only if there are at least so many pairs of X and Y, and the
#: preview has fewer than so many rows. Both are empirical.
_MIN_UNLABELLED_PAIRS = 10
_MAX_UNLABELLED_ROWS = 30


class _Table(NamedTuple):
    """A sheet that holds an export, its row of headings or labels, and which of the two forms it has."""

    sheet: Sheet
    header: Row
    curves_in_rows: bool


def recognises(source: Source) -> bool:
    """Return whether any sheet of the file has the header of a Carterra export."""
    return any(_find_table(sheet, rows) for sheet, rows in previews(source))


def read(source: Source, options: ReadOptions) -> Data:
    """Return the measured curves of every worksheet, or of `options.sheet`, by default in RU."""
    candidates = [table for sheet, rows in previews(source) if (table := _find_table(sheet, rows))]
    in_worksheets = [table for table in candidates if table.sheet.worksheet]
    # The candidates of a text file are one table, split by different delimiters.
    tables = [table for table in in_worksheets if options.sheet in (None, table.sheet.worksheet)] or candidates[:1]
    curves: list[Curve] = []
    notes: list[str] = []
    with prefixing_errors(source.name):
        first_worksheet = tables[0].sheet.worksheet
        if options.sheet and first_worksheet not in (None, options.sheet):
            raise InputError(f"has no curves in a worksheet '{options.sheet}'. Try '{first_worksheet}'.")
        for table in tables:
            read_form = _read_rows if table.curves_in_rows else _read_columns
            labelled = read_form(source.name, table, options, notes)
            prefix = f"{table.sheet.worksheet} " if len(tables) > 1 else ""
            curves += _named_by_label(labelled, prefix, notes)
        if not curves:
            raise InputError("has no measured values under its header. Export the data again.")
    kind = f"a Carterra export in {', '.join(table.sheet.description for table in tables)}"
    return Data(source.name, tuple(curves), (summary_note(source.name, kind, curves), *dict.fromkeys(notes)))


def _find_table(sheet: Sheet, rows: list[Row]) -> _Table | None:
    """Return the export that starts among a sheet's first rows, or None."""
    for index, row in enumerate(rows):
        below = rows[index + 1 :]
        pair_count = len(_axis_columns(row.cells)) // 2
        # X1, Y1 and so on may head columns too, but then have no labels, and more rows than pairs.
        is_wide = pair_count >= _MIN_UNLABELLED_PAIRS and pair_count > len(below) and len(rows) < _MAX_UNLABELLED_ROWS
        if pair_count > 1 and (is_wide or _label_column(row.cells, below) is not None):
            return _Table(sheet, row, curves_in_rows=True)
        is_row_of_labels = any(map(_TAGGED_LABEL.fullmatch, row.cells))
        if is_row_of_labels and below and {"x", "y"} <= {cell.lower() for cell in below[0].cells}:
            return _Table(sheet, row, curves_in_rows=False)
    return None


def _axis_columns(header: list[str]) -> dict[tuple[str, int], int]:
    """Return the column of each heading such as X3, under the key ("x", 3)."""
    columns = {}
    for column, cell in enumerate(header):
        if match := _AXIS_HEADING.fullmatch(cell):
            columns[match["axis"].lower(), int(match["point"])] = column
    return columns


def _label_column(header: list[str], below: list[Row]) -> int | None:
    """Return the column that names the curves: by its heading or its tagged labels, or else the first if it is text."""
    candidates = [column for column, cell in enumerate(header) if not _AXIS_HEADING.fullmatch(cell)]
    for column in candidates:
        if _LABEL_HEADING.fullmatch(header[column]):
            return column
        if any(_TAGGED_LABEL.fullmatch(cell_at(row.cells, column)) for row in below):
            return column
    if 0 in candidates and any(_TEXT_LETTER.search(cell_at(row.cells, 0)) for row in below):
        return 0
    return None


def _named_by_label(curves: list[Curve], prefix: str, notes: list[str]) -> Iterator[Curve]:
    """Yield the curves under their labels without the tags, and leave out a fitted one whose measured one is there.

    A label, less its concentration, names the spot and its sample.
    """
    tags = [_TAGGED_LABEL.fullmatch(curve.name) for curve in curves]
    measured_names = {tag["name"] for tag in tags if tag and tag["measured"]}
    name_counts: Counter[str] = Counter()
    for curve, tag in zip(curves, tags, strict=True):
        if tag and not tag["measured"] and tag["name"] in measured_names:
            notes.append("Left out the fitted twins of measured curves.")
            continue
        label = tag["name"] if tag else curve.name
        name = prefix + " ".join(label.split())
        spot = without_concentration(_NUMBERED_CONCENTRATION.sub("", name)) or None
        name_counts[name] += 1
        if name_counts[name] > 1:
            name = f"{name} ({name_counts[name]})"
        yield replace(curve, name=name, stated=Stated(sample=spot, probe=spot, excluded=marks_exclusion(label)))


def _read_columns(source: str, table: _Table, options: ReadOptions, notes: list[str]) -> list[Curve]:
    """Read the form with two columns for each curve, by giving the general reader headings that it knows."""
    axis_row = next(row for row in table.sheet.rows() if row.line > table.header.line and not is_blank(row.cells))
    x_columns = [column for column, cell in enumerate(axis_row.cells) if clean(cell).lower() == "x"]
    headings = [""] * max(len(axis_row.cells), x_columns[-1] + 2)
    labels = {}
    for index, column in enumerate(x_columns):
        placeholder = f"curve{index}"
        headings[column] = f"{placeholder}_X"
        headings[column + 1] = f"{placeholder}_Y"
        label = cell_at(table.header.cells, column) or cell_at(table.header.cells, column + 1)
        labels[placeholder] = label or f"column {column + 2}"
    data = read_sheets(source, [with_header(table.sheet, axis_row.line, headings)], replace(options, time_column=None))
    notes += data.notes[1:]  # the first is a summary, and `read` writes one for all the worksheets
    return [
        replace(curve, name=labels.get(curve.name, curve.name), unit=curve.unit or _DEFAULT_UNIT)
        for curve in data.curves
    ]


def _read_rows(source: str, table: _Table, options: ReadOptions, notes: list[str]) -> list[Curve]:
    """Read the form with a curve in each row. A row with a fault gives a `SetAside`."""
    header_line, headings = table.header
    columns = _sample_columns(table.header)
    unit_seconds = TIME_UNITS.get((options.time_unit or "s").lower())
    if unit_seconds is None:
        raise InputError(f"--time-unit '{options.time_unit}' is unknown. Use ms, s, min or h.")
    rows = rows_below(table.sheet, header_line)
    label_column = _label_column(headings, rows[:PREVIEW_ROWS])
    unused = [
        heading
        for column, heading in enumerate(headings)
        if heading and column != label_column and not _AXIS_HEADING.fullmatch(heading)
    ]
    if unused:
        notes.append(f"Left out the columns {', '.join(unused)}.")
    mark = DECIMAL_MARKS[options.decimal]
    if mark is None and table.sheet.cells_may_hold_commas:
        mark = decimal_mark((line, cell_at(cells, column)) for line, cells in rows for column in columns)
    time_zero = given_time_zero(options) or 0.0
    unit = checked_unit(None, options, header_line) or _DEFAULT_UNIT

    curves = []
    for row in rows:
        label = "" if label_column is None else clean(cell_at(row.cells, label_column))
        name = label or f"line {row.line}"
        if name.lower() in SUMMARY_WORDS or not any(is_numeric(cell_at(row.cells, column)) for column in columns):
            notes.append(f"Left out line {row.line}, which has no samples.")
            continue
        try:
            times, values = _parse_row(row, name, headings, columns, mark or ".", notes)
            curves.append(Curve(name, times * unit_seconds - time_zero, values, unit))
        except InputError as error:
            curves.append(SetAside(name, np.zeros(1), np.zeros(1), reason=f"{source}: {error}", is_faulty=True))
    return curves


def _sample_columns(header: Row) -> list[int]:
    """Return the columns X1 ... Xn, and then Y1 ... Yn."""
    axis_columns = _axis_columns(header.cells)
    points = sorted({point for _, point in axis_columns})
    if len(axis_columns) != 2 * len(points):
        raise InputError(
            f"line {header.line}: each X needs a Y of the same number, and no other. Export the data again."
        )
    return [axis_columns[axis, point] for axis in "xy" for point in points]


def _parse_row(
    row: Row, name: str, headings: list[str], columns: list[int], mark: str, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the times and values in a row's `columns`, in order of time, and in the file's units."""

    def place(index: int) -> str:
        return f"line {row.line}, column {columns[index] + 1} '{headings[columns[index]]}'"

    if not all(map(is_missing, row.cells[len(headings) :])):
        raise InputError(f"line {row.line}: has more cells than the header. Put a label with commas in quotes.")
    cells = [cell_at(row.cells, column) for column in columns]
    times, values = parse_numbers(cells, mark, place).reshape(2, -1)
    complete = np.isfinite(times + values)
    if not complete.any():
        raise InputError(f"line {row.line}: has no pair of a time and a value. Mend or remove that row.")
    if (np.isfinite(times) != np.isfinite(values)).any():
        notes.append("Left out samples that lack a time or a value.")
    return sorted_by_time(times[complete], values[complete], np.full(complete.sum(), row.line), name, notes)

"""Reads a table of samples and their responses at equilibrium, which has no times and no concentrations."""

import re
from typing import NamedTuple

import numpy as np

from ....model.errors import InputError
from ....model.response import Data, Reading
from ..read_options import ReadOptions
from ..sample_sheet import DILUTION_NAME, REPLICATE_NAME, read_dilution
from ..source import Source
from ..tables.cells import DECIMAL_MARKS, clean, decimal_mark, is_missing, is_numeric, starts_like_a_number
from ..tables.curves import checked_unit, prefixing_errors
from ..tables.fields import is_choice
from ..tables.headings import Heading, parse_heading, signal_unit, unit_as_name
from ..tables.sheets import Row, Sheet, cell_at, previews
from ..tables.untimed import (
    NO_RESPONSE_NAME,
    data_rows,
    has_times,
    parse_column,
    with_unit_row,
    without_excluded,
    without_means,
)
from . import table

#: The names of a column that says which sample a row is, best first: "Sample ID", "unknown", "well".
_SAMPLE_NAMES = (
    re.compile(r"(sample|unknown|specimen)s?([ _]?(id|name|no\.?|number))?", re.I),
    re.compile(r"name|id|label|analyte", re.I),
    re.compile(r"well", re.I),
)
# A word by which a column with no unit shows that it holds responses: "Signal 2", "rep 1", "Req".
_RESPONSE_WORD = re.compile(r"(?<![a-z])(response|signal|reading|value|current|req|rep(licate|eat)?)s?(?![a-z])", re.I)


class _Table(NamedTuple):
    """A sheet whose header has a column of samples and some of responses. Columns count from 0."""

    sheet: Sheet
    header_line: int
    headings: list[Heading]
    sample_column: int
    response_columns: list[int]


def recognises(source: Source) -> bool:
    """Return whether the file has a column of samples and one of responses, and no sheet with a column of times."""
    try:
        return _find_table(source) is not None and not has_times(source)
    except InputError:
        return False


def read(source: Source, options: ReadOptions) -> Data:
    """Return data with no curves, and a reading for each row and each column of responses."""
    if options.time_column:  # the table has times after all, under a heading that is not known as theirs
        return table.read(source, options)
    notes: list[str] = []
    with prefixing_errors(source.name):
        found = _find_table(source, options.sheet)
        if found is None:
            raise InputError(f"has no samples and responses in a worksheet '{options.sheet}'. Check --sheet.")
        readings = _read_rows(found, options, notes)
        if not readings:
            raise InputError(f"line {found.header_line}: has no responses under it. Fill them in.")
    summary = f"Read {source.name} as a table of samples and their responses: {len(readings)} readings."
    return Data(source.name, (), (summary, *notes), readings=tuple(readings))


def _find_table(source: Source, worksheet: str | None = None) -> _Table | None:
    """Return the first table of samples and responses, in any worksheet or that one."""
    for sheet, rows in previews(source):
        if worksheet not in (None, sheet.worksheet):
            continue
        for index, (line, cells) in enumerate(rows):
            if any(map(is_numeric, cells)):
                continue
            headings = [parse_heading(cell) for cell in cells]
            sample_columns = [_column_named(headings, pattern) for pattern in _SAMPLE_NAMES]
            sample_column = next((column for column in sample_columns if column is not None), None)
            if sample_column is None:
                continue
            below = rows[index + 1 :]
            if below and (with_units := with_unit_row(headings, below[0])):
                line, headings = below[0].line, with_units
            if response_columns := _response_columns(headings, below, sample_column):
                return _Table(sheet, line, headings, sample_column, response_columns)
    return None


def _column_named(headings: list[Heading], pattern: re.Pattern[str]) -> int | None:
    return next((k for k, heading in enumerate(headings) if pattern.fullmatch(heading.name) and not heading.unit), None)


def _response_columns(headings: list[Heading], rows: list[Row], sample_column: int) -> list[int]:
    """Return the columns of responses: the only one of numbers, or those that a unit or a word shows to be such.

    If samples repeat beside some other column of numbers, that may hold times or concentrations, and none is returned.
    """
    numeric = [
        column
        for column, heading in enumerate(headings)
        if column != sample_column
        and any(starts_like_a_number(cell_at(row.cells, column)) for row in rows)
        and not any(name.fullmatch(heading.name) for name in (NO_RESPONSE_NAME, DILUTION_NAME, REPLICATE_NAME))
        and not (heading.is_time or is_choice(heading))
    ]
    numeric = without_means(numeric, headings)
    evident = [
        column
        for column in numeric
        if signal_unit(headings[column].unit or "")
        or unit_as_name(headings[column].name)
        or _RESPONSE_WORD.search(headings[column].name)
    ]
    if len(numeric) == 1:
        return numeric
    samples = [cell_at(row.cells, sample_column) for row in rows]
    return evident if evident == numeric or len(set(samples)) == len(samples) else []


def _read_rows(found: _Table, options: ReadOptions, notes: list[str]) -> list[Reading]:
    """Return the readings row by row, and add to `notes` what is left out."""
    headings = found.headings
    rows = without_excluded(data_rows(found.sheet, found.header_line, len(headings), notes), headings, notes)
    dilution_column = _column_named(headings, DILUTION_NAME)
    replicate_column = _column_named(headings, REPLICATE_NAME)
    used = {found.sample_column, dilution_column, replicate_column, *found.response_columns}
    used |= {column for column, heading in enumerate(headings) if is_choice(heading)}
    if unused := [heading.name for column, heading in enumerate(headings) if column not in used and heading.name]:
        notes.append(f"Left out the columns {', '.join(unused)}.")
    numeric_columns = [column for column in (*found.response_columns, dilution_column) if column is not None]
    mark = DECIMAL_MARKS[options.decimal] or decimal_mark(
        (row.line, cell_at(row.cells, column)) for row in rows for column in numeric_columns
    )
    values = {column: parse_column(rows, column, mark) for column in found.response_columns}
    units = {
        column: checked_unit(headings[column].unit, options, found.header_line) or unit_as_name(headings[column].name)
        for column in values
    }

    readings = []
    for index, row in enumerate(rows):
        sample = clean(cell_at(row.cells, found.sample_column))
        dilution = read_dilution(_text_at(row, dilution_column), mark, f"line {row.line}") or 1.0
        for column in found.response_columns:
            if not np.isfinite(values[column][index]):
                notes.append(f"Left out '{sample}' in line {row.line}, which has no {headings[column].name}.")
                continue
            if not sample:
                raise InputError(f"line {row.line}: has no {headings[found.sample_column].name}. Fill it in.")
            column_name = headings[column].name if len(found.response_columns) > 1 else ""
            replicate = f"{_text_at(row, replicate_column)} {column_name}".strip() or None
            readings.append(Reading(sample, float(values[column][index]), units[column], dilution, replicate))
    return readings


def _text_at(row: Row, column: int | None) -> str:
    """Return a row's cell in a column that the table may lack, or "" if there is none."""
    cell = "" if column is None else cell_at(row.cells, column)
    return "" if is_missing(cell) else clean(cell)

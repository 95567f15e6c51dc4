"""Reads a table of concentration against the response at equilibrium, which has no times."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....model.errors import InputError
from ....model.response import Data, Titration
from ..read_options import ReadOptions
from ..source import NoCurvesError, Source
from ..tables.cells import (
    DECIMAL_MARKS,
    clean,
    decimal_mark,
    is_missing,
    is_numeric,
    starts_like_a_number,
)
from ..tables.curves import checked_unit, prefixing_errors, read_sheets
from ..tables.fields import is_choice
from ..tables.headings import Heading, concentration_unit, names_concentrations, parse_heading, unit_as_name
from ..tables.sheets import Row, Sheet, cell_at, open_sheets, previews
from ..tables.stated import is_analyte_concentration, with_unit
from ..tables.untimed import NO_RESPONSE_NAME, data_rows, has_times, parse_column, without_excluded, without_means

# The name of a column that says which titration a row belongs to: "Sample ID", "ligand".
_LABEL_NAME = re.compile(r"(sample|analyte|ligand|name)( ?(id|name))?", re.I)
# What stands for zero in a column of concentrations.
_BLANK_NAME = re.compile(r"blank|blk|buffer", re.I)


class _Table(NamedTuple):
    """A sheet whose header has a column of concentrations. That column counts from 0."""

    sheet: Sheet
    header_line: int
    headings: list[Heading]
    concentration_column: int


def recognises(source: Source) -> bool:
    """Return whether the file has a column of concentrations, and no sheet with a column of times."""
    try:
        return _find_table(source) is not None and not has_times(source)
    except InputError:
        return False


def read(source: Source, options: ReadOptions) -> Data:
    """Return data with no curves, and a titration for each column of responses and each sample."""
    if options.time_column:  # the table has times after all, under a heading that is not known as theirs
        return read_sheets(source.name, open_sheets(source, options.sheet), options)
    notes: list[str] = []
    with prefixing_errors(source.name):
        table = _find_table(source, options.sheet)
        if table is None:
            raise InputError(f"has no column of concentrations in a worksheet '{options.sheet}'. Check --sheet.")
        rows = data_rows(table.sheet, table.header_line, len(table.headings), notes)
        rows = without_excluded(rows, table.headings, notes)
        rows = [_with_blank_as_zero(row, table.concentration_column) for row in rows]
        label_columns, response_columns = _assign_roles(table, rows, notes)
        numeric_columns = (table.concentration_column, *response_columns)
        mark = DECIMAL_MARKS[options.decimal] or decimal_mark(
            (row.line, cell_at(row.cells, column)) for row in rows for column in numeric_columns
        )
        titrations = []
        for label, sample_rows in _rows_by_label(rows, label_columns).items():
            for column in response_columns:
                if len(response_columns) > 1:
                    name = f"{label} {table.headings[column].name}".strip()
                else:
                    name = label or source.stem
                concentrations, values = _read_points(table, sample_rows, column, mark, notes)
                heading = table.headings[column]
                unit = checked_unit(heading.unit, options, sample_rows[0].line - 1) or unit_as_name(heading.name)
                titrations.append(Titration(name, concentrations, values, unit))
    point_count = sum(len(titration.values) for titration in titrations)
    summary = f"Read {source.name} as a table of concentration against response: {point_count} points."
    return Data(source.name, (), (summary, *dict.fromkeys(notes)), tuple(titrations))


def _find_table(source: Source, worksheet: str | None = None) -> _Table | None:
    """Return the first table whose header names a concentration and something else, in any worksheet or that one."""
    for sheet, rows in previews(source):
        if worksheet not in (None, sheet.worksheet):
            continue
        for index, (line, cells) in enumerate(rows):
            headings = [parse_heading(cell) for cell in cells]
            columns = _concentration_columns(headings)
            filled = [cell for cell in cells if cell]
            if columns and len(filled) > 1 and not any(map(is_numeric, filled)):
                return _with_unit_row(_Table(sheet, line, headings, columns[0]), rows[index + 1 :])
    return None


def _concentration_columns(headings: list[Heading]) -> list[int]:
    """Return the columns of the analyte's concentrations, or else a lone one such as "Glucose concentration [mM]".

    Failing that, the first column counts if it alone has a unit of concentration, as "Cortisol [ng/mL]" does.
    """
    of_analyte = [column for column, heading in enumerate(headings) if is_analyte_concentration(heading)]
    of_anything = [column for column, heading in enumerate(headings) if names_concentrations(heading)]
    # "Conc 1" and "Conc 2" name curves.
    of_analyte = [column for column in of_analyte if not headings[column].name[-1].isdigit()]
    by_unit = [column for column, heading in enumerate(headings) if concentration_unit(heading.unit or "")]
    return of_analyte or (of_anything if len(of_anything) == 1 else []) or (by_unit if by_unit == [0] else [])


def _with_blank_as_zero(row: Row, column: int) -> Row:
    """Return the row with 0 in the column of concentrations, if that names a blank."""
    if not _BLANK_NAME.fullmatch(clean(cell_at(row.cells, column))):
        return row
    return Row(row.line, [*row.cells[:column], "0", *row.cells[column + 1 :]])


def _with_unit_row(table: _Table, rows: list[Row]) -> _Table:
    """If the first of the `rows` under the header holds the columns' units, return the table with it in the header."""
    if not rows or table.headings[table.concentration_column].unit:
        return table
    units = ["" if is_missing(cell) else cell.strip("[]()") for cell in rows[0].cells]
    if not concentration_unit(cell_at(units, table.concentration_column)) or any(map(is_numeric, units)):
        return table
    headings = [
        replace(heading, unit=heading.unit or cell_at(units, column) or None)
        for column, heading in enumerate(table.headings)
    ]
    return table._replace(header_line=rows[0].line, headings=headings)


def _assign_roles(table: _Table, rows: list[Row], notes: list[str]) -> tuple[list[int], list[int]]:
    """Return the columns of labels and those of responses, and add a note on the others."""
    label_columns = []
    response_columns = []
    unused_names = []
    for column, heading in enumerate(table.headings):
        if column == table.concentration_column:
            continue
        has_numbers = any(starts_like_a_number(cell_at(row.cells, column)) for row in rows)
        if _LABEL_NAME.fullmatch(heading.name) and not heading.unit:
            label_columns.append(column)
        elif is_choice(heading):
            continue
        elif has_numbers and not (NO_RESPONSE_NAME.fullmatch(heading.name) or names_concentrations(heading)):
            response_columns.append(column)
        elif heading.name:
            unused_names.append(heading.name)
    if not response_columns:
        raise NoCurvesError("has concentrations, but no times or responses. A sample sheet goes after --samples.")
    measured_columns = without_means(response_columns, table.headings)
    unused_names += [table.headings[column].name for column in response_columns if column not in measured_columns]
    if unused_names:
        notes.append(f"Left out the columns {', '.join(unused_names)}.")
    return label_columns, measured_columns


def _rows_by_label(rows: list[Row], label_columns: list[int]) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        label = " - ".join(clean(cell_at(row.cells, column)) for column in label_columns)
        groups.setdefault(label, []).append(row)
    return groups


def _read_points(
    table: _Table, rows: list[Row], response_column: int, mark: str, notes: list[str]
) -> tuple[tuple[str, ...], np.ndarray]:
    """Return the concentrations, as text with their unit, and the responses of the rows that have both."""
    responses = parse_column(rows, response_column, mark)
    concentrations = _concentration_texts(table, rows, mark)
    complete = np.isfinite(responses) & np.array([bool(text) for text in concentrations])
    if not complete.all():
        notes.append("Left out rows that lack a concentration or a response.")
    return tuple(concentrations[index] for index in np.flatnonzero(complete)), responses[complete]


def _concentration_texts(table: _Table, rows: list[Row], mark: str) -> list[str]:
    """Return each row's concentration with the heading's unit or else its own, or "" where it is missing."""
    column = table.concentration_column
    if unit := table.headings[column].unit:
        numbers = parse_column(rows, column, mark)
        return [with_unit(repr(float(number)), unit) if np.isfinite(number) else "" for number in numbers]
    cells = [cell_at(row.cells, column) for row in rows]
    return ["" if is_missing(cell) else with_unit(cell, None) for cell in cells]

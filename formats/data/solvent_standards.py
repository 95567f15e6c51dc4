"""Reads a table of solvent standards: buffers with a little more or less solvent, such as DMSO, than the running one.

Each standard has two readings, both counted from the baseline: the reference cell's, and the difference of the
loaded cell's from that.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...model.errors import InputError
from .archives import ReadingBudget, unpack
from .file_names import legible_path
from .source import Source
from .tables.cells import decimal_mark, is_missing, is_numeric, starts_like_a_number
from .tables.curves import prefixing_errors
from .tables.headings import Heading, parse_heading, signal_unit
from .tables.sheets import Row, Sheet, cell_at, open_sheets, previews
from .tables.untimed import NO_RESPONSE_NAME, data_rows, find_plotted_points, parse_column, with_unit_row

#: What a column can hold, and what shows that in its name. The first that fits counts, since "Act-Ref" has "Ref" too.
_ROLE_NAMES = {
    "other": re.compile(r"%|percent|\b(dmso|time|conc(entration)?|fit(ted)?|residuals?|sd|slope)\b", re.I),
    # "Response (Act-Ref)", "Fc=2-1", "Fc2 - Fc1", "reference subtracted", "delta R"
    "difference": re.compile(
        r"\b(diff|delta|subtracted|corrected|correction|referenced|minus|y\b)|Δ|\S ?[-\u2013] ?ref|"
        r"\b(fc|ch|channel|cell)[ =]?\d ?[-\u2013] ?(fc|ch|channel|cell)?[ =]?\d",
        re.I,
    ),
    "reference": re.compile(r"\b(ref|control|blank|x\b)|\b(fc|ch|channel|cell)[ =]?[13]\b", re.I),
    "loaded": re.compile(r"\b(act(ive)?|loaded|ligand|target|sample)\b|\b(fc|ch|channel|cell)[ =]?[24]\b", re.I),
}
# A heading that ends in its axis, as Biacore's software writes those of a plot: "Cycle 2_X".
_AXIS = re.compile(r".*_([xy])", re.I)
_ADVICE = "Give it a row for each solvent standard, under the headings 'reference [RU]' and 'difference [RU]'."


@dataclass(frozen=True, eq=False)
class SolventStandards:
    """The readings of solvent standards, in `unit` or, if that is None, in the curves' unit.

    `source` names their file, and `notes` say how it was read.
    """

    source: str
    references: np.ndarray
    differences: np.ndarray
    unit: str | None
    notes: tuple[str, ...]


class _Table(NamedTuple):
    """Where the readings are. Each pair has the column, from 0, of a reference's readings, and that of their partners.

    The partners are differences, unless they `are_loaded` cells' readings. A table with no header has no `headings`.
    """

    sheet: Sheet
    header_line: int
    headings: list[Heading]
    pairs: list[tuple[int, int]]
    are_loaded: bool = False


def read_solvent_standards(path: Path) -> SolventStandards:
    """Read solvent standards from delimited text or a workbook. Raises InputError if it has no such columns."""
    name = legible_path(str(path))
    files = unpack(Source(name, path), ReadingBudget())
    with prefixing_errors(name):
        if len(files) != 1:
            raise InputError("--solvent takes a single table.")
        if not open_sheets(files[0]):
            raise InputError(f"has a single column. {_ADVICE}")
        table = _find_table(files[0])
        columns = [column for pair in table.pairs for column in pair]
        notes = [_columns_note(name, table)]
        rows = data_rows(table.sheet, table.header_line, max(len(table.headings), max(columns) + 1), notes)
        mark = decimal_mark((row.line, cell_at(row.cells, column)) for row in rows for column in columns)
        references, partners = (
            np.concatenate([parse_column(rows, pair[side], mark) for pair in table.pairs]) for side in (0, 1)
        )
        units = {table.headings[column].unit for column in columns if table.headings} - {None}
        if len({(unit or "").lower() for unit in units}) > 1:
            raise InputError(f"line {table.header_line}: the columns have different units. Give both in one.")
    if (np.isfinite(references) != np.isfinite(partners)).any():
        notes.append("Left out the solvent standards that lack one of their two readings.")
    complete = np.isfinite(references + partners)
    differences = partners - references if table.are_loaded else partners
    unit = units.pop() if units else None
    unit = unit and (signal_unit(unit) or unit)
    return SolventStandards(name, references[complete], differences[complete], unit, tuple(notes))


def _columns_note(name: str, table: _Table) -> str:
    reference, partner = (
        f"'{table.headings[column].name}'" if table.headings else f"column {column + 1}" for column in table.pairs[0]
    )
    if len(table.pairs) > 1:
        return f"Read {name} as {len(table.pairs)} sets of solvent standards, pooled, with X for the reference."
    role = "loaded cell" if table.are_loaded else "difference"
    return f"Read {name} as solvent standards, with {reference} for the reference cell and {partner} for the {role}."


def _find_table(source: Source) -> _Table:
    """Return the first table whose headings tell the readings, or else the first with just two columns of numbers."""
    plain_tables = []
    for sheet, rows in previews(source):
        if points := _plotted_points(sheet):
            return points
        start = next((index for index, row in enumerate(rows) if sum(map(is_numeric, row.cells)) > 1), None)
        if start is None:
            continue
        # The first standards may lack one of their readings.
        while start and any(map(is_numeric, rows[start - 1].cells)):
            start -= 1
        numeric = sorted({k for row in rows[start:] for k, cell in enumerate(row.cells) if starts_like_a_number(cell)})
        header, line, headings = _header_above(rows, start, numeric)
        if table := _table_by_headings(_Table(sheet, line, headings, []), header, numeric):
            return table
        unnamed = [column for column in numeric if not headings or not _is_no_reading(headings[column])]
        if len(unnamed) == 2:  # the reference, and then the difference
            plain_tables.append(_Table(sheet, line, headings, [(unnamed[0], unnamed[1])]))
    if not plain_tables:
        raise InputError(f"does not show which columns hold the reference cell and the difference. {_ADVICE}")
    return plain_tables[0]


def _plotted_points(sheet: Sheet) -> _Table | None:
    """Return the points of a plot that Biacore's software exported, which follow its fitted curves, or None."""
    if found := find_plotted_points(sheet):
        headings = [parse_heading(cell) for cell in found.header]
        return _Table(sheet, found.header_line, headings, [(found.x_column, found.y_column)])
    return None


def _header_above(rows: list[Row], start: int, numeric: list[int]) -> tuple[list[str], int, list[Heading]]:
    """Return the cells, the last line and the headings of the header over the row `start`, which may have none."""
    # The header is two rows up if a row of units follows it, and otherwise one.
    for index in range(max(start - 2, 0), start):
        cells = rows[index].cells + [""] * (numeric[-1] + 1 - len(rows[index].cells))
        if sum(not is_missing(cells[column]) for column in numeric) < 2:
            continue
        headings = [parse_heading(cell) for cell in cells]
        if index == start - 1:
            return cells, rows[index].line, headings
        if with_units := with_unit_row(headings, rows[index + 1]):
            return cells, rows[index + 1].line, with_units
    return [], rows[start].line - 1, []


def _table_by_headings(table: _Table, header: list[str], numeric: list[int]) -> _Table | None:
    """Return the table with the pairs of columns that its headings name, or None if they name none."""
    if not header:
        return None
    axes = {column: match[1].lower() for column in numeric if (match := _AXIS.fullmatch(header[column]))}
    plotted = [column for column in axes if axes[column] == "x" and axes.get(column + 1) == "y"]
    if measured := [column for column in plotted if not NO_RESPONSE_NAME.fullmatch(header[column].replace("_", " "))]:
        return table._replace(pairs=[(column, column + 1) for column in measured])

    columns: dict[str | None, list[int]] = {}
    for column in numeric:
        columns.setdefault(_role(table.headings[column]), []).append(column)
    unnamed = [column for column in columns.get(None, []) if not _is_no_reading(table.headings[column])]
    are_loaded = "difference" not in columns and "loaded" in columns
    references = columns.get("reference", [])
    partners = columns.get("loaded" if are_loaded else "difference", [])
    if not references and not partners:
        return None
    references, partners = references or unnamed, partners or unnamed
    if len(references) > 1 or len(partners) > 1:
        raise InputError(
            f"line {table.header_line}: has several columns that may hold the reference cell or the difference. "
            "Keep one of each, and fit each flow cell's curves with its own standards."
        )
    if not references or not partners:
        return None
    return table._replace(pairs=[(references[0], partners[0])], are_loaded=are_loaded)


def _role(heading: Heading) -> str | None:
    """Return the key of `_ROLE_NAMES` that a heading shows, or None."""
    text = f"{heading.name} {heading.unit or ''}".replace("_", " ")
    return next((role for role, pattern in _ROLE_NAMES.items() if pattern.search(text)), None)


def _is_no_reading(heading: Heading) -> bool:
    return _role(heading) == "other" or bool(NO_RESPONSE_NAME.fullmatch(heading.name))

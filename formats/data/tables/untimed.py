"""What the readers of tables with no times share: those of steady states, of unknowns and of solvent standards."""

import re
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ....model.errors import InputError
from ..source import Source
from .cells import clean, is_numeric, parse_number
from .columns import SUMMARY_WORDS, parse_each_cell
from .fields import chooses_exclusion, is_choice
from .header import find_header
from .headings import Heading, signal_unit
from .sheets import Row, Sheet, cell_at, first_cell, previews, rows_below

# The name of a column of numbers that are no response: "cycle", "MW", "", "Req SD", "fitted response".
# The empty alternative takes a column with no name.
NO_RESPONSE_NAME = re.compile(
    r"(curve|run|cycle|well|index|no\.?|n|rep(licate)?|mw|contact time|flow( rate)?|)|(.*\b)?"
    r"(sd|std(ev)?|sem?|err(or)?|cv|fit(ted)?|residuals?|temp(erature)?)\b.*",
    re.I,
)
# The word by which a column shows that it sums up others: "Mean OD", "avg".
_MEAN_WORD = re.compile(r"(?<![a-z])(mean|average|avg|median)(?![a-z])", re.I)
#: In a plot that Biacore's software exported, the measured points follow the fitted curves under these headings.
POINTS_HEADER = ["curve", "x", "y"]


class PlottedPoints(NamedTuple):
    """The line and the cells of the header of a plot's measured points, and their columns from 0."""

    header_line: int
    header: list[str]
    name_column: int
    x_column: int
    y_column: int


def has_times(source: Source) -> bool:
    """Return whether any sheet of a file has a column of times."""
    headers = (find_header(sheet, None) for sheet, _ in previews(source))
    return any(header is not None and header.has_data for header in headers)


def find_plotted_points(sheet: Sheet) -> PlottedPoints | None:
    """Return where the measured points of a Biacore plot are, or None if the sheet has none."""
    for line, cells in sheet.rows():
        headings = [clean(cell).lower() for cell in cells]
        if set(POINTS_HEADER) <= set(headings):
            return PlottedPoints(line, [clean(cell) for cell in cells], *map(headings.index, POINTS_HEADER))
    return None


def with_unit_row(headings: list[Heading], row: Row) -> list[Heading] | None:
    """Return the headings with the signals' units that the row under them gives, or None if it is no row of units."""
    units = [signal_unit(cell.strip("[]()")) for cell in row.cells]
    if any(map(is_numeric, row.cells)) or not any(units):
        return None
    units += [None] * len(headings)
    return [replace(heading, unit=heading.unit or unit) for heading, unit in zip(headings, units, strict=False)]


def data_rows(sheet: Sheet, header_line: int, width: int, notes: list[str]) -> list[Row]:
    """Return the rows under a header of `width` cells, without totals and footers, which get a note."""
    rows = rows_below(sheet, header_line)
    if totals := [row.line for row in rows if clean(first_cell(row.cells)).lower() in SUMMARY_WORDS]:
        notes.append(f"Left out {len(totals)} rows of totals or means, from line {totals[0]}.")
        rows = [row for row in rows if row.line not in totals]
    while rows and _is_footer(rows[-1]):
        footer = rows.pop()
        notes.append(f"Left out the footer in line {footer.line}.")
    for row in rows:
        if any(map(clean, row.cells[width:])):
            raise InputError(f"line {row.line}: has more cells than the header. Use decimal points.")
    return rows


def without_excluded(rows: list[Row], headings: list[Heading], notes: list[str]) -> list[Row]:
    """Return the rows but for those that a column such as "Include" marks as excluded, which get a note."""
    lines = {
        row.line
        for column, heading in enumerate(headings)
        if is_choice(heading)
        for row in rows
        if chooses_exclusion(heading, clean(cell_at(row.cells, column)), row.line)
    }
    if lines:
        notes.append(f"Left out the lines that the file marks as excluded: {', '.join(map(str, sorted(lines)))}.")
    return [row for row in rows if row.line not in lines]


def without_means(columns: list[int], headings: list[Heading]) -> list[int]:
    """Return these columns of responses, but for those of means if the replicates are there too."""
    replicates = [column for column in columns if not _MEAN_WORD.search(headings[column].name)]
    return replicates if len(replicates) > 1 else columns


def _is_footer(row: Row) -> bool:
    """Return whether a row is a single cell of text."""
    filled = [cell for cell in map(clean, row.cells) if cell]
    return len(filled) == 1 and not filled[0][0].isdigit()


def parse_column(rows: list[Row], column: int, mark: str) -> np.ndarray:
    """Return a column's numbers under the decimal `mark`, with NaN for missing cells. Raises InputError at text."""

    def place(index: int) -> str:
        return f"line {rows[index].line}, column {column + 1}"

    return parse_each_cell([cell_at(row.cells, column) for row in rows], partial(parse_number, mark=mark), place)

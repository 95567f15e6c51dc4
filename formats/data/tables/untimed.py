"""What the readers of tables with no times share: those of steady states, of unknowns and of solvent standards."""

import re
from functools import partial

import numpy as np

from ....model.errors import InputError
from ..source import Source
from .cells import clean, parse_number
from .columns import parse_each_cell
from .header import find_header
from .sheets import Row, Sheet, cell_at, previews, rows_below

# The name of a column of numbers that are no response: "cycle", "MW", "", "Req SD", "fitted response".
# The empty alternative takes a column with no name.
NO_RESPONSE_NAME = re.compile(
    r"(curve|run|cycle|well|index|no\.?|n|rep(licate)?|mw|contact time|flow( rate)?|)|(.*\b)?"
    r"(sd|std(ev)?|sem?|err(or)?|cv|fit(ted)?|residuals?|temp(erature)?)\b.*",
    re.I,
)


def has_times(source: Source) -> bool:
    """Return whether any sheet of a file has a column of times."""
    headers = (find_header(sheet, None) for sheet, _ in previews(source))
    return any(header is not None and header.has_data for header in headers)


def data_rows(sheet: Sheet, header_line: int, width: int, notes: list[str]) -> list[Row]:
    """Return the rows under a header of `width` cells, without any footers, each of which gets a note."""
    rows = rows_below(sheet, header_line)
    while rows and _is_footer(rows[-1]):
        footer = rows.pop()
        notes.append(f"Left out the footer in line {footer.line}.")
    for row in rows:
        if any(map(clean, row.cells[width:])):
            raise InputError(f"line {row.line}: has more cells than the header. Use decimal points.")
    return rows


def _is_footer(row: Row) -> bool:
    """Return whether a row is a single cell of text."""
    filled = [cell for cell in map(clean, row.cells) if cell]
    return len(filled) == 1 and not filled[0][0].isdigit()


def parse_column(rows: list[Row], column: int, mark: str) -> np.ndarray:
    """Return a column's numbers under the decimal `mark`, with NaN for missing cells. Raises InputError at text."""

    def place(index: int) -> str:
        return f"line {rows[index].line}, column {column + 1}"

    return parse_each_cell([cell_at(row.cells, column) for row in rows], partial(parse_number, mark=mark), place)

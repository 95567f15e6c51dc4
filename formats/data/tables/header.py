"""Finds a table's header among titles and metadata."""

import re
from dataclasses import dataclass, replace
from itertools import islice

from .cells import clean, is_missing, is_numeric, typed_unit
from .headings import TIME_UNITS, Heading, is_unit, parse_headings
from .sheets import Row, Sheet, cell_at, is_blank, is_comment

#: The header must be within this many lines of the top. docs/data.md states it.
_MAX_HEADER_LINE = 500
# A name, its axis, and perhaps a unit: "10 nM X", "10 nM - Y (RU)".
_NAME_AND_AXIS = re.compile(r"(?P<name>.{1,500}?)[ :.-]+(?P<axis>[xy])(?P<unit> ?[\[(].*[\])])?", re.I)
# A signal's heading, in lower case, that does not say which curve it is: "y", "data1", "response_2".
_GENERIC_SIGNAL = re.compile(r"(y|y values|data|signal|response|value)[ _.]?\d*")


@dataclass(frozen=True)
class Header:
    """A table's header, and the rows around it that are not blank.

    Attributes:
        headings: One for each column.
        line: The header's last line. The data lie below it.
        rows_above: The titles and metadata.
        first_rows: The first rows below, from which the columns' roles are judged.
    """

    headings: list[Heading]
    line: int
    rows_above: list[Row]
    first_rows: list[Row]

    @property
    def time_columns(self) -> list[int]:
        """The columns, from 0, whose headings name a time."""
        return [column for column, heading in enumerate(self.headings) if heading.is_time]

    @property
    def has_data(self) -> bool:
        """Whether the first row with anything in a time column has a time there."""
        time_columns = self.time_columns
        for row in self.first_rows:
            cells = [cell_at(row.cells, column) for column in time_columns]
            if not all(map(is_missing, cells)):
                return any(map(starts_like_a_time, cells))
        return False


def starts_like_a_time(cell: str) -> bool:
    """Return whether a cell looks like a time. One such as "5 s" counts, so that it can be refused by name later."""
    return is_numeric(cell) or (typed_unit(cell) or "").lower() in TIME_UNITS


def find_header(sheet: Sheet, time_column: str | None) -> Header | None:
    """Return the first row that names a time column and has times below it, or else the widest that names one.

    `time_column` is that column's name, or its number from 1, if the user gave it. With a number, a table needs no
    header, and one is made up. Returns None if no row will do.
    """
    rows = [row for row in islice(sheet.rows(), _MAX_HEADER_LINE) if not is_blank(row.cells)]
    headers_without_data = []
    for index, (line, cells) in enumerate(rows):
        if all(is_numeric(cell) or is_missing(cell) for cell in cells):
            if time_column and time_column.isdigit() and len(cells) >= max(2, int(time_column)):
                return Header(_numbered_headings(len(cells), int(time_column)), line - 1, rows[:index], rows[index:])
            continue
        headings = _parse_headings(cells, time_column)
        filled = [heading for heading in headings if heading.name or heading.unit]
        if len(filled) < 2 or not any(heading.is_time for heading in headings):
            continue
        if index > 0:
            headings = _with_names_from_above(headings, rows[index - 1].cells)
        below = [row for row in rows[index + 1 :] if not is_comment(row.cells)]
        header = _with_unit_row(Header(headings, line, rows[:index], below))
        if header.has_data:
            return header
        headers_without_data.append(header)
    # Of equally wide ones, the last wins.
    return max(reversed(headers_without_data), key=lambda header: len(header.headings), default=None)


def _numbered_headings(count: int, time_number: int) -> list[Heading]:
    return [Heading(f"column {number}", None, is_time=number == time_number) for number in range(1, count + 1)]


def _parse_headings(cells: list[str], time_column: str | None) -> list[Heading]:
    """Parse a row as headings. If the user gave a `time_column`, then just that one is the time."""
    headings = parse_headings(cells)
    if not any(heading.is_time for heading in headings):
        headings = _paired_headings(cells) or headings
    if time_column is None:
        return headings
    wanted = time_column.strip().lower()
    marked = []
    for number, (heading, cell) in enumerate(zip(headings, cells, strict=True), 1):
        is_wanted = wanted in (str(number), heading.name.lower(), clean(cell).lower())
        marked.append(replace(heading, is_time=is_wanted and not is_numeric(cell)))
    return marked


def _paired_headings(cells: list[str]) -> list[Heading] | None:
    """Parse headings such as "10 nM X" and "10 nM Y", or return None unless every X has its Y.

    Beside a column of times, or alone, such a letter is part of a name.
    """
    matches = [_NAME_AND_AXIS.fullmatch(clean(cell)) for cell in cells]
    x_names = {match["name"] for match in matches if match and match["axis"].lower() == "x"}
    y_names = {match["name"] for match in matches if match and match["axis"].lower() == "y"}
    if not x_names or x_names != y_names:
        return None
    with_axes = []
    for match, cell in zip(matches, cells, strict=True):
        if match:
            cell = f"{match['name']}{match['unit'] or ''}_{match['axis']}"
        with_axes.append(cell)
    return parse_headings(with_axes)


def _with_unit_row(header: Header) -> Header:
    """Return the header with the next row taken into it, if that row holds the columns' units."""
    if not header.first_rows:
        return header
    line, cells = header.first_rows[0]
    units = [clean(cell).strip("[]()") for cell in cells]
    units = ["" if unit in ("-", "–") else unit for unit in units]
    if any(map(starts_like_a_time, units)):
        return header
    time_unit = cell_at(units, header.time_columns[0]).lower()
    is_unit_row = time_unit in TIME_UNITS if time_unit else any(map(is_unit, units))
    if not is_unit_row:
        return header
    headings = [
        replace(heading, unit=cell_at(units, column) or heading.unit) for column, heading in enumerate(header.headings)
    ]
    return Header(headings, line, header.rows_above, header.first_rows[1:])


def _with_names_from_above(headings: list[Heading], cells_above: list[str]) -> list[Heading]:
    """Name repeated X, Y headings from the row above, if that has a title over every X or over every Y."""
    y_columns = [column for column, heading in enumerate(headings) if _GENERIC_SIGNAL.fullmatch(heading.name.lower())]
    x_columns = [column - 1 for column in y_columns]
    title_columns = [column for column, cell in enumerate(cells_above) if clean(cell)]
    if len(y_columns) < 2 or title_columns not in (y_columns, x_columns):
        return headings
    named = list(headings)
    for column, title_column in zip(y_columns, title_columns, strict=True):
        named[column] = replace(headings[column], name=clean(cells_above[title_column]))
    return named

"""Finding a table's header among titles and metadata."""

import re
from dataclasses import dataclass, replace
from itertools import islice

from .cells import clean, is_missing, is_numeric, typed_unit
from .headings import TIME_UNITS, Heading, is_unit, parse_heading
from .sheets import Row, Sheet, cell_at, is_comment

#: The header must be within this many lines of the top.
_HEAD = 500
_AXIS = re.compile(r"(.{1,500}?)[ :.-]+([xy])( ?[\[(].*[\])])?", re.I)
PLAIN = re.compile(r"(y|data|signal|response|value)[ _.]?\d*")


@dataclass(frozen=True)
class Header:
    headings: list[Heading]
    line: int  # data lie below it
    above: list[Row]
    sample: list[Row]  # the first rows below

    @property
    def times(self) -> list[int]:
        return [n for n, heading in enumerate(self.headings) if heading.time]

    @property
    def has_data(self) -> bool:
        """Whether the first row with anything in a time column has a time there."""
        rows = ([cell_at(cells, n) for n in self.times] for _, cells in self.sample)
        return any(map(starts_like_a_time, next((own for own in rows if not all(map(is_missing, own))), [])))


def starts_like_a_time(cell: str) -> bool:
    """Also with its unit typed in, which is refused later, and by name."""
    return is_numeric(cell) or (typed_unit(cell) or "").lower() in TIME_UNITS


def find_header(sheet: Sheet, time_column: str | None) -> Header | None:
    """The first row that names a time column and has times below it; or else the widest that names one."""
    rows = [(line, cells) for line, cells in islice(sheet.rows(), _HEAD) if any(map(clean, cells))]
    candidates = []
    for k, (line, cells) in enumerate(rows):
        if all(is_numeric(cell) or is_missing(cell) for cell in cells):
            if time_column and time_column.isdigit() and len(cells) >= max(2, int(time_column)):
                headings = [Heading(f"column {n}", None, n == int(time_column)) for n in range(1, len(cells) + 1)]
                return Header(headings, line - 1, rows[:k], rows[k:])
            continue
        headings = _headings(cells, time_column)
        if any(heading.time for heading in headings) and sum(bool(h.name or h.unit) for h in headings) > 1:
            headings = _named_from_above(headings, rows[k - 1][1] if k else [])
            below = [row for row in rows[k + 1 :] if not is_comment(row[1])]
            header = _with_unit_row(Header(headings, line, rows[:k], below))
            if header.has_data:
                return header
            candidates.append(header)
    return max(reversed(candidates), key=lambda header: len(header.headings), default=None)


def _headings(cells: list[str], time_column: str | None) -> list[Heading]:
    headings = [parse_heading(cell) for cell in cells]
    if not any(heading.time for heading in headings):
        headings = _paired(cells) or headings
    if time_column is None:
        return headings
    wanted = time_column.strip().lower()
    return [
        replace(heading, time=wanted in (str(n), heading.name.lower(), clean(cell).lower()) and not is_numeric(cell))
        for n, (heading, cell) in enumerate(zip(headings, cells, strict=True), 1)
    ]


def _paired(cells: list[str]) -> list[Heading] | None:
    """Headings like "10 nM X" and "10 nM Y". Beside a column of times, or alone, such a letter is part of a name."""
    found = [_AXIS.fullmatch(clean(cell)) for cell in cells]
    across, up = ({match[1] for match in found if match and match[2].lower() == axis} for axis in "xy")
    if not across or across != up:
        return None
    pairs = zip(found, cells, strict=True)
    return [parse_heading(f"{own[1]}{own[3] or ''}_{own[2]}" if own else cell) for own, cell in pairs]


def _with_unit_row(header: Header) -> Header:
    """Units may stand in a row of their own, under the names."""
    line, cells = header.sample[0] if header.sample else (0, [])
    units = [clean(cell).strip("[]()") for cell in cells]
    units = ["" if unit in ("-", "–") else unit for unit in units]
    time_unit = cell_at(units, header.times[0]).lower()
    if any(map(starts_like_a_time, units)) or not (time_unit in TIME_UNITS if time_unit else any(map(is_unit, units))):
        return header
    headings = [replace(heading, unit=cell_at(units, n) or heading.unit) for n, heading in enumerate(header.headings)]
    return Header(headings, line, header.above, header.sample[1:])


def _named_from_above(headings: list[Heading], above: list[str]) -> list[Heading]:
    """Repeated X, Y headings take their names from the row above, if it has one for each pair."""
    values = [n for n, h in enumerate(headings) if PLAIN.fullmatch(h.name.lower())]
    titles = [n for n, cell in enumerate(above) if clean(cell)]
    if len(values) > 1 and titles in (values, [n - 1 for n in values]):
        named = {n: replace(headings[n], name=clean(above[title])) for n, title in zip(values, titles, strict=True)}
        return [named.get(n, heading) for n, heading in enumerate(headings)]
    return headings

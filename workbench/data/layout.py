"""Finding a table's header among titles and metadata, and the role of each column."""

import re
from dataclasses import dataclass, field, replace
from itertools import islice

from flowsense.data.cells import clean, is_missing, is_numeric
from flowsense.data.headings import TIME_UNITS, Heading, is_unit, parse_heading
from flowsense.data.sheets import Row, Sheet
from flowsense.model.errors import InputError

_HEAD = 500
# In long form, these columns say which curve a row belongs to.
_LABEL = re.compile(
    r"(sensor|channel|curve|series|trace|variable|run|sample|cycle|injection|conc(entration)?\.?|name|id|units?)"
    r"([ _]?(id|name|no\.?|number))?"
)
_COUNTER = re.compile(r"|index|idx|row|no\.?|nr\.?|point|unnamed: ?\d+|date")
_FITTED = re.compile(r"(?<![a-z])(fit|fitted|residuals?)(?![a-z])")
_PLAIN = re.compile(r"(y|data|signal|response|value)[ _.]?\d*")


@dataclass
class Layout:
    """Columns count from 0. `pairs` holds each value column's time column."""

    headings: list[Heading]
    header_line: int  # data lie below it
    pairs: dict[int, int] = field(default_factory=dict)
    labels: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def find_layout(sheet: Sheet, time_column: str | None) -> Layout | None:
    """The first row that names a time column, and has times below it. None if there is none."""
    rows = [(line, cells) for line, cells in islice(sheet.rows(), _HEAD) if any(map(clean, cells))]
    for k, (line, cells) in enumerate(rows):
        if len(cells) < 2 or all(is_numeric(cell) or is_missing(cell) for cell in cells):
            if time_column and time_column.isdigit() and len(cells) >= max(2, int(time_column)):
                headings = [Heading(f"column {n}", None, n == int(time_column)) for n in range(1, len(cells) + 1)]
                return _assign(Layout(headings, line - 1, notes=_above(rows[:k])), rows[k:])
            continue
        headings = [parse_heading(cell) for cell in cells]
        if time_column:
            wanted = time_column.strip().lower()
            names = [
                (str(n), h.name.lower(), clean(cell).lower())
                for n, (h, cell) in enumerate(zip(headings, cells, strict=True), 1)
            ]
            headings = [replace(h, time=wanted in own) for h, own in zip(headings, names, strict=True)]
        times = [
            n for n, heading in enumerate(headings) if heading.time and not is_numeric(heading.name * bool(time_column))
        ]
        body = [row for row in rows[k + 1 :] if not is_comment(row[1])]
        if times and body and _is_unit_row(body[0][1], times):
            line, units = body.pop(0)
            units = [clean(unit).strip("[]()") for unit in units] + [""] * len(headings)
            headings = [replace(h, unit=unit or h.unit) for h, unit in zip(headings, units, strict=False)]
        first = next((own for _, own in body if not all(is_missing(_cell(own, n)) for n in times)), [])
        if any(is_numeric(_cell(first, n)) for n in times) and sum(bool(h.name or h.unit) for h in headings) > 1:
            headings = _named_from_above(headings, rows[k - 1][1] if k else [])
            return _assign(Layout(headings, line, notes=_above(rows[:k])), body)
    return None


def is_comment(cells: list[str]) -> bool:
    return bool(cells) and cells[0].lstrip().startswith(("#", "//")) and not is_missing(cells[0])


def _cell(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def _above(rows: list[Row]) -> list[str]:
    return [f"Left out {len(rows)} title or metadata rows above the header."] if rows else []


def _is_unit_row(cells: list[str], times: list[int]) -> bool:
    units = [clean(cell).strip("[]()") for cell in cells]
    if any(is_numeric(unit) for unit in units):
        return False
    return _cell(units, times[0]).lower() in TIME_UNITS or (not _cell(units, times[0]) and any(map(is_unit, units)))


def _named_from_above(headings: list[Heading], above: list[str]) -> list[Heading]:
    """Repeated X, Y headings take their names from the row above, if it has one for each pair."""
    values = [n for n, h in enumerate(headings) if _PLAIN.fullmatch(h.name.lower())]
    titles = [n for n, cell in enumerate(above) if clean(cell)]
    if len(values) > 1 and titles in (values, [n - 1 for n in values]):
        named = {n: replace(headings[n], name=clean(above[title])) for n, title in zip(values, titles, strict=True)}
        return [named.get(n, heading) for n, heading in enumerate(headings)]
    return headings


def _assign(layout: Layout, body: list[Row]) -> Layout:
    headings = layout.headings
    times = [n for n, heading in enumerate(headings) if heading.time]
    values: list[int] = []
    aside: dict[str, list[int]] = {"counters": [], "fitted": [], "text": []}
    for n, heading in enumerate(headings):
        name, cells = heading.name.lower(), [c for _, row in body if not is_missing(c := _cell(row, n))]
        if heading.time:
            continue
        if _FITTED.search(name):
            aside["fitted"].append(n)
        elif len(times) == 1 and _LABEL.fullmatch(name):
            layout.labels.append(n)
        elif _COUNTER.fullmatch(name) and not heading.unit:
            aside["counters"] += [n] * bool(cells)
        elif cells and not any(map(is_numeric, cells)) and not any(re.match(r"\W*\d", cell) for cell in cells):
            aside["text"].append(n)
        else:
            values.append(n)
    if not values and layout.labels:
        values.append(layout.labels.pop())
    for kind, what in (("counters", "unnamed or counting"), ("fitted", "fitted"), ("text", "text")):
        if aside[kind]:
            numbers = ", ".join(f"{n + 1} '{headings[n].name}'" for n in aside[kind][:3]) + " and so on" * (
                len(aside[kind]) > 3
            )
            layout.notes.append(f"Left out {len(aside[kind])} {what} columns: {numbers}.")

    for n in values:
        before = [time for time in times if time < n]
        if len(times) > 1 and (not before or before[-1] - 1 in times):
            raise InputError(
                f"line {layout.header_line}: it is not clear which time column goes with '{headings[n].name}'. "
                "Choose one with --time-column."
            )
        layout.pairs[n] = before[-1] if before else times[0]
    if not layout.pairs:
        raise InputError(f"line {layout.header_line}: the header names no measured signal. Export the raw curves too.")
    return layout

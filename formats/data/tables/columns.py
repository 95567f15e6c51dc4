"""The rows under a header, read into columns of numbers, a batch at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import batched, zip_longest

import numpy as np

from ....model.errors import InputError
from ...units import is_unit_of
from ..read_options import ReadOptions
from ..source import NoCurvesError
from .cells import (
    Clock,
    clean,
    decimal_mark,
    is_clock,
    is_missing,
    is_numeric,
    number,
    plain_numbers,
    typed_unit,
)
from .header import starts_like_a_time
from .headings import TIME_UNITS, is_unit, parse_heading
from .layout import Layout
from .sheets import Row, Sheet, first_cell, is_comment

MAX_ROWS = 5_000_000
SUMMARIES = frozenset({"total", "sum", "mean", "average"})


@dataclass
class Columns:
    """`numbers` has NaN for missing cells, and times in s. A row's `groups` entry indexes `labels`.

    A column's first bad cell stands in `faults`, and matters only if its curve is used.
    """

    lines: np.ndarray
    numbers: dict[int, np.ndarray]
    clocks: dict[int, Clock]
    groups: np.ndarray
    labels: list[tuple[str, ...]]
    faults: dict[int, str]


def read_columns(sheet: Sheet, layout: Layout, options: ReadOptions) -> Columns:
    """Adds what it leaves out to the layout's notes."""
    times = sorted(set(layout.pairs.values()))
    wanted = [*times, *layout.pairs]
    mark = {"point": ".", "comma": ",", None: None}[options.decimal]
    if mark is None and sheet.commas:
        rows = _data_rows(sheet, layout, times, [])
        mark = decimal_mark((line, cells[n]) for line, cells in rows for n in wanted if n < len(cells))
    mark = mark or "."
    if mark == ",":
        layout.notes.append("Read commas as decimal marks.")

    seconds = {n: _time_unit(layout, n, options) for n in times}
    clocks: dict[int, Clock] = {}
    parts: dict[int, list[np.ndarray]] = {n: [] for n in wanted}
    labels: dict[tuple[str, ...], int] = {}
    lines: list[np.ndarray] = []
    faults: dict[int, str] = {}
    groups = []
    for batch in batched(_data_rows(sheet, layout, times, layout.notes), 10_000):
        numbers = [line for line, _ in batch]
        if numbers[-1] > MAX_ROWS:
            raise InputError(f"has more than the limit of {MAX_ROWS:,} rows. Split it or thin it out.")
        columns = list(zip_longest(*(cells for _, cells in batch), fillvalue=""))
        columns += [("",) * len(batch)] * (len(layout.headings) - len(columns))
        for n in wanted:
            if n in times and not lines and any(map(is_clock, columns[n][:50])):
                clocks[n] = Clock(seconds[n] if seconds[n] in (60.0, 3600.0) else None)
            values = None if n in clocks else plain_numbers(columns[n], mark)
            if values is None:
                read = clocks.get(n) or partial(number, mark=mark)
                try:
                    values = one_by_one(columns[n], read, partial(_place, numbers, n, layout.headings[n].name))
                except InputError as error:
                    if times == [n]:
                        raise
                    faults.setdefault(n, str(error))
                    values = np.zeros(len(batch))
            parts[n].append(values)
        lines.append(np.array(numbers))
        keys = (
            zip(*(map(clean, columns[n]) for n in layout.labels), strict=True) if layout.labels else [()] * len(batch)
        )
        groups.append(np.array([labels.setdefault(key, len(labels)) for key in keys]))

    if not lines:
        raise NoCurvesError(f"line {layout.header_line}: has no rows of numbers under it. Export the data again.")
    joined = {n: np.concatenate(parts.pop(n)) for n in wanted}
    for n in times:
        joined[n] *= 1.0 if n in clocks else seconds[n] or 1.0
    if any(seconds[n] is None and n not in clocks for n in times):
        layout.notes.append("Took times for seconds, since the header gives no unit (see --time-unit).")
    return Columns(np.concatenate(lines), joined, clocks, np.concatenate(groups), list(labels), faults)


def _time_unit(layout: Layout, column: int, options: ReadOptions) -> float | None:
    stated, given = layout.headings[column].unit, options.time_unit
    if given and given.lower() not in TIME_UNITS:
        raise InputError(f"--time-unit '{given}' is unknown. Use ms, s, min or h.")
    own, asked = TIME_UNITS.get((stated or "").lower()), TIME_UNITS.get((given or "").lower())
    if own and asked and own != asked:
        raise InputError(
            f"line {layout.header_line}: times are in {stated}, and --time-unit says {given}. Drop the flag."
        )
    if stated and not (own or asked):
        raise InputError(f"line {layout.header_line}: '{stated}' is no known unit of time. Pass --time-unit.")
    return own or asked


def _data_rows(sheet: Sheet, layout: Layout, times: list[int], notes: list[str]) -> Iterator[Row]:
    """Rows that hold data. Text may follow the data, but only comments and repeated headers may interrupt it."""
    width, first, skipped = len(layout.headings), times[0], 0
    footer: Row | None = None
    for line, cells in sheet.rows():
        if line <= layout.header_line:
            continue
        if (lead := first_cell(cells)).lower() in SUMMARIES:
            skipped += 1
            continue
        if footer or len(cells) <= first or not cells[first][:1].isdigit() or lead[:1] == "#":
            own = [cells[n] for n in times if n < len(cells) and not is_missing(cells[n])]
            if all(map(is_missing, cells)):
                continue
            if is_comment(cells) or (own and parse_heading(own[0]) == layout.headings[first]):
                skipped += 1
                continue
            if not any(map(starts_like_a_time, own)) and (own or not any(map(is_numeric, cells))):
                footer, skipped = footer or (line, own or cells), skipped + 1
                continue
            if footer:
                text = next(filter(None, map(clean, footer[1])))
                raise InputError(
                    f"line {footer[0]}: '{text}' stands among the data and is no time. Mend or remove that row."
                )
        if len(cells) > width and not all(map(is_missing, cells[width:])):
            raise InputError(
                f"line {line}: has {len(cells)} cells under a header of {width}. "
                "If numbers have decimal commas, save the file with semicolons or tabs between cells."
            )
        yield line, cells
    if skipped:
        where = f", such as line {footer[0]}" if footer else ""
        notes.append(f"Left out {skipped} comment, heading, total or footer rows{where}.")


def _place(lines: list[int], column: int, name: str, row: int) -> str:
    return f"line {lines[row]}, column {column + 1} '{name}'"


def one_by_one(cells: Sequence[str], read: Callable[[str], float], place: Callable[[int], str]) -> np.ndarray:
    """The slow way, which names the first bad cell by the `place` of its index."""
    values = np.empty(len(cells))
    for k, cell in enumerate(cells):
        try:
            values[k] = read(cell)
        except InputError as error:
            raise InputError(f"{place(k)}: {error}") from None
        except ValueError:
            fault = "is not a number like the others. Mend it or leave the cell blank; --decimal sets the decimal mark"
            if (unit := typed_unit(cell)) and (is_unit(unit) or is_unit_of(unit, unit)):
                fault = f"has a unit in the cell. Leave only the number there; units go in the header, as in [{unit}]"
            raise InputError(f"{place(k)}: '{cell.strip()[:40]}' {fault}.") from None
    return values

"""One name over each pair of times and values, and no other header. Octet's raw .xls export is such a text."""

import re
from dataclasses import replace

from ....model.response import Data, Stated
from ..read_options import ReadOptions
from ..source import Source
from ..tables.cells import is_numeric
from ..tables.curves import read_sheets
from ..tables.headings import parse_heading
from ..tables.sheets import Sheet, cell_at, openings, with_header
from .cycles import UNIT

_WELL = re.compile(r"(t\d+)?[A-P]\d\d?", re.I)


def _sheets(source: Source) -> list[Sheet]:
    """With a heading for each column."""
    found = []
    for sheet, rows in openings(source):
        first = next((k for k, (_, cells) in enumerate(rows) if sum(map(is_numeric, cells)) > 1), 0)
        if not first or any(parse_heading(cell).time for _, cells in rows[:first] for cell in cells):
            continue
        (line, names), numbers = rows[first - 1], rows[first][1]
        left = next(n for n, cell in enumerate(numbers) if cell)
        pairs = [(cell_at(names, n), cell_at(names, n + 1)) for n in range(left, len(numbers), 2) if numbers[n]]
        if all(name and not gap for name, gap in pairs) and is_numeric(cell_at(numbers, left + 2 * len(pairs) - 1)):
            header = [
                f"{own}_{axis}" for name, _ in pairs for own, axis in ((parse_heading(name).name, "X"), (name, "Y"))
            ]
            found.append(with_header(sheet, line, [""] * left + header))
    return found


def owns(source: Source) -> bool:
    return bool(_sheets(source))


def read(source: Source, options: ReadOptions) -> Data:
    sheets = [own for own in _sheets(source) if options.sheet in (None, own.worksheet)] or _sheets(source)
    # Each pair has its own times, whichever one the flag names.
    data = read_sheets(source.name, sheets, replace(options, time_column=None))
    if not all(_WELL.fullmatch(curve.name) or curve.name.lower() == "temperature" for curve in data.curves):
        return data
    curves = (replace(c, unit=c.unit or UNIT, stated=Stated(probe=c.name, tip=True)) for c in data.curves)
    return replace(data, curves=tuple(curves), notes=(*data.notes, "Took it for a raw Octet export, in nm."))

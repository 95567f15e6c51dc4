"""Files as rows of text cells: delimited text, and the worksheets of a workbook."""

import csv
import datetime
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from ....model.errors import InputError
from ..source import NoCurvesError, Source
from . import workbooks
from .cells import clean, is_missing

# What a spreadsheet shows for a failed formula, in any language: #DIV/0!, #NAME?, #WERT!, #¡VALOR!
_FORMULA_ERROR = re.compile(r"#[¡¿]?[^\W\d_a-z]+(/0)?[!?]")
# Spreadsheets count days from here, and show a duration of a day or more as a date soon after.
_DAY_ZERO = datetime.datetime(1899, 12, 31)
_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}

#: A line number from 1, and that line's cells.
type Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Sheet:
    """One way to see a file as a table. `rows` starts from the top each time it is called."""

    description: str
    rows: Callable[[], Iterator[Row]]
    worksheet: str | None = None
    commas: bool = True  # whether a cell can hold one


def open_sheets(source: Source, worksheet: str | None = None) -> list[Sheet]:
    """A workbook's worksheets, or a text file split by each delimiter that it might use, likeliest first."""
    path = source.path
    if source.raw.startswith(workbooks.MARKS):
        if (key := ("worksheets", worksheet)) not in source.parsed:
            source.parsed[key] = workbooks.worksheets(source.raw, path, worksheet)
        return [
            Sheet(f"worksheet '{name}'", lambda own=sheet: text_rows(own.rows()), name)  # type: ignore[misc]
            for name, sheet in source.parsed[key].items()
        ]
    text, encoding = source.decoded
    if not text.strip():
        raise NoCurvesError(f"{path}: is empty. Export the data again.")
    declared = re.match(r'"?sep=(.)"?\s*\n', text, re.IGNORECASE)
    return [
        Sheet(
            f"{encoding} text split by {name}",
            partial(_split, text, delimiter, path),
            commas="," in text and (delimiter != "," or '"' in text),
        )
        for delimiter, name in _DELIMITERS.items()
        if delimiter in source.head and (not declared or declared[1] == delimiter)
    ]


def openings(source: Source, count: int = 40) -> list[tuple[Sheet, list[Row]]]:
    """Each way to see a file as a table, with its first rows that are not blank. None, if it is no table."""
    if "openings" not in source.parsed:
        found = source.parsed["openings"] = []
        with suppress(InputError):
            for sheet in open_sheets(source):
                with suppress(InputError):
                    rows = ((line, [clean(cell) for cell in cells]) for line, cells in islice(sheet.rows(), count))
                    found.append((sheet, [(line, cells) for line, cells in rows if any(cells)]))
    return source.parsed["openings"]


def with_header(sheet: Sheet, line: int, header: list[str], cut: bool = False) -> Sheet:
    """The rows from `line` on, under other headings. `cut` drops the cells that have none."""

    def rows() -> Iterator[Row]:
        yield line, header
        for number, cells in sheet.rows():
            if number > line:
                yield number, cells[: len(header)] if cut else cells

    return replace(sheet, rows=rows)


def _split(text: str, delimiter: str, path: Path) -> Iterator[Row]:
    lines = (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))
    if delimiter == " ":
        # A unit in brackets belongs to the name before it, and a quoted name may hold spaces.
        cell = re.compile(r'"([^"]*)"|(\S+(?: [\[(][^\])]*[\])]+)?)')
        for number, line in enumerate(lines, 1):
            yield number, ["".join(parts) for parts in cell.findall(line)]
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}: line {reader.line_num}: {error}. Look for an unclosed quote above it.") from None


def text_rows(rows: Iterable[Iterable[Any]]) -> Iterator[Row]:
    """Typed cells as the text that a CSV file would hold, so that one reader serves both."""
    for number, row in enumerate(rows, 1):
        yield number, [_text(cell) for cell in row]


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.date) and cell.year == 1900 and cell.month < 3:
        clock = cell.time() if isinstance(cell, datetime.datetime) else datetime.time()
        cell = datetime.datetime.combine(cell, clock) - _DAY_ZERO
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(abs(cell.total_seconds()), 60)
        return f"{'-' * (cell.total_seconds() < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if cell is None else str(cell).removesuffix(".0")


def cell_at(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def first_cell(cells: list[str]) -> str:
    """The first that is not empty, since a table may start in any column."""
    return next(filter(None, cells), "")


def is_comment(cells: list[str]) -> bool:
    first = first_cell(cells).strip()
    return first.startswith(("#", "//")) and not is_missing(first) and not _FORMULA_ERROR.fullmatch(first)

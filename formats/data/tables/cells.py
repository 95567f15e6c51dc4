"""Cells as numbers and as times."""

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from ....model.errors import InputError

MISSING = frozenset(
    {
        "",
        "nan",
        "-nan",
        "#n/a",
        "n/a",
        "na",
        "#na",
        "<na>",
        "nat",
        "null",
        "none",
        "-",
        "--",
        "—",
        "–",
        "#nv",
        "#n/d",
    }
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_NUMBER_LIKE = re.compile(r"[-+]?[.,]?\d[\d.,' ]*([eE][-+]?\d+)?")
_WITH_UNIT = re.compile(r"[-+]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)? ?([^\W\d_][^\s,;]{0,11})")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{group}]\d{{3}})+({re.escape(mark)}\d*)?")
    for mark, group in ((".", ", '"), (",", ". '"))
}
_CLOCK = re.compile(
    r"(?:(?P<date>\d[\d./-]{5,9})[T ]+)?(?P<sign>-?)(?P<clock>\d+:\d\d?(?::\d\d?)?(?:[.,]\d+)?)"
    r" ?(?P<half>[ap]m)?(?:z|[-+]\d\d:?\d\d)?",
    re.I,
)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def clean(cell: str) -> str:
    """Without padding, invisible marks, a spreadsheet's text prefix, or a typographic minus."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", re.sub("[\u200b-\u200f\u2060\ufeff]", "", cell)).replace("−", "-")
    return cell.strip().removeprefix("'")


def is_missing(cell: str) -> bool:
    return clean(cell).lower() in MISSING


def is_numeric(cell: str) -> bool:
    """Whether a cell looks like a number or a time, in any convention."""
    cell = clean(cell)
    return bool(_NUMBER_LIKE.fullmatch(cell) or is_clock(cell))


def typed_unit(cell: str) -> str | None:
    """The unit of a cell like "12.5 RU"."""
    match = _WITH_UNIT.fullmatch(cell := clean(cell))
    return match[1] if match and not is_numeric(cell) else None


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(clean(cell)) or _ISO_DATE.fullmatch(clean(cell)))


def decimal_mark(cells: Iterable[tuple[int, str]]) -> str:
    """The decimal mark, from the first of these (line, cell) pairs that can be read one way only."""
    doubtful, points = None, False
    for line, cell in cells:
        if ("," not in cell and "." not in cell) or not _NUMBER_LIKE.fullmatch(cell := clean(cell)):
            continue
        if "," not in cell:
            points = points or not _GROUPED[","].fullmatch(cell)
        elif not _GROUPED["."].fullmatch(cell):
            return ","
        elif "." in cell or cell.count(",") > 1:
            return "."
        else:
            doubtful = doubtful or (line, cell)
    if doubtful and not points:
        line, cell = doubtful
        raise InputError(
            f"line {line}: '{cell}' could have a decimal comma or a thousands separator. "
            "Pass --decimal comma or --decimal point."
        )
    return "."


def number(cell: str, mark: str) -> float:
    """A cell's value, NaN if it is missing. Raises ValueError if it is text."""
    cell = clean(cell)
    if cell.lower() in MISSING:
        return math.nan
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(rf"[^-+\d{mark}]", "", cell)
    elif mark == "," and "." in cell:
        raise ValueError(cell)
    cell = cell.replace(mark, ".")
    if not _NUMBER.fullmatch(cell) or math.isinf(value := float(cell)):
        raise ValueError(cell)
    return value


def plain_numbers(cells: Sequence[str], mark: str) -> np.ndarray | None:
    """The fast way through a column of clean numbers and blanks. None if any cell needs a closer look."""
    joined = "".join(cells)
    if re.search(rf"[^-+\d{mark}eE]", joined):
        return None
    try:
        values = np.array([float(cell.replace(",", ".") or "nan") for cell in cells])
    except ValueError:
        return None
    return None if np.isinf(values).any() else values


class Clock:
    """Reads times like 1:02:03.5, with or without a date. `first_field` is the size in s of the 1 in 1:02."""

    def __init__(self, first_field: float | None) -> None:
        self._first_field = first_field
        self._date: str | None = None

    def __call__(self, cell: str) -> float:
        cell = clean(cell)
        if cell.lower() in MISSING:
            return math.nan
        match = _CLOCK.fullmatch(f"{cell} 0:00:00" if _ISO_DATE.fullmatch(cell) else cell)
        if not match:
            raise ValueError(cell)
        fields = [float(part) for part in match["clock"].replace(",", ".").split(":")]
        size = 3600.0 if len(fields) == 3 or match["date"] or match["half"] else self._first_field
        if re.fullmatch(r"\d+:\d+[.,]\d+", match["clock"]):
            size = 60.0
        if size is None:
            raise InputError(
                f"'{cell}' could be minutes and seconds, or hours and minutes. Pass --time-unit min or --time-unit h."
            )
        if match["half"]:
            fields[0] = fields[0] % 12 + 12 * (match["half"].lower() == "pm")
        seconds = sum(part * size / 60**k for k, part in enumerate(fields))
        return (-seconds if match["sign"] else seconds) + self._days(match["date"]) * 86400

    def _days(self, date: str | None) -> int:
        """Days since the first date. Local date formats are ambiguous, so there the clock's wrap counts the days."""
        if date is None or not _ISO_DATE.fullmatch(date):
            return 0
        self._date = self._date or date
        return (datetime.date.fromisoformat(date) - datetime.date.fromisoformat(self._date)).days

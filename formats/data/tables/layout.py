"""The role of each column: time, signal, label, or none."""

import re
from dataclasses import dataclass

from ....model.errors import InputError
from ..source import NoCurvesError
from .cells import is_missing
from .header import Header
from .headings import Heading, signal_unit
from .sheets import Row, cell_at

# In long form, these columns say which curve a row belongs to.
_LABEL = re.compile(
    r"(sensor|channel|curve|series|trace|variable|run|sample|cycle|injection|replicate|conc(entration)?\.?|name|id|units?)"
    r"([ _]?(id|name|no\.?|number))?"
)
_COUNTER = re.compile(r"|index|idx|row|no\.?|nr\.?|point|unnamed: ?\d+|date")
_FITTED = re.compile(r"(?<![a-z])(fit|fitted|residuals?)(?![a-z])")


@dataclass(frozen=True)
class Layout:
    """Columns count from 0. `pairs` holds each signal column's time column. Readers add to `notes`."""

    headings: list[Heading]
    header_line: int
    pairs: dict[int, int]
    labels: list[int]
    notes: list[str]
    above: list[Row]


def assign_roles(header: Header) -> Layout:
    headings = header.headings
    roles: dict[str, list[int]] = {}
    for n in range(len(headings)):
        roles.setdefault(_role(header, n), []).append(n)
    labels, signals = roles.get("label", []), roles.get("signal", [])
    if not signals and labels:
        signals.append(labels.pop())
    if not signals:
        raise NoCurvesError(f"line {header.line}: the header names no measured signal. Export the raw curves too.")

    notes = [f"Left out {len(header.above)} title or metadata rows above the header."] * bool(header.above)
    for role in ("unnamed or counting", "fitted", "text"):
        if aside := roles.get(role):
            some = ", ".join(f"{n + 1} '{headings[n].name}'" for n in aside[:3])
            notes.append(f"Left out {len(aside)} {role} columns: {some}{' and so on' * (len(aside) > 3)}.")
    return Layout(headings, header.line, {n: _time_column(header, n) for n in signals}, labels, notes, header.above)


def _role(header: Header, column: int) -> str:
    heading = header.headings[column]
    name, cells = heading.name.lower(), [c for _, row in header.sample if not is_missing(c := cell_at(row, column))]
    if heading.time:
        return "time"
    if _FITTED.search(name):
        return "fitted"
    if len(header.times) == 1 and _LABEL.fullmatch(name) and not _is_measured(heading):
        return "label"
    if _COUNTER.fullmatch(name) and not heading.unit:
        return "unnamed or counting" if cells else "empty"
    return "text" if cells and not any(re.match(r"\W*\d", cell) for cell in cells) else "signal"


def _is_measured(heading: Heading) -> bool:
    """A column "sample [RU]" is a signal, whereas "concentration [nM]" is a label."""
    return bool(heading.unit and signal_unit(heading.unit))


def _time_column(header: Header, column: int) -> int:
    """The only one; or else the one with the same name or number; or else the nearest to the left."""
    times, name = header.times, header.headings[column].name
    namesakes = [n for n in times if header.headings[n].name == name]
    if len(times) == 1 or len(namesakes) == 1:
        return (namesakes or times)[0]
    # X1 ... Xn may all stand before Y1 ... Yn.
    numbered = [n for n in times if name[1:].isdigit() and header.headings[n].name.lower() == f"x{name[1:]}"]
    if len(numbered) == 1:
        return numbered[0]
    before = [n for n in times if n < column]
    if not before or before[-1] - 1 in times:
        raise InputError(
            f"line {header.line}: it is not clear which time column goes with '{name}'. Choose one with --time-column."
        )
    return before[-1]

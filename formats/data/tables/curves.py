"""From a table's rows to curves."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ....model.errors import InputError
from ....model.response import Curve, Data
from ...units import is_unit_of, to_si
from ..read_options import ReadOptions
from ..source import NoCurvesError
from .cells import is_clock
from .columns import Columns, read_columns
from .header import Header, find_header
from .headings import TIME_UNITS, Heading, parse_heading, signal_unit
from .layout import Layout, assign_roles
from .sheets import Sheet
from .stated import stated_above, stated_in_labels

_DAY = 86400.0
_TEMPERATURE = re.compile(r"(\w+[ _])?temp(erature)?\.?( ?\d*| ?\(.*\))", re.I)


@dataclass(frozen=True, eq=False)
class SetAside(Curve):
    """A column that is no use as a curve. With a `fault` it is an error to use it; otherwise it takes --curves."""

    reason: str = ""
    fault: bool = False


def read_sheets(source: str, sheets: list[Sheet], options: ReadOptions) -> Data:
    """The curves of the first sheet that shows any. `source` names it in messages."""
    with naming(source):
        sheet, header = _choose(sheets, options)
        layout = assign_roles(header)
        columns = read_columns(sheet, layout, options)
        _set_time_zero(columns, layout, options)
        curves = tuple(_curves(source, columns, layout, options))
        if not curves:
            raise InputError("has no measured values under its header. Export the data again.")
    return Data(source, curves, (summary(source, sheet.description, curves), *dict.fromkeys(layout.notes)))


@contextmanager
def naming(source: str) -> Iterator[None]:
    """Put the file's name before any error that lacks it."""
    try:
        yield
    except InputError as error:
        raise type(error)(str(error) if str(error).startswith(source) else f"{source}: {error}") from None


def summary(source: str, kind: str, curves: Sequence[Curve]) -> str:
    curves = [curve for curve in curves if not isinstance(curve, SetAside)] or curves
    samples = sum(len(curve.times) for curve in curves)
    start, end = min(curve.times[0] for curve in curves), max(curve.times[-1] for curve in curves)
    return f"Read {source} as {kind}: {len(curves)} curve(s), {samples:,} samples, {start:g} to {end:g} s."


def time_zero(options: ReadOptions) -> float | None:
    """In s, for a file whose times are plain numbers."""
    with naming("--time-zero"):
        return to_si(options.time_zero, "s") if options.time_zero else None


def _choose(sheets: list[Sheet], options: ReadOptions) -> tuple[Sheet, Header]:
    """The first way of reading that shows data; or else a header, so that errors can name a line."""
    found = [(sheet, header) for sheet in sheets if (header := find_header(sheet, options.time_column))]
    if not found:
        named = f"a column '{options.time_column}'" if options.time_column else "a time column (time, t, X, ..._X)"
        raise NoCurvesError(f"has no header that names {named} and a signal. Name or number it with --time-column.")
    filled = [(sheet, header) for sheet, header in found if header.has_data]
    if len(names := [sheet.worksheet for sheet, _ in filled if sheet.worksheet]) > 1:
        raise InputError(f"has data in the worksheets {names}. Choose one with --sheet.")
    return (filled or found)[0]


def _set_time_zero(columns: Columns, layout: Layout, options: ReadOptions) -> None:
    """Shift the times in place, so that the injection starts at 0."""
    clocked = [columns.numbers[n] for n in columns.clocks]
    for times in clocked:
        known = np.isfinite(times)
        # With no date, midnight shows as a jump back.
        if known.any() and np.ptp(times[known]) < _DAY:
            times[known] = np.unwrap(times[known], period=_DAY)
    zero, clock = 0.0, next(iter(columns.clocks.values()), None)
    if options.time_zero and clock and is_clock(options.time_zero):
        with naming("--time-zero"):
            zero = clock(options.time_zero)
    elif options.time_zero:
        zero = time_zero(options) or 0.0
    elif clocked and (first := min(np.nanmin(times) for times in clocked)) >= 3600:
        zero = first
        layout.notes.append("Took the clock for the time of day, and the first sample for 0 s (see --time-zero).")
    for n in set(layout.pairs.values()):
        columns.numbers[n] -= zero


def _curves(source: str, columns: Columns, layout: Layout, options: ReadOptions) -> Iterator[Curve]:
    order = np.argsort(columns.groups, kind="stable")
    members = np.split(order, np.cumsum(np.bincount(columns.groups))[:-1])
    gaps, seen, above = 0, set(), stated_above(layout)
    for labels, rows in zip(columns.labels, members, strict=True):
        prefix, row_unit = _label(layout, labels, columns.lines[rows[0]])
        for n, time_column in layout.pairs.items():
            heading = layout.headings[n]
            name = f"{prefix} {heading.name}".strip() if len(layout.pairs) > 1 or not prefix else prefix
            name = name if name and name not in seen else f"{name} (column {n + 1})".strip()
            seen.add(name)
            times, values = columns.numbers[time_column][rows], columns.numbers[n][rows]
            timed, measured = np.isfinite(times), np.isfinite(values)
            if (lost := measured & ~timed).any():
                layout.notes.append(
                    f"Left out {lost.sum()} values of '{name}' that have no time, "
                    f"from line {columns.lines[rows][lost][0]}."
                )
            keep = timed & measured
            if not keep.any():
                layout.notes.append(f"Left out '{name}', which is empty.")
                continue
            gaps += int((timed & ~measured).sum())
            times, values = times[keep], values[keep]
            stated = above.get(n) or stated_in_labels(layout, labels)
            try:
                if fault := columns.faults.get(time_column) or columns.faults.get(n):
                    raise InputError(fault)
                times, values = in_order(times, values, columns.lines[rows][keep], name, layout.notes)
                if reason := _no_signal(heading, times, values) if len(layout.pairs) > 1 else None:
                    yield SetAside(name, times, values, None, reason=reason)
                else:
                    unit = checked_unit(row_unit or heading.unit, options, layout.header_line)
                    yield Curve(name, times, values, unit, stated=stated)
            except InputError as error:
                yield SetAside(name, times, values, reason=f"{source}: {error}", fault=True)
    if gaps:
        layout.notes.append(f"Left out {gaps:,} blank or missing values.")


def _no_signal(heading: Heading, times: np.ndarray, values: np.ndarray) -> str | None:
    if _TEMPERATURE.fullmatch(heading.name) or (heading.unit or "").lower() in ("°c", "c", "degc", "k"):
        return "is a temperature"
    if len(times) < 5 or (heading.unit and heading.unit.lower() not in TIME_UNITS):
        return None
    steps, span = np.diff(values), times[-1] - times[0]
    # Another curve's clock may be sampled a little earlier or later.
    clocks = (np.ptp(values * size - times) < 0.002 * span for size in set(TIME_UNITS.values()) | {_DAY})
    return "counts time" if heading.unit or (steps == 1).all() or any(clocks) else None


def _label(layout: Layout, labels: tuple[str, ...], line: int) -> tuple[str, str | None]:
    """The name that a long-form row's labels spell, and its unit if a column gives one."""
    words, unit = [], None
    for n, label in zip(layout.labels, labels, strict=True):
        heading = layout.headings[n]
        if heading.name.lower() in ("unit", "units"):
            unit = label or None
        elif not label:
            raise InputError(f"line {line}: has no {heading.name}. Fill it in on every row.")
        elif heading.unit:
            words.append(f"{label} {heading.unit}")
        elif label.isdigit():
            words.append(f"{heading.name.replace('_', ' ').split()[0]} {label}")
        else:
            inner = parse_heading(label)
            words.append(inner.name if inner.unit else label)
            unit = unit or inner.unit
    return " ".join(words), unit


def in_order(
    times: np.ndarray, values: np.ndarray, lines: np.ndarray, name: str, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    steps = np.diff(times)
    order = np.argsort(times, kind="stable")
    repeats = int((np.diff(times[order]) == 0).sum())
    if (steps < 0).any():
        if repeats > max(2, 0.05 * len(times)):
            raise InputError(
                f"line {lines[1:][steps < 0][0]}: the times of '{name}' start again. "
                "Add a column named run or sensor that tells the curves apart."
            )
        notes.append("Sorted rows whose times were out of order.")
    if repeats > 0.4 * len(times):
        raise InputError(
            f"line {lines[1:][steps == 0][0]}: '{name}' has several values at most times. If they belong to different "
            "curves, name the column that tells them apart sensor or run; otherwise export times with more digits."
        )
    if repeats:
        notes.append(f"Kept {repeats} samples of '{name}' that repeat a time.")
    return times[order], values[order]


def checked_unit(stated: str | None, options: ReadOptions, line: int) -> str | None:
    def spelt(unit: str | None) -> str | None:
        return unit and (signal_unit(unit) or (unit if is_unit_of(unit, unit) else None))

    own, given = spelt(stated), spelt(options.signal_unit)
    if options.signal_unit and not given:
        raise InputError(f"--signal-unit '{options.signal_unit}' is unknown. Use one such as RU, nA, ratio or mol/m^2.")
    if stated and not (own or given):
        raise InputError(
            f"line {line}: '{stated}' is no known unit of a signal. Pass --signal-unit, or choose others with --curves."
        )
    return own or given

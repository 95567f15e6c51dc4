"""The one reader of measured data, for files, arrays and data frames."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from flowsense.data.cells import is_clock
from flowsense.data.columns import Columns, read_columns
from flowsense.data.header import Header, find_header
from flowsense.data.headings import parse_heading, signal_unit
from flowsense.data.layout import Layout, assign_roles
from flowsense.data.options import ReadOptions
from flowsense.data.sheets import Sheet, open_sheets, text_rows
from flowsense.model.errors import InputError
from flowsense.model.response import Curve, Response
from flowsense.model.units import is_unit_of, to_si

_DAY = 86400.0


@dataclass(frozen=True)
class Data:
    """Measured curves, and `notes` on what was read and what was left out."""

    source: str
    curves: tuple[Curve, ...]
    notes: tuple[str, ...] = ()


def read_data(source: Any, options: ReadOptions | None = None) -> Data:
    """Read a CSV, TSV, text or xlsx file, a data frame, a dict of columns, or arrays.

    Arrays are a pair (times, values[time, sensor]), or one array whose first column is time.
    """
    options = options or ReadOptions()
    if isinstance(source, Data):
        data = source
    elif isinstance(source, Response):
        data = Data("response", tuple(source.curves()))
    elif isinstance(source, str | os.PathLike):
        data = _read(str(source), open_sheets(Path(source), options), options)
    else:
        data = _read("data", [_in_memory(source)], options)
    return _select(data, options)


def _in_memory(source: Any) -> Sheet:
    if hasattr(source, "itertuples"):
        if not any(parse_heading(str(name)).time for name in source.columns) and source.index.name:
            source = source.reset_index()
        return Sheet("a data frame", lambda: text_rows(chain([source.columns], source.itertuples(index=False))))
    try:
        if isinstance(source, Mapping):
            names, rows = list(source), list(zip(*source.values(), strict=True))
        else:
            table = np.column_stack(source) if isinstance(source, tuple) else np.asarray(source)
            names, rows = (
                ["time [s]", *(f"curve {k}" for k in range(1, table.shape[1]))],
                table.astype(float).tolist(),
            )
    except (TypeError, ValueError, IndexError):
        raise InputError(
            "Data must be a path, a data frame, a dict of columns, or (times, values) of equal length."
        ) from None
    return Sheet("arrays", lambda: text_rows(chain([names], rows)))


def _read(source: str, sheets: list[Sheet], options: ReadOptions) -> Data:
    try:
        sheet, header = _choose(sheets, options)
        layout = assign_roles(header)
        columns = read_columns(sheet, layout, options)
        _set_time_zero(columns, layout, options)
        curves = tuple(_curves(columns, layout, options))
        if not curves:
            raise InputError("has no measured values under its header. Export the data again.")
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(source) else f"{source}: {error}") from None
    samples = sum(len(curve.times) for curve in curves)
    start, end = min(curve.times[0] for curve in curves), max(curve.times[-1] for curve in curves)
    summary = (
        f"Read {source} as {sheet.description}: {len(curves)} curve(s), {samples:,} samples, {start:g} to {end:g} s."
    )
    return Data(source, curves, (summary, *dict.fromkeys(layout.notes)))


def _choose(sheets: list[Sheet], options: ReadOptions) -> tuple[Sheet, Header]:
    """The first way of reading that shows data; or else a header, so that errors can name a line."""
    found = [(sheet, header) for sheet in sheets if (header := find_header(sheet, options.time_column))]
    if not found:
        named = f"a column '{options.time_column}'" if options.time_column else "a time column (time, t, X, ..._X)"
        raise InputError(f"has no header that names {named} and a signal. Name or number it with --time-column.")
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
    if options.time_zero:
        try:
            zero = clock(options.time_zero) if clock and is_clock(options.time_zero) else to_si(options.time_zero, "s")
        except InputError as error:
            raise InputError(f"--time-zero: {error}") from None
    elif clocked and (first := min(np.nanmin(times) for times in clocked)) >= 3600:
        zero = first
        layout.notes.append("Took the clock for the time of day, and the first sample for 0 s (see --time-zero).")
    for n in set(layout.pairs.values()):
        columns.numbers[n] -= zero


def _curves(columns: Columns, layout: Layout, options: ReadOptions) -> Iterator[Curve]:
    order = np.argsort(columns.groups, kind="stable")
    members = np.split(order, np.cumsum(np.bincount(columns.groups))[:-1])
    gaps, seen = 0, set()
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
            times, values = _in_order(times[keep], values[keep], columns.lines[rows][keep], name, layout.notes)
            yield Curve(name, times, values, _unit(row_unit or heading.unit, options, layout.header_line))
    if gaps:
        layout.notes.append(f"Left out {gaps:,} blank or missing values.")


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


def _in_order(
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


def _unit(stated: str | None, options: ReadOptions, line: int) -> str | None:
    def spelt(unit: str | None) -> str | None:
        return unit and (signal_unit(unit) or (unit if is_unit_of(unit, unit) else None))

    own, given = spelt(stated), spelt(options.signal_unit)
    if options.signal_unit and not given:
        raise InputError(f"--signal-unit '{options.signal_unit}' is unknown. Use one such as RU, nA, ratio or mol/m^2.")
    if stated and not (own or given):
        raise InputError(f"line {line}: '{stated}' is no known unit of a signal. Pass --signal-unit.")
    return own or given


def _select(data: Data, options: ReadOptions) -> Data:
    curves, notes = list(data.curves), list(data.notes)
    if options.curves:
        chosen: list[int] = []
        for wanted in map(str, options.curves):
            matches = [k for k, curve in enumerate(curves) if wanted.lower() in curve.name.lower()]
            exact = [k for k in matches if curves[k].name.lower() == wanted.lower()]
            matches = [k for k in range(len(curves)) if k + 1 == int(wanted)] if wanted.isdigit() else exact or matches
            if not matches:
                listing = "; ".join(f"{k} '{curve.name}'" for k, curve in enumerate(curves[:30], 1))
                raise InputError(f"{data.source}: --curves '{wanted}' matches none of: {listing}.")
            chosen += [k for k in matches if k not in chosen]
        notes.append(f"Used {len(chosen)} of the {len(curves)} curves, as --curves asks.")
        curves = [curves[k] for k in chosen]
    if options.sensors:
        if len(options.sensors) != len(curves):
            raise InputError(f"{data.source}: --sensors gives {len(options.sensors)} numbers for {len(curves)} curves.")
        curves = [replace(curve, sensor=number - 1) for curve, number in zip(curves, options.sensors, strict=True)]
    return Data(data.source, tuple(curves), tuple(notes))

"""Carterra's exports, as text or workbooks: a curve in each row under Label, X1, Y1, ..., or in two columns."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ....model.errors import InputError
from ....model.response import Curve, Data, Stated
from ..read_options import ReadOptions
from ..source import Source
from ..tables.cells import clean, decimal_mark, is_missing, is_numeric, number, plain_numbers
from ..tables.columns import SUMMARIES, one_by_one
from ..tables.curves import SetAside, checked_unit, in_order, naming, read_sheets, summary, time_zero
from ..tables.headings import TIME_UNITS, without_concentration
from ..tables.sheets import Row, Sheet, cell_at, is_comment, openings, with_header

_TAGGED = re.compile(r"\[(.*)\] *\[(not ?)?fitted\]", re.I | re.S)
_LABEL = re.compile(r"label|name|curve", re.I)
_AXIS = re.compile(r"([xy]) ?(\d{1,7})", re.I)


def _axes(header: list[str]) -> dict[tuple[str, int], int]:
    """The column of each X and Y, by its number."""
    return {(found[1].lower(), int(found[2])): n for n, cell in enumerate(header) if (found := _AXIS.fullmatch(cell))}


def _label(header: list[str], below: list[Row]) -> int | None:
    """The column that names the curves."""
    others = [n for n, cell in enumerate(header) if not _AXIS.fullmatch(cell)]
    named = (
        n for n in others if _LABEL.fullmatch(header[n]) or any(_TAGGED.fullmatch(cell_at(own, n)) for _, own in below)
    )
    texts = (n for n in others[:1] if n == 0 and any(re.search("[a-df-z]", cell_at(own, 0), re.I) for _, own in below))
    return next(named, next(texts, None))


def _header(rows: list[Row]) -> tuple[Row, bool] | None:
    """The row of headings, and whether curves lie in rows."""
    for k, row in enumerate(rows):
        cells, below, pairs = [cell for cell in row[1] if cell], rows[k + 1 :], len(_axes(row[1])) // 2
        # X1, Y1 and so on may head columns too, but then have no labels, and more rows than pairs.
        if pairs > 1 and (_label(row[1], below) is not None or (pairs > max(len(below), 9) and len(rows) < 30)):
            return row, True
        if all(map(_TAGGED.fullmatch, cells)) and below and {own.lower() for own in below[0][1] if own} == {"x", "y"}:
            return row, False
    return None


def owns(source: Source) -> bool:
    return any(_header(rows) for _, rows in openings(source))


def read(source: Source, options: ReadOptions) -> Data:
    found = [(sheet, header) for sheet, rows in openings(source) if (header := _header(rows))]
    found = [own for own in found if own[0].worksheet and options.sheet in (None, own[0].worksheet)] or found[:1]
    curves, notes = list[Curve](), list[str]()
    with naming(source.name):
        if options.sheet and found[0][0].worksheet not in (None, options.sheet):
            raise InputError(f"has no curves in a worksheet '{options.sheet}'. Try '{found[0][0].worksheet}'.")
        for sheet, ((line, cells), by_row) in found:
            if by_row:
                own = list(_rows(source.name, sheet, line, cells, options, notes))
            else:
                own = _columns(source.name, sheet, line, cells, options, notes)
            prefix = f"{sheet.worksheet} " * (len(found) > 1)
            curves += _named(own, prefix, notes)
        if not curves:
            raise InputError("has no measured values under its header. Export the data again.")
    kind = f"a Carterra export in {', '.join(sheet.description for sheet, _ in found)}"
    return Data(source.name, tuple(curves), (summary(source.name, kind, curves), *dict.fromkeys(notes)))


def _named(curves: list[Curve], prefix: str, notes: list[str]) -> Iterator[Curve]:
    """A label, less its concentration, names the spot and its sample."""
    tags = [_TAGGED.fullmatch(curve.name) for curve in curves]
    measured, seen = {tag[1] for tag in tags if tag and tag[2]}, dict[str, int]()
    for curve, tag in zip(curves, tags, strict=True):
        if tag and not tag[2] and tag[1] in measured:
            notes.append("Left out the fitted twins of measured curves.")
            continue
        name = prefix + " ".join((tag[1] if tag else curve.name).split())
        spot = without_concentration(re.sub(r"conc\.? *\d+(?![\d.,]| *[fpnuμm]?M)", "", name, flags=re.I))
        seen[name] = seen.get(name, 0) + 1
        name += f" ({seen[name]})" * (seen[name] > 1)
        yield replace(curve, name=name, stated=Stated(sample=spot or None, probe=spot or None))


def _columns(
    source: str, sheet: Sheet, line: int, cells: list[str], options: ReadOptions, notes: list[str]
) -> list[Curve]:
    below = next(row for row in sheet.rows() if row[0] > line and any(map(clean, row[1])))
    starts = [n for n, cell in enumerate(below[1]) if clean(cell).lower() == "x"]
    header = [""] * (max(len(below[1]), starts[-1] + 2))
    for k, n in enumerate(starts):
        header[n : n + 2] = f"curve{k}_X", f"curve{k}_Y"
    data = read_sheets(source, [with_header(sheet, below[0], header)], replace(options, time_column=None))
    notes += data.notes[1:]
    labels = {
        f"curve{k}": cell_at(cells, n) or cell_at(cells, n + 1) or f"column {n + 2}" for k, n in enumerate(starts)
    }
    return [replace(own, name=labels.get(own.name, own.name), unit=own.unit or "RU") for own in data.curves]


def _rows(
    source: str, sheet: Sheet, line: int, header: list[str], options: ReadOptions, notes: list[str]
) -> Iterator[Curve]:
    axes = _axes(header)
    points = sorted({point for _, point in axes})
    if len(axes) != 2 * len(points):
        raise InputError(f"line {line}: each X needs a Y of the same number, and no other. Export the data again.")
    if (scale := TIME_UNITS.get((options.time_unit or "s").lower())) is None:
        raise InputError(f"--time-unit '{options.time_unit}' is unknown. Use ms, s, min or h.")
    columns = [axes[axis, point] for axis in "xy" for point in points]
    rows = [row for row in sheet.rows() if row[0] > line and not is_comment(row[1]) and any(map(clean, row[1]))]
    label = _label(header, rows[:40])
    if others := [own for n, own in enumerate(header) if own and n != label and not _AXIS.fullmatch(own)]:
        notes.append(f"Left out the columns {', '.join(others)}.")
    mark = {"point": ".", "comma": ",", None: None}[options.decimal]
    if mark is None and sheet.commas:
        mark = decimal_mark((at, cell_at(cells, n)) for at, cells in rows for n in columns)
    mark, zero, unit = mark or ".", time_zero(options) or 0.0, checked_unit(None, options, line) or "RU"
    for at, cells in rows:
        name = ("" if label is None else clean(cell_at(cells, label))) or f"line {at}"
        texts = [cell_at(cells, n) for n in columns]
        if name.lower() in SUMMARIES or not any(map(is_numeric, texts)):
            notes.append(f"Left out line {at}, which has no samples.")
            continue
        try:
            if not all(map(is_missing, cells[len(header) :])):
                raise InputError(f"line {at}: has more cells than the header. Put a label with commas in quotes.")
            if (numbers := plain_numbers(texts, mark)) is None:
                place = partial(lambda at, k: f"line {at}, column {columns[k] + 1} '{header[columns[k]]}'", at)
                numbers = one_by_one(texts, partial(number, mark=mark), place)
            times, values = numbers.reshape(2, -1)
            if not (keep := np.isfinite(times + values)).any():
                raise InputError(f"line {at}: has no pair of a time and a value. Mend or remove that row.")
            if (np.isfinite(times) != np.isfinite(values)).any():
                notes.append("Left out samples that lack a time or a value.")
            times, values = in_order(times[keep], values[keep], np.full(keep.sum(), at), name, notes)
            yield Curve(name, times * scale - zero, values, unit)
        except InputError as error:
            yield SetAside(name, np.zeros(1), np.zeros(1), reason=f"{source}: {error}", fault=True)

"""A table of concentration against the response at equilibrium, which has no times."""

import re
from functools import partial

import numpy as np

from ....model.errors import InputError
from ....model.response import Data, Titration
from ..read_options import ReadOptions
from ..source import NoCurvesError, Source
from ..tables.cells import clean, decimal_mark, is_missing, is_numeric, number
from ..tables.columns import one_by_one
from ..tables.curves import checked_unit, naming
from ..tables.header import find_header
from ..tables.headings import Heading, parse_heading
from ..tables.sheets import Row, Sheet, cell_at, is_comment, openings
from ..tables.stated import with_unit

_CONCENTRATION = re.compile(r"(analyte |sample )?conc(entration)?\.?", re.I)
_SAMPLE = re.compile(r"(sample|analyte|ligand|name)( ?(id|name))?", re.I)
# Columns of numbers that are no response.
_OTHER = re.compile(
    r"(curve|run|cycle|well|index|no\.?|n|rep(licate)?|mw|contact time|flow( rate)?|)|(.*\b)?"
    r"(sd|std(ev)?|sem?|err(or)?|cv|fit(ted)?|residuals?|temp(erature)?)\b.*",
    re.I,
)


def _table(source: Source, wanted: str | None = None) -> tuple[Sheet, int, list[Heading], int] | None:
    for sheet, rows in openings(source):
        for line, cells in rows if wanted in (None, sheet.worksheet) else ():
            headings = [parse_heading(cell) for cell in cells]
            column = next((n for n, own in enumerate(headings) if _CONCENTRATION.fullmatch(own.name)), None)
            if column is not None and sum(map(bool, cells)) > 1 and not any(map(is_numeric, cells)):
                return sheet, line, headings, column
    return None


def _has_times(sheet: Sheet) -> bool:
    header = find_header(sheet, None)
    return bool(header and header.has_data)


def owns(source: Source) -> bool:
    try:
        return _table(source) is not None and not any(_has_times(sheet) for sheet, _ in openings(source))
    except InputError:
        return False


def read(source: Source, options: ReadOptions) -> Data:
    with naming(source.name):
        if not (table := _table(source, options.sheet)):
            raise InputError(f"has no column of concentrations in a worksheet '{options.sheet}'. Check --sheet.")
        sheet, line, headings, column = table
        rows = [row for row in sheet.rows() if row[0] > line and not is_comment(row[1]) and any(map(clean, row[1]))]
        notes, titrations = list[str](), list[Titration]()
        while rows and sum(map(bool, map(clean, rows[-1][1]))) == 1 and not _has_number(rows[-1]):
            notes.append(f"Left out the footer in line {rows.pop()[0]}.")
        if wide := next((at for at, cells in rows if any(map(clean, cells[len(headings) :]))), None):
            raise InputError(f"line {wide}: has more cells than the header. Use decimal points.")
        labels = [n for n, own in enumerate(headings) if _SAMPLE.fullmatch(own.name) and not own.unit]
        responses = [
            n
            for n, own in enumerate(headings)
            if n not in (column, *labels) and not _OTHER.fullmatch(own.name)
            if any(re.match(r"\W*\d", cell_at(cells, n)) for _, cells in rows)
        ]
        if not responses:
            raise NoCurvesError("has concentrations, but no times or responses. A sample sheet goes after --samples.")
        if others := [
            own.name for n, own in enumerate(headings) if own.name and n not in (column, *labels, *responses)
        ]:
            notes.append(f"Left out the columns {', '.join(others)}.")
        cells = ((at, cell_at(own, n)) for at, own in rows for n in (column, *responses))
        mark = {"point": ".", "comma": ",", None: None}[options.decimal] or decimal_mark(cells)
        groups: dict[str, list[Row]] = {}
        for row in rows:
            groups.setdefault(" - ".join(clean(cell_at(row[1], n)) for n in labels), []).append(row)
        for label, own in groups.items():
            for n in responses:
                name = f"{label} {headings[n].name}".strip() if len(responses) > 1 else label or source.path.stem
                titrations.append(_titration(name, own, headings, column, n, mark, options, notes))
    count = sum(len(own.values) for own in titrations)
    lead = f"Read {source.name} as a table of concentration against response: {count} points."
    return Data(source.name, (), (lead, *dict.fromkeys(notes)), tuple(titrations))


def _has_number(row: Row) -> bool:
    return any(clean(cell)[:1].isdigit() for cell in row[1])


def _titration(
    name: str,
    rows: list[Row],
    headings: list[Heading],
    column: int,
    response: int,
    mark: str,
    options: ReadOptions,
    notes: list[str],
) -> Titration:
    def read(n: int) -> np.ndarray:
        texts = [cell_at(cells, n) for _, cells in rows]
        return one_by_one(texts, partial(number, mark=mark), lambda k: f"line {rows[k][0]}, column {n + 1}")

    values, unit = read(response), headings[column].unit
    if unit:
        levels = [with_unit(repr(float(own)), unit) if np.isfinite(own) else "" for own in read(column)]
    else:
        levels = ["" if is_missing(own := cell_at(cells, column)) else with_unit(own, None) for _, cells in rows]
    if not (keep := np.isfinite(values) & np.array([bool(level) for level in levels])).all():
        notes.append("Left out rows that lack a concentration or a response.")
    kept = tuple(level for level, own in zip(levels, keep, strict=True) if own)
    return Titration(name, kept, values[keep], checked_unit(headings[response].unit, options, rows[0][0] - 1))

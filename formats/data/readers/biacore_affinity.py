"""Reads the plot of a steady-state analysis, as Biacore's evaluation software exports it.

The software's fitted curve comes first, under "Req vs Conc_X" and "Req vs Conc_Y". The measured points follow under
"Curve", "X" and "Y", each with its curve's name, its concentration in M and its response in RU.
"""

import re
from math import isclose

import numpy as np

from ....model.errors import InputError
from ....model.response import Data, Stated, Titration
from ..read_options import ReadOptions
from ..sample_sheet import as_concentration, quoted_list
from ..source import NoCurvesError, Source
from ..tables.cells import DECIMAL_MARKS, clean, decimal_mark, is_numeric
from ..tables.curves import checked_unit, prefixing_errors
from ..tables.fields import stated_in_names
from ..tables.sheets import Row, Sheet, cell_at, first_cell, previews
from ..tables.untimed import POINTS_HEADER, PlottedPoints, data_rows, find_plotted_points, parse_column

# The heading of the fitted curve's concentrations: "Req vs Conc_X", "Response vs. concentration_X".
_FITTED_HEADING = re.compile(r".* vs\.? conc\w*_x", re.I)
#: A name's concentration may have been rounded to one digit, so X agrees with it if they are within this share.
_ROUNDING = 0.5


def recognises(source: Source) -> bool:
    """Return whether the file has the heading of such a fitted curve, or such points, near its top."""
    return _find_sheet(source) is not None


def read(source: Source, options: ReadOptions) -> Data:
    """Return data with no curves, and a titration of the measured points of each sample."""
    sheet = _find_sheet(source)
    assert sheet
    notes = []
    with prefixing_errors(source.name):
        header_line, header, name_column, x_column, y_column = _find_points(sheet)
        if any(row.line < header_line and any(map(is_numeric, row.cells)) for row in sheet.rows()):
            notes.append("Left out the software's fitted curve.")
        rows = data_rows(sheet, header_line, len(header), notes)
        mark = DECIMAL_MARKS[options.decimal] or decimal_mark(
            (row.line, cell_at(row.cells, column)) for row in rows for column in (x_column, y_column)
        )
        molarities = parse_column(rows, x_column, mark)
        responses = parse_column(rows, y_column, mark)
        unit = checked_unit(None, options, header_line) or "RU"
        names = [clean(cell_at(row.cells, name_column)) for row in rows]
        statements = stated_in_names(names)
        complete = np.isfinite(molarities) & np.isfinite(responses)
        if not complete.all():
            notes.append("Left out rows that lack a concentration or a response.")
        if marked := [name for name, stated in zip(names, statements, strict=True) if stated.excluded]:
            notes.append(f"Left out the points that the file marks as excluded: {quoted_list(marked)}.")
        used = [index for index, stated in enumerate(statements) if complete[index] and not stated.excluded]
        if not used:
            raise InputError(f"line {header_line}: has no measured points under it to fit. Export the plot again.")
        titrations = tuple(
            Titration(
                label or source.stem,
                tuple(_concentration(molarities[index], statements[index], rows[index]) for index in indices),
                responses[indices],
                unit,
            )
            for label, indices in _by_sample(used, statements, molarities, notes).items()
        )
    summary = f"Read {source.name} as a Biacore plot of response against concentration: {len(used)} measured points."
    return Data(source.name, (), (summary, *notes), titrations)


def _find_sheet(source: Source) -> Sheet | None:
    for sheet, rows in previews(source):
        for index, row in enumerate(rows):
            is_fitted_curve = sum(map(bool, row.cells)) > 1 and any(map(_FITTED_HEADING.fullmatch, row.cells))
            if is_fitted_curve or _heads_points(row, rows[index + 1 :]):
                return sheet
    return None


def _heads_points(row: Row, below: list[Row]) -> bool:
    """Return whether a row heads one point for each curve, as in a plot with no fit, and not the samples of curves."""
    if [cell.lower() for cell in row.cells if cell] != POINTS_HEADER:
        return False
    names = [first_cell(other.cells) for other in below]
    return len(set(names)) == len(names) and any(stated.concentration for stated in stated_in_names(names))


def _find_points(sheet: Sheet) -> PlottedPoints:
    if found := find_plotted_points(sheet):
        return found
    raise NoCurvesError(
        "has the software's fitted curve of response against concentration, but no measured points under "
        "'Curve', 'X' and 'Y'. Export the plot again, or save a table of concentrations and responses."
    )


def _by_sample(
    indices: list[int], statements: list[Stated], molarities: np.ndarray, notes: list[str]
) -> dict[str, list[int]]:
    """Group the points by sample and ligand, if two or more such groups are series of concentrations.

    A lone series takes the blanks, and leaves out other samples with a note. With none, all the points make one group,
    since the standards of one series may each have a name of their own.
    """
    groups: dict[str, list[int]] = {}
    for index in indices:
        stated = statements[index]
        groups.setdefault(" - ".join(filter(None, (stated.sample, stated.ligand))), []).append(index)
    series = [label for label, group in groups.items() if len(set(molarities[group]) - {0}) > 1]
    if len(series) != 1:
        return groups if series else {"": indices}
    controls = [label for label, group in groups.items() if label not in ("", *series) and molarities[group].any()]
    if controls:
        notes.append(f"Left out the samples that have just one concentration: {quoted_list(controls)}.")
    return {series[0]: [index for index in indices if not any(index in groups[label] for label in controls)]}


def _concentration(molarity: float, stated: Stated, row: Row) -> str:
    """Return a point's concentration as text: its X, unless the point's name shows that X is not in M."""
    # The software keeps concentrations in single precision, which has seven digits.
    text = f"{molarity:.7g} M"
    # A concentration by mass cannot be compared without a molar mass.
    if not stated.concentration or "g/" in stated.concentration:
        return text
    place = f"line {row.line}"
    agrees = isclose(
        as_concentration(text, None, place), as_concentration(stated.concentration, None, place), rel_tol=_ROUNDING
    )
    return text if agrees or not float(stated.concentration.split()[0]) else stated.concentration

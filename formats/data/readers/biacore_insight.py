"""Reads the workbook that Biacore Insight exports. Most have only results, and no curves.

Its worksheets are Properties, Report point table, and one for each item of the evaluation, such as "QC - Baseline"
and "Evaluation - Kinetics". Several have a column of times, but only one row for each cycle or report point.
"""

import re

from ....model.errors import InputError
from ....model.response import Data
from ..read_options import ReadOptions
from ..source import NoCurvesError, Source
from ..tables.curves import read_sheets
from ..tables.header import find_header
from ..tables.sheets import Sheet, open_sheets, previews

_PROPERTIES = "properties"
# The name of a worksheet of results: "Report point table", "Evaluation - Kinetics", "QC-Baseline".
_RESULTS_WORKSHEET = re.compile(r"report point table|(evaluation|qc) ?-.*", re.I)
# The start of a heading that only a table of results has: "Absolute response", "Analyte 1 Contact time", "ka (1/Ms)".
_RESULTS_HEADING = re.compile(
    r"(absolute|relative) response|report point|step (name|purpose)|.*(contact|dissociation) time|(ka|kd|rmax)\b", re.I
)


def recognises(source: Source) -> bool:
    """Return whether the file is a workbook whose properties name the software, or stand beside its results."""
    worksheets = {sheet.worksheet.lower(): rows for sheet, rows in previews(source) if sheet.worksheet}
    if _PROPERTIES not in worksheets:
        return False
    names_software = any("biacore insight" in cell.lower() for row in worksheets[_PROPERTIES] for cell in row.cells)
    return names_software or any(map(_RESULTS_WORKSHEET.fullmatch, worksheets))


def read(source: Source, options: ReadOptions) -> Data:
    """Return the curves of the worksheet that has some. If none has, raise a NoCurvesError that says what to export."""
    with_curves = [sheet for sheet in open_sheets(source, options.sheet) if _has_curves(sheet, options)]
    if with_curves:
        return read_sheets(source.name, with_curves, options)
    if options.sheet and any(_has_curves(sheet, options) for sheet in open_sheets(source)):
        raise InputError(f"{source.name}: has no curves in the worksheet '{options.sheet}'. Drop --sheet.")
    raise NoCurvesError(
        f"{source.name}: is a Biacore Insight workbook, with report points or fitted constants and no curves. "
        "In Insight, export the sensorgrams themselves as text. For a steady-state fit, save a table of only "
        "concentrations and responses."
    )


def _has_curves(sheet: Sheet, options: ReadOptions) -> bool:
    if (sheet.worksheet or "").lower() in (_PROPERTIES, "report point table"):
        return False
    header = find_header(sheet, options.time_column)
    if header is None or not header.has_data:
        return False
    return not any(_RESULTS_HEADING.match(heading.name) for heading in header.headings)

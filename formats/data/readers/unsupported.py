"""Recognises files that cannot be read, so that the error can say what each is and what to export instead."""

import re
from typing import NamedTuple

from ....model.response import Data
from ..logs import has_log_title
from ..read_options import ReadOptions
from ..source import NoCurvesError, Source
from ..tables.headings import parse_heading
from ..tables.sheets import Row, previews


class _Format(NamedTuple):
    """What a file is, in words that follow "is", and a sentence on what to do about it."""

    description: str
    advice: str


_BIACORE_ADVICE = "In the evaluation software, right-click the sensorgram and choose Export Curves, which writes text"
_OCTET_ADVICE = "Give the run's .frd files, or the raw data or fitting results exported as text"
_GATOR_ADVICE = "Give the run's whole folder"
_EXPORT_ADVICE = "Export the curves as text or as a workbook"
_UNPACK_ADVICE = "Unpack it, and give the folder"
_BY_SUFFIX = {
    ".blr": _Format("a Biacore result file", _BIACORE_ADVICE),
    ".bme": _Format("a Biacore evaluation file", _BIACORE_ADVICE),
    ".ble": _Format("a BIAevaluation project", _BIACORE_ADVICE),
    ".fmf": _Format("an Octet method file, which holds no data", _OCTET_ADVICE),
    ".efrd": _Format("an Octet analysis file", _OCTET_ADVICE),
    ".asy": _Format("a Gator assay file, which holds no data", _GATOR_ADVICE),
    ".cxw": _Format("a Creoptix project", _EXPORT_ADVICE),
    ".sprdata": _Format("a Carterra raw file", "Open it in the Kinetics software, and export the curves as a workbook"),
    ".kitx": _Format("a Carterra analysis file", _EXPORT_ADVICE),
    ".qsd": _Format("a QSense raw file", _EXPORT_ADVICE),
    ".pzfx": _Format("a Prism project", _EXPORT_ADVICE),
    ".prism": _Format("a Prism project", _EXPORT_ADVICE),
}
_BY_FIRST_BYTES = {
    b"%PDF": _Format("a PDF document", _EXPORT_ADVICE),
    b"\x89PNG": _Format("a picture", _EXPORT_ADVICE),
    b"\xff\xd8\xff": _Format("a picture", _EXPORT_ADVICE),
    b"7z\xbc\xaf": _Format("a 7-Zip archive", _UNPACK_ADVICE),
    b"Rar!": _Format("a RAR archive", _UNPACK_ADVICE),
}
#: A tar archive has "ustar" at this offset.
_TAR_SIGNATURE_OFFSET = 257
# A section of one of a Gator's .ini files: "[SampleKinetics]".
_GATOR_SECTION = re.compile(r"^\[(SampleKinetics|ExperimentLog|Experiment1)\]", re.M)
# The heading of a fitted constant, in lower case: "ka (1/ms)", "rmax", "chi^2".
_FITTED_CONSTANT = re.compile(r"(ka|kon|kd|koff|kdis|rmax|chi.?2|full x\^2)( ?\(.*\))?")
#: Sets of headings, in lower case, that only a table of report points has: a point's name, its two responses as
#: Biacore's older software and Insight head them, or the window over which a response was averaged.
_REPORT_POINT_HEADINGS = (
    {"report point"},
    {"absresp", "relresp"},
    {"absolute response", "relative response"},
    {"window", "relresp"},
    {"window", "relative response"},
)
#: The header of a table of results is looked for in so many rows. Empirical.
_HEADER_SEARCH_ROWS = 10


def recognises(source: Source) -> bool:
    """Return whether the file is of a kind that is known to hold no curves that can be read."""
    return _identify(source) is not None


def read(source: Source, options: ReadOptions) -> Data:
    """Raise a NoCurvesError that says what the file is, and what to give in its place."""
    file_format = _identify(source)
    assert file_format
    raise NoCurvesError(f"{source.name}: is {file_format.description}. {file_format.advice}.")


def _identify(source: Source) -> _Format | None:
    if source.suffix in _BY_SUFFIX:
        return _BY_SUFFIX[source.suffix]
    for first_bytes, file_format in _BY_FIRST_BYTES.items():
        if source.raw.startswith(first_bytes):
            return file_format
    if source.raw.startswith(b"ustar", _TAR_SIGNATURE_OFFSET):
        return _Format("a tar archive", _UNPACK_ADVICE)
    if _GATOR_SECTION.search(source.head):
        return _Format("a Gator's settings, which hold no data", _GATOR_ADVICE)
    if source.head.lstrip().startswith(("<?xml", "<!DOCTYPE", "<html")):
        return _Format("XML or HTML of no known instrument", _EXPORT_ADVICE)
    if has_log_title(source):
        return _Format("an instrument's log, which holds no curves", "Give the run's data files, or its whole folder")
    return _identify_table_of_results(source)


def _identify_table_of_results(source: Source) -> _Format | None:
    """Recognise a table of report points or of fitted constants, which has a row for each cycle and no curves."""
    # A workbook may have such a table on one sheet, and its curves on another.
    worksheets = [sheet for sheet, _ in previews(source) if sheet.worksheet]
    if len(worksheets) > 1:
        return None
    for _, rows in previews(source):
        for row in rows[:_HEADER_SEARCH_ROWS]:
            names = _heading_names(row)
            if any(headings <= names for headings in _REPORT_POINT_HEADINGS):
                return _Format(
                    "a table of report points, with one value for each cycle and no curves",
                    f"{_BIACORE_ADVICE}. "
                    "For a steady-state fit, keep only a column of concentrations and one of responses",
                )
            constants = [name for name in names if _FITTED_CONSTANT.fullmatch(name)]
            if len(constants) > 1 and not _names_a_time(source):
                return _Format("a table of fitted constants, with no curves", _EXPORT_ADVICE)
    return None


def _heading_names(row: Row) -> set[str]:
    """Return a row's cells as the names of headings, in lower case and without their units."""
    return {parse_heading(cell).name.lower() for cell in row.cells}


def _names_a_time(source: Source) -> bool:
    """Return whether any cell near the top of the file could head a column of times."""
    rows = [row for preview in previews(source) for row in preview.rows]
    return any(parse_heading(name).is_time for row in rows for name in _heading_names(row))

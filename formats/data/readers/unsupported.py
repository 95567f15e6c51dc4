"""Files that are recognised but not read. Each is named for what it is, with what to export instead."""

import re

from ....model.response import Data
from ..read_options import ReadOptions
from ..source import NoCurvesError, Source
from ..tables.headings import parse_heading
from ..tables.sheets import openings

_BIACORE = "In the evaluation software, right-click the sensorgram and choose Export Curves, which writes text"
_OCTET = "Give the run's .frd files, or the raw data or fitting results exported as text"
_GATOR = "Give the run's whole folder"
_CURVES = "Export the curves as text or as a workbook"
_BY_SUFFIX = {
    ".blr": ("a Biacore result file", _BIACORE),
    ".bme": ("a Biacore evaluation file", _BIACORE),
    ".ble": ("a BIAevaluation project", _BIACORE),
    ".fmf": ("an Octet method file, which holds no data", _OCTET),
    ".efrd": ("an Octet analysis file", _OCTET),
    ".asy": ("a Gator assay file, which holds no data", _GATOR),
    ".cxw": ("a Creoptix project", _CURVES),
    ".sprdata": ("a Carterra raw file", "Open it in the Kinetics software, and export the curves as a workbook"),
    ".kitx": ("a Carterra analysis file", _CURVES),
    ".qsd": ("a QSense raw file", _CURVES),
    ".pzfx": ("a Prism project", _CURVES),
    ".prism": ("a Prism project", _CURVES),
}
_BY_START = {
    b"%PDF": ("a PDF document", _CURVES),
    b"\x89PNG": ("a picture", _CURVES),
    b"\xff\xd8\xff": ("a picture", _CURVES),
    b"7z\xbc\xaf": ("a 7-Zip archive", "Unpack it, and give the folder"),
    b"Rar!": ("a RAR archive", "Unpack it, and give the folder"),
}
_RESULTS = re.compile(r"(ka|kon|kd|koff|kdis|rmax|chi.?2|full x\^2)( ?\(.*\))?")


def _recognised(source: Source) -> tuple[str, str] | None:
    if known := _BY_SUFFIX.get(source.path.suffix.lower()):
        return known
    if known := next((own for start, own in _BY_START.items() if source.raw.startswith(start)), None):
        return known
    if source.raw[257:262] == b"ustar":
        return "a tar archive", "Unpack it, and give the folder"
    if re.search(r"^\[(SampleKinetics|ExperimentLog|Experiment1)\]", source.head, re.M):
        return "a Gator's settings, which hold no data", _GATOR
    if source.head.lstrip().startswith(("<?xml", "<!DOCTYPE", "<html")):
        return "XML or HTML of no known instrument", _CURVES
    tables = [
        [{parse_heading(cell).name.lower() for cell in cells} for _, cells in rows] for _, rows in openings(source)
    ]
    # A workbook may have such a table on one sheet, and its curves on another.
    if len([sheet for sheet, _ in openings(source) if sheet.worksheet]) > 1:
        return None
    for names in (names for rows in tables for names in rows[:10]):
        if "report point" in names or {"absresp", "relresp"} <= names:
            more = "For a steady-state fit, keep only a column of concentrations and one of responses"
            return "a table of report points, with one value for each cycle and no curves", f"{_BIACORE}. {more}"
        if sum(bool(_RESULTS.fullmatch(name)) for name in names) > 1 and not any(
            parse_heading(name).time for rows in tables for names in rows for name in names
        ):
            return "a table of fitted constants, with no curves", _CURVES
    return None


def owns(source: Source) -> bool:
    return _recognised(source) is not None


def read(source: Source, options: ReadOptions) -> Data:
    known = _recognised(source)
    assert known
    raise NoCurvesError(f"{source.name}: is {known[0]}. {known[1]}.")

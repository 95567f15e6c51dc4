"""Tells the logs in a folder from its tables of curves. Both have a column of times and columns of numbers."""

import re

from ...model.errors import InputError
from .source import Source
from .tables.curves import is_temperature
from .tables.header import Header, find_header
from .tables.headings import Heading, concentrations_in, signal_unit
from .tables.sheets import first_cell, previews
from .tables.stated import states_concentration

_LOG = (
    r"(temp(erature)?|pressure|pump|flow|lamp|shaker|event|error|audit|status|system|instrument)s?"
    r"[ _-]?(log|trail)s?"
)
# A title that is just that of a log: "Temperature Log", "# Event log".
_LOG_TITLE = re.compile(rf"\W*{_LOG}\W*", re.I)
# The same within a file's name: "TemperatureLog", "240301_pump_log".
_LOG_IN_NAME = re.compile(rf"{_LOG}(?![a-z])", re.I)
# The heading of one of the conditions of a run, other than its temperature: "Pump pressure (bar)", "flow rate".
_CONDITION = re.compile(r"(\w+[ _])?(pressure|humidity|flow[ _]?rate|speed|rpm)( ?\d*| ?\(.*\))", re.I)
# The unit of a flow rate or a pressure, and any closing bracket: "uL/min", "mbar)".
_CONDITION_UNIT = re.compile(r"([nuμm]l ?/ ?(s|sec|min|h|hr)|m?bar|[hkm]?pa|psi|rpm)\)?", re.I)
# The unit of a dipped sensor's signal, within a heading: "A1 (nm)".
_NANOMETRES = re.compile(r"(?<![A-Za-z])nm(?![A-Za-z])")


def has_log_title(source: Source) -> bool:
    """Return whether the first line of a table calls it a log."""
    tables = [rows for _, rows in previews(source) if rows]
    # A workbook may have a log on one sheet, and its curves on another.
    has_several_worksheets = sum(bool(sheet.worksheet) for sheet, _ in previews(source)) > 1
    return not has_several_worksheets and any(_LOG_TITLE.fullmatch(first_cell(rows[0].cells)) for rows in tables)


def is_log(source: Source, time_column: str | None, among_tip_files: bool) -> bool:
    """Return whether a table of no known instrument, within a folder, is a record of something other than binding.

    It is if all its columns are conditions such as temperature, or if its name says so and its header shows neither a
    concentration nor a signal in RU. An Octet or a Gator writes such tables under many names, so one that lies
    `among_tip_files` must show that it holds curves, by a concentration or by signals in nm. `time_column` is the
    user's name or number for the column of times, if any.
    """
    if _names_concentration(source.stem):
        return False
    headers = _headers(source, time_column)
    if _LOG_IN_NAME.search(source.stem) and not any(map(_belies_name_of_log, headers)):
        return True
    if among_tip_files:
        return not any(map(_shows_binding, headers))
    headings = [heading for header in headers for heading in _value_headings(header)]
    return bool(headings) and all(map(_is_condition, headings))


def _is_condition(heading: Heading) -> bool:
    # A unit that is no signal's stays in the name if its brackets are round.
    unit = heading.unit or heading.name.partition("(")[2]
    return is_temperature(heading) or bool(_CONDITION.fullmatch(heading.name) or _CONDITION_UNIT.fullmatch(unit))


def _headers(source: Source, time_column: str | None) -> list[Header]:
    """Return the header of each worksheet that has one, or that of a text under its likeliest delimiter."""
    headers = []
    for sheet, _ in previews(source):
        try:
            header = find_header(sheet, time_column)
        except InputError:
            continue
        if header and header.has_data:
            headers.append(header)
            if not sheet.worksheet:
                break
    return headers


def _value_headings(header: Header) -> list[Heading]:
    return [heading for heading in header.headings if heading.name and not heading.is_time]


def _belies_name_of_log(header: Header) -> bool:
    """Return whether a header has a concentration or a signal in RU. Even a lamp's log may have one in nm."""
    signals = [heading for heading in _value_headings(header) if not _is_condition(heading)]
    if any(_names_concentration(heading.name) or signal_unit(heading.unit or "") == "RU" for heading in signals):
        return True
    return bool(signals) and states_concentration(header)


def _shows_binding(header: Header) -> bool:
    texts = [f"{heading.name} {heading.unit or ''}" for heading in _value_headings(header)]
    return states_concentration(header) or any(_NANOMETRES.search(text) or _names_concentration(text) for text in texts)


def _names_concentration(name: str) -> bool:
    try:
        return bool(concentrations_in(name))
    except InputError:  # it names one that cannot be read
        return True

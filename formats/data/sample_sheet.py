"""Sample sheets: a row for each run, with its concentration, sample, contact time or flow rate."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from ...model.errors import InputError
from ...model.quantities import CONCENTRATION
from ..units import to_si
from .source import Source
from .tables.cells import clean, decimal_mark, is_missing, is_numeric, number
from .tables.headings import Heading, parse_heading
from .tables.sheets import Row, is_comment, open_sheets
from .tables.stated import with_unit

# A column of samples names the runs only if there is no other that does.
_KEY_COLUMNS = ("curve", "run", "name", "cycle", "well", "file", "sample")
_COLUMNS = {
    "concentration": re.compile(r"(analyte )?conc.*"),
    "contact time": re.compile(r"(contact|association|injection) ?time"),
    "flow rate": re.compile(r"flow ?(rate)?"),
    "sample": re.compile(r"(sample|analyte)( ?(id|name))?"),
}
_UNITS = {"contact time": "s", "flow rate": "m^3/s"}


@dataclass(frozen=True)
class Entry:
    """One row. The concentration is text with its unit, and the rest is in SI."""

    place: str
    concentration: str | None = None
    sample: str | None = None
    contact_time: float | None = None
    flow_rate: float | None = None


def listed(names: list[str]) -> str:
    return ", ".join(f"'{name}'" for name in names[:12]) + ", ..." * (len(names) > 12)


def as_concentration(given: str | float, molar_mass: float | None, place: str) -> float:
    try:
        if isinstance(given, str) and re.fullmatch(r"0(\.0*)?(e[-+]?0+)?( .*)?", given, re.I):
            return 0.0  # in any unit
        level = to_si(given, CONCENTRATION, molar_mass) if isinstance(given, str) else float(given)
    except InputError as error:
        mend = ", or put [nM] in a sheet's header" * ("has no unit" in str(error))
        raise InputError(f"{place}: {str(error).replace(CONCENTRATION, 'nM')}{mend}") from None
    if not 0 <= level < float("inf"):
        raise InputError(f"{place}: '{given}' is no concentration. It must be zero or more.")
    return level


def read_sample_sheet(
    path: Path, runs: list[str], warnings: list[str], spent: Collection[str] = ()
) -> list[Entry | None]:
    """The entry of each named run, or None. A row may also name one of the curves that were `spent` as references."""
    for sheet in open_sheets(Source(str(path), path)):
        rows = [row for row in sheet.rows() if not all(map(is_missing, row[1]))]
        for k, (_, cells) in enumerate(rows):
            headings = [_heading(cell) for cell in cells]
            keys = [n for name in _KEY_COLUMNS for n, own in enumerate(headings) if own.name == name]
            if keys and _roles(headings, keys[0]):
                body = [
                    (line, [*map(clean, own), *[""] * len(cells)]) for line, own in rows[k + 1 :] if not is_comment(own)
                ]
                return _entries(path, headings, keys, body, runs, warnings, spent)
    raise InputError(
        f"{path}: needs a header with the column 'curve' and one or more of 'concentration', 'sample', "
        "'contact time' and 'flow rate'."
    )


def _heading(cell: str) -> Heading:
    text = " ".join(clean(cell).replace("_", " ").split())
    if match := re.fullmatch(r"(.*?) ?(?:[\[(](.*)[\])]|(?<=time|rate)(?: in | ?/ ?|,? )(\S+))", text, re.I):
        return Heading(match[1].lower(), match[2] or match[3], False)
    heading = parse_heading(cell)
    unit = heading.unit or (re.fullmatch(r"conc\S*(?: in | ?/ ?|,? )(\S+)", text, re.I) or [None, None])[1]
    return Heading(heading.name.replace("_", " ").lower(), unit, False)


def _roles(headings: list[Heading], key: int) -> dict[str, int]:
    found = {
        role: next((n for n, own in enumerate(headings) if n != key and pattern.fullmatch(own.name)), None)
        for role, pattern in _COLUMNS.items()
    }
    return {role: n for role, n in found.items() if n is not None}


def _entries(
    path: Path,
    headings: list[Heading],
    keys: list[int],
    body: list[Row],
    runs: list[str],
    warnings: list[str],
    spent: Collection[str],
) -> list[Entry | None]:
    if not body:
        raise InputError(f"{path}: lists no runs. Add a row for each standard.")
    if wide := next((line for line, cells in body if any(cells[len(headings) :])), None):
        raise InputError(f"{path}: line {wide} has more cells than the header. Use decimal points.")
    faults = []
    for key in keys:
        try:
            places = _places(path, [(line, cells[key]) for line, cells in body], runs, spent)
            break
        except InputError as error:
            faults.append(error)
    else:
        raise faults[0]
    roles = _roles(headings, key)
    filled = (n for n in range(len(headings)) if n != key and any(cells[n] for _, cells in body))
    if unknown := [headings[n].name or f"column {n + 1}" for n in filled if n not in roles.values()]:
        warnings.append(
            f"{path}: the columns {listed(unknown)} are not understood, and have no effect. "
            f"A sheet may have: curve, {', '.join(_COLUMNS)}."
        )
    numbers = ((line, cells[n]) for line, cells in body for role, n in roles.items() if role != "sample")
    mark, entries = decimal_mark(numbers), dict[int, Entry]()
    for (line, cells), run in zip(body, places, strict=True):
        place = f"{path}: line {line}"
        texts = {
            role: _quantity(cells[n], headings[n].unit, mark, place) for role, n in roles.items() if role != "sample"
        }
        sample = cells[roles["sample"]] or None if "sample" in roles else None
        contact, flow = (_positive(texts.get(role), unit, f"{place}, {role}") for role, unit in _UNITS.items())
        if run is not None:
            entries[run] = Entry(place, texts.get("concentration"), sample, contact, flow)
    return [entries.get(k) for k in range(len(runs))]


def _quantity(cell: str, unit: str | None, mark: str, place: str) -> str | None:
    if is_missing(cell):
        return None
    if unit and is_numeric(cell):
        try:
            return with_unit(repr(number(cell, mark)), unit)
        except ValueError:
            raise InputError(f"{place}: '{cell}' is not a plain number. Use a decimal point.") from None
    return cell


def _positive(text: str | None, unit: str, place: str) -> float | None:
    try:
        value = None if text is None else to_si(text.lower(), unit)
    except InputError as error:
        example = "s" if unit == "s" else "uL/min"
        raise InputError(f"{place}: {str(error).replace(unit, example)}, or put [{example}] in the header.") from None
    if value is not None and not value > 0:
        raise InputError(f"{place}: '{text}' must be more than zero.")
    return value


def _places(path: Path, keys: list[tuple[int, str]], runs: list[str], spent: Collection[str]) -> list[int | None]:
    """The run that each row names, by its whole name or by words that only it has."""

    def words(text: str) -> str:
        return f" {' '.join(text.lower().replace(':', ' ').split())} "

    spelt, places = [words(run) for run in runs], list[int | None]()
    for line, key in keys:
        for own in (words(key), words(re.sub(r"\.[a-zA-Z]{3,4}$", "", key))):
            matches = [k for k, run in enumerate(spelt) if own == run] or [
                k for k, run in enumerate(spelt) if own in run
            ]
            if matches:
                break
        if not matches and any(own in words(name) for name in spent):
            places.append(None)
        elif len(matches) != 1 or matches[0] in places:
            raise InputError(
                f"{path}: line {line}: '{key}' must name just one run, and once. The runs are: {listed(runs)}."
            )
        else:
            places.append(matches[0])
    return places

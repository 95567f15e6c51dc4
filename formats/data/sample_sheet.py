"""Reads sample sheets, which have a row for each run with what is known of it, such as its concentration."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ...model.errors import InputError
from ...model.quantities import CONCENTRATION
from ..units import is_unit_of, to_si
from .source import Source
from .tables.cells import clean, comparable, decimal_mark, is_missing, is_numeric, parse_number, starts_like_a_number
from .tables.headings import Heading, is_unit, parse_heading
from .tables.sheets import Row, is_comment, open_sheets
from .tables.stated import with_unit

#: The headings of a column that names the runs, best first. A column of samples does so only if no other does.
_KEY_COLUMNS = ("curve", "run", "name", "cycle", "well", "file", "sample")
#: The headings that a table of unknowns may have too: "dilution factor", "replicate no.".
DILUTION_NAME = re.compile(r"dilution([ _]?factor)?|df", re.I)
REPLICATE_NAME = re.compile(r"rep(licate|eat)?([ _]?(#|no\.?|number|id))?", re.I)
#: What a sheet can say of a run, and the headings of each such column, in lower case and without a unit.
_ROLE_HEADINGS = {
    "concentration": re.compile(r"(analyte )?conc.*"),  # "conc.", "analyte concentration"
    "contact time": re.compile(r"(contact|association|injection) ?time"),  # "association time"
    "flow rate": re.compile(r"flow ?(rate)?"),  # "flow", "flowrate"
    "sample": re.compile(r"(sample|analyte)( ?(id|name))?"),  # "sample id"
    "dilution": DILUTION_NAME,
    "replicate": REPLICATE_NAME,
}
#: The roles whose cells are names. The others are quantities.
_NAME_ROLES = ("sample", "replicate")
# A dilution as labs write it: "40", "40x", "x40", "40-fold", "1:40", "1/40", "1 in 40".
_DILUTION = re.compile(r"(?:1 ?(?::|/|in) ?|[x\u00d7] ?)?(\d[\d.,e+]*) ?(?:[x\u00d7]|-?fold)?", re.I)
# A heading and its unit: "Conc (nM)", "contact time in s", "flow rate / uL/min".
_HEADING_WITH_UNIT = re.compile(r"(.*?) ?(?:[\[(](.*)[\])]|(?<=time|rate)(?: in | ?/ ?|,? )(\S+))", re.I)
# A concentration's heading with a unit that is not in brackets: "conc in nM", "Concentration, nM".
_CONCENTRATION_WITH_UNIT = re.compile(r"conc\S*(?: in | ?/ ?|,? )(\S+)", re.I)
# Zero, with anything for its unit: "0", "0.0 nM", "0e+00 M".
_ZERO = re.compile(r"0(\.0*)?(e[-+]?0+)?( .*)?", re.I)
# The ending of a file's name: ".csv", ".xlsx".
_FILE_SUFFIX = re.compile(r"\.[a-zA-Z]{3,4}$")
#: How many names a message lists.
_MAX_LISTED = 12


@dataclass(frozen=True)
class SheetEntry:
    """What one row of a sample sheet says of its run. A cell that is absent or blank is None.

    `place` names the file and the line, for messages. `concentration` is text with its unit, since converting it may
    need a molar mass. `contact_time` is in s, and `flow_rate` in m^3/s.
    """

    place: str
    concentration: str | None = None
    sample: str | None = None
    contact_time: float | None = None
    flow_rate: float | None = None
    dilution: float | None = None
    replicate: str | None = None


@dataclass(frozen=True)
class SampleSheet:
    """A sample sheet, matched to runs. `entries` has one for each run, in order, or None if the run is not listed."""

    entries: Sequence[SheetEntry | None]
    warnings: Sequence[str] = ()

    @property
    def names_samples(self) -> bool:
        """Whether the sheet gives the sample of any run."""
        return any(entry and entry.sample for entry in self.entries)


def quoted_list(names: Sequence[str]) -> str:
    """Return names in quotes and with commas between them, for a message. A long list is cut short."""
    text = ", ".join(f"'{name}'" for name in names[:_MAX_LISTED])
    return f"{text}, ..." if len(names) > _MAX_LISTED else text


def as_concentration(given: str | float, molar_mass: float | None, place: str) -> float:
    """Return a concentration in mol/m^3, from text with a unit or from a number that is in mol/m^3 already.

    `molar_mass`, in kg/mol, converts a concentration by mass. `place` says where the value was given, and starts the
    message of the InputError that is raised if it is no concentration.
    """
    if isinstance(given, str) and _ZERO.fullmatch(given):
        return 0.0
    try:
        concentration = to_si(given, CONCENTRATION, molar_mass) if isinstance(given, str) else float(given)
    except InputError as error:
        advice = ", or put [nM] in a sheet's header" if "has no unit" in str(error) else ""
        raise InputError(f"{place}: {str(error).replace(CONCENTRATION, 'nM')}{advice}") from None
    if not 0 <= concentration < float("inf"):
        raise InputError(f"{place}: '{given}' is no concentration. It must be zero or more.")
    return concentration


def read_sample_sheet(path: Path, run_names: list[str], reference_names: Collection[str] = ()) -> SampleSheet:
    """Read a sample sheet from delimited text or a workbook, and match its rows to the named runs.

    A row may also name one of `reference_names`, the curves that were used up as references, and then has no effect.
    Raises InputError if the sheet has no header, a cell cannot be read, or a row does not name exactly one run.
    """
    headings, key_columns, rows = _find_table(path)
    body = [row for row in rows if not is_comment(row.cells) or _starts_a_name(row.cells[key_columns[0]], run_names)]
    if body and _is_unit_row(body[0], headings, key_columns[0]):
        headings = _with_units(path, headings, body.pop(0), key_columns[0])
    if not body:
        raise InputError(f"{path}: lists no runs. Add a row for each standard.")
    for row in body:
        if any(row.cells[len(headings) :]):
            raise InputError(f"{path}: line {row.line} has more cells than the header. Use decimal points.")
    key_column, run_indices = _choose_key_column(path, body, key_columns, run_names, reference_names)
    columns = _columns_by_role(headings, key_column)

    quantity_columns = [column for role, column in columns.items() if role not in _NAME_ROLES]
    mark = decimal_mark((row.line, row.cells[column]) for row in body for column in quantity_columns)
    entries: list[SheetEntry | None] = [None] * len(run_names)
    for row, run_index in zip(body, run_indices, strict=True):
        entry = _read_entry(row.cells, headings, columns, mark, f"{path}: line {row.line}")
        if run_index is not None:
            entries[run_index] = entry

    warnings = []
    if unknown := _unknown_columns(headings, body, known={key_column, *columns.values()}):
        warnings.append(
            f"{path}: the columns {quoted_list(unknown)} are not understood, and have no effect. "
            f"A sheet may have: curve, {', '.join(_ROLE_HEADINGS)}."
        )
    return SampleSheet(entries, warnings)


def _find_table(path: Path) -> tuple[list[Heading], list[int], list[Row]]:
    """Return the headings, the columns that may name the runs, and the rows below, cleaned and padded with blanks."""
    for sheet in open_sheets(Source(str(path), path)):
        rows = [row for row in sheet.rows() if not all(map(is_missing, row.cells))]
        for index, header in enumerate(rows):
            headings = [_parse_sheet_heading(cell) for cell in header.cells]
            key_columns = [
                column for name in _KEY_COLUMNS for column, heading in enumerate(headings) if heading.name == name
            ]
            if key_columns and _columns_by_role(headings, key_columns[0]):
                padding = [""] * len(headings)
                below = rows[index + 1 :]
                return headings, key_columns, [Row(row.line, [*map(clean, row.cells), *padding]) for row in below]
    raise InputError(
        f"{path}: needs a header with the column 'curve' and one or more of {quoted_list(list(_ROLE_HEADINGS))}."
    )


def _starts_a_name(key: str, run_names: list[str]) -> bool:
    """Return whether a run's name starts with `key`, as "#1 signal" does with "#1". Its row is then no comment."""
    return bool(key.strip("#/ ")) and any(_as_words(name).startswith(_as_words(key)) for name in run_names)


def _stated_units(row: Row, headings: list[Heading], key_column: int) -> dict[int, str]:
    """Return a row's filled cells in the columns of quantities, by column and without brackets around them."""
    columns = [column for role, column in _columns_by_role(headings, key_column).items() if role not in _NAME_ROLES]
    return {column: row.cells[column].strip("[]() ") for column in columns if not is_missing(row.cells[column])}


def _is_unit_row(row: Row, headings: list[Heading], key_column: int) -> bool:
    """Return whether a row has no numbers for its quantities, and either names no run or has a known unit for one."""
    units = _stated_units(row, headings, key_column).values()
    if not units or any(map(starts_like_a_number, units)):
        return False
    return is_missing(row.cells[key_column]) or any(is_unit(unit) or is_unit_of(unit, unit) for unit in units)


def _with_units(path: Path, headings: list[Heading], unit_row: Row, key_column: int) -> list[Heading]:
    """Return the headings with the units in the row under them. Raises InputError if a heading has another."""
    with_units = list(headings)
    for column, unit in _stated_units(unit_row, headings, key_column).items():
        heading = headings[column]
        if heading.unit and _unit_spelling(heading.unit) != _unit_spelling(unit):
            raise InputError(
                f"{path}: line {unit_row.line}: gives '{unit}' for the {heading.name}, and the header gives "
                f"'{heading.unit}'. Keep just one."
            )
        with_units[column] = replace(heading, unit=unit)
    return with_units


def _unit_spelling(unit: str) -> str:
    return comparable(unit).replace("μ", "u")


def _parse_sheet_heading(cell: str) -> Heading:
    """Return a heading's name in lower case, and its unit. It knows more units than a table of curves has."""
    text = " ".join(clean(cell).replace("_", " ").split())
    if match := _HEADING_WITH_UNIT.fullmatch(text):
        return Heading(match[1].lower(), match[2] or match[3], is_time=False)
    heading = parse_heading(cell)
    unit = heading.unit
    if not unit:
        match = _CONCENTRATION_WITH_UNIT.fullmatch(text)
        unit = match[1] if match else None
    return Heading(heading.name.replace("_", " ").lower(), unit, is_time=False)


def _columns_by_role(headings: list[Heading], key_column: int) -> dict[str, int]:
    """Return the first column of each role that the sheet has, apart from the column that names the runs."""
    columns = {}
    for role, pattern in _ROLE_HEADINGS.items():
        for column, heading in enumerate(headings):
            if column != key_column and pattern.fullmatch(heading.name):
                columns[role] = column
                break
    return columns


def _unknown_columns(headings: list[Heading], body: list[Row], known: set[int]) -> list[str]:
    """Return the names of the columns that hold something and have no role."""
    return [
        heading.name or f"column {column + 1}"
        for column, heading in enumerate(headings)
        if column not in known and any(row.cells[column] for row in body)
    ]


def _read_entry(
    cells: list[str], headings: list[Heading], columns: dict[str, int], mark: str, place: str
) -> SheetEntry:
    quantities = {
        role: _quantity_text(cells[column], headings[column].unit, mark, place)
        for role, column in columns.items()
        if role in ("concentration", "contact time", "flow rate")
    }
    texts = {role: cells[column] for role, column in columns.items()}
    return SheetEntry(
        place,
        concentration=quantities.get("concentration"),
        sample=texts.get("sample") or None,
        replicate=texts.get("replicate") or None,
        dilution=read_dilution(texts.get("dilution", ""), mark, place),
        contact_time=_positive_quantity(quantities.get("contact time"), "s", "s", f"{place}, contact time"),
        flow_rate=_positive_quantity(quantities.get("flow rate"), "m^3/s", "uL/min", f"{place}, flow rate"),
    )


def read_dilution(cell: str, mark: str, place: str) -> float | None:
    """Return how many times a sample was diluted, from a cell such as "40" or "1:40". A blank gives None.

    `mark` is the table's decimal mark. A cell that is no dilution raises an InputError that starts with `place`.
    """
    if is_missing(cell):
        return None
    if cell.lower() in ("neat", "undiluted"):
        return 1.0
    match = _DILUTION.fullmatch(cell)
    try:
        dilution = parse_number(match[1], mark) if match else 0.0
    except ValueError:
        dilution = 0.0
    if not 0 < dilution < float("inf"):
        raise InputError(
            f"{place}: '{cell}' is no dilution. Give how many times the sample was diluted, such as 40 or 1:40. "
            "A spreadsheet may turn 1:40 into a time, so there type 40."
        )
    return dilution


def _quantity_text(cell: str, heading_unit: str | None, mark: str, place: str) -> str | None:
    """Return a cell as text with its unit, which a bare number takes from its heading. A blank gives None."""
    if is_missing(cell):
        return None
    if heading_unit and is_numeric(cell):
        try:
            return with_unit(repr(parse_number(cell, mark)), heading_unit)
        except ValueError:
            raise InputError(f"{place}: '{cell}' is not a plain number. Use a decimal point.") from None
    return cell


def _positive_quantity(text: str | None, si_unit: str, lab_unit: str, place: str) -> float | None:
    """Return a quantity in `si_unit`, and refuse one that is not above zero. Messages suggest `lab_unit`."""
    if text is None:
        return None
    try:
        value = to_si(text.lower(), si_unit)
    except InputError as error:
        fault = str(error).replace(si_unit, lab_unit)
        raise InputError(f"{place}: {fault}, or put [{lab_unit}] in the header.") from None
    if not value > 0:
        raise InputError(f"{place}: '{text}' must be more than zero.")
    return value


def _choose_key_column(
    path: Path, body: list[Row], key_columns: list[int], run_names: list[str], reference_names: Collection[str]
) -> tuple[int, list[int | None]]:
    """Return the first of the columns whose cells all name runs, and each row's run. Else raise the first's fault."""
    faults = []
    for column in key_columns:
        try:
            return column, _match_rows(path, body, column, run_names, reference_names)
        except InputError as error:
            faults.append(error)
    raise faults[0]


def _match_rows(
    path: Path, body: list[Row], key_column: int, run_names: list[str], reference_names: Collection[str]
) -> list[int | None]:
    """Return the index of the run that each row names, or None for a row that names a reference.

    A row names a run by its whole name, or by words that only it has. A file's ending may follow them.
    """
    run_words = [_as_words(name) for name in run_names]
    run_indices: list[int | None] = []
    for row in body:
        key = row.cells[key_column]
        stem_words = _as_words(_FILE_SUFFIX.sub("", key))
        matches = _runs_with(_as_words(key), run_words) or _runs_with(stem_words, run_words)
        if not matches and any(stem_words in _as_words(name) for name in reference_names):
            run_indices.append(None)
        elif len(matches) != 1 or matches[0] in run_indices:
            raise InputError(
                f"{path}: line {row.line}: '{key}' must name just one run, and once. "
                f"The runs are: {quoted_list(run_names)}."
            )
        else:
            run_indices.append(matches[0])
    return run_indices


def _as_words(text: str) -> str:
    """Return the words in lower case with a space on each side, so that `in` finds only whole words."""
    return f" {' '.join(comparable(text).replace(':', ' ').split())} "


def _runs_with(words: str, run_words: list[str]) -> list[int]:
    """Return the indices of the runs whose names are these words, or else of those whose names have them."""
    exact = [index for index, name in enumerate(run_words) if words == name]
    return exact or [index for index, name in enumerate(run_words) if words in name]

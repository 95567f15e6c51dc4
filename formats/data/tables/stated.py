"""Reads what a table states about its curves, in the rows above its header or in the label columns of its long form."""

import re
from dataclasses import replace

from ....model.response import Stated
from .cells import clean, is_missing
from .fields import chooses_exclusion, is_choice
from .header import Header
from .headings import (
    AMBIGUOUS_COMMA,
    Heading,
    concentration_unit,
    names_concentrations,
    parse_heading,
    spelt_concentration_unit,
)
from .layout import Layout
from .sheets import cell_at

#: The fields of `Stated` that a table can give, and the headings of each, in lower case.
_FIELD_HEADINGS = {
    "concentration": re.compile(r"((analyte|sample|molar) )?conc(entration)?s?\.? ?\d*"),  # "conc1", "molar conc."
    "sample": re.compile(r"analyte|sample([ _]?(id|name))?"),  # "sample_id"
    "ligand": re.compile(r"ligand"),
}
# What shows that concentrations are not those of a ligand or an additive.
_ANALYTE_WORD = re.compile(r"\b(analyte|dose)\b|^conc", re.I)
# The name, in lower case, of a signal column from Octet or SensiQ: "data1".
_NUMBERED_DATA = re.compile(r"data\d+")
# A key and its value in one cell: "Ligand: mAb", "conc=10 nM".
_KEY_AND_VALUE = re.compile(r"([^:=]+)[:=](.+)")
# A number with no unit: "10", "1.5e-9", "1,250".
_BARE_NUMBER = re.compile(r"[-+\d.,eE]+")


def with_unit(cell: str, unit: str | None) -> str:
    """Return a concentration as text with a decimal point, and with `unit` if the cell has none of its own.

    With no unit at all it stays a bare number, and an ambiguous "1,250" keeps its comma. A fit then refuses either.
    """
    cell = clean(cell)
    if not AMBIGUOUS_COMMA.match(cell):
        cell = cell.replace(",", ".")
    if not unit or not _BARE_NUMBER.fullmatch(cell):
        return cell
    return f"{cell} {spelt_concentration_unit(unit) or unit}"


def stated_above(layout: Layout) -> dict[int, Stated]:
    """Return, by signal column, what the rows above the header state. Columns of which they say nothing are absent.

    A row such as "Concentration [nM], 10, 20" has one value for each curve. One sample or ligand may stand for all.
    If a row's concentrations do not go with the curves, a note is added to `layout.notes`.
    """
    columns = layout.signal_columns
    stated = dict.fromkeys(columns, Stated())
    # Octet and SensiQ, whose columns are Time1, Data1 and so on, write their concentrations in M.
    is_molar = all(_NUMBERED_DATA.fullmatch(layout.headings[column].name.lower()) for column in columns)
    default_unit = "M" if is_molar else None
    for row in layout.rows_above:
        cells = _key_and_values(row.cells)
        if len(cells) < 2:
            continue
        heading = parse_heading(cells[0].rstrip(":="))
        if is_choice(heading):
            for column in columns:
                # These cells stand over their columns, since some may be blank.
                answer = clean(cell_at(row.cells, column))
                is_excluded = answer != cells[0] and chooses_exclusion(heading, answer, row.line)
                stated[column] = replace(stated[column], excluded=is_excluded)
        field = _field_named(heading.name)
        if field is None:
            continue
        # The key may be repeated before each value, as in "Conc1, 1e-8, Conc2, 2e-8".
        values = [cell for cell in cells[1:] if not _field_named(cell)]
        if field == "concentration":
            values = _concentration_texts(values, heading.unit or default_unit)
            if len(values) != len(columns):
                # One value over several curves may be that of the stock, and their names may say more.
                layout.notes.append(f"Line {row.line} has {len(values)} concentration(s) for {len(columns)} curve(s).")
                values = [", ".join(values)] if len(columns) == 1 else []
        elif len(values) == 1:
            values *= len(columns)
        if len(values) == len(columns):
            for column, value in zip(columns, values, strict=True):
                stated[column] = replace(stated[column], **{field: value})  # type: ignore[arg-type]
    return {column: facts for column, facts in stated.items() if facts != Stated()}


def stated_in_labels(layout: Layout, labels: tuple[str, ...]) -> Stated:
    """Return the concentration and the sample that a long-form curve's cells in the label columns state."""
    stated = Stated()
    for column, label in zip(layout.label_columns, labels, strict=True):
        heading = layout.headings[column]
        field = _field_named(heading.name)
        if is_analyte_concentration(heading):
            if label[:1].isdigit():
                stated = replace(stated, concentration=with_unit(label, heading.unit))
        elif field == "sample":
            stated = replace(stated, sample=label)
    return stated


def is_analyte_concentration(heading: Heading) -> bool:
    """Return whether a column holds the analyte's concentrations, as "Conc." and "Analyte [nM]" do."""
    name = heading.name.replace("_", " ")
    is_of_analyte = bool(_ANALYTE_WORD.search(name)) and names_concentrations(heading)
    return is_of_analyte or _field_named(name) == "concentration"


def states_concentration(header: Header) -> bool:
    """Return whether a table has a column of concentrations, or a row of them above its header."""
    keys = [cell.rstrip(":=") for row in header.rows_above for cell in _key_and_values(row.cells)[:1]]
    headings = [*header.headings, *map(parse_heading, keys)]
    return any(map(is_analyte_concentration, headings))


def _field_named(name: str) -> str | None:
    """Return the field of `Stated` that a heading names, or None."""
    return next((field for field, pattern in _FIELD_HEADINGS.items() if pattern.fullmatch(name.lower())), None)


def _key_and_values(row: list[str]) -> list[str]:
    """Return a row's filled cells. A lone one such as "Ligand: mAb" is split in two."""
    cells = [clean(cell) for cell in row if not is_missing(cell)]
    if len(cells) == 1 and (match := _KEY_AND_VALUE.fullmatch(cells[0])):
        return [match[1], match[2].strip()]
    return cells


def _concentration_texts(cells: list[str], unit: str | None) -> list[str]:
    """Return each cell with its unit. A unit in the last cell, as in "10, 20, nM", wins over `unit`."""
    if len(cells) > 1 and concentration_unit(cells[-1]):
        *cells, unit = cells
    return [with_unit(cell, unit) for cell in cells]

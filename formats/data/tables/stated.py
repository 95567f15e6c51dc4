"""What a table states about its curves: in the rows above its header, or in the label columns of its long form."""

import re
from dataclasses import replace

from ....model.response import Stated
from .cells import clean, is_missing
from .headings import concentration_unit, parse_heading
from .layout import Layout

_KEYS = {
    "concentration": re.compile(r"((analyte|sample|molar) )?conc(entration)?s?\.? ?\d*"),
    "sample": re.compile(r"analyte|sample([ _]?(id|name))?"),
    "ligand": re.compile(r"ligand"),
}
_NUMBERED = re.compile(r"data\d+")


def _key(heading: str) -> str | None:
    return next((key for key, pattern in _KEYS.items() if pattern.fullmatch(heading.lower())), None)


def with_unit(cell: str, unit: str | None) -> str:
    """A concentration as text. With no unit at all it stays a bare number, which a fit then refuses."""
    cell = clean(cell)
    cell = cell if re.match(r"[1-9]\d{0,2},\d{3}\b", cell) else cell.replace(",", ".")
    if unit and re.fullmatch(r"[fpnuμ]m", unit, re.I):
        unit = unit[0].lower() + "M"  # here, NM and nm can only be nanomolar
    return f"{cell} {concentration_unit(unit) or unit}" if unit and re.fullmatch(r"[-+\d.,eE]+", cell) else cell


def stated_above(layout: Layout) -> dict[int, Stated]:
    """By column, from rows like "Concentration [nM], 10, 20" that have one value for each curve, or one for all."""
    found = dict.fromkeys(layout.pairs, Stated())
    # Octet and SensiQ, whose columns are Time1, Data1 and so on, write their concentrations in M.
    molar = all(_NUMBERED.fullmatch(layout.headings[n].name.lower()) for n in layout.pairs)
    for line, row in layout.above:
        cells = [clean(cell) for cell in row if not is_missing(cell)]
        if len(cells) == 1 and (parts := re.fullmatch(r"([^:=]+)[:=](.+)", cells[0])):
            cells = [parts[1], parts[2].strip()]
        if len(cells) < 2 or not (key := _key((heading := parse_heading(cells[0].rstrip(":="))).name)):
            continue
        values, unit = [cell for cell in cells[1:] if not _key(cell)], heading.unit
        if key == "concentration":
            if len(values) > 1 and concentration_unit(values[-1]):
                unit = values.pop()
            values = [with_unit(value, unit or ("M" if molar else None)) for value in values]
            if len(values) != len(found):
                # One value over several curves may be that of the stock, and their names may say more.
                layout.notes.append(f"Line {line} has {len(values)} concentration(s) for {len(found)} curve(s).")
                values = [", ".join(values)] if len(found) == 1 else []
        elif len(values) == 1:
            values *= len(found)
        if len(values) == len(found):
            pairs = zip(found.items(), values, strict=True)
            found = {n: replace(own, **{key: value}) for (n, own), value in pairs}  # type: ignore[arg-type]
    return {n: own for n, own in found.items() if own != Stated()}


def stated_in_labels(layout: Layout, labels: tuple[str, ...]) -> Stated:
    stated = Stated()
    for n, label in zip(layout.labels, labels, strict=True):
        heading = layout.headings[n]
        if (key := _key(heading.name)) == "concentration" and label[:1].isdigit():
            stated = replace(stated, concentration=with_unit(label, heading.unit))
        elif key == "sample":
            stated = replace(stated, sample=label)
    return stated

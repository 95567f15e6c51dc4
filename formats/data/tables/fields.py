"""Reads what a curve's name states in fields, as in Biacore's "Run 1; Fc 2-1; Cy 5; mAb; Conc 45 nM; Excluded"."""

import re
from collections.abc import Sequence
from dataclasses import replace

from ....model.errors import InputError
from ....model.response import Curve, Stated
from .headings import Heading, spelt_concentration_unit

# The field of the cycle: "Cy 5", "Cycle 5".
_CYCLE = re.compile(r"cy(?:cle)?:? ?(\d{1,9})", re.I)
# A field that says on which surface a curve was measured: "Ch 1", "Fc 2-1", "Fc 4-1 corr".
_SURFACE = re.compile(r"(ch|channel|fc)[ =]?\d[\d-]*( corr)?", re.I)
# The field of the concentrations: "Conc 45 nM", "Conc 4 16 64 nM".
_CONCENTRATIONS = re.compile(r"conc(?:entrations?|\.)?[ :=]+(.*)", re.I)
# One of its numbers. The software writes none with a thousands separator, so a comma is a decimal mark.
_NUMBER = re.compile(r"\d+(?:[.,]\d+)?(?:e[-+]?\d+)?", re.I)
# The mark of exclusion, as a field by itself or in brackets: "45 nM; Excluded", "45 nM (excluded)".
_EXCLUDED = re.compile(r"(?:^|[;,(\[]|  ) ?excluded ?(?:$|[;,)\]]| \(column \d+\))", re.I)
#: The headings of a choice of curves, in lower case, and the answer under each that excludes one.
_CHOICE_HEADINGS = {"include": False, "included": False, "exclude": True, "excluded": True}
_ANSWERS = dict.fromkeys(("yes", "y", "true", "1", "x"), True) | dict.fromkeys(("no", "n", "false", "0"), False)


def marks_exclusion(name: str) -> bool:
    """Return whether a name marks its curve as excluded. A sample such as "size-excluded IgG" is no such mark."""
    return bool(_EXCLUDED.search(name))


def is_choice(heading: Heading) -> bool:
    """Return whether a heading is that of a column or a row which says of each curve whether to use it."""
    return heading.name.lower().rstrip("?") in _CHOICE_HEADINGS


def chooses_exclusion(heading: Heading, cell: str, line: int) -> bool:
    """Return whether a cell under such a heading excludes its curve. A blank does not, and other text is an error."""
    answer = cell.lower()
    if answer and answer not in _ANSWERS:
        raise InputError(f"line {line}: '{cell}' under {heading.name} is neither yes nor no. Write one of those.")
    return bool(answer) and _ANSWERS[answer] == _CHOICE_HEADINGS[heading.name.lower().rstrip("?")]


def with_concentrations(stated: Stated, text: str) -> Stated:
    """Return `stated` with the concentration of a text such as "2 nM", or with the levels of "4 16 64 nM".

    Any other text, such as one that was cut short, adds nothing.
    """
    words = [word.rstrip(",") for word in text.split()]
    numbers = [word.replace(",", ".") for word in words[:-1]]
    unit = spelt_concentration_unit(words[-1]) if numbers else None
    if not unit or not all(map(_NUMBER.fullmatch, numbers)):
        return stated
    levels = tuple(f"{number} {unit}" for number in numbers) if len(numbers) > 1 else ()
    return replace(stated, concentration=f"{max(numbers, key=float)} {unit}", levels=levels)


def stated_in_names(names: Sequence[str]) -> list[Stated]:
    """Return what each of one file's names states in its fields.

    If the file has a concentration series on each of several flow cells or channels, those stand for the ligands. A
    single series that is spread over the channels stays one.
    """
    statements = [_stated_in_name(name) for name in names]
    surfaces = [" ".join(filter(_SURFACE.fullmatch, _fields(name))) for name in names]
    concentrations: dict[str, set[str | None]] = {}
    for surface, stated in zip(surfaces, statements, strict=True):
        if stated.concentration and float(stated.concentration.split()[0]):
            concentrations.setdefault(surface, set()).update(stated.levels or [stated.concentration])
    if len(concentrations) < 2 or any(len(series) < 2 for series in concentrations.values()):
        return statements
    return [replace(stated, ligand=surface or None) for stated, surface in zip(statements, surfaces, strict=True)]


def with_fields(curves: Sequence[Curve]) -> tuple[Curve, ...]:
    """Return a table's curves with what their names state in fields, wherever the table does not state otherwise."""
    completed = []
    for curve, in_name in zip(curves, stated_in_names([curve.name for curve in curves]), strict=True):
        in_table = {field: value for field, value in vars(curve.stated).items() if value}
        completed.append(replace(curve, stated=replace(in_name, **in_table)))
    return tuple(completed)


def _fields(name: str) -> list[str]:
    return [field.strip() for field in name.split(";")]


def _stated_in_name(name: str) -> Stated:
    stated = Stated(excluded=marks_exclusion(name))
    fields = _fields(name)
    # A name that someone typed has no fields, and its "Conc 2 10 nM" may be the second concentration, and no list.
    if len(fields) == 1:
        return stated
    cycle_index = None
    for index, field in enumerate(fields):
        if match := _CONCENTRATIONS.fullmatch(field):
            stated = with_concentrations(stated, match[1])
        elif cycle_index is None and (match := _CYCLE.fullmatch(field)):
            stated = replace(stated, cycle=int(match[1]))
            cycle_index = index
        elif index - 1 == cycle_index and not _SURFACE.fullmatch(field) and not marks_exclusion(field):
            # The sample's field has no keyword, and is known by following the cycle's.
            stated = replace(stated, sample=field or None)
    return stated

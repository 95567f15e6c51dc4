"""Reads curves that Biacore's evaluation software exported as text, under headings like "Cycle: 5  cd16  2 nM_X"."""

import re
from dataclasses import replace

from ....model.response import Data, Stated
from ..read_options import ReadOptions
from ..source import Source
from ..tables.cells import clean
from ..tables.headings import concentration_unit, parse_heading
from . import table

# The start of an export, which is the heading of its first times: "Cycle: 5  cd16  2 nM_X" and a tab.
_FIRST_HEADING = re.compile(r"Cycle: \d+ [^\t\n]*_X\t")
# The heading of a signal: "Cycle: 5  cd16  2 nM_Y". Its fields stand two spaces apart. The software cuts long
# headings short, so the last field may be incomplete.
_SIGNAL_HEADING = re.compile(r"Cycle: (?P<cycle>\d{1,9})  (?P<sample>\S.*?)(?:  (?P<last_field>\S[^\t]*?))? *_Y")
# A number and a word that may be its unit: "2 nM", "1.5e-3 µM".
_QUANTITY = re.compile(r"(?P<number>\d+(?:\.\d+)?(?:e[-+]?\d+)?) (?P<unit>\S+)")
#: A heading of this length or more is not parsed, since the pattern would take too long over it.
_MAX_HEADING_LENGTH = 500


def recognises(source: Source) -> bool:
    """Return whether the file starts with a Biacore heading."""
    return bool(_FIRST_HEADING.match(source.head))


def read(source: Source, options: ReadOptions) -> Data:
    """Return the table's curves, each with the cycle, sample and concentration that its heading states."""
    data = table.read(source, options)
    header_line = source.head.partition("\n")[0]
    stated_by_name = {}
    for heading in header_line.split("\t"):
        if len(heading) >= _MAX_HEADING_LENGTH:
            continue
        if match := _SIGNAL_HEADING.fullmatch(heading):
            stated_by_name[parse_heading(heading).name] = Stated(
                cycle=int(match["cycle"]), sample=match["sample"], concentration=_concentration(match["last_field"])
            )
    curves = (replace(curve, stated=stated_by_name.get(curve.name, Stated())) for curve in data.curves)
    return replace(data, curves=tuple(curves))


def _concentration(last_field: str | None) -> str | None:
    """Return a heading's last field if it is a whole concentration, and otherwise None."""
    quantity = _QUANTITY.fullmatch(clean(last_field or ""))
    if not quantity:
        return None
    unit = concentration_unit(quantity["unit"])
    return f"{quantity['number']} {unit}" if unit else None

"""Reads curves that Biacore's evaluation software exported as text, under headings like "Cycle: 5  cd16  2 nM_X".

Newer software writes headings like "Run 1; Fc 2-1; Cy 5; cd16; Conc 2 nM_X", which the general table reader knows.
"""

import re
from dataclasses import replace

from ....model.response import Data, Stated
from ..read_options import ReadOptions
from ..source import Source
from ..tables.fields import marks_exclusion, with_concentrations
from ..tables.headings import parse_heading
from ..tables.sheets import previews
from . import table

# The heading of a signal: "Cycle: 5  cd16  2 nM_Y". Its fields stand two spaces apart. The software cuts long
# headings short, so the last field may be incomplete.
_SIGNAL_HEADING = re.compile(r"Cycle: (?P<cycle>\d{1,9})  (?P<sample>\S.*?)(?:  (?P<last_field>\S[^\t]*?))? *_Y", re.I)
#: A heading of this length or more is not parsed, since the pattern would take too long over it.
_MAX_HEADING_LENGTH = 500


def recognises(source: Source) -> bool:
    """Return whether the file has such headings near its top."""
    return bool(_stated_by_name(source))


def read(source: Source, options: ReadOptions) -> Data:
    """Return the table's curves, each with the cycle, sample and concentration that its heading states."""
    data = table.read(source, options)
    stated_by_name = _stated_by_name(source)
    curves = (replace(curve, stated=stated_by_name.get(curve.name, curve.stated)) for curve in data.curves)
    return replace(data, curves=tuple(curves))


def _stated_by_name(source: Source) -> dict[str, Stated]:
    """Return what each such heading near the file's top states, by its curve's name."""
    headings = (cell for _, rows in previews(source) for row in rows for cell in row.cells)
    stated_by_name = {}
    for heading in headings:
        if len(heading) < _MAX_HEADING_LENGTH and (match := _SIGNAL_HEADING.fullmatch(heading)):
            name = parse_heading(heading).name
            is_marked = marks_exclusion(heading.rpartition("_")[0])
            stated = Stated(cycle=int(match["cycle"]), sample=match["sample"], excluded=is_marked)
            stated_by_name[name] = with_concentrations(stated, match["last_field"] or "")
    return stated_by_name

"""Reads curves that Biacore's evaluation software exported as text, under headings like "Cycle: 5  cd16  2 nM_X".

Newer software writes headings like "Run 1; Fc 2-1; Cy 5; cd16; Conc 2 nM_X", which the general table reader knows.
"""

import re
from dataclasses import replace

from ....model.response import Data, Stated
from ..read_options import ReadOptions
from ..source import Source
from ..tables.cells import clean
from ..tables.fields import marks_exclusion, with_concentrations
from ..tables.headings import parse_heading
from . import table

# The start of an export, which is the heading of its first times: "Cycle: 5  cd16  2 nM_X" and a tab.
_FIRST_HEADING = re.compile(r"Cycle: \d+ [^\t\n]*_X *\t")
# The heading of a signal: "Cycle: 5  cd16  2 nM_Y". Its fields stand two spaces apart. The software cuts long
# headings short, so the last field may be incomplete.
_SIGNAL_HEADING = re.compile(r"Cycle: (?P<cycle>\d{1,9})  (?P<sample>\S.*?)(?:  (?P<last_field>\S[^\t]*?))? *_Y")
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
    for heading in map(str.strip, header_line.split("\t")):
        if len(heading) >= _MAX_HEADING_LENGTH:
            continue
        if match := _SIGNAL_HEADING.fullmatch(heading):
            stated = Stated(cycle=int(match["cycle"]), sample=match["sample"], excluded=marks_exclusion(heading[:-2]))
            stated_by_name[parse_heading(heading).name] = with_concentrations(stated, clean(match["last_field"] or ""))
    curves = (replace(curve, stated=stated_by_name.get(curve.name, curve.stated)) for curve in data.curves)
    return replace(data, curves=tuple(curves))

"""Curves exported as text from Biacore's evaluation software, under headings like "Cycle: 5  cd16  2 nM_X"."""

import re
from dataclasses import replace

from ....model.response import Data, Stated
from ..read_options import ReadOptions
from ..source import Source
from ..tables.cells import clean
from ..tables.headings import concentration_unit, parse_heading
from . import table

# Fields stand two spaces apart. The software cuts long headings short, so the last may be a stump.
_HEADING = re.compile(r"Cycle: (\d{1,9})  (\S.*?)(?:  (\S[^\t]*?))? *_Y")
_CONCENTRATION = re.compile(r"(\d+(?:\.\d+)?(?:e[-+]?\d+)?) (\S+)")


def owns(source: Source) -> bool:
    return bool(re.match(r"Cycle: \d+ [^\t\n]*_X\t", source.head))


def read(source: Source, options: ReadOptions) -> Data:
    data, stated = table.read(source, options), {}
    for heading in source.head.partition("\n")[0].split("\t"):
        if len(heading) < 500 and (match := _HEADING.fullmatch(heading)):
            stated[parse_heading(heading).name] = _stated(*match.groups())
    return replace(data, curves=tuple(replace(own, stated=stated.get(own.name, Stated())) for own in data.curves))


def _stated(cycle: str, sample: str, last: str | None) -> Stated:
    quantity = _CONCENTRATION.fullmatch(clean(last or ""))
    unit = quantity and concentration_unit(quantity[2])
    return Stated(int(cycle), sample, f"{quantity[1]} {unit}" if quantity and unit else None)

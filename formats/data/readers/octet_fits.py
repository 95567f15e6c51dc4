"""The text that Octet's analysis software exports for each sensor, as A1Results.txt: Conc1, Start1 and Stop1 above."""

import re
from dataclasses import replace
from itertools import pairwise

from ....model.errors import InputError
from ....model.response import Data, Injection
from ..read_options import ReadOptions
from ..source import Source
from ..tables.cells import is_numeric
from ..tables.curves import SetAside, read_sheets, time_zero
from ..tables.sheets import Row, Sheet, openings
from .cycles import UNIT


def _opening(source: Source) -> tuple[Sheet, list[Row]] | None:
    for sheet, rows in openings(source):
        if {"conc1", "time1"} <= {cell.lower() for _, cells in rows for cell in cells}:
            return sheet, rows
    return None


def owns(source: Source) -> bool:
    return _opening(source) is not None


def read(source: Source, options: ReadOptions) -> Data:
    opening = _opening(source)
    assert opening
    data, given = read_sheets(source.name, [opening[0]], options), time_zero(options)
    cells = [cell.lower() for _, row in opening[1] for cell in row if cell]
    stated = {
        key: float(value.replace(",", "."))
        for key, value in pairwise(cells)
        if re.fullmatch(r"(start|stop)\d+", key)
        and is_numeric(value)
        and re.fullmatch(r"-?\d+[.,]?\d*(e.?\d\d?)?", value)
    }
    if not any(own.stated.concentration or isinstance(own, SetAside) for own in data.curves):
        raise InputError(f"{source.name}: Conc1 has no value after it. Export the fitting results again.")
    curves, well = [], re.sub(r"[ _-]*results$", "", source.path.stem, flags=re.I) or source.path.stem
    for curve in data.curves:
        number = curve.name.lower().removeprefix("data")
        start, stop = stated.get(f"start{number}"), stated.get(f"stop{number}")
        origin = given if given is not None else start or 0.0
        times = curve.times - (origin if given is None else 0.0)
        # The stop is often just that of the export.
        ended = stop is not None and start is not None and start < stop < origin + 0.98 * times[-1] - 1
        injections = (Injection(start - origin, stop - origin),) if ended and start is not None and stop else ()
        curves.append(
            replace(
                curve,
                name=f"{well} {curve.name}",
                times=times,
                unit=curve.unit or UNIT,
                stated=replace(curve.stated, probe=well, injections=injections, origin=origin, tip=True),
            )
        )
    note = "Took concentrations in M from Conc1 and its like, and the start of the injection from Start1."
    return replace(data, curves=tuple(curves), notes=(*data.notes, note))

"""Reads the text that Octet's analysis software exports for each sensor, under a name such as A1Results.txt.

Its columns are Time1, Data1 and so on. The rows above them give each curve's Conc1, Start1 and Stop1.
"""

import re
from dataclasses import replace
from itertools import pairwise

from ....model.errors import InputError
from ....model.response import Curve, Data, Injection
from ..read_options import ReadOptions
from ..source import Source
from ..tables.cells import is_numeric
from ..tables.curves import SetAside, given_time_zero, read_sheets
from ..tables.sheets import Preview, Row, previews
from .cycles import BLI_UNIT

# The key, in lower case, of the time at which a curve's injection starts or stops: "start1", "stop12".
_SWITCH_KEY = re.compile(r"(start|stop)\d+")
# Its value, in lower case: "360", "360,5", "3.6e+02".
_SWITCH_VALUE = re.compile(r"-?\d+[.,]?\d*(e.?\d\d?)?")
# What follows the well in a file's name: the "Results" of "A1Results".
_RESULTS_SUFFIX = re.compile(r"[ _-]*results$", re.I)
#: The stated stop is often just that of the export. It is taken for the injection's only if it comes before this
#: share of the curve's last time, less this many seconds. Both are empirical.
_LATEST_STOP_SHARE = 0.98
_STOP_MARGIN = 1


def recognises(source: Source) -> bool:
    """Return whether the file has the cells Conc1 and Time1 near its top."""
    return _find_export(source) is not None


def read(source: Source, options: ReadOptions) -> Data:
    """Return the curves, by default in nm, named for the well and timed from the start of their injections."""
    export = _find_export(source)
    assert export
    data = read_sheets(source.name, [export.sheet], options)
    time_zero = given_time_zero(options)
    switches = _switch_times(export.rows)
    if not any(curve.stated.concentration or isinstance(curve, SetAside) for curve in data.curves):
        raise InputError(f"{source.name}: Conc1 has no value after it. Export the fitting results again.")
    well = _RESULTS_SUFFIX.sub("", source.stem) or source.stem
    curves = tuple(_with_injection(curve, well, switches, time_zero) for curve in data.curves)
    note = "Took concentrations in M from Conc1 and its like, and the start of the injection from Start1."
    return replace(data, curves=curves, notes=(*data.notes, note))


def _find_export(source: Source) -> Preview | None:
    for preview in previews(source):
        if {"conc1", "time1"} <= {cell.lower() for row in preview.rows for cell in row.cells}:
            return preview
    return None


def _switch_times(rows: list[Row]) -> dict[str, float]:
    """Return the time in s that follows each cell such as Start1 or Stop1, by that key in lower case."""
    cells = [cell.lower() for row in rows for cell in row.cells if cell]
    return {
        key: float(value.replace(",", "."))
        for key, value in pairwise(cells)
        if _SWITCH_KEY.fullmatch(key) and is_numeric(value) and _SWITCH_VALUE.fullmatch(value)
    }


def _with_injection(curve: Curve, well: str, switches: dict[str, float], time_zero: float | None) -> Curve:
    """Return a curve with its well and its injection. If the user gave a `time_zero`, its times count from that."""
    number = curve.name.lower().removeprefix("data")
    start = switches.get(f"start{number}")
    stop = switches.get(f"stop{number}")
    if time_zero is None:
        origin = start or 0.0
        times = curve.times - origin
    else:
        origin = time_zero
        times = curve.times  # the table's reader has shifted them
    latest_stop = origin + _LATEST_STOP_SHARE * times[-1] - _STOP_MARGIN
    injections: tuple[Injection, ...] = ()
    if start is not None and stop and start < stop < latest_stop:
        injections = (Injection(start - origin, stop - origin),)
    stated = replace(curve.stated, probe=well, injections=injections, origin=origin, tip=True)
    return replace(curve, name=f"{well} {curve.name}", times=times, unit=curve.unit or BLI_UNIT, stated=stated)

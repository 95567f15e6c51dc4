"""The treatments that make runs of curves: one unit for all, and the sensors of each injection together."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ...estimation.data.run import Run
from ...formats.data.signal_units import resolve_unit
from ...formats.data.tables.headings import sensor_in
from ...formats.units import conversion_factor
from ...model.case import Case
from ...model.errors import InputError
from ...model.quantities import RATIO
from ...model.response import Curve, Data
from .treatment import Treated


def single_curve_runs(data: Data) -> list[Run]:
    """Return a run for each curve, under the curve's name. The first treatments work on these."""
    if not data.curves and data.readings:
        raise InputError(
            f"{data.source}: is a table of samples and their responses, with no times or concentrations. Only estimate "
            "takes one. For standards, add a column such as 'concentration [nM]'; for curves, pass --time-column."
        )
    if not data.curves:
        raise InputError(
            f"{data.source}: is a table of concentration against response, with no times. Only calibrate takes one."
        )
    return [Run(curve.name, (curve,)) for curve in data.curves]


def convert_to_one_unit(runs: Sequence[Run], case: Case, source: str) -> Treated:
    """Convert all signals to the first unit that a curve states, or else take them to be in the case's unit.

    `source` names the data in messages. Raises InputError if the case cannot scale that unit, or if a curve cannot be
    converted to it.
    """
    curves = [curve for run in runs for curve in run.curves]
    stated_units = [curve.unit for curve in curves if curve.unit]
    unit = stated_units[0] if stated_units else case.readout.unit
    notes = []
    if len(stated_units) < len(curves):
        notes.append(f"Took signals whose header gives no unit for {unit} (see --signal-unit).")
    try:
        resolve_unit(case, unit)
    except InputError as error:
        raise InputError(f"{case.source}: {error}") from None
    converted = [replace(run, curves=tuple(_in_unit(curve, unit, source) for curve in run.curves)) for run in runs]
    return Treated(converted, notes)


def _in_unit(curve: Curve, unit: str, source: str) -> Curve:
    curve_unit = curve.unit or unit
    scale: float | None
    if curve_unit == unit:
        scale = 1.0
    elif RATIO in (curve_unit, unit):
        scale = None
    else:
        scale = conversion_factor(curve_unit, unit)
    if scale is None:
        raise InputError(f"{source}: '{curve.name}' is in {curve_unit}, and others in {unit}. Choose with --curves.")
    return replace(curve, values=curve.values * scale, unit=unit)


def group_runs(runs: Sequence[Run], case: Case, source: str) -> Treated:
    """Give each curve its sensor, and gather the curves of each injection into one run.

    If the case has one sensor, each curve stays a run. If it has more, a run is the curves of one file whose names
    differ only in their sensor. A repeated name gets a number, as in "buffer (2)". `source` stands for the file of
    curves that have none.
    """
    curves_by_file: dict[str, list[Curve]] = {}
    for run in runs:
        for curve in run.curves:
            curves_by_file.setdefault(curve.file or source, []).append(curve)

    grouped = []
    notes: list[str] = []
    name_counts: Counter[str] = Counter()
    for file, curves in curves_by_file.items():
        in_file = _group_file(file, curves, case.sensor_count)
        notes += in_file.notes
        for run in in_file.runs:
            name_counts[run.name] += 1
            count = name_counts[run.name]
            grouped.append(run if count == 1 else replace(run, name=f"{run.name} ({count})"))
    return Treated(grouped, notes)


class _Placement(NamedTuple):
    """Where a curve belongs: its sensor, from 0, and its name without that sensor, if the name gives one."""

    curve: Curve
    sensor: int | None
    run_name: str
    is_only_a_sensor_name: bool


def _placement(curve: Curve) -> _Placement:
    named_sensor, rest_of_name = sensor_in(curve.name)
    return _Placement(
        curve,
        sensor=named_sensor if curve.sensor is None else curve.sensor,
        run_name="" if named_sensor is None else rest_of_name,
        is_only_a_sensor_name=rest_of_name == "",
    )


def _group_file(file: str, curves: list[Curve], sensor_count: int) -> Treated:
    """Group the curves of one file into runs."""
    placements = [_placement(curve) for curve in curves]
    # A curve called just "sensor_2" is an array's, whereas "10 nM channel 2" may be a run of the case's one sensor.
    # "sensor_1", whose index is 0, does not count.
    is_array = any(placement.is_only_a_sensor_name and placement.sensor for placement in placements)
    if sensor_count == 1 and not is_array:
        return Treated([Run(curve.name, (replace(curve, sensor=0),)) for curve in curves])

    notes = []
    if all(placement.sensor is None for placement in placements):
        if len(curves) != sensor_count:
            raise InputError(
                f"{file}: has {len(curves)} curves for the case's {sensor_count} sensors, and their names do not "
                "say which is which. Name them sensor_1, sensor_2, ..., or pass --sensors (and --curves)."
            )
        placements = [placement._replace(sensor=sensor) for sensor, placement in enumerate(placements)]
        notes.append(f"Took the curves for sensors 1 to {sensor_count}, in order (see --sensors).")

    curves_by_run: dict[str, list[Curve]] = {}
    for curve, sensor, run_name, _ in placements:
        if sensor is None:
            notes.append(f"Left out '{curve.name}', which names no sensor.")
            continue
        if not 0 <= sensor < sensor_count:
            raise InputError(
                f"{file}: '{curve.name}' is sensor {sensor + 1}, but the case has sensors 1 to {sensor_count}. "
                "Choose curves with --curves, or number them with --sensors."
            )
        run_curves = curves_by_run.setdefault(run_name, [])
        if any(earlier.sensor == sensor for earlier in run_curves):
            raise InputError(f"{file}: has two curves for sensor {sensor + 1}. Choose with --curves.")
        run_curves.append(replace(curve, sensor=sensor))
    runs = [Run(name or Path(file).stem, tuple(run_curves)) for name, run_curves in curves_by_run.items()]
    return Treated(runs, notes)

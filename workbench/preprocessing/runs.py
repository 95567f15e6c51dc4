"""From curves to injections: which sensor each curve is, and how each run went."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...estimation.data.run import Run
from ...formats.data.sample_sheet import as_concentration
from ...formats.data.signal_units import resolve_unit
from ...formats.data.tables.headings import concentration_in, concentrations_in, sensor_in
from ...formats.units import factor
from ...model.case import Case
from ...model.errors import InputError
from ...model.protocol import Inlet
from ...model.quantities import RATIO
from ...model.response import Curve, Data


def group_runs(case: Case, data: Data, notes: list[str]) -> list[Run]:
    """With one sensor, each curve is a run. With more, the curves of a file that differ only in their sensor are."""
    files: dict[str, list[Curve]] = {}
    for curve in data.curves:
        files.setdefault(curve.file or data.source, []).append(curve)
    runs, seen = [run for file, curves in files.items() for run in _runs(case, file, curves, notes)], Counter[str]()
    for k, run in enumerate(runs):
        seen[run.name] += 1
        runs[k] = replace(run, name=run.name + f" ({seen[run.name]})" * (seen[run.name] > 1))
    return runs


def _runs(case: Case, file: str, curves: list[Curve], notes: list[str]) -> list[Run]:
    count, parsed = case.sensor_count, [sensor_in(curve.name) for curve in curves]
    sensors = [
        named if curve.sensor is None else curve.sensor for curve, (named, _) in zip(curves, parsed, strict=True)
    ]
    if count == 1 and not any(rest == "" and sensor for sensor, (_, rest) in zip(sensors, parsed, strict=True)):
        return [Run(curve.name, (replace(curve, sensor=0),)) for curve in curves]
    if all(sensor is None for sensor in sensors):
        if len(curves) != count:
            raise InputError(
                f"{file}: has {len(curves)} curves for the case's {count} sensors, and their names do not "
                "say which is which. Name them sensor_1, sensor_2, ..., or pass --sensors (and --curves)."
            )
        sensors = list(range(count))
        notes.append(f"Took the curves for sensors 1 to {count}, in order (see --sensors).")

    runs: dict[str, list[Curve]] = {}
    for curve, sensor, (named, rest) in zip(curves, sensors, parsed, strict=True):
        if sensor is None:
            notes.append(f"Left out '{curve.name}', which names no sensor.")
        elif not 0 <= sensor < count:
            raise InputError(
                f"{file}: '{curve.name}' is sensor {sensor + 1}, but the case has sensors 1 to {count}. "
                "Choose curves with --curves, or number them with --sensors."
            )
        else:
            run = runs.setdefault("" if named is None else rest, [])
            if any(other.sensor == sensor for other in run):
                raise InputError(f"{file}: has two curves for sensor {sensor + 1}. Choose with --curves.")
            run.append(replace(curve, sensor=sensor))
    return [Run(name or Path(file).stem, tuple(own)) for name, own in runs.items()]


def in_one_unit(case: Case, data: Data, notes: list[str]) -> list[Curve]:
    stated = [curve.unit for curve in data.curves if curve.unit]
    unit = stated[0] if stated else case.readout.unit
    if len(stated) < len(data.curves):
        notes.append(f"Took signals whose header gives no unit for {unit} (see --signal-unit).")
    try:
        resolve_unit(case, unit)
    except InputError as error:
        raise InputError(f"{case.source}: {error}") from None
    curves = []
    for curve in data.curves:
        own = curve.unit or unit
        scale = 1.0 if own == unit else None if RATIO in (own, unit) else factor(own, unit)
        if scale is None:
            raise InputError(f"{data.source}: '{curve.name}' is in {own}, and others in {unit}. Choose with --curves.")
        curves.append(replace(curve, values=curve.values * scale, unit=unit))
    return curves


def stated_level(run: Run, source: str, molar_mass: float | None) -> float | None:
    """From what the file says of the run, or else from its name, or else from the name of a file that it has alone."""
    if stated := run.curves[0].stated.concentration:
        try:
            return as_concentration(stated, molar_mass, f"The concentration of '{run.name}'")
        except InputError as error:
            raise InputError(f"{error}. Or pass --concentrations, or a sheet with --samples.") from None
    level = concentration_in(run.name, molar_mass)
    return concentration_in(Path(source).stem, molar_mass) if level is None and source else level


def by_mass(run: Run) -> bool:
    """A name that also has a molar concentration is not, since its mass is most likely an additive's."""
    with suppress(InputError):
        stated = run.curves[0].stated.concentration
        texts = [stated] if stated else concentrations_in(run.name)
        return bool(texts) and all("g/" in own.lower() for own in texts)
    return False


def stated_inlet(run: Run) -> Inlet | None:
    """The shape of the injections that the file states."""
    if not (injections := run.curves[0].stated.injections):
        return None
    if injections[0].start < 0:
        raise InputError(f"'{run.name}': --time-zero is after the start that its file states. Drop the flag.")
    levels = [1.0]
    if len(injections) > 1:
        if not all(own.concentration for own in injections):
            raise InputError(f"'{run.name}' has several injections, and its file lacks a concentration for some.")
        levels = [as_concentration(str(own.concentration), 1.0, f"'{run.name}'") for own in injections]
    return pulses([(own.start, own.stop) for own in injections], levels if any(levels) else [1.0] * len(levels))


def pulses(spans: Sequence[tuple[float, float | None]], levels: Sequence[float]) -> Inlet:
    steps: dict[float, float] = {}
    for (start, stop), level in zip(spans, levels, strict=True):
        # A pause that only the instrument's clock has made is none.
        steps = {time: own for time, own in steps.items() if time < start - 0.05} | {start: level}
        steps |= {} if stop is None else {stop: 0.0}
    return replace(Inlet.from_levels(list(steps), list(steps.values())), concentration=1.0)


def with_contact_time(inlet: Inlet, contact: float, place: str) -> Inlet:
    """Each injection keeps its start, and lasts that long."""
    fed = [(start, level) for start, level in zip(inlet.starts, inlet.fractions, strict=True) if level]
    if not fed or (np.diff([start for start, _ in fed]) < contact).any():
        raise InputError(f"{place}: a contact time of {contact:g} s does not fit between the case's injections.")
    found = pulses([(start, start + contact) for start, _ in fed], [level for _, level in fed])
    return replace(found, initial=inlet.initial)


def with_levels(inlet: Inlet, levels: Sequence[float]) -> Inlet:
    """With these for its injections, in order."""
    each = iter(levels)
    return replace(inlet, fractions=tuple(next(each) / max(levels) if own else 0.0 for own in inlet.fractions))


def states_zero(run: Run) -> bool:
    with suppress(InputError):
        return stated_level(run, "", 1.0) == 0
    return False

"""From curves to injections: which sensor each curve is, and at what concentration it was run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from flowsense.data.cells import clean, decimal_mark, is_missing, is_numeric, number
from flowsense.data.headings import concentration_in, parse_heading, sensor_in
from flowsense.data.options import ReadOptions
from flowsense.data.reader import Data
from flowsense.data.sheets import open_sheets
from flowsense.estimation.standards import Standard
from flowsense.model.case import Case
from flowsense.model.errors import InputError
from flowsense.model.readout import RATIO, implied_gain
from flowsense.model.response import Curve
from flowsense.model.units import CONCENTRATION, factor, molar, to_si

_KEY_COLUMNS = ("curve", "run", "sample", "name", "cycle")


@dataclass(frozen=True)
class Run:
    """The curves of one injection, each with its sensor, all in one unit."""

    name: str
    curves: tuple[Curve, ...]


def group_runs(case: Case, data: Data, notes: list[str]) -> list[Run]:
    """With one sensor, each curve is a run. With more, curves that differ only in their sensor are."""
    curves, count = _in_one_unit(case, data, notes), case.sensor_count
    parsed = [sensor_in(curve.name) for curve in curves]
    sensors = [
        named if curve.sensor is None else curve.sensor for curve, (named, _) in zip(curves, parsed, strict=True)
    ]
    if count == 1 and not any(rest == "" and sensor for sensor, (_, rest) in zip(sensors, parsed, strict=True)):
        return [Run(curve.name, (replace(curve, sensor=0),)) for curve in curves]
    if all(sensor is None for sensor in sensors):
        if len(curves) != count:
            raise InputError(
                f"{data.source}: has {len(curves)} curves for the case's {count} sensors, and their names do not "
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
                f"{data.source}: '{curve.name}' is sensor {sensor + 1}, but the case has sensors 1 to {count}. "
                "Choose curves with --curves, or number them with --sensors."
            )
        else:
            run = runs.setdefault("" if named is None else rest, [])
            if any(other.sensor == sensor for other in run):
                raise InputError(f"{data.source}: has two curves for sensor {sensor + 1}. Choose with --curves.")
            run.append(replace(curve, sensor=sensor))
    return [Run(name or Path(data.source).stem, tuple(own)) for name, own in runs.items()]


def _in_one_unit(case: Case, data: Data, notes: list[str]) -> list[Curve]:
    stated = [curve.unit for curve in data.curves if curve.unit]
    unit = stated[0] if stated else case.readout.unit
    if len(stated) < len(data.curves):
        notes.append(f"Took signals whose header gives no unit for {unit} (see --signal-unit).")
    try:
        implied_gain(case, unit)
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


def as_standards(
    case: Case, runs: list[Run], concentrations: Sequence[str | float], samples: Path | None, notes: list[str]
) -> list[Standard]:
    """Concentrations come from a list, else from a sample sheet, else from the runs' names."""
    levels: list[float | None]
    if concentrations and samples:
        raise InputError("Give --concentrations or --samples, not both.")
    if concentrations:
        if len(concentrations) != len(runs):
            raise InputError(
                f"--concentrations gives {len(concentrations)} values for {len(runs)} runs: {_list(runs)}."
            )
        levels = [_concentration(text, case, "--concentrations") for text in concentrations]
    elif samples:
        levels = _from_sheet(samples, runs, case)
    else:
        levels = [concentration_in(run.name, case.molar_mass) for run in runs]
        if levels == [None]:
            levels = [case.concentration]
            notes.append("The data state no concentration, so the case's own is used (see --concentrations).")
        if unnamed := [run for run, level in zip(runs, levels, strict=True) if level is None]:
            raise InputError(
                f"These runs' names give no concentration with a unit: {_list(unnamed)}. "
                'Pass --concentrations "2 nM" "4 nM" ..., or a sample sheet with --samples.'
            )
    pairs = list(zip(runs, levels, strict=True))
    if unlisted := [run for run, level in pairs if level is None]:
        notes.append(f"Left out the runs that the sample sheet does not list: {_list(unlisted)}.")
    standards = [Standard(level, run.curves) for run, level in pairs if level is not None]
    notes.append(f"Standards: {', '.join(molar(standard.concentration) for standard in standards)}.")
    return standards


def _list(runs: list[Run]) -> str:
    return ", ".join(f"'{run.name}'" for run in runs[:12]) + ", ..." * (len(runs) > 12)


def _concentration(given: str | float, case: Case, place: str) -> float:
    try:
        level = to_si(given, CONCENTRATION, case.molar_mass) if isinstance(given, str) else float(given)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    if not 0 <= level < float("inf"):
        raise InputError(f"{place}: '{given}' is no concentration. It must be zero or more.")
    return level


def _from_sheet(path: Path, runs: list[Run], case: Case) -> list[float | None]:
    """A sample sheet has a column of run names, or unique parts of them, and a column of concentrations."""
    for sheet in open_sheets(path, ReadOptions()):
        rows = [(line, cells) for line, cells in sheet.rows() if not all(map(is_missing, cells))]
        for k, (_, cells) in enumerate(rows):
            headings = [parse_heading(cell) for cell in cells]
            key = next((n for n, h in enumerate(headings) if h.name.lower() in _KEY_COLUMNS), None)
            value = next((n for n, h in enumerate(headings) if h.name.lower().startswith("conc")), None)
            if key is not None and value is not None:
                body = [(line, [*map(clean, own), *[""] * len(cells)]) for line, own in rows[k + 1 :]]
                for line, own in body:
                    if any(own[len(cells) :]):
                        raise InputError(f"{path}: line {line} has more cells than the header. Use decimal points.")
                entries = [(line, own[key], own[value]) for line, own in body]
                return _match(entries, headings[value].unit, runs, case, path)
    raise InputError(f"{path}: needs a header with the columns 'curve' and 'concentration'.")


def _match(
    entries: list[tuple[int, str, str]], unit: str | None, runs: list[Run], case: Case, path: Path
) -> list[float | None]:
    def words(text: str) -> str:
        return f" {' '.join(text.lower().replace(':', ' ').split())} "

    if unit and len(unit) == 2 and unit[1] in "mM":
        unit = unit[0].lower() + "M"  # in this column, NM and nm can only be nanomolar
    levels: list[float | None] = [None] * len(runs)
    for line, key, text in entries:
        place = f"{path}: line {line}"
        if unit and is_numeric(text):
            try:
                text = f"{number(text, decimal_mark((n, cell) for n, _, cell in entries))} {unit}"
            except ValueError:
                raise InputError(f"{place}: '{text}' is not a plain number. Use a decimal point.") from None
        matches = [k for k, run in enumerate(runs) if words(key) == words(run.name)]
        matches = matches or [k for k, run in enumerate(runs) if words(key) in words(run.name)]
        if len(matches) != 1 or levels[matches[0]] is not None:
            raise InputError(f"{place}: '{key}' must name just one run, and once. The runs are: {_list(runs)}.")
        levels[matches[0]] = _concentration(text, case, place)
    if not entries:
        raise InputError(f"{path}: lists no runs. Add a row for each standard.")
    return levels

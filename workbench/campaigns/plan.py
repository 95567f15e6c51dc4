"""Campaign files: a base case, and the points at which to vary it."""

import copy
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import qmc

from ...formats.cases.document import Table, read_toml
from ...formats.cases.read_case import parse_case, read_case_file
from ...formats.cases.read_transport import FLOW_KEYS, MEASURES
from ...formats.units import split, to_si
from ...model.case import Case
from ...model.errors import InputError
from ...model.network import ANALYTE
from ...model.tolerance import check_tolerance, tolerance_for
from ..api.compare import ON_CHIPS
from ..solvers.registry import REDUCED

FORMAT = 1
MAX_POINTS = 100_000

#: Keys of the case, such as "flow.rate", with values as a case file would hold them.
type Point = dict[str, Any]


@dataclass(frozen=True)
class Plan:
    """`settings` is all that decides the results, so a change to it makes another campaign."""

    name: str
    settings: dict[str, Any]
    points: list[Point]


def load_plan(path: Path) -> Plan:
    root = Table(read_toml(path)).allow(("format", "case", "models", "tolerance", "grid", "latin_hypercube"))
    root.check_format(FORMAT)
    case_file = root.get("case", str, '"case.toml"')
    models = root.names("models", ON_CHIPS)
    tolerance = root.get("tolerance", float, "1e-3") if "tolerance" in root else None
    if tolerance is not None:
        root.attempt("tolerance", partial(check_tolerance, tolerance))
    kind = root.one_of("grid", "latin_hypercube")
    points = (_grid if kind == "grid" else _hypercube)(root.table(kind)) if kind else []
    root.raise_faults(str(path))

    base = read_case_file(path.parent / case_file)
    parse_case(base, str(path.parent / case_file))
    first = _some_case(base, points := [_anchored(point, path.parent) for point in points], path)
    models, tolerance = models or (ON_CHIPS if first.chip else tuple(REDUCED)), tolerance_for(first, tolerance)
    sweep = root.entries[kind or ""]
    return Plan(path.name, {"case": base, "models": list(models), "tolerance": tolerance, kind or "": sweep}, points)


def point_document(base: dict[str, Any], point: Point) -> dict[str, Any]:
    """The base case with a point's values in place."""
    document = copy.deepcopy(base)
    for key, value in point.items():
        *parents, last = key.split(".")
        table = document
        for parent in parents:
            table = table.setdefault(parent, {}) if isinstance(table, dict) else _entry(table, parent, key)
        if isinstance(table, list):
            _entry(table, last, key)
            table[int(last) - 1] = value
        elif not isinstance(table, dict):
            raise InputError(f"'{key}' is no key of a case. Write one like flow.rate.")
        elif parents == ["flow"] and last in FLOW_KEYS:
            _set_flow(table, last, value, base)
        elif (
            last == "concentration" and parents[:1] in (["analyte"], ["solutes"]) and {"inlet", "initial"} & set(table)
        ):
            _scale_supply(table, ANALYTE if parents == ["analyte"] else parents[-1], value, base)
        else:
            table[last] = value
    return document


def _set_flow(flow: dict[str, Any], key: str, value: Any, base: dict[str, Any]) -> None:
    """One measure takes the place of another. It scales a program as a whole, and then means its fastest step."""
    programmed = "program" in flow
    for other in FLOW_KEYS:
        flow.pop(other, None)
    flow[key] = value
    if programmed and key in MEASURES:
        program, (number, unit) = parse_case(base, "the base case").program, split(flow.pop(key), "uL/min")
        steps = zip(program.starts, program.fractions, strict=True)
        flow["program"] = [{"from": f"{start} s", key: f"{number * part} {unit}"} for start, part in steps]


def _scale_supply(solute: dict[str, Any], name: str, value: Any, base: dict[str, Any]) -> None:
    """A concentration scales a solute's steps and its initial level, as an estimate does."""
    case, (number, unit) = parse_case(base, "the base case"), split(value, "nM")
    if name not in case.network.solutes:
        raise InputError(f"The base case has no solute {name}.")
    inlet = case.inlets[case.network.solutes.index(name)]
    steps = zip(inlet.starts, inlet.fractions, strict=True)
    solute.pop("concentration", None)
    solute["inlet"] = [{"from": f"{start} s", "concentration": f"{number * part} {unit}"} for start, part in steps]
    solute["initial"] = f"{number * inlet.initial} {unit}"


def _entry(rows: Any, number: str, key: str) -> Any:
    """Lists are entered by number from 1, as in surface.reactions.2.forward or sensors.spots.2.centre.1."""
    if not (isinstance(rows, list) and number.isdigit() and 1 <= int(number) <= len(rows)):
        raise InputError(f"'{key}' is no key of the base case. Number a list's entries from 1.")
    return rows[int(number) - 1]


def _anchored(point: Point, folder: Path) -> Point:
    """Files that a campaign names are found from its own."""
    files = (key for key in ("chamber.mesh", "chamber.outline") if isinstance(point.get(key), str))
    return point | {key: str((folder / point[key]).absolute()) for key in files}


def _some_case(base: dict[str, Any], points: list[Point], path: Path) -> Case:
    """One bad point is a result to record. If all are bad, the fault is in the file."""
    first = None
    for point in points:
        try:
            case = parse_case(point_document(base, point), "its first point")
            return replace(case, transport=case.channel)
        except InputError as error:
            first = first or error
    raise InputError(f"{path}: no point gives a valid case; {first}")


def _axes(table: Table, prefix: str = "") -> Iterator[tuple[str, Table, str]]:
    """Each varied key in full, with the table that holds it and its name there. Dotted keys nest in TOML."""
    if not table.entries:
        table.fault("", 'is empty; add a line like flow.rate = ["10 uL/min", "30 uL/min"]')
    for name, value in table.entries.items():
        if isinstance(value, dict) and not {"from", "to"} & value.keys():
            yield from _axes(table.table(name), f"{prefix}{name}.")
        else:
            yield prefix + name, table, name


def _choices(table: Table, name: str) -> list[Any]:
    values = table.get(name, list, '["10 uL/min", "30 uL/min"]')
    if values is not None and not (values and all(isinstance(v, str | int | float | list) for v in values)):
        table.fault(name, "needs one or more values")
    return values or [None]


def _grid(grid: Table) -> list[Point]:
    axes = {key: _choices(table, name) for key, table, name in _axes(grid)}
    if (count := math.prod(map(len, axes.values()))) > MAX_POINTS:
        grid.fault("", f"has {count:,} points, and the limit is {MAX_POINTS:,}; use a latin_hypercube")
        return []
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def _hypercube(cube: Table) -> list[Point]:
    cube.allow(("points", "seed", "ranges"))
    count, seed = cube.count("points", 1, MAX_POINTS), cube.count("seed", 0, 2**63 - 1)
    axes = list(_axes(cube.table("ranges")))
    shares = qmc.LatinHypercube(len(axes), rng=seed or 0).random(count or 1).T
    columns = {}
    for (key, table, name), own in zip(axes, shares, strict=True):
        if isinstance(table.entries[name], dict):
            columns[key] = _spread(table.table(name), own)
        else:
            choices = _choices(table, name)
            columns[key] = [choices[int(share * len(choices))] for share in own]
    return [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]


def _spread(span: Table, shares: np.ndarray) -> list[Any]:
    """Values across a range: whole numbers, or quantities in the unit of its lower end."""
    scale = span.allow(("from", "to", "scale")).entries.get("scale", "linear")
    ends: tuple[Any, Any] = span.entries.get("from"), span.entries.get("to")
    whole = all(isinstance(end, int) for end in ends)

    def values() -> list[Any]:
        low, unit = (ends[0], "") if whole else split(ends[0], "uL/min")
        high = ends[1] + 1 if whole else to_si(ends[1], unit)
        if scale not in ("linear", "log") or not low < high or (scale == "log" and low <= 0):
            raise InputError('needs from under to, and a scale of "linear", or "log" for values above zero')
        drawn = low * (high / low) ** shares if scale == "log" else low + (high - low) * shares
        return [int(value) if whole else f"{value:.6g} {unit}" for value in drawn]

    return span.attempt("", values) or [None] * len(shares)

"""Campaign files: a base case, the points at which to vary it, and the case that each point stands for."""

import copy
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from ...formats.cases.document import Table, read_toml
from ...formats.cases.read_case import parse_case, read_case_file
from ...formats.cases.read_transport import FLOW_KEYS, MEASURES
from ...formats.units import split_quantity
from ...model.case import Case
from ...model.errors import InputError
from ...model.network import ANALYTE
from ...model.tolerance import check_tolerance, tolerance_for
from ..api.compare import COMPARABLE_MODELS
from ..solvers.registry import REDUCED_MODELS
from .sampling import Point, grid_points, hypercube_points

#: The version of the campaign file's format.
FORMAT = 1
# The keys of a case whose values may name a file.
_FILE_KEYS = ("chamber.mesh", "chamber.outline")


@dataclass(frozen=True)
class Plan:
    """A campaign, as its file describes it.

    Attributes:
        name: The file's name.
        settings: All that decides the results, so that a change to it makes another campaign. It holds the base
            case's document as "case", the "models", the "tolerance", and the "grid" or "latin_hypercube" table.
        points: The values that each point gives to the varied keys.
        files: The campaign file and the case file, from which it was read.
    """

    name: str
    settings: dict[str, Any]
    points: list[Point]
    files: tuple[Path, ...]


def load_plan(path: Path) -> Plan:
    """Read a campaign file and its base case. Raises InputError if either is faulty, or if no point is valid."""
    root = Table(read_toml(path)).allow(("format", "case", "models", "tolerance", "grid", "latin_hypercube"))
    root.check_format(FORMAT)
    case_file = root.get("case", str, '"case.toml"')
    models = root.names("models", COMPARABLE_MODELS)
    tolerance = root.get("tolerance", float, "1e-3") if "tolerance" in root else None
    if tolerance is not None:
        root.attempt("tolerance", partial(check_tolerance, tolerance))
    sweep = root.one_of("grid", "latin_hypercube")
    points = []
    if sweep == "grid":
        points = grid_points(root.table(sweep))
    elif sweep:
        points = hypercube_points(root.table(sweep))
    root.raise_faults(str(path))
    assert sweep

    base = read_case_file(path.parent / case_file)
    parse_case(base, str(path.parent / case_file))  # so that its faults are reported under its own name
    points = [_with_absolute_paths(point, path.parent) for point in points]
    first_case = _first_valid_case(base, points, path)
    if not models:
        models = COMPARABLE_MODELS if first_case.chip else tuple(REDUCED_MODELS)
    settings = {
        "case": base,
        "models": list(models),
        "tolerance": tolerance_for(first_case, tolerance),
        sweep: root.entries[sweep],
    }
    return Plan(path.name, settings, points, (path, path.parent / case_file))


def point_document(base: dict[str, Any], point: Point) -> dict[str, Any]:
    """Return a copy of the base case's document with a point's values in place.

    Raises InputError if a key leads nowhere. The values are checked only when the document is parsed.
    """
    document = copy.deepcopy(base)
    for key, value in point.items():
        *parents, name = key.split(".")
        table = document
        for parent in parents:
            table = table.setdefault(parent, {}) if isinstance(table, dict) else table[_list_index(table, parent, key)]
        sets_concentration = name == "concentration" and parents[:1] in (["analyte"], ["solutes"])
        if isinstance(table, list):
            table[_list_index(table, name, key)] = value
        elif not isinstance(table, dict):
            raise InputError(f"'{key}' is no key of a case. Write one like flow.rate.")
        elif parents == ["flow"] and name in FLOW_KEYS:
            _set_flow(table, name, value, base)
        elif sets_concentration and ("inlet" in table or "initial" in table):
            _scale_inlet(table, ANALYTE if parents == ["analyte"] else parents[-1], value, base)
        else:
            table[name] = value
    return document


def _list_index(entries: object, number: str, key: str) -> int:
    """Return the index that a part of a key names. Entries count from 1, as in surface.reactions.2.forward."""
    if not (isinstance(entries, list) and number.isdigit() and 1 <= int(number) <= len(entries)):
        raise InputError(f"'{key}' is no key of the base case. Number a list's entries from 1.")
    return int(number) - 1


def _set_flow(flow: dict[str, Any], measure: str, value: Any, base: dict[str, Any]) -> None:
    """Put one measure of the flow in place of any other in the [flow] table.

    If the base case has a program, the value scales it as a whole, and is that of its fastest step.
    """
    has_program = "program" in flow
    for key in FLOW_KEYS:
        flow.pop(key, None)
    if not (has_program and measure in MEASURES):
        flow[measure] = value
        return
    program = parse_case(base, "the base case").program
    number, unit = split_quantity(value, "uL/min")
    flow["program"] = [
        {"from": f"{start} s", measure: f"{number * fraction} {unit}"}
        for start, fraction in zip(program.starts, program.fractions, strict=True)
    ]


def _scale_inlet(solute: dict[str, Any], name: str, concentration: Any, base: dict[str, Any]) -> None:
    """Scale the steps and the initial level in a solute's table to a concentration, as an estimate does."""
    case = parse_case(base, "the base case")
    number, unit = split_quantity(concentration, "nM")
    if name not in case.network.solutes:
        raise InputError(f"The base case has no solute {name}.")
    inlet = case.inlets[case.network.solutes.index(name)]
    solute.pop("concentration", None)
    solute["inlet"] = [
        {"from": f"{start} s", "concentration": f"{number * fraction} {unit}"}
        for start, fraction in zip(inlet.starts, inlet.fractions, strict=True)
    ]
    solute["initial"] = f"{number * inlet.initial} {unit}"


def _with_absolute_paths(point: Point, folder: Path) -> Point:
    """Return the point with the files that it names found from the campaign's folder."""
    return point | {key: str((folder / point[key]).absolute()) for key in _FILE_KEYS if isinstance(point.get(key), str)}


def _first_valid_case(base: dict[str, Any], points: list[Point], path: Path) -> Case:
    """Return the case of the first point that gives one.

    One bad point is a result to record. If all are bad, the fault is in the file.
    """
    first_error = None
    for point in points:
        try:
            case = parse_case(point_document(base, point), "its first point")
            return replace(case, transport=case.channel)
        except InputError as error:
            first_error = first_error or error
    raise InputError(f"{path}: no point gives a valid case; {first_error}")

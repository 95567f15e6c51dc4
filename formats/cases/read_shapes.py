"""Points, spots, grids and pillars, as a case file gives them."""

from typing import Any

import numpy as np

from ...model.geometry.chip import Point, Shape, Spot, box
from ..units import to_si
from .document import Table
from .layout_checks import Place, is_simple

MAX_SPOTS, MAX_PILLARS, MAX_CORNERS = 1536, 2000, 20_000
POINT = '["1 mm", "0 mm"]'
_ROUND = f'{{ centre = {POINT}, diameter = "0.2 mm" }}'
_WALLS = ("floor", "ceiling")


def _pair(table: Table, key: str, value: Any) -> Point | None:
    if not (isinstance(value, list | tuple) and len(value) == 2):
        table.fault(key, f"{value!r} is no pair of lengths; write it like {POINT}")
        return None
    return table.attempt(key, lambda: (to_si(value[0], "m"), to_si(value[1], "m")))


def read_point(table: Table, key: str) -> Point | None:
    return None if (value := table.get(key, list, POINT)) is None else _pair(table, key, value)


def read_points(table: Table, key: str, least: int, most: int) -> tuple[Point, ...] | None:
    """With none repeated, as the first often is at the end."""
    if (rows := table.get(key, list, f"[{POINT}, ...]")) is None:
        return None
    if len(rows) <= most + 1:
        points = [point for k, row in enumerate(rows, 1) if (point := _pair(table, f"{key}[{k}]", row))]
        if len(points) < len(rows):
            return None
        slack = 1e-9 * np.ptp(points) if points else 0.0
        kept = [own for k, own in enumerate(points) if not np.allclose(own, points[(k + 1) % len(points)], 0, slack)]
        if least <= len(kept) <= most:
            return tuple(kept)
    table.fault(key, f"needs {least}{f' to {most:,}' * (most > least)} distinct points like {POINT}")
    return None


def _shape(table: Table, others: tuple[str, ...]) -> Shape | None:
    forms = [
        keys for keys in (("along", "across"), ("centre", "diameter"), ("corners",)) if set(keys) & {*table.entries}
    ]
    table.allow(("along", "across", "centre", "diameter", "corners", *others))
    if len(forms) != 1:
        table.fault("", "give either along and across, or centre and diameter, or corners")
        return None
    if "centre" in forms[0]:
        centre, diameter = read_point(table, "centre"), table.quantity("diameter", "m")
        return Shape((centre,), diameter) if centre and diameter else None
    if "corners" in forms[0]:
        corners = read_points(table, "corners", 3, MAX_CORNERS)
        return Shape(corners) if corners and is_simple(Shape(corners), (table, "corners")) else None
    ranges = {key: read_point(table, key) for key in forms[0]}
    for key in [key for key, own in ranges.items() if own and own[0] >= own[1]]:
        table.fault(key, "must end after it starts; give the lower value first")
        ranges[key] = None
    return box(ranges["along"], ranges["across"]) if ranges["along"] and ranges["across"] else None


def _wall(table: Table) -> str:
    if (wall := table.entries.get("wall", "floor")) not in _WALLS:
        table.fault("wall", f'{wall!r} is no wall that carries sensors; use "floor" or "ceiling"')
    return str(wall)


def read_pillars(chamber: Table) -> list[tuple[Shape, Place]]:
    rows = chamber.tables("pillars", _ROUND, MAX_PILLARS) if chamber.entries.get("pillars", []) != [] else []
    return [(shape, (row, "")) for row in rows if (shape := _shape(row, ()))]


def read_spots(sensors: Table) -> list[tuple[Spot, Place]]:
    """Those that are listed, and then those of the grid."""
    rows = sensors.tables("spots", _ROUND, MAX_SPOTS) if "spots" in sensors else []
    spots = [(Spot(shape, _wall(row)), (row, "")) for row in rows if (shape := _shape(row, ("wall",)))]
    if "grid" in sensors:
        grid = sensors.table("grid")
        spots += [(spot, (grid, "")) for spot in _grid(grid, MAX_SPOTS - len(spots))]
    return spots


def _grid(grid: Table, most: int) -> list[Spot]:
    """Row by row. A row runs along the flow."""
    grid.allow(("rows", "columns", "pitch", "diameter", "first", "wall"))
    rows, columns = grid.count("rows", 1, MAX_SPOTS), grid.count("columns", 1, MAX_SPOTS)
    first, diameter, wall = read_point(grid, "first"), grid.quantity("diameter", "m"), _wall(grid)
    if isinstance(grid.entries.get("pitch"), list):
        pitch = read_point(grid, "pitch")
    else:
        pitch = (step, step) if (step := grid.quantity("pitch", "m")) else None
    if not (rows and columns and first and diameter and pitch):
        return []
    if rows * columns > most:
        grid.fault("", f"has {rows * columns:,} spots, and the limit is {MAX_SPOTS:,} in all; use fewer")
        return []
    centres = ((first[0] + i * pitch[0], first[1] + j * pitch[1]) for j in range(rows) for i in range(columns))
    return [Spot(Shape((centre,), diameter), wall) for centre in centres]

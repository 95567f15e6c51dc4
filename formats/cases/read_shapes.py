"""Points, spots, grids and pillars, as a case file gives them."""

import itertools
from typing import Any

import numpy as np

from ...model.geometry.chip import Point, Shape, Spot, box
from ..units import to_si
from .document import Table
from .layout_checks import MAX_CORNERS, MAX_PILLARS, MAX_SPOTS, Place, is_simple

_POINT_EXAMPLE = '["1 mm", "0 mm"]'
_CIRCLE_EXAMPLE = f'{{ centre = {_POINT_EXAMPLE}, diameter = "0.2 mm" }}'
_WALLS = ("floor", "ceiling")
_BOX_KEYS = ("along", "across")
_CIRCLE_KEYS = ("centre", "diameter")
_POLYGON_KEYS = ("corners",)
#: Points that are this close, as a share of their shape's extent, differ only by rounding.
_SAME_POINT = 1e-9


def read_points(table: Table, key: str, least: int, most: int) -> tuple[Point, ...] | None:
    """Read `least` to `most` points, in m.

    One that repeats its neighbour, as the last often does the first, is dropped.
    """
    rows = table.get(key, list, f"[{_POINT_EXAMPLE}, ...]")
    if rows is None:
        return None
    if len(rows) <= most + 1:  # the one more may repeat the first
        pairs = [_as_pair(table, f"{key}[{k}]", row) for k, row in enumerate(rows, 1)]
        points = [pair for pair in pairs if pair]
        if len(points) < len(rows):
            return None
        distinct = _without_repeats(points)
        if least <= len(distinct) <= most:
            return tuple(distinct)
    count = f"{least} to {most:,}" if most > least else str(least)
    table.fault(key, f"needs {count} distinct points like {_POINT_EXAMPLE}")
    return None


def read_pillars(chamber: Table) -> list[tuple[Shape, Place]]:
    """Read `chamber.pillars`. Return each that has no fault, with its place in the case."""
    if chamber.entries.get("pillars", []) == []:
        return []
    pillars = []
    for row in chamber.tables("pillars", _CIRCLE_EXAMPLE, MAX_PILLARS):
        if shape := _read_shape(row):
            pillars.append((shape, Place(row, "")))
    return pillars


def read_spots(sensors: Table) -> list[tuple[Spot, Place]]:
    """Read `sensors.spots` and then `sensors.grid`. Return each spot that has no fault, with its place in the case."""
    spots = []
    if "spots" in sensors:
        for row in sensors.tables("spots", _CIRCLE_EXAMPLE, MAX_SPOTS):
            if shape := _read_shape(row, other_keys=("wall",)):
                spots.append((Spot(shape, _read_wall(row)), Place(row, "")))
    if "grid" in sensors:
        grid = sensors.table("grid")
        spots += [(spot, Place(grid, "")) for spot in _read_grid(grid, MAX_SPOTS - len(spots))]
    return spots


def _as_pair(table: Table, key: str, value: Any) -> Point | None:
    if not (isinstance(value, list | tuple) and len(value) == 2):
        table.fault(key, f"{value!r} is no pair of lengths; write it like {_POINT_EXAMPLE}")
        return None
    return table.attempt(key, lambda: (to_si(value[0], "m"), to_si(value[1], "m")))


def _read_pair(table: Table, key: str) -> Point | None:
    value = table.get(key, list, _POINT_EXAMPLE)
    return None if value is None else _as_pair(table, key, value)


def _without_repeats(ring: list[Point]) -> list[Point]:
    if not ring:
        return []
    points = np.array(ring)
    steps = np.abs(np.roll(points, -1, axis=0) - points).max(axis=1)
    return list(itertools.compress(ring, steps > _SAME_POINT * np.ptp(points)))


def _read_shape(table: Table, other_keys: tuple[str, ...] = ()) -> Shape | None:
    """Read a box, a circle or a polygon, by whichever keys the table has."""
    forms = [keys for keys in (_BOX_KEYS, _CIRCLE_KEYS, _POLYGON_KEYS) if any(key in table for key in keys)]
    table.allow((*_BOX_KEYS, *_CIRCLE_KEYS, *_POLYGON_KEYS, *other_keys))
    if len(forms) != 1:
        table.fault("", "give either along and across, or centre and diameter, or corners")
        return None
    if forms[0] == _CIRCLE_KEYS:
        centre = _read_pair(table, "centre")
        diameter = table.quantity("diameter", "m")
        return Shape((centre,), diameter) if centre and diameter else None
    if forms[0] == _POLYGON_KEYS:
        corners = read_points(table, "corners", 3, MAX_CORNERS)
        return Shape(corners) if corners and is_simple(Shape(corners), Place(table, "corners")) else None
    return _read_box(table)


def _read_box(table: Table) -> Shape | None:
    extents = {key: _read_pair(table, key) for key in _BOX_KEYS}
    for key, extent in extents.items():
        if extent and extent[0] >= extent[1]:
            table.fault(key, "must end after it starts; give the lower value first")
            extents[key] = None
    along, across = extents.values()
    return box(along, across) if along and across else None


def _read_wall(table: Table) -> str:
    wall = table.entries.get("wall", "floor")
    if wall not in _WALLS:
        table.fault("wall", f'{wall!r} is no wall that carries sensors; use "floor" or "ceiling"')
    return str(wall)


def _read_grid(grid: Table, most: int) -> list[Spot]:
    """Return a grid's spots row by row. A row runs along the flow."""
    grid.allow(("rows", "columns", "pitch", "diameter", "first", "wall"))
    rows = grid.count("rows", 1, MAX_SPOTS)
    columns = grid.count("columns", 1, MAX_SPOTS)
    first = _read_pair(grid, "first")
    diameter = grid.quantity("diameter", "m")
    wall = _read_wall(grid)
    if isinstance(grid.entries.get("pitch"), list):
        pitch = _read_pair(grid, "pitch")
    else:
        step = grid.quantity("pitch", "m")
        pitch = (step, step) if step else None
    if not (rows and columns and first and diameter and pitch):
        return []
    if rows * columns > most:
        grid.fault("", f"has {rows * columns:,} spots, and the limit is {MAX_SPOTS:,} in all; use fewer")
        return []
    centres = ((first[0] + i * pitch[0], first[1] + j * pitch[1]) for j in range(rows) for i in range(columns))
    return [Spot(Shape((centre,), diameter), wall) for centre in centres]

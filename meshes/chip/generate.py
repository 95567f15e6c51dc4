"""From a chip's layout to its mesh."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import shapely

from ...model.errors import SolveError
from ...model.geometry.mesh import INLET, WALL
from ...numerics.grading import graded
from ..rectangle.generate import grid_cells, run_gmsh
from . import paving
from .curves import Curve, SizeField, check_count, curves_of, nodes_along, own_sizes
from .drawing import Drawing
from .extrusion import Extrusion, side_tags
from .potential_flow import Streams
from .quads import Bends, Layers, Quads, from_corners, quartered
from .sizing import Sizes
from .untangling import untangle

_ATTEMPTS, _MOST_LAYERS = 6, 8
#: The most by which one layer is thinner than the cell that it is cut from.
_STEEPEST = 6.0
#: Lines run right across a grid, so past this many cells for each sensor it is dearer than a free plan.
_GRID_CELLS = 600


def mesh_chip(drawing: Drawing, sizes: Sizes, free: bool = False) -> Extrusion:
    """Rectangles in a straight duct get a grid, whose cells may be slender, unless the plan is to be `free`."""
    ends = np.array([drawing.inlet, drawing.outlet])

    def tags(plan: Quads) -> np.ndarray:
        return side_tags(plan, ends, bool(drawing.twins.size))

    if not free and (grid := _grid(drawing, sizes)):
        coarse, layers = grid, Layers(grid)
    else:
        walls = _layered(_paved(drawing, sizes, tags), lambda plan: _at_walls(plan, tags(plan), sizes))
        coarse = walls.quads()
        layers = _layered(coarse, lambda plan: _at_edges(plan, tags(plan), sizes))
    plan = layers.quads()
    return Extrusion(
        plan,
        sizes.levels,
        coarse,
        layers.parents,
        layers.places,
        sizes.flow_levels,
        ends,
        drawing.placement,
        drawing.twins,
    )


def _grid(drawing: Drawing, sizes: Sizes) -> Quads | None:
    low, high = np.reshape(shapely.total_bounds(drawing.faces), (2, 2))
    slack, halved = 3e-3 * min(1.0, sizes.detail), bool(drawing.twins.size)
    rings = [np.array(own.coords) for own in shapely.get_rings(drawing.faces)]
    filled = (1 - 1e-3) * np.prod(high - low) < shapely.area(drawing.faces).sum()
    opposite = np.abs(np.sort(np.abs([*drawing.inlet, *drawing.outlet]), axis=0) - ([[0, high[1]]] * 2 + [high] * 2))
    if (
        not filled
        or opposite.max() > slack
        or max(np.abs(np.diff(own, axis=0)).min(axis=1).max() for own in rings) > slack
    ):
        return None
    if len(shapely.get_rings(shapely.union_all(drawing.faces))) > 1:
        return None
    sensing = drawing.sensors.max(axis=1) >= 0
    boxes = shapely.bounds(drawing.faces)[sensing].reshape(-1, 2, 2)
    edge, spot = (np.append(own, np.inf)[drawing.sensors[sensing]].min(axis=1) for own in (sizes.edges, sizes.spots))
    corners, lines = np.vstack(rings), []
    for axis in range(2):
        stops = np.sort(corners[:, axis])
        stops = stops[np.append(True, np.diff(stops) > slack)]
        stops[-1] = high[axis]
        near = (boxes[:, 0, axis] < stops[:, None] + slack) & (stops[:, None] - slack < boxes[:, 1, axis])
        thin = np.where(near, edge, np.inf).min(axis=1)
        if axis:
            thin[[0, -1]] = np.inf if halved else sizes.wall, sizes.wall
        else:
            thin[-1] = np.inf
        nodes = [stops[:1]]
        for k, (start, end) in enumerate(pairwise(stops)):
            on = spot[near[k] & near[k + 1]].min(initial=np.inf)
            largest = np.inf if axis else min(on, sizes.largest / 2 if start < boxes[:, 1, 0].max() - slack else np.inf)
            growth = (0.95 if on < np.inf else 1.1) * sizes.coarse
            left, right = ((own, growth) if own < np.inf else None for own in thin[k : k + 2])
            nodes.append(graded(start, end, left, right, largest)[1:])
        lines.append(np.concatenate(nodes))
    if len(lines[0]) * len(lines[1]) * sizes.coarse**2 > _GRID_CELLS * len(sizes.spots):
        return None
    points, cells = grid_cells(*lines)
    cell, face = shapely.STRtree(drawing.faces).query_nearest(
        shapely.points(points[cells].mean(axis=1)), all_matches=False
    )
    return from_corners(points, cells[cell], drawing.sensors[face])


def _paved(drawing: Drawing, sizes: Sizes, tags: Callable[[Quads], np.ndarray]) -> Quads:
    curves = curves_of(drawing, sizes.detail)
    for attempt in range(_ATTEMPTS):
        own = sizes.finer(factor := 1.2**attempt)
        sources = own_sizes(drawing, curves, own)
        sources[:, 2] /= factor**0.5
        check_count(len(sources) + int(shapely.area(drawing.faces).sum() / own.largest**2))
        plan = _pave(drawing, curves, field := SizeField(sources, 0.65 * min(1.8, own.coarse)))
        if plan and (wakes := _wakes(plan, tags(plan), own, field)).size:
            plan = _pave(drawing, curves, SizeField(np.vstack((sources, wakes)), field.growth))
        if plan:
            return plan
    raise SolveError(
        "The plan could not be meshed. Look for edges that nearly touch or that cross at a very small angle, and move "
        "them apart; or give a mesh of your own as chamber.mesh."
    )


def _wakes(plan: Quads, tags: np.ndarray, sizes: Sizes, field: SizeField) -> np.ndarray:
    """More sources of size, where cells between sensors are too large to carry a wake."""
    if len(sizes.spots) < 2:
        return np.empty((0, 3))
    wakes = Streams(plan, tags).wakes(2 * sizes.spots)
    return wakes[field(wakes[:, :2]) > 1.3 * wakes[:, 2]]


def _pave(drawing: Drawing, curves: list[Curve], field: SizeField) -> Quads | None:
    """None if the cells are too large for the drawing."""
    numbers: dict[tuple[float, ...], int] = {}
    bends: Bends = {}
    segments = []
    for curve in curves:
        reach = nodes_along(curve, field)
        points = curve.at(reach)
        points[[0, -1]] = curve.points[[0, -1]]
        nodes = [numbers.setdefault(tuple(own), len(numbers)) for own in points.tolist()]
        within = curve.at((reach[:-1, None] + np.diff(reach)[:, None] * [0.25, 0.5, 0.75]).ravel()).reshape(-1, 3, 2)
        for (start, end), own in zip(pairwise(nodes), within, strict=True):
            if (start, end) in bends:
                return None
            bends[start, end], bends[end, start] = own, own[::-1]
        segments += list(pairwise(points))
    straight = shapely.linestrings(segments)
    if not shapely.multilinestrings(straight).is_simple:
        return None

    rings, inner, places, sensors = [], [], list(numbers), list[np.ndarray]()
    tree = shapely.STRtree(drawing.faces)
    for polygon in shapely.orient_polygons(shapely.get_parts(shapely.polygonize(straight))):
        loops = [[numbers[point] for point in ring.coords] for ring in shapely.get_rings(polygon)]
        # Just inside the curve that its first side stands for, a polygon is in its face, or in a pillar.
        before, middle, after = bends[loops[0][0], loops[0][1]]
        probe = shapely.Point(middle + 1e-5 * (after - before)[::-1] * [-1, 1])
        if not (face := tree.query(probe, "within")).size:
            continue
        rings += [(len(sensors), k, *side) for k, ring in enumerate(loops) for side in pairwise(ring)]
        centre = np.array(polygon.centroid.coords)
        roomy = polygon.boundary.distance(polygon.centroid) > 0.2 * field(centre)[0]
        if len(loops) == 1 and len(loops[0]) < 12 and roomy and polygon.contains(polygon.centroid):
            inner.append((len(sensors), len(places)))
            places.append(tuple(centre[0]))
        sensors.append(drawing.sensors[face[0]])
    if len(sensors) != len(drawing.faces):
        return None
    given = [
        np.array(places),
        np.array(rings),
        np.array(inner, int).reshape(-1, 2),
        field.sources,
        np.array(field.growth),
    ]
    points, cells, polygons = run_gmsh(paving, given)
    if len(points) < len(places) or not np.allclose(points[: len(places)], places):
        return None
    plan = quartered(points, cells, np.array(sensors)[polygons], bends)
    untangle(plan)
    return plan if plan.is_sound() else None


def _layered(plan: Quads, marks: Callable[[Quads], np.ndarray]) -> Layers:
    layers = Layers(plan)
    for _ in range(_MOST_LAYERS):
        if not (shares := marks(layers.quads())).any():
            break
        layers.cut(shares)
    return layers


def _thickness(plan: Quads, feature: np.ndarray) -> np.ndarray:
    """For each end of these sides, the mean length of the sides that lead away from them."""
    ends, on = plan.sides[0], np.zeros(len(plan.points), bool)
    on[ends[feature]] = True
    away = ends[on[ends].sum(axis=1) == 1]
    nodes = away[on[away]]
    return np.bincount(nodes, plan.lengths(away), len(on)) / np.maximum(np.bincount(nodes, minlength=len(on)), 1)


def _at_walls(plan: Quads, tags: np.ndarray, sizes: Sizes) -> np.ndarray:
    excess, ends = _thickness(plan, tags == WALL) / (1.3 * sizes.wall), plan.sides[0][tags == WALL]
    # Each end of a layer costs cells and bends the rest, so a layer goes on while it can.
    for _ in range(4):
        going = ends[excess[ends].max(axis=1) > 1.5]
        excess[going] = np.where(excess[going] > 0.6, np.maximum(excess[going], 2.0), excess[going])
    return _shares(excess)


def _shares(excess: np.ndarray) -> np.ndarray:
    """How much of a cell to cut off next, if it is this many times too thick. 0 where it will do."""
    ratio = np.maximum(excess, 2.0)
    return np.where(excess > 1.5, ratio ** (-1 / np.ceil(np.log(ratio) / np.log(_STEEPEST))), 0.0)


def _at_edges(plan: Quads, tags: np.ndarray, sizes: Sizes) -> np.ndarray:
    """All round each sensor whose edge has cells that are too thick. An edge on a wall leaves the flux smooth."""
    ends, cells = plan.sides
    sensors = plan.sensors[cells]
    sensors[tags == INLET, 1] = -1
    side, wall = np.nonzero((sensors[:, 0] != sensors[:, 1]) & np.isin(tags, (0, INLET))[:, None])
    thickness, excess = _thickness(plan, side), np.zeros(len(plan.points))
    owners, nodes = sensors[side, :, wall], ends[side]
    for sensor in np.unique(owners[owners >= 0]):
        own = nodes[(owners == sensor).any(axis=1)]
        excess[own] = np.maximum(excess[own], np.median(thickness[own]) / sizes.edges[sensor])
    return _shares(excess)

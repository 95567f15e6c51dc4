"""A layout as it is meshed: in chamber heights, with the inflow along x, and halved at a plane of symmetry."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from scipy.spatial import KDTree

from ...model.geometry.chip import Layout, Shape
from ...model.geometry.footprints import ON_THE_WALL, SLACK, liquid, polygon, size

#: A circle that touches another line is drawn this share of its diameter clear of it. No cell could fill the cusp.
CLEARANCE = 5e-4


@dataclass(frozen=True, eq=False)
class Drawing:
    """`faces` tile the liquid, and `sensors` has the one on each face's floor and ceiling, or -1.

    A point p of the drawing is `placement @ (p, 1)` in the case. If only y > 0 is drawn, `twins` has each sensor's
    stand-in there. Otherwise it is empty.
    """

    faces: list[shapely.Polygon]
    sensors: np.ndarray
    inlet: np.ndarray
    outlet: np.ndarray
    placement: np.ndarray
    twins: np.ndarray


def _placement(layout: Layout, height: float) -> np.ndarray:
    ends = np.array(layout.inlet)
    origin, side = ends.mean(axis=0), ends[1] - ends[0]
    inward = np.array([side[1], -side[0]])
    if not shapely.Polygon(layout.outline).contains(shapely.Point(origin + 1e-2 * inward)):
        inward = -inward
    x, y = inward * height / np.linalg.norm(inward)
    return np.array([[x, -y, origin[0]], [y, x, origin[1]]])


def draw(layout: Layout, height: float, alike: np.ndarray) -> Drawing:
    """Sensors with the same number in `alike` may mirror each other."""
    placement = _placement(layout, height)

    def placed(points: object) -> np.ndarray:
        return np.linalg.solve(placement[:, :2], (np.array(points) - placement[:, 2]).T).T

    given = [Shape(layout.outline), *layout.pillars, *(spot.shape for spot in layout.spots)]
    shapes = _clear([Shape(tuple(map(tuple, placed(own.points))), own.diameter / height) for own in given])
    regions, first = np.array(list(map(polygon, shapes))), 1 + len(layout.pillars)
    regions[first:] = [
        own if shape.diameter else _on_the_wall(own, regions[0])
        for own, shape in zip(regions[first:], shapes[first:], strict=True)
    ]
    inlet, outlet = placed(layout.inlet), placed(layout.outlet)
    slack = SLACK * min(1.0, float(np.ptp(inlet[:, 1])), *map(size, regions))
    walls = np.array([spot.wall == "ceiling" for spot in layout.spots], int)

    twins = None
    if np.abs(outlet[0] * [1, -1] - outlet[1]).max() < slack:
        kinds = np.concatenate(([-2], np.full(first - 1, -1), 2 * alike + walls))
        twins = _mirror_images(regions, kinds, slack)
    low, high = np.reshape(regions[0].bounds, (2, 2))
    axis = [] if twins is None else [np.array([[low[0] - 1, 0.0], [high[0] + 1, 0.0]])]
    rings = [np.array(own.exterior.coords) for own in regions]
    lines = _joined([*axis, *rings], [*[True] * len(axis), *(not own.diameter for own in shapes)], inlet, outlet, slack)
    faces = shapely.get_parts(shapely.polygonize(shapely.get_parts(shapely.union_all(lines))))
    inner = shapely.point_on_surface(faces)
    wet = shapely.contains(liquid(regions[0], list(regions[1:first]), inlet), inner)
    wet &= (shapely.get_y(inner) > 0) | (twins is None)
    faces, sensors = faces[wet], np.full((wet.sum(), 2), -1)
    face, spot = shapely.STRtree(regions[first:]).query(inner[wet], "within")
    sensors[face, walls[spot]] = spot
    parts = [
        (part, own)
        for own in np.unique(sensors, axis=0)
        for part in shapely.get_parts(shapely.union_all(faces[(sensors == own).all(axis=1)]))
    ]
    numbers = np.arange(len(walls))
    stand_ins = numbers[:0] if twins is None else np.where(np.isin(numbers, spot), numbers, twins[first:] - first)
    return Drawing([own for own, _ in parts], np.array([own for _, own in parts]), inlet, outlet, placement, stand_ins)


def _on_the_wall(spot: shapely.Polygon, outline: shapely.Polygon) -> shapely.Polygon:
    corners, slack = shapely.points(spot.exterior.coords), ON_THE_WALL * size(spot)
    for target in (outline.exterior, shapely.multipoints(outline.exterior.coords)):
        onto = shapely.get_point(shapely.shortest_line(target, corners), 0)
        corners = np.where(shapely.distance(onto, corners) < slack, onto, corners)
    moved = shapely.Polygon(shapely.get_coordinates(corners))
    return moved if moved.is_valid else spot


def _clear(shapes: list[Shape]) -> list[Shape]:
    tree, cleared = shapely.STRtree([polygon(own).exterior for own in shapes]), list(shapes)
    for k, own in enumerate(shapes):
        if not own.diameter:
            continue
        others = np.setdiff1d(tree.query(centre := shapely.Point(own.points[0]), "dwithin", 0.6 * own.diameter), k)
        gaps = shapely.distance(centre, tree.geometries[others]) / own.diameter - 0.5
        if (touching := gaps[(gaps > -3 * SLACK) & (gaps < CLEARANCE / 2)]).size:
            cleared[k] = Shape(own.points, own.diameter * (1 + 2 * (touching.min() - CLEARANCE)))
    return cleared


def _mirror_images(regions: np.ndarray, kinds: np.ndarray, slack: float) -> np.ndarray | None:
    """For each region, the one of its kind that mirrors it in y = 0. None unless all have one."""
    mirrored = shapely.transform(regions, lambda points: points * [1, -1])
    here, there = (np.column_stack((shapely.bounds(own), kinds)) for own in (regions, mirrored))
    apart, images = KDTree(here).query(there)
    if apart.max() > 2 * slack:
        return None
    differences = shapely.area(shapely.symmetric_difference(regions[images], mirrored))
    return images if (differences < slack * shapely.length(regions)).all() else None


def _joined(
    lines: Sequence[np.ndarray], straight: Sequence[bool], inlet: np.ndarray, outlet: np.ndarray, slack: float
) -> list[shapely.LineString]:
    """Corners that nearly lie on an earlier line are moved onto it, and it gets a node there, so no sliver is left."""
    done = [shapely.LineString(own) for own in lines]
    tree = shapely.STRtree(done)
    for k in np.flatnonzero(straight):
        points = np.array(done[k].coords)
        for other in (j for j in np.sort(tree.query(done[k], "dwithin", slack)) if j < k and straight[j]):
            own = shapely.points(points)
            onto = shapely.get_coordinates(shapely.shortest_line(done[other], own))[::2]
            points = np.where((shapely.distance(done[other], own) < slack)[:, None], onto, points)
        done[k] = shapely.LineString(points)
    corners = np.vstack([own.coords for own, flag in zip(done, straight, strict=True) if flag] + [inlet, outlet])
    corners = corners[np.unique(list(map(min, KDTree(corners).query_ball_point(corners, slack))))]
    marks = shapely.STRtree(shapely.points(corners))
    return [
        shapely.snap(own, shapely.multipoints(corners[near]), 2 * slack)
        if (near := marks.query(own, "dwithin", 2 * slack)).size
        else own
        for own in done
    ]

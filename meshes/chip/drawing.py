"""A layout as it is meshed: in chamber heights, with the inflow along x, and halved at a plane of symmetry.

A *region* is the polygon of the outline, of a pillar or of a spot. A *face* is a connected part of the liquid that has
the same sensors, or none, all over its floor and ceiling. A `tolerance` is the distance within which points are one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from ...model.geometry.chip import Layout, Shape
from ...model.geometry.footprints import ON_THE_WALL, SLACK, hydraulic_width, liquid_plan, polygon

#: A circle that touches another line is drawn this share of its diameter clear of it. No cell could fill the cusp.
_CLEARANCE = 5e-4
#: A circle that crosses a line by less than this share of its diameter counts as touching it.
_MAX_TOUCHING_OVERLAP = 3 * SLACK
#: For the edge of a spot on the other wall it is less, since the two may truly cross and each must keep its area.
_MAX_FACING_OVERLAP = _CLEARANCE / 2
#: Spots on floor and ceiling share one edge if theirs are nowhere farther apart than this share of their width,
_MAX_SHARED_EDGE_SHIFT = 3 * SLACK
#: and if their areas differ by under this share, which is what `_CLEARANCE` takes from a circle.
_MAX_SHARED_AREA_CHANGE = 2 * SLACK
#: Lines within this share of a circle's diameter from its centre are checked for that. It is a little over the radius.
_TOUCH_SEARCH_SHARE = 0.6
#: The side of the inlet on which the liquid lies is probed this share of the inlet's length away from it.
_INWARD_PROBE_SHARE = 1e-2
#: Only regions of one kind can mirror each other. Spots have kinds from 0 on.
_OUTLINE_KIND = -2
_PILLAR_KIND = -1
#: Spots are on the floor (0) or the ceiling (1). The outline and the pillars are on neither.
_NO_WALL = -1


@dataclass(frozen=True, eq=False)
class Drawing:
    """A chip's plan as faces to be meshed. The inlet's centre is the origin, and lengths are in chamber heights."""

    faces: list[shapely.Polygon]  # they tile the liquid
    sensors: np.ndarray  # [face, floor / ceiling]: the sensor there, counted from 0, or -1
    inlet: np.ndarray  # [end, coordinate]
    outlet: np.ndarray  # [end, coordinate]
    placement: np.ndarray  # [2, 3]: a point p of the drawing is `placement @ (p, 1)` in the case, in m
    #: [sensor]: the sensor itself if any of it is drawn, or else its mirror image. Empty unless the drawing is a half.
    drawn_as: np.ndarray

    @property
    def is_half(self) -> bool:
        """Whether the chip mirrors itself in y = 0, so that only y > 0 is drawn."""
        return bool(self.drawn_as.size)

    @property
    def openings(self) -> np.ndarray:
        """The ends of the inlet and of the outlet, as [opening, end, coordinate]."""
        return np.array([self.inlet, self.outlet])


def draw_layout(layout: Layout, height: float, chemistries: np.ndarray) -> Drawing:
    """Return the drawing of a layout, in a chamber of this `height` in m.

    `chemistries` has a number for each sensor. Only sensors with the same number may mirror each other.
    """
    placement = _placement(layout, height)
    inlet = _to_drawing(layout.inlet, placement)
    outlet = _to_drawing(layout.outlet, placement)
    # The outline comes first, then the pillars, and then the spots.
    shapes = _placed_shapes(layout, placement, height)
    first_spot = 1 + len(layout.pillars)
    spot_walls = np.array([spot.wall == "ceiling" for spot in layout.spots], int)
    shapes[first_spot:] = _with_shared_edges(shapes[first_spot:], spot_walls)
    shapes = _with_clearance(shapes, np.append(np.full(first_spot, _NO_WALL), spot_walls))
    regions = np.array([polygon(shape) for shape in shapes])
    for k in range(first_spot, len(shapes)):
        if not shapes[k].diameter:  # a polygon, since only circles have a diameter
            regions[k] = _snapped_to_outline(regions[k], regions[0])
    tolerance = SLACK * min(1.0, float(np.ptp(inlet[:, 1])), *map(hydraulic_width, regions))

    mirror_images = None
    outlet_is_centred = np.abs(outlet[0] * [1, -1] - outlet[1]).max() < tolerance
    if outlet_is_centred:
        # One kind for each pairing of a chemistry with the floor (0) or the ceiling (1).
        spot_kinds = 2 * chemistries + spot_walls
        kinds = np.concatenate(([_OUTLINE_KIND], np.full(len(layout.pillars), _PILLAR_KIND), spot_kinds))
        mirror_images = _mirror_images(regions, kinds, tolerance)
    is_half = mirror_images is not None

    rings = [np.array(region.exterior.coords) for region in regions]
    is_straight = [not shape.diameter for shape in shapes]
    if is_half:
        rings.insert(0, _axis_through(regions[0]))
        is_straight.insert(0, True)
    lines = _snapped_lines(rings, is_straight, inlet, outlet, tolerance)

    # The lines cut the plane into patches, each of which lies wholly in or out of every region.
    patches = shapely.get_parts(shapely.polygonize(shapely.get_parts(shapely.union_all(lines))))
    probes = shapely.point_on_surface(patches)
    is_kept = shapely.contains(liquid_plan(regions[0], list(regions[1:first_spot]), inlet), probes)
    if is_half:
        is_kept &= shapely.get_y(probes) > 0
    patch_numbers, spot_numbers = shapely.STRtree(regions[first_spot:]).query(probes[is_kept], "within")
    patch_sensors = np.full((is_kept.sum(), 2), -1)
    patch_sensors[patch_numbers, spot_walls[spot_numbers]] = spot_numbers
    faces, face_sensors = _merged_patches(patches[is_kept], patch_sensors)

    sensors = np.arange(len(layout.spots))
    if mirror_images is None:
        drawn_as = np.empty(0, sensors.dtype)
    else:
        drawn_as = np.where(np.isin(sensors, spot_numbers), sensors, mirror_images[first_spot:] - first_spot)
    return Drawing(faces, face_sensors, inlet, outlet, placement, drawn_as)


def _placement(layout: Layout, height: float) -> np.ndarray:
    """Return `Drawing.placement`: a turn, a scaling by the height, and a shift to the inlet's centre."""
    ends = np.array(layout.inlet)
    origin = ends.mean(axis=0)
    across = ends[1] - ends[0]
    inward = np.array([across[1], -across[0]])
    if not shapely.Polygon(layout.outline).contains(shapely.Point(origin + _INWARD_PROBE_SHARE * inward)):
        inward = -inward
    x, y = inward * height / np.linalg.norm(inward)
    return np.array([[x, -y, origin[0]], [y, x, origin[1]]])


def _to_drawing(points: ArrayLike, placement: np.ndarray) -> np.ndarray:
    """Turn the case's points, as [point, coordinate] in m, into the drawing's."""
    return np.linalg.solve(placement[:, :2], (np.array(points) - placement[:, 2]).T).T


def _placed_shapes(layout: Layout, placement: np.ndarray, height: float) -> list[Shape]:
    """Return the outline, the pillars and the spots in the drawing's coordinates."""
    placed = []
    for shape in (Shape(layout.outline), *layout.pillars, *(spot.shape for spot in layout.spots)):
        points = tuple((x, y) for x, y in _to_drawing(shape.points, placement))
        placed.append(Shape(points, shape.diameter / height))
    return placed


def _with_shared_edges(spots: list[Shape], walls: np.ndarray) -> list[Shape]:
    """Give each spot on the ceiling the shape of the one under it, if the two all but coincide."""
    regions = np.array([polygon(spot) for spot in spots])
    shared = list(spots)
    for upper, lower in shapely.STRtree(regions).query(regions, "intersects").T:
        if walls[upper] > walls[lower]:
            shift = shapely.hausdorff_distance(regions[upper].exterior, regions[lower].exterior)
            is_in_line = shift < _MAX_SHARED_EDGE_SHIFT * hydraulic_width(regions[upper])
            if is_in_line and abs(regions[lower].area / regions[upper].area - 1) < _MAX_SHARED_AREA_CHANGE:
                shared[upper] = spots[lower]
    return shared


def _with_clearance(shapes: list[Shape], walls: np.ndarray) -> list[Shape]:
    """Shrink each circle that just touches another shape's edge, until it is clear of it.

    `walls` has for each shape 0 for the floor, 1 for the ceiling, or `_NO_WALL`.
    """
    edges = shapely.STRtree([polygon(shape).exterior for shape in shapes])
    cleared = list(shapes)
    for k, shape in enumerate(shapes):
        if not shape.diameter:
            continue
        centre = shapely.Point(shape.points[0])
        neighbours = np.setdiff1d(edges.query(centre, "dwithin", _TOUCH_SEARCH_SHARE * shape.diameter), k)
        gaps = shapely.distance(centre, edges.geometries[neighbours]) / shape.diameter - 0.5  # in diameters
        is_facing = (walls[k] != _NO_WALL) & (walls[neighbours] == 1 - walls[k])
        max_overlaps = np.where(is_facing, _MAX_FACING_OVERLAP, _MAX_TOUCHING_OVERLAP)
        touching = gaps[(gaps > -max_overlaps) & (gaps < _CLEARANCE / 2)]
        if touching.size:
            cleared[k] = Shape(shape.points, shape.diameter * (1 + 2 * (touching.min() - _CLEARANCE)))
    return cleared


def _snapped_to_outline(spot: shapely.Polygon, outline: shapely.Polygon) -> shapely.Polygon:
    """Move a spot's corners that nearly lie on the outline onto its edges, and then onto its corners."""
    corners = shapely.points(spot.exterior.coords)
    tolerance = ON_THE_WALL * hydraulic_width(spot)
    for target in (outline.exterior, shapely.multipoints(outline.exterior.coords)):
        nearest = shapely.get_point(shapely.shortest_line(target, corners), 0)
        corners = np.where(shapely.distance(nearest, corners) < tolerance, nearest, corners)
    moved = shapely.Polygon(shapely.get_coordinates(corners))
    return moved if moved.is_valid else spot


def _mirror_images(regions: np.ndarray, kinds: np.ndarray, tolerance: float) -> np.ndarray | None:
    """Return for each region the one of its kind that mirrors it in y = 0, or None unless all have one."""
    mirrored = shapely.transform(regions, lambda points: points * [1, -1])
    # Candidates are matched by bounding box and kind, and only then compared in full.
    keys = np.column_stack((shapely.bounds(regions), kinds))
    mirrored_keys = np.column_stack((shapely.bounds(mirrored), kinds))
    distances, images = KDTree(keys).query(mirrored_keys)
    if distances.max() > 2 * tolerance:
        return None
    mismatch = shapely.area(shapely.symmetric_difference(regions[images], mirrored))
    return images if (mismatch < tolerance * shapely.length(regions)).all() else None


def _axis_through(outline: shapely.Polygon) -> np.ndarray:
    """Return the ends of a stretch of y = 0 that reaches past the outline on both sides."""
    x_min, _, x_max, _ = outline.bounds
    return np.array([[x_min - 1, 0.0], [x_max + 1, 0.0]])


def _snapped_lines(
    polylines: Sequence[np.ndarray],
    is_straight: Sequence[bool],
    inlet: np.ndarray,
    outlet: np.ndarray,
    tolerance: float,
) -> list[shapely.LineString]:
    """Move corners that nearly lie on an earlier line onto it, and give it a node there, so that no sliver is left.

    `is_straight` is False for a polyline that stands for a circle, whose points are no corners.
    """
    lines = [shapely.LineString(points) for points in polylines]
    line_tree = shapely.STRtree(lines)
    for k in np.flatnonzero(is_straight).tolist():
        points = np.array(lines[k].coords)
        for j in np.sort(line_tree.query(lines[k], "dwithin", tolerance)):
            if j < k and is_straight[j]:
                corners = shapely.points(points)
                # Each shortest line has two points, of which the first is on line j.
                nearest = shapely.get_coordinates(shapely.shortest_line(lines[j], corners))[::2]
                is_near = shapely.distance(lines[j], corners) < tolerance
                points = np.where(is_near[:, None], nearest, points)
        lines[k] = shapely.LineString(points)

    straight_lines = [line for line, straight in zip(lines, is_straight, strict=True) if straight]
    nodes = np.vstack([*(line.coords for line in straight_lines), inlet, outlet])
    # Of nodes that nearly coincide, the first stands for all.
    clusters = KDTree(nodes).query_ball_point(nodes, tolerance)
    nodes = nodes[np.unique([min(cluster) for cluster in clusters])]
    node_tree = shapely.STRtree(shapely.points(nodes))
    for k, line in enumerate(lines):
        nearby = node_tree.query(line, "dwithin", 2 * tolerance)
        if nearby.size:
            lines[k] = shapely.snap(line, shapely.multipoints(nodes[nearby]), 2 * tolerance)
    return lines


def _merged_patches(patches: np.ndarray, patch_sensors: np.ndarray) -> tuple[list[shapely.Polygon], np.ndarray]:
    """Join neighbouring patches that have the same sensors. Return `Drawing.faces` and `Drawing.sensors`."""
    faces = []
    face_sensors = []
    for sensors in np.unique(patch_sensors, axis=0):
        union = shapely.union_all(patches[(patch_sensors == sensors).all(axis=1)])
        for face in shapely.get_parts(union):
            faces.append(face)
            face_sensors.append(sensors)
    return faces, np.array(face_sensors)

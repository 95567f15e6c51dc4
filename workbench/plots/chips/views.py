"""The planes on which a chip's stored frame is shown, cut out of its mesh."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from ....meshes.frames import SENSOR, VELOCITY, read_pieces
from ....meshes.plane_cuts import Slice, cut_by_plane, join_slices, slice_of_all_cells
from ....model.case import Case
from .plan_axes import PlanAxes, plan_axes
from .plans import shows_as_area

# The heights of the two level cuts over the first sensor, as shares of the gap. They lie a little off the wall and
# the mid-plane, where a mesh has faces.
_CUT_HEIGHTS = (0.01, 0.49)
# This many nodes around a sensor are taken to tell on which side of it the liquid lies. The value is empirical.
_NEIGHBOUR_COUNT = 200
# An upright sensor is cut this share of the way from its middle to those nodes, so that the cuts lie in no wall.
_OFF_THE_WALL = 0.03


@dataclass(frozen=True, eq=False)
class ChipView:
    """The slices of one frame that a figure shows.

    Attributes:
        time: The frame's time, in s.
        plan: The axes of the chip's plan.
        sensors: The sensors' surfaces.
        near_wall: The liquid just over the first sensor's wall, or level with an upright sensor's middle. In 2-D it is
            the whole field.
        mid_gap: The liquid halfway across the gap, for streamlines. In 2-D it is the whole field.
        side: An upright cut along the flow through the first sensor, or None in 2-D.
        flow_direction: The unit vector along that cut, or None in 2-D.
        is_upright: Whether the first sensor stands upright, as on a pillar or a side wall.
    """

    time: float
    plan: PlanAxes
    sensors: Slice
    near_wall: Slice
    mid_gap: Slice
    side: Slice | None = None
    flow_direction: np.ndarray | None = None
    is_upright: bool = False


def read_view(case: Case, source: Path, index: int, time: float) -> ChipView:
    """Cut the slices from the frame with this index in `source`, whose time is `time` in s.

    A 3-D frame may be large, so its pieces are read again for each pass instead of being kept.
    """
    assert case.chip
    sensors = join_slices(map(slice_of_all_cells, read_pieces(source, "sensors", index)))
    plan = plan_axes(case.chip)
    up = plan.up
    if up is None:
        field = join_slices(map(slice_of_all_cells, read_pieces(source, "bulk", index)))
        return ChipView(time, plan, sensors, field, field)

    triangles = sensors.corners[sensors.values[SENSOR][:, 0] == 1]
    normals = triangle_normals(triangles)
    areas = np.linalg.norm(normals, axis=1)
    is_level = shows_as_area(normals, up)
    is_upright = bool(areas[is_level].sum() < areas.sum() / 2)
    if is_upright:
        origin = np.average(triangles.mean(axis=1), axis=0, weights=areas)
        origin += _OFF_THE_WALL * (_nodes_around(origin, source, index).mean(axis=0) - origin)
        cut_points = [origin]
    else:
        origin = _central_point(triangles[is_level])
        # The liquid lies on one side of the sensor.
        liquid_height = (_nodes_around(origin, source, index).mean(axis=0) - origin) @ up
        across_gap = up * np.sign(liquid_height or 1.0) * case.channel.height
        cut_points = [origin + share * across_gap for share in _CUT_HEIGHTS]
    cuts_by_piece = [
        [cut_by_plane(piece, point, up) for point in cut_points] for piece in read_pieces(source, "bulk", index)
    ]
    level_cuts = [join_slices(cuts) for cuts in zip(*cuts_by_piece, strict=True)]
    near_wall, mid_gap = level_cuts[0], level_cuts[-1]
    # The liquid parts round an upright sensor, so its direction is taken from all round that.
    reach = np.ptp(plan.project(triangles), axis=(0, 1)).max() if is_upright else 0.0
    flow_direction = _flow_direction(mid_gap, origin, reach, plan)
    normal = np.cross(up, flow_direction)
    side = join_slices(cut_by_plane(piece, origin, normal) for piece in read_pieces(source, "bulk", index))
    return ChipView(time, plan, sensors, near_wall, mid_gap, side, flow_direction, is_upright)


def triangle_normals(corners: np.ndarray) -> np.ndarray:
    """Return the normals of triangles, which are [triangle, corner, coordinate]. Each is as long as its area."""
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2


def _central_point(triangles: np.ndarray) -> np.ndarray:
    """Return a sensor's centre, or for a ring or a bent sensor the nearest point that is on it."""
    centroids = triangles.mean(axis=1)
    centre = (centroids.min(axis=0) + centroids.max(axis=0)) / 2
    return centroids[np.linalg.norm(centroids - centre, axis=1).argmin()]


def _nodes_around(point: np.ndarray, source: Path, index: int) -> np.ndarray:
    """Return the nodes nearest to a point, from the piece of the frame that comes closest to it."""
    nodes, least_distance = None, np.inf
    for piece in read_pieces(source, "bulk", index):
        distances, nearest = KDTree(piece.points).query(point, min(_NEIGHBOUR_COUNT, len(piece.points)))
        if distances[0] < least_distance:
            nodes, least_distance = piece.points[nearest], distances[0]
    assert nodes is not None
    return nodes


def _flow_direction(mid_gap: Slice, point: np.ndarray, reach: float, plan: PlanAxes) -> np.ndarray:
    """Return the level unit vector along which the liquid flows past a point, or the plan's first axis at rest.

    The mean is taken over the cells that are at most `reach` farther from the point than the nearest one is.
    """
    distances = np.linalg.norm(mid_gap.corners.mean(axis=1) - point, axis=1)
    is_near = distances <= distances.min() + reach
    areas = np.linalg.norm(triangle_normals(mid_gap.corners[is_near]), axis=1)
    velocity = areas @ plan.project(mid_gap.values[VELOCITY][is_near].mean(axis=1))
    if not velocity.any():
        return plan.plane[0]
    # Rounding turns a flow that almost follows an axis onto it.
    direction = (velocity / np.linalg.norm(velocity)).round(1 if reach else 2)
    return direction / np.linalg.norm(direction) @ plan.plane

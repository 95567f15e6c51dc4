"""The planes on which a chip's stored frame is shown, cut out of its mesh."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from ...meshes.frames import SENSOR, VELOCITY, read_pieces
from ...meshes.plane_cuts import Slice, cut_by_plane, join_slices, slice_of_all_cells
from ...model.case import Case
from .plans import height_axis, plan_axes

# The heights of the two level cuts over the first sensor, as shares of the gap. They lie a little off the wall and
# the mid-plane, where a mesh has faces.
_CUT_HEIGHTS = (0.01, 0.49)
# This many nodes around a sensor are taken to tell on which side of it the liquid lies. The value is empirical.
_NEIGHBOUR_COUNT = 200


@dataclass(frozen=True, eq=False)
class ChipView:
    """The slices of one frame that a figure shows.

    Attributes:
        time: The frame's time, in s.
        plane: The indices of the two coordinates of the chip's plan.
        sensors: The sensors' surfaces.
        near_wall: The liquid just over the first sensor's wall. In 2-D it is the whole field.
        mid_gap: The liquid halfway across the gap, for streamlines. In 2-D it is the whole field.
        side: An upright cut along the flow through the first sensor, or None in 2-D.
        flow_direction: The unit vector along that cut, or None in 2-D.
    """

    time: float
    plane: list[int]
    sensors: Slice
    near_wall: Slice
    mid_gap: Slice
    side: Slice | None = None
    flow_direction: np.ndarray | None = None


def read_view(case: Case, source: Path, index: int, time: float) -> ChipView:
    """Cut the slices from the frame with this index in `source`, whose time is `time` in s.

    A 3-D frame may be large, so its pieces are read again for each pass instead of being kept.
    """
    assert case.chip
    sensors = join_slices(map(slice_of_all_cells, read_pieces(source, "sensors", index)))
    plane = plan_axes(case.chip)
    if case.chip.dimensions == 2:
        field = join_slices(map(slice_of_all_cells, read_pieces(source, "bulk", index)))
        return ChipView(time, plane, sensors, field, field)

    up = np.eye(3)[height_axis(plane)]
    origin = _first_sensor_point(sensors)
    # The liquid lies on one side of the sensor.
    liquid_height = (_nodes_around(origin, source, index).mean(axis=0) - origin) @ up
    across_gap = up * np.sign(liquid_height or 1.0) * case.channel.height
    level_cuts = [
        [cut_by_plane(piece, origin + share * across_gap, up) for share in _CUT_HEIGHTS]
        for piece in read_pieces(source, "bulk", index)
    ]
    near_wall, mid_gap = map(join_slices, zip(*level_cuts, strict=True))
    flow_direction = _flow_direction(mid_gap, origin, up, plane)
    normal = np.cross(up, flow_direction)
    side = join_slices(cut_by_plane(piece, origin, normal) for piece in read_pieces(source, "bulk", index))
    return ChipView(time, plane, sensors, near_wall, mid_gap, side, flow_direction)


def _first_sensor_point(sensors: Slice) -> np.ndarray:
    """Return the first sensor's centre, or for a ring or a bent sensor the nearest point that is on it."""
    centroids = sensors.corners[sensors.values[SENSOR][:, 0] == 1].mean(axis=1)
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


def _flow_direction(mid_gap: Slice, point: np.ndarray, up: np.ndarray, plane: list[int]) -> np.ndarray:
    """Return the level unit vector along which the liquid flows over a point, or the plan's first axis at rest."""
    velocities = mid_gap.values[VELOCITY].mean(axis=1) * (1 - up)
    velocity = velocities[np.linalg.norm(mid_gap.corners.mean(axis=1) - point, axis=1).argmin()]
    direction = velocity / np.linalg.norm(velocity) if velocity.any() else np.eye(3)[plane[0]]
    # Rounding turns a flow that almost follows an axis onto it.
    return direction.round(2) / np.linalg.norm(direction.round(2))

"""The plan of a straight duct whose sensors have only edges along and across it, as a graded grid.

Lengths are in chamber heights. The factors are empirical, like those in `sizing`.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import shapely

from ...numerics.grading import graded_nodes
from ..rectangle.generate import grid_cells
from .drawing import Drawing
from .quads import Quads, from_corners
from .sizing import Sizes

_ALONG, _ACROSS = 0, 1
#: Lines run right across a grid, so past this many cells for each sensor it is dearer than a free plan.
_MAX_CELLS_PER_SENSOR = 600
#: Coordinates this close, as a share of the height or of the smallest feature, make one grid line.
_SAME_LINE_SHARE = 3e-3
#: The liquid may leave this share of its bounding box unfilled, and still count as a rectangle.
_MAX_UNFILLED_SHARE = 1e-3
#: The logarithm of the ratio of neighbouring cells, at a coarseness of 1.
_GROWTH_ON_SENSORS, _GROWTH_ELSEWHERE = 0.95, 1.1


class _SensorFaces(NamedTuple):
    """The drawing's faces that have a sensor, and the sizes that each needs."""

    boxes: np.ndarray  # [face, low / high, coordinate]
    at_edge: np.ndarray  # [face]
    on_sensor: np.ndarray  # [face]


def duct_grid(drawing: Drawing, sizes: Sizes) -> Quads | None:
    """Return a grid with a line through each of the drawing's corners, or None if none fits or it would be too dear."""
    tolerance = _SAME_LINE_SHARE * min(1.0, sizes.smallest_feature)
    low, high = np.reshape(shapely.total_bounds(drawing.faces), (2, 2))
    rings = [np.array(ring.coords) for ring in shapely.get_rings(drawing.faces)]
    if not _is_straight_duct(drawing, low, high, tolerance) or not _are_rectilinear(rings, tolerance):
        return None

    corners = np.vstack(rings)
    sensor_faces = _sensor_faces(drawing, sizes)
    lines = []
    for axis in (_ALONG, _ACROSS):
        breaks = np.sort(corners[:, axis])
        breaks = breaks[np.append(True, np.diff(breaks) > tolerance)]
        breaks[-1] = high[axis]
        lines.append(_grid_lines(axis, breaks, sensor_faces, sizes, drawing.is_half, tolerance))
    along, across = lines
    if len(along) * len(across) * sizes.coarseness**2 > _MAX_CELLS_PER_SENSOR * len(sizes.on_sensor):
        return None

    points, cells = grid_cells(along, across)
    centres = shapely.points(points[cells].mean(axis=1))
    cell_numbers, face_numbers = shapely.STRtree(drawing.faces).query_nearest(centres, all_matches=False)
    return from_corners(points, cells[cell_numbers], drawing.sensors[face_numbers])


def _is_straight_duct(drawing: Drawing, low: np.ndarray, high: np.ndarray, tolerance: float) -> bool:
    """Return whether the liquid fills the box from `low` to `high`, whose two ends are the inlet and the outlet."""
    fills_box = (1 - _MAX_UNFILLED_SHARE) * np.prod(high - low) < shapely.area(drawing.faces).sum()
    length, half_width = high
    # The inlet is centred on the origin, so both ends of an opening have the same |y|.
    opening_ends = np.sort(np.abs([*drawing.inlet, *drawing.outlet]), axis=0)
    box_corners = [[0, half_width], [0, half_width], [length, half_width], [length, half_width]]
    if not fills_box or np.abs(opening_ends - box_corners).max() > tolerance:
        return False
    has_pillars = len(shapely.get_rings(shapely.union_all(drawing.faces))) > 1
    return not has_pillars


def _are_rectilinear(rings: list[np.ndarray], tolerance: float) -> bool:
    """Return whether every edge of the rings runs along x or along y."""
    return all(np.abs(np.diff(ring, axis=0)).min(axis=1).max() <= tolerance for ring in rings)


def _sensor_faces(drawing: Drawing, sizes: Sizes) -> _SensorFaces:
    has_sensor = drawing.sensors.max(axis=1) >= 0

    def finer_of_both_walls(by_sensor: np.ndarray) -> np.ndarray:
        # The entry that is appended serves -1, which is no sensor.
        return np.append(by_sensor, np.inf)[drawing.sensors[has_sensor]].min(axis=1)

    boxes = shapely.bounds(drawing.faces)[has_sensor].reshape(-1, 2, 2)
    return _SensorFaces(boxes, finer_of_both_walls(sizes.at_edge), finer_of_both_walls(sizes.on_sensor))


def _grid_lines(
    axis: int, breaks: np.ndarray, faces: _SensorFaces, sizes: Sizes, is_half: bool, tolerance: float
) -> np.ndarray:
    """Return the lines' coordinates on one axis: the `breaks`, and graded lines between them."""
    starts = faces.boxes[:, 0, axis]
    ends = faces.boxes[:, 1, axis]
    touches = (starts < breaks[:, None] + tolerance) & (breaks[:, None] - tolerance < ends)  # [break, face]

    # The size of the cells at each break. It is infinite where they need no grading, as at a mirror or the outlet.
    first_sizes = np.where(touches, faces.at_edge, np.inf).min(axis=1)
    if axis == _ACROSS:
        first_sizes[0] = np.inf if is_half else sizes.at_wall
        first_sizes[-1] = sizes.at_wall
    else:
        first_sizes[-1] = np.inf

    lines = [breaks[:1]]
    for k, (start, end) in enumerate(pairwise(breaks)):
        sensor_size = faces.on_sensor[touches[k] & touches[k + 1]].min(initial=np.inf)
        largest = np.inf
        if axis == _ALONG:
            largest = sensor_size
            is_upstream_of_a_sensor = start < ends.max() - tolerance
            if is_upstream_of_a_sensor:
                # Unlike Gmsh's cells, a grid's are not halved afterwards.
                largest = min(largest, sizes.largest / 2)
        growth = (_GROWTH_ON_SENSORS if sensor_size < np.inf else _GROWTH_ELSEWHERE) * sizes.coarseness
        left, right = ((first, growth) if first < np.inf else None for first in first_sizes[k : k + 2])
        lines.append(graded_nodes(start, end, left, right, largest)[1:])
    return np.concatenate(lines)

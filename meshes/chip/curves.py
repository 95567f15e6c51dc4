"""A drawing's lines, cut at their corners into curves, and the nodes along those.

Lengths are in chamber heights. The thresholds here are empirical.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import shapely
from scipy.spatial import KDTree

from ...model.errors import InputError
from .drawing import Drawing

#: The most places at which sizes are sampled. A plan that needs more would have millions of cells.
MAX_SAMPLES = 200_000
#: A line that turns by more than this, in radians, has a corner there.
SHARP_TURN = np.radians(25)

# Where else lines are cut. Lengths are shares of the drawing's smallest feature.
_OPENING_END_DISTANCE = 3e-3  # at a point this near an end of the inlet or the outlet
_COLLINEAR_DISTANCE = 1e-7  # a point this near the line through its neighbours is dropped first
_LOPSIDED_RATIO = 4  # where one edge is this many times as long as the next,
_MIN_LOPSIDED_LENGTH = 0.3  # and is itself longer than this
_MAX_ROUNDING_SHIFT = 0.15  # where the turn times the shorter edge is more than this

#: It keeps the radius finite on a straight part of a curve.
_MIN_CURVATURE = 1e-12

# Sampling sizes along a curve.
_FIRST_SAMPLE_COUNT = 5
_MAX_SAMPLE_SPACING = 0.7  # of the size there

# Placing nodes.
_COUNT_ROUNDING = 0.6  # this is added to a count of segments before it is rounded down
_MAX_SEGMENT_TURN = 2.1  # in radians: no segment may turn by over a third of a circle

#: Gives the size of cells at each of some arc lengths along a curve.
type SizeAlong = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Curve:
    """A straight line, or many short ones that stand for a smooth bend."""

    points: np.ndarray  # [point, coordinate]

    @cached_property
    def arc_lengths(self) -> np.ndarray:
        """The distance of each point from the first, along the curve."""
        return np.append(0.0, np.cumsum(_edge_lengths(self.points)))

    def at(self, arc_lengths: np.ndarray) -> np.ndarray:
        """Return the points at these distances along the curve, as [point, coordinate]."""
        return np.column_stack([np.interp(arc_lengths, self.arc_lengths, coordinate) for coordinate in self.points.T])

    def radius(self, arc_lengths: np.ndarray) -> np.ndarray:
        """Return the radius of curvature at these distances along the curve. It is infinite on a straight line."""
        if len(self.points) == 2:
            return np.full(len(arc_lengths), np.inf)
        lengths = np.diff(self.arc_lengths)
        curvature = _turns(self.points) / np.maximum(lengths[1:], lengths[:-1])
        return 1 / np.maximum(np.interp(arc_lengths, self.arc_lengths[1:-1], curvature), _MIN_CURVATURE)


def curves_of(drawing: Drawing, smallest_feature: float) -> list[Curve]:
    """Cut the boundaries of a drawing's faces into curves, at junctions, at the openings' ends and at corners."""
    lines = shapely.get_parts(shapely.line_merge(shapely.union_all(shapely.boundary(drawing.faces))))
    opening_ends = KDTree(np.vstack((drawing.inlet, drawing.outlet)))
    curves = []
    for line in lines:
        line_points = np.array(line.coords)
        distances, _ = opening_ends.query(line_points[1:-1])
        for stretch in _split(line_points, distances < _OPENING_END_DISTANCE * smallest_feature):
            simplified = shapely.simplify(
                shapely.LineString(stretch), _COLLINEAR_DISTANCE * smallest_feature, preserve_topology=False
            )
            points = np.array(simplified.coords)
            curves += [Curve(part) for part in _split(points, _is_corner(points, smallest_feature))]
    return curves


def sample_sizes(curve: Curve, size_along: SizeAlong) -> tuple[np.ndarray, np.ndarray]:
    """Return arc lengths along the curve that are closer together than the size there, and that size at each."""
    arc_lengths = np.linspace(0, curve.arc_lengths[-1], _FIRST_SAMPLE_COUNT)
    while True:
        sizes = size_along(arc_lengths)
        too_wide = np.diff(arc_lengths) > _MAX_SAMPLE_SPACING * np.minimum(sizes[1:], sizes[:-1])
        if not too_wide.any():
            return arc_lengths, sizes
        midpoints = (arc_lengths[1:] + arc_lengths[:-1]) / 2
        arc_lengths = np.union1d(arc_lengths, midpoints[too_wide])
        check_sample_count(len(arc_lengths))


def check_sample_count(samples: int) -> None:
    """Raise InputError for more than `MAX_SAMPLES`."""
    if samples > MAX_SAMPLES:
        raise InputError(
            "The plan would need millions of cells. Check its sizes and their units, raise --tolerance, or refine less."
        )


def nodes_along(curve: Curve, size_at: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Return the arc length of each node of a curve, from end to end. `size_at` gives the cells' size at points."""
    arc_lengths, sizes = sample_sizes(curve, lambda distances: size_at(curve.at(distances)))
    # The integral of 1 / size counts the segments up to each sample, and nodes stand at equal steps of it.
    segments_before = np.append(0.0, np.cumsum(np.diff(arc_lengths) * (1 / sizes[1:] + 1 / sizes[:-1]) / 2))
    for_size = int(segments_before[-1] + _COUNT_ROUNDING)
    for_turning = int(_turns(curve.points).sum() / _MAX_SEGMENT_TURN) + 1
    segment_count = max(1, for_size, for_turning)
    return np.interp(np.linspace(0, segments_before[-1], segment_count + 1), segments_before, arc_lengths)


def _edge_lengths(points: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.diff(points, axis=0), axis=1)


def _turns(points: np.ndarray) -> np.ndarray:
    """Return the size of the angle by which a polyline turns at each inner point, in radians."""
    edges = np.diff(points @ [1, 1j])
    return np.abs(np.angle(edges[1:] / edges[:-1]))


def _is_corner(points: np.ndarray, smallest_feature: float) -> np.ndarray:
    """An inner point is a corner if it is sharp, or if rounding it off would move the line by much of a feature."""
    lengths = _edge_lengths(points)
    turns = _turns(points)
    shorter, longer = np.sort([lengths[1:], lengths[:-1]], axis=0)
    is_lopsided = (longer > _LOPSIDED_RATIO * shorter) & (longer > _MIN_LOPSIDED_LENGTH * smallest_feature)
    return (turns > SHARP_TURN) | is_lopsided | (turns * shorter > _MAX_ROUNDING_SHIFT * smallest_feature)


def _split(points: np.ndarray, is_cut: np.ndarray) -> list[np.ndarray]:
    """Cut a polyline at those of its inner points that are marked. Both parts keep such a point."""
    ends = [0, *(1 + np.flatnonzero(is_cut)), len(points) - 1]
    return [points[first : last + 1] for first, last in pairwise(ends)]

"""The size of a free plan's cells at any point, which grows with the distance from sources on the drawing's curves.

A *source* is a row of x, y and the size of cells there. Lengths are in chamber heights. The factors are empirical, like
those in `sizing`. Most are multiplied by the coarseness.
"""

import numpy as np
import shapely
from scipy.spatial import KDTree

from .curves import SHARP_TURN, Curve, SizeAlong, sample_sizes
from .drawing import Drawing
from .sizing import Sizes

#: The size at a point is taken from this many of the nearest sources.
_NEAREST_SOURCES = 24

# Cells on the inlet and the outlet.
_OPENING_SHARE = 0.6  # of the opening's width, at a coarseness of 1

# Cells on a bend, in radii of curvature.
_BEND_RADII = 1.1  # at a coarseness of 1
_MAX_BEND_RADII = 2.0

# Cells beside a gap between two curves.
_PASSAGE_GAPS = 2  # in widths of the gap, at a coarseness of 1. A gap at the axis is twice as wide as it is drawn
_BULGE_FACTOR = 2.5  # their size squared is at most this times gap times radius, so a side bulges by under 1/3 gap
# Slender cells will do between straight edges, so a gap there makes them at most this many times smaller.
_MAX_REFINEMENT_ON_SENSOR = 4
_MAX_REFINEMENT_ELSEWHERE = 50

# Cells in a wedge, where two curves meet and one of them is bent.
_WEDGE_BULGE_FACTOR = 2.5  # as `_BULGE_FACTOR`, for the widest gap that a cell reaches
_MIN_WEDGE_RADII = 0.05  # the least size, in radii of curvature. So short a side can be left straight
_WEDGE_PASSES = 8  # each halves the logarithm of the size's error

#: At a corner that the flow turns round, cells are one height or this share of the smallest feature, if that is more.
_JUTTING_CORNER_SHARE = 0.25

# Distances within which things are taken to coincide.
_ON_FACE = 1e-6  # of the smallest feature
_ON_OPENING = 1e-3  # of the opening's width
_ON_AXIS = 1e-9
_REPEATED_POINT = 1e-9  # of a ring's length


class SizeField:
    """Sizes that are set at some points, and may grow with the distance from each.

    `sources` is [source, x / y / size]. The size rises by `growth` for each unit of distance.
    """

    def __init__(self, sources: np.ndarray, growth: float) -> None:
        self.sources = sources
        self.growth = growth
        self._tree = KDTree(sources[:, :2])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the size at each of the points, which are [point, coordinate]."""
        count = min(_NEAREST_SOURCES, len(self.sources))
        distances, nearest = self._tree.query(points, range(1, 1 + count))
        return (self.sources[nearest, 2] + self.growth * distances).min(axis=1)


def boundary_sources(drawing: Drawing, curves: list[Curve], sizes: Sizes, resolve_wedges: bool) -> np.ndarray:
    """Return sources along all curves, and at the corners that jut into the flow.

    With `resolve_wedges`, cells are also small enough to fit between curves that meet at a shallow angle.
    """
    sizer = _CurveSizer(drawing, curves, sizes)
    sources = []
    for number, curve in enumerate(curves):
        size_along = sizer.size_along_wedges(number) if resolve_wedges else sizer.size_along(number)
        arc_lengths, sizes_along = sample_sizes(curve, size_along)
        sources.append(np.column_stack((curve.at(arc_lengths), sizes_along)))
    corners = _jutting_corners(drawing)
    corner_size = sizes.coarseness * max(1.0, _JUTTING_CORNER_SHARE * sizes.smallest_feature)
    sources.append(np.column_stack((corners, np.full(len(corners), corner_size))))
    return np.vstack(sources)


class _CurveSizer:
    """The sizes that each curve's sensor, its bend and the gaps beside it call for."""

    def __init__(self, drawing: Drawing, curves: list[Curve], sizes: Sizes) -> None:
        self._curves = curves
        self._coarseness = sizes.coarseness
        self._lines = np.array([shapely.LineString(curve.points) for curve in curves])
        self._tree = shapely.STRtree(self._lines)
        midpoints = shapely.line_interpolate_point(self._lines, 0.5, normalized=True)

        # The arrays from here on have one entry for each curve.
        sensor_sizes = _sizes_of_bordering_sensors(drawing, midpoints, sizes)
        self._borders_sensor = sensor_sizes < np.inf
        self._largest = np.minimum(sensor_sizes, sizes.largest)
        for ends in (drawing.inlet, drawing.outlet):
            opening = shapely.LineString(ends)
            on_opening = shapely.distance(midpoints, opening) < _ON_OPENING * opening.length
            opening_size = _OPENING_SHARE * sizes.coarseness * opening.length
            self._largest[on_opening] = np.minimum(self._largest[on_opening], opening_size)
        self._least_radius = np.array([curve.radius(curve.arc_lengths).min() for curve in curves])
        self._on_axis = np.zeros(len(curves), bool)
        if drawing.is_half:
            highest_y = shapely.bounds(self._lines)[:, 3]
            self._on_axis = highest_y < _ON_AXIS

    def size_along(self, number: int) -> SizeAlong:
        """Return the function that gives the size along one of the curves."""
        curve = self._curves[number]
        largest = self._largest[number]
        # Curves that share an end with this one leave no gap to be resolved.
        nearby = self._tree.query(self._lines[number], "dwithin", largest)
        nearby = nearby[shapely.distance(self._lines[nearby], shapely.multipoints(curve.points[[0, -1]])) > 0]
        facing_lines = shapely.multilinestrings(self._lines[nearby])
        tightest_radius = self._least_radius[[number, *nearby]].min()
        passage_gaps = 2 * _PASSAGE_GAPS if self._on_axis[[number, *nearby]].any() else _PASSAGE_GAPS
        max_refinement = _MAX_REFINEMENT_ON_SENSOR if self._borders_sensor[number] else _MAX_REFINEMENT_ELSEWHERE

        def size(arc_lengths: np.ndarray) -> np.ndarray:
            radius = curve.radius(arc_lengths)
            for_bend = np.minimum(largest, min(_MAX_BEND_RADII, _BEND_RADII * self._coarseness) * radius)
            if not nearby.size:
                return for_bend
            gap = shapely.distance(shapely.points(curve.at(arc_lengths)), facing_lines)
            # However narrow a gap between bends is, cells need only be so small that their sides bulge by less than it.
            least = np.sqrt(gap * tightest_radius) if tightest_radius < np.inf else largest / max_refinement
            for_passage = np.maximum(passage_gaps * self._coarseness * gap, least)
            for_bulge = np.sqrt(_BULGE_FACTOR * gap * radius)
            return np.min([for_bend, for_passage, for_bulge], axis=0)

        return size

    def size_along_wedges(self, number: int) -> SizeAlong:
        """Return what `size_along` does, but with sides that bulge by less than the gap to any curve that they meet."""
        curve = self._curves[number]
        length = curve.arc_lengths[-1]
        size_elsewhere = self.size_along(number)
        meeting = self._tree.query(shapely.multipoints(curve.points[[0, -1]]), "intersects")
        meeting = meeting[meeting != number]

        def size(arc_lengths: np.ndarray) -> np.ndarray:
            sizes = size_elsewhere(arc_lengths)
            for other in meeting:
                radius = self._least_radius[[number, other]].min()
                if radius == np.inf:
                    continue
                # The gap closes at the tip, so a cell is judged by the widest gap that it reaches. That depends on
                # its size in turn.
                for _ in range(_WEDGE_PASSES):
                    reach = np.clip(arc_lengths + np.outer([-1, -0.5, 0.5, 1], sizes), 0, length)
                    gaps = shapely.distance(shapely.points(curve.at(reach.ravel())), self._lines[other])
                    for_bulge = np.sqrt(_WEDGE_BULGE_FACTOR * gaps.reshape(reach.shape).max(axis=0) * radius)
                    sizes = np.minimum(sizes, np.maximum(for_bulge, _MIN_WEDGE_RADII * radius))
            return sizes

        return size


def _sizes_of_bordering_sensors(drawing: Drawing, midpoints: np.ndarray, sizes: Sizes) -> np.ndarray:
    """Return for each curve, given by its midpoint, the least size on a sensor beside it, or infinity."""
    curves, faces = shapely.STRtree(drawing.faces).query(midpoints, "dwithin", _ON_FACE * sizes.smallest_feature)
    by_sensor = np.append(sizes.on_sensor, np.inf)  # the last entry serves -1, which is no sensor
    least = np.full(len(midpoints), np.inf)
    np.minimum.at(least, curves, by_sensor[drawing.sensors[faces]].min(axis=1))
    return least


def _jutting_corners(drawing: Drawing) -> np.ndarray:
    """Return the corners that the flow must turn round, as [corner, coordinate]."""
    corners = [np.empty((0, 2))]
    # Each ring has the liquid on its left, so a sharp turn to the right juts into it.
    wetted = shapely.orient_polygons(shapely.union_all(drawing.faces))
    for ring in shapely.get_rings(shapely.get_parts(wetted)):
        points = np.array(shapely.remove_repeated_points(ring, _REPEATED_POINT * ring.length).coords)
        edges = np.diff(points @ [1, 1j])
        turns = np.angle(edges / np.roll(edges, 1))
        corners.append(points[:-1][turns < -SHARP_TURN])
    return np.vstack(corners)

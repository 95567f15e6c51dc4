"""An unstructured plan of any drawing.

Nodes are placed along the drawing's curves, Gmsh paves the straight-sided polygons between them, and its cells are cut
into quadrilaterals that follow the curves. Lengths are in chamber heights. The factors are empirical.
"""

from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
import shapely

from ...model.errors import SolveError
from ..rectangle.generate import run_gmsh
from . import paving
from .curves import Curve, check_sample_count, curves_of, nodes_along
from .drawing import Drawing
from .extrusion import side_tags
from .potential_flow import PotentialFlow
from .quads import Quads
from .size_field import SizeField, boundary_sources
from .sizing import Sizes
from .subdivision import CurvedSides, subdivide
from .untangling import untangle
from .wedges import straightened, uncrossed

# A plan that fails is tried again with smaller cells.
_ATTEMPTS = 6
_RETRY_REFINEMENT = 1.2  # by this factor each time, and along the curves by its square root more

# Cells grow with the distance from the curves.
_GROWTH = 0.65  # for each unit of distance, at a coarseness of 1
_MAX_GROWTH_COARSENESS = 1.8  # a higher coarseness makes them grow no faster

# Cells in the wakes between sensors.
_WAKE_SIZE_FACTOR = 2  # times the size on the sensor that sheds the wake
_WAKE_TOLERANCE = 1.3  # the plan is paved again only where they are this many times too large

# A small polygon gets a node at its centroid.
_MAX_SMALL_POLYGON_SIDES = 10
_MIN_CENTRE_CLEARANCE = 0.2  # if that is this share of the cells' size from its boundary

#: How far inside a side a polygon is probed for its face, as a share of half the side's length.
_PROBE_DEPTH = 1e-5


class _Boundary(NamedTuple):
    """The nodes on a drawing's curves, and the straight segments between them."""

    node_numbers: dict[tuple[float, ...], int]  # by coordinates, in the order of the numbers
    curved_sides: CurvedSides
    segments: np.ndarray  # of shapely's lines


class _Polygons(NamedTuple):
    """The straight-sided polygons that stand for a drawing's faces. The first three are as `paving.fill` takes them."""

    points: np.ndarray
    sides: np.ndarray
    inner_points: np.ndarray
    sensors: np.ndarray  # [polygon, floor / ceiling]


def free_plan(drawing: Drawing, sizes: Sizes) -> Quads:
    """Return a sound plan of the drawing, with no thin layers yet.

    It raises InputError if the plan would need too many cells, and SolveError if no attempt succeeds.
    """
    curves = curves_of(drawing, sizes.smallest_feature)
    # Resolving wedges takes many cells, which most plans can do without.
    for resolve_wedges, attempt in product((False, True), range(_ATTEMPTS)):
        refinement = _RETRY_REFINEMENT**attempt
        trial_sizes = sizes.finer(refinement)
        sources = boundary_sources(drawing, curves, trial_sizes, resolve_wedges)
        # Column 2 has the sizes.
        sources[:, 2] /= refinement**0.5
        check_sample_count(len(sources) + int(shapely.area(drawing.faces).sum() / trial_sizes.largest**2))
        field = SizeField(sources, _GROWTH * min(_MAX_GROWTH_COARSENESS, trial_sizes.coarseness))
        plan = _pave(drawing, curves, field, resolve_wedges)
        if plan is None:
            continue
        # Only a plan can tell where the wakes go, so resolving them takes a second one.
        wake_sources = _wake_sources(drawing, plan, trial_sizes, field)
        if wake_sources.size:
            plan = _pave(drawing, curves, SizeField(np.vstack((sources, wake_sources)), field.growth), resolve_wedges)
        if plan is not None:
            return plan
    raise SolveError(
        "The plan could not be meshed. Look for edges that nearly touch or that cross at a very small angle, and move "
        "them apart; or give a mesh of your own as chamber.mesh."
    )


def _wake_sources(drawing: Drawing, plan: Quads, sizes: Sizes, field: SizeField) -> np.ndarray:
    """Return more sources of size, where the cells between sensors are too large to carry a wake."""
    if len(sizes.on_sensor) < 2:
        return np.empty((0, 3))
    tags = side_tags(plan, drawing.openings, drawing.is_half)
    sources = PotentialFlow(plan, tags).wakes(_WAKE_SIZE_FACTOR * sizes.on_sensor)
    return sources[field(sources[:, :2]) > _WAKE_TOLERANCE * sources[:, 2]]


def _pave(drawing: Drawing, curves: list[Curve], field: SizeField, resolve_wedges: bool) -> Quads | None:
    """Return a plan with cells of the field's sizes, or None if those are too large for the drawing.

    With `resolve_wedges`, sides that cross are cut shorter, and short ones are left straight where a cell would fold.
    """
    node_lengths = [nodes_along(curve, field) for curve in curves]
    boundary = _mesh_curves(curves, uncrossed(curves, node_lengths) if resolve_wedges else node_lengths)
    if boundary is None:
        return None
    polygons = _polygons(drawing, boundary, field)
    if len(polygons.sensors) != len(drawing.faces):
        return None

    arguments = [polygons.points, polygons.sides, polygons.inner_points, field.sources, np.array(field.growth)]
    points, cells, cell_polygons = run_gmsh(paving, arguments)
    given_count = len(polygons.points)
    kept_given_points = len(points) >= given_count and np.allclose(points[:given_count], polygons.points)
    if not kept_given_points:
        return None
    curved_sides = straightened(points, cells, boundary.curved_sides) if resolve_wedges else boundary.curved_sides
    plan = subdivide(points, cells, polygons.sensors[cell_polygons], curved_sides)
    untangle(plan)
    return plan if plan.is_sound() else None


def _mesh_curves(curves: list[Curve], node_lengths: list[np.ndarray]) -> _Boundary | None:
    """Place nodes at these arc lengths of each curve. Return None if the segments between them coincide or cross."""
    node_numbers: dict[tuple[float, ...], int] = {}
    curved_sides: CurvedSides = {}
    segment_ends: list[tuple[np.ndarray, np.ndarray]] = []
    for curve, arc_lengths in zip(curves, node_lengths, strict=True):
        points = curve.at(arc_lengths)
        # Curves are joined by their ends' coordinates, which rounding must not change.
        points[[0, -1]] = curve.points[[0, -1]]
        nodes = [node_numbers.setdefault(tuple(point), len(node_numbers)) for point in points.tolist()]
        quarter_lengths = arc_lengths[:-1, None] + np.diff(arc_lengths)[:, None] * [0.25, 0.5, 0.75]
        quarter_points = curve.at(quarter_lengths.ravel()).reshape(-1, 3, 2)
        for (start, end), quarters in zip(pairwise(nodes), quarter_points, strict=True):
            if (start, end) in curved_sides:
                return None
            curved_sides[start, end] = quarters
            curved_sides[end, start] = quarters[::-1]
        segment_ends.extend(pairwise(points))
    segments = shapely.linestrings(segment_ends)
    if not shapely.multilinestrings(segments).is_simple:
        return None
    return _Boundary(node_numbers, curved_sides, segments)


def _polygons(drawing: Drawing, boundary: _Boundary, field: SizeField) -> _Polygons:
    """Return the polygons that the segments enclose, except for those in pillars."""
    points = list(boundary.node_numbers)
    sides = []
    inner_points = []
    sensors: list[np.ndarray] = []
    face_tree = shapely.STRtree(drawing.faces)
    for polygon in shapely.orient_polygons(shapely.get_parts(shapely.polygonize(boundary.segments))):
        rings = [[boundary.node_numbers[point] for point in ring.coords] for ring in shapely.get_rings(polygon)]
        face = _face_of(rings, boundary.curved_sides, face_tree)
        if face is None:
            continue
        number = len(sensors)
        sensors.append(drawing.sensors[face])
        for ring_number, ring in enumerate(rings):
            sides += [(number, ring_number, start, end) for start, end in pairwise(ring)]
        if _needs_centre_node(polygon, field):
            inner_points.append((number, len(points)))
            points.append(polygon.centroid.coords[0])
    return _Polygons(np.array(points), np.array(sides), np.array(inner_points, int).reshape(-1, 2), np.array(sensors))


def _face_of(rings: list[list[int]], curved_sides: CurvedSides, face_tree: shapely.STRtree) -> int | None:
    """Return the face that a polygon stands for, or None for a pillar. `rings` has its nodes, with it on their left."""
    # Just inside the curve that a side stands for, a polygon is in its face. Where edges all but coincide a probe can
    # miss, so the sides vote by their lengths.
    quarters = np.array([curved_sides[side] for ring in rings for side in pairwise(ring)])  # [side, 3 points, x / y]
    along = quarters[:, 2] - quarters[:, 0]
    # (-dy, dx) points to the left of a side.
    probes = shapely.points(quarters[:, 1] + _PROBE_DEPTH * along[:, ::-1] * [-1, 1])
    sides, faces = face_tree.query(probes, "within")
    lengths = np.linalg.norm(along, axis=1)
    if lengths[sides].sum() < lengths.sum() / 2:
        return None
    return int(np.bincount(faces, lengths[sides]).argmax())


def _needs_centre_node(polygon: shapely.Polygon, field: SizeField) -> bool:
    """Return whether a polygon is small and has no holes, and has room for a node at its centroid."""
    side_count = len(polygon.exterior.coords) - 1
    if len(polygon.interiors) or side_count > _MAX_SMALL_POLYGON_SIDES:
        return False
    centroid = polygon.centroid
    cell_size = field(np.array(centroid.coords))[0]
    return polygon.boundary.distance(centroid) > _MIN_CENTRE_CLEARANCE * cell_size and polygon.contains(centroid)

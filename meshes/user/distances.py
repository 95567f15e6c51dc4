"""Distances from points to the parts of a boundary: its vertices, edges and facets."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

# The part that is nearest to a point is looked for at so many of the vertices that are nearest to it.
_NEAR_VERTICES = 6


def distance_from_parts(points: np.ndarray, parts: np.ndarray, vertices: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """Return how far each probe is from the nearest of the parts that meet at its vertex.

    Args:
        points: The mesh's vertices, as [vertex, coordinate].
        parts: Vertices, edges, triangles or quadrilaterals, as [part, corner].
        vertices: For each probe, a vertex of some part.
        probes: The points to measure from, as [probe, coordinate].
    """
    halves = [parts[:, :3], parts[:, 1:]] if parts.shape[1] == 4 else [parts]
    part_numbers = np.arange(len(parts)).repeat(parts.shape[1])
    parts_at = sparse.csr_array((np.ones(parts.size), (parts.ravel(), part_numbers)), (len(points), len(parts)))
    probe, part = parts_at[vertices].nonzero()
    nearest = np.full(len(probes), np.inf)
    for simplices in halves:
        np.minimum.at(nearest, probe, _distance_from_simplices(probes[probe], points[simplices[part]]))
    return nearest


def heights_over_parts(points: np.ndarray, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each of a mesh's `points` is from some parts, and a vertex of the part that is nearest to it."""
    vertices = np.unique(parts)
    count = min(_NEAR_VERTICES, len(vertices))
    near = vertices[KDTree(points[vertices]).query(points, range(1, count + 1))[1]]
    heights = np.column_stack([distance_from_parts(points, parts, column, points) for column in near.T])
    return heights.min(axis=1), near[np.arange(len(points)), heights.argmin(axis=1)]


def _distance_from_simplices(probes: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Return each probe's distance from its point, segment or triangle, whose `corners` are [probe, corner, axis]."""
    offsets = probes - corners[:, 0]
    if corners.shape[1] == 1:
        return np.linalg.norm(offsets, axis=1)
    sides = corners[:, 1:] - corners[:, :1]
    shares = np.linalg.solve(sides @ sides.transpose(0, 2, 1), sides @ offsets[:, :, None])
    distances = np.linalg.norm(offsets - (shares * sides).sum(axis=1), axis=1)
    # Where the foot of the perpendicular is outside a simplex, the nearest point is on one of its sides.
    outside = (shares < 0).any(axis=(1, 2)) | (shares.sum(axis=(1, 2)) > 1)
    from_sides = [
        _distance_from_simplices(probes[outside], np.delete(corners[outside], left_out, axis=1))
        for left_out in range(corners.shape[1])
    ]
    distances[outside] = np.min(from_sides, axis=0)
    return distances

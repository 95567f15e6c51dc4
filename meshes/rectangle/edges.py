"""The edges of a first-order 2-D mesh, and the finer mesh that comes from halving them."""

import numpy as np

from ...model.geometry.mesh import Mesh


def cell_edges(mesh: Mesh) -> np.ndarray:
    """Return each cell's edges as [cell, edge, end]. Edge k runs from corner k of `mesh.polygons` to the next."""
    polygons = mesh.polygons
    return np.stack((polygons, np.roll(polygons, -1, axis=1)), axis=-1)


def edge_keys(mesh: Mesh, edges: np.ndarray) -> np.ndarray:
    """Return one number for each of the `edges`, which are [..., end]. It is the same whichever way an edge runs."""
    return edges.min(axis=-1) * len(mesh.points) + edges.max(axis=-1)


def subdivide(mesh: Mesh) -> Mesh:
    """Cut each cell into four, and each facet into two that keep its tag."""
    corners = mesh.polygons
    old_count = len(mesh.points)
    keys, edge_numbers = np.unique(edge_keys(mesh, cell_edges(mesh)), return_inverse=True)
    midpoints = (mesh.points[keys // old_count] + mesh.points[keys % old_count]) / 2
    points = [mesh.points, midpoints]

    # Each corner gets a new cell, which reaches to the midpoints of the edges after it and before it.
    after = old_count + edge_numbers.reshape(corners.shape)
    before = np.roll(after, 1, axis=1)
    if mesh.kind == "triangle":
        at_corners = np.stack((corners, after, before), axis=-1).reshape(-1, 3)
        polygons = np.concatenate((at_corners, after))
    else:
        points.append(mesh.points[corners].mean(axis=1))
        centres = np.broadcast_to(old_count + len(keys) + np.arange(len(corners))[:, None], corners.shape)
        polygons = np.stack((corners, after, centres, before), axis=-1).reshape(-1, 4)

    facet_middles = old_count + np.searchsorted(keys, edge_keys(mesh, mesh.facets))
    facets = np.concatenate([np.column_stack((mesh.facets[:, end], facet_middles)) for end in (0, 1)])
    return Mesh.from_polygons(np.concatenate(points), polygons, facets, np.tile(mesh.tags, 2))

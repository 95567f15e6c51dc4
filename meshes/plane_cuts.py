"""Plane cuts through a frame's cells, for pictures."""

from collections.abc import Iterable
from itertools import combinations
from typing import NamedTuple

import meshio
import numpy as np

#: How a quadrilateral is split into triangles and a hexahedron into tetrahedra, by VTK's numbers for their corners.
_SIMPLICES = {
    "quad": [[0, 1, 2], [0, 2, 3]],
    "hexahedron": [[0, 1, 2, 6], [0, 2, 3, 6], [0, 3, 7, 6], [0, 7, 4, 6], [0, 4, 5, 6], [0, 5, 1, 6]],
}


class Slice(NamedTuple):
    """Loose triangles or lines, with a frame's values at their corners."""

    corners: np.ndarray  # [cell, corner, coordinate]
    values: dict[str, np.ndarray]  # by the array's name: [cell, corner], with one more axis for a vector


def slice_of_all_cells(piece: meshio.Mesh) -> Slice:
    """Return all cells of a piece that is already a surface or a line, with quadrilaterals split into triangles."""
    cells = _simplices(piece)
    return Slice(piece.points[cells], {name: values[cells] for name, values in piece.point_data.items()})


def cut_by_plane(piece: meshio.Mesh, point: np.ndarray, normal: np.ndarray) -> Slice:
    """Return the triangles in which a plane, through `point` and at right angles to `normal`, cuts a 3-D piece."""
    height = (piece.points - point) @ normal
    is_above = height[piece.cells[0].data] > 0
    tetrahedra = _simplices(piece, is_above.any(axis=1) & ~is_above.all(axis=1))
    # With each one's corners sorted by height, the number under the plane tells which of its edges are crossed.
    tetrahedra = np.take_along_axis(tetrahedra, np.argsort(height[tetrahedra], axis=1), axis=1)
    corners_below = (height[tetrahedra] <= 0).sum(axis=1)

    triangles = []  # each as [triangle, corner, end of the edge that the corner lies on]
    for below in (1, 2, 3):
        crossed_edges = [(i, j) for i, j in combinations(range(4), 2) if i < below <= j]
        # Three crossed edges make one triangle, and four make two.
        for first in range(len(crossed_edges) - 2):
            triangles.append(tetrahedra[corners_below == below][:, crossed_edges[first : first + 3]])
    start, end = np.concatenate(triangles).transpose(2, 0, 1)
    share = height[start] / (height[start] - height[end])

    def on_plane(values: np.ndarray) -> np.ndarray:
        weight = share[..., None] if values.ndim == 2 else share
        return values[start] + weight * (values[end] - values[start])

    return Slice(on_plane(piece.points), {name: on_plane(values) for name, values in piece.point_data.items()})


def join_slices(slices: Iterable[Slice]) -> Slice:
    """Join one or more slices, which must have the same arrays, into one."""
    parts = list(slices)
    values = {name: np.concatenate([part.values[name] for part in parts]) for name in parts[0].values}
    return Slice(np.concatenate([part.corners for part in parts]), values)


def _simplices(piece: meshio.Mesh, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Return the chosen cells as lines, triangles or tetrahedra: [simplex, corner]."""
    block = piece.cells[0]
    cells = block.data[chosen]
    if block.type not in _SIMPLICES:
        return cells
    splitting = _SIMPLICES[block.type]
    return cells[:, splitting].reshape(-1, len(splitting[0]))

"""Plane cuts through a frame's cells, for pictures."""

from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import NamedTuple

import meshio
import numpy as np

_SIMPLICES = {
    "quad": [[0, 1, 2], [0, 2, 3]],
    "hexahedron": [[0, 1, 2, 6], [0, 2, 3, 6], [0, 3, 7, 6], [0, 7, 4, 6], [0, 4, 5, 6], [0, 5, 1, 6]],
}


class Slice(NamedTuple):
    """Triangles or lines as [cell, corner, coordinate], and each array's values at their corners."""

    corners: np.ndarray
    values: dict[str, np.ndarray]


def _simplices(piece: meshio.Mesh, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
    kind, cells = piece.cells[0].type, piece.cells[0].data[chosen]
    return cells[:, _SIMPLICES[kind]].reshape(-1, len(_SIMPLICES[kind][0])) if kind in _SIMPLICES else cells


def whole(piece: meshio.Mesh) -> Slice:
    cells = _simplices(piece)
    return Slice(piece.points[cells], {name: own[cells] for name, own in piece.point_data.items()})


def cut(piece: meshio.Mesh, point: np.ndarray, normal: np.ndarray) -> Slice:
    height = (piece.points - point) @ normal
    above = height[piece.cells[0].data] > 0
    cells = _simplices(piece, above.any(axis=1) & ~above.all(axis=1))
    cells = np.take_along_axis(cells, np.argsort(height[cells], axis=1), axis=1)
    count, edges = (height[cells] <= 0).sum(axis=1), []
    for below in (1, 2, 3):
        crossed = [(a, b) for a, b in combinations(range(4), 2) if a < below <= b]
        edges += [cells[count == below][:, crossed[k : k + 3]] for k in range(len(crossed) - 2)]
    start, end = np.concatenate(edges).transpose(2, 0, 1)
    share = height[start] / (height[start] - height[end])

    def at_cut(values: np.ndarray) -> np.ndarray:
        return values[start] + (share[..., None] if values.ndim == 2 else share) * (values[end] - values[start])

    return Slice(at_cut(piece.points), {name: at_cut(own) for name, own in piece.point_data.items()})


def joined(slices: Iterable[Slice]) -> Slice:
    parts: Sequence[Slice] = list(slices)
    values = {name: np.concatenate([own.values[name] for own in parts]) for name in parts[0].values}
    return Slice(np.concatenate([own.corners for own in parts]), values)

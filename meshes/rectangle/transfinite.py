"""Gmsh fills an outline with one transfinite surface, with a physical group for each kind of boundary.

This file also runs as a program, from .npz on standard input to .npz on standard output. It imports nothing of ours,
and so starts quickly.
"""

import io
import sys
from itertools import pairwise

import gmsh
import numpy as np

#: Gmsh's numbers for types of element.
_POINT, _LINE, _QUADRANGLE = 15, 1, 3
#: Gmsh prints nothing, keeps the nodes that it is given on curves, and moves none.
_OPTIONS = {"General.Terminal": 0, "Mesh.MeshOnlyEmpty": 1, "Mesh.Smoothing": 0}


def start() -> None:
    """Start a Gmsh session that ignores the user's configuration files. The caller must finalise it."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    for name, value in _OPTIONS.items():
        gmsh.option.setNumber(name, value)


def fill(tags: np.ndarray, *outline: np.ndarray) -> list[np.ndarray]:
    """Fill a four-sided outline with a grid of quadrilaterals, in a Gmsh session that is already open.

    `outline` has the nodes of each straight curve as [node, 3], in order round it, and `tags` has each curve's tag.
    The last three curves are whole sides, and all before them make up the first side.

    The result lists the points as [point, 2], the cells as [cell, 4], the boundary's facets as [facet, 2], and the
    facets' tags.
    """
    geometry = gmsh.model.geo
    corners = [geometry.addPoint(*nodes[0]) for nodes in outline]
    curve_ends = list(pairwise([*corners, corners[0]]))
    curves = [geometry.addLine(first, last) for first, last in curve_ends]
    surface = geometry.addPlaneSurface([geometry.addCurveLoop(curves)])
    geometry.mesh.setTransfiniteSurface(surface, cornerTags=[corners[0], *corners[-3:]])
    geometry.mesh.setRecombine(2, surface)
    geometry.synchronize()
    for tag in np.unique(tags):
        gmsh.model.addPhysicalGroup(1, np.array(curves)[tags == tag], int(tag))

    # Gmsh's spacings cannot grade a curve toward both ends at different rates, so the boundary is meshed here.
    mesh = gmsh.model.mesh
    for corner, nodes in zip(corners, outline, strict=True):
        mesh.addNodes(0, corner, [corner], nodes[0])
        mesh.addElementsByType(corner, _POINT, [], [corner])
    for curve, (first, last), nodes in zip(curves, curve_ends, outline, strict=True):
        inner_numbers = mesh.getMaxNodeTag() + 1 + np.arange(len(nodes) - 2)
        distances = np.linalg.norm(nodes - nodes[0], axis=1)
        mesh.addNodes(1, curve, inner_numbers, nodes[1:-1].ravel(), distances[1:-1] / distances[-1])
        numbers = np.concatenate(([first], inner_numbers, [last]))
        mesh.addElementsByType(curve, _LINE, [], np.column_stack((numbers[:-1], numbers[1:])).ravel())
    mesh.generate(2)
    return _read_mesh()


def _read_mesh() -> list[np.ndarray]:
    """Return the session's mesh as `fill` does, with nodes counted from 0."""
    mesh = gmsh.model.mesh
    numbers, coordinates, _ = mesh.getNodes(returnParametricCoord=False)
    row_of_node = np.empty(int(numbers.max()) + 1, np.int64)
    row_of_node[numbers] = np.arange(len(numbers))
    facets = []
    facet_tags = []
    for _, tag in gmsh.model.getPhysicalGroups(1):
        for curve in gmsh.model.getEntitiesForPhysicalGroup(1, tag):
            curve_facets = row_of_node[mesh.getElementsByType(_LINE, curve)[1]].reshape(-1, 2)
            facets.append(curve_facets)
            facet_tags.append(np.full(len(curve_facets), tag, np.int32))
    cells = row_of_node[mesh.getElementsByType(_QUADRANGLE)[1]].reshape(-1, 4)
    return [coordinates.reshape(-1, 3)[:, :2], cells, np.concatenate(facets), np.concatenate(facet_tags)]


def pack(arrays: list[np.ndarray]) -> bytes:
    """Return the bytes of an .npz file that holds the arrays in order."""
    stream = io.BytesIO()
    np.savez(stream, *arrays)
    return stream.getvalue()


def unpack(raw: bytes) -> list[np.ndarray]:
    """Return the arrays that `pack` turned into these bytes."""
    with np.load(io.BytesIO(raw), allow_pickle=False) as arrays:
        return list(arrays.values())


if __name__ == "__main__":
    start()
    arguments = unpack(sys.stdin.buffer.read())
    sys.stdout.buffer.write(pack(fill(*arguments)))

"""Gmsh fills an outline with one transfinite surface, with a physical group for each kind of boundary.

This file also runs as a program, from .npz on standard input to .npz on standard output. It imports nothing of ours,
and so starts quickly.
"""

import io
import sys
from itertools import pairwise

import gmsh
import numpy as np

_POINT, _LINE, _QUADRANGLE = 15, 1, 3


def start() -> None:
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    for name, value in {"General.Terminal": 0, "Mesh.MeshOnlyEmpty": 1, "Mesh.Smoothing": 0}.items():
        gmsh.option.setNumber(name, value)


def fill(tags: np.ndarray, *outline: np.ndarray) -> list[np.ndarray]:
    """Points, cells, facets and facet tags, from each curve's tag and nodes. The last three curves are whole sides."""
    geo, mesh = gmsh.model.geo, gmsh.model.mesh
    corners = [geo.addPoint(*nodes[0]) for nodes in outline]
    ends = list(pairwise([*corners, corners[0]]))
    curves = [geo.addLine(*pair) for pair in ends]
    surface = geo.addPlaneSurface([geo.addCurveLoop(curves)])
    geo.mesh.setTransfiniteSurface(surface, cornerTags=[corners[0], *corners[-3:]])
    geo.mesh.setRecombine(2, surface)
    geo.synchronize()
    for tag in np.unique(tags):
        gmsh.model.addPhysicalGroup(1, np.array(curves)[tags == tag], int(tag))

    # Gmsh's own curve spacings cannot grade toward both ends at different rates.
    for corner, nodes in zip(corners, outline, strict=True):
        mesh.addNodes(0, corner, [corner], nodes[0])
        mesh.addElementsByType(corner, _POINT, [], [corner])
    for curve, (first, last), nodes in zip(curves, ends, outline, strict=True):
        inner = mesh.getMaxNodeTag() + 1 + np.arange(len(nodes) - 2)
        reach = np.linalg.norm(nodes - nodes[0], axis=1)
        mesh.addNodes(1, curve, inner, nodes[1:-1].ravel(), reach[1:-1] / reach[-1])
        chain = np.concatenate(([first], inner, [last]))
        mesh.addElementsByType(curve, _LINE, [], np.column_stack((chain[:-1], chain[1:])).ravel())
    mesh.generate(2)
    return _extract()


def _extract() -> list[np.ndarray]:
    mesh = gmsh.model.mesh
    numbers, coordinates, _ = mesh.getNodes(returnParametricCoord=False)
    index = np.empty(int(numbers.max()) + 1, np.int64)
    index[numbers] = np.arange(len(numbers))
    facets, tags = [], []
    for _, tag in gmsh.model.getPhysicalGroups(1):
        for curve in gmsh.model.getEntitiesForPhysicalGroup(1, tag):
            facets.append(index[mesh.getElementsByType(_LINE, curve)[1]].reshape(-1, 2))
            tags.append(np.full(len(facets[-1]), tag, np.int32))
    cells = index[mesh.getElementsByType(_QUADRANGLE)[1]].reshape(-1, 4)
    return [coordinates.reshape(-1, 3)[:, :2], cells, np.concatenate(facets), np.concatenate(tags)]


def pack(arrays: list[np.ndarray]) -> bytes:
    np.savez(stream := io.BytesIO(), *arrays)
    return stream.getvalue()


def unpack(raw: bytes) -> list[np.ndarray]:
    with np.load(io.BytesIO(raw), allow_pickle=False) as arrays:
        return list(arrays.values())


if __name__ == "__main__":
    start()
    sys.stdout.buffer.write(pack(fill(*unpack(sys.stdin.buffer.read()))))

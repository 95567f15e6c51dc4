"""Gmsh fills polygons with quadrilaterals and a few triangles, and adds no node on their sides.

Like `transfinite`, this file also runs as a program, and imports nothing of ours.
"""

import io
import sys

import gmsh
import numpy as np

_TRIANGLE, _QUADRANGLE = 2, 3


def fill(
    points: np.ndarray, rings: np.ndarray, inner: np.ndarray, sources: np.ndarray, growth: np.ndarray
) -> list[np.ndarray]:
    """Points, with the given ones first; cells, with -1 for a triangle's fourth corner; and each cell's polygon.

    Each row of `rings` has a polygon, one of its rings, and the two ends of a side, in order and the outer ring first.
    Each row of `inner` has a polygon and a point in it. `sources` are x, y and a size, which grows with the distance.
    """
    geo, mesh = gmsh.model.geo, gmsh.model.mesh
    options = {"MeshSizeExtendFromBoundary": 0, "MeshSizeFromPoints": 0, "RecombinationAlgorithm": 0, "Smoothing": 3}
    for name, value in (options | {"RecombineAll": 1, "RecombineOptimizeTopology": 0, "MeshOnlyEmpty": 0}).items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    for k, (x, y) in enumerate(points, 1):
        geo.addPoint(x, y, 0, tag=k)
    lines: dict[tuple[int, int], int] = {}
    loops: dict[int, dict[int, list[int]]] = {}
    for polygon, ring, start, end in rings.tolist():
        if (start, end) not in lines:
            lines[start, end] = line = geo.addLine(start + 1, end + 1)
            lines[end, start] = -line
            geo.mesh.setTransfiniteCurve(line, 2)
        loops.setdefault(polygon, {}).setdefault(ring, []).append(lines[start, end])
    for polygon, own in loops.items():
        geo.addPlaneSurface([geo.addCurveLoop(sides) for sides in own.values()], polygon + 1)
    geo.synchronize()
    for polygon, point in inner.tolist():
        mesh.embed(0, [point + 1], 2, polygon + 1)
    places, sizes, rate = sources[:, 0] + 1j * sources[:, 1], sources[:, 2].copy(), float(growth)
    mesh.setSizeCallback(
        lambda dim, _, x, y, *__: float((sizes + rate * np.abs(places - complex(x, y))).min()) if dim == 2 else 1e22
    )
    mesh.generate(2)

    numbers, coordinates, _ = mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(numbers)
    index = np.empty(int(numbers.max()) + 1, np.int64)
    index[numbers[order]] = np.arange(len(numbers))
    cells = []
    for polygon in loops:
        for kind, corners in ((_TRIANGLE, 3), (_QUADRANGLE, 4)):
            own = index[mesh.getElementsByType(kind, polygon + 1)[1]].reshape(-1, corners)
            cells.append(np.column_stack((own, np.full((len(own), 4 - corners), -1), np.full(len(own), polygon))))
    table = np.vstack(cells)
    return [coordinates.reshape(-1, 3)[order, :2], table[:, :4], table[:, 4]]


if __name__ == "__main__":
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    with np.load(io.BytesIO(sys.stdin.buffer.read()), allow_pickle=False) as given:
        np.savez(stream := io.BytesIO(), *fill(*given.values()))
    sys.stdout.buffer.write(stream.getvalue())

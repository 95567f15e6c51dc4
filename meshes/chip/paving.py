"""Gmsh fills polygons with quadrilaterals and a few triangles, and adds no node on their sides.

Like the rectangle's `transfinite`, this file imports nothing of ours, since `run_gmsh` may run it as a program. It then
reads the arguments of `fill` from stdin and writes the results to stdout, both as .npz.
"""

import io
import sys

import gmsh
import numpy as np

#: Gmsh's numbers for types of element.
_TRIANGLE, _QUADRANGLE = 2, 3
#: Gmsh's value for a size that sets no limit.
_ANY_SIZE = 1e22
_MESH_OPTIONS = {
    # Sizes come from the sources alone.
    "MeshSizeExtendFromBoundary": 0,
    "MeshSizeFromPoints": 0,
    # Triangles are paired by the simple algorithm, which needs no even count of sides and may leave some over.
    "RecombinationAlgorithm": 0,
    "RecombineAll": 1,
    "RecombineOptimizeTopology": 0,
    # These two overrule what `transfinite.start` sets.
    "Smoothing": 3,
    "MeshOnlyEmpty": 0,
}


def fill(
    points: np.ndarray, sides: np.ndarray, inner_points: np.ndarray, sources: np.ndarray, growth: np.ndarray
) -> list[np.ndarray]:
    """Pave polygons, in a Gmsh session that is already open. Polygons and points are counted from 0.

    Args:
        points: The polygons' corners and inner points, as [point, coordinate].
        sides: Each row has a polygon, one of its rings, and the two ends of a side. The sides of a ring are in order,
            and the outer ring comes first.
        inner_points: Each row has a polygon, and a point in it that must become a node.
        sources: Each row has x, y and the size of cells there.
        growth: One number, by which sizes rise for each unit of distance from a source.

    Returns:
        The points, with the given ones first; the cells as [cell, 4], with -1 for a triangle's fourth corner; and
        each cell's polygon.
    """
    for name, value in _MESH_OPTIONS.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    polygons = _add_geometry(points, sides)
    for polygon, point in inner_points.tolist():
        gmsh.model.mesh.embed(0, [point + 1], 2, polygon + 1)

    source_points = sources[:, 0] + 1j * sources[:, 1]
    source_sizes = sources[:, 2].copy()
    rate = float(growth)

    def size_at(dimension: int, _tag: int, x: float, y: float, *_: float) -> float:
        if dimension != 2:
            return _ANY_SIZE
        return float((source_sizes + rate * np.abs(source_points - complex(x, y))).min())

    gmsh.model.mesh.setSizeCallback(size_at)
    gmsh.model.mesh.generate(2)
    return _read_mesh(polygons)


def _add_geometry(points: np.ndarray, sides: np.ndarray) -> list[int]:
    """Give Gmsh the polygons, and return their numbers. Its tags for points and surfaces are our numbers plus 1."""
    geometry = gmsh.model.geo
    for tag, (x, y) in enumerate(points, 1):
        geometry.addPoint(x, y, 0, tag=tag)
    lines: dict[tuple[int, int], int] = {}
    rings_by_polygon: dict[int, dict[int, list[int]]] = {}
    for polygon, ring, start, end in sides.tolist():
        if (start, end) not in lines:
            line = geometry.addLine(start + 1, end + 1)
            geometry.mesh.setTransfiniteCurve(line, 2)  # its only nodes are its ends
            lines[start, end] = line
            lines[end, start] = -line
        rings_by_polygon.setdefault(polygon, {}).setdefault(ring, []).append(lines[start, end])
    for polygon, rings in rings_by_polygon.items():
        geometry.addPlaneSurface([geometry.addCurveLoop(ring_lines) for ring_lines in rings.values()], polygon + 1)
    geometry.synchronize()
    return list(rings_by_polygon)


def _read_mesh(polygons: list[int]) -> list[np.ndarray]:
    """Return the session's mesh as `fill` does."""
    mesh = gmsh.model.mesh
    numbers, coordinates, _ = mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(numbers)
    row_of_node = np.empty(int(numbers.max()) + 1, np.int64)
    row_of_node[numbers[order]] = np.arange(len(numbers))
    cells = []
    cell_polygons = []
    for polygon in polygons:
        for element_type, corner_count in ((_TRIANGLE, 3), (_QUADRANGLE, 4)):
            corners = row_of_node[mesh.getElementsByType(element_type, polygon + 1)[1]].reshape(-1, corner_count)
            padding = np.full((len(corners), 4 - corner_count), -1)
            cells.append(np.column_stack((corners, padding)))
            cell_polygons.append(np.full(len(corners), polygon))
    return [coordinates.reshape(-1, 3)[order, :2], np.vstack(cells), np.concatenate(cell_polygons)]


if __name__ == "__main__":
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    stream = io.BytesIO()
    with np.load(io.BytesIO(sys.stdin.buffer.read()), allow_pickle=False) as arguments:
        np.savez(stream, *fill(*arguments.values()))
    sys.stdout.buffer.write(stream.getvalue())

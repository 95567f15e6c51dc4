"""Cutting a user's mesh to some sizes: first for the flow, and then into the thin layers that only solutes need."""

from collections.abc import Callable

import numpy as np

from ...model.errors import InputError
from ...model.geometry.mesh import Mesh
from .bisection import bisect
from .boundary import Boundary
from .layers import Feature, cut_layers, grade_outer_cells
from .pieces import Pieces
from .sizing import Sizes

#: A mesh of more cells than this is not cut further. That bounds the time and the memory that are spent before a
#: solve's needs can be judged.
MAX_CELLS = 2_000_000
# An edge is left whole if it is within this factor of the length that is wanted. Halving can come no nearer.
_SLACK = 2**0.5
# By how much edges may lengthen, and first layers thicken beyond the wake, for each unit of distance from a sensor.
_EDGE_SLOPE, _LAYER_SLOPE = 0.7, 0.5
# `cut_every_cell` halves each edge that is at least this share as long as the longest one of its cell.
_LONG_EDGE_SHARE = 0.999


def cut_for_flow(mesh: Mesh, sizes: Sizes) -> Mesh:
    """Return a mesh with no edge that is too long, and with cells that resolve the flow. It may be the same mesh."""
    pieces = Pieces.uncut(mesh)
    while (is_long := _long_edges(pieces, sizes)).any():
        pieces = _within_limit(bisect(pieces, is_long))

    def evenly(find_parts: Callable[[Boundary], np.ndarray], thickness: float) -> Callable[[Pieces], Feature]:
        return lambda cut: Feature(find_parts(Boundary(_within_limit(cut))), np.full(len(cut.points), thickness))

    for find_feature in (
        evenly(lambda boundary: boundary.creases(jutting=True), sizes.at_jutting_crease),
        evenly(lambda boundary: boundary.creases(jutting=False), sizes.at_wall),
        evenly(lambda boundary: boundary.facets[boundary.is_wall], sizes.at_wall),
    ):
        pieces = cut_layers(pieces, find_feature, sizes.growth)
    return pieces.as_mesh()


def cut_for_solutes(mesh: Mesh, sizes: Sizes) -> Pieces:
    """Return a mesh's cells, cut into layers round the sensors' rims and along their walls."""

    def rims(pieces: Pieces) -> Feature:
        ridges, sensors = Boundary(_within_limit(pieces)).rims()
        thickness = np.full(len(pieces.points), np.inf)
        np.minimum.at(thickness, ridges, sizes.at_rim[sensors, None])
        return Feature(ridges, thickness)

    def walls(pieces: Pieces) -> Feature:
        boundary = Boundary(_within_limit(pieces))
        facets = boundary.sensing_walls()
        sensors, distances = boundary.nearest_sensors(facets)
        # A wake thickens with the cube root of its length.
        thickness = sizes.first_layer[sensors] * np.cbrt(1 + distances / sizes.widths[sensors])
        beyond = distances > sizes.wake
        thickness[beyond] += _LAYER_SLOPE * (distances[beyond] - sizes.wake)
        return Feature(facets, thickness)

    graded = grade_outer_cells(Pieces.uncut(mesh), walls, sizes.growth, sizes.reach)
    return cut_layers(cut_layers(graded, rims, sizes.growth), walls, sizes.growth)


def cut_every_cell(mesh: Mesh) -> Mesh:
    """Return a mesh in which each cell is cut at least once, across its longest edges."""
    pieces = _within_limit(Pieces.uncut(mesh))
    lengths = pieces.edge_lengths[pieces.cell_edges]
    is_marked = np.zeros(len(pieces.edges), bool)
    is_marked[pieces.cell_edges[lengths >= _LONG_EDGE_SHARE * lengths.max(axis=1, keepdims=True)]] = True
    return bisect(pieces, is_marked).as_mesh()


def sensor_widths(mesh: Mesh) -> np.ndarray:
    """Return the widths of a mesh's sensors, from which its cells are sized."""
    return Boundary(Pieces.uncut(mesh)).sensor_widths()


def _long_edges(pieces: Pieces, sizes: Sizes) -> np.ndarray:
    sensors, distances = Boundary(pieces).nearest_sensors()
    wanted = np.minimum(sizes.on_sensor[sensors] + _EDGE_SLOPE * distances, sizes.largest)
    return pieces.edge_lengths > _SLACK * wanted[pieces.edges].mean(axis=1)


def _within_limit(pieces: Pieces) -> Pieces:
    if len(pieces.corners) > MAX_CELLS:
        raise InputError(f"The mesh would have over {MAX_CELLS:,} cells.")
    return pieces

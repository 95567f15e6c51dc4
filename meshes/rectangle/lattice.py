"""The rectangle's mesh made without Gmsh, for coarse solves, which are so small that starting Gmsh would count."""

import numpy as np

from ...model.geometry.channel import Channel
from ...model.geometry.mesh import CEILING, FLOOR, INLET, OUTLET, SENSORS, Mesh
from .sizing import Grid


def lattice(channel: Channel, grid: Grid) -> Mesh:
    """Return the tagged quadrilaterals between a grid's lines, in m. Gmsh makes the same ones, numbered otherwise."""
    points = np.stack(np.meshgrid(grid.along, grid.above, indexing="ij"), axis=-1)
    nodes = np.arange(points.size // 2).reshape(points.shape[:2])
    polygons = np.stack((nodes[:-1, :-1], nodes[1:, :-1], nodes[1:, 1:], nodes[:-1, 1:]), axis=-1)

    # A facet of the floor is on a sensor if an odd number of sensor edges lie upstream of it.
    middles = (grid.along[1:] + grid.along[:-1]) / 2
    edges_upstream = np.searchsorted(np.ravel(channel.spans), middles)
    floor_tags = np.where(edges_upstream % 2, SENSORS + 1 + edges_upstream // 2, FLOOR)

    sides = ((nodes[:, 0], floor_tags), (nodes[-1], OUTLET), (nodes[:, -1], CEILING), (nodes[0], INLET))
    facets = np.concatenate([np.column_stack((line[:-1], line[1:])) for line, _ in sides])
    tags = np.concatenate([np.full(len(line) - 1, tag, np.int32) for line, tag in sides])
    return Mesh.from_polygons(points.reshape(-1, 2), polygons.reshape(-1, 4), facets, tags)

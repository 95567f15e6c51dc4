"""A grid's mesh without Gmsh, for companion solves, which are so small that starting Gmsh would count."""

import numpy as np

from ...model.geometry.channel import Channel
from ...model.geometry.mesh import CEILING, FLOOR, INLET, OUTLET, SENSORS
from .chamber import ChamberMesh
from .sizing import Grid


def lattice(channel: Channel, grid: Grid) -> ChamberMesh:
    points = np.stack(np.meshgrid(grid.along, grid.above, indexing="ij"), axis=-1)
    index = np.arange(points.size // 2).reshape(points.shape[:2])
    cells = np.stack((index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]), axis=-1)
    # On a sensor, the count of sensor edges to the left is odd.
    edges = np.searchsorted(np.ravel(channel.spans), (grid.along[1:] + grid.along[:-1]) / 2)
    floor = np.where(edges % 2, SENSORS + 1 + edges // 2, FLOOR)
    sides = ((index[:, 0], floor), (index[-1], OUTLET), (index[:, -1], CEILING), (index[0], INLET))
    facets = np.concatenate([np.column_stack((line[:-1], line[1:])) for line, _ in sides])
    tags = np.concatenate([np.full(len(line) - 1, tag, np.int32) for line, tag in sides])
    return ChamberMesh(points.reshape(-1, 2), cells.reshape(-1, 4), facets, tags)

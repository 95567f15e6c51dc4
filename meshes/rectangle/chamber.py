"""A tagged mesh of the chamber, as plain arrays."""

from dataclasses import dataclass

import numpy as np

from ...model.geometry.mesh import CEILING, FLOOR, INLET, OUTLET, SENSORS


def boundary_tags(sensors: int) -> dict[str, int]:
    walls = {"inlet": INLET, "outlet": OUTLET, "ceiling": CEILING, "floor": FLOOR}
    return walls | {f"sensor_{i}": SENSORS + i for i in range(1, sensors + 1)}


@dataclass(frozen=True, eq=False)
class ChamberMesh:
    """Points are (along the flow, above the floor) in m. Corners go round each cell, as in Gmsh."""

    points: np.ndarray
    cells: np.ndarray
    facets: np.ndarray
    facet_tags: np.ndarray

    @property
    def cell_type(self) -> str:
        return "triangle" if self.cells.shape[1] == 3 else "quadrilateral"

    def unknowns(self, degree: int) -> int:
        """About how many nodes Lagrange elements of a degree have on this mesh."""
        return len(self.points) * degree**2

    def edges(self) -> np.ndarray:
        """Each cell's edges as [cell, edge, end]. Edge k runs from corner k to the next."""
        return np.stack((self.cells, np.roll(self.cells, -1, axis=1)), axis=-1)

    def edge_keys(self, edges: np.ndarray) -> np.ndarray:
        """One number for each edge, the same whichever way it runs."""
        return edges.min(axis=-1) * len(self.points) + edges.max(axis=-1)

    def subdivided(self) -> "ChamberMesh":
        """Each cell cut into four."""
        count = len(self.points)
        keys, which = np.unique(self.edge_keys(self.edges()), return_inverse=True)
        points = [self.points, (self.points[keys // count] + self.points[keys % count]) / 2]
        after = count + which.reshape(self.cells.shape)
        before = np.roll(after, 1, axis=1)
        if self.cell_type == "triangle":
            cells = np.concatenate((np.stack((self.cells, after, before), axis=-1).reshape(-1, 3), after))
        else:
            points.append(self.points[self.cells].mean(axis=1))
            centres = np.broadcast_to(count + len(keys) + np.arange(len(after))[:, None], after.shape)
            cells = np.stack((self.cells, after, centres, before), axis=-1).reshape(-1, 4)
        middles = count + np.searchsorted(keys, self.edge_keys(self.facets))
        facets = np.concatenate([np.column_stack((self.facets[:, end], middles)) for end in (0, 1)])
        return ChamberMesh(np.concatenate(points), cells, facets, np.tile(self.facet_tags, 2))

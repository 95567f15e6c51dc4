"""An adapter for callers that list a mesh's corners in Gmsh's order. The solver itself uses only `Mesh`."""

import numpy as np

from ...model.geometry.mesh import Mesh, boundary_tags

__all__ = ["ChamberMesh", "boundary_tags"]


class ChamberMesh(Mesh):
    """The arguments of `Mesh.from_polygons`, which become a true `Mesh` when a function space scales them."""

    def __init__(self, points: np.ndarray, cells: np.ndarray, facets: np.ndarray, tags: np.ndarray) -> None:
        super().__init__("triangle" if cells.shape[1] == 3 else "quadrilateral", points, cells, facets, tags)

    @property
    def facet_tags(self) -> np.ndarray:
        """Each facet's tag."""
        return self.tags

    def in_units_of(self, length: float) -> Mesh:
        """Return the `Mesh` with each coordinate divided by `length`."""
        return Mesh.from_polygons(self.points / length, self.cells, self.facets, self.tags)

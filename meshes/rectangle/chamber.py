"""An adapter for callers that list a mesh's corners in Gmsh's order. The solver itself uses only `Mesh`."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...model.geometry.mesh import Mesh, boundary_tags

__all__ = ["ChamberMesh", "boundary_tags"]


@dataclass(frozen=True, eq=False)
class ChamberMesh(Mesh):
    """The arguments of `Mesh.from_polygons`, which become a true `Mesh` when a function space scales them."""

    # The fields are the four arrays alone, since the kind follows from them.
    kind: ClassVar[str] = ""  # type: ignore[misc]

    @property
    def facet_tags(self) -> np.ndarray:
        """Each facet's tag."""
        return self.tags

    def in_units_of(self, length: float) -> Mesh:
        """Return the `Mesh` with each coordinate divided by `length`."""
        return Mesh.from_polygons(self.points / length, self.cells, self.facets, self.tags)

"""A chip that flowsense meshes from its layout: the plan is paved with quadrilaterals, and extruded in layers."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import lru_cache
from typing import Any

from mpi4py import MPI

import numpy as np

from ...meshes.chip.extrusion import Extrusion
from ...model.geometry.channel import StandInChannel
from ...model.geometry.chip import Layout
from ...model.geometry.mesh import Mesh
from ..options import FemOptions
from .chip import ChipDomain
from .domain import MeshRequest
from .layout_space import LayoutSpace, chemistry_groups
from .memory import MeshSize

# About how many entries a row of the matrix has, for quadratic hexahedra.
_ROW_ENTRIES = 60.0
# A checkpoint's names for the arrays of an `Extrusion`, in the order of its fields and of the fields of its plans.
_STORED_ARRAYS = (
    "mesh_plan_points",
    "mesh_plan_cells",
    "mesh_plan_sensors",
    "mesh_levels",
    "mesh_coarse_points",
    "mesh_coarse_cells",
    "mesh_coarse_sensors",
    "mesh_parents",
    "mesh_places",
    "mesh_flow_levels",
    "mesh_ends",
    "mesh_placement",
    "mesh_twins",
)


class LayoutDomain(ChipDomain[Extrusion]):
    """A chip with an outline, pillars and spots. Each target error gets a new mesh, with quadratic elements."""

    stored_name = "extrusion"
    file_digest = None
    measures_flow_error = True
    memory_advice = "Raise --tolerance, lower --refine"

    def __init__(self, channel: StandInChannel, layout: Layout) -> None:
        super().__init__(channel)
        self.layout = layout
        self.has_exact_flow = layout.is_straight

    def mesh(self, request: MeshRequest) -> Extrusion:
        """Mesh the chip, or half of it if its shape and its sensors' chemistries are symmetric."""
        # These load shapely, for which the rectangle need not wait.
        from ...meshes.chip.generate import mesh_chip
        from ...meshes.chip.sizing import size_chip

        drawing = _drawing(self.layout, self.channel.height, chemistry_groups(request.case))
        sizes = size_chip(request.case, request.forecast, request.target_error, request.options.refine)
        return mesh_chip(drawing, sizes)

    def coarser_mesh(self, request: MeshRequest, mesh: Extrusion | None) -> Extrusion:
        """Mesh the chip anew for the request."""
        return self.mesh(request)

    def reduction_mesh(self, request: MeshRequest, level: int) -> Extrusion:
        """Mesh the chip for the request, whatever the `level`."""
        return self.mesh(request)

    def mesh_size(self, mesh: Extrusion) -> MeshSize:
        """Count the nodes of the solutes' mesh, and of the coarser one on which a flow is computed."""
        flow_nodes = 0 if self.has_exact_flow else len(mesh.coarse.points) * (2 * len(mesh.flow_levels) - 1)
        return MeshSize(nodes=mesh.unknowns(), row_entries=_ROW_ENTRIES, is_thin=True, flow_nodes=flow_nodes)

    def space(self, comm: MPI.Comm, mesh: Extrusion | None, target_error: float, options: FemOptions) -> LayoutSpace:
        """Give each rank a strip of the mesh along the flow."""
        return LayoutSpace(comm, self.channel, comm.bcast(mesh), self.has_exact_flow, options.scheme, target_error)

    def mesh_to_arrays(self, mesh: Extrusion) -> dict[str, Any]:
        """Return the arrays of a checkpoint, which holds the plans and levels and not the solid mesh."""
        return dict(zip(_STORED_ARRAYS, _flatten(mesh), strict=True))

    def mesh_from_arrays(self, arrays: Mapping[str, np.ndarray]) -> Extrusion:
        """Rebuild the extrusion that `mesh_to_arrays` stored."""
        return _unflatten(Extrusion, (arrays[name] for name in _STORED_ARRAYS))

    def mesh_to_export(self, first_mesh: Callable[[], Extrusion], last_mesh: Callable[[], Extrusion]) -> Mesh:
        """Return both halves of the mesh on which a run starts, which takes no solve to find."""
        return first_mesh().whole()


@lru_cache(maxsize=1)
def _drawing(layout: Layout, height: float, groups: tuple[int, ...]) -> Any:
    """Draw the plan once for all the meshes of a run. Only sensors in the same one of `groups` may be mirror images."""
    from ...meshes.chip.drawing import draw_layout

    return draw_layout(layout, height, np.array(groups))


def _flatten(value: Any) -> Iterator[np.ndarray]:
    """Yield the arrays in nested dataclasses, in the order of their fields."""
    if is_dataclass(value):
        for field in fields(value):
            yield from _flatten(getattr(value, field.name))
    else:
        yield value


def _unflatten(kind: Any, arrays: Iterator[np.ndarray]) -> Any:
    """Build a value of a type from the arrays that `_flatten` yielded."""
    if isinstance(kind, type) and is_dataclass(kind):
        return kind(*[_unflatten(field.type, arrays) for field in fields(kind)])
    return next(arrays)

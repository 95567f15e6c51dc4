"""A chip on the mesh that its case names, whose cells are cut toward the sensors unless they are to be kept.

Cells that resolve the depleted layers and the flow's corners serve as they are, and refinement first raises the
elements' degree. Any others are cut from the first solve on, since a higher degree would not show their error.

To cut a cell is to divide it into smaller ones. A depleted layer is the fluid next to a sensor that has lost analyte to
it. The flow and the solutes each have their own cells, and the solutes' are cut from the flow's.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np

from ...meshes.user.pieces import Pieces
from ...meshes.user.refine import cut_every_cell, cut_for_flow, cut_for_solutes, sensor_widths
from ...meshes.user.resolution import jutting_shear_error, shear_sensitivity, unresolved_error
from ...meshes.user.sizing import Sizes, size_cells
from ...model.errors import InputError
from ...model.geometry.channel import StandInChannel
from ...model.geometry.chip import UserMesh
from ...model.geometry.mesh import Mesh
from ...model.surrogate import UserMeshRecord
from ..flow.regime import flow_distances
from ..options import KEPT_MESH_ADVICE, FemOptions
from .chip import ChipDomain
from .domain import CellCounts, MeshRequest, error_share_by_target
from .memory import MeshSize
from .user_mesh_space import UserMeshElements, UserMeshSpace

_COARSE_DEGREE = 1
FIRST_DEGREE = 2
MAX_DEGREE = 3
# At a sensor's edge, errors fall as size / degree^2 of the cells. The estimate assumes only this power of that ratio.
_CONVERGENCE_POWER = 0.8
# Up to this factor over the stand-in rectangle's shear, a depleted layer is within 26% of that rectangle's.
_HARMLESS_SHEAR_EXCESS = 2.0
# Cells serve as they are if the layers that they miss could cause no more than this share of the target error.
_HARMLESS_SHARE = 0.5
# The flow crosses the slanted faces of layers that are cut from unstructured cells, so a finer mesh gains less than a
# generated one does. In 3-D, where the degree stays too, the error is at least this share of the distance from a
# coarser solve. It is empirical.
_LEAST_SHARE_IN_3D = 0.8
# A flow's error is taken as this many times its difference from the flow on cells that are each cut once more, or once
# less. It is empirical.
_FLOW_ERROR_SHARE = 1.3
# By the number of dimensions, the most nodes that the flow may get when all cells are cut only to show their error.
# Past that, the factors of its matrix would take minutes.
_MOST_NODES_TO_CUT_ALL = {2: 500_000, 3: 120_000}
# The arrays of a `Mesh`, in the order of its fields. With "mesh_flow_" or "mesh_solutes_" before them, these are their
# names in a checkpoint.
_STORED_ARRAYS = ("points", "cells", "facets", "tags")


def error_share_by_degree(mesh: UserMeshElements, coarser: UserMeshElements) -> float:
    """Return the factor that turns a solve's difference from one of a lower degree into its error.

    The `coarser` elements may have smaller cells, which bring that solve nearer.
    """
    size_ratio = (len(mesh.solutes.cells) / len(coarser.solutes.cells)) ** (1 / mesh.solutes.dimensions)
    return 1 / ((size_ratio * (mesh.degree / coarser.degree) ** 2) ** _CONVERGENCE_POWER - 1)


class UserMeshDomain(ChipDomain[UserMeshElements]):
    """A user's mesh, in two or three dimensions. Every solve has exactly its shape."""

    stored_name = "own"
    # Its meshes are cut from one another, so two of them can err alike.
    solves_may_agree_by_chance = True
    measures_flow_error = True
    memory_advice = "Raise --tolerance, use a coarser mesh"
    has_exact_flow = False

    def __init__(self, channel: StandInChannel, source: UserMesh) -> None:
        super().__init__(channel)
        self.user_mesh = source.mesh
        self.file_digest = source.digest
        self._case_keeps_cells = source.keep

    def check_options(self, options: FemOptions) -> None:
        """Refuse what no chip takes, and `--refine` too. Accept `--keep-mesh`."""
        super().check_options(replace(options, keep_mesh=False))
        if options.refine != 1:
            raise InputError("--refine acts on generated meshes only. Drop it, and tighten --tolerance.")

    # Meshes

    def mesh(self, request: MeshRequest) -> UserMeshElements:
        """Start with quadratics on the user's cells if those will do or are to be kept, and otherwise cut them.

        Every cell is then cut, so that the flow is finer than the coarse solve's too. In 2-D, where the tolerance is
        tight, cut cells get cubics.
        """
        if self._keeps_cells(request.options) or self.resolves_layers(request):
            return self._uncut(FIRST_DEGREE)
        degree = MAX_DEGREE if self.channel.dimensions == 2 else FIRST_DEGREE
        return self._cut(request, degree, _finer_if_small(self.user_mesh))

    def fallback_mesh(self, coarse: bool) -> UserMeshElements:
        """Take the user's cells as they are."""
        return self._uncut(_COARSE_DEGREE if coarse else FIRST_DEGREE)

    def shear_excess(self, wall_shear: np.ndarray) -> np.ndarray | float:
        """Compare with the stand-in rectangle's shear. A sensor in a constriction can have a hundred times that."""
        # Between two plates, the wall shear rate is 6 times the mean velocity over the height.
        stand_in = 6 * self.channel.mean_velocity / self.channel.height
        return np.where(wall_shear > _HARMLESS_SHEAR_EXCESS * stand_in, wall_shear / stand_in, 1.0) if stand_in else 1.0

    def coarser_mesh(self, request: MeshRequest, mesh: UserMeshElements | None) -> UserMeshElements:
        """Cut the cells for the request, with quadratics. If `mesh` has the user's cells, take linear elements.

        A lower degree alone would leave the flow as it is, and hide its error. So where the degree is lowered, every
        cell of a small mesh is first cut once, unless the user's cells miss a depleted layer.
        """
        if mesh is None or self._is_cut(mesh):
            return self._cut(request, FIRST_DEGREE, self.user_mesh)
        cells = _finer_if_small(self.user_mesh) if self.resolves_layers(request) else self.user_mesh
        return _elements(_COARSE_DEGREE, Pieces.uncut(cells))

    def finer_mesh(self, request: MeshRequest, mesh: UserMeshElements) -> UserMeshElements:
        """Refine as `verification_mesh` does. On cells that are to be kept, only raise the degree."""
        if not self._keeps_cells(request.options):
            return self.verification_mesh(request, mesh)
        if mesh.degree >= MAX_DEGREE:
            raise InputError(KEPT_MESH_ADVICE)
        return self._uncut(mesh.degree + 1)

    def verification_mesh(self, request: MeshRequest, mesh: UserMeshElements) -> UserMeshElements:
        """Cut layers if they are needed and missing, or else raise the degree, or else cut every cell.

        Each of these lessens the solutes' error everywhere, so that the solve on `mesh` does not share it. A higher
        degree leaves the flow as it is.
        """
        if not self._is_cut(mesh) and not self.resolves_layers(request):
            return self._cut(request, mesh.degree, _finer_if_small(self.user_mesh))
        # In 3-D, cubics on layers would cost more than smaller cells do, and would leave the flow as it is.
        if mesh.degree >= MAX_DEGREE or (self._is_cut(mesh) and self.channel.dimensions == 3):
            return self._cut(request, mesh.degree, cut_every_cell(mesh.flow))
        if self._is_cut(mesh):
            return _elements(mesh.degree + 1, cut_for_solutes(mesh.flow, self._sizes(request)))
        return self._uncut(mesh.degree + 1)

    def resolves_layers(self, request: MeshRequest) -> bool:
        """Say whether the user's cells are thin enough for solves on them to show their error."""
        errors = self._unresolved_error(request)
        return bool(errors.max() <= _HARMLESS_SHARE * request.target_error)

    def is_held_back(self, request: MeshRequest) -> bool:
        """Say whether cells that miss a depleted layer are to be kept."""
        return self._keeps_cells(request.options) and not self.resolves_layers(request)

    def _unresolved_error(self, request: MeshRequest) -> np.ndarray:
        """Return what missing a depleted layer, or the flow round a jutting crease, could do to each signal."""
        from_layers = unresolved_error(request.case, request.forecast, self.user_mesh, request.shear_excess)
        return from_layers + jutting_shear_error(request.case, self.user_mesh) * self._shear_sensitivity(request)

    def _shear_sensitivity(self, request: MeshRequest) -> np.ndarray:
        return shear_sensitivity(request.case, request.forecast, sensor_widths(self.user_mesh), request.shear_excess)

    def _keeps_cells(self, options: FemOptions) -> bool:
        return self._case_keeps_cells or options.keep_mesh

    def _is_cut(self, mesh: UserMeshElements) -> bool:
        return len(mesh.solutes.cells) > len(self.user_mesh.cells)

    def _sizes(self, request: MeshRequest) -> Sizes:
        widths = sensor_widths(self.user_mesh)
        return size_cells(request.case, request.forecast, request.target_error, widths, request.shear_excess)

    def _uncut(self, degree: int) -> UserMeshElements:
        return _elements(degree, Pieces.uncut(self.user_mesh))

    def _cut(self, request: MeshRequest, degree: int, cells: Mesh) -> UserMeshElements:
        sizes = self._sizes(request)
        return _elements(degree, cut_for_solutes(cut_for_flow(cells, sizes), sizes))

    # Errors

    def error_share(self, ratio: float, mesh: UserMeshElements, coarser: UserMeshElements) -> float:
        """On the user's cells judge by the two degrees, since the target error has no say in the mesh."""
        return self._share_if_cut(ratio) if self._is_cut(mesh) else error_share_by_degree(mesh, coarser)

    def _share_if_cut(self, ratio: float) -> float:
        share = error_share_by_target(ratio)
        return max(share, _LEAST_SHARE_IN_3D) if self.channel.dimensions == 3 else share

    def flow_error_share(self, share: float, mesh: UserMeshElements, other: UserMeshElements) -> float | None:
        """Return a fixed factor, or None if both flows have as many cells, and so are taken to be the same."""
        return None if len(mesh.flow.cells) == len(other.flow.cells) else _FLOW_ERROR_SHARE

    def shared_error(self, request: MeshRequest, mesh: UserMeshElements, shear_error: np.ndarray | float) -> np.ndarray:
        """Return what the flow's error does to the signals, and on the user's cells what missing a layer could do."""
        from_flow = shear_error * self._shear_sensitivity(request)
        return from_flow if self._is_cut(mesh) else from_flow + self._unresolved_error(request)

    # Reductions

    def reduction_mesh(self, request: MeshRequest, level: int) -> UserMeshElements:
        """Take the mesh that a run would have after as many refinements."""
        if level == 0 and not self.resolves_layers(request):
            return self.coarser_mesh(request, None)
        mesh = self.mesh(request)
        if level == 0:
            return self.coarser_mesh(request, mesh)
        for _ in range(level - 1):
            mesh = self.finer_mesh(request, mesh)
        return mesh

    def reduction_error_share(self, request: MeshRequest, ratio: float, level: int) -> float:
        """Judge as `error_share` does."""
        if FIRST_DEGREE + level - 1 <= MAX_DEGREE and self.resolves_layers(request):
            return error_share_by_degree(self.reduction_mesh(request, level), self.reduction_mesh(request, level - 1))
        return self._share_if_cut(ratio)

    def reduction_record(
        self,
        request: MeshRequest,
        mesh: UserMeshElements,
        level: int,
        flow: np.ndarray,
        compared: UserMeshRecord | None,
    ) -> UserMeshRecord:
        """Judge the flow, and what both reductions share, as a run does."""
        flow_cells = len(mesh.flow.cells)
        flow_error = []
        shear_error: np.ndarray | float = 0.0
        if compared and compared.flow_cells != flow_cells:
            flow_error = (_FLOW_ERROR_SHARE * flow_distances(self.channel, flow, np.array(compared.flow))).tolist()
        elif compared and compared.flow_error:
            flow_error = compared.flow_error
            shear_error = np.array(flow_error[1:])
        shared_error = self.shared_error(request, mesh, shear_error).tolist()
        return UserMeshRecord(level, *self.cell_counts(mesh), flow_cells, flow.tolist(), flow_error, shared_error)

    # Solving

    def mesh_size(self, mesh: UserMeshElements) -> MeshSize:
        """Count the nodes of the solutes' elements, and of the quadratic flow."""
        dimensions = self.channel.dimensions
        row_entries = (mesh.degree + 2.0) ** dimensions
        if self.user_mesh.has_simplices:
            row_entries /= 2
        return MeshSize(
            nodes=mesh.solutes.unknowns(mesh.degree),
            row_entries=row_entries,
            is_thin=dimensions == 2,
            flow_nodes=mesh.flow.unknowns(2),
        )

    def space(
        self, comm: MPI.Comm, mesh: UserMeshElements | None, target_error: float, options: FemOptions
    ) -> UserMeshSpace:
        """Let dolfinx part the cells among the ranks."""
        return UserMeshSpace(comm, self.channel, mesh, options.scheme, target_error)

    def refinement_advice(self, options: FemOptions, unknowns: int, fixed_mesh: bool) -> str:
        """Ask for a finer mesh, which only the user can make."""
        if self._keeps_cells(options):
            return KEPT_MESH_ADVICE
        return f"Refinement stopped at {unknowns:,} unknowns. Make your mesh finer at the sensors."

    def cell_counts(self, mesh: UserMeshElements, from_option: UserMeshElements | None = None) -> CellCounts:
        """Count the user's cells, and the solutes'."""
        return CellCounts(len(self.user_mesh.cells), len(mesh.solutes.cells))

    # Files

    def mesh_to_arrays(self, mesh: UserMeshElements) -> dict[str, Any]:
        """Return the degree, and the cells if they were cut. The user's cells come from the case."""
        arrays: dict[str, Any] = {"mesh_degree": mesh.degree}
        if self._is_cut(mesh):
            arrays |= {"mesh_parents": mesh.parents, "mesh_places": mesh.places}
            for part, cells in (("flow", mesh.flow), ("solutes", mesh.solutes)):
                arrays |= {f"mesh_{part}_{name}": getattr(cells, name) for name in _STORED_ARRAYS}
        return arrays

    def mesh_from_arrays(self, arrays: Mapping[str, np.ndarray]) -> UserMeshElements:
        """Rebuild what `mesh_to_arrays` stored."""
        degree = int(arrays["mesh_degree"])
        if "mesh_parents" not in arrays:
            return self._uncut(degree)
        flow, solutes = (
            Mesh(self.user_mesh.kind, *(arrays[f"mesh_{part}_{name}"] for name in _STORED_ARRAYS))
            for part in ("flow", "solutes")
        )
        return UserMeshElements(degree, flow, solutes, arrays["mesh_parents"], arrays["mesh_places"])

    def mesh_to_export(
        self, first_mesh: Callable[[], UserMeshElements], last_mesh: Callable[[], UserMeshElements]
    ) -> Mesh:
        """Return the user's mesh, as it was read."""
        return self.user_mesh


def _elements(degree: int, pieces: Pieces) -> UserMeshElements:
    """Return elements that have the solutes on some pieces, and the flow on the cells that those were cut from."""
    return UserMeshElements(degree, pieces.whole, pieces.as_mesh(), pieces.parents, pieces.places)


def _finer_if_small(mesh: Mesh) -> Mesh:
    """Cut every cell, so that a solve on the result shares no error with one on `mesh`. A large mesh stays whole."""
    most_nodes = _MOST_NODES_TO_CUT_ALL[mesh.dimensions]
    # Cutting about doubles the nodes at least.
    if 2 * mesh.unknowns(2) > most_nodes:
        return mesh
    finer = cut_every_cell(mesh)
    return finer if finer.unknowns(2) <= most_nodes else mesh

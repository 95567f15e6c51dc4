"""A chip on the mesh that its case names, whose cells are cut toward the sensors unless they are to be kept.

Cells that resolve the depleted layers serve as they are, and refinement first raises the elements' degree. Any others
are cut from the first solve on, since a higher degree would not show their error.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np

from ...meshes.user.pieces import Pieces
from ...meshes.user.refine import cut_every_cell, cut_for_flow, cut_for_solutes, sensor_widths
from ...meshes.user.resolution import shear_sensitivity, unresolved_error
from ...meshes.user.sizing import Sizes, size_cells
from ...model.errors import InputError
from ...model.geometry.channel import StandInChannel
from ...model.geometry.chip import UserMesh
from ...model.geometry.mesh import Mesh
from ..options import FemOptions
from .chip import ChipDomain
from .domain import KEPT_MESH_ADVICE, CellCounts, MeshRequest, error_share_by_target
from .memory import MeshSize
from .user_mesh_space import UserMeshElements, UserMeshSpace

FIRST_DEGREE = 2
MAX_DEGREE = 3
# On one mesh, a sensor's edge lets errors fall as the square of the degree. A little less is counted on.
_CONVERGENCE_POWER = 1.6
# Cells serve as they are if the layers that they miss could cause no more than this share of the target error.
_HARMLESS_SHARE = 0.5
# The flow crosses the slanted faces of layers that are cut from unstructured cells, so a finer mesh gains less than a
# generated one does. In 3-D, where the degree stays too, the error is at least this share of the distance from a
# coarser solve. It is empirical.
_LEAST_SHARE_IN_3D = 0.8
# A flow's error is taken as this many times its difference from the flow on cells that are each cut once more, or once
# less. It is empirical.
_FLOW_ERROR_SHARE = 1.3
# By the number of dimensions, the most cells that are all cut only to show their error. Past that, the factors of the
# flow's matrix would take minutes.
_MOST_CELLS_TO_CUT_ALL = {2: 100_000, 3: 20_000}
# The arrays of a `Mesh`, in the order of its fields. With "mesh_flow_" or "mesh_solutes_" before them, these are their
# names in a checkpoint.
_STORED_ARRAYS = ("points", "cells", "facets", "tags")


def error_share_by_degree(degree: int) -> float:
    """Return the factor that turns a solve's difference from one of a degree less, on its cells, into its error."""
    return 1 / ((degree / (degree - 1)) ** _CONVERGENCE_POWER - 1)


class UserMeshDomain(ChipDomain[UserMeshElements]):
    """A user's mesh, in two or three dimensions. Every solve has exactly its shape."""

    stored_name = "own"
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

        In 2-D, cut cells get cubics: with quadratics, a coarse and a fine cut of one mesh can share an error as large
        as the tolerance, which is tight there.
        """
        if self._keeps_cells(request.options) or self.resolves_layers(request):
            return self._uncut(FIRST_DEGREE)
        if self.channel.dimensions == 2:
            return self._cut(request, MAX_DEGREE, self.user_mesh)
        return self._cut(request, FIRST_DEGREE, _finer_if_small(self.user_mesh))

    def fallback_mesh(self) -> UserMeshElements:
        """Take the user's cells as they are."""
        return self._uncut(FIRST_DEGREE)

    def coarser_mesh(self, request: MeshRequest, mesh: UserMeshElements | None) -> UserMeshElements:
        """Cut the cells for the request, with quadratics. If `mesh` has the user's cells, lower its degree instead.

        A lower degree alone would leave the flow as it is, and hide its error. So where the degree is lowered, every
        cell of a small mesh is first cut once, unless the user's cells miss a depleted layer.
        """
        if mesh is None or self._is_cut(mesh):
            is_2d = self.channel.dimensions == 2
            return self._cut(request, FIRST_DEGREE, _finer_if_small(self.user_mesh) if is_2d else self.user_mesh)
        cells = _finer_if_small(self.user_mesh) if self.resolves_layers(request) else self.user_mesh
        return _elements(mesh.degree - 1, Pieces.uncut(cells))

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
        errors = unresolved_error(request.case, request.forecast, self.user_mesh)
        return bool(errors.max() <= _HARMLESS_SHARE * request.target_error)

    def is_held_back(self, request: MeshRequest) -> bool:
        """Say whether cells that miss a depleted layer are to be kept."""
        return self._keeps_cells(request.options) and not self.resolves_layers(request)

    def _keeps_cells(self, options: FemOptions) -> bool:
        return self._case_keeps_cells or options.keep_mesh

    def _is_cut(self, mesh: UserMeshElements) -> bool:
        return len(mesh.solutes.cells) > len(self.user_mesh.cells)

    def _sizes(self, request: MeshRequest) -> Sizes:
        return size_cells(request.case, request.forecast, request.target_error, sensor_widths(self.user_mesh))

    def _uncut(self, degree: int) -> UserMeshElements:
        return _elements(degree, Pieces.uncut(self.user_mesh))

    def _cut(self, request: MeshRequest, degree: int, cells: Mesh) -> UserMeshElements:
        sizes = self._sizes(request)
        return _elements(degree, cut_for_solutes(cut_for_flow(cells, sizes), sizes))

    # Errors

    def error_share(self, ratio: float, mesh: UserMeshElements) -> float:
        """On the user's cells judge by the two degrees, since the target error has no say in the mesh."""
        return self._share_if_cut(ratio) if self._is_cut(mesh) else error_share_by_degree(mesh.degree)

    def _share_if_cut(self, ratio: float) -> float:
        share = error_share_by_target(ratio)
        return max(share, _LEAST_SHARE_IN_3D) if self.channel.dimensions == 3 else share

    def flow_error_share(self, share: float, mesh: UserMeshElements, other: UserMeshElements) -> float | None:
        """Return a fixed factor, or None if both flows have as many cells, and so are taken to be the same."""
        return None if len(mesh.flow.cells) == len(other.flow.cells) else _FLOW_ERROR_SHARE

    def shared_error(self, request: MeshRequest, mesh: UserMeshElements, shear_error: np.ndarray | float) -> np.ndarray:
        """Return what the flow's error does to the signals, and on the user's cells what missing a layer could do."""
        case, forecast = request.case, request.forecast
        from_flow = shear_error * shear_sensitivity(case, forecast, sensor_widths(self.user_mesh))
        return from_flow if self._is_cut(mesh) else from_flow + unresolved_error(case, forecast, self.user_mesh)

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
        degree = FIRST_DEGREE + level - 1
        if degree <= MAX_DEGREE and self.resolves_layers(request):
            return error_share_by_degree(degree)
        return self._share_if_cut(ratio)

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

    def cell_counts(self, mesh: UserMeshElements, options: FemOptions) -> CellCounts:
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
    return cut_every_cell(mesh) if len(mesh.cells) <= _MOST_CELLS_TO_CUT_ALL[mesh.dimensions] else mesh

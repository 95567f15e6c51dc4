"""Meshes spread over the ranks, and the function spaces in which forms are assembled on them.

`Assembly` turns compiled forms into this rank's rows. `SoluteSpace` adds what transport needs of any domain, and
`RectangleSpace` is the rectangle's. Those of chips are in `chip_space.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ...model.case import Case
from ...model.geometry.channel import Channel
from ...model.geometry.mesh import INLET, OUTLET, SENSORS, Mesh
from ..compilation import CompiledSystem, abstract_domain, compiled_system
from ..flow.regime import describe_flow

#: For each tag that a form integrates over, the tags of the mesh's facets that it is to stand for.
type FacetGroups = dict[int, Iterable[int]]

#: Coordinates, in chamber heights, are rounded to so many decimals wherever rounding errors must not part equal ones.
COORDINATE_DECIMALS = 9


def on_sensor(sensor: int) -> FacetGroups:
    """Return the facet groups under which a form over the sensors covers only this one, counted from 0."""
    return {SENSORS: [SENSORS + sensor + 1]}


def distribute_mesh(
    comm: MPI.Comm, whole: Mesh | None, cell_ranks: np.ndarray | None = None
) -> tuple[dolfinx.mesh.Mesh, dolfinx.mesh.MeshTags]:
    """Spread a mesh over the ranks, and return it as a dolfinx mesh with its facet tags.

    All ranks call this together. Rank 0 passes the `whole` mesh, and the others pass None. `cell_ranks` gives each
    cell's rank. Without it, dolfinx parts the mesh.
    """
    arrays = _dolfinx_arrays(whole) if whole else []
    # The other ranks must hand dolfinx empty arrays of the same widths and types.
    empty_arrays = comm.bcast([array[:0] for array in arrays])
    points, cells, facets, tags = arrays or empty_arrays
    kind, order = comm.bcast((whole.kind, whole.order) if whole else None)

    has_cell_ranks = comm.bcast(cell_ranks is not None)
    ranks = np.asarray([] if cell_ranks is None else cell_ranks, np.int32)
    destinations = dolfinx.graph.adjacencylist(ranks.reshape(-1, 1))
    partitioner = (lambda *_: destinations._cpp_object) if has_cell_ranks else None
    mesh = dolfinx.mesh.create_mesh(comm, cells, abstract_domain(kind, order), points, partitioner)

    facet_dimension = mesh.topology.dim - 1
    mesh.topology.create_connectivity(facet_dimension, facet_dimension + 1)
    facets, tags = dolfinx.io.distribute_entity_data(mesh, facet_dimension, facets, tags)
    return mesh, dolfinx.mesh.meshtags_from_entities(mesh, facet_dimension, dolfinx.graph.adjacencylist(facets), tags)


def _dolfinx_arrays(mesh: Mesh) -> list[np.ndarray]:
    """Return the points, cells, facets and tags, in the types that dolfinx takes."""
    cells = np.ascontiguousarray(mesh.cells, np.int64)
    facets = np.ascontiguousarray(mesh.facets, np.int64)
    return [mesh.points, cells, facets, mesh.tags.astype(np.int32)]


class Assembly:
    """Assembles compiled forms in one function space, as this rank's rows.

    A rank has a row for each unknown that it owns. All ranks call the methods that assemble or fill together.

    Attributes:
        mesh: The dolfinx mesh.
        tags: Its facet tags.
        functions: The dolfinx function space.
        forms: The compiled forms, by name.
        inputs: The value on this mesh of each constant and coefficient of the forms.
        owned_count: How many unknowns this rank owns.
        unknowns: How many all ranks own together.
        row_order: If it is not None, row k is dolfinx's unknown row_order[k].
    """

    def __init__(
        self,
        tags: dolfinx.mesh.MeshTags,
        functions: dolfinx.fem.FunctionSpace,
        forms: dict[str, Any],
        inputs: dict[Any, Any],
    ) -> None:
        self.mesh = functions.mesh
        self.tags = tags
        self.functions = functions
        self.forms = forms
        self.inputs = inputs
        self.owned_count: int = functions.dofmap.index_map.size_local
        self.unknowns: int = functions.dofmap.index_map.size_global
        self.row_order: np.ndarray | None = None

    @property
    def _row_positions(self) -> slice | np.ndarray:
        """Where this rank's rows are in an array that is in dolfinx's order."""
        return slice(self.owned_count) if self.row_order is None else self.row_order

    def facets(self, tag: int) -> np.ndarray:
        """Return this rank's facets with a tag, as dolfinx's assembler takes them: flat pairs of cell and side."""
        exterior = dolfinx.fem.IntegralType.exterior_facet
        return dolfinx.fem.compute_integration_domains(exterior, self.mesh.topology, self.tags.find(tag))

    def bind(self, name: str, groups: FacetGroups | None = None) -> dolfinx.fem.Form:
        """Tie the form of this name to the mesh. By default its facet integrals are over the inlet and the outlet."""
        form = self.forms[name]
        groups = groups or {INLET: [INLET], OUTLET: [OUTLET]}
        facets = [
            (form_tag, np.concatenate([self.facets(tag) for tag in mesh_tags]))
            for form_tag, mesh_tags in groups.items()
        ]
        subdomains = {dolfinx.fem.IntegralType.exterior_facet: facets}
        spaces = [self.functions] * form.ufcx_form.rank
        return dolfinx.fem.create_form(form, spaces, self.mesh, subdomains, self.inputs, self.inputs)

    def owned_rows(self, values: np.ndarray) -> np.ndarray:
        """Return a copy of this rank's rows of an array that is in dolfinx's order."""
        return values[: self.owned_count].copy() if self.row_order is None else values[self.row_order]

    def fill(self, function: dolfinx.fem.Function, rows: np.ndarray) -> None:
        """Set a function from this rank's rows, and its ghost values from those of the other ranks."""
        function.x.array[self._row_positions] = rows
        function.x.scatter_forward()

    def with_ghosts(self, rows: np.ndarray) -> np.ndarray:
        """Return a field at all nodes of this rank's cells, in dolfinx's order, from each rank's rows of it."""
        function = dolfinx.fem.Function(self.functions)
        self.fill(function, rows)
        return function.x.array.copy()

    def vector(self, name: str, groups: FacetGroups | None = None) -> np.ndarray:
        """Assemble a linear form, and return this rank's rows."""
        vector = dolfinx.fem.assemble_vector(self.bind(name, groups))
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return self.owned_rows(vector.array)

    def column_sums(self, name: str) -> np.ndarray:
        """Assemble a bilinear form, and return the sums of the columns of this rank's unknowns, over all rows."""
        matrix = dolfinx.fem.assemble_matrix(self.bind(name))
        sums = dolfinx.la.vector(matrix.index_map(1))
        sums.array[:] = np.bincount(matrix.indices, matrix.data, len(sums.array))
        sums.scatter_reverse(dolfinx.la.InsertMode.add)
        return self.owned_rows(sums.array)

    def matrix(self, name: str, groups: FacetGroups | None = None) -> sparse.csr_array:
        """Assemble a bilinear form, and return this rank's rows. Columns are numbered as the rows of all ranks are."""
        matrix = dolfinx.fem.assemble_matrix(self.bind(name, groups))
        matrix.scatter_reverse()

        column_numbers = dolfinx.la.vector(matrix.index_map(1), dtype=np.int64)
        first_row = matrix.index_map(1).local_range[0]
        column_numbers.array[self._row_positions] = first_row + np.arange(self.owned_count)
        column_numbers.scatter_forward()

        starts = matrix.indptr[: self.owned_count + 1].astype(PETSc.IntType)
        columns = column_numbers.array.astype(PETSc.IntType)[matrix.indices[: starts[-1]]]
        rows = sparse.csr_array((matrix.data[: starts[-1]], columns, starts), (self.owned_count, self.unknowns))
        rows = rows.copy() if self.row_order is None else rows[self.row_order]
        rows.sort_indices()
        return rows

    def diagonal_entries(self, matrix: sparse.csr_array) -> np.ndarray:
        """Return a mask of the stored entries that lie on the diagonal, for a result of `matrix`."""
        rows = np.repeat(np.arange(self.owned_count), np.diff(matrix.indptr))
        return matrix.indices == rows + self.functions.dofmap.index_map.local_range[0]


class SoluteSpace(Assembly, ABC):
    """The function space of a solute's concentration on any domain, with the flow that carries the solute.

    The mesh's lengths are in units of the chamber's height.

    Attributes:
        comm: The ranks that share the mesh.
        compiled: The forms of transport.
        height: The chamber's height in m.
        degree: The degree of the elements.
        scheme: The scheme that the forms were compiled for.
        subdomain: For iterative solvers on several ranks, the rows of all nodes of this rank's cells, in the order of
            the flow. Otherwise it is None.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        mesh: dolfinx.mesh.Mesh,
        tags: dolfinx.mesh.MeshTags,
        compiled: CompiledSystem,
        height: float,
        scheme: str,
    ) -> None:
        super().__init__(tags, dolfinx.fem.functionspace(mesh, compiled.element), compiled.forms, {})
        self.comm = comm
        self.compiled = compiled
        self.height = height
        self.degree: int = compiled.element.degree
        self.scheme = scheme
        self.subdomain: np.ndarray | None = None
        self._diffusivity = self._add_constant("diffusivity")

    def _add_constant(self, name: str) -> dolfinx.fem.Constant:
        """Return a new constant on this mesh, which supplies the forms' input of this name."""
        constant = dolfinx.fem.Constant(self.mesh, np.float64(0))
        self.inputs[self.compiled.inputs[name]] = constant
        return constant

    # The flow and the diffusivity

    @abstractmethod
    def unit_volume(self, channel: Channel) -> float:
        """Return the volume in m^3 of the whole chamber that a unit of the mesh's volume, or area, stands for."""

    @abstractmethod
    def set_flow(self, channel: Channel, flow_rate: float) -> None:
        """Give the forms the velocity of a flow rate in m^3/s."""

    @abstractmethod
    def flow_report(self, channel: Channel) -> dict[str, Any]:
        """Return what a result says of the fastest flow: its model, Reynolds number, pressure drop and wall shear."""

    def set_diffusivity(self, diffusivity: float, supg_diffusivity: float) -> None:
        """Give the forms a diffusivity in m^2/s.

        A chip's forms take SUPG's parameter from `supg_diffusivity`. The rectangle's have only the one diffusivity.
        """
        self._diffusivity.value = diffusivity / self.height**2

    def keep_uniform_field(self, operator: sparse.csr_array, load: np.ndarray) -> None:
        """Adjust a transport operator in place, so that a uniform field at the inlet's level is steady.

        With a velocity that has no divergence it is steady already.
        """
        return

    # Symmetry

    def for_all_sensors(self, values: np.ndarray) -> np.ndarray:
        """Return values of [..., sensor] in which each sensor that is not in the mesh has its mirror image's."""
        return values

    def meshed_sensor_count(self, case: Case) -> int:
        """Return how many of the case's sensors are in the mesh."""
        return case.sensor_count

    def suits(self, case: Case) -> bool:
        """Say whether a case with this chamber has all the symmetry that the mesh relies on."""
        return True

    # Nodes

    @cached_property
    def nodes(self) -> np.ndarray:
        """Where this rank's unknowns are, as [row, coordinate] in chamber heights."""
        return self.owned_rows(self.functions.tabulate_dof_coordinates())[:, : self.mesh.geometry.dim]

    def points(self) -> np.ndarray:
        """Return where this rank's unknowns are, as [row, coordinate] in m."""
        return self.nodes * self.height

    def global_rows(self) -> np.ndarray:
        """Return the row, among those of all ranks, of each node of this rank's cells, in dolfinx's order."""
        first_row = self.functions.dofmap.index_map.local_range[0]
        return self.with_ghosts(first_row + np.arange(self.owned_count)).astype(np.int64)

    @property
    def is_sorted_downstream(self) -> bool:
        """Whether the rows follow the flow, as they do wherever the linear solver may be iterative."""
        return self.row_order is not None

    def _sort_downstream(self, downstream: np.ndarray) -> None:
        """Order the rows by a key at each node of this rank's cells, with the height fastest.

        If the key rises along the flow, an incomplete factorisation then follows the flow.
        """
        keys = [*self.functions.tabulate_dof_coordinates().T[::-1], downstream]
        sorted_nodes = np.lexsort(np.round(keys, COORDINATE_DECIMALS))
        self.row_order = sorted_nodes[sorted_nodes < self.owned_count]
        if self.comm.size > 1:
            self.subdomain = self.global_rows()[sorted_nodes]


class RectangleSpace(SoluteSpace):
    """A solute's space in the 2-D rectangle, whose forms hold Poiseuille's profile."""

    def __init__(
        self, comm: MPI.Comm, mesh: Mesh | None, height: float, degree: int, scheme: str, streamwise: bool = False
    ) -> None:
        """Spread a mesh in m, which only rank 0 passes.

        With `streamwise`, each rank gets a stretch of the whole gap, and its rows follow the flow.
        """
        scaled = mesh.in_units_of(height) if mesh else None
        cell_ranks = _ranks_by_stretch(scaled, comm.size) if scaled and streamwise and comm.size > 1 else None
        local_mesh, tags = distribute_mesh(comm, scaled, cell_ranks)
        compiled = compiled_system(local_mesh.topology.cell_name(), degree, scheme)
        super().__init__(comm, local_mesh, tags, compiled, height, scheme)
        self._speed = self._add_constant("speed")
        if streamwise:
            self._sort_downstream(self.functions.tabulate_dof_coordinates()[:, 0])

    def unit_volume(self, channel: Channel) -> float:
        """Return the volume in m^3 of a unit of the mesh's area, across the chamber's width."""
        return self.height**2 * channel.width

    def set_flow(self, channel: Channel, flow_rate: float) -> None:
        """Scale the profile to a flow rate in m^3/s."""
        self._speed.value = flow_rate / self.unit_volume(channel)

    def flow_report(self, channel: Channel) -> dict[str, Any]:
        """Return the closed forms of plane Poiseuille flow."""
        shear_rate = 6 * channel.mean_velocity / channel.height
        pressure_drop = 2 * shear_rate * channel.liquid.viscosity * channel.length / channel.height
        return describe_flow(
            channel, "exact", channel.mean_velocity, pressure_drop, np.full(len(channel.spans), shear_rate)
        )


def _ranks_by_stretch(mesh: Mesh, rank_count: int) -> np.ndarray:
    """Return each cell's rank, so that the ranks follow each other along the flow with about as many cells each."""
    along = mesh.points[mesh.cells, 0].mean(axis=1).round(COORDINATE_DECIMALS)
    return np.searchsorted(np.sort(along), along) * rank_count // len(along)

"""A mesh spread over the ranks, with its function space and tagged facets."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ...meshes.rectangle.chamber import ChamberMesh
from ...model.geometry.channel import Channel
from ...model.geometry.mesh import INLET, OUTLET, Mesh
from ..compilation import CompiledSystem, abstract_domain, compiled_system
from ..flow.regime import report

#: For each tag that a form integrates over, the tags of the facets that it is to mean.
type Where = dict[int, Iterable[int]]


def spread(comm: Any, whole: Mesh | None, ranks: np.ndarray | None = None) -> tuple[Any, Any]:
    """A dolfinx mesh, and its facet tags. Only rank 0 needs to hold the `whole`, and each cell's rank if it has one."""
    kind, order, parted, empty = comm.bcast(
        whole and (whole.kind, whole.order, ranks is not None, [own[:0] for own in _arrays(whole)])
    )
    points, cells, facets, tags = _arrays(whole) if whole else empty
    destinations = dolfinx.graph.adjacencylist(np.asarray([] if ranks is None else ranks, np.int32).reshape(-1, 1))
    partitioner = (lambda *_: destinations._cpp_object) if parted else None
    mesh = dolfinx.mesh.create_mesh(comm, cells, abstract_domain(kind, order), points, partitioner)
    below = mesh.topology.dim - 1
    mesh.topology.create_connectivity(below, below + 1)
    facets, tags = dolfinx.io.distribute_entity_data(mesh, below, facets, tags)
    return mesh, dolfinx.mesh.meshtags_from_entities(mesh, below, dolfinx.graph.adjacencylist(facets), tags)


def _arrays(mesh: Mesh) -> list[np.ndarray]:
    return [
        mesh.points,
        *(np.ascontiguousarray(own, np.int64) for own in (mesh.cells, mesh.facets)),
        mesh.tags.astype(np.int32),
    ]


def distribute(comm: Any, chamber: ChamberMesh | None, height: float, columns: bool = False) -> tuple[Any, Any]:
    """The rectangle's mesh, in units of `height`. With `columns`, each rank gets a stretch of the whole gap."""
    if chamber is None:
        return spread(comm, None)
    corners = [0, 1, 2] if chamber.cell_type == "triangle" else [0, 1, 3, 2]  # dolfinx lists a square row by row
    cells = chamber.cells[:, corners]
    whole, ranks = Mesh(chamber.cell_type, chamber.points / height, cells, chamber.facets, chamber.facet_tags), None
    if columns and comm.size > 1:
        along = whole.points[cells, 0].mean(axis=1).round(9)
        ranks = np.searchsorted(np.sort(along), along) * comm.size // len(along)
    return spread(comm, whole, ranks)


class Assembly:
    """Assembles compiled forms in one function space, as this rank's rows.

    `inputs` are the forms' own, with their values. With an `order`, row k is dolfinx's unknown order[k].
    """

    def __init__(self, tags: Any, functions: Any, forms: dict[str, Any], inputs: dict[Any, Any]) -> None:
        self.mesh, self.tags, self.functions, self.forms, self.inputs = functions.mesh, tags, functions, forms, inputs
        self.owned: int = functions.dofmap.index_map.size_local
        self.unknowns: int = functions.dofmap.index_map.size_global
        self.order: np.ndarray | None = None

    def facets(self, tag: int) -> np.ndarray:
        """This rank's facets with a tag, as dolfinx's assembler takes them."""
        kind = dolfinx.fem.IntegralType.exterior_facet
        return dolfinx.fem.compute_integration_domains(kind, self.mesh.topology, self.tags.find(tag))

    def bind(self, name: str, where: Where | None = None) -> Any:
        form, where = self.forms[name], where or {INLET: [INLET], OUTLET: [OUTLET]}
        facets = [(tag, np.concatenate(list(map(self.facets, own)))) for tag, own in where.items()]
        spaces, kind = [self.functions] * form.ufcx_form.rank, dolfinx.fem.IntegralType.exterior_facet
        return dolfinx.fem.create_form(form, spaces, self.mesh, {kind: facets}, self.inputs, self.inputs)

    def own(self, values: np.ndarray) -> np.ndarray:
        """This rank's rows, from an array in dolfinx's order."""
        return values[: self.owned].copy() if self.order is None else values[self.order]

    def fill(self, function: Any, rows: np.ndarray) -> None:
        function.x.array[slice(self.owned) if self.order is None else self.order] = rows
        function.x.scatter_forward()

    def vector(self, name: str, where: Where | None = None) -> np.ndarray:
        vector = dolfinx.fem.assemble_vector(self.bind(name, where))
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return self.own(vector.array)

    def column_sums(self, name: str) -> np.ndarray:
        matrix = dolfinx.fem.assemble_matrix(self.bind(name))
        sums = dolfinx.la.vector(matrix.index_map(1))
        sums.array[:] = np.bincount(matrix.indices, matrix.data, len(sums.array))
        sums.scatter_reverse(dolfinx.la.InsertMode.add)
        return self.own(sums.array)

    def matrix(self, name: str, where: Where | None = None) -> sparse.csr_array:
        matrix = dolfinx.fem.assemble_matrix(self.bind(name, where))
        matrix.scatter_reverse()
        numbers = dolfinx.la.vector(matrix.index_map(1), dtype=np.int64)
        first = matrix.index_map(1).local_range[0]
        numbers.array[slice(self.owned) if self.order is None else self.order] = first + np.arange(self.owned)
        numbers.scatter_forward()
        starts = matrix.indptr[: self.owned + 1].astype(PETSc.IntType)
        columns = numbers.array.astype(PETSc.IntType)[matrix.indices[: starts[-1]]]
        rows = sparse.csr_array((matrix.data[: starts[-1]], columns, starts), (self.owned, self.unknowns))
        rows = rows.copy() if self.order is None else rows[self.order]
        rows.sort_indices()
        return rows


class Space(Assembly):
    """Of a solute in the rectangle. Lengths are in units of `height`."""

    #: On several ranks, for iterations: the numbers of all unknowns of this rank's cells, in the order of the flow.
    subdomain: np.ndarray | None = None

    def __init__(
        self, comm: Any, chamber: ChamberMesh | None, height: float, degree: int, scheme: str, streamwise: bool = False
    ) -> None:
        mesh, tags = distribute(comm, chamber, height, streamwise)
        self._start(comm, mesh, tags, compiled_system(mesh.topology.cell_name(), degree, scheme), height, scheme)
        if streamwise:
            self._sort(self.functions.tabulate_dof_coordinates()[:, 0])

    def _sort(self, downstream: np.ndarray) -> None:
        """By this key at each node of the rank's cells, with the height fastest. An ILU then follows the flow."""
        every = np.lexsort(np.round([*self.functions.tabulate_dof_coordinates().T[::-1], downstream], 9))
        self.order = every[every < self.owned]
        if self.comm.size > 1:
            self.subdomain = self.numbers()[every]

    def numbers(self) -> np.ndarray:
        """The row, among those of all ranks, of each node of this rank's cells."""
        field = dolfinx.fem.Function(self.functions)
        self.fill(field, self.functions.dofmap.index_map.local_range[0] + np.arange(self.owned))
        return field.x.array.astype(np.int64)

    def _start(self, comm: Any, mesh: Any, tags: Any, compiled: CompiledSystem, height: float, scheme: str) -> None:
        self.comm, self.height, self.scheme, self.compiled = comm, height, scheme, compiled
        #: If the mesh is half of the chamber, each sensor's stand-in there.
        self.twins: np.ndarray | None = None
        self.values = {
            name: dolfinx.fem.Constant(mesh, np.float64(0))
            for name in ("speed", "diffusivity", "steadied")
            if name in compiled.inputs
        }
        inputs = {compiled.inputs[name]: value for name, value in self.values.items()}
        Assembly.__init__(self, tags, dolfinx.fem.functionspace(mesh, compiled.element), compiled.forms, inputs)

    def unit_volume(self, channel: Channel) -> float:
        """In m^3, of the whole chamber."""
        return self.height**2 * channel.width

    def set_flow(self, channel: Channel, flow_rate: float) -> None:
        self.values["speed"].value = flow_rate / self.unit_volume(channel)

    def flow_report(self, channel: Channel) -> dict[str, Any]:
        shear = 6 * channel.mean_velocity / channel.height
        drop = 2 * shear * channel.liquid.viscosity * channel.length / channel.height
        return report(channel, "exact", channel.mean_velocity, drop, np.full(len(channel.spans), shear))

    @cached_property
    def nodes(self) -> np.ndarray:
        """Where this rank's own are, in the mesh's coordinates."""
        return self.own(self.functions.tabulate_dof_coordinates())[:, : self.mesh.geometry.dim]

    def points(self) -> np.ndarray:
        return self.nodes * self.height

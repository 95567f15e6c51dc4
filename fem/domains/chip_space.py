"""A chip's mesh spread over the ranks, with the flow through it."""

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc

from ...meshes.chip.extrusion import Extrusion
from ...meshes.chip.potential_flow import Streams
from ...model.errors import InputError, SolveError
from ...model.geometry.channel import Channel
from ...model.geometry.chip import Layout, OwnMesh
from ...model.geometry.mesh import SENSORS
from ...numerics.runtime.clock import compiling
from ...numerics.runtime.mpi import on_root, total
from ..compilation import compiled_chip_system
from ..flow.regime import CREEPING, check_steady, report, reynolds
from ..flow.velocity import DuctFlow, MeshFlow, PlanFlow, Source, Stream
from ..stepping.linear_solver import as_petsc, overlap, two_levels
from .space import Space, spread

#: The share of the flow that may be made or lost within the mesh, once the velocity is corrected, over the grade.
_LEAK = 0.03
_MOST_BACKFLOW = 0.01


@dataclass(frozen=True)
class Raised:
    """The case's own mesh, with elements of a degree. It is refined by raising that."""

    degree: int


type ChipMesh = Extrusion | Raised


class ChipSpace(Space):
    """Unknowns are sorted downstream, with the height fastest. An incomplete factorisation then follows the flow."""

    def __init__(self, comm: Any, channel: Channel, chosen: ChipMesh | None, scheme: str, grade: float = 1e-2) -> None:
        assert channel.chip
        form, height, self._channel = channel.chip.form, channel.height, channel
        self._leak = _LEAK * min(grade, 0.03)
        self.chosen = chosen = comm.bcast(chosen)
        if isinstance(chosen, Extrusion):
            ranks = on_root(comm, lambda: _ranks(chosen, comm.size)) if comm.size > 1 else None
            columns = None if ranks is None else ranks[chosen.parents].repeat(len(chosen.levels) - 1)
            (mesh, tags), order, degree = spread(comm, on_root(comm, chosen.solid), columns), 2, 2
        else:
            assert isinstance(form, OwnMesh)
            whole = on_root(comm, lambda: replace(form.mesh, points=form.mesh.points / height))
            (mesh, tags), order, degree = spread(comm, whole), form.mesh.order, chosen.degree
        with compiling():
            compiled = compiled_chip_system(mesh.topology.cell_name(), order, degree, scheme)
            comm.Barrier()  # the ranks take turns at the cache
        self._start(comm, mesh, tags, compiled, height, scheme)
        self.twins = chosen.twins if isinstance(chosen, Extrusion) and chosen.twins.size else None
        nodes = dolfinx.fem.functionspace(mesh, self.compiled.inputs["velocity"].ufl_element())
        self.velocity, self._potential = dolfinx.fem.Function(nodes), dolfinx.fem.Function(self.functions)
        self.inputs |= {
            self.compiled.inputs["velocity"]: self.velocity,
            self.compiled.inputs["potential"]: self._potential,
        }

        self.exact = isinstance(form, Layout) and form.is_straight
        self.source: Source
        if self.exact:
            self.source = DuctFlow(channel, nodes, self.twins is not None)
        elif isinstance(chosen, Extrusion):
            self.source = PlanFlow(comm, nodes, chosen, ranks)
        else:
            self.source = MeshFlow(comm, nodes, tags, order)
        self._streams: dict[float, tuple[Stream, np.ndarray]] = {}
        creeping = self.source.stream(0.0)
        assert creeping
        fastest = comm.allreduce(float(np.linalg.norm(creeping.velocity, axis=1).max(initial=0.0)), MPI.MAX)
        #: The mean speed where the flow is fastest, in m/s for each m^3/s.
        self._speed = 1 / (channel.width * height) if self.exact else fastest / 1.5 * height / self.unit_volume(channel)
        check_steady(channel, self._speed * channel.flow_rate)
        key = self.at_own_nodes(creeping.downstream[:, None])[:, 0]
        self.fill(
            field := dolfinx.fem.Function(self.functions),
            key / comm.allreduce(float(np.abs(key).max(initial=1e-300)), MPI.MAX),
        )
        self._sort(field.x.array)
        # While the flow's factors stand.
        for rate in channel.flow_rates[::-1]:
            self.stream(rate)
        self.source.release()

    def at_own_nodes(self, values: np.ndarray) -> np.ndarray:
        """From [node, component] at a velocity's nodes."""
        weights = self.velocity.function_space.element.basix_element.tabulate(
            0, self.functions.element.interpolation_points
        )
        if weights.shape[1] == weights.shape[2]:
            found = np.empty_like(values)
            found[self.functions.dofmap.list] = values[self.velocity.function_space.dofmap.list]
            return self.own(found)
        # Cubics' nodes depend on how each cell is turned, which dolfinx knows.
        given, wanted, columns = (
            dolfinx.fem.Function(self.velocity.function_space),
            dolfinx.fem.Function(self.functions),
            [],
        )
        for column in values.T:
            given.x.array[:] = column.repeat(self.mesh.geometry.dim)
            wanted.interpolate(given.sub(0))
            columns.append(self.own(wanted.x.array))
        return np.column_stack(columns)

    def unit_volume(self, channel: Channel) -> float:
        if self.mesh.geometry.dim == 2:
            return self.height**2 * channel.width
        return self.height**3 * (1 + (self.twins is not None))

    def _inertia(self, flow_rate: float) -> float:
        if self.exact or reynolds(self._channel, self._speed * flow_rate) < CREEPING:
            return 0.0
        return reynolds(self._channel, flow_rate / self.unit_volume(self._channel) * self.height)

    def stream(self, flow_rate: float) -> tuple[Stream, np.ndarray]:
        """With the potential that corrects it."""
        if (inertia := self._inertia(flow_rate)) not in self._streams:
            if not (stream := self.source.stream(inertia)):
                raise InputError(
                    f"flow: no steady flow was found at a Reynolds number of "
                    f"{reynolds(self._channel, self._speed * flow_rate):.0f}. Lower the rate, or use a finer mesh."
                )
            self.velocity.x.array[:] = stream.velocity.ravel()
            # The mesh's nodes hold a profile only so well, and the rate must be right.
            stream = stream._replace(
                velocity=stream.velocity / total(self.comm, self.vector("inflow").sum(keepdims=True))
            )
            self.velocity.x.array[:] = stream.velocity.ravel()
            if (back := total(self.comm, self.vector("backflow").sum(keepdims=True))[0]) > _MOST_BACKFLOW:
                raise InputError(
                    f"flow: an eddy reaches the outlet, and draws {back:.0%} of the flow back in. What that liquid "
                    "carries is not known. Make the chamber longer before its outlet, or lower the rate."
                )
            self._streams[inertia] = stream, self._correction()
        return self._streams[inertia]

    def _correction(self) -> np.ndarray:
        leak, least = self.vector("divergence"), self._leak / np.sqrt(self.unknowns)
        if total(self.comm, np.array([leak @ leak]))[0] < least**2:
            return np.zeros(self.owned)
        matrix = as_petsc(self.matrix("correction"), self.comm)
        potential, load = matrix.createVecs()
        load.array[:] = leak
        # In a dead end the speed, and with it a whole row, is next to nothing.
        matrix.shift(1e-9 * matrix.getDiagonal().sum() / self.unknowns)
        for direct in (False, True):
            solver = PETSc.KSP().create(self.comm)
            solver.setOperators(matrix)
            solver.setType("bcgs")
            if direct:
                solver.getPC().setType("lu")
                solver.getPC().setFactorSolverType("mumps")
            else:
                self._precondition(solver.getPC(), matrix)
            solver.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
            solver.setTolerances(rtol=0.0, atol=least, max_it=1000)
            solver.solve(load, potential)
            reason = solver.getConvergedReason()
            solver.destroy()
            if reason > 0:
                return potential.array.copy()
        raise SolveError("The flow's divergence could not be removed. Use --refine, or a better mesh of your own.")

    def _precondition(self, preconditioner: Any, matrix: Any) -> None:
        """For a potential. Incomplete factors alone would need more iterations, the longer the chamber is."""
        if isinstance(self.chosen, Extrusion):
            places = self.own(self.functions.tabulate_dof_coordinates()).round(9)
            columns = np.unique(places[:, 0] + 1j * places[:, 1], return_inverse=True)[1]
            preconditioner = two_levels(preconditioner, matrix, columns)
        if self.subdomain is not None:
            overlap(preconditioner, self.subdomain)

    def set_flow(self, channel: Channel, flow_rate: float) -> None:
        (stream, potential), speed = self.stream(flow_rate), flow_rate / self.unit_volume(channel)
        self.velocity.x.array[:] = speed * stream.velocity.ravel()
        self.fill(self._potential, potential)

    def flow_report(self, channel: Channel) -> dict[str, Any]:
        return deepcopy(self._report)

    @cached_property
    def _report(self) -> dict[str, Any]:
        channel, rate = self._channel, self._channel.flow_rate
        self.set_flow(channel, rate)
        sums = [
            [self.vector(name, {SENSORS: [SENSORS + k + 1]}).sum() for name in ("shear", "wall")]
            for k in range(len(channel.spans))
        ]
        shear, areas = total(self.comm, np.array(sums))[slice(None) if self.twins is None else self.twins].T
        drop = self.stream(rate)[0].pressure_drop * rate / self.unit_volume(channel) * channel.liquid.viscosity
        model = "exact" if self.exact else "navier_stokes" if self._inertia(rate) else "stokes"
        return report(channel, model, self._speed * rate, drop, shear / areas)


def _ranks(chip: Extrusion, count: int) -> np.ndarray:
    """For each cell of the coarse plan."""
    return Streams(chip.coarse, chip.tags(chip.coarse)).ranks(np.bincount(chip.parents), count)

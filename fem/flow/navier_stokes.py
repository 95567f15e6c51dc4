"""dolfinx solves for the flow through a mesh: Stokes's, and Navier and Stokes's where inertia counts."""

from typing import Any

import dolfinx
import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ...model.errors import InputError, SolveError
from ...model.geometry.mesh import INLET, OUTLET
from ...numerics.runtime.mpi import gather, total
from ..domains.space import Assembly
from ..stepping.linear_solver import as_petsc
from .forms import compiled_flow

_SETTLED, _MOST_ITERATIONS, _LEAST_STRIDE = 1e-6, 25, 1 / 40


class SteadyFlow:
    """Of one unit of volume in unit time, in the mesh's own lengths. All ranks call it together.

    `mirrors` has the axis that is normal to each plane of symmetry, by its tag. All other facets are walls.
    """

    def __init__(self, comm: Any, mesh: Any, tags: Any, order: int, mirrors: dict[int, int]) -> None:
        system, self._comm = compiled_flow(mesh.topology.cell_name(), order), comm
        self.functions = functions = dolfinx.fem.functionspace(mesh, system.element)
        self.state, self._inertia = dolfinx.fem.Function(functions), dolfinx.fem.Constant(mesh, np.float64(0))
        inputs = {system.state: self.state, system.inertia: self._inertia}
        self._assembly = Assembly(tags, functions, system.forms, inputs)
        below, self.dimensions = mesh.topology.dim - 1, mesh.topology.dim
        #: [cell, node, component]: the velocity's unknowns. And [cell, corner]: the pressure's.
        cells, count = functions.dofmap.list, system.element.sub_elements[1].dim
        self.velocities, self.pressures = cells[:, :-count].reshape(len(cells), -1, below + 1), cells[:, -count:]

        def on(facets: np.ndarray, axes: range) -> np.ndarray:
            marks = np.zeros(len(self.state.x.array), bool)
            for axis in axes:
                marks[dolfinx.fem.locate_dofs_topological(functions.sub(0).sub(axis), below, facets)] = True
            return marks[: self._assembly.owned]

        every = range(self.dimensions)
        walls = on(tags.indices[~np.isin(tags.values, (INLET, OUTLET, *mirrors))], every)
        inlet = on(tags.find(INLET), every)
        self._held = walls | inlet
        for tag, axis in mirrors.items():
            self._held |= on(tags.find(tag), range(axis, axis + 1))
        self._solver: Any = None
        self._solved: dict[float, np.ndarray] = {}
        self._set(self._inflow(on(tags.find(INLET), range(1)) & ~walls))
        self._factorise()
        self._correct()
        self._solved[0.0] = self._rows()

    def _rows(self) -> np.ndarray:
        return self._assembly.own(self.state.x.array)

    def _set(self, rows: np.ndarray) -> None:
        self._assembly.fill(self.state, rows)

    def _sum(self, values: np.ndarray) -> float:
        return float(total(self._comm, np.array([values.sum()]))[0])

    def _inflow(self, free: np.ndarray) -> np.ndarray:
        """The fully developed profile. Its unknowns are few, so one rank finds it."""
        assembly, comm = self._assembly, self._comm
        section, numbers = (
            assembly.matrix("section")[free],
            self.functions.dofmap.index_map.local_range[0] + np.flatnonzero(free),
        )
        parts, load, every = (
            comm.gather(section),
            gather(comm, assembly.vector("section_load")[free]),
            comm.allgather(numbers),
        )
        if not (columns := np.concatenate(every)).size:
            raise InputError("The mesh has no node within its inlet. Mesh the inlet more finely.")
        speeds = comm.bcast(parts and np.atleast_1d(spsolve(sparse.vstack(parts).tocsc()[:, columns], load)))
        first = sum(map(len, every[: comm.rank]))
        rows = np.zeros(assembly.owned)
        rows[free] = speeds[first : first + len(numbers)]
        weights = assembly.vector("inflow")
        nodes = np.unique(self.velocities.reshape(-1, self.dimensions), axis=0)
        nodes = nodes[nodes[:, 0] < assembly.owned]
        inward = total(comm, weights[nodes].sum(axis=0))
        rows[nodes] = rows[nodes[:, :1]] * inward
        return rows / self._sum(rows * weights)

    def _factorise(self) -> None:
        rows, first = self._assembly.matrix("jacobian"), self.functions.dofmap.index_map.local_range[0]
        held = np.concatenate(self._comm.allgather(self._held))
        owner = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
        diagonal = rows.indices == first + owner
        rows.data[self._held[owner] | held[rows.indices]] = 0.0
        rows.data[diagonal & self._held[owner]] = 1.0
        # Stokes's components do not meet, so most entries are zero.
        kept = (rows.data != 0) | diagonal
        starts = np.append(0, np.cumsum(np.bincount(owner[kept], minlength=rows.shape[0]))).astype(PETSc.IntType)
        self._matrix = as_petsc(sparse.csr_array((rows.data[kept], rows.indices[kept], starts), rows.shape), self._comm)
        self.release()
        self._solver = solver = PETSc.KSP().create(self._comm)
        if not self._inertia.value:
            self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        solver.setOperators(self._matrix)
        solver.setType("preonly")
        solver.getPC().setType("lu" if self._inertia.value else "cholesky")
        solver.getPC().setFactorSolverType("mumps")
        solver.getPC().setFactorSetUpSolverType()
        # The pressure's zero diagonal makes pivots wait, which takes room.
        solver.getPC().getFactorMatrix().setMumpsIcntl(14, 100)

    def release(self) -> None:
        """Free the factors."""
        if self._solver:
            self._solver.destroy()
        self._solver = None

    def _correct(self) -> float:
        """One step of Newton's method on the factors that stand. Its size, as a share of the velocity."""
        step, load = self._matrix.createVecs()
        load.array[:] = np.where(self._held, 0.0, self._assembly.vector("residual"))
        self._solver.solve(load, step)
        if self._solver.getConvergedReason() < 0 and not self._inertia.value:
            code = self._solver.getPC().getFactorMatrix().getMumpsInfog(1)
            raise SolveError(
                f"The flow could not be solved (MUMPS error {code}). If memory ran out, use a coarser mesh. "
                "In a mesh of your own, see that every passage is at least two cells wide."
            )
        self._set(rows := self._rows() - step.array)
        moving = np.isin(np.arange(len(rows)), self.pressures, invert=True)
        return float(np.sqrt(self._sum(step.array[moving] ** 2) / self._sum(rows[moving] ** 2)))

    def _newton(self, inertia: float) -> bool:
        self._inertia.value, last, fresh = inertia, np.inf, False
        for _ in range(_MOST_ITERATIONS):
            if fresh := fresh or not self._solver:
                self._factorise()
            before = self._rows()
            if (change := self._correct()) < _SETTLED:
                return True
            if not change < min(last, 1.0):
                if fresh:
                    return False
                self._set(before)
            fresh, last = not change < 0.4 * min(last, 1.0), min(last, change)
        return False

    def solve(self, inertia: float) -> bool:
        """Put this flow in `state`, by steps from a slower one. False if there seems to be no steady one."""
        stride = 1.0
        while inertia not in self._solved:
            known = max(own for own in self._solved if own < inertia)
            self._set(self._solved[known])
            if self._newton(trial := min(inertia, known + stride * inertia)):
                self._solved[trial] = self._rows()
            elif (stride := (trial - known) / inertia / 2) < _LEAST_STRIDE:
                return False
            else:
                self.release()
        self._inertia.value = inertia
        self._set(self._solved[inertia])
        return True

    def pressure_drop(self) -> float:
        """From the inlet's mean to the outlet's."""
        inlet, outlet = (
            self._sum(own * self._rows()) / self._sum(own) for own in map(self._assembly.vector, ("inlet", "outlet"))
        )
        return inlet - outlet

    def force(self, facets: np.ndarray) -> np.ndarray:
        """On the walls that these facets make up, from the equations' own reactions."""
        residual, parts = self._assembly.vector("residual"), self.functions.sub(0)
        held = (
            dolfinx.fem.locate_dofs_topological(parts.sub(k), self.dimensions - 1, facets)
            for k in range(self.dimensions)
        )
        return -np.array([self._sum(residual[own[own < len(residual)]]) for own in held])

"""dolfinx solves for the steady flow through a mesh: by Stokes's equations, or Navier-Stokes where inertia counts.

The flow rate and the viscosity are 1, and lengths are the mesh's. `inertia` is the density in those units, which makes
it a Reynolds number. The values that steer the iterations are empirical.
"""

from collections.abc import Iterable
from typing import Any

import dolfinx
import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ...model.errors import InputError, SolveError
from ...model.geometry.mesh import INLET, OUTLET
from ...numerics.runtime.mpi import gather, sum_over_ranks
from ..domains.space import Assembly
from ..stepping.linear_solver import as_petsc
from .forms import compiled_flow

# Newton's method.
_CONVERGED_CHANGE = 1e-6  # it ends at a step that changes the velocity by under this share
_MAX_ITERATIONS = 25
_SLOW_CONTRACTION = 0.4  # a step that is over this share of the one before calls for a new Jacobian
#: Continuation from a slower flow gives up when its steps are under this share of the inertia that is wanted.
_MIN_CONTINUATION_STEP = 1 / 40
#: MUMPS's control for the room that it keeps to spare, and that room in per cent. The pressure's zero diagonal makes
#: pivots wait, which takes room.
_MUMPS_WORKSPACE_CONTROL, _MUMPS_SPARE_WORKSPACE = 14, 100


class SteadyFlow:
    """The steady flow through a mesh, with a fully developed inflow. All ranks call it together.

    It starts by solving for Stokes's flow. `tags` are dolfinx's tags of the boundary's facets, and `order` is that of
    the mesh's geometry. `mirrors` has the axis that is normal to each plane of symmetry, by its tag. All other facets,
    but for the inlet and the outlet, are walls.

    Attributes:
        functions: dolfinx's mixed space of velocity and pressure.
        state: The function in it that holds the flow last solved for.
        velocity_unknowns: The velocity's unknowns in `state`, as [cell, node, component].
        pressure_unknowns: The pressure's, as [cell, corner].
    """

    def __init__(self, comm: Any, mesh: dolfinx.mesh.Mesh, tags: Any, order: int, mirrors: dict[int, int]) -> None:
        system = compiled_flow(mesh.topology.cell_name(), order)
        self._comm = comm
        self._dimensions = mesh.topology.dim
        self.functions = dolfinx.fem.functionspace(mesh, system.element)
        self.state = dolfinx.fem.Function(self.functions)
        self._inertia = dolfinx.fem.Constant(mesh, np.float64(0))
        inputs = {system.state: self.state, system.inertia: self._inertia}
        self._assembly = Assembly(tags, self.functions, system.forms, inputs)
        self._first_row = self.functions.dofmap.index_map.local_range[0]

        cell_unknowns = self.functions.dofmap.list
        corner_count = system.element.sub_elements[1].dim
        self.velocity_unknowns = cell_unknowns[:, :-corner_count].reshape(len(cell_unknowns), -1, self._dimensions)
        self.pressure_unknowns = cell_unknowns[:, -corner_count:]

        all_axes = range(self._dimensions)
        wall_facets = tags.indices[~np.isin(tags.values, (INLET, OUTLET, *mirrors))]
        on_walls = self._velocity_rows(wall_facets, all_axes)
        #: Which of this rank's rows have a Dirichlet condition.
        self._is_fixed = on_walls | self._velocity_rows(tags.find(INLET), all_axes)
        for tag, axis in mirrors.items():
            self._is_fixed |= self._velocity_rows(tags.find(tag), [axis])

        # Stokes's equations are linear, so one Newton step solves them.
        self._solver: PETSc.KSP | None = None
        self._set_state(self._developed_inflow(self._velocity_rows(tags.find(INLET), [0]) & ~on_walls))
        self._factorise()
        self._newton_step()
        #: This rank's rows of each flow that is known, by its inertia.
        self._solutions = {0.0: self._state_rows()}

    def solve(self, inertia: float) -> bool:
        """Put the flow with this inertia in `state`, by continuation from a slower one.

        Return False if there seems to be no steady flow.
        """
        step_share = 1.0
        while inertia not in self._solutions:
            start = max(known for known in self._solutions if known < inertia)
            trial = min(inertia, start + step_share * inertia)
            self._set_state(self._solutions[start])
            if self._newton(trial):
                self._solutions[trial] = self._state_rows()
                continue
            step_share = (trial - start) / inertia / 2
            if step_share < _MIN_CONTINUATION_STEP:
                return False
            self.release()
        self._inertia.value = inertia
        self._set_state(self._solutions[inertia])
        return True

    def release(self) -> None:
        """Free the Jacobian's factors. A later `solve` makes new ones if it needs them."""
        if self._solver:
            self._solver.destroy()
        self._solver = None

    def pressure_drop(self) -> float:
        """Return the mean pressure on the inlet less that on the outlet."""
        return self._mean_pressure("inlet_pressure") - self._mean_pressure("outlet_pressure")

    def force(self, facets: np.ndarray) -> np.ndarray:
        """Return the force of the liquid on the walls that these facets make up, from the equations' reactions."""
        residual = self._assembly.vector("residual")
        reactions = []
        for axis in range(self._dimensions):
            unknowns = self._velocity_on(facets, axis)
            owned = unknowns[unknowns < len(residual)]
            reactions.append(self._global_sum(residual[owned]))
        return -np.array(reactions)

    def _state_rows(self) -> np.ndarray:
        """Return a copy of this rank's rows of `state`."""
        return self._assembly.owned_rows(self.state.x.array)

    def _set_state(self, rows: np.ndarray) -> None:
        self._assembly.fill(self.state, rows)

    def _global_sum(self, values: np.ndarray) -> float:
        return float(sum_over_ranks(self._comm, np.array([values.sum()]))[0])

    def _mean_pressure(self, form_name: str) -> float:
        weights = self._assembly.vector(form_name)
        return self._global_sum(weights * self._state_rows()) / self._global_sum(weights)

    def _velocity_on(self, facets: np.ndarray, axis: int) -> np.ndarray:
        """Return the unknowns of one component of the velocity on these facets, with those that other ranks own."""
        return dolfinx.fem.locate_dofs_topological(self.functions.sub(0).sub(axis), self._dimensions - 1, facets)

    def _velocity_rows(self, facets: np.ndarray, axes: Iterable[int]) -> np.ndarray:
        """Return for each of this rank's rows whether it is one of these components of the velocity on the facets."""
        is_marked = np.zeros(len(self.state.x.array), bool)
        for axis in axes:
            is_marked[self._velocity_on(facets, axis)] = True
        return is_marked[: self._assembly.owned_count]

    def _developed_inflow(self, is_free: np.ndarray) -> np.ndarray:
        """Return this rank's rows of a state that has the fully developed profile on the inlet, and is 0 elsewhere.

        `is_free` marks the rows of the velocity's first component that lie on the inlet but on no wall.
        """
        rows = np.zeros(self._assembly.owned_count)
        rows[is_free] = self._inlet_speeds(is_free)
        # Turn each speed into a velocity along the inlet's normal, and scale them to a flow rate of 1.
        inflow_weights = self._assembly.vector("inflow")
        nodes = np.unique(self.velocity_unknowns.reshape(-1, self._dimensions), axis=0)
        nodes = nodes[nodes[:, 0] < self._assembly.owned_count]
        inward = sum_over_ranks(self._comm, inflow_weights[nodes].sum(axis=0))
        rows[nodes] = rows[nodes[:, :1]] * inward
        return rows / self._global_sum(rows * inflow_weights)

    def _inlet_speeds(self, is_free: np.ndarray) -> np.ndarray:
        """Solve Poisson's equation on the inlet for the rows that are marked. They are few, so one rank does it."""
        comm = self._comm
        matrix_parts = comm.gather(self._assembly.matrix("inlet_laplacian")[is_free])
        load = gather(comm, self._assembly.vector("inlet_load")[is_free])
        unknowns_by_rank = comm.allgather(self._first_row + np.flatnonzero(is_free))
        columns = np.concatenate(unknowns_by_rank)
        if not columns.size:
            raise InputError("The mesh has no node within its inlet. Mesh the inlet more finely.")
        speeds = None
        if comm.rank == 0:
            speeds = np.atleast_1d(spsolve(sparse.vstack(matrix_parts).tocsc()[:, columns], load))
        first = sum(len(unknowns) for unknowns in unknowns_by_rank[: comm.rank])
        return comm.bcast(speeds)[first : first + len(unknowns_by_rank[comm.rank])]

    def _jacobian(self) -> sparse.csr_array:
        """Return this rank's rows of the Jacobian at `state`. Fixed unknowns get the identity's rows and columns."""
        matrix = self._assembly.matrix("jacobian")
        row_count = matrix.shape[0]
        is_fixed_column = np.concatenate(self._comm.allgather(self._is_fixed))
        entry_rows = np.repeat(np.arange(row_count), np.diff(matrix.indptr))
        is_diagonal = matrix.indices == self._first_row + entry_rows
        matrix.data[self._is_fixed[entry_rows] | is_fixed_column[matrix.indices]] = 0.0
        matrix.data[is_diagonal & self._is_fixed[entry_rows]] = 1.0
        # In Stokes's equations the velocity's components do not meet, so most entries are zero.
        is_kept = (matrix.data != 0) | is_diagonal
        row_lengths = np.bincount(entry_rows[is_kept], minlength=row_count)
        row_starts = np.append(0, np.cumsum(row_lengths)).astype(PETSc.IntType)
        return sparse.csr_array((matrix.data[is_kept], matrix.indices[is_kept], row_starts), matrix.shape)

    def _factorise(self) -> None:
        """Give MUMPS the Jacobian at `state`."""
        self._matrix = as_petsc(self._jacobian(), self._comm)
        self.release()
        is_symmetric = not self._inertia.value
        self._solver = PETSc.KSP().create(self._comm)
        if is_symmetric:
            self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._solver.setOperators(self._matrix)
        self._solver.setType("preonly")
        factors = self._solver.getPC()
        factors.setType("cholesky" if is_symmetric else "lu")
        factors.setFactorSolverType("mumps")
        factors.setFactorSetUpSolverType()
        factors.getFactorMatrix().setMumpsIcntl(_MUMPS_WORKSPACE_CONTROL, _MUMPS_SPARE_WORKSPACE)

    def _newton_step(self) -> float:
        """Take one step of Newton's method on the factors that stand. Return its size, as a share of the velocity."""
        assert self._solver is not None
        step, residual = self._matrix.createVecs()
        residual.array[:] = np.where(self._is_fixed, 0.0, self._assembly.vector("residual"))
        self._solver.solve(residual, step)
        # With inertia, a failure shows in the step's size, and continuation then tries a slower flow.
        if self._solver.getConvergedReason() < 0 and not self._inertia.value:
            code = self._solver.getPC().getFactorMatrix().getMumpsInfog(1)
            raise SolveError(
                f"The flow could not be solved (MUMPS error {code}). If memory ran out, use a coarser mesh. "
                "In a mesh of your own, see that every passage is at least two cells wide."
            )
        rows = self._state_rows() - step.array
        self._set_state(rows)
        is_velocity = np.isin(np.arange(len(rows)), self.pressure_unknowns, invert=True)
        return float(np.sqrt(self._global_sum(step.array[is_velocity] ** 2) / self._global_sum(rows[is_velocity] ** 2)))

    def _newton(self, inertia: float) -> bool:
        """Iterate from `state` to the flow with this inertia, and return whether that converged.

        Old factors serve for as long as the steps shrink fast. The comparisons are written so that NaN fails them.
        """
        self._inertia.value = inertia
        least_change = 1.0  # a step as large as the velocity itself is no progress
        use_new_jacobian = not self._solver
        for _ in range(_MAX_ITERATIONS):
            if use_new_jacobian:
                self._factorise()
            before = self._state_rows()
            change = self._newton_step()
            if change < _CONVERGED_CHANGE:
                return True
            if not change < least_change:
                if use_new_jacobian:
                    return False
                # Old factors may be to blame, so undo the step and take it again with new ones.
                self._set_state(before)
            use_new_jacobian = not change < _SLOW_CONTRACTION * least_change
            least_change = min(least_change, change)
        return False

"""A chip's dolfinx matrices, and solves with them, as a reduction takes them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ...model.errors import SolveError
from ...model.geometry.channel import Channel
from ...numerics.transport import Anchor
from ..domains.chip_space import ChipSpace
from ..stepping.linear_solver import as_petsc, overlap
from ..transport.assembly import Assembler

# In m^2/s. With it, SUPG's term is lost in rounding.
_ENDLESS = 1e10


class ReducibleChip(Assembler):
    """A `Reducible`."""

    def __init__(self, space: ChipSpace, channel: Channel) -> None:
        super().__init__(space, channel)
        self.comm, self.points = space.comm, space.nodes
        self.length, self.unit_volume = space.height, space.unit_volume(channel)
        self._direct, self.iterations = space.mesh.geometry.dim == 2, 0

    def anchor(self, flow_rate: float, diffusivity: float) -> Anchor:
        space, steadied, some = self._space, min(diffusivity, _ENDLESS), self._channel.diffusivity
        space.set_flow(self._channel, flow_rate)
        carrying, spreading = (self._operator(own, steadied)[0] for own in (0.0, some))
        spreading.data = (spreading.data - carrying.data) / some
        carrying.data /= flow_rate
        mass = space.matrix("mass")
        carrying.indices = spreading.indices = mass.indices
        return Anchor(mass, carrying, spreading, space.vector("outflow") / flow_rate)

    @contextmanager
    def solver(self, matrix: sparse.csr_array, accuracy: float) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
        spread, solvers = as_petsc(matrix, self.comm), list[Any]()
        solution, load = spread.createVecs()

        def solve(values: np.ndarray) -> np.ndarray:
            load.array[:] = values
            if not solvers:
                solvers.append(self._krylov(spread, accuracy))
            solvers[-1].solve(load, solution)
            self.iterations += solvers[-1].its
            if solvers[-1].getConvergedReason() > 0:
                return solution.array.copy()
            if self._direct:
                raise SolveError("A solve for the chip's reduction failed. Use --model fem, or a better mesh.")
            self._direct = True
            solvers.append(self._krylov(spread, accuracy))
            return solve(values)

        try:
            yield solve
        finally:
            self._direct = self._space.mesh.geometry.dim == 2
            for own in (*solvers, solution, load, spread):
                own.destroy()

    def _krylov(self, matrix: Any, accuracy: float) -> Any:
        solver = PETSc.KSP().create(self.comm)
        solver.setOperators(matrix)
        solver.setType("gmres")
        solver.setTolerances(rtol=accuracy, max_it=600)
        if self._direct:
            solver.getPC().setType("lu")
            solver.getPC().setFactorSolverType("mumps")
        elif self._space.subdomain is not None:
            overlap(solver.getPC(), self._space.subdomain)
        return solver

"""PETSc's solves with mass + c * transport + the wall's terms."""

import re
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ...model.errors import InputError, SolveError, warn
from ..transport.block_system import Stack
from .petsc_options import SMALL, candidates, parse

_PREFIX = "flowsense_"
#: The share of the right-hand side that a solve may leave over, and how many corrections may bring it there.
_RESIDUAL, _CORRECTIONS = 1e-9, 10
#: No system is this large unless the chemistry has run away.
_RUNAWAY = 1e100
#: PETSc's codes for a lack of memory, a zero pivot, a failure in another library, and no convergence.
_FAILURES = (55, 71, 76, 81, 82, 91)
#: By what factor a step may change before incomplete factors are made anew.
_LAG = 3.0
_PC = PETSc.PC.FailedReason


def as_petsc(rows: sparse.csr_array, comm: Any) -> Any:
    """A square matrix from each rank's rows. On one rank it shares their memory."""
    arrays, size = (rows.indptr, rows.indices, rows.data), (rows.shape, rows.shape)
    if comm.size == 1:
        return PETSc.Mat().createAIJWithArrays(size, arrays, comm=comm)
    return PETSc.Mat().createAIJ(size, csr=arrays, comm=comm)


def overlap(preconditioner: Any, subdomain: np.ndarray) -> None:
    """Each rank factorises these unknowns, in this order: those of all its cells, whoever owns them."""
    preconditioner.setType("asm")
    preconditioner.setASMOverlap(0)
    preconditioner.setASMSortIndices(False)
    preconditioner.setASMLocalSubdomains(
        1, [PETSc.IS().createGeneral(subdomain.astype(PETSc.IntType), PETSc.COMM_SELF)]
    )


def two_levels(preconditioner: Any, matrix: Any, groups: np.ndarray) -> Any:
    """Solve exactly for what is constant on each of the ranks' `groups` of rows. Returns the smoother for the rest."""
    comm, count = matrix.comm.tompi4py(), int(groups.max(initial=-1)) + 1
    numbers = (groups + (comm.exscan(count) or 0)).astype(PETSc.IntType)
    rows = np.arange(len(groups) + 1, dtype=PETSc.IntType), numbers, np.ones(len(groups))
    spreading = PETSc.Mat().createAIJ(((len(groups), None), (count, None)), csr=rows, comm=comm)
    preconditioner.setType("mg")
    preconditioner.setMGLevels(2)
    preconditioner.setMGInterpolation(1, spreading)
    coarse, fine = preconditioner.getMGCoarseSolve(), preconditioner.getMGSmoother(1)
    coarse.setOperators(matrix.ptap(spreading))
    coarse.getPC().setType("lu")
    coarse.getPC().setFactorSolverType("mumps" if comm.size > 1 else "petsc")
    fine.setType("richardson")
    fine.setTolerances(max_it=1)
    fine.getPC().setType("bjacobi")
    return fine.getPC()


def _name(reasons: Any, code: int) -> str:
    return next((name for name, value in vars(reasons).items() if name.isupper() and value == code), str(code))


def _last_line(error: Exception) -> str:
    return re.sub(r"^\[\d+\]", "", str(error).strip().split("\n")[-1]).strip()


class LinearSolver:
    """Fill `rhs`, call `solve`, and read `solution`. Both are this rank's part, shared with PETSc."""

    def __init__(
        self,
        comm: Any,
        stack: Stack,
        kind: str,
        petsc_options: str,
        dimensions: int = 2,
        subdomain: np.ndarray | None = None,
    ) -> None:
        """Iterations count on unknowns that are sorted downstream. See `overlap` for the `subdomain`."""
        self._comm, self._stack, self._flow = comm, stack, -1
        self._subdomain = subdomain if len(stack.parts) == 1 else None
        self.use(0)
        self._matrix = self._mass.duplicate()
        self._wall = (stack.wall_unknowns + self._matrix.getOwnershipRange()[0]).astype(PETSc.IntType)
        sizes = self._mass.getSizes()[0]
        self.rhs, self.solution, self._diagonal = (np.zeros(sizes[0]) for _ in range(3))
        self._b, self._x, self._d = (
            PETSc.Vec().createWithArray(array, sizes, comm=comm) for array in (self.rhs, self.solution, self._diagonal)
        )
        self._given = parse(petsc_options)
        inherited = PETSc.Options(_PREFIX).getAll()
        #: Where the user's options come from. Empty if there are none.
        self._source = " and ".join(["--petsc-options"] * bool(self._given) + ["$PETSC_OPTIONS"] * bool(inherited))
        self._inherited, chosen = inherited, inherited | self._given
        self._options, *self._fallbacks = candidates(kind, chosen, sizes[1], comm.size, len(stack.parts), dimensions)
        #: Why the last solve failed, with the mend. None if it did not, or if its input was at fault.
        self.failure: str | None = None
        self.factorisations = self.iterations = 0
        self._factored = self._last = np.inf
        #: The gain in step length that pays for a new factorisation, whose cost outgrows that of a solve.
        self.worthwhile = 1.6 if sizes[1] < SMALL or self._fallbacks else 3.0

    def use(self, flow: int) -> None:
        """Take the matrices of another flow rate, from the next `update` on."""
        if flow != self._flow:
            self._flow, self.stacked = flow, self._stack.at(flow)
            self._mass, self._transport = (
                as_petsc(own, self._comm) for own in (self.stacked.mass, self.stacked.operator)
            )

    def update(self, c: float, robin: np.ndarray) -> None:
        """`robin` is added where the fields meet, as [node, field, field]."""
        same, add = PETSc.Mat.Structure.SAME_NONZERO_PATTERN, PETSc.InsertMode.ADD_VALUES
        self._transport.copy(self._matrix, same)
        self._matrix.aypx(c, self._mass, same)
        self._robin = robin
        if robin.shape[1] == 1:
            self._diagonal[:] = np.bincount(self._stack.wall_unknowns[:, 0], robin[:, 0, 0], len(self._diagonal))
            self._matrix.setDiagonal(self._d, add)
        else:
            if len(robin):
                self._matrix.setValuesRCV(self._wall, self._wall, robin.reshape(len(robin), -1), add)
            self._matrix.assemble()
        if not self.factorisations:
            self._set_up()
        elif self._fallbacks[1:]:
            # Incomplete factors of a step not too unlike this one cost fewer iterations than new ones are worth.
            kept = c != self._last and 1 / _LAG < c / self._factored < _LAG and self._ksp.its < 10
            self._ksp.getPC().setReusePreconditioner(kept)
            self._factored = self._factored if kept else c
        self._last = c
        self.factorisations += 1

    def _set_up(self) -> None:
        """Options live in PETSc's global database only while they are read, so solvers do not share them."""
        database, self._ksp = PETSc.Options(_PREFIX), PETSc.KSP().create(self._comm)
        self._ksp.setOptionsPrefix(_PREFIX)
        self._ksp.setOperators(self._matrix)
        ours = {name: value for name, value in self._options.items() if (name, value) not in self._inherited.items()}
        try:
            for name, value in ours.items():
                database.setValue(name, value)
            self._ksp.setFromOptions()
            if self._subdomain is not None and self._fallbacks[1:]:
                overlap(self._ksp.getPC(), self._subdomain)
            self._ksp.setUp()
            self._ksp.getPC().setUpOnBlocks()
            unread = [name for name in self._given if not PETSc.Options().used(_PREFIX + name)]
        except PETSc.Error as error:
            if self._source and error.ierr not in _FAILURES:
                raise InputError(f"{self._source}: PETSc refused them: {_last_line(error)}") from None
            raise SolveError(self._explain(_last_line(error))) from None
        finally:
            for name in ours:
                database.delValue(name)
                if name in self._inherited:
                    database.setValue(name, self._inherited[name])
        if unread:
            warn(f"This PETSc solver has no use for {', '.join('-' + name for name in unread)}. Check the spelling.")

    def apply_mass(self, values: np.ndarray) -> None:
        """Set `rhs` to the mass matrix times `values`. Spends `solution`."""
        self.solution[:] = values
        self._mass.mult(self._x, self._b)

    def solve(self) -> bool:
        """False, on every rank, if it failed in a way that a shorter step might mend."""
        # PETSc caches norms, and cannot see writes that go through NumPy.
        self._b.stateIncrease()
        self._x.stateIncrease()
        self.failure = None
        while self._fallbacks:
            guess = self.solution.copy()
            if self._apply(self._b, self._x) or not self.failure:
                return self._ksp.getConvergedReason() > 0
            self.solution[:], self.failure, self._options = guess, None, self._fallbacks.pop(0)
            self._x.stateIncrease()
            self._ksp.destroy()
            self._set_up()
        # PETSc calls whatever `preonly` gives converged, and a user's solver may be exact or not.
        return self._apply(self._b, self._x) and (not self._source or self._correct())

    def _apply(self, b: Any, x: Any) -> bool:
        try:
            self._ksp.solve(b, x)
        except PETSc.Error as error:
            raise SolveError(self._explain(_last_line(error))) from None
        self.iterations += self._ksp.its
        if (reason := self._ksp.getConvergedReason()) > 0:
            return True
        if self._has_run_away():
            return False
        pc = self._ksp.getPC()
        if not (fault := max(self._comm.allgather(pc.getFailedReason()), key=abs)):
            name = _name(PETSc.KSP.ConvergedReason, reason)
            self.failure = self._explain(f"it did not converge ({name} after {self._ksp.its} iterations)")
            return False
        cause = f"its factorisation failed ({_name(_PC, fault)})"
        if pc.getFactorSolverType() == "mumps":
            cause += f", with MUMPS error {pc.getFactorMatrix().getMumpsInfog(1)}"
        if fault == _PC.FACTOR_OUTMEMORY:
            cause += ". It lacks memory or workspace; for MUMPS, raise -mat_mumps_icntl_14, the per cent to spare"
        self.failure = self._explain(cause)
        if fault in (_PC.FACTOR_OUTMEMORY, _PC.FACTOR_OTHER):
            raise SolveError(self.failure)
        return False

    def _correct(self) -> bool:
        """Measure the true residual, and solve for it again for as long as that helps."""
        residual, correction, last = self._b.duplicate(), self._matrix.getDiagonal(), np.inf
        try:
            correction.pointwiseMult(correction, self._x)
            size, one = self._b.norm(PETSc.NormType.N1), PETSc.NormType.N1
            # On thin cells, rounding alone leaves more than the allowed share.
            allowed = _RESIDUAL * size + 1e-14 * correction.norm(one)
            for attempt in range(_CORRECTIONS + 1):
                self._matrix.mult(self._x, residual)
                residual.aypx(-1.0, self._b)
                if (left := residual.norm(one)) <= allowed < np.inf:
                    return True
                if not left < last or attempt == _CORRECTIONS:
                    break
                last = left
                correction.zeroEntries()
                if not self._apply(residual, correction):
                    return False
                self._x.axpy(1.0, correction)
        finally:
            residual.destroy()
            correction.destroy()
        if not self._has_run_away():
            self.failure = self._explain(
                f"it is not exact, and leaves {left / max(size, 1e-300):.1e} of the right-hand side unsolved. "
                "It needs an exact factorisation, or a Krylov method such as -ksp_type gmres with a tight -ksp_rtol"
            )
        return False

    def _has_run_away(self) -> bool:
        tame = all((np.abs(values) < _RUNAWAY).all() for values in (self.rhs, self._robin))
        return not all(self._comm.allgather(tame))

    def _explain(self, cause: str) -> str:
        method = f"-ksp_type {self._ksp.getType()} -pc_type {self._ksp.getPC().getType()}"
        other = "iterative" if self._options["ksp_type"] == "preonly" else "direct"
        mend = f"Change or drop {self._source}" if self._source else f"Try --linear-solver {other}"
        return f"The linear solver ({method}) failed: {cause.rstrip('.')}. {mend}."

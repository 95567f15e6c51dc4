"""Surviving the failure of a further solve, so that a run keeps the result that it has."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

from petsc4py import PETSc

from ...model.errors import InputError, SolveError
from ...numerics.runtime.mpi import on_root

# PETSC_ERR_MEM, in petscerror.h.
_PETSC_OUT_OF_MEMORY = 55
_OUT_OF_MEMORY = "It ran out of memory."


@dataclass(frozen=True)
class Setback:
    """Why a further solve gave no result, in whole sentences."""

    reason: str


def attempt_mesh[T](comm: MPI.Comm, make: Callable[[], T]) -> T | Setback | None:
    """Make a mesh on rank 0, which alone gets it. If it is refused or cannot be made, all ranks get a `Setback`."""

    def make_within_memory() -> T:
        try:
            return make()
        except MemoryError:
            raise SolveError(_OUT_OF_MEMORY) from None

    try:
        return on_root(comm, make_within_memory)
    except (InputError, SolveError) as error:
        return Setback(str(error))


def attempt_solve[T](comm: MPI.Comm, solve: Callable[[], T]) -> T | Setback:
    """Return the result of a solve that all ranks call together, or a `Setback` if it fails or memory runs out.

    One of several ranks that finds no memory cannot tell the others, which wait for it. Its failure is raised.
    """
    try:
        return solve()
    except InputError as error:  # A finer flow may cross a limit, such as that on backflow, which the last one kept.
        return Setback(str(error))
    except (SolveError, MemoryError, PETSc.Error) as error:
        if comm.size == 1 and _lacked_memory(error):
            return Setback(_OUT_OF_MEMORY)
        if isinstance(error, SolveError) and not _lacked_memory(error):
            return Setback(str(error))
        raise


def _lacked_memory(error: BaseException | None) -> bool:
    """Say whether an error is a failed allocation, or was raised in answer to one."""
    while error:
        if isinstance(error, MemoryError) or (isinstance(error, PETSc.Error) and error.ierr == _PETSC_OUT_OF_MEMORY):
            return True
        error = error.__context__
    return False

"""Whether this process is one of several MPI ranks. A lone process never loads MPI to find out."""

import os
import sys
from collections.abc import Callable
from typing import Any

from ..model.errors import SolveError
from ..numerics.runtime.signals import forget_launcher, loading

_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE")
# Launchers that set one of these may leave the size to MPI.
_RANK_VARIABLES = ("PMIX_RANK", "PMI_PORT")


def _launched() -> int | None:
    """How many ranks a launcher says that it started."""
    sizes = (os.environ.get(name, "") for name in _SIZE_VARIABLES)
    return max((int(size) for size in sizes if size.isdecimal()), default=None)


def leave_a_job_of_one() -> None:
    """A lone rank needs nothing of its launcher, whose connection may have stayed with a parent process."""
    if _launched() == 1:
        forget_launcher()


def world() -> Any:
    """MPI's world communicator if it has more than one rank, or else None."""
    launched = _launched() or 1
    if launched == 1 and not any(map(os.environ.get, _RANK_VARIABLES)) and "mpi4py.MPI" not in sys.modules:
        return None
    try:
        with loading("mpi4py.MPI"):
            from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise SolveError(f"Running under mpiexec needs mpi4py ({error}). Install it, or run without mpiexec.") from None
    if MPI.COMM_WORLD.size < launched:
        raise SolveError("This mpiexec belongs to another MPI than mpi4py does. Use the one beside flowsense.")
    return MPI.COMM_WORLD if MPI.COMM_WORLD.size > 1 else None


def is_root() -> bool:
    return (comm := world()) is None or comm.rank == 0


def root_does(work: Callable[[], object]) -> None:
    """Run `work` on rank 0 only. Every rank gets its failure."""
    if (comm := world()) is None:
        work()
        return
    from ..numerics.runtime.mpi import on_root

    on_root(comm, work)

"""Whether this process is one of several MPI ranks. A lone process never loads MPI to find out."""

import os
import sys
from collections.abc import Callable
from typing import Any

from ..model.errors import SolveError
from ..numerics.runtime.signals import forget_launcher, preserving_process_state_on_import

# MPI launchers give the count of ranks in one of these environment variables.
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE")
# Launchers that set one of these may leave the size to MPI.
_RANK_VARIABLES = ("PMIX_RANK", "PMI_PORT")


def _launched_rank_count() -> int | None:
    """Return how many ranks a launcher says that it started, or None if none says."""
    sizes = (os.environ.get(name, "") for name in _SIZE_VARIABLES)
    return max((int(size) for size in sizes if size.isdecimal()), default=None)


def forget_launcher_if_alone() -> None:
    """Detach this process from a launcher that started only one rank.

    A lone rank needs nothing of its launcher, whose connection may have stayed with a parent process.
    """
    if _launched_rank_count() == 1:
        forget_launcher()


def world() -> Any:
    """Return MPI's world communicator if it has more than one rank, or else None.

    Raises SolveError under a launcher if mpi4py is missing, or belongs to another MPI.
    """
    launched = _launched_rank_count() or 1
    may_have_peers = launched != 1 or any(os.environ.get(name) for name in _RANK_VARIABLES)
    if not may_have_peers and "mpi4py.MPI" not in sys.modules:
        return None
    try:
        with preserving_process_state_on_import("mpi4py.MPI"):
            from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise SolveError(f"Running under mpiexec needs mpi4py ({error}). Install it, or run without mpiexec.") from None
    if MPI.COMM_WORLD.size < launched:
        raise SolveError("This mpiexec belongs to another MPI than mpi4py does. Use the one beside flowsense.")
    return MPI.COMM_WORLD if MPI.COMM_WORLD.size > 1 else None


def is_root() -> bool:
    """Return whether this process is rank 0, or runs alone."""
    comm = world()
    return comm is None or comm.rank == 0


def run_on_root(work: Callable[[], object]) -> None:
    """Run `work` on rank 0 only. All ranks must call this, and if the work fails, all raise its error."""
    comm = world()
    if comm is None:
        work()
        return
    from ..numerics.runtime.mpi import on_root

    on_root(comm, work)

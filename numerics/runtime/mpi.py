"""Work that MPI ranks do together. Every rank must call each of these.

Callers bring the communicator, `comm`, so nothing here loads MPI.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...model.errors import InputError, SolveError

#: A failure travels between ranks as the name of its class and its message.
_ERRORS = {error.__name__: error for error in (InputError, SolveError)}


def on_root[T](comm: Any, work: Callable[[], T]) -> T | None:
    """Run `work` on rank 0, which alone gets the result. Its InputError or SolveError is raised on every rank."""
    result = failure = None
    if comm.rank == 0:
        try:
            result = work()
        except (InputError, SolveError) as error:
            failure = type(error).__name__, str(error)
    _raise_if_failed(comm.bcast(failure))
    return result


def on_each(comm: Any, work: Callable[[], object]) -> None:
    """Run `work` on every rank. The InputError or SolveError of the first rank that has one is raised on all."""
    failure = None
    try:
        work()
    except (InputError, SolveError) as error:
        failure = type(error).__name__, str(error)
    for reported in comm.allgather(failure):
        _raise_if_failed(reported)


def _raise_if_failed(failure: tuple[str, str] | None) -> None:
    if failure:
        name, message = failure
        raise _ERRORS[name](message)


def sum_over_ranks(comm: Any, values: np.ndarray) -> np.ndarray:
    """Return the sum of `values` over the ranks, as a new array on every rank."""
    if comm.size == 1:
        return values.copy()
    out = np.empty_like(values)
    comm.Allreduce(np.ascontiguousarray(values), out)
    return out


def gather(comm: Any, rows: np.ndarray) -> np.ndarray:
    """Return every rank's rows in rank order, on rank 0. The other ranks get no rows."""
    parts = comm.gather(rows)
    return np.concatenate(parts) if comm.rank == 0 else rows[:0]


class Halo:
    """Fetches the rows of a distributed array that this rank's part of a sparse matrix multiplies.

    The array's rows are spread over the ranks in order, and this rank has `owned` of them. `columns` holds the global
    numbers of the columns in which its part of the matrix has entries.
    """

    def __init__(self, comm: Any, owned: int, columns: np.ndarray) -> None:
        first_rows = np.cumsum([0, *comm.allgather(owned)])
        self._comm = comm
        self._first = first_rows[comm.rank]
        self._owned = owned
        self._ghosts = np.unique(columns[(columns < self._first) | (columns >= self._first + owned)])
        wanted_by_owner = np.split(self._ghosts, np.searchsorted(self._ghosts, first_rows[1:-1]))
        self._rows_to_send = [wanted - self._first for wanted in comm.alltoall(wanted_by_owner)]

    def local(self, columns: np.ndarray) -> np.ndarray:
        """Return the places in an `extended` array of these global column numbers. This needs no other rank."""
        places = columns - self._first
        is_ghost = (places < 0) | (places >= self._owned)
        places[is_ghost] = self._owned + np.searchsorted(self._ghosts, columns[is_ghost])
        return places

    def extended(self, rows: np.ndarray) -> np.ndarray:
        """Return this rank's `rows` of an array, followed by those that it needs from other ranks."""
        if self._comm.size == 1:
            return rows
        return np.concatenate([rows, *self._comm.alltoall([rows[places] for places in self._rows_to_send])])

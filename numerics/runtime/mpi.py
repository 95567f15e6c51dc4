"""Work that MPI ranks do together. Callers bring the communicator, so nothing here loads MPI."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...model.errors import InputError, SolveError

_KINDS = {kind.__name__: kind for kind in (InputError, SolveError)}


def on_root[T](comm: Any, work: Callable[[], T]) -> T | None:
    """Run `work` on rank 0, which alone gets the result. Every rank gets its failure."""
    result, failure = None, None
    if comm.rank == 0:
        try:
            result = work()
        except (InputError, SolveError) as error:
            failure = type(error).__name__, str(error)
    if failure := comm.bcast(failure):
        raise _KINDS[failure[0]](failure[1])
    return result


def on_each(comm: Any, work: Callable[[], object]) -> None:
    """Run `work` on every rank. All get the first one's failure."""
    failure = None
    try:
        work()
    except (InputError, SolveError) as error:
        failure = type(error).__name__, str(error)
    if failure := next(filter(None, comm.allgather(failure)), None):
        raise _KINDS[failure[0]](failure[1])


def total(comm: Any, values: np.ndarray) -> np.ndarray:
    """The sum over ranks, on every rank."""
    if comm.size == 1:
        return values.copy()
    out = np.empty_like(values)
    comm.Allreduce(np.ascontiguousarray(values), out)
    return out


def gather(comm: Any, rows: np.ndarray) -> np.ndarray:
    """Every rank's rows in rank order, on rank 0. The other ranks get no rows."""
    parts = comm.gather(rows)
    return np.concatenate(parts) if comm.rank == 0 else rows[:0]


class Halo:
    """The rows that a rank's part of a matrix reaches, of any array spread over the ranks as its columns are."""

    def __init__(self, comm: Any, owned: int, columns: np.ndarray) -> None:
        firsts = np.cumsum([0, *comm.allgather(owned)])
        self._comm, self._first, self._owned = comm, firsts[comm.rank], owned
        self._others = np.unique(columns[(columns < self._first) | (columns >= self._first + owned)])
        asked = np.split(self._others, np.searchsorted(self._others, firsts[1:-1]))
        self._sent = [own - self._first for own in comm.alltoall(asked)]

    def local(self, columns: np.ndarray) -> np.ndarray:
        """Their places in an `extended` array."""
        places = columns - self._first
        outside = (places < 0) | (places >= self._owned)
        places[outside] = self._owned + np.searchsorted(self._others, columns[outside])
        return places

    def extended(self, rows: np.ndarray) -> np.ndarray:
        if self._comm.size == 1:
            return rows
        return np.concatenate([rows, *self._comm.alltoall([rows[own] for own in self._sent])])

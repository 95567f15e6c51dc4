"""Timing that leaves compilation out."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class _Compiling(threading.local):
    """How long each thread has spent on compiling, or waiting for it."""

    seconds = 0.0


_spent = _Compiling()


@contextmanager
def compiling() -> Iterator[None]:
    """Marks a stretch that `stopwatch` leaves out."""
    before, start = _spent.seconds, time.perf_counter()
    try:
        yield
    finally:
        _spent.seconds = before + time.perf_counter() - start


@contextmanager
def stopwatch() -> Iterator[Callable[[], float]]:
    """Yields a function that gives the wall time so far, less compiling and loading compiled code."""
    start = time.perf_counter() - _spent.seconds
    yield lambda: time.perf_counter() - _spent.seconds - start

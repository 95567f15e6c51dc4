"""Timing that leaves compilation out."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class _CompileTime(threading.local):
    """How long each thread has spent on compiling, or on waiting for it."""

    seconds = 0.0


_compile_time = _CompileTime()


@contextmanager
def compiling() -> Iterator[None]:
    """Mark a stretch that `stopwatch` leaves out. Such stretches may be nested."""
    before = _compile_time.seconds
    start = time.perf_counter()
    try:
        yield
    finally:
        _compile_time.seconds = before + time.perf_counter() - start


@contextmanager
def stopwatch() -> Iterator[Callable[[], float]]:
    """Yield a function that gives the wall time so far in s, less that spent on compiling and loading compiled code."""
    start = time.perf_counter() - _compile_time.seconds
    yield lambda: time.perf_counter() - _compile_time.seconds - start

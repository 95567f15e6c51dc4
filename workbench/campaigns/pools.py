"""Spreading a campaign's points over MPI ranks, or over local processes."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from typing import Any

from ...numerics.runtime.signals import forget_launcher
from .plan import Point
from .point import failure

type Work = Callable[[Point], dict[str, Any]]
type Finish = Callable[[int, dict[str, Any]], None]


def over_ranks(executor: Executor, work: Work, points: dict[int, Point], finish: Finish) -> None:
    """The other ranks take points from the front of the queue, and this one from the back."""
    failures: list[Exception] = []
    finished = threading.Semaphore(0)

    def collect(number: int, future: Future[dict[str, Any]]) -> None:
        try:
            if not future.cancelled():
                finish(number, future.result())
        except Exception as error:  # a callback's own exception would only be logged
            failures.append(error)
        finished.release()

    futures = {number: executor.submit(work, point) for number, point in points.items()}
    try:
        for number, future in futures.items():
            future.add_done_callback(partial(collect, number))
        for number, future in reversed(futures.items()):
            if not failures and future.cancel():
                finish(number, work(points[number]))
    finally:
        for future in futures.values():
            future.cancel()
    for _ in futures:
        finished.acquire()
    if failures:
        raise failures[0]


def _start_worker() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it, however it ends."""
    forget_launcher()  # or MPI would take this process for the parent's rank
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent

    def watch() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def over_processes(workers: int, work: Work, points: dict[int, Point], finish: Finish) -> None:
    """Each worker is a pool of its own, so that a crash is pinned on its point and spares the others."""
    new_pool = partial(ProcessPoolExecutor, 1, multiprocessing.get_context("spawn"), _start_worker)
    others = set(multiprocessing.active_children())
    queue: Iterator[int] = iter(points)
    running: dict[Future[dict[str, Any]], tuple[int, Executor]] = {}

    def feed(pool: Executor) -> None:
        if (number := next(queue, None)) is None:
            pool.shutdown()
        else:
            running[pool.submit(work, points[number])] = number, pool

    try:
        for _ in range(min(workers, len(points))):
            feed(new_pool())
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                number, pool = running.pop(future)
                try:
                    record = future.result()
                except BrokenProcessPool:
                    # A signal to the whole process group reaches us a moment after the worker. That is no crash.
                    time.sleep(0.5)
                    record, pool = failure("The worker process died, perhaps for want of memory."), new_pool()
                finish(number, record)
                feed(pool)
    finally:
        for child in set(multiprocessing.active_children()) - others:
            child.kill()

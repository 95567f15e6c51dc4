"""Running a campaign to its end, from wherever it stands."""

import itertools
import os
import signal
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any, cast

from ...model.errors import InputError, Interrupted
from ...model.solver import Progress
from ..ranks import world
from ..solvers.registry import check_fem
from .plan import Plan
from .point import run_point
from .pools import over_processes, over_ranks
from .report import write_outputs
from .store import open_store


def run_campaign(
    plan: Plan, folder: Path, workers: int | None, restart: bool, progress: Progress
) -> dict[str, Any] | None:
    """The summary, on rank 0. The other ranks work, and get None."""
    if workers is not None and (workers < 1 or world()):
        raise InputError("--workers takes 1 or more, and has no place under mpiexec, whose ranks are the workers.")
    check_fem()
    if world() is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return _lead(plan, folder, restart, progress, workers or cores)

    from mpi4py.futures import MPICommExecutor

    if world().rank:
        # Rank 0 hears these too, and then lets each point in progress finish.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
    with MPICommExecutor(world()) as executor:
        return None if executor is None else _lead(plan, folder, restart, progress, cast(Executor, executor))


def _lead(plan: Plan, folder: Path, restart: bool, progress: Progress, helpers: int | Executor) -> dict[str, Any]:
    with open_store(folder, plan, restart) as store:
        points = {number: store.points[number] for number in store.pending()}
        resumed = len(store.points) - len(points)
        count = itertools.count(resumed + 1)

        def finish(number: int, record: dict[str, Any]) -> None:
            store.write(number, record)
            progress(next(count) / len(store.points))

        work = partial(run_point, plan.settings)
        try:
            if isinstance(helpers, int):
                over_processes(helpers, work, points, finish)
            else:
                over_ranks(helpers, work, points, finish)
        except KeyboardInterrupt as stop:
            done = len(store.points) - len(store.pending())
            message = f"Stopped with {done} of {len(store.points)} points saved. Run the same command again to resume."
            raise Interrupted(
                message.replace("command", "command without --restart") if restart else message,
                getattr(stop, "signal_number", 2),
            ) from None
        return write_outputs(plan, store) | {"resumed": resumed}

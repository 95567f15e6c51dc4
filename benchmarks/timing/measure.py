"""Timing calls and processes."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from flowsense.numerics.runtime.clock import stopwatch


def timed[T](work: Callable[[], T], repeats: int = 3) -> tuple[T, float]:
    """The result, and the least wall time of several calls, compilation left out."""
    times = []
    for _ in range(repeats):
        with stopwatch() as elapsed:
            result = work()
            times.append(elapsed())
    return result, min(times)


def process(*arguments: object, ranks: int = 1) -> tuple[str, float, float]:
    """Run Python with these arguments. Returns its output, its wall time, and the peak MB of its largest process."""
    launcher = [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks)] if ranks > 1 else []
    # A fresh parent, since a child's peak memory starts at that of the process which forks it.
    parent = (
        "import os, subprocess, sys; p = subprocess.Popen(sys.argv[1:]); "
        "_, status, usage = os.wait4(p.pid, 0); print(usage.ru_maxrss); sys.exit(status > 0)"
    )
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        line = [sys.executable, "-S", "-c", parent, *launcher, sys.executable, *map(str, arguments)]
        done = subprocess.run(
            line, cwd=folder, capture_output=True, text=True, env=os.environ | {"OMP_NUM_THREADS": "1"}
        )
        seconds = time.perf_counter() - started
    if done.returncode:
        raise RuntimeError(done.stderr)
    output, _, peak = done.stdout.rstrip().rpartition("\n")
    return output, seconds, int(peak) / 1024

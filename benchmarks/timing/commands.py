"""Whole commands on the last commit and on the release, in turn and on one core, with a warm cache and an empty one."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks.baselines.released import LAST_RELEASE, ROOT, installed

CD16 = Path(os.environ.get("CD16", ROOT.parent / "shared" / "measured" / "biacore_cd16_rhesus.txt"))


class Job(NamedTuple):
    """A command's arguments, whether it starts from an empty cache, and how often it is timed."""

    arguments: tuple[object, ...]
    cold: bool
    rounds: int


ESTIMATE = ("estimate", "case.toml", "noisy.csv")
CALIBRATE = ("calibrate", ROOT / "examples" / "biacore.toml", CD16)
SIMULATE = ("simulate", "case.toml")
JOBS = {
    "estimate": Job(ESTIMATE, cold=False, rounds=9),
    "calibrate": Job(CALIBRATE, cold=False, rounds=9),
    "simulate": Job(SIMULATE, cold=False, rounds=9),
    "first-estimate": Job(ESTIMATE, cold=True, rounds=1),
    "first-calibrate": Job(CALIBRATE, cold=True, rounds=1),
    "first-simulate": Job(SIMULATE, cold=True, rounds=1),
    "first-demo": Job(("demo",), cold=True, rounds=1),
}


def seconds(job: Job, environment: dict[str, str], folder: Path) -> float:
    """Return the wall time of one run of a job, from the start of its process to its exit."""
    line = [sys.executable, "-m", "flowsense", *map(str, job.arguments)]
    with tempfile.TemporaryDirectory() as empty:
        cache = {"FLOWSENSE_CACHE": empty if job.cold else str(folder / "cache")}
        started = time.perf_counter()
        subprocess.run(line, cwd=folder, env=environment | cache, check=True, capture_output=True)
        return time.perf_counter() - started


def compare(name: str, job: Job, baseline: dict[str, str], current: dict[str, str], folder: Path) -> None:
    """Time a job under both environments in turn, and print the ratio."""
    if not job.cold:
        for environment in (baseline, current):
            seconds(job, environment, folder)  # fills the cache
    pairs = [(seconds(job, baseline, folder), seconds(job, current, folder)) for _ in range(job.rounds)]
    before, now = map(statistics.median, zip(*pairs, strict=True))
    ratios = sorted(ours / theirs for theirs, ours in pairs)
    print(
        f"{name:15} {now:5.2f} s against {before:5.2f} s: "
        f"{statistics.median(ratios):.2f} times as long ({ratios[0]:.2f} to {ratios[-1]:.2f})",
        flush=True,
    )


def main() -> None:
    """Run the jobs that the command line names, or all."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS), help=", ".join(JOBS))
    parser.add_argument("--against", default=LAST_RELEASE, help="the commit to compare with")
    options = parser.parse_args()

    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with installed(options.against) as baseline, installed("HEAD") as current, tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        # The demo writes the case and the noisy data that the jobs read.
        seconds(Job(("demo", "--out", "."), cold=False, rounds=1), current, folder)
        for name in options.jobs:
            if CD16 in JOBS[name].arguments and not CD16.exists():
                print(f"{name} is skipped: set CD16 to the path of that Biacore export.")
            else:
                compare(name, JOBS[name], baseline, current, folder)


if __name__ == "__main__":
    main()

"""The paper's case on the last commit and on the release, in turn, so that changes of load fall on both alike."""

import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from random import random

from benchmarks.baselines.released import LAST_RELEASE, ROOT, installed

ROUNDS = {"fem": 30, "fem at 1e-4": 10, "projected, new chamber": 6, "projected": 30, "estimate": 10}


def serve() -> None:
    """Run the job named on each line of input, and print its CPU time. Only the public API is used."""
    import flowsense as fs

    warnings.simplefilter("ignore")
    case = fs.load_case(ROOT / "tests" / "reference" / "ics_1e-8_10ul.toml")
    noisy = fs.simulate(case, "projected").with_noise(10, seed=1)

    def new_chamber() -> object:
        length = case.channel.length + 1e-8 * random()
        return fs.simulate(replace(case, transport=replace(case.channel, length=length)), "projected")

    jobs: dict[str, Callable[[], object]] = {
        "fem": lambda: fs.simulate(case),
        "fem at 1e-4": lambda: fs.simulate(case, tolerance=1e-4),
        "projected, new chamber": new_chamber,
        "projected": lambda: fs.simulate(case, "projected"),
        "estimate": lambda: fs.estimate(case, noisy),
    }
    for line in sys.stdin:
        started = time.process_time()
        jobs[line.strip()]()
        print(time.process_time() - started, flush=True)


def main() -> None:
    """Time each job in a worker for the release and in one for the last commit, and print the ratios."""
    with installed(LAST_RELEASE) as released, installed("HEAD") as current:
        baseline = _start_worker(released)
        worker = _start_worker(current)
        with baseline, worker:
            for job, rounds in ROUNDS.items():
                # The first round compiles, and fills caches.
                pairs = [(_seconds(baseline, job), _seconds(worker, job)) for _ in range(rounds + 1)][1:]
                low, middle, high = statistics.quantiles(ours / theirs for theirs, ours in pairs)
                median = statistics.median(ours for _, ours in pairs)
                print(f"{job:24} {median:7.4f} s, {middle:.2f} of the release's (quartiles {low:.2f} to {high:.2f})")


def _start_worker(environment: dict[str, str]) -> subprocess.Popen[str]:
    line = [sys.executable, __file__, "serve"]
    return subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1, env=environment)


def _seconds(worker: subprocess.Popen[str], job: str) -> float:
    print(job, file=worker.stdin)
    return float(worker.stdout.readline())


if __name__ == "__main__":
    if sys.argv[1:] == ["serve"]:
        serve()
    else:
        main()

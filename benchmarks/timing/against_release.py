"""The paper's case on main and on the release, in turn, so that the machine's moods fall on both alike."""

import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from random import random

from benchmarks.baselines.released import ROOT, installed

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
    with installed() as environment:
        line, pipe = [sys.executable, __file__, "serve"], subprocess.PIPE
        release, now = (
            subprocess.Popen(line, stdin=pipe, stdout=pipe, text=True, bufsize=1, env=own)
            for own in (environment, None)
        )

        def seconds(worker: subprocess.Popen[str], job: str) -> float:
            print(job, file=worker.stdin)
            return float(worker.stdout.readline())

        with release, now:
            for job, rounds in ROUNDS.items():
                # The first round compiles, and fills caches.
                pairs = [(seconds(release, job), seconds(now, job)) for _ in range(rounds + 1)][1:]
                low, middle, high = statistics.quantiles(ours / theirs for theirs, ours in pairs)
                ours = statistics.median(ours for _, ours in pairs)
                print(f"{job:24} {ours:7.3f} s, {middle:.2f} of the release's (quartiles {low:.2f} to {high:.2f})")


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["serve"] else main()

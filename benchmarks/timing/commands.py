"""Whole commands on main and on the release, in turn and on one core: with a warm cache, and with an empty one."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.baselines.released import ROOT, installed

CD16 = Path(os.environ.get("CD16", ROOT.parent / "shared" / "measured" / "biacore_cd16_rhesus.txt"))
ESTIMATE = "estimate", "case.toml", "noisy.csv"
#: Each job's arguments, whether its cache is emptied, and its rounds.
JOBS = {
    "estimate": (ESTIMATE, False, 9),
    "calibrate": (("calibrate", ROOT / "examples" / "biacore.toml", CD16), False, 9),
    "simulate": (("simulate", "case.toml"), False, 9),
    "first estimate": (ESTIMATE, True, 1),
    "first demo": (("demo",), True, 3),
}


def seconds(arguments: tuple, environment: dict[str, str], folder: Path, cold: bool) -> float:
    with tempfile.TemporaryDirectory() as empty:
        own = environment | {"FLOWSENSE_CACHE": empty if cold else str(folder / "cache")}
        line, started = [sys.executable, "-m", "flowsense", *map(str, arguments)], time.perf_counter()
        subprocess.run(line, cwd=folder, env=own, check=True, capture_output=True)
        return time.perf_counter() - started


def main() -> None:
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with installed() as release, installed(main=True) as ours, tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        seconds(("demo", "--out", "."), ours, folder, cold=False)
        for job, (arguments, cold, rounds) in JOBS.items():
            if sys.argv[1:] and job not in sys.argv:
                continue
            if CD16 in arguments and not CD16.exists():
                print(f"{job} is skipped: set CD16 to the path of that Biacore export.")
                continue
            # The first round fills the caches.
            pairs = [
                [seconds(arguments, own, folder, cold) for own in (release, ours)] for _ in range(rounds + 1 - cold)
            ]
            before, now = zip(*pairs[-rounds:], strict=True)
            ratios = sorted(b / a for a, b in zip(before, now, strict=True))
            print(
                f"{job:15} {statistics.median(now):5.2f} s against {statistics.median(before):5.2f} s: "
                f"{statistics.median(ratios):.2f} of the release's ({ratios[0]:.2f} to {ratios[-1]:.2f})",
                flush=True,
            )


if __name__ == "__main__":
    main()

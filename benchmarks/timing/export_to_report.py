"""`init --from` and then `calibrate` on public exports, by the last commit and the release in turn, on one core."""

import argparse
import gzip
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.baselines.released import LAST_RELEASE, ROOT, installed

MEASURED = ROOT.parent / "shared" / "measured"
#: Exports that the release can fit too.
EXPORTS = ("biacore_cd16_rhesus.txt", "biacore/FUR-CA2-4.txt.gz", "gator", "octet")


def seconds(export: Path, environment: dict[str, str], cache: Path, *flags: str) -> float:
    """Return the wall time of both commands. The `flags` go to `calibrate`."""
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        for arguments in (("init", "--from", str(export)), ("calibrate", "case.toml", str(export), *flags)):
            line = [sys.executable, "-m", "flowsense", *arguments]
            subprocess.run(
                line, cwd=folder, env=environment | {"FLOWSENSE_CACHE": str(cache)}, check=True, capture_output=True
            )
        return time.perf_counter() - started


def unpacked(export: Path, folder: Path) -> Path:
    """Return the path of an export as its instrument wrote it, which for a gzipped one is a copy in `folder`."""
    if export.suffix != ".gz":
        return export
    copy = folder / export.stem
    copy.write_bytes(gzip.decompress(export.read_bytes()))
    return copy


def main() -> None:
    """Time each export, and print its ratios."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default=LAST_RELEASE, help="the commit to compare with")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    if not MEASURED.is_dir():
        print(f"Skipped: there are no exports in {MEASURED}.")
        return

    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with installed(options.against) as baseline, installed("HEAD") as current, tempfile.TemporaryDirectory() as scratch:
        cache = Path(scratch, "cache")
        settings = [(baseline, ()), (current, ()), (current, ("--chemistry", "auto"))]
        for name in EXPORTS:
            export = unpacked(MEASURED / name, Path(scratch))
            rounds = [
                [seconds(export, environment, cache, *flags) for environment, flags in settings]
                for _ in range(1 + options.rounds)
            ]
            # The first round fills the cache.
            before, now, with_auto = map(statistics.median, zip(*rounds[1:], strict=True))
            print(
                f"{name:26} {now:5.1f} s against {before:4.1f} s: {now / before:.2f} times as long, "
                f"and {with_auto / before:.2f} times with --chemistry auto",
                flush=True,
            )


if __name__ == "__main__":
    main()

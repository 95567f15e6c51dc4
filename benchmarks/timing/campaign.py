"""A campaign's speed on one core and on two, and its memory over the 200 points of the wide sweep."""

import json
import shutil
from pathlib import Path

from benchmarks.timing.measure import process

SWEEP = Path(__file__).resolve().parents[2] / "examples" / "wide_sweep.toml"


def main() -> None:
    """Run the benchmark, and print its figures."""
    seconds = {}
    for workers in (1, 2):
        folder = Path(f"results/benchmarks/campaign_{workers}").resolve()
        shutil.rmtree(folder, ignore_errors=True)
        options = "--out", folder, "--json", "--workers", workers
        summary, seconds[workers], _ = process("-m", "flowsense", "campaign", SWEEP, *options)
        print(f"{workers} at a time: {seconds[workers]:.0f} s (x {seconds[1] / seconds[workers]:.2f})")
        if workers == 1:
            peaks = [json.loads(path.read_text())["peak_memory"] / 2**20 for path in sorted(folder.glob("points/*"))]
            print("  peak MB after points " + ", ".join(f"{k}: {peaks[k - 1]:.0f}" for k in (10, 50, 100, 150, 200)))
            print(" ", json.loads(summary)["models"])


if __name__ == "__main__":
    main()

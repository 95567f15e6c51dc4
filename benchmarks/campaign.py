"""A campaign's speed on one core and on two, and its memory over the 200 points of the wide sweep."""

import json
import shutil
from pathlib import Path

from measure import process

SWEEP = Path(__file__).resolve().parent.parent / "examples" / "wide_sweep.toml"


def main() -> None:
    seconds = {}
    for name, options, ranks in (
        ("one worker", ("--workers", 1), 1),
        ("two workers", ("--workers", 2), 1),
        ("two ranks", (), 2),
    ):
        folder = Path("results/benchmarks", name.replace(" ", "_")).resolve()
        shutil.rmtree(folder, ignore_errors=True)
        summary, seconds[name], _ = process(
            "-m", "flowsense", "campaign", SWEEP, "--out", folder, "--json", *options, ranks=ranks
        )
        print(f"{name}: {seconds[name]:.0f} s (x {seconds['one worker'] / seconds[name]:.2f})", flush=True)
        if name == "one worker":
            peaks = [
                json.loads(path.read_text())["peak_memory"] / 2**20 for path in sorted(folder.glob("points/*.json"))
            ]
            print("  peak MB after points " + ", ".join(f"{k}: {peaks[k - 1]:.0f}" for k in (10, 50, 100, 150, 200)))
            print(" ", json.loads(summary)["models"], flush=True)


if __name__ == "__main__":
    main()

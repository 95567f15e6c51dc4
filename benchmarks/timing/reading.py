"""The reader's time and memory against the number of rows."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing.measure import process

SCRIPT = """
import sys, time
from flowsense import read_data
started = time.perf_counter()
read_data(sys.argv[1])
print(time.perf_counter() - started)
"""


def main() -> None:
    """Run the benchmark, and print its figures."""
    idle = None
    for rows in (10, 250_000, 500_000, 1_000_000):
        with tempfile.TemporaryDirectory() as folder:
            table = np.column_stack((np.arange(rows) / 10, np.random.default_rng(0).normal(size=(rows, 4))))
            np.savetxt(path := Path(folder) / "data.csv", table, "%.8g", ",", header="time [s],a,b,c,d", comments="")
            seconds, _, memory = process("-c", SCRIPT, path)
        idle = idle or memory
        print(f"{rows:9,} rows: {float(seconds):.2f} s, {memory - idle:.0f} MB over idle")


if __name__ == "__main__":
    main()

"""How the FEM solver's cost grows with ranks, sensors and output times."""

import json
import statistics
import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks.problems.cases import reference
from benchmarks.timing.measure import process
from flowsense import Case, save_case
from flowsense.estimation.design.sampling import with_sensors


def run(case: Case, *options: object, ranks: int = 1, repeats: int = 3) -> tuple[float, float, int]:
    """Run `simulate`. Return its solve's least seconds, the peak MB over all ranks, and its unknowns."""
    with tempfile.TemporaryDirectory() as folder:
        save_case(case, path := Path(folder) / "case.toml")
        runs = [process("-m", "flowsense", "simulate", path, "--json", *options, ranks=ranks) for _ in range(repeats)]
    results = [json.loads(output) for output, _, _ in runs]
    return min(result["solve_seconds"] for result in results), ranks * runs[-1][2], results[0]["unknowns"]


def report(title: str, first: tuple[float, float, int], second: tuple[float, float, int]) -> None:
    """Print how the second of two runs compares with the first."""
    print(
        f"{title}: {first[0]:.3g} s to {second[0]:.3g} s (x {second[0] / first[0]:.2f}, "
        f"or / {first[0] / second[0]:.2f}), ",
        end="",
    )
    print(
        f"{first[1]:.0f} MB to {second[1]:.0f} MB (x {second[1] / first[1]:.2f}), "
        f"{first[2]:,} to {second[2]:,} unknowns"
    )


def main() -> None:
    """Run the benchmark, and print its figures."""
    case = reference()[0]
    plain = run(case)
    report("4 to 40 sensors", plain, run(with_sensors(case, 40)))
    report("101 to 1,001 output times", plain, run(replace(case, interval=1.0)))
    # These runs are bound by memory traffic, which varies on a shared machine, so they alternate.
    alone = {}
    for solver in ("direct", "iterative"):
        large = case, "--refine", 15, "--linear-solver", solver
        pairs = [[run(*large, ranks=ranks, repeats=1) for ranks in (1, 2)] for _ in range(3)]
        for pair in pairs:
            report(f"1 to 2 ranks, {solver}", *pair)
        print(f"median speed-up on 2 ranks: {statistics.median(one[0] / two[0] for one, two in pairs):.2f}")
        alone[solver] = min(one for one, _ in pairs)
    report("direct to iterative", alone["direct"], alone["iterative"])


if __name__ == "__main__":
    main()

"""What chips cost: against the stock formulation, with more spots, and on two ranks."""

import json
import statistics
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import flowsense as fs
from benchmarks.baselines.stock import solve_stock
from benchmarks.problems.cases import reference
from benchmarks.problems.chip_cases import microarray
from benchmarks.timing.measure import process, timed
from flowsense.fem.domains.planning import piloted_forecast, plan_mesh
from flowsense.model.response import range_error

ERROR = 1e-2


def against_stock() -> None:
    """Time FEM and the stock formulation, each at its cheapest setting that reaches the error."""
    case, truth = reference("wide/spots_3d")
    ours, theirs = {}, {}
    for tolerance in (0.1, 0.05, 0.03, 0.01):
        response, seconds = timed(partial(fs.simulate, case, tolerance=tolerance))
        ours[tolerance] = seconds, range_error(response.values, truth).max(), response.info["unknowns"]
    for target_error in (0.2, 0.1, 0.05):
        mesh = plan_mesh(case, target_error, fs.FemOptions(), piloted_forecast(case, case.end))
        for steps in (25, 50, 100):
            values, seconds = solve_stock(case, mesh, steps)
            theirs[target_error, steps] = seconds, range_error(values, truth).max(), mesh.unknowns()
            if theirs[target_error, steps][1] <= ERROR or seconds > min(
                (s for s, e, _ in theirs.values() if e <= ERROR), default=1e9
            ):
                break
    for name, runs in (("flowsense", ours), ("stock", theirs)):
        for setting, (seconds, error, unknowns) in runs.items():
            print(f"{name} at {setting}: {unknowns:,} unknowns, error {error:.1e}, {seconds:.3g} s")
    best = [min(seconds for seconds, error, _ in runs.values() if error <= ERROR) for runs in (ours, theirs)]
    print(f"At that error: {best[1] / best[0]:.0f} times as fast; at that tolerance, {best[1] / ours[ERROR][0]:.0f}")


def run(rows: int, columns: int, ranks: int = 1) -> tuple[dict, float]:
    """Solve a microarray as a whole command. Return its JSON result, and its solve's seconds."""
    with tempfile.TemporaryDirectory() as folder:
        fs.save_case(fs.load_case(microarray(rows, columns)), path := Path(folder) / "case.toml")
        output, _, peak = process("-m", "flowsense", "simulate", path, "--json", ranks=ranks)
    result = json.loads(output)
    print(
        f"{rows * columns} spots on {ranks}: {result['unknowns']:,} unknowns, {result['steps']} steps, "
        f"{result['linear_iterations']} iterations, estimated error {max(result['estimated_error']):.1e}, "
        f"{result['solve_seconds']:.3g} s, {peak:.0f} MB a rank",
        flush=True,
    )
    return result, result["solve_seconds"]


def more_spots() -> None:
    """Time 12 spots and 96."""
    few, many = run(3, 4)[1], run(8, 12)[1]
    print(f"96 spots take {many / few:.1f} times as long as 12")


def two_ranks() -> None:
    """Time 24 spots on one rank and on two, beside two separate runs."""
    pairs = [(run(4, 6), run(4, 6, 2)) for _ in range(3)]
    gains = [one[1] / two[1] for one, two in pairs]
    with ThreadPoolExecutor(2) as pool:
        together = max(seconds for _, seconds in pool.map(run, (4, 4), (6, 6)))
    ceiling = 2 * statistics.median(one[1] for one, _ in pairs) / together
    print(f"Two runs side by side, which share nothing but the machine, gain {ceiling:.2f}")
    one, two = (np.array(result["values"]) for result, _ in pairs[0])
    print(
        f"Two ranks are {statistics.median(gains):.2f} times as fast ({min(gains):.2f} to {max(gains):.2f}), "
        f"and differ by {range_error(two, one).max():.1e}"
    )


if __name__ == "__main__":
    for part in (against_stock, more_spots, two_ranks):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()

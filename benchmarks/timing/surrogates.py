"""What a chip's projected model costs: against our own FEM, and with more spots. The cache plays no part."""

import sys
import tempfile
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

import flowsense as fs
from benchmarks.problems.cases import reference
from benchmarks.problems.chip_cases import microarray
from benchmarks.timing.measure import timed
from flowsense.model.response import range_error
from flowsense.model.solver import Solver
from flowsense.reduced.chip.model import ProjectedChip
from flowsense.workbench.solvers import surrogates
from flowsense.workbench.solvers.registry import solver_factory


def built(case: fs.Case, tolerance: float) -> ProjectedChip:
    """As a first command makes it, with any refinement."""
    with tempfile.TemporaryDirectory() as empty, patch.object(surrogates, "cache_folder", lambda: Path(empty)):
        return surrogates.CachedChipFactory(tolerance)(case)


def solving(solver: Solver, case: fs.Case, repeats: int) -> tuple[np.ndarray, float]:
    """A solve as a fit makes it: at another concentration, so that nothing of the solver's first run serves."""
    other = case.with_concentration(case.concentration * (1 + 1e-6))
    return timed(lambda: solver.solve(other).values, repeats)


def against_fem() -> None:
    """FEM's solves have their mesh and matrices at hand, and measure no error, like the surrogate's."""
    case, truth = reference("wide/spots_3d")
    fem = {}
    for tolerance in (0.03, 0.01, 0.003):
        solver, whole = timed(partial(solver_factory("fem", tolerance), case), 1)
        values, seconds = solving(solver, case, 1 + (whole < 10))
        fem[tolerance] = range_error(values, truth).max(), seconds, whole
        print(f"FEM at {tolerance}: error {fem[tolerance][0]:.1e}, {seconds:.3g} s a solve, {whole:.3g} s a whole run")
    errors, times, _ = np.log(sorted(fem.values())).T
    for tolerance in (0.01, 0.003):
        solver, building = timed(partial(built, case, tolerance), 1)
        values, seconds = solving(solver, case, 30)
        error = range_error(values, truth).max()
        equal = np.exp(np.interp(np.log(error), errors, times))
        print(
            f"projected at {tolerance}: error {error:.1e}, {seconds * 1e3:.3g} ms, or {equal / seconds:,.0f} times as "
            f"fast as FEM at that error; its build takes {building / fem[tolerance][2]:.2f} whole runs of FEM"
        )


def more_spots() -> None:
    """Time the build and a solve of 12 spots and of 96."""
    times = []
    for rows, columns in ((3, 4), (8, 12)):
        case = fs.load_case(microarray(rows, columns))
        solver, building = timed(partial(built, case, 0.01), 1)
        times.append(solving(solver, case, 10)[1])
        info = solver.solve(case).info
        print(
            f"{rows * columns} spots: built in {building:.3g} s, estimated error {solver.error.max():.1e}, "
            f"{info['nodes_per_sensor']} nodes and {info['wakes_per_sensor']:.1f} wakes a spot, "
            f"{times[-1] * 1e3:.3g} ms a solve",
            flush=True,
        )
    print(f"96 spots take {times[1] / times[0]:.1f} times as long as 12")


if __name__ == "__main__":
    for part in (against_fem, more_spots):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()

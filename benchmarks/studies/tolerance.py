"""Does the tolerance hold on random hard cases? Exits with 1 if an error is over it in silence, or if over 5% warn.

Each run is judged against a finer FEM solve, at the case's own times and at times that crowd after every switch.
The argument `assays` takes cases with several solutes, changing flow, mobile species and currents.
"""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.problems.cases import dense_times, study_case
from benchmarks.problems.wide_cases import wide_case
from flowsense import Case, FemOptions, FlowsenseWarning
from flowsense.fem.domains.planning import expect, plan_mesh
from flowsense.fem.mesh_solver import MeshSolver
from flowsense.fem.solver import FemSolver
from flowsense.model.response import swing_error
from flowsense.reduced.rectangle.model import Projected

# The rules were set on seeds under 6000, and for assays under 7000.
SEEDS, ASSAY_SEEDS = range(6000, 6200), range(7000, 7060)
RUNS = (("fem", 1e-3), ("projected", 1e-3), ("fem", 1e-2), ("projected", 1e-2))
MOST_WARNINGS = 0.05


class Outcome(NamedTuple):
    error: float  # over the tolerance
    estimate: float  # the same
    warned: bool


def at_grade(case: Case, grade: float, times: np.ndarray | None = None) -> np.ndarray:
    """One FEM solve, with no companion and no refinement."""
    options, expected = FemOptions(), expect(case, case.end)
    solver = MeshSolver(case.channel, plan_mesh(case, grade, options, expected), grade, options)
    return solver.run(case, case.times if times is None else times, expected)[0].values


def judge(
    seed: int, runs: tuple[tuple[str, float], ...] = RUNS, draw: Callable[[int], Case] = study_case
) -> list[Outcome]:
    case, responses = draw(seed), []
    times, grade = dense_times(case), min(tolerance for _, tolerance in runs) / 10
    for model, tolerance in runs:
        with warnings.catch_warnings(record=True, action="always", category=FlowsenseWarning) as caught:
            solver = (FemSolver if model == "fem" else Projected)(case, tolerance)
        warned = any(own.category is FlowsenseWarning for own in caught)
        if isinstance(solver, FemSolver) and not warned:
            grade = min(grade, solver.chosen.grade / 3)
        responses.append((solver.solve(case, times), warned))
    exact, own = at_grade(case, grade, times), np.isin(times, case.times)
    outcomes = []
    for (response, warned), (_, tolerance) in zip(responses, runs, strict=True):
        error = max(swing_error(response.values[at], exact[at]).max() for at in (own, slice(None)))
        outcomes.append(Outcome(error / tolerance, max(response.info["estimated_error"]) / tolerance, warned))
    return outcomes


def report(rows: list[list[Outcome]]) -> bool:
    """Print the table, and say whether every run met its targets."""
    met = True
    print(f"Error over tolerance on {len(rows)} random cases")
    for (model, tolerance), column in zip(RUNS, np.array(rows).transpose(1, 2, 0), strict=True):
        error, estimate, warned = column
        quiet = warned == 0
        missed, low, middle, high = np.sum(error[quiet] > 1), *np.quantile((estimate / error)[quiet], (0.05, 0.5, 0.95))
        print(
            f"{model:10} {tolerance:6g}  missed in silence {missed}  warned {warned.mean():.1%}  "
            f"without a warning: median {np.median(error[quiet]):.2f}, worst {error[quiet].max():.2f}, "
            f"estimate over error {middle:.1f} ({low:.1f} to {high:.1f})"
        )
        met &= bool(not missed and warned.mean() <= MOST_WARNINGS)
    return met


def main() -> int:
    (seeds, draw), rows = (ASSAY_SEEDS, wide_case) if sys.argv[1:] == ["assays"] else (SEEDS, study_case), []
    for seed in seeds:
        rows.append(judge(seed, RUNS, draw))
        print(
            seed, *(f"{own.error:.3f} {own.estimate:.3f} {own.warned:d}" for own in rows[-1]), sep="  ", file=sys.stderr
        )
    return 0 if report(rows) else 1


if __name__ == "__main__":
    sys.exit(main())

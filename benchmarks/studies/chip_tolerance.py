"""FEM and the projected model on random chips at the default tolerance, against FEM at a fifth of it or less.

No miss may be silent, and each model may warn once.
"""

import sys

import numpy as np

import flowsense as fs
from benchmarks.problems.chip_cases import random_chip
from benchmarks.timing.measure import timed
from flowsense.fem.domains.planning import expect, plan_mesh
from flowsense.fem.mesh_solver import MeshSolver
from flowsense.model.errors import recording_warnings
from flowsense.model.response import swing_error

SEEDS, TOLERANCE, MODELS = range(1000, 1012), 1e-2, ("fem", "projected")


def judge(seed: int) -> list[tuple[float, bool]]:
    """Each model's error, and whether it warned."""
    case, options, runs = random_chip(seed, grid=seed % 3 == 0), fs.FemOptions(), []
    for model in MODELS:
        with recording_warnings(repeat=False) as warnings:
            runs.append((*timed(lambda own=model: fs.simulate(case, own), repeats=1), warnings))
    expected, fem = expect(case, case.end), runs[0][0]
    grade = TOLERANCE / 5 / (1 + 2 * fem.info["refinements"])
    solver = MeshSolver(case.channel, plan_mesh(case, grade, options, expected), grade, options)
    truth, found = solver.run(case, case.times, expected)[0].values, []
    for model, (response, seconds, warnings) in zip(MODELS, runs, strict=True):
        error = max(float(swing_error(response.values, own).max()) for own in (truth, fem.values))
        estimate = max(response.info["estimated_error"])
        print(f"{seed} {model}: error {error:.1e}, estimated {estimate:.1e}, {seconds:.0f} s", *warnings, flush=True)
        found.append((error, bool(warnings)))
    return found


def main() -> int:
    missed = 0
    for model, (errors, warned) in zip(MODELS, np.transpose([*map(judge, SEEDS)], (1, 2, 0)), strict=True):
        silent = int(np.sum((errors > TOLERANCE) & (warned == 0)))
        print(f"{model}: median error {np.median(errors):.1e}, worst {errors.max():.1e}; ", end="")
        print(f"{warned.sum():.0f} warn; {silent} silent misses")
        missed += silent + (warned.sum() > 1)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())

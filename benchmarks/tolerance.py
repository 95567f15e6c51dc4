"""Does the tolerance hold on random hard cases? Each is judged against a far finer FEM solve."""

import sys

import numpy as np
from cases import random_case

from flowsense.fem.solver import FemSolver
from flowsense.model.response import swing_error
from flowsense.reduced.projected import Projected

# The mesh rules were set on seeds under 3000.
SEEDS = range(3000, 3060)


def main() -> None:
    runs = [
        ("fem", FemSolver, 1e-2),
        ("fem", FemSolver, 1e-3),
        ("fem", FemSolver, 1e-4),
        ("projected", Projected, 1e-3),
    ]
    shares = np.empty((len(SEEDS), len(runs)))
    for row, seed in zip(shares, SEEDS, strict=True):
        case = random_case(seed)
        truth = FemSolver(case, 1e-5).solve(case).values
        row[:] = [swing_error(model(case, tol).solve(case).values, truth).max() / tol for _, model, tol in runs]
        print(seed, row.round(2), file=sys.stderr)
    print(f"Error over tolerance on {len(SEEDS)} random cases")
    for (name, _, tolerance), column in zip(runs, shares.T, strict=True):
        print(f"{name:10} {tolerance:6g}  median {np.median(column):.2f}  worst {column.max():.2f}")


if __name__ == "__main__":
    main()

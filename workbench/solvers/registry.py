"""The solvers by name."""

import os
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...model.case import Case, Film
from ...model.errors import InputError, suggest
from ...model.response import Response
from ...model.solver import Solver, SolverFactory
from ...model.tolerance import DEFAULT_TOLERANCE, TIGHTEST, check_tolerance
from ...reduced.lumped.compartments import Compartments, TwoCompartments
from ...reduced.rectangle.model import Projected
from .fem_access import FEM_LOCK, needing_fem

REDUCED: dict[str, Callable[[Case, float], Solver]] = {"compartments": Compartments, "projected": Projected}
NAMES = ("fem", *REDUCED)
#: For sweeps and scouts.
ROUGH_TOLERANCE = 1e-2


class _TakingTurns:
    """A FEM solver that any thread may use."""

    def __init__(self, make: SolverFactory, case: Case) -> None:
        with FEM_LOCK:
            self._solver = make(case)

    def solve(self, case: Case, times: np.ndarray | None = None, sensitivity: bool = False) -> Response:
        with FEM_LOCK:
            return self._solver.solve(case, times, sensitivity)


def solver_factory(
    name: str,
    tolerance: float,
    comm: Any = None,
    surrogate: str | os.PathLike[str] | None = None,
    rates: Iterable[float | None] = (),
) -> SolverFactory:
    """FEM and a chip's reduction spread over `comm`, by default all ranks. `rates` are flow rates still to come."""
    check_tolerance(tolerance)
    if name not in NAMES:
        raise InputError(f"There is no model '{name}'; {suggest(str(name), NAMES)}")
    if surrogate is not None:
        if name != "projected":
            raise InputError(f"--surrogate is a stored projected model, and of no use to --model {name}. Drop one.")
        from .surrogates import from_file

        return partial(from_file, Path(surrogate), tolerance)
    coming = tuple(filter(None, rates))

    def reduced(case: Case) -> Solver:
        # With no chamber to reduce, both reduced models come to the same two compartments.
        if isinstance(case.transport, Film):
            return TwoCompartments(case, tolerance)
        if not case.chip:
            return REDUCED[name](case, tolerance)
        if name != "projected":
            raise InputError(
                f"{case.source}: the {name} model is of the 2-D rectangle. For a chip, use --model projected; "
                "'flowsense compare' shows how far the others are off."
            )
        from .surrogates import Cached

        return Cached(tolerance, comm, coming)(case)

    if name != "fem":
        return reduced
    with needing_fem():
        from ...fem.solver import FemSolver
    return partial(_TakingTurns, lambda case: FemSolver(case, tolerance, **({"comm": comm} if comm else {})))


def truth_tolerance(case: Case, tolerance: float) -> float:
    """Of FEM that is to judge a reduced model at `tolerance`. In 3-D, a tenth would cost a hundred times as much."""
    return max(check_tolerance(tolerance) / (2 if case.is_3d else 10), TIGHTEST)


def check_fem() -> None:
    """Fail now if FEM cannot run here."""
    solver_factory("fem", DEFAULT_TOLERANCE)

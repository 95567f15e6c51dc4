"""The function `compare`, which measures each reduced model against FEM."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...model.case import Case
from ...model.display import Shown, as_html
from ...model.errors import InputError, recording_warnings
from ...model.response import Response, normalized_error, range_error
from ...model.solver import SolverFactory
from ...model.tolerance import DEFAULT_TOLERANCE, UNSTATED, tolerance_for
from ...numerics.runtime.clock import stopwatch
from ..solvers.chambers import FLAT, chamber_of
from ..solvers.registry import REDUCED_MODELS, reference_tolerance, solver_factory
from .simulate import simulate

#: The names of all models that can be compared with FEM on some chip.
COMPARABLE_MODELS = (FLAT, *REDUCED_MODELS)


@dataclass(frozen=True, eq=False)
class Deviation:
    """How far one reduced model is from FEM. If the model refused the case, all but `refusal` is None.

    Attributes:
        error: For each sensor, the largest difference over time, divided by the signal's range.
        normalized_error: For each sensor, the largest ratio of the difference to the signal itself, as in the paper.
        solve_seconds: How long the model took, in s.
        refusal: Why the model refused the case, or None if it did not.
        response: The model's response.
    """

    error: np.ndarray | None = None
    normalized_error: np.ndarray | None = None
    solve_seconds: float | None = None
    refusal: str | None = None
    response: Response | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class Comparison(Shown):
    """The result of `compare`.

    Attributes:
        truth: FEM's response.
        models: Each reduced model's `Deviation` from it, by the model's name.
    """

    truth: Response = field(repr=False)
    models: dict[str, Deviation]


def compare(case: Case, *, tolerance: float | None = UNSTATED) -> Comparison:
    """Solve a case with FEM and with each reduced model, and measure how far those are from FEM.

    The rectangle has the models "compartments" and "projected". A chip has "projected", and in a straight duct it is
    also set against "2-D" and "compartments", which take its sensors row by row.

    Args:
        case: The case to solve.
        tolerance: The reduced models' tolerance, as a share of each sensor's signal range. FEM is solved at a tenth of
            it, or in three dimensions at half of it. The default is that of `simulate`.

    Returns:
        FEM's response as `truth`, and each model's deviation in `models`. A model that refuses the case raises nothing,
        and gives its reason as `refusal`.

    Raises:
        InputError: If the tolerance is out of range, or FEM refuses the case, as it does one with no chamber.
        SolveError: If dolfinx or Gmsh is missing, or a solve fails.
    """
    tolerance = tolerance_for(case, tolerance)
    truth = solver_factory("fem", reference_tolerance(case, tolerance))(case).solve(case)
    models = chamber_of(case).comparable_models()
    return Comparison(truth, {model: measure_deviation(case, truth, model, tolerance) for model in models})


def measure_deviation(case: Case, truth: Response, model: str, tolerance: float, comm: Any = None) -> Deviation:
    """Solve the case with one of the models in `COMPARABLE_MODELS`, and measure how far that is from FEM's `truth`.

    `comm` is the MPI communicator on which a chip is reduced, by default all ranks.
    """
    try:
        if chamber_of(case).is_flat:
            response = simulate(case, "projected" if model == FLAT else model, tolerance=tolerance)
        else:
            response = _solve_with_stand_in(case, model, tolerance, comm)
    except InputError as error:
        return Deviation(refusal=str(error))
    return Deviation(
        error=range_error(response.values, truth.values),
        # The normalized error is NaN where the signal is zero, and fmax passes over those times.
        normalized_error=np.fmax.reduce(normalized_error(response.values, truth.values), axis=0),
        solve_seconds=response.info["solve_seconds"],
        response=response,
    )


def stand_in_factory(case: Case, model: str, tolerance: float, comm: Any = None) -> SolverFactory:
    """Return the factory of one of the `COMPARABLE_MODELS`, for cases with the same kind of chamber as `case`.

    Unlike `solver_factory`, this lets a model of the rectangle take a chip, row by row. The 2-D model is solved at the
    default tolerance or tighter, so that its deviation is that of the flattening.
    """
    if model == "projected":
        return solver_factory(model, tolerance, comm)
    if model == FLAT:
        make_solver = solver_factory("projected", min(tolerance, DEFAULT_TOLERANCE), comm)
    else:
        make_solver = solver_factory(model, tolerance, comm)
    return chamber_of(case).adapt_rectangle_model(make_solver)


def _solve_with_stand_in(case: Case, model: str, tolerance: float, comm: Any) -> Response:
    """Solve a chip, and note the model, the time and the warnings in the response's `info`, as `simulate` would."""
    # Warnings about a flattened row are recorded, but only those about the chip itself are shown.
    with recording_warnings(repeat=model == "projected") as messages, stopwatch() as elapsed:
        response = stand_in_factory(case, model, tolerance, comm)(case).solve(case)
        response.info.update(model=model, tolerance=tolerance, solve_seconds=elapsed(), warnings=messages)
    return response


@as_html.register
def _comparison_as_html(comparison: Comparison) -> str:
    """Show a comparison in a notebook, as a table of each model's largest error or its refusal."""
    from ..reporting.pages import Rows, Section, html_fragment

    rows = [
        (name, model.refusal if model.error is None else float(model.error.max()))
        for name, model in comparison.models.items()
    ]
    return html_fragment([Section("", table=Rows(["model", "largest error against FEM, over the signal range"], rows))])

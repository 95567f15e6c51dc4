"""The reduced models side by side with FEM."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ...model.case import Case
from ...model.display import Shown, as_html
from ...model.errors import InputError, recording_warnings
from ...model.geometry.chip import Layout
from ...model.response import Response, normalized_error, swing_error
from ...model.solver import SolverFactory
from ...model.tolerance import DEFAULT_TOLERANCE, UNSTATED, tolerance_for
from ...numerics.runtime.clock import stopwatch
from ..solvers.flattening import Flattened
from ..solvers.registry import REDUCED, solver_factory, truth_tolerance
from .simulate import simulate

#: The name under which a chip is compared with the 2-D model.
FLAT = "2-D"
ON_CHIPS = (FLAT, *REDUCED)


@dataclass(frozen=True, eq=False)
class Deviation:
    """How far a reduced model is from FEM, for each sensor. If it refused the case, `refusal` says why.

    `error` is the largest difference over the swing, and `normalized_error` the largest over the signal.
    """

    error: np.ndarray | None = None
    normalized_error: np.ndarray | None = None
    solve_seconds: float | None = None
    refusal: str | None = None
    response: Response | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class Comparison(Shown):
    truth: Response = field(repr=False)
    models: dict[str, Deviation]


def stand_in(case: Case, model: str, tolerance: float, comm: Any = None) -> SolverFactory:
    """A model of the rectangle takes a chip row by row. The 2-D one is then solved well within the tolerance."""
    if model == FLAT:
        make = solver_factory("projected", min(tolerance, DEFAULT_TOLERANCE), comm)
    else:
        make = solver_factory(model, tolerance, comm)
    return partial(Flattened, make) if case.chip and model != "projected" else make


def deviation(case: Case, truth: Response, model: str, tolerance: float, comm: Any = None) -> Deviation:
    try:
        if not case.chip:
            return _measured(truth, simulate(case, "projected" if model == FLAT else model, tolerance=tolerance))
        with recording_warnings(repeat=model == "projected") as messages, stopwatch() as elapsed:
            response = stand_in(case, model, tolerance, comm)(case).solve(case)
            response.info.update(model=model, tolerance=tolerance, solve_seconds=elapsed(), warnings=messages)
        return _measured(truth, response)
    except InputError as error:
        return Deviation(refusal=str(error))


def _measured(truth: Response, response: Response) -> Deviation:
    worst = np.fmax.reduce(normalized_error(response.values, truth.values), axis=0)
    return Deviation(swing_error(response.values, truth.values), worst, response.info["solve_seconds"], None, response)


@as_html.register
def _shown(comparison: Comparison) -> str:
    from ..reporting.pages import Rows, Section, fragment

    rows = [
        (name, own.refusal if own.error is None else float(own.error.max())) for name, own in comparison.models.items()
    ]
    return fragment([Section("", table=Rows(["model", "largest error against FEM, over the swing"], rows))])


def compare(case: Case, *, tolerance: float | None = UNSTATED) -> Comparison:
    """Each reduced model at `tolerance`, against FEM at a tenth of it, or in three dimensions at half of it.

    A chip in a straight duct is also set against the 2-D model and the compartments.
    """
    tolerance, form = tolerance_for(case, tolerance), case.chip and case.chip.form
    names = REDUCED if not form else ON_CHIPS if isinstance(form, Layout) and form.is_straight else ("projected",)
    truth = solver_factory("fem", truth_tolerance(case, tolerance))(case).solve(case)
    return Comparison(truth, {name: deviation(case, truth, name, tolerance) for name in names})

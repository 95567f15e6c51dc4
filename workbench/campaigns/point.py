"""The work at one point of a campaign."""

import resource
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from ...formats.cases.read_case import parse_case
from ...formats.data.signal_units import resolve_unit
from ...model.case import Case
from ...model.errors import InputError, SolveError, recording_warnings
from ...model.response import Response
from ...numerics.forecast.forecast import forecast
from ...numerics.runtime.clock import stopwatch
from ..api.compare import deviation, stand_in
from ..api.estimate import make_estimator
from ..solvers.fem_access import needing_fem
from ..solvers.registry import solver_factory, truth_tolerance
from .plan import Point, point_document


def failure(error: BaseException | str) -> dict[str, Any]:
    """A point that cannot be used would fail again. Any other failure is a crash, and worth another try."""
    known = isinstance(error, str | InputError | SolveError)
    message = " ".join((str(error) if known else repr(error)).split())
    return {"status": "failed", "crashed": not isinstance(error, InputError), "message": message}


def run_point(settings: dict[str, Any], point: Point) -> dict[str, Any]:
    """FEM and each reduced model, on this process alone. A failure is a result like any other."""
    record: dict[str, Any] = {}
    try:
        with needing_fem():
            from mpi4py import MPI
        case = parse_case(point_document(settings["case"], point), "This point's case")
        channel = case.channel
        record["peclet"] = channel.peclet
        record["damkohler"] = forecast(case, case.end).capture_velocity[0] * channel.height / channel.diffusivity
        fem = solver_factory("fem", truth_tolerance(case, settings["tolerance"]), MPI.COMM_SELF)
        with stopwatch() as elapsed:
            truth = fem(case).solve(case)
            record["fem_seconds"] = elapsed()
    except Exception as error:
        return record | failure(error)
    record["models"] = {
        name: _judge(case, truth, name, settings["tolerance"], MPI.COMM_SELF) for name in settings["models"]
    }
    record["peak_memory"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return record


def _judge(case: Case, truth: Response, model: str, tolerance: float, comm: Any) -> dict[str, Any]:
    try:
        with recording_warnings(repeat=False) as messages:
            found = deviation(case, truth, model, tolerance, comm)
        if found.error is None or found.normalized_error is None:
            return {"status": "refused", "message": found.refusal}
        with recording_warnings(repeat=False):
            # These data are exact, so what is left is the model's own error, which the bias is to show.
            make = stand_in(case, model, tolerance, comm)
            estimator = replace(make_estimator(case, make, tolerance), tolerance=0.0, slow_noise=False)
            fit = estimator(truth.curves(), resolve_unit(case, case.signal_unit))
    except Exception as error:
        return failure(error)
    if fit.concentration is None or not case.concentration:
        messages.append(f"No bias, since the fit is {fit.status}.")
    return {
        "status": "ok",
        "error": float(found.error.max()),
        "normalized_error": float(np.fmax.reduce(found.normalized_error)),
        "bias": fit.concentration / case.concentration - 1 if fit.concentration and case.concentration else None,
        "seconds": found.solve_seconds,
        "message": " ".join(messages),
    }

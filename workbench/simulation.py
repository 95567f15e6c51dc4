"""Running a case with one model, or with all of them side by side."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from flowsense.fem.options import CHECKPOINT, FIELDS, FemOptions
from flowsense.model.case import Case
from flowsense.model.errors import FlowsenseWarning, InputError, warn
from flowsense.model.jit import stopwatch
from flowsense.model.response import STARVED, Response, normalized_error, swing_error
from flowsense.model.solver import Progress
from flowsense.model.tolerance import DEFAULT_TOLERANCE
from flowsense.model.write_case import case_document
from flowsense.models import REDUCED, get_model, needing_fem, truth_model
from flowsense.ranks import root_does
from flowsense.storage import check_writable, make_room, read_json, versions, write_json, write_response

_FILES = ("run.json", "response.csv", "response.png", "field.png", "field.gif")


@contextmanager
def recording_warnings(repeat: bool) -> Iterator[list[str]]:
    """Yields a list that holds flowsense's warnings once the block ends. `repeat` lets them through as well."""
    messages: list[str] = []
    try:
        with warnings.catch_warnings(record=True, action="always", category=FlowsenseWarning) as caught:
            yield messages
    finally:
        for warning in caught:
            if warning.category is FlowsenseWarning and str(warning.message) not in messages:
                messages.append(str(warning.message))
            if repeat or warning.category is not FlowsenseWarning:
                warnings.warn(warning.message, stacklevel=4)


def simulate(
    case: Case,
    model: str = "fem",
    *,
    tolerance: float = DEFAULT_TOLERANCE,
    fem: FemOptions | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> Response:
    """Each sensor's response at the case's output times, by "fem", "projected" or "compartments".

    With a folder `out`, the results are also written there, and a FEM run that was stopped resumes.
    `progress` is called with the share of a FEM run that is done.
    """
    folder, options = None if out is None else Path(out), fem or FemOptions()
    make = get_model(model, tolerance)
    if model != "fem" and options != FemOptions():
        raise InputError(f"The options of the FEM solver have no effect on the {model} model. Drop them, or use fem.")

    def clear(resuming: bool) -> None:
        if folder:
            make_room(folder, _FILES if resuming else (*_FILES, FIELDS, CHECKPOINT))

    if folder:
        root_does(lambda: check_writable(folder))
    if model == "fem":
        with needing_fem():
            from flowsense.fem.simulation import simulate_fem
    with recording_warnings(repeat=True) as messages, stopwatch() as elapsed:
        if model == "fem":
            response = simulate_fem(case, tolerance, options, folder, clear, progress)
        else:
            response = make(case).solve(case)
        seconds = elapsed()
        _warn_of_starved_sensors(response)
    response.info.update(model=model, tolerance=tolerance, solve_seconds=seconds, warnings=messages)
    if folder:
        if model != "fem":
            root_does(lambda: clear(False))
        root_does(lambda: _save(folder, case, response, options if model == "fem" else None))
    return response


def _warn_of_starved_sensors(response: Response) -> None:
    swing = np.ptp(response.values, axis=0)
    if (starved := np.flatnonzero(swing < STARVED * swing.max()) + 1).size:
        warn(
            f"Almost nothing reaches sensor {', '.join(map(str, starved))}. The tolerance there is a share of "
            f"{STARVED:g} times the largest swing, and not of the sensor's own."
        )


def _save(folder: Path, case: Case, response: Response, options: FemOptions | None) -> None:
    from flowsense.plots import fields, responses, style

    write_response(folder / "response.csv", response)
    write_json(
        folder / "run.json",
        {**response.info, "options": options, "case": case_document(case), "versions": versions()},
    )
    (folder / CHECKPOINT).unlink(missing_ok=True)
    style.save(responses.response_figure(case, response), folder / "response.png")
    if options and options.fields:
        fields.draw_fields(case, folder / FIELDS, options.frame_times, folder)


def load_response(folder: str | os.PathLike[str]) -> Response:
    """The response that `simulate` wrote to a folder. `load_case(response.info["case"])` gives its case."""
    info, path = read_json(Path(folder) / "run.json"), Path(folder) / "response.csv"
    try:
        table = np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: is not as simulate wrote it ({error}). Use read_data for edited files.") from None
    return Response(table[:, 0], table[:, 1:], info)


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
class Comparison:
    truth: Response = field(repr=False)
    models: dict[str, Deviation]


def deviation(case: Case, truth: Response, model: str, tolerance: float) -> Deviation:
    try:
        response = simulate(case, model, tolerance=tolerance)
    except InputError as error:
        return Deviation(refusal=str(error))
    worst = np.fmax.reduce(normalized_error(response.values, truth.values), axis=0)
    return Deviation(swing_error(response.values, truth.values), worst, response.info["solve_seconds"], None, response)


def compare(case: Case, *, tolerance: float = DEFAULT_TOLERANCE) -> Comparison:
    """Each reduced model at `tolerance`, against FEM at a tenth of it."""
    truth = truth_model(tolerance)(case).solve(case)
    return Comparison(truth, {name: deviation(case, truth, name, tolerance) for name in REDUCED})

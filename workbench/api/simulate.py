"""Running a case with one model, and keeping its results."""

import math
import os
import threading
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...fem.options import CHECKPOINT, FIELDS, FemOptions
from ...formats.cases.write_case import case_document
from ...formats.stored.results import check_writable, make_room, versions, write_json, write_response
from ...model.case import Case
from ...model.defaults import UnstatedName
from ...model.errors import InputError, recording_warnings, warn
from ...model.protocol import ROUNDING
from ...model.response import STARVED, Response
from ...model.solver import Progress
from ...model.tolerance import UNSTATED, tolerance_for
from ...numerics.runtime.clock import stopwatch
from ..ranks import root_does
from ..reporting import notebook  # noqa: F401 (results show themselves by it)
from ..solvers.fem_access import FEM_LOCK, needing_fem
from ..solvers.registry import solver_factory

_FILES = ("run.json", "response.csv", "response.png", "field.png", "field.gif")
_FEM: str = UnstatedName("fem")
# matplotlib shares its parser of labels between threads.
_drawing = threading.Lock()


def simulate(
    case: Case,
    model: str = _FEM,
    *,
    tolerance: float | None = UNSTATED,
    fem: FemOptions | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    surrogate: str | os.PathLike[str] | None = None,
) -> Response:
    """Each sensor's response at the case's output times, by "fem", "projected" or "compartments".

    The `tolerance` is by default 1e-3, and 1e-2 in three dimensions.
    With a folder `out`, the results are also written there, and a FEM run that was stopped resumes.
    `progress` is called with the share of a FEM run that is done.
    A `surrogate` is a file that `reduce` wrote. With one, the model is "projected".
    """
    folder, options = None if out is None else Path(out), fem or FemOptions()
    model = "projected" if surrogate is not None and isinstance(model, UnstatedName) else str(model)
    make = solver_factory(model, tolerance := tolerance_for(case, tolerance), surrogate=surrogate)
    if model != "fem" and options != FemOptions():
        raise InputError(f"The options of the FEM solver have no effect on the {model} model. Drop them, or use fem.")
    frames = (case.end if math.isclose(time, case.end, rel_tol=ROUNDING) else time for time in options.fields)
    options = replace(
        options, fields=tuple(frames), linear_solver=options.solver_kind if case.chip else options.linear_solver
    )

    def clear(resuming: bool) -> None:
        if folder:
            make_room(folder, _FILES if resuming else (*_FILES, FIELDS, CHECKPOINT))

    if folder:
        root_does(lambda: check_writable(folder))
    if model == "fem":
        with needing_fem():
            from ...fem.run import simulate_fem
    turn = FEM_LOCK if model == "fem" else nullcontext()
    with recording_warnings(repeat=True) as messages, turn, stopwatch() as elapsed:
        if model == "fem":
            response = simulate_fem(case, tolerance, options, folder, clear, progress)
        else:
            response = make(case).solve(case)
        seconds = elapsed()
        _warn_of_starved_sensors(case, response)
    response.info.update(model=model, tolerance=tolerance, solve_seconds=seconds, warnings=messages)
    if folder:
        if model != "fem":
            root_does(lambda: clear(False))
        root_does(lambda: _save(folder, case, response, options if model == "fem" else None))
    return response


def _warn_of_starved_sensors(case: Case, response: Response) -> None:
    swing = np.ptp(response.values, axis=0)
    # A reference sensor is meant to stay still.
    inert = (swing <= 1e-12 * np.abs(response.values).max(axis=0)) & bool(case.network.sensors)
    if (starved := np.flatnonzero((swing < STARVED * swing.max()) & ~inert) + 1).size:
        cause = ", or reacts there" * bool(case.network.sensors)
        warn(
            f"Almost nothing reaches sensor {', '.join(map(str, starved))}{cause}. The tolerance there is a share "
            f"of {STARVED:g} times the largest swing, and not of the sensor's own."
        )


def _save(folder: Path, case: Case, response: Response, options: FemOptions | None) -> None:
    from ..plots.raster import save_charts
    from ..plots.responses import response_charts

    write_response(folder / "response.csv", response)
    write_json(
        folder / "run.json",
        {**response.info, "options": options, "case": case_document(case), "versions": versions()},
    )
    (folder / CHECKPOINT).unlink(missing_ok=True)
    save_charts(response_charts(case, response), folder / "response.png")
    with _drawing:
        if options and options.fields and case.chip:
            from ..plots.chip_fields import draw_chip_fields

            draw_chip_fields(case, folder / FIELDS, options.frame_times, folder)
        elif options and options.fields:
            from ..plots.fields import draw_fields

            draw_fields(case, folder / FIELDS, options.frame_times, folder)

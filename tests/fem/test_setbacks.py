"""A run keeps its last finished solve when a further one does not fit, or fails."""

from pathlib import Path

import numpy as np
import pytest

import flowsense as fs
from flowsense.fem.accuracy import refinement
from flowsense.fem.domains.rectangle import RectangleDomain
from flowsense.fem.mesh_solver import MeshSolver

CASE = {
    "format": 1,
    "chamber": {"height": "50 um", "width": "1 mm", "length": "0.5 mm"},
    "sensors": {"spans": [["0.1 mm", "0.3 mm"]]},
    "flow": {"rate": "5 uL/min"},
    "analyte": {"diffusivity": "1e-10 m^2/s", "inlet": [{"from": "0 s", "concentration": "10 nM"}]},
    "surface": {"preset": "langmuir", "ka": "1e5 1/(M*s)", "kd": "1e-3 1/s", "initial": {"B": "2e-8 mol/m^2"}},
    "time": {"end": "100 s", "interval": "10 s"},
}
TOLERANCE = 1e-2


def petsc_out_of_memory():
    from petsc4py import PETSc

    return PETSc.Error(55)


def fail_finer_solves(monkeypatch, make_error):
    """Make each solve that is finer than the first fail halfway, after it has written its first frames."""
    run = MeshSolver.run

    def fail_halfway(job):
        if job.run.time > job.end / 2:
            raise make_error()

    def failing_run(solver, case, times, expected, sensitivity=False, observers=()):
        if solver.target_error < TOLERANCE:
            observers = [*observers, fail_halfway]
        return run(solver, case, times, expected, sensitivity, observers)

    monkeypatch.setattr(MeshSolver, "run", failing_run)


def overstate_errors(monkeypatch):
    monkeypatch.setattr(refinement, "relative_difference", lambda *_: np.array([20 * TOLERANCE]))


def frame_files(folder):
    return {path.name: path.read_bytes() for path in Path(folder, "fields").iterdir()}


@pytest.mark.parametrize(
    ("make_error", "says"),
    [
        (MemoryError, "out of memory"),
        (petsc_out_of_memory, "out of memory"),
        (lambda: fs.SolveError("No."), "No."),
        (lambda: fs.InputError("Backflow."), "Backflow."),
    ],
)
def test_a_failed_refinement_leaves_the_last_solve(monkeypatch, make_error, says):
    case = fs.load_case(CASE)
    first = fs.simulate(case, tolerance=TOLERANCE)
    overstate_errors(monkeypatch)
    fail_finer_solves(monkeypatch, make_error)
    with pytest.warns(fs.FlowsenseWarning, match=f"over the tolerance.*{says}"):
        kept = fs.simulate(case, tolerance=TOLERANCE)
    assert np.array_equal(kept.values, first.values) and kept.info["refinements"] == 0


@pytest.mark.slow
def test_the_frames_are_those_of_the_solve_that_is_kept(monkeypatch):
    case, options = fs.load_case(CASE), fs.FemOptions(fields=(20, 90))
    fs.simulate(case, tolerance=TOLERANCE, fem=options, out="first")
    overstate_errors(monkeypatch)
    fail_finer_solves(monkeypatch, MemoryError)
    with pytest.warns(fs.FlowsenseWarning, match="out of memory"):
        fs.simulate(case, tolerance=TOLERANCE, fem=options, out="kept")
    assert frame_files("kept") == frame_files("first")


@pytest.mark.parametrize(("error", "says"), [(MemoryError(), "out of memory"), (fs.InputError("Too big."), "Too big")])
def test_a_finer_mesh_that_cannot_be_made_is_named(monkeypatch, error, says):
    def refuse(*_):
        raise error

    overstate_errors(monkeypatch)
    monkeypatch.setattr(RectangleDomain, "finer_mesh", refuse)
    with pytest.warns(fs.FlowsenseWarning, match=f"over the tolerance.*{says}"):
        fs.simulate(fs.load_case(CASE), tolerance=TOLERANCE)


def test_a_check_that_does_not_fit_leaves_the_usual_estimate(monkeypatch):
    fail_finer_solves(monkeypatch, MemoryError)
    with pytest.warns(fs.FlowsenseWarning, match="--verify has no finer solve.*out of memory"):
        fs.simulate(fs.load_case(CASE), tolerance=TOLERANCE, fem=fs.FemOptions(verify=True))

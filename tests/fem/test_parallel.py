"""FEM runs as processes: on several ranks, stopped and resumed, and on a cold or spoilt cache."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import time
from functools import cache
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
from support import (
    MPIEXEC,
    PAPER,
    REFERENCE,
    ROOT,
    WASH,
    command,
    command_json,
    command_line,
    error,
    make_case,
    wait_until,
)

import flowsense as fs
from benchmarks.problems.cases import reference
from flowsense.numerics.runtime.cache import cache_folder


@pytest.mark.parametrize(("ranks", "solver"), [(2, "direct"), (2, "iterative")])
def test_ranks_give_the_one_rank_answer(ranks, solver):
    result = command_json("simulate", PAPER, "--linear-solver", solver, "--verify", ranks=ranks)
    assert result["ranks"] == ranks
    assert result["mass_balance_error"] < 1e-6
    assert max(result["estimated_error"]) < 1e-3
    assert error(np.array(result["values"]), fs.simulate(make_case()).values) < 1e-4


def script(text, ranks):
    Path("script.py").write_text(text)
    return subprocess.run(
        [MPIEXEC, "-n", str(ranks), sys.executable, "script.py"], capture_output=True, text=True, timeout=200
    )


@pytest.mark.slow
def test_three_ranks_of_which_one_owns_no_sensor():
    done = script(
        f"""
import numpy as np
import flowsense as fs
from flowsense.fem.mesh_solver import MeshSolver
from flowsense.fem.domains.planning import piloted_forecast
from flowsense.meshes.rectangle.generate import mesh_rectangle
from flowsense.meshes.rectangle.sizing import Grid

case = fs.load_case({str(WASH)!r})
along = np.concatenate((np.linspace(0, 4e-4, 40), np.linspace(4e-4, 2e-3, 9)[1:], [2.4e-3]))
mesh = mesh_rectangle(case.channel, Grid(along, 5e-5 * np.linspace(0, 1, 4) ** 3))
for scheme in ("supg", "positive"):
    from mpi4py import MPI
    options, run = fs.FemOptions(scheme=scheme), (case, case.times, piloted_forecast(case, case.end))
    solver = MeshSolver(case.channel, mesh, 3e-2, options)
    assert min(solver.comm.allgather(len(solver.assembler.wall.areas))) == 0
    alone = MeshSolver(case.channel, mesh, 3e-2, options, MPI.COMM_SELF).run(*run)[0].values
    assert np.abs(solver.run(*run)[0].values - alone).max() < 1e-4 * np.ptp(alone)
""",
        ranks=3,
    )
    assert done.returncode == 0, done.stderr


def test_an_error_on_one_rank_ends_them_all():
    done = script(
        f"""
import sys
from mpi4py import MPI
from flowsense import SolveError
from flowsense.workbench import cli
from flowsense.fem.stepping.linear_solver import LinearSolver

def fail(self):
    raise SolveError("this rank alone fails")

if MPI.COMM_WORLD.rank == 1:
    LinearSolver.solve = fail
sys.argv = ["flowsense", "simulate", {str(WASH)!r}]
cli.main()
""",
        ranks=2,
    )
    assert done.returncode == 1
    assert done.stderr.count("this rank alone fails") == 1
    assert "Traceback" not in done.stderr


def test_bad_input_gets_one_message_from_three_ranks():
    assert command("simulate", PAPER, "--mesh", "absent.msh", ranks=3, code=2).stderr.count("absent.msh") == 1


def test_monte_carlo_is_the_same_on_two_ranks():
    options = ("--model", "compartments", "--snr-db", 10, "--samples", 100, "--replicates", 900, "--seed", 3)
    alone = fs.design(make_case(), "compartments", snr_db=10, samples=100, replicates=900, seed=3).monte_carlo
    together = command_json("design", PAPER, *options, ranks=2)["monte_carlo"]
    assert together["relative_std"] == pytest.approx(alone.relative_std, rel=1e-12)


@cache
def unbroken():
    return fs.simulate(reference("ics_pulse")[0], fem=fs.FemOptions(fields=(100, 1000)), out="unbroken")


@pytest.mark.parametrize(
    ("stop", "first", "second"), [(signal.SIGINT, 1, 2), (signal.SIGTERM, 2, 1), (signal.SIGKILL, 1, 1)]
)
def test_a_stopped_run_resumes_and_keeps_its_frames(stop, first, second):
    arguments = ("simulate", REFERENCE / "ics_pulse.toml", "--out", "out", "--fields", 100, 1000)
    arguments += ("--checkpoint-seconds", 0 if stop == signal.SIGKILL else 600)
    frame, checkpoint = Path("out/fields/sensors.pvd"), Path("out/checkpoint.npz")
    with subprocess.Popen(command_line(*arguments, ranks=first), stderr=subprocess.PIPE, text=True) as process:
        try:
            wait_until(frame.exists, process)
            if stop == signal.SIGKILL:
                wait_until(lambda: checkpoint.stat().st_mtime_ns > frame.stat().st_mtime_ns + 5e7, process)
            process.send_signal(stop)
            said = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert stop == signal.SIGKILL or "same command again" in said
    written = Path("out/fields/bulk_0000.vtu").stat().st_mtime_ns

    result = command_json(*arguments[:-2], ranks=second)
    assert 100 <= result["resumed_at"] < 1000
    assert error(np.array(result["values"]), reference("ics_pulse")[1]) < 1e-3
    assert error(np.array(result["values"]), unbroken().values) < 1e-4
    for key in ("estimated_error", "frame_error"):
        assert result[key] == pytest.approx(unbroken().info[key], rel=0.1)
    assert result["mass_balance_error"] < 1e-9
    assert Path("out/fields/bulk_0000.vtu").stat().st_mtime_ns == written
    assert not checkpoint.exists()

    listed = ElementTree.parse("out/fields/sensors.pvd").findall(".//DataSet")
    assert [float(entry.get("timestep")) for entry in listed] == [100, 1000]
    wall = meshio.read(Path("out/fields") / listed[1].get("file"))
    first_sensor = wall.points[:, 0] < 3.5e-3
    mean = np.trapezoid(wall.point_data["D"][first_sensor], wall.points[first_sensor, 0]) / 2e-3
    assert mean == pytest.approx(result["values"][-1][0], rel=5e-3, abs=0)
    bulk = meshio.read("out/fields/bulk_0000.vtu")
    sides = np.diff(bulk.points[bulk.get_cells_type("triangle")], axis=1)
    assert np.abs(np.cross(sides[:, 0], sides[:, 1])).sum() / 2 == pytest.approx(13e-3 * 1e-4)
    assert bulk.point_data["A"][bulk.points[:, 0] == 0] == pytest.approx(3e-8, rel=0.05)
    assert Path("out/field.gif").read_bytes().startswith(b"GIF")


def test_sigterm_ends_a_campaign_with_a_plain_message():
    with subprocess.Popen(command_line("campaign", ROOT / "examples/paper_sweep.toml"), stderr=subprocess.PIPE) as run:
        try:
            wait_until(Path("results/campaign/campaign.json").exists, run)
            time.sleep(0.5)
        finally:
            run.terminate()
        assert b"Run the same command again" in run.communicate(timeout=60)[1]
    assert run.returncode == 128 + signal.SIGTERM


def test_processes_start_together_after_a_killed_compile(tmp_path):
    expected = fs.simulate(make_case(WASH)).values
    cache = tmp_path / "cache"
    shutil.copytree(cache_folder() / "kernels", cache / "kernels")
    environment, line = os.environ | {"FLOWSENSE_CACHE": str(cache)}, command_line("simulate", WASH, "--out")
    with subprocess.Popen([*line, "killed"], env=environment, start_new_session=True) as process:
        try:
            wait_until(lambda: any(cache.glob("ffcx/*.c")), process)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    assert len(list(cache.glob("ffcx/*.c"))) > len(list(cache.glob("ffcx/*.cached")))
    runs = [subprocess.Popen([*line, name], env=environment) for name in "ab"]
    assert [run.wait(timeout=200) for run in runs] == [0, 0]
    assert all(error(fs.load_response(name).values, expected) < 1e-9 for name in "ab")

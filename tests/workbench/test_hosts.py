"""flowsense as a guest: in a program with its own signal handlers, threads, Gmsh session, libraries and caches."""

import json
import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import gmsh
import numpy as np
import pytest
from support import ROOT, WASH, make_case

import flowsense as fs
from flowsense.meshes.rectangle.generate import mesh_rectangle
from flowsense.meshes.rectangle.sizing import Grid
from flowsense.model.errors import warn
from flowsense.numerics.runtime import cache
from flowsense.workbench.api.simulate import recording_warnings


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    """What tests/host_program.py saw. Only a new process can show what loading the libraries does."""
    folder = tmp_path_factory.mktemp("host")
    line = [sys.executable, ROOT / "tests" / "host_program.py", WASH]
    environment = os.environ | {"PETSC_OPTIONS": "-flowsense_pc_type ilu"}
    done = subprocess.run(line, cwd=folder, env=environment, capture_output=True, text=True, timeout=250)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_every_signal_handler_outlives_the_first_solve_even_from_a_thread(seen):
    assert len(seen["handled"]) > 20
    assert seen["unheard"] == []
    assert seen["broken pipe"]


def test_the_locale_and_the_environment_stay(seen):
    assert seen["surroundings after"] == seen["surroundings before"]


def test_h5py_loads_after_a_solve(seen):
    assert seen["through h5py"] == [1.0, 2.0]


def test_a_preconditioner_from_the_environment_closes_the_mass_balance(seen):
    assert seen["mass_balance_error"] < 1e-6


def test_sigterm_saves_a_resumed_run_that_starts_gmsh(seen):
    first, second = seen["checkpoints"]
    assert 0 < first < 90 < second < 300


def test_h5py_loads_before_a_solve():
    text = f"import h5py, flowsense as fs; fs.simulate(fs.load_case({str(WASH)!r}), tolerance=0.1); h5py.File('a', 'w')"
    subprocess.run([sys.executable, "-c", text], check=True, timeout=250)
    assert Path("a").read_bytes().startswith(b"\x89HDF")


def small_mesh():
    grid = Grid(np.array([0, 1e-4, 4e-4, 5e-4, 2e-3, 2.4e-3]), 5e-5 * np.linspace(0, 1, 4) ** 3)
    mesh = mesh_rectangle(make_case(WASH).channel, grid)
    return [array.tolist() for array in (mesh.points, mesh.cells, mesh.facets, mesh.tags)]


def test_a_callers_gmsh_session_and_our_mesh_leave_each_other_alone():
    def session(guest):
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            for side in (1, 2, 3):  # under one name, by which Gmsh finds only the last
                gmsh.model.add("mine")
                gmsh.model.occ.addRectangle(0, 0, 0, side, 1)
                gmsh.model.occ.synchronize()
            options = {"Geometry.ScalingFactor": 1e-3, "Mesh.SubdivisionAlgorithm": 1, "Mesh.ElementOrder": 2}
            for name, value in options.items():
                gmsh.option.setNumber(name, value)
            ours = guest()
            gmsh.model.mesh.generate(2)
            gmsh.write("options.opt")
            settings = [line for line in Path("options.opt").read_text().splitlines() if "CpuTime" not in line]
            return ours, (gmsh.model.list(), gmsh.model.mesh.getNodes()[1].tolist(), settings)
        finally:
            gmsh.finalize()

    expected = small_mesh()
    ours, theirs = session(small_mesh)
    assert ours == expected
    assert theirs == session(lambda: None)[1]
    assert small_mesh() == expected


@pytest.fixture
def restless():
    """Threads change places as often as they can."""
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(before)


def test_threads_get_their_own_results_and_warnings(restless):
    slow = make_case(WASH, flow={"rate": "0.5 uL/min"})
    data = fs.simulate(make_case(WASH), "projected")

    def work(job):
        model, case = job
        if model == "estimate":
            return fs.estimate(case, data, tolerance=0.03).concentration, []
        if model == "compare":
            return fs.compare(case, tolerance=0.1).truth.values.tolist(), []
        response = fs.simulate(case, model, tolerance=0.1)
        return response.values.tolist(), response.info["warnings"]

    jobs = [(model, case) for model in ("fem", "compartments", "projected") for case in (slow, make_case(WASH))]
    jobs += [("estimate", make_case(WASH)), ("compare", slow)]
    alone = list(map(work, jobs))
    assert alone[2][1] and not alone[3][1]
    filters, show = warnings.filters, warnings.showwarning
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, 2 * jobs)) == 2 * alone
    assert warnings.filters is filters and warnings.showwarning is show


def test_overlapping_threads_record_only_their_own_warnings():
    together = threading.Barrier(2, timeout=30)

    def work(name):
        with recording_warnings(repeat=False) as messages:
            together.wait()
            warn(name)
            together.wait()
        return messages

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(work, "ab")) == [["a"], ["b"]]


def test_the_callers_filters_govern_what_is_shown_and_not_what_is_kept():
    slow = make_case(WASH, flow={"rate": "0.5 uL/min"})
    for action, count in (("always", 1), ("ignore", 0)):
        with warnings.catch_warnings(record=True, action=action) as caught:
            assert len(fs.simulate(slow, "compartments").info["warnings"]) == 1
        assert [warning.filename for warning in caught] == [__file__] * count


@pytest.mark.parametrize("fault", ["TypeError('cannot inherit frozen dataclass')", "ImportError('no flexparser')"])
def test_a_broken_library_is_not_passed_off_as_bad_input(monkeypatch, tmp_path, fault):
    Path("python_calamine.py").write_text(f"raise {fault}")
    Path("data.xlsx").write_bytes(b"PK\x03\x04")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "python_calamine", raising=False)
    with pytest.raises(fs.SolveError, match="library python-calamine cannot be loaded"):
        fs.read_data("data.xlsx")


def flip(path):
    raw = bytearray(path.read_bytes())
    raw[len(raw) // 2] ^= 0xFF
    replace(path, raw)


def replace(path, content):
    path.unlink()  # this process may have the old file mapped
    path.write_bytes(content)


DAMAGES = {"missing": Path.unlink, "cut": lambda path: replace(path, path.read_bytes()[:40]), "flipped": flip}


def test_a_full_subfolder_loses_its_oldest(monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path)
    for age, key in enumerate("abc"):
        before = set(tmp_path.glob("shelf/*"))
        cache.remembered("shelf", key, lambda: bytes(100), room=300)
        os.utime((set(tmp_path.glob("shelf/*")) - before).pop(), (age, age))
    assert [len(cache.remembered("shelf", key, bytes)) for key in "abc"] == [0, 100, 100]


@pytest.fixture
def compile_one(monkeypatch, tmp_path):
    """Compiles a system of one small form into an empty cache, and gives the time at which its library was built."""
    from flowsense.fem import compilation

    system = compilation.forms.system
    monkeypatch.setattr(compilation.forms, "system", lambda *given: {"volume": system(*given)["volume"]})
    monkeypatch.setattr(compilation, "cache_folder", lambda: tmp_path)

    def build():
        compilation.compiled_system.__wrapped__("triangle", 1, "galerkin")
        (library,) = tmp_path.glob("ffcx/*.so")
        return library.stat().st_mtime_ns

    return build


def test_a_damaged_form_is_compiled_again(compile_one):
    built = compile_one()
    for pattern, damage in (("*.so", "missing"), ("*.so", "flipped"), ("*.c", "missing")):
        assert compile_one() == built
        DAMAGES[damage](next(Path("ffcx").glob(pattern)))
        assert built < (built := compile_one())


def test_the_compiler_is_blamed_only_when_it_is_the_cause(compile_one, monkeypatch):
    monkeypatch.setenv("CC", "false")
    with pytest.raises(fs.SolveError, match="C compiler"):
        compile_one()
    monkeypatch.setitem(sys.modules, "setuptools", None)
    monkeypatch.delitem(sys.modules, "cffi._shimmed_dist_utils")
    with pytest.raises(fs.SolveError, match="library cannot be loaded"):
        compile_one()


def test_compiling_does_not_move_other_threads_to_another_directory(compile_one, tmp_path):
    with ThreadPoolExecutor(1) as pool:
        if sys.platform != "linux" or pool.submit(os.unshare, os.CLONE_FS).exception():
            pytest.skip("threads here cannot have a directory of their own")
    with ThreadPoolExecutor(1) as pool:
        job, seen = pool.submit(compile_one), set()
        while not wait([job], 0.005).done:
            seen.add(Path.cwd())
    assert job.result() and seen == {tmp_path}

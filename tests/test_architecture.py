import ast
import os
import subprocess
import sys
import tomllib
from collections import Counter
from graphlib import CycleError, TopologicalSorter

import pytest
from support import PAPER, ROOT, WASH, command

import flowsense

MAY_IMPORT = {
    "model": set(),
    "numerics": {"model"},
    "formats": {"model"},
    "meshes": {"model", "numerics", "formats"},
    "fem": {"model", "numerics", "formats", "meshes"},
    "reduced": {"model", "numerics"},
    "estimation": {"model", "numerics"},
    "workbench": {"model", "numerics", "formats", "meshes", "fem", "reduced", "estimation"},
}
HEAVY = {"dolfinx", "petsc4py", "gmsh", "ufl", "basix"}


def imports(path):
    """The files of ours that a file imports, in functions and for types too; and the other packages."""
    ours, others = set(), set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            others |= {alias.name.split(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            others.add(node.module.split(".")[0])
        elif isinstance(node, ast.ImportFrom):
            target = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            files = [target / alias.name for alias in node.names] if target.is_dir() else [target]
            ours |= {file.with_suffix(".py") for file in files}
    return ours, others


def circle(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return None


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_are_relative_and_follow_the_layers(folder):
    for path in (ROOT / folder).rglob("*.py"):
        ours, others = imports(path)
        assert all(file.exists() for file in ours), path
        assert {file.relative_to(ROOT).parts[0] for file in ours} <= MAY_IMPORT[folder] | {folder}, path
        assert folder in ("fem", "meshes") or not others & HEAVY, path
        assert not others & {"flowsense", "pickle", *MAY_IMPORT}, path


def test_no_files_import_each_other_in_a_circle():
    assert circle({path: imports(path)[0] for folder in MAY_IMPORT for path in (ROOT / folder).rglob("*.py")}) is None


def test_a_circle_through_a_late_import_would_be_found(tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "a.py").write_text("def f():\n    from .sub import b")
    (tmp_path / "sub" / "b.py").write_text("if TYPE_CHECKING:\n    from ..a import f")
    assert circle({path: imports(path)[0] for path in tmp_path.rglob("*.py")})


def test_every_folder_is_packaged_and_the_top_one_holds_only_the_public_names():
    packages = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {path.parent.relative_to(ROOT) for top in MAY_IMPORT for path in (ROOT / top).rglob("*.py")}
    assert set(packages) == {"flowsense", *(".".join(("flowsense", *folder.parts)) for folder in folders)}
    assert {path.name for path in (ROOT / "flowsense").glob("*.*")} == {"__init__.py", "__main__.py", "py.typed"}


def project_files():
    return [path for top in (*MAY_IMPORT, "benchmarks", "examples", "tests") for path in (ROOT / top).rglob("*.py")]


def test_no_folder_has_over_18_loose_modules():
    counts = Counter(path.parent for path in project_files())
    assert {folder: count for folder, count in counts.items() if count > 18} == {}


def test_no_variable_is_called_own():
    # The first release's program is never edited.
    for path in set(project_files()) - {ROOT / "tests" / "release" / "program.py"}:
        nodes = ast.walk(ast.parse(path.read_text()))
        names = {getattr(node, field, None) for node in nodes for field in ("id", "arg", "attr", "name")}
        assert not names & {"own", "_own"}, path


def test_the_package_loads_whole_from_the_checkouts_root():
    # -S leaves out the editable install's import hook, as after a plain pip install.
    line = [sys.executable, "-S", "-c", "import flowsense; print(flowsense.FemOptions().scheme)"]
    assert subprocess.run(line, cwd=ROOT, capture_output=True, text=True).stdout == "supg\n"


def test_every_public_name_loads_and_is_documented():
    assert all(getattr(flowsense, name).__doc__ for name in flowsense.__all__)


def test_help_loads_neither_numpy_nor_dolfinx():
    line = [sys.executable, "-X", "importtime", "-m", "flowsense", "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    assert "simulate" in done.stdout
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert loaded & {"cyclopts", "numpy", "dolfinx", "mpi4py"} == {"cyclopts"}


@pytest.mark.parametrize("cold", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_all_but_fem_works_without_dolfinx_or_a_c_compiler(tmp_path, cold):
    (blocked := tmp_path / "blocked").mkdir()
    for name in (*HEAVY, "mpi4py"):
        (blocked / f"{name}.py").write_text(f"raise ModuleNotFoundError('No module named {name}')")
    environment = os.environ | {"PYTHONPATH": f"{blocked}{os.pathsep}{ROOT}", "PATH": str(blocked), "CC": "absent"}
    if cold:
        environment["FLOWSENSE_CACHE"] = str(tmp_path / "cache")

    def run(*arguments, code=0):
        return command(*arguments, code=code, env=environment)

    first = run("simulate", PAPER, "--model", "projected", "--out", "out")
    assert "Compiling" in first.stderr or not cold
    assert run("estimate", PAPER, "out/response.csv").stdout.startswith("10 pM")
    run("init", "--from", ROOT / "tests" / "files" / "control.csv")
    assert "KD" in run("calibrate", "case.toml", ROOT / "tests" / "files" / "control.csv").stdout
    stored = ROOT / "tests" / "formats" / "2"
    run("simulate", stored / "chip.toml", "--surrogate", stored / "chip.npz", "--tolerance", 0.03)
    assert "pip install dolfinx-solver-real" in run("simulate", PAPER, code=1).stderr


@pytest.mark.parametrize(
    ("line", "unwanted"),
    [
        (("simulate", PAPER), {"scipy.optimize", "jinja2"}),
        (("estimate", PAPER, PAPER.with_suffix(".csv")), {"dolfinx", "jinja2", "rich", "matplotlib"}),
        (("calibrate", WASH, WASH.with_suffix(".csv"), "--starts", "1", "--fit", "r1"), {"dolfinx"}),
    ],
)
def test_a_command_loads_no_large_library_that_it_does_not_need(line, unwanted):
    done = command(*line, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    loaded = {entry.rpartition("|")[2].strip() for entry in done.stderr.splitlines()}
    assert "numpy" in loaded and not loaded & {"matplotlib.pyplot", "pint", *unwanted}

import ast
import os
import subprocess
import sys

import pytest
from support import PAPER, ROOT

import flowsense

MAY_IMPORT = {
    "model": set(),
    "meshes": {"model"},
    "fem": {"model", "meshes"},
    "reduced": {"model"},
    "estimation": {"model"},
    "workbench": None,
}
HEAVY = {"dolfinx", "petsc4py", "gmsh", "ufl", "basix"}


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_follow_the_layers(folder):
    imported = set()
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported |= {f"{node.module}.{alias.name}" for alias in node.names}
    ours = {name.split(".")[1] for name in imported if name.startswith("flowsense.")}
    outside = {name.split(".")[0] for name in imported}
    assert MAY_IMPORT[folder] is None or ours <= MAY_IMPORT[folder] | {folder}
    assert folder in ("fem", "meshes") or not outside & HEAVY
    assert "pickle" not in outside


def test_every_public_name_loads_and_is_documented():
    assert all(getattr(flowsense, name).__doc__ for name in flowsense.__all__)


def test_help_loads_neither_numpy_nor_dolfinx():
    line = [sys.executable, "-X", "importtime", "-m", "flowsense", "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    assert "simulate" in done.stdout
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert loaded & {"cyclopts", "numpy", "dolfinx", "mpi4py"} == {"cyclopts"}


def test_all_but_fem_works_without_dolfinx(tmp_path):
    (blocked := tmp_path / "blocked").mkdir()
    for name in (*HEAVY, "mpi4py"):
        (blocked / f"{name}.py").write_text(f"raise ModuleNotFoundError('No module named {name}')")

    def run(*arguments):
        line = [sys.executable, "-m", "flowsense", *arguments]
        return subprocess.run(line, capture_output=True, text=True, env=os.environ | {"PYTHONPATH": str(blocked)})

    assert run("simulate", PAPER, "--model", "projected", "--out", "out").returncode == 0
    assert run("estimate", PAPER, "out/response.csv").stdout.startswith("10 pM")
    refused = run("simulate", PAPER)
    assert refused.returncode == 1
    assert "pip install dolfinx-solver-real" in refused.stderr

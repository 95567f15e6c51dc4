"""Where `make install` gets dolfinx and what it does about missing system packages, with stand-ins for the tools."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT


def check_system(uid, apt_works=True):
    (tools := Path("tools").absolute()).mkdir()
    supply = f"cp {tools}/id {tools}/new-cc" if apt_works else "false"
    scripts = {"id": f"echo {uid}", "apt-get": f'echo "$@" >>apt.log; [ "$1" = update ] || {supply}'}
    for name, text in scripts.items():
        (tools / name).write_text(f"#!/bin/sh\n{text}\n")
        (tools / name).chmod(0o755)
    environment = os.environ | {"PATH": f"{tools}{os.pathsep}{os.environ['PATH']}", "CC": "new-cc"}
    line = [ROOT / "scripts" / "check-system", sys.executable]
    return subprocess.run(line, env=environment, capture_output=True, text=True)


def test_root_gets_just_what_is_missing():
    assert check_system(0).returncode == 0
    update, install = Path("apt.log").read_text().splitlines()
    assert update.startswith("update") and install.endswith("gcc libc6-dev python3-dev")


@pytest.mark.parametrize(("uid", "tried"), [(1000, False), (0, True)])
def test_the_line_is_printed_for_others_and_when_the_install_fails(uid, tried):
    done = check_system(uid, apt_works=False)
    assert done.returncode == 1 and "sudo apt-get install gcc" in done.stderr
    assert Path("apt.log").exists() == tried


# It logs what pip is asked, and makes environments that hold only a copy of itself.
PYTHON = f"""#!/bin/sh
case "$1 $2" in
"-m pip") echo "$@" >>pip.log ;;
"-m venv") mkdir -p "$3/bin"; cp "$0" "$3/bin/python"; cp "$0" "$3/bin/pip" ;;
-c*purelib*) dirname "$0" ;;
-c*executable*) echo "$0" ;;
-c*) ;;
*) exec {sys.executable} "$@" ;;
esac
"""
CONDA = """#!/bin/sh
echo "$@" >>conda.log
mkdir -p "$5/bin"
[ ! -e offline ] && cp tools/python3.12 "$5/bin/python"
"""


def install(conda_tool=None, folder="env", **variables):
    """Run the install with only plain shell tools on the path, and perhaps a conda tool of this name."""
    tools = Path("tools").absolute()
    shutil.rmtree(tools, ignore_errors=True)
    tools.mkdir()
    for name in ("basename", "cat", "chmod", "cksum", "cp", "dirname", "ln", "mkdir", "rm", "sed", "uname", "xargs"):
        (tools / name).symlink_to(shutil.which(name))
    for name, text in {"python3.12": PYTHON, conda_tool or "unused": CONDA}.items():
        (tools / name).write_text(text)
        (tools / name).chmod(0o755)
    line = [ROOT / "scripts" / "install", folder, "--develop"]
    return subprocess.run(
        line, env={"PATH": str(tools), "HOME": str(Path.cwd() / "home"), **variables}, capture_output=True, text=True
    )


@pytest.mark.parametrize("tool", ["micromamba", "mamba", "conda"])
def test_a_conda_tool_brings_dolfinx_from_conda_forge_and_pip_brings_the_rest(tool):
    done = install(tool)
    assert done.returncode == 0, done.stderr
    asked = Path("conda.log").read_text()
    assert "--override-channels --channel conda-forge" in asked and "fenics-dolfinx=" in asked
    requirements = Path("env/requirements.txt").read_text()
    assert "numba" in requirements and "pytest" in requirements and "dolfinx" not in requirements
    assert "--no-deps --editable" in Path("pip.log").read_text().splitlines()[-1]
    assert os.access("env/bin/mpiexec", os.X_OK)

    # An update keeps conda's packages, and so needs no conda tool.
    assert install().returncode == 0
    assert Path("conda.log").read_text() == asked


@pytest.mark.parametrize(("tool", "variables"), [(None, {}), ("conda", {"DOLFINX": "wheel"})])
def test_otherwise_the_wheel_is_taken_and_that_is_said(tool, variables):
    done = install(tool, **variables)
    assert done.returncode == 0 and "community wheel" in done.stdout
    assert Path("pip.log").read_text().strip().endswith("[dev]") and not Path("conda.log").exists()


def test_condas_packages_keep_out_of_a_path_with_a_space():
    assert install("conda", "my env").returncode == 0
    assert Path("my env/conda").resolve().is_relative_to(Path("home").resolve())
    refused = install("conda", "my other env", XDG_DATA_HOME=str(Path("my data").absolute()))
    assert refused.returncode == 1 and "XDG_DATA_HOME" in refused.stderr


def test_the_two_builds_are_never_mixed():
    assert install().returncode == 0
    assert install("conda").returncode == 0 and not Path("conda.log").exists()
    refused = install("conda", DOLFINX="conda")
    assert refused.returncode == 1 and "Delete that folder" in refused.stderr


@pytest.mark.parametrize("variables", [{}, {"DOLFINX": "wheel"}])
def test_a_failed_conda_install_names_the_wheel_and_leaves_either_way_open(variables):
    Path("offline").touch()
    failed = install("micromamba")
    assert failed.returncode == 1 and "DOLFINX=wheel" in failed.stderr
    Path("offline").unlink()
    assert install("micromamba", **variables).returncode == 0
    assert Path("env/conda").exists() == (not variables)

"""What several test files need."""

import json
import subprocess
import sys
import time
import tomllib
from pathlib import Path
from shutil import which

import numpy as np
import pytest
from release.program import columns, keys

import flowsense as fs
from flowsense.numerics.kinetics.columns import columns_of, scaled_kinetics

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "tests" / "reference"
PAPER = REFERENCE / "ics_1e-8_10ul.toml"
WASH = REFERENCE / "langmuir_wash.toml"
WIDE = {name: REFERENCE / "wide" / f"{name}.toml" for name in ("competition", "stop_flow", "mobile_species")}
NAMES = ("ics_1e-8_10ul", "ics_1e-11_10ul", "ics_1e-8_100ul", "ics_pulse", "langmuir_wash")
MPIEXEC = which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"


def _offered_by_any_release():
    offered = {}
    for path in (ROOT / "tests" / "release").glob("*.json"):
        for topic, names in json.loads(path.read_text()).items():
            offered.setdefault(topic, set()).update(names)
    return offered


RELEASED = _offered_by_any_release()


def measured(name):
    path = ROOT.parent / "shared" / "measured" / name
    if not path.exists():
        pytest.skip(f"the public instrument export {name} is not in ../shared/measured")
    return path


def document(path=PAPER, **tables):
    """A case file's content, with some tables replaced."""
    return tomllib.loads(path.read_text()) | tables


def make_case(path=PAPER, **tables):
    return fs.load_case(document(path, **tables))


def langmuir(ka, kd, sites):
    """A [surface] table, from numbers in SI."""
    return {
        "preset": "langmuir",
        "ka": f"{ka} m^3/(mol*s)",
        "kd": f"{kd} 1/s",
        "initial": {"B": f"{sites} mol/m^2"},
    }


def error(values, reference):
    """The largest difference over the signal range, for the worst sensor."""
    return (np.abs(values - reference).max(axis=0) / np.ptp(reference, axis=0)).max()


def command_line(*arguments, ranks=1):
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, "-m", "flowsense", *map(str, arguments)]


def command(*arguments, ranks=1, code=0, **options):
    done = subprocess.run(command_line(*arguments, ranks=ranks), capture_output=True, text=True, timeout=200, **options)
    assert done.returncode == code, done.stderr
    assert "Traceback" not in done.stderr
    return done


def command_json(*arguments, **options):
    return json.loads(command(*arguments, "--json", **options).stdout)


def as_released(name, *arguments):
    """Run a command with all its released flags. Its JSON and its folder must hold what the release's did."""
    assert {"--out", "--json", *arguments} >= set(RELEASED[f"{name} flags"])
    found = command_json(name, "--out", name, *arguments)
    assert keys(found) >= set(RELEASED[f"{name} --json, call 1"])
    assert {path.name for path in Path(name).iterdir()} >= set(RELEASED[f"{name}/"])
    for path in (topic for topic in RELEASED if topic.startswith(f"{name}/") and topic.endswith(".csv")):
        assert columns(Path(path)) >= set(RELEASED[path])
    return found


def wait_until(condition, process):
    deadline = time.monotonic() + 150
    while not condition():
        assert process.poll() is None, "the run ended before it could be stopped"
        assert time.monotonic() < deadline
        time.sleep(0.01)


def kinetics_of(network, nodes=1, units=(1.0,), length=1.0):
    return scaled_kinetics(network, columns_of(network), np.zeros(nodes, int), np.array(units), length)


def everything(**tables):
    """A small case with all that an assay can have. Its sensors touch, and the second makes P."""
    dissolved = {"diffusivity": "1e-10 m^2/s"}
    steps = [{"from": "0 s", "rate": "2 uL/min"}, {"from": "20 s", "rate": "0 uL/min"}]
    return {
        "format": 1,
        "chamber": {"height": "40 um", "width": "1 mm", "length": "0.8 mm"},
        "sensors": {"spans": [["0.2 mm", "0.4 mm"], ["0.4 mm", "0.6 mm"]]},
        "flow": {"program": [*steps, {"from": "40 s", "mean_velocity": "0.5 mm/s"}], "rise_time": "2 s"},
        "analyte": dissolved | {"initial": "5 nM", "concentration": "20 nM"},
        "solutes": {
            "I": {
                "diffusivity": "2e-10 m^2/s",
                "molar_mass": "1 kDa",
                "inlet": [{"from": "30 s", "concentration": "100 ng/mL"}],
            },
            "P": dissolved,
        },
        "surface": {
            "signal": {"W": 1, "V": 0.2},
            "initial": {"B": "2e-9 mol/m^2", "W": "0 mol/m^2", "V": "0 mol/m^2"},
            "diffusivity": {"B": "100 um^2/s", "W": "30 um^2/s"},
            "reactions": [
                {"equation": "A + B <-> W", "forward": "1e6 1/(M*s)", "reverse": "0.02 1/s"},
                {"equation": "I + B <-> V", "forward": "5e5 1/(M*s)", "reverse": "0.05 1/s"},
                {"equation": "W -> B + P", "forward": "0 1/s"},
            ],
            "sensor_2": {"initial": {"B": "5e-9 mol/m^2"}, "f3": "0.01 1/s"},
        },
        "time": {"end": "60 s", "interval": "1 s"},
    } | tables

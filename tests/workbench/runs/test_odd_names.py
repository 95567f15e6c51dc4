"""Whatever a file or a curve is called, its name is only text."""

import json
from pathlib import Path

import numpy as np
import pytest
from instruments import KA, occupancy
from support import command, command_json

import flowsense as fs
from flowsense.workbench.cli import app

NAMES = ["[2024] run", "[1, 2]", "{a} run", '{"a": 1}', "$x^{$ <b>&%s '\\", "@list", "a=b,c;d *?", "März 抗体"]


@pytest.mark.parametrize("name", NAMES)
def test_the_parser_leaves_names_as_they_are(name):
    path = f"{name}.csv"
    Path(path).touch()
    _, init, _ = app.parse_args(["init", "--from", path, path, "--samples", path, "--out", path], exit_on_error=False)
    assert init.arguments["sources"] == (Path(path),) * 2
    assert init.arguments["samples"] == init.arguments["out"] == Path(path)
    for subcommand in ("calibrate", "estimate"):
        words = [subcommand, path, path, path, "--curves", name, name, "--blank", name, "--sheet", name]
        _, bound, _ = app.parse_args(words, exit_on_error=False)
        assert bound.args == (Path(path),) * 3
        assert (bound.kwargs["reading"].curves, bound.kwargs["reading"].sheet) == ((name, name), name)
        assert bound.kwargs["treating"].blank == name


@pytest.mark.parametrize("name", [*NAMES, "Ag [A1]", "[Ag 5 nM]", "5 nM [rep 2]", "[wt] Ag (old)"])
def test_a_heading_keeps_its_name_with_or_without_a_unit(name):
    for heading, unit in ((name, None), (f"{name} [RU]", "RU")):
        (curve,) = fs.read_data({"time": [0, 1], heading: [0, 1]}).curves
        assert (curve.name, curve.unit) == (name, unit)


@pytest.mark.slow
def test_odd_names_go_from_the_files_to_the_reports():
    times, rng = np.arange(0.0, 300, 2), np.random.default_rng(0)
    stems = [f"{NAMES[0]} 400 nM", f"{NAMES[3]}\n\x1b{NAMES[4]} 100 nM", "März 0.025 µM"]
    paths = [f"{stem}.csv" for stem in stems]
    for path, level, heading in zip(paths, (400, 100, 25), ("signal", "signal", f"[/b] {NAMES[4]}"), strict=True):
        values = 100 * occupancy(times, level) + rng.normal(0, 0.05, len(times))
        rows = "".join(f"{time},{value:.3f}\n" for time, value in zip(times, values, strict=True))
        Path(path).write_text(f"time [s],{heading} [RU]\n{rows}", "utf-8")
    command("init", "--from", *paths, "--out", "[a] {b}.toml")
    command("calibrate", "[a] {b}.toml", *paths, "--out", "{fit}")
    fitted = json.loads(Path("{fit}/calibration.json").read_text("utf-8"))
    assert fitted["parameters"]["ka"]["value"] * 1e3 == pytest.approx(KA, rel=0.02)
    (case,) = Path("{fit}").glob("*.toml")
    assert "März 0.025" in json.dumps(command_json("estimate", case, *paths, "--out", "[read]"), ensure_ascii=False)

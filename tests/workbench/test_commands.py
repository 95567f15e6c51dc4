import json
from pathlib import Path

import numpy as np
import pytest
from support import PAPER, WASH, as_released, command, command_json, error, make_case

import flowsense as fs
from benchmarks.problems.cases import reference
from flowsense.formats.files import atomic_write
from flowsense.workbench.commands.init import template_text


def test_demo():
    found = as_released("demo", "--seed", 1)
    assert found["interval"][0] < found["true_concentration"] == 1e-8 < found["interval"][1]
    assert {path.name for path in Path("demo").glob("*.png")} == {
        "field.png",
        "comparison.png",
        "estimate.png",
    }
    again = command_json("estimate", "demo/case.toml", "demo/noisy.csv")
    assert again["concentration"] == pytest.approx(found["concentration"], rel=1e-6, abs=0)


def test_simulate_writes_its_files_and_keeps_earlier_ones():
    command("simulate", PAPER, "--out", "out")
    lines = Path("out/response.csv").read_text().splitlines()
    assert lines[0] == PAPER.with_suffix(".csv").read_text().splitlines()[0]
    run = json.loads(Path("out/run.json").read_text())
    assert run["solve_seconds"] > 0 >= run["min_concentration"]
    assert run["mass_balance_error"] < 1e-6
    assert run["versions"]["dolfinx"].startswith("0.11")
    assert error(fs.simulate(fs.load_case(run["case"])).values, reference()[1]) < 1e-3

    assert "moved to out/earlier/1" in command("simulate", WASH, "--model", "compartments", "--out", "out").stderr
    assert Path("out/earlier/1/response.csv").read_text().splitlines() == lines
    assert fs.load_response("out").values.shape == (101, 1)


def test_compare_goes_on_when_a_model_refuses():
    fs.save_case(make_case(WASH, flow={"rate": "0.1 uL/min"}), "slow.toml")
    models = command_json("compare", "slow.toml")["models"]
    assert "alpha" in models["compartments"]["refusal"]
    assert models["projected"]["error"][0] < 1e-3


@pytest.mark.parametrize("name", ["ics", "langmuir", "custom"])
def test_templates_are_cases_on_which_the_models_agree(name):
    Path("case.toml").write_text(template_text(name))
    assert fs.compare(fs.load_case("case.toml")).models["projected"].error.max() < 1e-3


def test_init_never_overwrites():
    command("init")
    assert "already exists" in command("init", "langmuir", code=2).stderr
    assert Path("case.toml").read_text() == template_text("ics")


def test_many_unknowns_get_a_row_each_and_their_names_stay_text():
    case, curves = reference("langmuir_wash")
    columns = np.column_stack((case.times, curves, np.random.default_rng(0).normal(0, 1e-11, 101)))
    np.savetxt("data.csv", columns, delimiter=",", header="time,=cmd|$\\bad{$ x,[bold]\x1b[2Jblank x", comments="")
    done = command("estimate", WASH, "data.csv", "--out", "out")
    assert "[bold]" in done.stdout and "\x1b" not in done.stdout + done.stderr
    rows = Path("out/estimate.csv").read_text().splitlines()
    assert rows[1].startswith("'=cmd") and ",measured," in rows[1] and ",blank,,,," in rows[2]


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        (("simulate", "absent.toml"), "absent.toml: cannot be read"),
        (("simulate", PAPER, "--model", "comsol"), "--model"),
        (("simulate", PAPER, "--tolerance", "0"), "out of range"),
        (("simulate", PAPER, "--model", "projected", "--verify"), "no effect"),
        (("simulate", PAPER, "--out", "/dev/null/out"), "cannot be written"),
        (("simulte",), "simulate"),
    ],
)
def test_bad_input_exits_2_with_one_message(arguments, says):
    done = command(*arguments, "--json", code=2)
    assert says in done.stderr
    assert done.stderr.count("error:") == 1 and not done.stdout


def test_a_failed_solve_exits_1():
    options = "-ksp_type richardson -pc_type none -ksp_max_it 1 -ksp_rtol 1e-30"
    assert (
        "The linear solver (-ksp_type richardson"
        in command("simulate", WASH, "--petsc-options", options, code=1).stderr
    )


def test_a_failed_write_leaves_the_old_file_whole():
    (path := Path("result.txt")).write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as scratch:
        scratch.write_text("ha")
        raise KeyboardInterrupt
    assert [(file.name, file.read_text()) for file in Path().iterdir()] == [("result.txt", "old")]

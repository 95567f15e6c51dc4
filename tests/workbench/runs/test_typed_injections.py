"""`init --injections`, and the picture that `init --from` draws."""

from pathlib import Path

import numpy as np
import pytest
from instruments import FILES, octet_folder
from PIL import Image
from support import command_json

import flowsense as fs
from benchmarks.studies.switches import bound
from flowsense.workbench.plots.injections import may_draw_over

pytestmark = pytest.mark.filterwarnings("error")
TIMES = np.arange(-60.0, 300)


def table_of(start, stop):
    rng = np.random.default_rng(0)
    return {"time [s]": TIMES} | {
        f"{level} nM [RU]": 50 * bound(TIMES, [(start, stop, level * 1e-9)], 1e5, 0.01) + rng.normal(0, 0.1, len(TIMES))
        for level in (50, 400)
    }


@pytest.mark.parametrize("injections", [[0, 90], ["0", "1.5 min"], [(0, 90)], np.array([0.0, 90.0])])
def test_typed_times_overrule_the_data(injections):
    assert fs.case_from_data(table_of(0, 120), injections=injections).inlet.switches.tolist() == [0, 90]


@pytest.mark.parametrize("injections", [["-30 s", 90], []])
def test_an_injection_may_start_before_time_zero(injections):
    case = fs.case_from_data(table := table_of(-30, 90), injections=injections)
    assert (case.inlet.switches + case.fit.delay).tolist() == [-30, 90]
    found = fs.calibrate(case, table, starts=1).parameters
    assert (found["ka"].value, found["kd"].value) == pytest.approx((100, 0.01), rel=0.02)


@pytest.mark.parametrize(
    ("injections", "says"),
    [
        ([0], "a start and an end"),
        ("0 60", "takes a list"),
        ([60, 0], "cannot end at 0 s"),
        ([0, 60, 30, 90], "before number 1 ends"),
        ([0, "60 nM"], "--injections"),
        ([0, "nan"], "finite"),
        (["10 min", "12 min"], "the data run from -60 to 299 s"),
    ],
)
def test_bad_times_are_refused(injections, says):
    with pytest.raises(fs.InputError, match=says):
        fs.case_from_data(table_of(0, 120), injections=injections)


def test_times_are_never_ignored():
    with pytest.raises(fs.InputError, match="state their steps"):
        fs.case_from_data(octet_folder(), injections=[0, 60])
    with pytest.raises(fs.InputError, match="steady states"):
        fs.case_from_data(FILES / "steady_state.csv", injections=[0, 60])
    with pytest.raises(fs.InputError, match="gives 3 values"):
        fs.case_from_data(table_of(0, 120), injections=[0, 120], concentrations=["1 nM", "2 nM", "4 nM"])


def test_a_table_of_unknowns_is_refused():
    with pytest.raises(fs.InputError):
        fs.case_from_data(FILES / "exports" / "unknown_responses.csv")


def test_what_is_excluded_or_cut_has_no_say():
    table = table_of(0, 120) | {"stray 900 nM [RU]": 500 * np.sin(TIMES / 20)}
    table["400 nM [RU]"][(TIMES > 200) & (TIMES < 230)] += 400
    case = fs.case_from_data(table, exclude=["stray"], cut=[("400 nM", 195, 235)])
    assert case.inlet.switches.tolist() == [0, 120] and case.concentration == pytest.approx(4e-4)


@pytest.mark.slow
def test_init_draws_its_injections_and_spares_a_users_picture():
    table = table_of(-30, 90)
    np.savetxt("run.csv", np.column_stack(list(table.values())), delimiter=",", header=",".join(table), comments="")
    Image.new("RGB", (4, 4)).save("case.png")
    users = Path("case.png").read_bytes()
    found = command_json("init", "--from", "run.csv", "--injections", "-30", "1.5 min")
    assert found["injections"] == [{"start": -30, "stop": 90, "concentration": pytest.approx(4e-4)}]
    assert Path("case.png").read_bytes() == users and any("case.png" in note for note in found["notes"])
    assert found["picture"] == "case-2.png" and may_draw_over(Path("case-2.png"))

    # Under the curves, a third of the time axis is shaded.
    pixels = np.array(Image.open("case-2.png").convert("RGB"))
    shaded = (pixels == (0xDC, 0xEB, 0xF7)).all(axis=2).sum(axis=1).max()
    assert 0.2 < shaded / pixels.shape[1] < 1 / 3

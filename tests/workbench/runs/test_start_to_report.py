"""`init --from`, and what `calibrate` and `estimate` then write."""

import csv
import re
import shlex
from contextlib import nullcontext
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from instruments import FILES, carterra_rows, gator_folder, occupancy, octet_folder, write_rows
from spr import covers
from support import WASH, command, command_json, make_case, measured

import flowsense as fs
from benchmarks.studies.switches import bound, is_found
from flowsense.model.quantities import rounded

pytestmark = pytest.mark.filterwarnings("error")


def constants(found):
    return [found.parameters[name].value for name in ("ka", "kd")]


@pytest.mark.parametrize("name", ["control.csv", "window.csv", "reference.csv", "late_injection.csv", "rows.csv"])
def test_nothing_need_be_typed_for_a_table(name):
    with pytest.warns(fs.FlowsenseWarning, match="a reference cell") if "ref" in name else nullcontext():
        case = fs.case_from_data(FILES / name)
    found = fs.calibrate(case, FILES / name)
    assert constants(found) == pytest.approx([100, 0.01], rel=0.03) and not found.warnings


def test_a_surface_that_was_not_regenerated_is_seen():
    path, levels = FILES / "no_regeneration.csv", ["25 nM", "100 nM", "400 nM"]
    found = fs.calibrate(fs.case_from_data(path, concentrations=levels), path, concentrations=levels)
    assert constants(found) == pytest.approx([100, 1e-3], rel=0.03)


@pytest.mark.parametrize("folder", [octet_folder, gator_folder])
def test_nothing_need_be_typed_for_dipped_sensors(folder):
    found = fs.calibrate(fs.case_from_data(path := folder()), path)
    assert constants(found) == pytest.approx([100, 0.01], rel=0.02) and not found.warnings
    capacities = [0.8, 1.0, 1.2] if folder is octet_folder else [1.0] * 3
    assert [capacity.value for capacity in found.local["Rmax"].values()] == pytest.approx(capacities, rel=0.03)
    estimates = fs.estimate_each(found.case, path)
    assert all(covers(estimate.interval, estimate.stated) for estimate in estimates)
    assert estimates[0].interval == pytest.approx((4e-4, 4e-4), rel=0.05)


def test_concentrations_by_mass_are_never_converted_by_a_guess_in_silence():
    with pytest.warns(fs.FlowsenseWarning, match="read nM as ug/mL"):
        case = fs.case_from_data(path := octet_folder(by_mass=True))
    assert "read nM as ug/mL" in fs.calibrate(case, path).warnings[0]
    Path("case.toml").write_text((FILES / "case.toml").read_text().replace("50 kDa", "100 kDa"))
    found = fs.calibrate(fs.load_case("case.toml"), path, local=["B"], blank="D1", align=True)
    assert found.derived["KD"].value == pytest.approx(1e-3, rel=0.03) and not found.warnings


@pytest.mark.parametrize("seed", range(5))
def test_switches_are_found_in_the_curves(seed):
    assert is_found(seed)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_quick_curve_with_no_baseline_keeps_its_direction(sign):
    times = np.arange(0, 420, 0.5)
    values = sign * 100 * bound(times, [(0, 120, 3e-7)], 9e5, 0.03)
    assert fs.case_from_data({"time [s]": times, "300 nM [RU]": values}).inlet.switches.tolist() == [0, 120]


def test_a_single_cycle_gets_its_levels_from_the_flag_or_a_stated_guess():
    times, levels = np.arange(0, 900.0), (10, 30, 90, 270)
    values = 80 * bound(times, [(20 + 150 * k, 110 + 150 * k, c * 1e-9) for k, c in enumerate(levels)], 1e5, 2e-3)
    data = {"time [s]": times, "cycle 270 nM [RU]": values + np.random.default_rng(0).normal(0, 0.1, 900)}
    given = fs.case_from_data(data, concentrations=[f"{c} nM" for c in levels])
    with pytest.warns(fs.FlowsenseWarning, match="3 times the concentration"):
        guessed = fs.case_from_data(data)
    for case in (given, guessed):
        assert case.inlet.switches.tolist() == [20, 110, 170, 260, 320, 410, 470, 560]
        assert constants(fs.calibrate(case, data, starts=1)) == pytest.approx([100, 2e-3], rel=0.03)


def test_a_falling_signal_and_several_named_series():
    times, rng = np.arange(-20.0, 300), np.random.default_rng(0)
    data = {"time [s]": times} | {
        f"{name} {c} nM [Hz]": 5e6 - 40 * occupancy(times, c, kd=kd) + rng.normal(0, 0.05, len(times))
        for name, kd in (("wt", 0.01), ("mutant", 0.03))
        for c in (50, 400)
    }
    plate = fs.calibrate(fs.case_from_data(data), data, starts=1)
    assert {sample.name: constants(sample)[1] for sample in plate.results} == pytest.approx(
        {"wt": 0.01, "mutant": 0.03}, rel=0.02
    )


def test_data_with_no_injection_are_refused():
    with pytest.raises(fs.InputError, match="No injection"):
        fs.case_from_data((np.arange(200.0), np.random.default_rng(0).normal(size=200)))


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + "\n"


def test_a_plate_goes_from_its_file_to_a_report_that_repeats_it():
    rows = carterra_rows(2)
    for row in rows[5:]:
        row[0] = row[0].replace("Spot 2", "=1+1 <script>$x$ ../2")
    write_rows("my plate.csv", rows)
    command("init", "--from", "my plate.csv")
    found = command_json("calibrate", "case.toml", "my plate.csv", "--window", "-10 s", "280", "--out", "out")
    names = [sample["name"] for sample in found["results"]]
    assert names == ["Spot 1-Ag", "=1+1 <script>$x$ ../2-Ag"]
    assert [sample["derived"]["KD"]["value"] for sample in found["results"]] == pytest.approx([2e-5, 4e-5], rel=0.03)
    assert fs.load_case(found["results"][1]["calibrated_case"]).fit.window == (-10, 280)

    table = list(csv.DictReader(Path("out/calibration.csv").read_text().splitlines()))
    assert table[1]["sample"] == "'" + names[1]
    assert float(table[0]["KD lower [nM]"]) < 20.1 and float(table[0]["KD upper [nM]"]) > 19.9
    again = fs.read_data("out/curves.csv").curves
    assert len(again) == 8 and again[0].times[[0, -1]].tolist() == [-9, 279]

    page = Page(Path("out/report.html").read_text())
    assert "script" not in page.tags and set(page.links) == {"#sample-1", "#sample-2"}
    assert page.tags.count("svg") == 11  # the map, and for each sample a small fit and four charts
    assert all(text in page.text for text in (names[1], "from -10 to 280 s", "residual [RU]", "As read"))
    assert re.search(r"400 nM\n100 nM\n25 nM\n6.25 nM\nKD 20", page.text)
    repeated = command_json(*shlex.split(re.search(r"\nflowsense (calibrate .*) --json", page.text)[1]))
    assert repeated["results"] == found["results"]

    command("estimate", found["results"][0]["calibrated_case"], "my plate.csv", "--curves", "Spot 1", "--out", "read")
    assert "4 of 4 runs were measured" in Page(Path("read/report.html").read_text()).text


def test_results_show_themselves_in_a_notebook():
    case = make_case(WASH)
    response = fs.simulate(case, "projected")
    steady = fs.calibrate(fs.load_case(FILES / "case.toml"), FILES / "steady_state.csv")
    assert "KD" in str(steady)
    for result, says in (
        (response, "mol/m²]"),
        (fs.estimate_each(case, response), "standard error"),
        (steady, "concentration [nM]"),
        (fs.design(case, "compartments", snr_db=30, samples=20), "Limit of detection"),
    ):
        text = Page(result._repr_html_()).text
        assert says in text and "[mol/m" not in text


@pytest.mark.parametrize(
    ("value", "doubt", "text"),
    [(743912, 1.3e5, "7.4e5"), (0.0652314, 2e-3, "0.0652"), (1.23412e-4, 1e-9, "1.234e-4"), (87.66, 13, "88")],
)
def test_values_are_rounded_to_their_uncertainty(value, doubt, text):
    assert rounded(value, doubt) == text


def test_gator_gives_its_softwares_constants():
    found = fs.calibrate(fs.case_from_data(path := measured("gator")), path, window=(0, 400))
    assert constants(found) == pytest.approx([164.3, 1.494e-3], rel=0.1)


def test_octet_gives_the_peers_constants():
    peer = {"wt - imd": (6.45, 2.36), "wt - reg": (2.16, 0.948), "mut - imd": (4.36, 1.93), "mut - reg": (1.52, 0.93)}
    peer |= {"wt dtt 2.5 mM - imd": (28.8, 4.47), "wt dtt 2.5 mM - reg": (5.44, 1.33)}
    path = measured("octet")
    with pytest.warns(fs.FlowsenseWarning, match="by mass"):
        results = fs.calibrate(fs.case_from_data(path), path).results
    assert {sample.name for sample in results} == set(peer)
    for sample in results:
        assert (sample.derived["KD"].value * 1e6, constants(sample)[1] * 1e3) == pytest.approx(
            peer[sample.name], rel=0.15
        )


def test_biacore_starts_from_its_data():
    found = fs.calibrate(fs.case_from_data(path := measured("biacore_cd16_rhesus.txt")), path)
    assert constants(found) == pytest.approx([750, 0.066], rel=0.03) and not found.warnings
    Path("sheet.csv").write_text("cycle,concentration [nM]\n18,221.7\n19,443.4\n20,886.8\n21,1774\n22,3547\n")
    case = fs.case_from_data(path := measured("biacore_ch31.txt"), samples="sheet.csv")
    assert constants(fs.calibrate(case, path, samples="sheet.csv")) == pytest.approx([1.883, 1.189e-4], rel=0.11)


def series(unit, names, size=40.0, noise=0.05):
    times, rng = np.arange(-20.0, 300), np.random.default_rng(0)
    return {"time [s]": times} | {
        f"{name} [{unit}]": size * occupancy(times, level, kd=kd) + rng.normal(0, noise, len(times))
        for name, (level, kd) in names.items()
    }


def test_wells_in_the_names_do_not_hide_the_samples():
    names = {"A1 wt 50 nM": (50, 0.01), "B1 wt 400 nM": (400, 0.01)}
    data = series("RU", names | {"A2 mut 50 nM": (50, 0.03), "B2 mut 400 nM": (400, 0.03)})
    plate = fs.calibrate(fs.case_from_data(data), data, starts=1)
    found = {sample.name: constants(sample)[1] for sample in plate.results}
    assert found == pytest.approx({"wt": 0.01, "mut": 0.03}, rel=0.02)


def test_curves_of_noise_are_called_no_binding():
    data = series("RU", {"50 nM": (50, 0.01), "400 nM": (400, 0.01)}, size=0.0)
    found = fs.calibrate(fs.load_case(FILES / "case.toml"), data, starts=1)
    assert not found.binds and "no binding" in found.warnings[0]


def test_blanks_that_disagree_get_a_warning():
    data = series("RU", {"400 nM": (400, 0.01), "first 0 nM": (0, 0.01), "second 0 nM": (100, 0.01)})
    found = fs.calibrate(fs.load_case(FILES / "case.toml"), data, blank="0 nM", starts=1)
    assert any("blank" in warning and "differ" in warning for warning in found.warnings)

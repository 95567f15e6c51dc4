"""How verdicts, plates, chemistries, replicates and left-out data are shown."""

import csv
import json
import re
import subprocess
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from plates import HOSTILE, not_fitted, one_to_one, plate_of, sample, too_slow, two_sites
from support import command, command_line

import flowsense as fs
from flowsense.estimation.calibration.result import Candidate
from flowsense.estimation.concentration.result import Estimate, Estimates
from flowsense.workbench.console import show_table
from flowsense.workbench.plots import fits
from flowsense.workbench.plots.charts.chart import Chart, Line
from flowsense.workbench.plots.charts.layout import lay_out
from flowsense.workbench.plots.charts.svg import svg
from flowsense.workbench.plots.charts.thinning import thinned
from flowsense.workbench.reporting.exports import calibration_files, estimate_files
from flowsense.workbench.reporting.fit_charts import calibration_charts
from flowsense.workbench.reporting.plate_charts import plate_map

pytestmark = pytest.mark.filterwarnings("error")

MISFIT = "The fit misses by 40% of the signal."


def failed(name="bad"):
    """Its KD is 432 nM."""
    return sample(name, kd=4.32e-2, quality="fail", reasons=(MISFIT,), warnings=(f"{MISFIT} Try another model.",))


def report(result):
    fs.save_report(result, "report.html")
    return Path("report.html").read_text().partition("<body>")[2]


def words(page):
    return " ".join(re.sub(r"<[^>]*>", " ", page).split())


def written(writers, name):
    writers[name](Path(name))
    with Path(name).open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def drawn(monkeypatch):
    """The rows of charts and the caption that a PNG file gets."""

    def draw(result):
        calls = []
        monkeypatch.setattr(fits, "save_charts", lambda rows, _path, caption: calls.append((rows, caption)))
        fits.draw_calibration(result, Path("unused.png"))
        return [chart for row in calls[0][0] for chart in row], calls[0][1]

    return draw


def test_a_failed_fit_leads_with_its_reason_and_gives_it_once(drawn):
    for text in (str(failed()), words(report(failed())), words(failed()._repr_html_())):
        assert text.count(MISFIT) == 1 and "Try another model." in text
        assert text.index("fail") < text.index(MISFIT) < text.index("not to be used") < text.index("432")
    charts, caption = drawn(failed())
    assert MISFIT in caption and "KD" not in "".join(map(svg, charts))


def test_a_plate_has_no_constants_of_a_failed_fit(drawn):
    plate = plate_of(sample("good"), failed())
    overview = report(plate).partition('id="sample-1"')[0]
    charts, caption = drawn(plate)
    for text in (str(plate), words(overview), caption + words("".join(map(svg, charts)))):
        assert text.index("1 passes and 1 fails") < text.index(MISFIT) < text.index("KD")
        assert "432" not in text
    good, bad = written(calibration_files(plate, ""), "calibration.csv")
    assert list(good)[-4:] == ["warnings", "quality", "reasons", "chemistry"]
    assert (good["KD [nM]"], good["quality"]) == ("100", "pass")
    assert (bad["KD [nM]"], bad["quality"], bad["reasons"]) == ("432", "fail", MISFIT)


def test_a_reason_that_all_share_is_given_once(drawn):
    reason = "The molar mass is a guess."
    samples = [sample(name, quality="check", reasons=(reason,)) for name in "abc"]
    plate = replace(plate_of(*samples), warnings=(f"{reason} Set it.",))
    for text in (str(plate), report(plate).partition('id="sample-1"')[0], drawn(plate)[1]):
        assert text.count(reason) == text.count("Set it.") == 1


@pytest.mark.slow
def test_a_terminal_gets_a_warning_once_and_standard_error_alone_gets_it_too():
    fs.save_case(one_to_one(), "case.toml")
    Path("low.csv").write_text("concentration [nM],response [RU]\n1,0.99\n2,1.97\n4,3.84\n8,7.42\n16,13.78\n")
    line = command_line("calibrate", "case.toml", "low.csv")
    merged = subprocess.run(line, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, check=True).stdout
    apart = command("calibrate", "case.toml", "low.csv")
    warning = json.loads(Path("results/calibrate/calibration.json").read_text())["warnings"][0]
    assert merged.count(warning) == 1 and warning in apart.stderr and apart.stdout.startswith("Verdict: ")


def test_a_narrow_terminal_breaks_no_number(monkeypatch, capsys):
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "60")
    cells = [f"{k}.996e-3 ({k}.989e-3 to 9.004e-3)" for k in range(1, 6)]
    show_table(["sample", *"abcde"], [["tight", *cells]], may_split=True)
    printed = capsys.readouterr().out
    assert all(re.search(rf"tight +{re.escape(cell)}", printed) for cell in cells)


def test_an_undetermined_constant_is_only_a_bound():
    slow = too_slow("slow")
    plate = plate_of(slow, sample("good"))
    for text in (str(slow), str(plate), words(report(slow)), words(report(plate))):
        assert "2e-5" in text and not re.search(r"7\.(77|8)e|\b7\.(77|8)\b", text)
    row = written(calibration_files(plate, ""), "calibration.csv")[0]
    assert [row[f"kd{end} [1/s]"] for end in (" lower", " upper")] == ["", "2e-05"]


def test_a_sample_that_was_not_fitted_has_no_count_of_curves():
    plate = plate_of(sample("good"), not_fitted("empty"))
    assert re.search(r"\nempty +not fitted", str(plate)) and str(plate).count("too few samples") == 1


def test_the_parts_of_a_plates_page_are_in_order_and_its_links_lead_somewhere():
    page = report(plate_of(sample("wt rep1"), sample("wt rep2"), failed(), two_sites("both"), not_fitted("empty")))
    titles = re.findall(r"<h2>(.*?)</h2>", page)
    assert titles[:6] == ["Rate constants", "Fits", "Replicates", "Constants", "Steps", "1. wt rep1"]
    assert page.index(MISFIT) < page.index("<svg")
    assert re.findall(r'<a href="#([^"]*)"><svg', page) == re.findall(r'<section id="([^"]*)"', page)
    assert "two_site" in page and "KD2 [nM]" in page


def test_the_map_reads_back_its_constants_and_its_diagonals():
    checked = sample("b", 3e6, 2e-4, "check", factor=2)
    chart, caption = plate_map([sample("a", 2e4, 5e-2), checked, failed(), too_slow("c", 4e5), two_sites("d")])
    layout = lay_out(chart)

    def read(pixels, ticks):
        decades = np.log10([float(label.text) for label in ticks.labels])
        return 10 ** np.polyval(np.polyfit(ticks.pixels, decades, 1), pixels)

    by_label = {line.label: line for line in chart.lines}
    expected = {"pass": [(5e-2, 2e4), (3e-3, 1e6), (5e-2, 2e5)], "check": [(2e-4, 3e6), (2e-5, 4e5)]}
    for label, points in expected.items():
        x, y = layout.to_pixels(by_label[label].x, by_label[label].y)
        assert np.column_stack((read(x, layout.x_ticks), read(y, layout.y_ticks))) == pytest.approx(np.array(points))
    assert by_label["pass"].mark.outline != by_label["check"].mark.outline
    assert "no. 3 (not usable)" in caption and "only a bound" in by_label
    ratios = {note.text: note.x / note.y for note in chart.annotations if note.text.endswith("M")}
    assert [ratios[text] for text in ("100 pM", "10 nM", "1 µM")] == pytest.approx([1e-10, 1e-8, 1e-6])
    assert any(np.allclose(line.x[:2], [1e-4, 4e-4]) for line in chart.lines if len(line.x) > 1)


def test_a_plate_on_which_all_fail_still_has_a_report_and_a_picture():
    plate = plate_of(failed("a rep1"), not_fitted("a rep2"))
    for name, write in calibration_files(plate, "").items():
        write(Path(name))
    assert "Both samples fail." in str(plate) and "0 of 2" in str(plate) and "Rate constants" not in report(plate)


def test_names_stay_text():
    plate = plate_of(*(sample(name, quality="check", reasons=(f"{name} is odd.",), points=20) for name in HOSTILE))
    page = report(plate)
    assert "<script" not in page and not {"\x1b", "\u202e"} & set(page + str(plate))
    for chart in re.findall(r"<svg.*?</svg>", page, re.DOTALL):
        ElementTree.fromstring(chart)
    calibration_files(plate, "")["calibration.png"](Path("plate.png"))


@pytest.mark.slow
def test_a_plate_of_96_has_every_sample_in_a_modest_page(drawn):
    plate = plate_of(*(sample(f"clone {k}", kd=1e-4 * 1.07**k, points=4000) for k in range(96)))
    assert len(report(plate)) < 4e6
    assert [chart.title for chart in drawn(plate)[0][1:]] == [f"{k + 1}. clone {k}" for k in range(96)]


def test_chemistries_stand_side_by_side():
    units = {"KD": "mol/m^3", "KD1": "mol/m^3", "KD2": "mol/m^3"}
    candidates = (
        Candidate("two_site", -50.0, {"KD1": 3e-6, "KD2": 2.5e-4}, units, 0.5),
        Candidate("langmuir", 12.5, {"KD": 1.7e-5}, units, 2.25),
        Candidate("bivalent", None, {}, {}, None),
    )
    chosen = replace(two_sites("both"), candidates=candidates)
    for text in (words(str(chosen)), words(report(chosen))):
        assert "two_site (chosen) langmuir bivalent score -50.0 12.5 not fitted" in text
        assert "KD or KD1 [nM] 3 17 KD2 [nM] 250" in text
    assert "both two_site -50.0 12.5 not fitted" in words(str(plate_of(chosen, sample("plain"))))


def test_replicates_get_a_mean_and_a_cv():
    plate = plate_of(*(sample(f"wt rep{k}", kd=kd) for k, kd in enumerate((9e-3, 1e-2, 1.1e-2))), failed("wt rep3"))
    for text in (words(str(plate)), words(report(plate))):
        assert "wt 3 of 4 100 (CV 10%)" in text
    rows = {row["quantity"]: row for row in written(calibration_files(plate, ""), "replicates.csv")}
    assert [rows["KD"][key] for key in ("unit", "mean", "CV [%]", "left out")] == ["nM", "100", "10", "wt rep3"]
    assert [rows[name]["mean"] for name in ("ka", "B")] == ["100000", "100"]


def test_a_plate_of_standard_lines_has_one_unit_for_their_sensitivities():
    rng = np.random.default_rng(0)
    for name, slope, levels in (("a rep1", 0.019, 1e3), ("a rep2", 0.021, 1e3), ("b", 3.0, 1.0)):
        rows = [f"{levels * k},{slope * levels * k * rng.normal(1, 1e-5)}\n" for k in range(1, 7)]
        Path(f"{name}.csv").write_text(f"concentration [uM],{name} [RU]\n" + "".join(rows))
    plate = fs.calibrate(one_to_one(), sorted(Path().glob("*.csv")), standard_curve="linear")
    writers = calibration_files(plate, "")
    rows = written(writers, "calibration.csv")
    assert [float(row["sensitivity [RU/mM]"]) for row in rows] == pytest.approx([19, 21, 3000], rel=1e-3)
    assert all(float(row["detection limit [mM]"]) > 0 for row in rows)
    (mean,) = (row for row in written(writers, "replicates.csv") if row["quantity"] == "sensitivity")
    assert (mean["unit"], mean["mean"]) == ("RU/mM", "20")
    assert "detection limit" in str(plate) and "A + B" not in report(plate)


def test_estimates_come_in_the_labs_units_with_dilutions_and_replicates():
    curves = sample("run")
    estimates = Estimates()
    for replicate, level in (("a", 4e-6), ("b", 6e-6)):
        ends, fit = (0.9 * level, 1.1 * level), (curves.measured[:1], curves.fitted[:1])
        estimate = Estimate(f"run {replicate}", "measured", level, level / 20, ends, 0.95, (), "RU", (), (), *fit)
        estimates.append(replace(estimate, sample="serum", replicate=replicate).before_dilution(10))
    writers = estimate_files(estimates, one_to_one(), "")
    row = written(writers, "estimate.csv")[0]
    added = {"concentration [nM]": "40", "standard_error [nM]": "2", "lower [nM]": "36", "upper [nM]": "44"}
    assert list(row.items())[9:] == [*added.items(), ("dilution", "10"), ("replicate", "a")]
    assert written(writers, "replicates.csv")[0]["mean"] == "50"
    assert all(text in words(report(estimates)) for text in ("dilution replicate", "serum 10 a", "2 50 (CV 28%)"))


def test_what_was_left_out_is_grey_and_leaves_the_axis_alone():
    result = sample("wt")
    curve, fit = result.measured[0], result.fitted[0]
    kept = (curve.times < 50) | (curve.times > 70)
    bubble = replace(curve, times=curve.times[~kept], values=curve.values[~kept] + 1e4)
    result = replace(
        result,
        measured=(replace(curve, times=curve.times[kept], values=curve.values[kept]), *result.measured[1:]),
        fitted=(replace(fit, times=fit.times[kept], values=fit.values[kept]), *result.fitted[1:]),
    )
    chart = calibration_charts(replace(result, left_out=(bubble,)))[0]
    assert lay_out(chart).y_axis == lay_out(calibration_charts(result)[0]).y_axis
    assert chart.legend[0].label == "left out, off scale"
    assert sum(np.isnan(line.y).any() for line in chart.lines) == 2  # no data or fit is drawn across the cut

    strong = replace(curve, name="excluded", values=1.2 * result.measured[-1].values)
    chart = calibration_charts(replace(result, left_out=(strong,)))[0]
    assert chart.legend[0].label == "left out" and lay_out(chart).y_axis.high > strong.values.max()


def test_a_far_baseline_does_not_hide_the_response():
    near = lay_out(calibration_charts(sample("near"))[0])
    far = lay_out(calibration_charts(sample("far", baseline=3e7))[0])
    assert [label.text for label in far.y_ticks.labels] == [label.text for label in near.y_ticks.labels]
    assert far.y_name.text == "Δ response [RU]"


@pytest.mark.parametrize("seed", range(5))
def test_thinning_keeps_a_spike_a_break_and_the_ends(seed):
    rng = np.random.default_rng(seed)
    x = np.arange(5000.0)
    y = np.sin(x / 800) + rng.normal(0, 0.01, 5000)
    y[rng.integers(2000)] = 9.0
    y[3000:3100] = np.nan
    (line,) = thinned(Chart([Line(x, y, "red")], "x", "y"), 50).lines
    assert len(line.x) < 60 and np.nanmax(line.y) == 9.0 and {0, 2999, 3000, 3100, 4999} <= set(line.x)

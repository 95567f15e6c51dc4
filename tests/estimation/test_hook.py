"""Responses that are not monotonic in the concentration."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from spr import covers
from support import command

import flowsense as fs

CHAMBER = {
    "chamber": {"height": "50 um", "width": "0.5 mm"},
    "sensors": {"count": 1, "start": "0.4 mm", "length": "1.6 mm"},
    "flow": {"rate": "30 uL/min"},
}
FILM = {"flow": {"transport_coefficient": "1e-4 m/s"}}
BOTH = pytest.mark.parametrize("transport", [CHAMBER, FILM], ids=["chamber", "film"])


def assay(transport, second, signal, ka=1e6, kd=0.5, interval=10):
    analyte = {"concentration": "1 nM"} | ({"diffusivity": "1e-10 m^2/s"} if transport is CHAMBER else {})
    reactions = [{"equation": "A + B <-> W", "forward": f"{ka} 1/(M*s)", "reverse": f"{kd} 1/s"}, second]
    initial = {"B": "1e-9 mol/m^2", "W": "0 mol/m^2", "Y": "0 mol/m^2"}
    tables = {"analyte": analyte, "surface": {"signal": signal, "initial": initial, "reactions": reactions}}
    return fs.load_case({"format": 1, "time": {"end": "600 s", "interval": f"{interval} s"}, **tables, **transport})


def bridge(transport):
    """At equilibrium Y is the same at c and at K^2 / c, with K = 500 nM."""
    return assay(transport, {"equation": "W + B <-> Y", "forward": "1e9 m^2/(mol*s)", "reverse": "1 1/s"}, "Y")


def measure(case, level, sigma):
    clean = fs.simulate(case.with_concentration(level), "projected").values
    noise = np.random.default_rng(0).normal(0, sigma, clean.shape)
    found = fs.estimate(case, (case.times, clean + noise))
    assert np.sum((found.measured[0].values - found.fitted[0].values) ** 2) < np.sum(noise**2) + 0.1 * sigma**2
    return found


@BOTH
@pytest.mark.parametrize("level", [5e-5, 5e-3])
def test_both_sides_of_a_hook_are_listed(transport, level):
    found = measure(bridge(transport), level, 2e-12)
    assert (found.status, found.concentration, found.standard_error) == ("ambiguous", None, None)
    weak, strong = found.solutions
    assert (weak.concentration, strong.concentration) == pytest.approx((5e-5, 5e-3), rel=0.02)
    assert covers(weak.interval, 5e-5) and covers(strong.interval, 5e-3)
    assert found.interval == (weak.interval[0], strong.interval[1])
    assert "dilution of 1 in 3" in found.statement and found.warnings


def test_two_solutions_close_to_the_top_of_the_hook():
    found = measure(bridge(FILM), 4.4e-4, 2e-14)
    assert [solution.concentration for solution in found.solutions] == pytest.approx([4.4e-4, 25e-8 / 4.4e-4], rel=0.01)


def test_a_minimum_that_fits_a_little_worse_is_still_listed():
    """The first readings tell the two apart by about 2.4 deviations, which a 95% interval alone would trust."""
    case = bridge(FILM)
    times = np.append(1.0, case.times[1:])
    weak, strong = (
        fs.simulate(replace(case, interval=1.0).with_concentration(c), "projected").values for c in (5e-5, 5e-3)
    )
    weak, strong = weak[times.astype(int)], strong[times.astype(int)]
    statuses = [fs.estimate(case, (times, weak), noise=np.linalg.norm(weak - strong) / gap).status for gap in (2.4, 4)]
    assert statuses == ["ambiguous", "measured"]


@BOTH
def test_a_sample_far_down_the_hook_is_not_called_a_blank(transport):
    found = measure(bridge(transport), 0.3, 5e-12)
    assert found.status == "ambiguous" and found.interval == (None, None)
    assert found.solutions[0].interval[1] < 1e-5 < 1e-2 < found.solutions[1].interval[0] < 0.3


@BOTH
@pytest.mark.parametrize(("level", "weaker"), [(0.1, 1e4), (3.0, 1e2)])
def test_a_weak_second_binding_past_a_plateau_is_found_and_not_refused(transport, level, weaker):
    second = {"equation": "A + W <-> Y", "forward": f"{weaker} 1/(M*s)", "reverse": "0.1 1/s"}
    found = measure(assay(transport, second, "W", ka=1e7, kd=0.01, interval=2), level, 1e-11)
    assert found.status == "measured" and found.concentration == pytest.approx(level, rel=0.03)


def test_the_commands_files_list_the_solutions():
    fs.save_case((case := bridge(FILM)).with_concentration(5e-5), "case.toml")
    noisy = fs.simulate(case.with_concentration(5e-5), "projected").with_noise(30, seed=0)
    np.savetxt("data.csv", np.column_stack((noisy.times, noisy.values)), delimiter=",", header="time,well", comments="")
    assert command("estimate", "case.toml", "data.csv", "--out", "out").stdout.startswith("Ambiguous: ")
    found = json.loads(Path("out/estimate.json").read_text())
    assert [solution["concentration"] for solution in found["solutions"]] == pytest.approx([5e-5, 5e-3], rel=0.03)
    assert ",ambiguous,,," in (row := Path("out/estimate.csv").read_text()) and " uM (" in row

"""An injection whose front is still in the chamber when the flow slows or stops."""

import pytest

import flowsense as fs
from benchmarks.problems.chip_cases import chip, duct, patch
from flowsense.model.errors import recording_warnings
from flowsense.numerics.forecast.forecast import forecast
from flowsense.workbench.solvers import surrogates

#: The signals at the end, in mol/m^2, by FEM on 30,000 unknowns with tight steps.
AT_THE_END = [1.1835e-9, 4.03e-10]


def stopped(program=((0, 1), (0.6, 0)), injected_from=0):
    """At 1 uL/min, the mean flow crosses the duct in 1.2 s."""
    spots = [patch((0.2, 0.4), (-0.1, 0.1)), patch((0.6, 0.8), (-0.1, 0.1))]
    flow = {"program": [{"from": f"{start} s", "rate": f"{rate} uL/min"} for start, rate in program]}
    document = chip(duct(0.05, 0.4, 1), {"spots": spots}, flow, ka=1e6)
    inlet = [{"from": f"{injected_from} s", "concentration": "10 nM"}]
    document["analyte"] = {"diffusivity": "6e-11 m^2/s", "inlet": inlet}
    document["surface"]["kd"] = "0.001 1/s"
    return fs.load_case(document | {"time": {"end": "240 s", "interval": "4 s"}})


def stranded_time(*arguments):
    return forecast(stopped(*arguments), 240.0).stranded_time


def test_a_front_is_stranded_for_as_long_as_it_takes_to_wash_out():
    transit = stopped().channel.transit_time
    assert stranded_time() == pytest.approx(1e-3**2 / 6e-11)  # it can only diffuse out
    assert stranded_time(((0, 1), (0.6, 0), (100, 1))) == pytest.approx(99.4 + transit, rel=1e-3)
    assert stranded_time(((0, 1), (50.6, 0.01)), 50) == pytest.approx(120)


@pytest.mark.parametrize(
    ("program", "injected_from"),
    [([(0, 1)], 0), ([(0, 1), (30, 0)], 0), ([(0, 0.1), (1, 1)], 0), ([(0, 1), (5, 0.1)], 6)],
)
def test_no_front_is_stranded_that_has_left_or_speeds_up_or_comes_later(program, injected_from):
    assert stranded_time(program, injected_from) == 0


@pytest.mark.slow
def test_the_projected_model_is_refined_once_at_most_and_is_honest(monkeypatch, tmp_path):
    builds = []
    build = surrogates.build
    monkeypatch.setattr(surrogates, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(surrogates, "build", lambda *arguments: builds.append(1) or build(*arguments))
    with recording_warnings(repeat=False):
        response = fs.simulate(stopped(), "projected")
    assert len(builds) <= 2
    assert (abs(response.values[-1] / AT_THE_END - 1) < [1.5 * e for e in response.info["estimated_error"]]).all()

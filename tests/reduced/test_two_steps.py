"""The fast solver of two reactions behind a film, against SciPy and against the general engine."""

from dataclasses import replace

import numpy as np
import pytest

import flowsense as fs
from benchmarks.problems.blemished_runs import Binding
from flowsense.model.parameters import with_parameters
from flowsense.reduced.lumped.compartments import TwoCompartments
from flowsense.reduced.lumped.two_steps import TwoSteps, has_two_steps

PRESETS = ["two_site", "two_state", "bivalent"]
SITES = 1e-8  # mol/m^2
TIMES = np.linspace(-20, 500, 27)


def preset_case(preset, **tables):
    inlet = [{"from": "0 s", "concentration": "100 nM"}, {"from": "150 s", "concentration": "0 nM"}]
    document = {
        "format": 1,
        "flow": {"transport_coefficient": "1e-5 m/s"},
        "analyte": {"inlet": inlet},
        "surface": {"preset": preset},
        "time": {"end": "500 s", "interval": "10 s"},
    }
    return fs.load_case(document | tables)


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("seed", range(6))
def test_it_matches_scipy_from_slow_to_stiff(preset, seed):
    rng = np.random.default_rng(seed)
    ka1, kd1, kd2, transport = 10 ** rng.uniform([4, -3, -4, 4], [9, 1, 0, 9])
    ka2 = 10 ** (rng.uniform(4, 8) if preset == "two_site" else rng.uniform(-3, 1))
    binding = Binding(preset, ka1, kd1, ka2, kd2, 0.5, transport)
    ka2_in_si = ka2 / {"two_site": 1e3, "two_state": 1.0, "bivalent": SITES}[preset]
    values = {"ka1": ka1 / 1e3, "kd1": kd1, "ka2": ka2_in_si, "kd2": kd2}
    case = with_parameters(preset_case(preset), values | {"transport_coefficient": transport / 1e3 * SITES})

    expected = SITES * binding.response(TIMES, [0.0, 150.0], [1e-7, 0.0])
    assert TwoSteps().solve(case, TIMES).values[:, 0] == pytest.approx(expected, abs=2e-6 * expected.max())


@pytest.mark.parametrize("preset", PRESETS)
def test_a_gradual_arrival_and_the_sensitivity_match_the_general_engine(preset):
    case = replace(preset_case(preset), rise_time=15.0)
    fast, general = (solver.solve(case, TIMES, sensitivity=True) for solver in (TwoSteps(), TwoCompartments(case)))
    assert fast.values == pytest.approx(general.values, abs=2e-5 * SITES)
    assert fast.sensitivity == pytest.approx(general.sensitivity, abs=1e-4 * SITES)


def test_it_takes_only_what_it_can_solve():
    assert all(has_two_steps(preset_case(preset)) for preset in PRESETS)
    assert not has_two_steps(preset_case("langmuir"))
    assert not has_two_steps(preset_case("ics"))
    assert not has_two_steps(preset_case("", surface={"preset": "two_site", "signal": {"rate": "W1"}}))

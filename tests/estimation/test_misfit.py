"""Warnings of a misfit: when they come, how large they say it is, and what they blame."""

import re

import numpy as np
import pytest
from spr import TIMES, film_case, sensorgram, standards
from support import WASH, make_case

import flowsense as fs

CLEAN = sensorgram(1e-7)
NOISE = np.random.default_rng(0).normal(0, 0.05, len(TIMES))


@pytest.mark.parametrize(
    ("values", "blames"),
    [
        (CLEAN + 5, "add baseline"),
        (CLEAN + 5 * (TIMES < 120), "add bulk"),
        (CLEAN + TIMES / 80, "add drift"),
        (sensorgram(1e-7, times=TIMES - 8), "--time-zero"),
        (2.5 * sensorgram(3e-7), "--fit-gain"),
        (CLEAN + 3 * np.sin(TIMES / 20), "the case itself"),
    ],
)
def test_the_likely_cause_is_named(values, blames):
    assert blames in fs.estimate(film_case(), (TIMES, values + NOISE)).warnings[0]


@pytest.mark.parametrize("noise", [0.1, 10])
def test_a_misfit_is_judged_against_the_signal_and_not_the_noise(noise):
    ripple = np.sin(TIMES / 20) * np.sqrt(2) * CLEAN.max()
    slight, gross = (fs.estimate(film_case(), (TIMES, CLEAN + size * ripple + noise * NOISE)) for size in (0.005, 0.04))
    assert not slight.warnings
    assert float(re.search(r"misses by ([\d.]+)% of the signal", gross.warnings[0])[1]) == pytest.approx(4, abs=0.5)


def test_raw_baselines_change_nothing():
    case = make_case(WASH, sensors={"spans": [["0.2 mm", "1 mm"], ["1.2 mm", "2 mm"]]}, fit={"offsets": ["baseline"]})
    values = fs.simulate(case, "projected").with_noise(50, seed=0).values * [1, 0.5]
    near, raw = (fs.estimate(case, (case.times, values + baseline)) for baseline in (0, np.array([2e-5, 3e-5])))
    assert raw.warnings == near.warnings and "wrong size" in raw.warnings[0]
    assert raw.interval == pytest.approx(near.interval, rel=1e-3)

    data = standards((10, 100), 0.03, np.random.default_rng(0))
    moved = data | {"10 nM [RU]": data["10 nM [RU]"] + 2e4 + 3e3 * TIMES}
    near, raw = (
        fs.calibrate(film_case(offsets=["baseline", "drift"]), curves, fit=["ka", "B"], starts=1)
        for curves in (data, moved)
    )
    assert raw.undetermined == raw.warnings == ()
    assert raw.parameters["ka"].interval == pytest.approx(near.parameters["ka"].interval, rel=1e-4)
    assert np.array(raw.case.uncertainty.log_covariance) == pytest.approx(
        np.array(near.case.uncertainty.log_covariance), rel=1e-2
    )


def test_too_small_a_stated_noise_does_not_narrow_the_interval():
    learnt, stated = (fs.estimate(film_case(), (TIMES, CLEAN + NOISE), noise=noise) for noise in (None, 0.005))
    assert "stated noise" in stated.warnings[0]
    assert stated.interval == pytest.approx(learnt.interval, rel=1e-9)


def test_clean_data_still_allow_for_the_models_tolerance():
    case = make_case(WASH)
    found = fs.estimate(case, fs.simulate(case, "compartments"), "compartments", tolerance=1e-2)
    assert 0.01 < np.log(found.interval[1] / found.interval[0]) < 0.1

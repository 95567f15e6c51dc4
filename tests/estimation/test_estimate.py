from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter
from support import WASH, make_case

import flowsense as fs
from benchmarks.problems.cases import reference

CASE = make_case()
DENSE = make_case(time={"end": "300 s", "interval": "1 s"})


def exact(level=1e-8, case=DENSE, model="compartments"):
    return fs.simulate(case.with_concentration(level), model)


def holds(estimate, level):
    return estimate.interval[0] < level < estimate.interval[1]


@pytest.mark.parametrize("model", ["compartments", "projected"])
@pytest.mark.parametrize("level", [1e-11, 2.3e-10, 7e-9, 1.3e-7, 1e-6])
def test_noise_free_data_give_back_their_concentration(model, level):
    data = exact(level, CASE, model)
    found = fs.estimate(CASE.with_concentration(3e-9), data, model)
    assert found.concentration == pytest.approx(level, rel=1e-4, abs=0)
    out_of_range = (model, level) == ("compartments", 1e-6)
    assert list(found.warnings) == (list(data.info["warnings"]) if out_of_range else [])


@pytest.mark.parametrize("guess", [0, 1e-17, 10.0])
def test_the_cases_own_concentration_does_not_matter(guess):
    assert fs.estimate(DENSE.with_concentration(guess), exact(), "compartments").concentration == pytest.approx(
        1e-8, rel=1e-4, abs=0
    )


@pytest.mark.parametrize(
    ("name", "biases"),
    [("ics_1e-8_10ul", [-2.7, -5.3, -3.8, -0.4]), ("ics_1e-8_100ul", [-0.3, -7.2, -11.2, -13.7])],
)
def test_bias_on_exact_pde_data(name, biases):
    case, curves = reference(name)
    for count, bias in enumerate(biases, 1):
        data = fs.Response(case.times[:31], curves[:31, :count])
        assert 100 * (fs.estimate(case, data, "compartments").concentration / 1e-8 - 1) == pytest.approx(bias, abs=0.1)
    found = fs.estimate(case, data)
    assert found.concentration == pytest.approx(1e-8, rel=3e-3, abs=0)
    assert holds(found, 1e-8)


def test_fem_serves_as_the_estimators_model():
    case, curves = reference("langmuir_wash")
    assert fs.estimate(case.with_concentration(1e-6), (case.times, curves), "fem").concentration == pytest.approx(
        25e-6, rel=1e-3
    )


def test_the_standard_error_is_the_corollarys():
    case = make_case(
        sensors={"count": 1, "start": "1 mm", "length": "2 mm"}, time={"end": "303.6 s", "interval": "1 s"}
    )
    found = fs.estimate(case, exact(case=case), "compartments", noise=case.resting_signal / 10**0.5)
    assert found.standard_error / 1e-8 == pytest.approx(0.0947, rel=5e-3)


def test_blank_and_saturated_samples_get_one_bound_and_no_number():
    blank = fs.estimate(DENSE, exact(0).with_noise(10, seed=1))
    assert (blank.status, blank.concentration, blank.interval[0]) == ("blank", None, None)
    assert 1e-11 < blank.interval[1] < 3e-9
    assert "blank" in str(blank)
    saturated = fs.estimate(CASE, exact(1.0, CASE).with_noise(10, seed=1), "compartments")
    assert (saturated.status, saturated.concentration, saturated.interval[1]) == ("saturated", None, None)
    assert 1e-6 < saturated.interval[0] < 1.0
    assert "saturated" in str(saturated)


@pytest.mark.parametrize("snr_db", [10, 60])
def test_a_sample_that_saturates_on_arrival_gets_no_number(snr_db):
    truth = fs.simulate(CASE.with_concentration(0.05), tolerance=3e-2, fem=fs.FemOptions(scheme="positive", refine=0.3))
    found = fs.estimate(CASE, truth.with_noise(snr_db, seed=1))
    assert found.status == "saturated"
    assert 1e-5 < found.interval[0] < 0.05


def test_constant_data_are_a_blank():
    assert fs.estimate(DENSE, exact(0), "compartments").status == "blank"
    case = make_case(WASH)
    assert fs.estimate(case, (case.times, np.zeros(101))).status == "blank"


def test_intervals_cover_with_white_and_with_correlated_noise():
    case = make_case(WASH, time={"end": "300 s", "interval": "0.5 s"})
    clean, rng = exact(25e-6, case), np.random.default_rng(0)
    for memory in (0.0, 0.8):
        noise = lfilter([1], [1, -memory], rng.normal(0, 2e-10, (len(case.times), 60)), axis=0)
        found = fs.estimate_each(case, (case.times, clean.values + noise), "compartments")
        assert sum(holds(estimate, 25e-6) for estimate in found) >= 52
        spread = np.std([estimate.concentration for estimate in found])
        assert np.mean([estimate.standard_error for estimate in found]) == pytest.approx(spread, rel=0.3)
        assert sum("correlated" in str(estimate) for estimate in found) == (60 if memory else 0)


def test_a_wrong_model_is_flagged():
    data = exact(case=replace(DENSE, inlet=replace(DENSE.inlet, starts=(0.0, 60.0), fractions=(1.0, 0.0)))).with_noise(
        45, seed=1
    )
    assert "does not fit" in str(fs.estimate(DENSE, data, "compartments"))
    assert "stated noise" in str(fs.estimate(DENSE, exact().with_noise(10, seed=1), "compartments", noise=1e-14))


def test_noise_for_each_sensor_weights_the_quiet_ones():
    sigmas = np.array([1e-15, 1e-13, 1e-13, 1e-13])
    data = DENSE.times, exact().values + np.random.default_rng(2).normal(0, sigmas, (301, 4))
    pooled, each = (fs.estimate(DENSE, data, "compartments", noise_per_sensor=flag) for flag in (False, True))
    assert each.noise == pytest.approx(sigmas, rel=0.15, abs=0)
    assert each.standard_error < pooled.standard_error / 10
    assert holds(each, 1e-8)


def test_sensors_with_their_own_times_and_gaps():
    values, times = exact().values, DENSE.times
    rows = [
        (t, f"sensor_{k + 1}", v)
        for k in (3, 0)
        for t, v in zip(times[k::7], values[k::7, k], strict=True)
        if not 90 < t < 150
    ]
    data = dict(zip(("time [s]", "sensor", "value [mol/m^2]"), zip(*rows, strict=True), strict=True))
    assert fs.estimate(DENSE, data, "compartments").concentration == pytest.approx(1e-8, rel=1e-4, abs=0)


@pytest.mark.parametrize(
    ("signal", "unit", "convert"),
    [
        ({}, "ratio", lambda d: d / d[0]),
        ({}, "pmol/m^2", lambda d: d * 1e12),
        ({}, "nA", lambda d: d * [1e13, 2e13, -3e13, 4e13] + [5, 0, 1, -2]),
        ({"unit": "nA", "gain": "2 nA/(pmol/m^2)", "offset": "0.5 nA"}, "pA", lambda d: d * 2e15 + 500),
    ],
)
def test_signals_in_the_instruments_units(signal, unit, convert):
    case = make_case(signal=signal)
    columns = {f"sensor_{k} [{unit}]": v for k, v in enumerate(convert(exact(2e-8, case).values).T, 1)}
    found = fs.estimate(case, {"time [s]": case.times, **columns}, "compartments")
    assert found.concentration == pytest.approx(2e-8, rel=1e-4, abs=0)


def test_a_current_with_no_unit_is_not_taken_for_a_density():
    with pytest.raises(fs.InputError, match="--signal-unit"):
        fs.estimate(DENSE, (DENSE.times, exact().values * 1e13), "compartments")


def test_a_free_gain_cannot_tell_a_weak_sample_from_a_weaker_one():
    found = fs.estimate(DENSE, exact(1e-11).with_noise(80, seed=1), "compartments", fit_gain=True, offsets=["baseline"])
    assert found.concentration is None
    assert found.interval[0] is None

"""A calibration's search, and its intervals where the linear ones would mislead."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats
from spr import RU, TIMES, covers, film_case, sensorgram, standards

import flowsense as fs
from flowsense.estimation.calibration import calibrator
from flowsense.estimation.calibration.parameter_profile import ParameterProfile

KINETICS = ["ka", "kd", "B"]


def test_a_profile_follows_a_curved_valley_and_leaves_a_flat_end_open():
    """With y = exp(a), and b free to follow a^2, the sum of squares is (y - 1)^2 / 0.64."""

    def residuals(logs):
        return np.array([np.expm1(logs[0]) / 0.8, 30 * (logs[1] - logs[0] ** 2 / 4)])

    profile = ParameterProfile(residuals, np.zeros(2), np.diag([1.25, 30.0]))
    assert not profile.is_linear(np.array([0.8, 0.0]), 1.0)
    assert profile.end(0, np.array([0.8, 0.0]), 1.0, 7) == pytest.approx(np.log(1.8), rel=0.04)
    assert profile.end(0, np.array([-0.8, 0.0]), 1.0, 7) == pytest.approx(-np.log(0.2), rel=0.08)
    assert profile.end(0, np.array([-1.6, 0.0]), 4.0, 7) is None


@pytest.mark.parametrize(("levels", "noise", "seed"), [((0.5, 1, 2), 0.3, 3), ((1, 2, 4), 0.25, 0)])
def test_weak_standards_bound_the_capacity_only_from_below(levels, noise, seed):
    """For the second, the linear interval would have two ends."""
    data = standards(levels, noise, np.random.default_rng(seed))
    found = fs.calibrate(film_case(), data, fit=KINETICS, starts=1)
    low, high = found.parameters["B"].interval
    assert high is None and "B" in found.undetermined and "not identifiable" in found.warnings[-1]
    assert covers(found.parameters["kd"].interval, 1e-2) and "kd" not in found.undetermined

    def residuals(logs, capacity):
        ka, kd = np.exp(logs) * [1e7 / capacity, 1e-2]
        return np.concatenate([sensorgram(c * 1e-9, ka, kd, capacity) - data[f"{c} nM [RU]"] for c in levels])

    held = optimize.least_squares(residuals, [0, 0], args=(low / RU,), diff_step=1e-3, ftol=1e-6).cost * 2
    rise = (held / found.rms_residual**2 / 633 - 1) * 630
    assert 0.8 < rise / stats.t.ppf(0.975, 630) ** 2 < 1.8


def test_intervals_widen_for_drift():
    rng, covered = np.random.default_rng(0), []
    clean = standards((10, 100), 0, rng, kd=1e-4)
    for _ in range(10):
        data = {
            name: values + rng.normal(0, 0.3, 211) + rng.normal(0, 0.8) * TIMES / 420 for name, values in clean.items()
        }
        found = fs.calibrate(film_case(kd=1e-4), data | {"time [s]": TIMES}, fit=["ka", "kd"], starts=1)
        covered += [covers(found.parameters["ka"].interval, 100), covers(found.parameters["kd"].interval, 1e-4)]
    assert sum(covered) >= 17


def test_a_second_calibration_carries_the_firsts_uncertainty():
    rng = np.random.default_rng(0)
    first = fs.calibrate(film_case(), standards((3, 10, 30), 0.3, rng), fit=KINETICS, starts=1)
    data = standards((10,), 0.01, rng, capacity=80)
    second = fs.calibrate(first.case, data, fit=["B"], starts=1)
    assert second.case.uncertainty.parameters == ("B", "ka", "kd")
    assert second.case.network.constants == first.case.network.constants
    before, after = (np.array(fit.case.uncertainty.log_covariance) for fit in (first, second))
    assert after[1:, 1:] == pytest.approx(before[:2, :2])
    # A weak sample fixes ka B, so B's error mirrors that of ka.
    assert after[0, 1] / after[1, 1] == pytest.approx(-1, abs=0.1)
    low, high = second.parameters["B"].interval
    assert np.log(high / low) == pytest.approx(3.92 * np.sqrt(after[1, 1]), rel=0.15)
    assert low < 80 * RU < high
    assert covers(fs.estimate(second.case, (TIMES, sensorgram(1e-6, capacity=80))).interval, 1e-3)


def test_a_calibrations_uncertainty_can_open_an_estimates_end():
    case = fs.calibrate(film_case(), standards((10,), 0.3, np.random.default_rng(0)), fit=["B"], starts=1).case
    data = TIMES[30:60], sensorgram(3e-5)[30:60]
    assert fs.estimate(replace(case, uncertainty=None), data).interval[0] > 3e-3
    unsure = replace(case, uncertainty=replace(case.uncertainty, log_covariance=((0.2**2,),)))
    assert fs.estimate(unsure, data).concentration is None


def test_scattered_starts_leave_a_false_valley(monkeypatch):
    monkeypatch.setattr(calibrator, "_is_doubtful", lambda *_: False)
    data = standards((60, 250, 1000), 0.1, np.random.default_rng(0), "nm", ka=6e3, kd=2e-4)
    case = film_case(ka=3e5, kd=0.03, signal={"unit": "nm"})
    one, many = (fs.calibrate(case, data, fit=["ka", "kd"], starts=starts) for starts in (1, 6))
    assert one.rms_residual > 1 and many.parameters["ka"].value == pytest.approx(6, rel=0.05)


@pytest.mark.parametrize("start", [{"ka": 2e8, "kd": 10}, {"capacity": 1e-6}], ids=["plateau", "bound"])
def test_a_doubtful_fit_searches_again(start):
    truth = {"ka": 1e6, "kd": 0.05, "transport": 1}
    found = fs.calibrate(
        film_case(**truth | start), standards((30, 300), 0.1, np.random.default_rng(0), **truth), fit=KINETICS, starts=1
    )
    assert [fitted.value for fitted in found.parameters.values()] == pytest.approx([1e3, 0.05, 100 * RU], rel=0.01)
    assert not found.warnings


@pytest.mark.parametrize("sign", [1, -1])
def test_the_gain_takes_the_datas_sign_however_poor_the_start(sign):
    """From these constants the model falls in the wash while the data stay, and a gain of the wrong sign fits best."""
    data = standards((60, 250, 1000), 0.1, np.random.default_rng(0), "nm", ka=6e3, kd=2e-4)
    data = {name: column if name == "time [s]" else sign * column / 100 for name, column in data.items()}
    found = fs.calibrate(film_case(ka=1e8, kd=1, signal={"unit": "nm"}), data, fit=["ka", "kd"], starts=1)
    assert [fitted.value for fitted in found.parameters.values()] == pytest.approx(
        [6, 2e-4, sign * 0.01 / RU], rel=0.05
    )
    low, high = found.parameters["gain"].interval
    assert low < found.parameters["gain"].value < high


@pytest.mark.parametrize("seed", range(3))
def test_an_estimate_far_outside_a_weak_calibration_warns_of_it(seed):
    rng, truth = np.random.default_rng(seed), {"ka": 1e6}
    fit = [*KINETICS, "transport_coefficient"]
    weak, sound = (
        fs.calibrate(film_case(**truth), standards(levels, 0.3, rng, **truth), fit=fit)
        for levels in ((0.1, 0.3), (5, 80))
    )
    data = standards((50,), 0.3, rng, **truth)
    assert "calibration hardly fixes" in fs.estimate(weak.case, data).warnings[0]
    assert not fs.estimate(sound.case, data).warnings

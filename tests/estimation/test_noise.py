"""Slow noise: the filter against dense algebra, and intervals under drift."""

import numpy as np
import pytest
from spr import TIMES, covers, film_case, sensorgram

import flowsense as fs
from benchmarks.studies.intervals import share, trials
from flowsense.estimation.statistics import noise
from flowsense.estimation.statistics.noise import Noise

CLEAN = sensorgram(1e-8)
RAMP = TIMES / TIMES[-1]


def estimates(clean, slow, count, case=None, times=TIMES, **options):
    rng = np.random.default_rng(0)
    runs = [clean + rng.normal(0, 0.3, len(times)) + slow(rng) for _ in range(count)]
    return fs.estimate_each(case or film_case(), (times, np.column_stack(runs)), **options)


def test_likelihoods_and_covariances_match_dense_algebra():
    rng = np.random.default_rng(0)
    clock, curve = np.concatenate([np.sort(rng.random(n)) for n in (9, 14)]), np.repeat([0, 1], (9, 14))
    residuals, slope = rng.normal(size=(2, 23))
    columns, sizes, drifts = (
        np.column_stack((residuals, slope, clock, np.ones(23))),
        np.array([0, 3.0]),
        np.array([0, 7.0]),
    )
    for wander in noise._candidate_wanders(clock, np.array([0, 9, 23])):
        together = wander.shared | (curve[:, None] == curve)
        kernel = np.exp(-np.abs(clock[:, None] - clock) / wander.memory)
        kernel = np.minimum.outer(clock, clock) if wander.memory == np.inf else kernel
        covariance = np.eye(23) + together * (3 * kernel + 7 * np.outer(clock, clock))
        fitted = np.column_stack((slope, np.unique(together, axis=1)))
        inverse = np.linalg.inv(covariance)
        normal = fitted.T @ inverse @ fitted
        left = inverse - inverse @ fitted @ np.linalg.solve(normal, fitted.T @ inverse)
        squares, log_determinant = noise._reml_terms(wander, columns, 1, sizes, drifts)
        assert squares[1, 1] == pytest.approx(residuals @ left @ residuals)
        assert log_determinant[1, 1] == pytest.approx(np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(normal)[1])

        learnt = Noise(clock, [slice(0, 23)], 0 * clock, slope[:, None], np.empty((23, 0)), 22)
        learnt._clock = clock
        learnt._mean_white = 1.0
        learnt._slow_parts = [noise._SlowPart(wander, 3.0, 7.0)]
        assert learnt.covariance(columns) == pytest.approx(columns.T @ covariance @ columns)


@pytest.mark.parametrize(
    "slow",
    [lambda rng: rng.normal(0, 0.4) * RAMP, lambda rng: np.cumsum(rng.normal(0, 0.05, len(TIMES)))],
    ids=["drift", "walk"],
)
def test_intervals_and_blanks_hold_under_slow_noise(slow):
    assert sum(covers(estimate.interval, 1e-5) for estimate in estimates(CLEAN, slow, 30)) >= 26
    assert sum(estimate.status == "measured" for estimate in estimates(0, slow, 20)) <= 2


def test_white_noise_pays_little_and_is_not_warned_of():
    found = estimates(CLEAN, lambda rng: 0, 30)
    exact = 0.3 / np.linalg.norm((sensorgram(1.01e-8) - sensorgram(0.99e-8)) / 0.02)
    assert 0.97 < np.mean([estimate.standard_error for estimate in found]) / 1e-5 / exact < 1.2
    assert np.mean([np.ptp(estimate.interval) / estimate.standard_error for estimate in found]) == pytest.approx(
        3.94, abs=0.02
    )
    assert not any(estimate.warnings or "correlated" in str(estimate) for estimate in found)


def test_a_free_drift_removes_the_bias_and_keeps_the_interval_tight():
    left, freed = (estimates(CLEAN, lambda rng: 3 * RAMP, 1, offsets=offsets)[0] for offsets in ([], ["drift"]))
    assert "add drift to --offsets" in left.warnings[0] and covers(left.interval, 1e-5)
    assert freed.concentration == pytest.approx(1e-5, rel=0.015) and not freed.warnings
    assert freed.standard_error < left.standard_error / 5


def test_a_drift_that_all_sensors_share_does_not_average_out():
    rng, shape = np.random.default_rng(1), np.tile(CLEAN, 12)
    times, rows, slope = (
        np.tile(TIMES, 12),
        [slice(k * 211, (k + 1) * 211) for k in range(12)],
        shape / np.linalg.norm(shape),
    )
    errors = rng.normal(0, 0.3, len(times)) + 0.3 * times / 420
    learnt = Noise(
        times, rows, errors - slope * (slope @ errors), slope[:, None], np.empty((len(times), 0)), len(times) - 1
    )
    assert abs(slope @ errors) < 2 * np.sqrt(learnt.variance(slope)) < 8 * abs(slope @ errors)


def test_a_baseline_shows_a_drift_that_the_injection_alone_would_hide():
    found = []
    for start in (0, -300):
        times = np.arange(start, 120.0)
        clean = sensorgram(1e-8, kd=1e-4, times=times) + 0.004 * (times - start)
        found += estimates(clean, lambda rng: 0, 1, film_case(kd=1e-4), times, offsets=["baseline"])
    assert any("drift would look" in note for note in found[0].notes) and not covers(found[0].interval, 1e-5)
    assert not any("drift would look" in note for note in found[1].notes) and covers(found[1].interval, 1e-5)


def test_random_assays():
    """The quick part of benchmarks/studies/intervals.py."""
    found = [trial for seed in range(1, 10) for trial in trials(seed, white_runs=2)]
    white, slow = ([trial for trial in found if (trial.noise == "white") == flag] for flag in (True, False))
    assert max(trial.excess for trial in white) < 0.1 and not any(trial.warned for trial in white)
    assert share(trial.covers for trial in white) > 85 and share(trial.covers for trial in slow) > 80


def test_readings_rounded_to_a_constant_do_not_pass_for_exact():
    data = TIMES, np.round(sensorgram(5e-11))
    assert "do not vary" in fs.estimate(film_case(), data).warnings[0]
    stated = fs.estimate(film_case(), data, noise=1)
    assert not stated.warnings and covers(stated.interval, 5e-8)


def test_an_interval_is_found_when_a_new_solve_deepens_its_minimum():
    assert all(trial.covers for trial in trials(1185) if trial.noise == "white")

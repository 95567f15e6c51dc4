"""The statistics of standard curves, against closed forms and SciPy's own fits."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

from benchmarks.studies.standard_curves import KINDS, LEAST_COVERED, MOST_COVERED, coverage, trial
from flowsense.estimation.calibration.steady_state import fit_isotherm
from flowsense.estimation.standard_curves.curve import fit_curve
from flowsense.estimation.standard_curves.findings import misfit_finding
from flowsense.estimation.standard_curves.limits import curve_limits
from flowsense.estimation.standard_curves.unknowns import Unknown, read_off
from flowsense.model.standards import ISOTHERM, Standards

SERIES = np.array([0, 1, 3, 10, 30, 100, 300, 1000.0])


def fitted(curve, concentrations, responses, baseline=True):
    return fit_curve(Standards(curve, baseline, "nA", tuple(concentrations), tuple(responses)))


def under_even_noise(curve):
    return replace(curve, scatter=curve.scatter.as_even())


@pytest.mark.parametrize("slope", [20, -20])
def test_a_line_has_the_textbook_intervals_and_limits(slope):
    x = np.arange(8.0)
    y = 50 + slope * x + np.random.default_rng(1).normal(0, 3, 8)
    line = stats.linregress(x, y)
    t = stats.t.ppf(0.975, 6)
    variance = np.sum((y - line.intercept - line.slope * x) ** 2) / 6
    curve = under_even_noise(fitted("linear", x, y))
    found = curve.parameters(0.95)
    assert found["sensitivity"].interval == pytest.approx(line.slope + t * line.stderr * np.array([-1, 1]), rel=1e-4)
    assert found["baseline"].interval == pytest.approx(
        line.intercept + t * line.intercept_stderr * np.array([-1, 1]), rel=1e-4
    )
    limits = curve_limits(curve)
    assert [limits.detection, limits.quantitation] == pytest.approx(
        np.array([3.3, 10]) * variance**0.5 / abs(line.slope)
    )

    # Fieller's interval, whose ends are the roots of a quadratic in the distance from the mean concentration.
    reading = 50 + slope * 5.5
    spread = np.sum((x - x.mean()) ** 2)
    distance = reading - y.mean()
    quadratic = [
        line.slope**2 - t**2 * variance / spread,
        -2 * line.slope * distance,
        distance**2 - t**2 * variance * 9 / 8,
    ]
    estimate = read_off(curve, Unknown("u", reading), 0.95)
    assert estimate.interval == pytest.approx(x.mean() + np.sort(np.roots(quadratic)), rel=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_a_hill_curve_is_the_one_that_scipy_finds_from_the_truth(seed):
    def hill(c, midpoint, slope, top, baseline):
        return baseline + (top - baseline) * c**slope / (midpoint**slope + c**slope)

    rng = np.random.default_rng(seed)
    truth = [10 ** rng.uniform(1, 2), rng.uniform(0.6, 2), *rng.permutation([20, 120])]
    responses = hill(SERIES, *truth) + rng.normal(0, 0.5, len(SERIES))
    scale = 10.0 ** rng.integers(-12, 6)
    curve = fitted("hill", SERIES * 1e-6, responses * scale)
    expected, _ = optimize.curve_fit(hill, SERIES, responses, truth, sigma=scale / curve.points.weights)
    found = curve.parameters(0.95)
    values = [found[name].value for name in ("midpoint", "slope", "top", "baseline")]
    assert values == pytest.approx(expected * [1e-6, 1, scale, scale], rel=1e-4)


@pytest.mark.parametrize("affinity", [30, 3000, 1e6])
def test_the_isotherm_of_a_table_is_that_of_injections(affinity):
    responses = 80 * SERIES / (affinity + SERIES) * (1000 + affinity) / 1000 + np.random.default_rng(2).normal(
        0, 0.5, 8
    )
    expected = fit_isotherm(SERIES, responses, "nA", 0.95)
    found = fitted(ISOTHERM, SERIES, responses, baseline=False).parameters(0.95)
    assert found["midpoint"].value == pytest.approx(expected.KD.value, rel=1e-3)
    ends = np.array([found["midpoint"].interval, found["Rmax"].interval], float)
    assert ends == pytest.approx(np.array([expected.KD.interval, expected.Rmax.interval], float), rel=2e-3, nan_ok=True)


def test_growing_noise_is_weighted_and_the_limit_is_the_blanks():
    concentrations = np.repeat(SERIES, 4)
    clean = 2 * concentrations
    rng = np.random.default_rng(3)
    curves = [fitted("linear", concentrations, rng.normal(clean, np.hypot(0.1, 0.05 * clean))) for _ in range(15)]
    assert all(curve.weighted for curve in curves)
    assert np.median([curve_limits(curve).detection for curve in curves]) == pytest.approx(3.3 * 0.1 / 2, rel=0.3)
    for response in (20, 1000):
        estimates = [read_off(curve, Unknown("u", response), 0.95) for curve in curves]
        cvs = [estimate.standard_error / estimate.concentration for estimate in estimates]
        assert np.median(cvs) == pytest.approx(0.05, rel=0.15)


def test_a_stray_standard_is_named_and_no_other_curve():
    responses = 5 + 80 * SERIES / (30 + SERIES) + np.random.default_rng(4).normal(0, 0.2, 8)
    responses[4] -= 15
    warning = misfit_finding(fitted("hyperbola", SERIES * 1e-3, responses)).warning
    assert "at 30 uM" in warning and "--standard-curve" not in warning


def test_a_misfit_that_no_curve_mends_names_none():
    concentrations = np.repeat(SERIES, 3)
    hook = 100 * concentrations / (10 + concentrations) / (1 + concentrations / 300)
    warning = misfit_finding(fitted("hill", concentrations, np.random.default_rng(5).normal(hook, 0.5))).warning
    assert "does not fit" in warning and "--" not in warning


def test_intervals_cover_for_each_kind_of_assay():
    """The quick part of benchmarks/studies/standard_curves.py. So few trials can only show a gross fault."""
    trials = [trial(seed) for seed in range(0, 2 * len(KINDS), 7)]
    assert min(coverage(trials)) >= 85


@pytest.mark.slow
def test_intervals_cover_as_they_should():
    trials = [trial(seed) for seed in range(3 * len(KINDS))]
    assert all(LEAST_COVERED <= share <= MOST_COVERED for share in coverage(trials))
    assert np.mean([bool(found.warnings) for found in trials]) < 0.08

"""`estimate --free`, on curves that SciPy integrates behind a film. `make surrogate-study` has the real cell."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import langmuir

import flowsense as fs

LEVEL, FILM, TIMES = 1e-5, 8e-6, np.arange(0, 241.0, 2)
CASE = {
    "format": 1,
    "flow": {"transport_coefficient": f"{FILM} m/s"},
    "analyte": {"inlet": [{"from": "0 s", "concentration": "300 nM"}, {"from": "120 s", "concentration": "0 nM"}]},
    "surface": langmuir(100, 1e-3, 2e-9),
    "time": {"end": "240 s", "interval": "2 s"},
    "fit": {"flow_rate": "5 uL/min"},
}


def estimate(ka=3e3, sites=1e-8, rates=(5, 100), noise=0.0, **options):
    rng, curves = np.random.default_rng(1), []
    for rate in rates:
        film = FILM * np.cbrt(rate / 5)

        def slope(time, bound, film=film):
            return (ka * LEVEL * (time < 120) * (sites - bound) - 0.01 * bound) / (1 + ka * (sites - bound) / film)

        bound = solve_ivp(slope, (0, 240), [0], t_eval=TIMES, rtol=1e-9, atol=1e-20, max_step=2).y[0]
        curves.append(bound + noise * bound.max() * rng.normal(size=len(TIMES)))
    header = ",".join(["time [s]", *(f"run {k} [mol/m^2]" for k in range(len(rates)))])
    np.savetxt("runs.csv", np.column_stack((TIMES, *curves)), delimiter=",", header=header, comments="")
    Path("sheet.csv").write_text("curve,flow rate\n" + "".join(f"run {k},{r} uL/min\n" for k, r in enumerate(rates)))
    return fs.estimate(fs.load_case(CASE), "runs.csv", samples="sheet.csv", free=["ka", "kd", "B"], **options)


def test_two_flow_rates_fix_the_concentration_and_the_kinetics():
    found = estimate()
    assert found.concentration == pytest.approx(LEVEL, rel=2e-3) and not found.warnings
    assert found.parameters["KD"].value == pytest.approx(0.01 / 3e3, rel=0.01)


def test_the_transports_own_error_widens_the_interval():
    exact, doubted = estimate(noise=2e-3), estimate(noise=2e-3, diffusivity_error=0.05)
    assert exact.interval[0] < LEVEL < exact.interval[1] and exact.standard_error < 0.02 * LEVEL
    assert doubted.standard_error == pytest.approx(np.hypot(exact.standard_error, 0.05 * LEVEL), rel=0.1)


def test_binding_that_never_waits_for_transport_tells_nothing():
    found = estimate(ka=30, sites=1e-9, noise=5e-3)
    assert (found.status, found.concentration) == ("undetermined", None)
    assert "too little limited by transport" in found.warnings[0]


@pytest.mark.parametrize("rates", [(5,), (5, 5.05)])
def test_one_flow_rate_warns(rates):
    assert any("one flow rate" in text for text in estimate(rates=rates).warnings)


def test_ka_is_as_uncertain_as_the_concentration_that_it_multiplies():
    found = estimate(ka=300, tolerance=0.03)
    (low, high), (least, most) = found.interval, found.parameters["ka"].interval
    assert np.log(most / least) == pytest.approx(np.log(high / low), rel=0.4)


def test_what_sets_the_scale_cannot_be_free():
    case, data = fs.load_case(CASE), (TIMES, 1e-12 * TIMES)
    with pytest.raises(fs.InputError, match="--free takes rate constants"):
        fs.estimate(case, data, free=["transport_coefficient"])
    with pytest.raises(fs.InputError, match="gain must be known"):
        fs.estimate(case, data, free=["ka"], fit_gain=True)

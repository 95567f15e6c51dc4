"""One-to-one binding behind a film, as a case and as an independent integration. Concentrations are in M."""

import numpy as np
from scipy.integrate import solve_ivp

import flowsense as fs

TIMES = np.arange(0.0, 421, 2)
RU = 1e-9 / 50


def film_case(ka=1e5, kd=1e-2, capacity=100, transport=1e-5, signal=None, **fit):
    return fs.load_case(
        {
            "format": 1,
            "flow": {"transport_coefficient": f"{transport} m/s"},
            "analyte": {
                "molar_mass": "50 kDa",
                "inlet": [{"from": "0 s", "concentration": "10 nM"}, {"from": "120 s", "concentration": "0 M"}],
            },
            "surface": {
                "preset": "langmuir",
                "ka": f"{ka} 1/(M*s)",
                "kd": f"{kd} 1/s",
                "initial": {"B": f"{capacity} RU"},
            },
            "time": {"end": "420 s", "interval": "2 s"},
            "signal": signal or {"unit": "RU"},
            "fit": fit,
        }
    )


def sensorgram(level, ka=1e5, kd=1e-2, capacity=100, transport=1e-5, times=TIMES):
    """In RU, for an injection from 0 to 120 s."""

    def slope(_, bound, level):
        return (ka * level * (capacity - bound) - kd * bound) / (1 + ka * (capacity - bound) / (5e13 * transport))

    options = {"method": "LSODA", "rtol": 1e-9, "atol": 1e-11, "dense_output": True}
    on = solve_ivp(slope, (0, 120), [0.0], args=(level,), **options)
    off = solve_ivp(slope, (120, 1000), on.y[:, -1], args=(0.0,), **options)
    return np.where(times < 120, on.sol(np.clip(times, 0, 120))[0], off.sol(np.maximum(times, 120))[0])


def standards(nanomolar, noise, rng, unit="RU", **truth):
    curves = {f"{c} nM [{unit}]": sensorgram(c * 1e-9, **truth) + rng.normal(0, noise, len(TIMES)) for c in nanomolar}
    return {"time [s]": TIMES, **curves}


def covers(interval, value):
    return (interval[0] or 0) <= value <= (interval[1] or np.inf)

"""Runs of one-to-one binding behind a film, integrated by SciPy, and a case that describes them."""

from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import flowsense as fs

TIMES = np.arange(0, 301.0, 2)
#: One RU of a 50 kDa analyte, in mol/m^2.
RU = 1e-9 / 50
#: The transport coefficient in m/s at 30 uL/min.
FILM = 1e-5


def film_case(**fit):
    """Return the case with this [fit] table. Its kinetics are only a guess."""
    inlet = [{"from": "0 s", "concentration": "50 nM"}, {"from": "120 s", "concentration": "0 nM"}]
    return fs.load_case(
        {
            "format": 1,
            "flow": {"transport_coefficient": f"{FILM} m/s"},
            "analyte": {"molar_mass": "50 kDa", "inlet": inlet},
            "surface": {"preset": "langmuir", "ka": "1e6 1/(M*s)", "kd": "0.01 1/s", "initial": {"B": "500 RU"}},
            "time": {"end": "300 s", "interval": "2 s"},
            "signal": {"unit": "RU"},
            "fit": fit,
        }
    )


def sensorgram(nanomolar, flow_rate, ka=1e6, kd=0.01, capacity=500):
    """Return a run in RU, for a flow rate in uL/min, ka in 1/(M s), kd in 1/s and a capacity in RU."""
    film, ka, sites = FILM * np.cbrt(flow_rate / 30), 1e-3 * ka, capacity * RU

    def slope(_time, bound, level):
        return (ka * level * (sites - bound) - kd * bound) / (1 + ka * (sites - bound) / film)

    options = {"dense_output": True, "rtol": 1e-9, "atol": 1e-20, "method": "LSODA"}
    rise = solve_ivp(slope, (0, 120), [0.0], args=(1e-6 * nanomolar,), **options)
    fall = solve_ivp(slope, (120, 300), rise.y[:, -1], args=(0.0,), **options)
    return np.append(rise.sol(TIMES[TIMES <= 120]), fall.sol(TIMES[TIMES > 120])) / RU


def write_runs(curves, noise=0.3, seed=0):
    """Write curves by name to a file, with white noise in RU, and return its name."""
    rng = np.random.default_rng(seed)
    columns = [curve + rng.normal(0, noise, len(TIMES)) for curve in curves.values()]
    header = ",".join(["time [s]", *(f"{name} [RU]" for name in curves)])
    np.savetxt("runs.csv", np.column_stack((TIMES, *columns)), delimiter=",", header=header, comments="")
    return "runs.csv"


def write_sheet(*rows, columns="flow rate [uL/min]"):
    """Write a sample sheet whose first column names the runs, and return its name."""
    Path("sheet.csv").write_text("\n".join((f"curve,{columns}", *rows, "")))
    return "sheet.csv"

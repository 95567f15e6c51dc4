"""Made-up results with known constants, for tests of how results are shown. Nothing is fitted."""

from dataclasses import replace
from functools import cache

import numpy as np
from spr import RU, film_case

import flowsense as fs
from flowsense.estimation.calibration.constants import Parameter
from flowsense.estimation.calibration.result import Calibration, Plate
from flowsense.model.response import Curve
from flowsense.workbench.fitting.replicates import replicated_calibrations
from flowsense.workbench.reporting import notebook  # noqa: F401 (importing it lets results print themselves)

one_to_one = cache(film_case)
HOSTILE = [
    '<script>alert("x")</script>',
    "=1+1 $x^{$ & 抗体",
    "\x1b[2J\u202eevil\nname",
    "W" * 150,
    "clone " * 30 + "7",
]


def around(value, unit, factor=1.05):
    return Parameter(value, unit, (value / factor, value * factor))


def sample(name, ka=1e5, kd=1e-2, quality="pass", reasons=(), baseline=0.0, points=200, factor=1.05, **changes):
    """A one-to-one result, with ka in 1/(M s), and curves at three concentrations."""
    times, rng = np.linspace(0, 420, points), np.random.default_rng(0)
    levels = max(kd, 5e-3) / ka * np.array([0.3, 1.5, 8])
    fitted = []
    for level in levels:
        rate = ka * level + kd
        bound = 100 * ka * level / rate * -np.expm1(-rate * np.minimum(times, 120))
        values = baseline + bound * np.exp(-kd * np.maximum(times - 120, 0))
        fitted.append(Curve(f"{name} {level * 1e9:.3g} nM", times, values, "RU"))
    measured = tuple(replace(curve, values=curve.values + rng.normal(0, 0.5, points)) for curve in fitted)
    result = Calibration(
        case=one_to_one(),
        parameters={
            "ka": around(ka / 1e3, "m^3/(mol*s)", factor),
            "kd": around(kd, "1/s", factor),
            "B": around(100 * RU, "mol/m^2"),
        },
        undetermined=(),
        correlation=np.eye(3),
        rms_residual=0.5,
        unit="RU",
        level=0.95,
        warnings=(),
        notes=(),
        measured=measured,
        fitted=tuple(fitted),
        raw=measured,
        name=name,
        derived={"KD": around(1e3 * kd / ka, "mol/m^3", factor), "half_life": around(np.log(2) / kd, "s", factor)},
        chi_square=0.25,
        reduced_chi_square=1.0,
        concentrations=tuple(1e3 * levels),
        quality=quality,
        reasons=reasons,
    )
    result = replace(result, **changes)
    return replace(result, results=(result,))


def too_slow(name, ka=1e5):
    """A result whose kd ended at 7.77e-7 /s, and is known only to be under 2e-5."""
    result = sample(name, ka, 7.77e-7, "check", ("Too little dissociation to determine kd.",))
    kd = Parameter(7.77e-7, "1/s", (None, 2e-5))
    derived = {"KD": Parameter(7.77e-4 / ka, "mol/m^3", (None, 2e-2 / ka))}
    return replace(result, parameters=result.parameters | {"kd": kd}, derived=derived, undetermined=("kd",))


def not_fitted(name):
    reasons = ("Not fitted: it has too few samples.",)
    empty = {"parameters": {}, "derived": {}, "measured": (), "fitted": (), "raw": (), "reduced_chi_square": None}
    return sample(name, quality="fail", reasons=reasons, warnings=reasons, **empty)


def two_sites(name):
    """A result with KD1 of 3 nM and KD2 of 250 nM."""
    case = fs.load_case(
        {
            "format": 1,
            "flow": {"transport_coefficient": "1e-5 m/s"},
            "analyte": {"molar_mass": "50 kDa", "concentration": "10 nM"},
            "surface": {"preset": "two_site"},
            "time": {"end": "420 s", "interval": "2 s"},
            "signal": {"unit": "RU"},
        }
    )
    parameters, derived = {}, {}
    for site, ka, kd in ((1, 1e3, 3e-3), (2, 200, 5e-2)):
        parameters |= {f"ka{site}": around(ka, "m^3/(mol*s)"), f"kd{site}": around(kd, "1/s")}
        parameters[f"B{site}"] = around(50 * RU, "mol/m^2")
        derived |= {f"KD{site}": around(kd / ka, "mol/m^3"), f"half_life{site}": around(np.log(2) / kd, "s")}
    return sample(name, case=case, parameters=parameters, derived=derived, correlation=np.eye(6), chemistry="two_site")


def plate_of(*samples):
    return Plate(samples, (), (), replicated_calibrations(samples))

"""The cases that the benchmarks run."""

from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from flowsense.formats.cases.read_case import load_case
from flowsense.model.case import Case
from flowsense.numerics.forecast.forecast import film_coefficients

REFERENCE = Path(__file__).resolve().parents[2] / "tests" / "reference"


def reference(name: str = "ics_1e-8_10ul") -> tuple[Case, np.ndarray]:
    """A case and its converged response. The default is the paper's case."""
    curves = np.loadtxt(REFERENCE / f"{name}.csv", delimiter=",", skiprows=1)
    return load_case(REFERENCE / f"{name}.toml"), curves[:, 1:]


def random_case(seed: int) -> Case:
    """A case from a wide range, with a run long enough for every sensor to respond.

    Peclet numbers span 1 to 1e5 and Damkohler numbers 0.03 to 1000. Sensors are uneven, and may touch
    each other or the inlet.
    """
    rng = np.random.default_rng(seed)

    def draw(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    height, diffusivity, peclet = draw(2e-5, 2e-4), draw(1e-11, 1e-9), draw(1, 1e5)
    velocity, size = peclet * diffusivity / height, height * draw(1, min(60, 3 * peclet))
    spans, position = [], 0.0
    for _ in range(rng.integers(1, 5)):
        start = position + (0.0 if rng.random() < 0.2 else size * draw(0.1, 2))
        position = start + size * draw(0.6, 1.5)
        spans.append([f"{start} m", f"{position} m"])
    document: dict[str, Any] = {
        "format": 1,
        "chamber": {"height": f"{height} m", "width": "1 mm", "length": f"{position + size / 2} m"},
        "sensors": {"spans": spans},
        "flow": {"mean_velocity": f"{velocity} m/s"},
        "analyte": {"diffusivity": f"{diffusivity} m^2/s", "concentration": "1 nM"},
        "surface": {"preset": "ics"},
        "time": {"end": "1 s", "interval": "1 s"},
    }
    film = film_coefficients(load_case(document).channel).min()
    # The analyte reaches the floor later than the mean flow does.
    arrival = position / velocity * max(1.0, np.cbrt(peclet * height / position) / 2)
    if rng.random() < 0.3:
        level, response = draw(1e-11, 1e-6), 500.0
    else:
        capture, level = draw(0.03, 1000) * diffusivity / height, 1e-6
        response, affinity = arrival * draw(1, 1000), draw(0.03, 300)
        sites = response * level / (1 / capture + 1 / film) * (1 + 1 / affinity)
        document["surface"] = {
            "preset": "langmuir",
            "ka": f"{capture / sites} m^3/(mol*s)",
            "kd": f"{capture / sites * level / affinity} 1/s",
            "initial": {"B": f"{sites} mol/m^2"},
        }
    end = max(4 * arrival, response * draw(0.5, 4))
    inlet = [{"from": "0 s", "concentration": f"{level} mol/m^3"}]
    if rng.random() < 0.4:
        inlet.append({"from": f"{end * rng.uniform(0.3, 0.7)} s", "concentration": "0 M"})
    document["analyte"] = {"diffusivity": f"{diffusivity} m^2/s", "inlet": inlet}
    document["time"] = {"end": f"{end} s", "interval": f"{end / 100} s"}
    return load_case(document)


def assay_case(seed: int) -> Case:
    """One-to-one binding in an instrument's flow cell, with ka up to 1e8 /(M s) and from 10 pM to 100 uM.

    A tenth of the cases take the highest ka, and a tenth the highest concentration.
    """
    rng = np.random.default_rng(seed)

    def draw(low: float, high: float, at_most: float = 0.0) -> float:
        value = float(np.exp(rng.uniform(np.log(low), np.log(high))))
        return high if rng.random() < at_most else value

    length, contact = draw(0.3, 2.5), draw(30, 300)
    inlet = [{"from": "0 s", "concentration": f"{draw(1e-11, 1e-4, 0.1)} M"}]
    if rng.random() < 0.7:
        inlet.append({"from": f"{contact} s", "concentration": "0 M"})
    end = contact * rng.uniform(1.5, 3)
    return load_case(
        {
            "format": 1,
            "chamber": {"height": f"{draw(30, 150)} um", "width": f"{draw(0.5, 2)} mm"},
            "sensors": {
                "count": int(rng.integers(1, 4)),
                "start": f"{draw(0.2, 1.5)} mm",
                "length": f"{length} mm",
                "spacing": f"{length * draw(0.2, 1)} mm",
            },
            "flow": {"rate": f"{draw(5, 100)} uL/min"},
            "analyte": {"diffusivity": f"{draw(3e-11, 5e-10)} m^2/s", "molar_mass": "50 kDa", "inlet": inlet},
            "surface": {
                "preset": "langmuir",
                "ka": f"{draw(1e3, 1e8, 0.1)} 1/(M*s)",
                "kd": f"{draw(1e-5, 1e-1)} 1/s",
                "initial": {"B": f"{draw(20, 2000)} RU"},
            },
            "time": {"end": f"{end} s", "interval": f"{end / 300} s"},
        }
    )


def study_case(seed: int) -> Case:
    """Even seeds span the regimes of transport, and odd ones those of an assay."""
    return assay_case(seed) if seed % 2 else random_case(seed)


def dense_times(case: Case) -> np.ndarray:
    """The case's own times, and 40 more in each of six decades after every switch, which catch any fast rise."""
    stops = case.timeline(case.end).stops
    after = [start + (stop - start) * np.geomspace(1e-6, 1, 241)[:-1] for start, stop in pairwise([0.0, *stops])]
    crowded = np.concatenate(after)
    return np.union1d(case.times, crowded[crowded >= case.first_reading])

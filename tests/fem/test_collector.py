"""A collector on the ceiling, which sees only the faint tail of what a generator on the floor makes."""

import numpy as np
import pytest
from scipy.linalg import expm

import flowsense as fs
from benchmarks.problems.chip_cases import duct, patch
from flowsense.meshes.chip.sizing import size_chip
from flowsense.numerics.forecast.forecast import forecast

pytestmark = pytest.mark.filterwarnings("error::flowsense.FlowsenseWarning")


def collector(rate=0.3, wall="ceiling"):
    return fs.load_case(
        {
            "format": 1,
            "chamber": duct(0.05, 0.4, 1),
            "flow": {"rate": f"{rate} uL/min"},
            "analyte": {"diffusivity": "6e-11 m^2/s", "concentration": "10 nM"},
            "solutes": {"P": {"diffusivity": "6e-11 m^2/s"}},
            "time": {"end": "120 s", "interval": "4 s"},
            "sensors": {"spots": [patch((0.1, 0.3), (-0.1, 0.1)), patch((0.7, 0.9), (-0.1, 0.1), wall=wall)]},
            "surface": {
                "signal": "V",
                "initial": {"V": "0 mol/m^2"},
                "reactions": [
                    {"equation": "A -> P + V", "forward": "1e-5 m/s", "names": ["k1"]},
                    {"equation": "P -> V", "forward": "0 m/s", "names": ["k2"]},
                ],
                "sensor_2": {"k1": "0 m/s", "k2": "1e-4 m/s"},
            },
        }
    )


def collected_over_generated(cells_across=20, cells_up=30):
    """March the steady plume down half of the duct by finite volumes, with no diffusion along it. Lengths are in um."""
    dy, dz, diffusivity = 200 / cells_across, 50 / cells_up, 60.0
    y, z = np.meshgrid((np.arange(cells_across) + 0.5) * dy, (np.arange(cells_up) + 0.5) * dz, indexing="ij")
    waves = np.arange(1, 40, 2)[:, None, None] * np.pi / 50
    speed = (np.sin(waves * z) * (1 - np.cosh(waves * y) / np.cosh(waves * 200)) / waves**3).sum(axis=0).ravel()
    speed *= 250 / speed.mean()

    def second_difference(count, step):
        difference = np.diff(np.eye(count), axis=0) / step
        return -difference.T @ difference

    spreading = diffusivity * (
        np.kron(second_difference(cells_across, dy), np.eye(cells_up))
        + np.kron(np.eye(cells_across), second_difference(cells_up, dz))
    )

    def march(field, length, rate_constant=0.0, is_wall=False):
        uptake = np.ravel(is_wall & (y < 100)) * rate_constant / (1 + rate_constant * dz / 2 / diffusivity) / dz
        return expm((spreading - np.diag(uptake)) / speed[:, None] * length) @ field

    # The two solutes diffuse alike, so the product is what the analyte lacks.
    made = 1 - march(np.ones(speed.size), 200, 10.0, z < dz)
    left = march(march(made, 400), 200, 100.0, z > 50 - dz)
    return 1 - (speed @ left) / (speed @ made)


@pytest.mark.slow
def test_it_meets_the_tolerance_without_refining():
    response = fs.simulate(collector(), "fem")
    generated, collected = response.values[-1] - response.values[-2]
    # Diffusion along the duct, which the marching leaves out, brings a little more to the collector.
    assert collected / generated == pytest.approx(collected_over_generated(), rel=0.04)
    assert response.info["refinements"] == 0


def test_only_a_plume_that_crosses_the_gap_thins_the_layers():
    def thickest_layer(case):
        return np.diff(size_chip(case, forecast(case, case.end), 0.01).levels).max()

    assert thickest_layer(collector()) < 0.16
    assert thickest_layer(collector(wall="floor")) > 0.3
    assert thickest_layer(collector(rate=30)) > 0.25

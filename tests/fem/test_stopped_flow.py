"""An injection whose front is half way along a duct when the flow stops."""

import pytest

import flowsense as fs
from benchmarks.problems.chip_cases import chip, duct, patch


@pytest.mark.slow
@pytest.mark.filterwarnings("error::flowsense.FlowsenseWarning")
def test_it_meets_the_tolerance_without_refining():
    spots = [patch((0.2, 0.4), (-0.1, 0.1)), patch((0.6, 0.8), (-0.1, 0.1))]
    flow = {"program": [{"from": "0 s", "rate": "1 uL/min"}, {"from": "0.6 s", "rate": "0 uL/min"}]}
    document = chip(duct(0.05, 0.4, 1), {"spots": spots}, flow, ka=1e6)
    document["analyte"] = {"diffusivity": "6e-11 m^2/s", "concentration": "10 nM"}
    document["surface"]["kd"] = "0.001 1/s"
    response = fs.simulate(fs.load_case(document | {"time": {"end": "240 s", "interval": "4 s"}}), "fem")
    # Two finer meshes with tight steps, of 30,000 and 67,000 unknowns, agree on these to 0.2%.
    assert response.values[-1] == pytest.approx([1.1835e-9, 4.03e-10], rel=0.005)
    assert response.info["refinements"] == 0

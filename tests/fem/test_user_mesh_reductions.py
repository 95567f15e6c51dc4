"""A reduction of a user's mesh says what became of the mesh, and each refinement of it is finer than the last."""

import json
from pathlib import Path

import numpy as np
import pytest

import flowsense as fs
from benchmarks.problems.chip_cases import chip
from benchmarks.problems.user_meshes import Duct, mesh_duct, throat
from flowsense.workbench.solvers.chip_reduction import build
from flowsense.workbench.solvers.surrogates import default_valid_range

DUCT = Duct(height=100, width=400, length=600, spans=((200, 400),))


def test_a_stored_model_says_that_its_mesh_was_refined_and_how_good_its_flow_is():
    case = throat(Path(), gap=40, rate=2, ka=1e5).on_mesh
    fs.reduce(case, "model.npz", tolerance=0.05)
    info = fs.simulate(case, tolerance=0.05, surrogate="model.npz").info
    assert info["mesh_refined"] and info["cells"] > info["given_cells"] == len(case.chip.form.mesh.cells)
    assert 0 < info["flow_error"] < 0.5

    arrays = dict(np.load("model.npz"))
    header = json.loads(str(arrays["header"]))
    header["user_mesh"]["shared_error"] *= 2
    np.savez("damaged.npz", **arrays | {"header": json.dumps(header)})
    with pytest.raises(fs.InputError, match="record of the mesh"):
        fs.simulate(case, tolerance=0.05, surrogate="damaged.npz")


@pytest.mark.slow
def test_a_surrogate_that_was_refined_for_another_tolerance_gets_a_finer_mesh():
    case = fs.load_case(chip(mesh_duct(Path("duct.msh"), DUCT, "triangle", size=25), {}, {"mean_velocity": "5 um/s"}))
    valid_range = default_valid_range(case)
    surrogates = [build(case, valid_range, 0.1, None)]
    for tolerance in (0.1, 0.03):
        surrogates.append(build(case, valid_range, tolerance, None, surrogates[-1]))
    first, second, third = (surrogate.fine.unknowns for surrogate in surrogates)
    assert first < second < third
    # The second only raises the degree, and so keeps the first one's flow.
    assert surrogates[1].user_mesh.flow_error == surrogates[0].user_mesh.flow_error != []


@pytest.mark.slow
def test_a_model_that_misses_the_tolerance_on_a_kept_mesh_blames_the_mesh():
    case = fs.load_case(chip(mesh_duct(Path("duct.msh"), DUCT, "triangle"), {}, {"rate": "5 uL/min"}, ka=1e6))
    with pytest.warns(fs.FlowsenseWarning, match="Your mesh is kept"):
        fs.reduce(case, "model.npz", tolerance=0.01, keep_mesh=True)
    with pytest.warns(fs.FlowsenseWarning, match="model.npz was made with your mesh kept"):
        fs.simulate(case, tolerance=0.01, surrogate="model.npz")

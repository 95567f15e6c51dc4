"""The commands say where a user's mesh is not what is solved on, or may not be what was drawn."""

import logging
from pathlib import Path

import numpy as np
import pytest

import flowsense as fs
from benchmarks.problems.chip_cases import chip
from benchmarks.problems.user_meshes import Duct, mesh_duct
from flowsense.model.geometry.mesh import SENSORS
from flowsense.workbench.commands import mesh as mesh_command

DUCT = Duct(height=100, width=400, length=1000, spans=((400, 600),))


def case_on(kind, **meshing):
    return fs.load_case(chip(mesh_duct(Path("duct.msh"), DUCT, kind, **meshing), {}, {"rate": "1 uL/min"}))


def write_mesh(case, **options):
    fs.save_case(case, "case.toml")
    mesh_command.run(Path("case.toml"), **options)


def test_a_disc_of_few_straight_sides_is_named_with_the_area_that_it_lacks(caplog):
    case = case_on("tetrahedron")
    lacking = 1 - case.chip.form.mesh.area(SENSORS + 1) / (np.pi * 100e-6**2)
    with caplog.at_level(logging.INFO, "flowsense"):
        write_mesh(case)
    assert f"sensor 1 has straight sides, which miss a smooth curve by up to {lacking:.0%}" in caplog.text


@pytest.mark.parametrize(
    ("kind", "meshing"), [("tetrahedron", {"order": 2}), ("tetrahedron", {"size": 100, "grading": 5}), ("triangle", {})]
)
def test_a_sensor_that_has_its_shape_is_not_named(kind, meshing, caplog):
    with caplog.at_level(logging.INFO, "flowsense"):
        write_mesh(case_on(kind, **meshing))
    assert "straight sides" not in caplog.text


@pytest.mark.parametrize("keep", [False, True])
def test_the_mesh_command_says_that_a_run_may_cut_the_cells(keep, caplog):
    chamber = mesh_duct(Path("duct.msh"), DUCT, "triangle") | {"keep_mesh": keep}
    with caplog.at_level(logging.INFO, "flowsense"):
        write_mesh(fs.load_case(chip(chamber, {}, {"rate": "1 uL/min"})))
    assert ("A run cuts its cells" in caplog.text) != keep

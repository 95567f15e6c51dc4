"""Pictures of a user's mesh show its plan, whichever way its axes lie."""

from dataclasses import replace
from pathlib import Path

import gmsh
import meshio
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

import flowsense as fs
from benchmarks.problems.chip_cases import chip
from benchmarks.problems.user_meshes import pipe
from flowsense.formats.geometry.mesh import read_user_mesh
from flowsense.meshes.exchange import write_mesh
from flowsense.meshes.frames import SENSOR, VELOCITY, write_piece
from flowsense.model.geometry.mesh import SENSORS
from flowsense.workbench.plots import designs
from flowsense.workbench.plots.chips.fields import _chip_figure
from flowsense.workbench.plots.chips.plan_axes import plan_axes
from flowsense.workbench.plots.chips.plans import plan_figure
from flowsense.workbench.plots.chips.views import read_view, triangle_normals

TURNS = {
    "as drawn": np.eye(3),
    "flow along z": np.array([[0, 1, 0], [0, 0, 1], [1, 0, 0]]),
    "height along x": np.array([[0, 0, 1], [1, 0, 0], [0, 1, 0]]),
    "tilted": Rotation.from_rotvec([0.7, -0.5, 1.1]).as_matrix(),
}
# Boxes round the faces that are the sensor, in a duct from (0, 0, 0) to (4, 2, height).
PILLAR, FLOOR, SIDE = (1.5, 0.5, 0, 2.5, 1.5, 9), (0, 0, 0, 4, 2, 0), (0, 0, 0, 4, 0, 9)


def duct_mesh(height, pillar, sensor):
    """Return a duct in m, with a "round" or "square" pillar or none. It is drawn in mm."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 12)
        occ = gmsh.model.occ
        occ.addBox(0, 0, 0, 4, 2, height)
        if pillar == "round":
            occ.cut([(3, 1)], [(3, occ.addCylinder(2, 1, 0, 0, 0, height, 0.4))])
        elif pillar == "square":
            occ.cut([(3, 1)], [(3, occ.addBox(1.6, 0.6, 0, 0.8, 0.8, height))])
        occ.synchronize()
        for name, box in {"inlet": (0, 0, 0, 0, 2, 9), "outlet": (4, 0, 0, 4, 2, 9), "sensor": sensor}.items():
            faces = gmsh.model.getEntitiesInBoundingBox(*(box + np.repeat([-1e-3, 1e-3], 3)), 2)
            gmsh.model.addPhysicalGroup(2, [tag for _, tag in faces], name=name)
        gmsh.model.addPhysicalGroup(3, [1])
        gmsh.model.mesh.generate(3)
        gmsh.write("duct.msh")
    finally:
        gmsh.finalize()
    return read_user_mesh(Path("duct.msh"), "mm", 1e-3).mesh


def turned_case(mesh, turn):
    write_mesh(replace(mesh, points=mesh.points @ turn.T), Path("turned.msh"), {})
    return fs.load_case(chip({"mesh": "turned.msh"}, {}, {"rate": "1 uL/min"}))


@pytest.mark.parametrize(
    ("height", "pillar", "sensor"),
    [(1, "round", PILLAR), (3, "round", PILLAR), (3, "square", PILLAR), (3, None, FLOOR), (0.5, "round", SIDE)],
)
def test_the_plan_is_found(height, pillar, sensor):
    mesh = duct_mesh(height, pillar, sensor)
    for turn in TURNS.values():
        plan = plan_axes(turned_case(mesh, turn).chip)
        assert np.abs(np.vstack((plan.plane, plan.up)) @ turn) == pytest.approx(np.eye(3), abs=1e-9)


def test_a_pipe_is_seen_from_its_side():
    mesh = read_user_mesh(pipe(Path("pipe.msh")), "mm", 1e-3).mesh
    for turn in TURNS.values():
        assert abs(plan_axes(turned_case(mesh, turn).chip).plane[0] @ turn[:, 2]) > 0.99
    assert plan_axes(turned_case(mesh, np.eye(3)).chip).names[0] == "z"


@pytest.mark.parametrize(("sensor", "name"), [(PILLAR, "flow along z"), (SIDE, "tilted"), (FLOOR, "tilted")])
def test_each_picture_shows_the_plan(sensor, name):
    turn = TURNS[name]
    case = turned_case(duct_mesh(1, "round", sensor), turn)
    mesh = case.chip.form.mesh
    ones = np.ones(len(mesh.points))
    bulk = meshio.Mesh(mesh.points, [("tetra", mesh.cells)], {"A": 1e-5 * ones, VELOCITY: np.outer(ones, turn[:, 0])})
    species = dict.fromkeys([SENSOR, *case.network.species], ones)
    write_piece(Path(), "bulk", 0, bulk, 0, 1)
    write_piece(
        Path(), "sensors", 0, meshio.Mesh(mesh.points, [("triangle", mesh.facets[mesh.tags > SENSORS])], species), 0, 1
    )

    view = read_view(case, Path(), 0, 1.0)
    area = np.linalg.norm(triangle_normals(view.near_wall.corners), axis=1).sum()
    assert area == pytest.approx((8 - np.pi * 0.4**2) * 1e-6, rel=5e-3)
    assert np.ptp(view.side.corners @ turn, axis=(0, 1)) == pytest.approx([4e-3, 0, 1e-3], abs=1e-9)

    shares = Figure().subplots()
    designs._plot_shares(shares, case, np.ones(1), "share")
    labels = ("along [mm]", "across [mm]") if name == "tilted" else ("z [mm]", "x [mm]")
    for axes in (plan_figure(case, mesh).axes[1], _chip_figure(case, [view], (0, 1)).axes[0], shares):
        assert (axes.get_xlabel(), axes.get_ylabel()) == labels
        assert axes.dataLim.size == pytest.approx([4, 2], rel=0.02) and axes.get_aspect() == 1

from pathlib import Path

import gmsh
import meshio
import numpy as np
import pytest
from support import PAPER, WASH, command_json, error, make_case

import flowsense as fs
from benchmarks.problems.cases import reference
from flowsense.meshes.exchange import read_mesh
from flowsense.meshes.rectangle.checks import check_mesh
from flowsense.meshes.rectangle.edges import subdivide

GROUPS = {"floor": [0, 2], "sensor_1": [1], "outlet": [3], "ceiling": [4], "inlet": [5]}


def users_mesh(version=4.1, quads=False, groups=GROUPS, ceiling=50.0, sensor_end=2000.0, binary=False, hole=False):
    """The chamber of the wash case in micrometres, unstructured, as a user might draw it."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        geo = gmsh.model.geo

        def loop(corners):
            points = [geo.addPoint(x, y, 0, size) for x, y, size in corners]
            return [geo.addLine(a, b) for a, b in zip(points, [*points[1:], points[0]], strict=True)]

        lines = loop([(0, 0, 20), (400, 0, 2), (sensor_end, 0, 6), (2400, 0, 30), (2400, ceiling, 30), (0, 50, 30)])
        loops = [lines, loop([(100, 20, 9), (120, 20, 9), (110, 30, 9)])] if hole else [lines]
        surface = geo.addPlaneSurface([geo.addCurveLoop(curves) for curves in loops])
        geo.synchronize()
        gmsh.model.addPhysicalGroup(2, [surface], name="water")
        for name, members in groups.items():
            gmsh.model.addPhysicalGroup(1, [lines[k] for k in members], name=name)
        gmsh.option.setNumber("Mesh.SubdivisionAlgorithm", quads)
        gmsh.option.setNumber("Mesh.MeshSizeFactor", 1 + quads)
        gmsh.model.mesh.generate(2)
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write("user.msh")
    finally:
        gmsh.finalize()
    return Path("user.msh")


@pytest.mark.parametrize("name", ["mesh.msh", "mesh.vtu"])
def test_a_written_mesh_is_tagged_and_gives_the_same_solution(name):
    tags = command_json("mesh", PAPER, "--out", name)["tags"]
    mesh = meshio.read(name, "gmsh" if name.endswith("msh") else "vtu")
    lengths = np.linalg.norm(np.diff(mesh.points[mesh.get_cells_type("line")], axis=1), axis=2).ravel()
    found = {
        name: lengths[mesh.get_cell_data("gmsh:physical", "line") == tag].sum() * 1e3 for name, tag in tags.items()
    }
    assert found == pytest.approx(
        {"inlet": 0.1, "outlet": 0.1, "ceiling": 13, "floor": 5} | {f"sensor_{k}": 2 for k in (1, 2, 3, 4)}
    )
    case = make_case()
    assert error(fs.simulate(case, fem=fs.FemOptions(mesh=Path(name))).values, fs.simulate(case).values) < 2e-5


@pytest.mark.parametrize("options", [{"version": 2.2}, {"version": 4.1, "quads": True, "binary": True}])
def test_users_meshes_give_the_reference(options):
    case, curves = reference("langmuir_wash")
    response = fs.simulate(case, fem=fs.FemOptions(mesh=users_mesh(**options), mesh_unit="um"))
    assert error(response.values, curves) < 1e-3
    assert response.info["mass_balance_error"] < 1e-9


def test_the_positive_scheme_on_unstructured_triangles():
    options = fs.FemOptions(mesh=users_mesh(), mesh_unit="um", scheme="positive")
    info = fs.simulate(make_case(WASH), tolerance=1e-2, fem=options).info
    assert info["min_concentration"] >= -1e-14
    assert info["mass_balance_error"] < 1e-9


@pytest.mark.parametrize("quads", [False, True])
def test_subdividing_keeps_a_valid_chamber(quads):
    channel = make_case(WASH).channel
    mesh = read_mesh(users_mesh(quads=quads), channel, "um")
    assert len(check_mesh(subdivide(mesh), channel, 1.0).cells) == 4 * len(mesh.cells)


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"groups": {k: v for k, v in GROUPS.items() if k != "outlet"}}, "no physical group for outlet"),
        ({"groups": GROUPS | {"floor": [0, 1, 2]}}, "twice, as floor and sensor_1"),
        ({"groups": GROUPS | {"inlet": [3], "outlet": [5]}}, "where the case has (inlet|outlet)"),
        ({"groups": GROUPS | {"floor": [0]}}, "as nothing, where the case has floor"),
        ({"groups": GROUPS | {"sensor_2": [2], "floor": [0]}}, "'sensor_2' that the case has no use for"),
        ({"groups": GROUPS | {"wall": [0]}}, "'wall' .* name the file as chamber.mesh"),
        ({"sensor_end": 1903.0}, "no node at 2 mm"),
        ({"ceiling": 30.0}, "parabolic"),
        ({"hole": True}, "parabolic"),
    ],
)
def test_bad_meshes(version, options, says):
    with pytest.raises(fs.InputError, match=f"user.msh: .*{says}"):
        read_mesh(users_mesh(version, **options), make_case(WASH).channel, "um")


def test_a_forgotten_unit_is_named():
    with pytest.raises(fs.InputError, match="--mesh-unit um"):
        read_mesh(users_mesh(), make_case(WASH).channel)


def test_a_script_under_a_meshs_name_is_not_run():
    Path("script.msh").write_text('SystemCall "touch ran";\n')
    with pytest.raises(fs.InputError, match="not a mesh"):
        read_mesh(Path("script.msh"), make_case().channel)
    assert not Path("ran").exists()


def drawn(version, binary=False, **changes):
    """The same chamber from a .geo script, where a group may list a curve backwards or go by a number."""
    corners = [(0, 0), (400, 0), (2000, 0), (2400, 0), (2400, 50), (0, 50)]
    lines = [f"Point({k}) = {{{x}, {y}, 0, 50}};" for k, (x, y) in enumerate(corners, 1)]
    lines += [f"Line({k}) = {{{k}, {k % 6 + 1}}};" for k in range(1, 7)]
    lines += ["Curve Loop(1) = {1:6}; Plane Surface(1) = {1}; Physical Surface(5) = {1};"]
    groups = {"inlet": ('"inlet", 1', 6), "outlet": (2, 4), "ceiling": (3, 5), "floor": (4, "1, 3"), "sensor": (101, 2)}
    setting = changes.pop("setting", "")
    lines += [f"Physical Curve({name}) = {{{curves}}};" for name, curves in (groups | changes).values()]
    Path("user.geo").write_text("\n".join([*lines, setting, ""]))
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        for name, value in {"General.Terminal": 0, "Mesh.MshFileVersion": version, "Mesh.Binary": binary}.items():
            gmsh.option.setNumber(name, value)
        gmsh.open("user.geo")
        gmsh.model.mesh.generate(2)
        gmsh.write("user.msh")
    finally:
        gmsh.finalize()
    return read_mesh(Path("user.msh"), make_case(WASH).channel, "um")


@pytest.mark.parametrize("kind", [(2.2, False), (4.1, False), (4.1, True)])
def test_a_group_may_list_a_curve_backwards(kind):
    plain, backwards = drawn(*kind), drawn(*kind, inlet=('"inlet", 1', -6), floor=(4, "1, -3"))
    assert set(plain.tags) == {1, 2, 3, 4, 101}
    assert np.array_equal(backwards.facets, plain.facets) and np.array_equal(backwards.tags, plain.tags)


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize(
    ("changes", "says"),
    [
        ({"floor": (4, "1, 2, 3")}, "twice, as floor and sensor_1"),
        ({"inlet": ('"inlet", 1', "6, -5")}, "twice, as inlet and ceiling"),
        ({"setting": "Mesh.SaveAll = 1;"}, "Mesh.SaveAll = 0"),
        ({"setting": "Mesh.SaveParametric = 1;"}, "Mesh.SaveParametric = 0"),
    ],
)
def test_a_drawn_mesh_is_refused_for_its_true_fault(version, changes, says):
    with pytest.raises(fs.InputError, match=says):
        drawn(version, **changes)

"""Users' meshes are checked whole: the insides of their cells, how the cells fit, and their groups by dimension."""

from contextlib import contextmanager
from pathlib import Path

import gmsh
import meshio
import numpy as np
import pytest
from support import WASH, make_case

import flowsense as fs
from benchmarks.problems.user_meshes import cylinder, pipe
from flowsense.formats.cases.read_shapes import MAX_SPOTS
from flowsense.formats.geometry.cell_checks import check_cells
from flowsense.formats.geometry.cell_maps import jacobian_signs
from flowsense.formats.geometry.mesh import read_user_mesh
from flowsense.formats.geometry.mesh_files import CELLS
from flowsense.meshes.exchange import read_mesh, write_mesh
from flowsense.model.geometry.mesh import INLET, OUTLET, SENSORS, WALL, Mesh, boundary_facets

pytestmark = pytest.mark.filterwarnings("error::flowsense.FlowsenseWarning")
FORMATS = [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)]


@contextmanager
def gmsh_session(**options):
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        yield
    finally:
        gmsh.finalize()


def read(path):
    return read_user_mesh(Path(path), "m", 1.0).mesh


def check(mesh):
    check_cells(mesh.kind, mesh.points, mesh.cells, lambda _: "there")


@pytest.mark.parametrize(
    ("element_type", "noise"), [(2, 0.5), (3, 0.7), (4, 0.5), (5, 0.55), (9, 0.1), (10, 0.22), (11, 0.07), (12, 0.15)]
)
def test_jacobians_agree_with_gmsh_on_cells_bent_at_random(element_type, noise):
    count = 200
    with gmsh_session(MshFileVersion=2.2):
        _, dimensions, _, node_count, places, _ = gmsh.model.mesh.getElementProperties(element_type)
        nodes = places.reshape(-1, dimensions) + np.random.default_rng(0).normal(
            0, noise, (count, node_count, dimensions)
        )
        nodes[::2, :, 0] *= -1  # a mirror image is as good
        points = np.pad(nodes.reshape(-1, dimensions), ((0, 0), (0, 3 - dimensions)))
        entity = gmsh.model.addDiscreteEntity(dimensions)
        numbers = np.arange(1, len(points) + 1)
        gmsh.model.mesh.addNodes(dimensions, entity, numbers, points.ravel())
        gmsh.model.mesh.addElementsByType(entity, element_type, numbers[:count], numbers)
        low, high = (gmsh.model.mesh.getElementQualities(numbers[:count], name) for name in ("minDetJac", "maxDetJac"))
        gmsh.write("cells.msh")
    content = meshio.gmsh.read("cells.msh")
    kind, order = CELLS[content.cells[0].type]
    signs = jacobian_signs(kind, content.points[:, :dimensions], content.cells[0].data[:, np.argsort(order)])
    # Gmsh's bounds are themselves good to 1e-3 or so.
    is_clear = np.minimum(abs(low), abs(high)) > 2e-3 * (high - low)
    assert np.array_equal((signs != 0)[is_clear], (low * high > 0)[is_clear])
    if node_count > dimensions + 1:
        assert 0.1 < (signs != 0).mean() < 0.9


@pytest.mark.parametrize(("least", "sign"), [(1e-3, 1), (-1e-3, 0)])
def test_a_fold_between_any_samples_is_found(least, sign):
    # With x = u and y = v h(u), the Jacobian is h, whose least value is at u = 0.3.
    u, v = np.array([[0, 1, 0, 1, 0.5, 0, 1, 0.5, 0.5], [0, 0, 1, 1, 0, 0.5, 0.5, 1, 0.5]])
    points = np.column_stack((u, v * ((u - 0.3) ** 2 + least)))
    assert jacobian_signs("quadrilateral", points * 1e-6 + 1e-2, np.arange(9)[None]) == sign


def test_a_sound_curved_cell_may_have_its_corners_in_any_shape():
    # A thin triangle that is bent, until its third corner is on the other side of the line through the first two.
    x, y = np.array([[-1, 1, 0, 0.5, -0.5, 0], [0, 0, 0.1, 0.05, 0.05, 0]])
    points = np.column_stack((x, y + 0.2 * x**2))
    check_cells("triangle", points, np.arange(6)[None], str)


def layered_pillar(mend):
    """Thin cells round a pillar, of which Gmsh curves only the wall's side unless it is to `mend` them."""
    with gmsh_session(MeshSizeMax=25):
        occ, mesh = gmsh.model.occ, gmsh.model.mesh
        occ.cut([(2, occ.addRectangle(0, 0, 0, 300, 100))], [(2, occ.addDisk(150, 50, 0, 25, 25))])
        occ.synchronize()
        curves = {round(occ.getCenterOfMass(*curve)[0]): curve[1] for curve in gmsh.model.getEntities(1)}
        (rim,) = (tag for _, tag in gmsh.model.getEntitiesInBoundingBox(120, 20, -1, 180, 80, 1, 1))
        for name, tag in (("inlet", curves[0]), ("outlet", curves[300]), ("sensor", rim)):
            gmsh.model.addPhysicalGroup(1, [tag], name=name)
        gmsh.model.addPhysicalGroup(2, [1], name="liquid")
        mesh.setTransfiniteCurve(rim, 21)
        layer = mesh.field.add("BoundaryLayer")
        mesh.field.setNumbers(layer, "CurvesList", [rim])
        for key, value in {"Size": 0.1, "Ratio": 2, "Thickness": 8}.items():
            mesh.field.setNumber(layer, key, value)
        mesh.field.setAsBoundaryLayer(layer)
        mesh.generate(2)
        mesh.setOrder(2)
        if mend:
            mesh.optimize("HighOrderElastic")
        inverted = (mesh.getElementQualities(mesh.getElements(2)[1][0], "minSJ") < 0).sum()
        gmsh.write("pillar.msh")
    return inverted


def test_inverted_curved_cells_are_refused_and_mended_ones_are_read():
    inverted = layered_pillar(mend=False)
    with pytest.raises(fs.InputError, match=rf"pillar.msh: has {inverted} curved cell.* near .*HighOrderOptimize"):
        read("pillar.msh")
    assert layered_pillar(mend=True) == 0
    assert read("pillar.msh").order == 2


def box_mesh(kind, order):
    dimensions = 2 if kind in ("triangle", "quadrilateral") else 3
    with gmsh_session(ElementOrder=order, MeshSizeMin=2, MshFileVersion=2.2):
        occ = gmsh.model.occ
        tag = occ.addRectangle(0, 0, 0, 1, 1) if dimensions == 2 else occ.addBox(0, 0, 0, 1, 1, 1)
        occ.synchronize()
        gmsh.model.addPhysicalGroup(dimensions, [tag])
        gmsh.option.setNumber("Mesh.SubdivisionAlgorithm", {"quadrilateral": 1, "hexahedron": 2}.get(kind, 0))
        gmsh.model.mesh.generate(dimensions)
        gmsh.write("box.msh")
    content = meshio.gmsh.read("box.msh")
    cells = content.cells[0].data[:, np.argsort(CELLS[content.cells[0].type][1])].astype(np.int64)
    return Mesh(kind, content.points[:, :dimensions], cells, np.empty(0), np.empty(0))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("kind", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_box_passes_until_a_cell_is_laid_back_over_its_neighbour(kind, order):
    mesh = box_mesh(kind, order)
    check(mesh)
    # One more cell, on the outer side of a boundary facet or on its inner side.
    facets, facet_cells = boundary_facets(kind, mesh.cells)
    cell = mesh.cells[facet_cells[(mesh.points[facets, 0] == 0).all(axis=1)][0]]
    added = np.where(abs(mesh.points[cell, 0]) < 1e-12, cell, len(mesh.points) + np.arange(len(cell)))

    def with_cell(stretch):
        points = np.vstack((mesh.points, mesh.points[cell] * [stretch, 1, 1][: mesh.dimensions]))
        return Mesh(kind, points, np.vstack((mesh.cells, added)), mesh.facets, mesh.tags)

    check(with_cell(-0.5))
    with pytest.raises(fs.InputError, match="folded over each other"):
        check(with_cell(0.5))


def strip(points):
    """Quadrilaterals between two rows of points, [row, point, coordinate], with a sensor on the first row."""
    count = points.shape[1]
    first = np.arange(count - 1)
    cells = np.column_stack((first, first + 1, first + count, first + count + 1))
    facets = boundary_facets("quadrilateral", cells)[0]
    tags = np.select([(facets % count == 0).all(axis=1), (facets % count == count - 1).all(axis=1)], [INLET, OUTLET])
    tags = np.where(tags, tags, np.where((facets < count).all(axis=1), SENSORS + 1, WALL))
    return Mesh("quadrilateral", points.reshape(-1, 2), cells, facets, tags.astype(np.int32))


@pytest.mark.parametrize("turns", [0.99, 1.1])
def test_a_channel_may_not_run_over_itself(turns):
    angles = np.linspace(0, 2 * np.pi * turns, 40)
    write_mesh(strip(np.multiply.outer([1, 1.3], np.column_stack((np.cos(angles), np.sin(angles))))), Path("c.msh"), {})
    if turns < 1:
        assert len(read("c.msh").cells) == 39
    else:
        with pytest.raises(fs.InputError, match="cells that overlap near"):
            read("c.msh")


def test_neighbours_must_curve_their_side_alike():
    mesh = box_mesh("triangle", 2)
    node = np.flatnonzero(np.bincount(mesh.cells[:, 3:].ravel()) == 2)[0]
    mesh.cells.flat[np.flatnonzero(mesh.cells == node)[0]] = len(mesh.points)
    check(Mesh(mesh.kind, np.vstack((mesh.points, mesh.points[node])), mesh.cells, mesh.facets, mesh.tags))
    with pytest.raises(fs.InputError, match="curve their common side differently"):
        check(Mesh(mesh.kind, np.vstack((mesh.points, mesh.points[node] + 0.01)), mesh.cells, mesh.facets, mesh.tags))


def test_gmshs_sound_curved_meshes_are_read():
    assert read(cylinder(Path("cylinder.msh"), 0.1)).order == read(pipe(Path("pipe.msh"))).order == 2


def test_a_seam_that_is_left_open_is_not_made_a_wall_in_silence():
    # Two rows of three squares, whose middle line has its second node twice.
    points = np.array([(x, y) for y in range(3) for x in range(4)] + [(1, 1)], float)
    cells = np.array([[k, k + 1, k + 4, k + 5] for k in (0, 1, 2, 4, 5, 6)])
    cells[3:][cells[3:] == 5] = 12
    facets = np.array([[0, 4], [4, 8], [3, 7], [7, 11], [1, 2]])
    tags = np.array([INLET, INLET, OUTLET, OUTLET, SENSORS + 1], np.int32)
    write_mesh(Mesh("quadrilateral", points, cells, facets, tags), Path("seam.msh"), {})
    with pytest.warns(fs.FlowsenseWarning, match=r"not joined near \(0.5, 1\)"):
        read("seam.msh")


def blocks(boundaries, regions, version=4.1, binary=0):
    """The wash case's chamber in um, as three blocks. `boundaries` gives each group's name and its lines' names."""
    with gmsh_session(MshFileVersion=version, Binary=binary):
        geo = gmsh.model.geo
        low, high = ([geo.addPoint(x, y, 0, 50) for x in (0, 400, 2000, 2400)] for y in (0, 50))
        floor, lid = ([geo.addLine(row[k], row[k + 1]) for k in range(3)] for row in (low, high))
        cuts = [geo.addLine(*ends) for ends in zip(low, high, strict=True)]
        faces = [geo.addPlaneSurface([geo.addCurveLoop([floor[k], cuts[k + 1], -lid[k], -cuts[k]])]) for k in range(3)]
        geo.synchronize()
        lines = {"left": cuts[:1], "right": cuts[-1:], "middle": floor[1:2], "floor": floor[::2], "lid": lid}
        for name, place in boundaries:
            gmsh.model.addPhysicalGroup(1, lines[place], name=name)
        for number, (name, face) in enumerate(zip(regions, faces, strict=True), 1):
            gmsh.model.addPhysicalGroup(2, [face], number, name=name)
        gmsh.model.mesh.generate(2)
        gmsh.write("blocks.msh")
    return Path("blocks.msh")


GROUPS = [("outlet", "right"), ("inlet", "left"), ("ceiling", "lid"), ("sensor_1", "middle"), ("floor", "floor")]


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_regions_may_have_the_names_of_boundaries(version, binary):
    path = blocks(GROUPS, ["inlet", "sensor_1", "outlet"], version, binary)
    for mesh in (read_user_mesh(path, "um", 1e-6).mesh, read_mesh(path, make_case(WASH).channel, "um")):
        middles = [mesh.points[mesh.facets[mesh.tags == tag], 0].mean() for tag in (INLET, SENSORS + 1, OUTLET)]
        assert middles == pytest.approx([0, 1.2e-3, 2.4e-3])


def test_two_groups_of_one_name_are_one():
    path = blocks([*GROUPS[:4], ("sensor_9", "floor")], "abc")
    path.write_text(path.read_text().replace("sensor_9", "sensor_1"))
    assert read(path).area(SENSORS + 1) == pytest.approx(2400)


def test_a_sensor_that_is_only_a_region_is_not_dropped_in_silence():
    with pytest.warns(fs.FlowsenseWarning, match=r"'sensor_2' has dimension 2, .* Physical Curve"):
        read(blocks(GROUPS, ["a", "sensor_2", "c"]))


def test_a_number_does_not_stand_for_what_another_group_is_named():
    with pytest.raises(fs.InputError, match=r"group 2 with no name, .* part of 'outlet'"):
        read(blocks([GROUPS[0], ("", "lid"), GROUPS[1], GROUPS[3]], "abc"))


def test_a_folded_mesh_of_the_rectangle_is_refused():
    channel = make_case(WASH).channel
    mesh = read_mesh(blocks(GROUPS, "abc"), channel, "um")
    inner = np.setdiff1d(mesh.cells, mesh.facets)
    mesh.points[inner[abs(mesh.points[inner, 0] - 1e-3).argmin()]] += [2e-4, 1e-6]
    write_mesh(mesh, Path("folded.msh"), {})
    with pytest.raises(fs.InputError, match=r"folded over each other near .* mm"):
        read_mesh(Path("folded.msh"), channel)


@pytest.mark.parametrize("count", [MAX_SPOTS, MAX_SPOTS + 1])
def test_a_mesh_has_no_more_sensors_than_a_layout(count):
    mesh = strip(np.array([[(x, y) for x in range(count + 1)] for y in (0, 1)], float))
    mesh.tags[mesh.tags > SENSORS] += np.arange(count, dtype=np.int32)
    write_mesh(mesh, Path("many.msh"), {})
    if count <= MAX_SPOTS:
        assert read("many.msh").tags.max() == SENSORS + count
    else:
        with pytest.raises(fs.InputError, match=f"at most {MAX_SPOTS}"):
            read("many.msh")

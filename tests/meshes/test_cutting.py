"""Cutting a user's mesh keeps its shape and its groups, and leaves no gap, overlap or hanging node."""

from dataclasses import replace
from pathlib import Path

import basix
import numpy as np
import pytest

import flowsense as fs
from benchmarks.problems.chip_cases import chip
from benchmarks.problems.user_meshes import Duct, cylinder, mesh_duct, pipe
from flowsense.meshes.rectangle.lattice import lattice
from flowsense.meshes.rectangle.sizing import Grid
from flowsense.meshes.user.boundary import Boundary
from flowsense.meshes.user.distances import distance_from_parts
from flowsense.meshes.user.layers import cell_thickness
from flowsense.meshes.user.pieces import Pieces
from flowsense.meshes.user.refine import cut_every_cell, cut_for_flow, cut_for_solutes, sensor_widths
from flowsense.meshes.user.sizing import Sizes
from flowsense.model.geometry.mesh import SENSORS, boundary_facets, number_rows

DUCT = Duct(height=100, width=200, length=300, spans=((100, 200),))


def read(chamber):
    return fs.load_case(chip(chamber, {}, {"rate": "1 uL/min"})).chip.form.mesh


def sizes_for(mesh):
    widths = sensor_widths(mesh)
    width = widths.min()
    return Sizes(
        widths,
        widths,
        widths / 20,
        widths / 8,
        wake=width,
        growth=2.4,
        reach=4,
        largest=2 * width,
        at_wall=width,
        at_jutting_crease=0.3 * width,
    )


def volumes(mesh):
    """Return each cell's volume, by a quadrature that is exact, after checking that no Jacobian changes its sign."""
    kind = basix.CellType[mesh.kind]
    points, weights = basix.make_quadrature(kind, 5)
    element = basix.create_element(basix.ElementFamily.P, kind, mesh.order, basix.LagrangeVariant.equispaced)
    gradients = element.tabulate(1, points)[1:, :, :, 0]
    jacobians = np.linalg.det(np.einsum("aqn,cnx->cqax", gradients, mesh.points[mesh.cells], optimize=True))
    assert ((jacobians > 0).all(axis=1) | (jacobians < 0).all(axis=1)).all()
    return np.abs(jacobians @ weights)


def check_same_shape(given, cut):
    assert len(cut.cells) > len(given.cells) and cut.order == given.order
    assert volumes(cut).sum() == pytest.approx(volumes(given).sum(), rel=1e-10, abs=0)
    # A hanging node would leave facets inside the liquid that only one cell has.
    unshared, tagged = number_rows(boundary_facets(cut.kind, cut.cells)[0], cut.facets)
    assert sorted(unshared) == sorted(tagged) and set(cut.tags) == set(given.tags)


@pytest.mark.parametrize("kind", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_cut_duct_has_its_shape_and_thin_cells_on_its_sensor(kind):
    given = read(mesh_duct(Path("duct.msh"), DUCT, kind, size=300))
    sizes = sizes_for(given)
    pieces = cut_for_solutes(cut_for_flow(given, sizes), sizes)
    cut = pieces.as_mesh()
    check_same_shape(given, cut)
    for tag in set(given.tags):
        assert cut.area(tag) == pytest.approx(given.area(tag), rel=1e-10, abs=0)
    boundary = Boundary(pieces)
    thickness = cell_thickness(pieces, boundary.sensing_walls())[boundary.facets[boundary.tags > SENSORS]]
    assert thickness.max() < 1.5 * sizes.first_layer[0]
    check_same_shape(given, cut_every_cell(given))


def test_layers_go_on_past_a_first_row_of_cells_that_is_thin_already():
    channel = fs.load_case(chip(**DUCT.tables(2), flow={"rate": "1 uL/min"})).channel
    given = lattice(channel, Grid(np.linspace(0, 300e-6, 7), np.array([0, 1e-6, 50e-6, 100e-6])))
    sizes = replace(sizes_for(given), first_layer=np.array([1e-6]), at_rim=np.array([1.0]))
    levels = np.unique(cut_for_solutes(given, sizes).points[:, 1].round(12))[1:]
    assert (levels[1:] / levels[:-1])[levels[:-1] < sizes.reach * 1e-6].max() < 1.5 * sizes.growth


@pytest.mark.parametrize(("make", "size", "more"), [(cylinder, 0.2, {"width": "1 mm"}), (pipe, 0.9, {})])
def test_curved_cells_keep_their_exact_shape(make, size, more):
    given = read({"mesh": str(make(Path("curved.msh"), size)), "mesh_unit": "mm", **more})
    sizes = sizes_for(given)
    check_same_shape(given, cut_for_solutes(cut_for_flow(cut_every_cell(given), sizes), sizes).as_mesh())


def test_a_mesh_that_is_fine_enough_is_not_touched():
    given = read(mesh_duct(Path("duct.msh"), DUCT, "triangle", size=20))
    ample = np.ones(1)
    sizes = Sizes(
        ample, ample, ample, ample, wake=1.0, growth=2.0, reach=4, largest=1.0, at_wall=1.0, at_jutting_crease=0.3
    )
    assert cut_for_solutes(cut_for_flow(given, sizes), sizes).as_mesh() is given
    assert Pieces.uncut(given).as_mesh() is given


def test_distances_from_a_triangle_are_those_from_its_nearest_point():
    rng = np.random.default_rng(0)
    corners, probes = rng.normal(size=(3, 3)), rng.normal(size=(30, 3))
    steps = np.array([(i, j, 200 - i - j) for i in range(201) for j in range(201 - i)]) / 200
    nearest = np.linalg.norm(probes[:, None] - steps @ corners, axis=2).min(axis=1)
    found = distance_from_parts(corners, np.array([[0, 1, 2]]), np.zeros(30, int), probes)
    assert found == pytest.approx(nearest, abs=2e-3)

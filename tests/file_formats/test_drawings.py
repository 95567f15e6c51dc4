"""DXF drawings are read as CAD programs show them, or with a word on what was left out. All lengths are in mm."""

import warnings
from pathlib import Path

import ezdxf
import klayout.db as kl
import numpy as np
import pytest
import shapely
from ezdxf.xclip import XClip
from shapely import affinity

import flowsense as fs
from flowsense.formats.geometry.dxf import read_dxf

CHAMBER = [(0, -1), (10, -1), (10, 1), (0, 1)]
SQUARE = [(-0.1, -0.1), (0.1, -0.1), (0.1, 0.1), (-0.1, 0.1)]
KLAYOUT_MODES = {"POLYLINE": 0, "LWPOLYLINE": 1, "SOLID": 2, "HATCH": 3, "LINE": 4}


def disc(x, y, radius):
    return shapely.Point(x, y).buffer(radius, quad_segs=256)


def drawing(outline=CHAMBER):
    """Return a drawing with an outline and a block POST, and its model space."""
    document = ezdxf.new(units=4)
    if outline:
        document.modelspace().add_lwpolyline(outline, close=True)
    document.blocks.new("POST").add_circle((0, 0), 0.1)
    return document, document.modelspace()


def read(document=None, scale=1.0, says=None, inlet=None):
    """Return the outline and the inner loops of a drawing, or of chip.dxf. It must warn just if `says` is given."""
    if document:
        document.saveas("chip.dxf")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fs.FlowsenseWarning)
        outer, inner = read_dxf(Path("chip.dxf"), scale, inlet)
    messages = [str(warning.message) for warning in caught if warning.category is fs.FlowsenseWarning]
    assert [says in message for message in messages] == [True] if says else not messages
    return shapely.Polygon(outer.ring()), [shapely.Polygon(loop.ring()) for loop in inner]


def assert_same(found, expected, share=1e-3):
    """Each expected region is found once, to this share of its area."""
    assert len(found) == len(expected)
    for region in expected:
        errors = [loop.symmetric_difference(region).area for loop in found if loop.intersects(region)]
        assert min(errors, default=np.inf) < share * region.area


def random_blocks(rng, document):
    """Nest blocks three deep. Return the outermost one's name, and its loops about its base point by plain algebra."""
    angles = np.linspace(0, 2 * np.pi, 1000, endpoint=False)
    block = document.blocks.new("LEVEL_0", base_point=(0.3, -0.2))
    block.add_circle((1, 0), 0.4)
    triangle = np.array([(-1, 0), (0, 0.2), (-0.7, 0.9)])
    block.add_lwpolyline(triangle, close=True)
    block.add_arc((0, -1), 0.5, 180, 360)
    block.add_line((-0.5, -1), (0.5, -1))
    circle = np.column_stack((np.cos(angles), np.sin(angles)))
    loops = [
        loop - (0.3, -0.2)
        for loop in (0.4 * circle + (1, 0), triangle, 0.5 * np.vstack((circle[500:], circle[:1])) + (0, -1))
    ]
    for level in (1, 2, 3):
        base, position = rng.uniform(-3, 3, (2, 2))
        scales = rng.uniform(0.5, 2, 2) * rng.choice([-1, 1], 2)
        angle = rng.uniform(0, 2 * np.pi)
        rows, columns = (int(count) for count in rng.integers(1, 3, 2))
        pitch = rng.uniform(3, 4, 2) * rng.choice([-1, 1], 2) * 2 * np.ptp(np.vstack(loops), axis=0).max()
        side = int(rng.choice([-1, 1]))  # a block that is seen from below is mirrored in x
        attributes = {
            "xscale": scales[0],
            "yscale": scales[1],
            "rotation": np.degrees(angle),
            "extrusion": (0, 0, side),
        }
        block = document.blocks.new(f"LEVEL_{level}", base_point=tuple(base))
        block.add_blockref(f"LEVEL_{level - 1}", tuple(position), attributes).grid((rows, columns), tuple(pitch[::-1]))
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        loops = [
            ((loop * scales + pitch * (column, row)) @ turn + position) * (side, 1) - base
            for loop in loops
            for row in range(rows)
            for column in range(columns)
        ]
    return block.name, loops


@pytest.mark.parametrize("seed", range(12))
def test_nested_turned_stretched_and_mirrored_blocks_agree_with_plain_algebra(seed):
    document, space = drawing(None)
    name, loops = random_blocks(np.random.default_rng(seed), document)
    space.add_blockref(name, (0, 0))
    space.add_lwpolyline(shapely.MultiPoint(np.vstack(loops)).envelope.buffer(1, 1).exterior.coords)
    assert_same(read(document)[1], [shapely.Polygon(loop) for loop in loops])


@pytest.mark.parametrize(
    ("entity_layer", "block_layer", "shows"),
    [
        ("0", "on", True),
        ("0", "off", False),
        ("0", "frozen", False),
        ("on", "off", True),
        ("on", "FROZEN", False),
        ("OFF", "on", False),
        ("frozen", "on", False),
    ],
)
def test_layers_hide_the_parts_of_a_block_as_in_cad(entity_layer, block_layer, shows):
    document, space = drawing()
    space[0].dxf.layer = "on"
    document.layers.get("0").freeze()
    document.layers.add("Off").off()
    document.layers.add("Frozen").freeze()
    document.blocks.get("POST")[0].dxf.layer = entity_layer
    document.blocks.get("POST").add_circle((1, 0), 0.3, {"invisible": 1, "layer": "on"})
    document.blocks.new("HOLDER").add_blockref("POST", (0, 0))
    space.add_blockref("HOLDER", (3, 0), {"layer": block_layer})
    space.add_blockref("HOLDER", (6, 0), {"layer": "on", "invisible": 1})
    assert_same(read(document)[1], [disc(3, 0, 0.1)] * shows)


def clipped_row(boundary):
    """Three posts, at x = 2, 4 and 6 when placed, in a block that is clipped and then stretched in another."""
    document, space = drawing()
    document.blocks.new("ROW").add_blockref("POST", (0, 0)).grid((1, 3), (0, 1))
    clip = XClip(document.blocks.new("HOLDER").add_blockref("ROW", (1, 0)))
    clip.set_block_clipping_path(boundary)
    space.add_blockref("HOLDER", (0, 0), {"xscale": 2, "yscale": 2})
    return document, clip


def test_a_clipped_block_shows_what_is_within_its_boundary():
    document, clip = clipped_row([(0.5, -1), (1.5, 1)])
    assert_same(read(document)[1], [disc(4, 0, 0.2)])
    clip.disable_clipping()
    assert len(read(document)[1]) == 3
    clip.enable_clipping()
    clip.invert_clipping_path([(-1, -2), (3, 2)], ignore_acad_compatibility=True)
    assert_same(read(document)[1], [disc(2, 0, 0.2), disc(6, 0, 0.2)])


def test_a_loop_that_clipping_cuts_is_closed_with_a_warning():
    document, _ = clipped_row([(0.5, -1), (2, 1)])
    assert_same(read(document, says="clipping")[1], [disc(4, 0, 0.2), disc(6, 0, 0.2) & shapely.box(0, -1, 6, 1)])


def test_wide_polylines_are_the_bands_that_they_fill():
    document, space = drawing()
    space.add_lwpolyline([(1.9, 0, 0, 0, 1), (2.1, 0, 0, 0, 1)], close=True, dxfattribs={"const_width": 0.2})
    space.add_lwpolyline([(3, 0), (4, 0), (4, 0.5)], dxfattribs={"const_width": 0.2})
    space.add_lwpolyline([(5, 0, 0.4, 0), (6, 0, 0, 0)], "xyse")
    document.blocks.new("FRAME").add_lwpolyline(SQUARE, close=True, dxfattribs={"const_width": 0.1})
    space.add_blockref("FRAME", (8, 0), {"xscale": -2})
    bend = shapely.box(3, -0.1, 4.1, 0.1) | shapely.box(3.9, 0, 4.1, 0.5)
    wedge = shapely.Polygon([(5, -0.2), (6, 0), (5, 0.2)])
    assert_same(read(document)[1], [disc(2, 0, 0.2), bend, wedge, shapely.box(7.7, -0.15, 8.3, 0.15)])


def test_a_channel_may_be_one_wide_polyline():
    document, space = drawing(None)
    space.add_lwpolyline([(0, 0, 0), (5, 0, 1), (5, 2, 0), (0, 2, 0)], "xyb", dxfattribs={"const_width": 0.5})
    space.add_blockref("POST", (2, 0))
    outline, pillars = read(document)
    assert outline.area == pytest.approx(0.5 * (10 + np.pi), rel=1e-4)
    assert_same(pillars, [disc(2, 0, 0.1)])


def test_an_outline_drawn_with_a_broad_pen_is_its_middle_with_a_warning():
    document, space = drawing()
    space[0].dxf.const_width = 0.05
    space.add_blockref("POST", (2, 0))
    outline, pillars = read(document, says="along its middle")
    assert_same([outline, *pillars], [shapely.Polygon(CHAMBER), disc(2, 0, 0.1)])


def test_splines_of_every_kind_have_their_exact_areas():
    corners = [(3, -0.5, 0), (4, -0.5, 0), (4, 0.5, 0), (3, 0.5, 0)]

    def area_of(add):
        document, space = drawing()
        add(space)
        (loop,) = read(document)[1]
        return loop.area

    def periodic(degree):
        def add(space):
            spline = space.add_spline(degree=degree)
            spline.control_points = corners + corners[:degree]
            spline.knots = list(np.arange(5.0 + 2 * degree))

        return add

    def through_a_circle(space):
        angles = np.arange(16) * np.pi / 8
        space.add_spline([(3 + np.cos(angle) / 2, np.sin(angle) / 2) for angle in angles]).closed = True

    def circle_of_arcs(space):
        space.add_spline().apply_construction_tool(ezdxf.math.rational_bspline_from_arc((3, 0), 0.5))

    assert area_of(lambda space: space.add_open_spline([*corners, corners[0]], degree=1)) == pytest.approx(1)
    # Each parabola keeps two thirds of the triangle at its corner. The cubic's area is by Green's theorem.
    assert area_of(periodic(2)) == pytest.approx(5 / 6, rel=1e-4)
    assert area_of(periodic(3)) == pytest.approx(61 / 90, rel=2e-4)
    assert area_of(circle_of_arcs) == pytest.approx(np.pi / 4, rel=3e-4)
    assert area_of(through_a_circle) == pytest.approx(np.pi / 4, rel=5e-4)


def test_a_smoothed_polyline_leaves_out_its_frame():
    document, space = drawing()
    line = space.add_polyline2d([], close=True)
    line.append_vertices([(2, -0.8), (4, -0.8), (4, 0.8), (2, 0.8)], dxfattribs={"flags": 16})
    line.append_vertices([(3 + x, y) for x, y in SQUARE], dxfattribs={"flags": 8})
    assert_same(read(document)[1], [shapely.box(2.9, -0.1, 3.1, 0.1)])


def test_a_hatch_that_shades_drawn_loops_changes_nothing():
    document, space = drawing()
    space.add_circle((3, 0), 0.2)
    liquid = space.add_hatch()
    liquid.paths.add_polyline_path(CHAMBER)
    liquid.paths.add_edge_path().add_arc((3, 0), 0.2)
    space.add_hatch().paths.add_polyline_path([(20 + x, y) for x, y in SQUARE])
    assert_same(read(document)[1], [disc(3, 0, 0.2)])
    space.add_hatch().paths.add_polyline_path([(5 + x, y) for x, y in SQUARE])
    assert len(read(document, says="left out 1 hatched area")[1]) == 1


def test_the_inlet_tells_a_hatched_ground_from_a_hatched_chamber():
    document, space = drawing()
    ground = [(-5, -5), (15, -5), (15, 5), (-5, 5)]
    space.add_hatch().paths.add_polyline_path(ground)
    outline, pillars = read(document, inlet=[(0, -1), (0, 1)])
    assert (outline.area, pillars) == (20, [])
    outline, pillars = read(document, inlet=[(-5, -1), (-5, 1)])
    assert_same([outline, *pillars], [shapely.Polygon(ground), shapely.Polygon(CHAMBER)])


def test_solids_merge_unless_one_lies_wholly_on_the_others():
    document, space = drawing(None)
    # The post's upper edge lies on the seam between the chamber's halves, and a channel runs into the chamber.
    boxes = [(0, -1, 10, 0), (0, 0, 10, 1), (3, -0.4, 3.4, 0), (-2, -0.2, 1, 0.2)]
    for left, bottom, right, top in boxes:
        space.add_solid([(left, bottom), (right, bottom), (left, top), (right, top)])
    outline, pillars = read(document)
    assert_same([outline, *pillars], [shapely.Polygon(CHAMBER) | shapely.box(*boxes[3]), shapely.box(*boxes[2])])


def test_a_shape_that_is_both_filled_and_drawn_counts_once():
    document, space = drawing()
    space.add_solid([(0, -1), (10, -1), (0, 1), (10, 1)])
    space.add_lwpolyline([(3 + x, y) for x, y in SQUARE], close=True)
    space.add_solid([(2.9, -0.1), (3.1, -0.1), (2.9, 0.1), (3.1, 0.1)], {"layer": "posts"})
    assert_same(read(document)[1], [shapely.box(2.9, -0.1, 3.1, 0.1)])


def test_what_shows_and_is_not_read_is_named():
    document, space = drawing()
    document.add_xref_def("posts.dwg", "POSTS")
    space.add_blockref("POSTS", (0, 0))
    read(document, says="'posts.dwg'")
    document, space = drawing()
    space.add_wipeout([(2, 0), (3, 1)])
    read(document, says="WIPEOUT")


@pytest.mark.parametrize("hidden", [False, True])
def test_an_unknown_entity_is_named_unless_it_is_hidden(hidden):
    document, space = drawing()
    document.layers.add("walls").dxf.color = -7 if hidden else 7  # a negative colour turns it off
    space.add_point((1, 0), {"layer": "walls"})
    document.saveas("chip.dxf")
    Path("chip.dxf").write_text(Path("chip.dxf").read_text().replace("\nPOINT\n", "\nAEC_WALL\n"))
    read(says=None if hidden else "AEC_WALL")


@pytest.mark.parametrize(
    ("add", "says"),
    [
        (lambda space: space.add_lwpolyline([(2, 0), (3, 0.5), (3, 0), (2, 0.2)], close=True), "crosses itself"),
        (lambda space: space.add_lwpolyline([(2, 0), (3, 0), (4, 0), (3, 0), (3, 0.5)], close=True), "doubles back"),
        (lambda space: space.add_blockref("ABSENT", (0, 0)), "'ABSENT'"),
        (lambda space: space.add_polyface().append_face([(1, 0, 0), (2, 0, 0), (2, 1, 0)]), "has a MESH"),
    ],
)
def test_what_has_no_one_meaning_is_refused(add, says):
    document, space = drawing()
    add(space)
    with pytest.raises(fs.InputError, match=says):
        read(document)


@pytest.mark.slow
def test_an_endless_array_is_refused():
    document, space = drawing()
    space.add_blockref("POST", (0, 0)).grid((30_000, 30_000), (1, 1))
    with pytest.raises(fs.InputError, match="over"):
        read(document)


@pytest.mark.parametrize(
    ("encoding", "line_end"), [("utf-8-sig", "\n"), ("utf-16", "\r\n"), ("ascii", "\r"), ("ascii", "  \n")]
)
def test_a_drawing_reads_however_its_text_was_saved(encoding, line_end):
    drawing()[0].saveas("chip.dxf")
    Path("chip.dxf").write_bytes(Path("chip.dxf").read_text().replace("\n", line_end).encode(encoding))
    assert read()[0].area == 20


def test_a_binary_drawing_reads():
    drawing()[0].saveas("chip.dxf", fmt="bin")
    assert read()[0].area == 20


def export_mask(mode, angle=0.0, through_gds=False, post_layer=2):
    """Write chip.dxf with KLayout, in um. Return the outline and the pillars that it was given, in mm."""
    outline = shapely.Polygon([(0, -0.3), (2, -1), (10, -1), (10, 1), (2, 1), (0, 0.3)])
    round_hole = shapely.Point(3, 0.1).buffer(0.2, quad_segs=8)
    holes = [round_hole, shapely.box(4, -0.2, 4.4, 0.2), shapely.box(5, -0.2, 5.4, 0.2)]
    post = shapely.Polygon([(0, 0), (0.3, 0.05), (0.2, 0.1), (0.1, 0.3)])

    def points(region):
        return [kl.DPoint(1e3 * x, 1e3 * y) for x, y in region.exterior.coords[:-1]]

    layout = kl.Layout()
    top, chip, post_cell = (layout.create_cell(name) for name in ("TOP", "CHIP", "POST"))
    chamber = kl.DPolygon(points(outline))
    for hole in holes:
        chamber.insert_hole(points(hole))
    chip.shapes(layout.layer(1, 0)).insert(chamber)
    chip.shapes(layout.layer(2, 0)).insert(kl.DPath([kl.DPoint(9000, -500), kl.DPoint(9000, 500)], 100))
    post_cell.shapes(layout.layer(post_layer, 0)).insert(kl.DPolygon(points(post)))
    placing = kl.DCplxTrans(1.5, 30, True, 6000, 0)
    chip.insert(kl.DCellInstArray(post_cell.cell_index(), placing, kl.DVector(1000, 0), kl.DVector(0, 1), 2, 1))
    top.insert(kl.DCellInstArray(chip.cell_index(), kl.DCplxTrans(1, angle, False, 0, 0)))
    if through_gds:  # which has no holes, and so cuts a way to each
        layout.write("chip.gds")
        layout = kl.Layout()
        layout.read("chip.gds")
    options = kl.SaveLayoutOptions()
    options.format, options.dxf_polygon_mode = "DXF", KLAYOUT_MODES[mode]
    layout.write("chip.dxf", options)

    placed = affinity.rotate(affinity.scale(post, 1.5, -1.5, origin=(0, 0)), 30, origin=(0, 0))
    posts = [affinity.translate(placed, x) for x in (6, 7)]
    regions = [outline, *holes, *posts, shapely.box(8.95, -0.5, 9.05, 0.5)]
    return [affinity.rotate(region, angle, origin=(0, 0)) for region in regions]


@pytest.mark.parametrize("mode", KLAYOUT_MODES)
@pytest.mark.parametrize("variant", [{}, {"angle": 17.0, "post_layer": 1}, {"through_gds": True, "angle": 41.0}])
def test_klayouts_exports_read_in_each_mode(mode, variant):
    expected = export_mask(mode, **variant)
    outline, pillars = read(scale=1e-3)
    assert_same([outline, *pillars], expected, 1e-4)
    # Cuts and pieces leave no corners behind, which would be meshed.
    assert len(outline.exterior.coords) == len(expected[0].exterior.coords)

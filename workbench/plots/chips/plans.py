"""A chip's mesh from above, with its boundaries and its cells' sizes."""

from itertools import combinations
from typing import Literal, NamedTuple

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullFormatter
from scipy import sparse

from ....formats.geometry.cell_maps import NODE_PLACES
from ....model.case import Case
from ....model.geometry.mesh import CORNERS, INLET, OUTLET, SENSORS, Mesh
from ..style import panels
from .plan_axes import PlanAxes, plan_axes

# More sensors than the first count get no numbers, and from the second on their numbers are small.
_MAX_NUMBERED_SENSORS, _MANY_SENSORS = 100, 20
_COLOURS = {"inlet": "#009E73", "outlet": "#CC79A7", "wall": "#444444", "sensor": "#E69F00", "sensor above": "#56B4E9"}
# A facet shows as an area from above if its normal's upward part is over this share of its length. The chords of
# a coarsely meshed pillar lean by less.
_MIN_UPWARD_SHARE = 0.3
_EDGE_COUNTS = {"triangle": 3, "quadrilateral": 4, "tetrahedron": 6, "hexahedron": 12}


class TopView(NamedTuple):
    """A mesh as seen from above, in mm."""

    #: The outlines of the cells, or in 3-D of the facets that show, of shape (polygons, points, 2).
    polygons: np.ndarray
    #: The colour of each polygon.
    fills: np.ndarray
    #: The boundary tag of each polygon, or 0 for a cell of a 2-D mesh.
    tags: np.ndarray
    #: Whether each polygon is in the chip's upper half.
    is_upper: np.ndarray
    #: The outlines of the boundary's facets that are seen edge on, the kind of boundary that each is, and its tag.
    edges: np.ndarray
    edge_kinds: np.ndarray
    edge_tags: np.ndarray
    #: All the kinds of boundary that the mesh has.
    kinds: set[str]


def plan_aspect(length: float, breadth: float) -> Literal["equal", "auto"]:
    """Return matplotlib's aspect for a plan: true to scale, unless it would then be a mere strip."""
    return "equal" if 0.1 < breadth / length < 10 else "auto"


def shows_as_area(normals: np.ndarray, up: np.ndarray) -> np.ndarray:
    """Return whether facets with these normals, as [facet, coordinate], are seen from above as more than lines."""
    return np.abs(normals @ up) > _MIN_UPWARD_SHARE * np.linalg.norm(normals, axis=1)


def label_sensors(axes: Axes, case: Case, plan: PlanAxes) -> None:
    """Write each sensor's number at its centre, on a plan in mm. Sensors over each other share a label."""
    assert case.chip
    if case.sensor_count > _MAX_NUMBERED_SENSORS:
        return
    numbers_at: dict[tuple[float, float], list[str]] = {}
    for number, (x, y) in enumerate(plan.project(case.chip.centres) * 1e3, 1):
        numbers_at.setdefault((round(x, 6), round(y, 6)), []).append(str(number))
    halo = patheffects.withStroke(linewidth=2, foreground="white")
    font_size = 9 if case.sensor_count < _MANY_SENSORS else 5
    for (x, y), numbers in numbers_at.items():
        axes.text(x, y, ", ".join(numbers), ha="center", va="center", fontsize=font_size, path_effects=[halo])


def plan_figure(case: Case, mesh: Mesh) -> Figure:
    """Return two plans of a chip's mesh: one coloured by its kinds of boundary, and one by its cells' widths."""
    assert case.chip
    plan = plan_axes(case.chip)
    view = top_view(mesh, plan)
    length, breadth = np.ptp(plan.project(mesh.points), axis=0)
    plan_height = float(np.clip(8 * breadth / length, 1.5, 5))  # in inches
    figure, (boundary_axes, width_axes) = panels(2, 1, (10, 1.6 + 2 * plan_height), sharex=True)
    _plot_boundaries(boundary_axes, view)
    label_sensors(boundary_axes, case, plan)
    boundary_axes.set_title(f"{len(mesh.cells):,} cells", loc="left", fontsize="medium")
    _plot_cell_widths(figure, width_axes, view.polygons)
    for axes in (boundary_axes, width_axes):
        axes.autoscale()
        axes.grid(False)
        axes.set(ylabel=plan.labels["ylabel"], aspect=plan_aspect(length, breadth))
    width_axes.set_xlabel(plan.labels["xlabel"])
    return figure


def top_view(mesh: Mesh, plan: PlanAxes) -> TopView:
    """Return what shows of a mesh in its plan."""
    kinds = np.full(len(mesh.tags), "wall", object)
    kinds[mesh.tags == INLET] = "inlet"
    kinds[mesh.tags == OUTLET] = "outlet"
    kinds[mesh.tags > SENSORS] = "sensor"
    facets = _outlines(mesh, mesh.facets)
    facets_mm = plan.project(facets) * 1e3
    if plan.up is None:
        cells_mm = plan.project(_outlines(mesh, mesh.cells[:, : CORNERS[mesh.kind]])) * 1e3
        count = len(cells_mm)
        return TopView(
            cells_mm,
            np.full(count, "white"),
            np.zeros(count, int),
            np.zeros(count, bool),
            facets_mm,
            kinds,
            mesh.tags,
            set(kinds),
        )

    is_level = shows_as_area(mesh.facet_normals, plan.up)
    heights = facets.mean(axis=1) @ plan.up
    is_upper = heights > heights.min() + np.ptp(heights) / 2
    # A sensor that goes all round, as in a tube, has one colour.
    is_above = is_level & is_upper & (kinds == "sensor") & ~np.isin(mesh.tags, mesh.tags[is_level & ~is_upper])
    kinds[is_above] = "sensor above"
    # The ceiling's bare wall is left out. The floor's is drawn first, so that it hides nothing.
    shown = np.flatnonzero(is_level & (~is_upper | (kinds != "wall")))
    shown = shown[np.argsort(kinds[shown] != "wall", kind="stable")]
    fills = np.array(["white" if kind == "wall" else _COLOURS[kind] for kind in kinds[shown]])
    return TopView(
        facets_mm[shown],
        fills,
        mesh.tags[shown],
        is_upper[shown],
        facets_mm[~is_level],
        kinds[~is_level],
        mesh.tags[~is_level],
        set(kinds),
    )


def _outlines(mesh: Mesh, corners: np.ndarray) -> np.ndarray:
    """Return the points round each face, of shape (faces, points, dimensions), from its corners' node numbers.

    The faces of second-order cells take in the middles of their curved edges.
    """
    # A quadrilateral's corners are stored row by row, and not round it.
    rings = corners[:, [0, 1, 3, 2]] if corners.shape[1] == 4 else corners
    if mesh.order == 1:
        return mesh.points[rings]
    # After a cell's corners come the middles of its edges.
    places, corner_count = NODE_PLACES[mesh.kind], CORNERS[mesh.kind]
    edge_nodes = slice(corner_count, corner_count + _EDGE_COUNTS[mesh.kind])
    pairs = list(combinations(range(corner_count), 2))
    edge_ends = [
        next(pair for pair in pairs if (places[[*pair]].mean(axis=0) == at).all()) for at in places[edge_nodes]
    ]
    middles, first_uses = np.unique(mesh.cells[:, edge_nodes], return_index=True)
    end_nodes = mesh.cells[:, edge_ends].reshape(-1, 2)[first_uses]
    # This matrix gives the node between two corners, taken in either order.
    middle_between = sparse.csr_array((middles, end_nodes.T), (len(mesh.points), len(mesh.points)))
    middle_between = middle_between + middle_between.T
    ring_middles = middle_between[rings.ravel(), np.roll(rings, -1, axis=1).ravel()].reshape(rings.shape)
    outlines = mesh.points[np.stack((rings, ring_middles), axis=-1).reshape(len(rings), -1)]
    # A line has no way back round it.
    return outlines[:, :3] if rings.shape[1] == 2 else outlines


def _plot_boundaries(axes: Axes, view: TopView) -> None:
    axes.add_collection(
        PolyCollection(list(view.polygons), facecolors=view.fills, edgecolors="#777777", linewidths=0.25)
    )
    for kind in ("wall", "sensor", "inlet", "outlet"):
        edges = list(view.edges[view.edge_kinds == kind])
        width = 1.2 if kind == "wall" else 3.5
        axes.add_collection(LineCollection(edges, colors=_COLOURS[kind], linewidths=width, clip_on=False))
    entries = [Patch(color=colour, label=kind) for kind, colour in _COLOURS.items() if kind in view.kinds]
    axes.legend(handles=entries, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def _plot_cell_widths(figure: Figure, axes: Axes, polygons: np.ndarray) -> None:
    # A slender cell's area, by the shoelace formula, over its length is its thickness.
    following = np.roll(polygons, -1, axis=1)
    areas = np.abs((polygons[..., 0] * following[..., 1] - polygons[..., 1] * following[..., 0]).sum(axis=1)) / 2
    lengths = np.linalg.norm(polygons[:, :, None] - polygons[:, None], axis=-1).max(axis=(1, 2))
    widths_um = 1e3 * areas / lengths
    norm = LogNorm(0.9 * widths_um.min(), 1.1 * widths_um.max())
    cells = PolyCollection(list(polygons), array=widths_um, norm=norm, edgecolors="face", linewidths=0.2)
    axes.add_collection(cells)
    colour_bar = figure.colorbar(cells, ax=axes, label="cell width [µm]", ticks=LogLocator(subs=(1, 2, 5)), format="%g")
    colour_bar.ax.yaxis.set_minor_formatter(NullFormatter())

"""A chip's mesh from above, with its tags and its cells' sizes."""

from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullFormatter
from scipy import sparse

from ...model.case import Case
from ...model.geometry.chip import Chip, Layout
from ...model.geometry.mesh import CUBE, INLET, OUTLET, SENSORS, Mesh
from .style import panels

_MOST_NUMBERS = 100
_COLOURS = {"inlet": "#009E73", "outlet": "#CC79A7", "wall": "#444444", "sensor": "#E69F00", "sensor above": "#56B4E9"}


def axes_of(chip: Chip) -> list[int]:
    """The two coordinates of the plane in which the sensors lie, or of a 2-D mesh."""
    if isinstance(chip.form, Layout) or (mesh := chip.form.mesh).dimensions == 2:
        return [0, 1]
    up = np.abs(mesh.facet_normals[mesh.tags > SENSORS]).sum(axis=0).argmax()
    return [own for own in range(3) if own != up]


def label_sensors(axis: Any, case: Case, plane: list[int]) -> None:
    assert case.chip
    halo = [patheffects.withStroke(linewidth=2, foreground="white")]
    numbers: dict[tuple[float, float], list[str]] = {}
    for k, (x, y) in enumerate(case.chip.centres[:, plane] * 1e3 if case.sensor_count <= _MOST_NUMBERS else (), 1):
        numbers.setdefault((round(x, 6), round(y, 6)), []).append(str(k))
    for place, own in numbers.items():
        size = 9 if case.sensor_count < 20 else 5
        axis.text(*place, ", ".join(own), ha="center", va="center", fontsize=size, path_effects=halo)


def _outlines(mesh: Mesh, corners: np.ndarray) -> np.ndarray:
    """The points round each face. Those of second-order cubes take in the middles of their curved edges."""
    rings = corners[:, [0, 1, 3, 2]] if corners.shape[1] == 4 else corners
    if mesh.cells.shape[1] != len(CUBE):
        return mesh.points[rings]
    edges = np.array([np.flatnonzero(np.abs(CUBE[:8] - own).sum(axis=1) == 1) for own in CUBE[8:20]])
    middles, first = np.unique(mesh.cells[:, 8:20], return_index=True)
    table = sparse.csr_array((middles, mesh.cells[:, edges].reshape(-1, 2)[first].T), (len(mesh.points),) * 2)
    between = (table + table.T)[rings.ravel(), np.roll(rings, -1, axis=1).ravel()].reshape(rings.shape)
    return mesh.points[np.stack((rings, between), axis=-1).reshape(len(rings), -1)]


def plan_figure(case: Case, mesh: Mesh) -> Figure:
    assert case.chip
    plane, kinds = axes_of(case.chip), np.full(len(mesh.tags), "wall", object)
    kinds[mesh.tags == INLET], kinds[mesh.tags == OUTLET], kinds[mesh.tags > SENSORS] = "inlet", "outlet", "sensor"
    facets = _outlines(mesh, mesh.facets)
    if mesh.dimensions == 2:
        cells = _outlines(mesh, mesh.cells[:, : 3 if mesh.kind == "triangle" else 4]) * 1e3
        flat, fills = np.zeros(len(facets), bool), np.full(len(cells), "white")
    else:
        heights, normals = facets[..., 3 - sum(plane)].mean(axis=1), np.abs(mesh.facet_normals)
        flat, upper = (
            normals[:, 3 - sum(plane)] > 0.1 * normals.max(axis=1),
            heights > heights.min() + np.ptp(heights) / 2,
        )
        kinds[flat & upper & (kinds == "sensor")] = "sensor above"
        shown = np.flatnonzero(flat & (~upper | (kinds != "wall")))
        shown = shown[np.argsort(kinds[shown] != "wall", kind="stable")]
        cells, fills = (
            facets[shown][..., plane] * 1e3,
            np.array([_COLOURS[own] if own != "wall" else "white" for own in kinds[shown]]),
        )
    along, across = np.ptp(mesh.points[:, plane], axis=0)
    figure, (tagged, sized) = panels(2, 1, (10, 1.6 + 2 * float(np.clip(8 * across / along, 1.5, 5))), sharex=True)
    tagged.add_collection(PolyCollection(cells, facecolors=fills, edgecolors="#777777", linewidths=0.25))
    for name in ("wall", "sensor", "inlet", "outlet"):
        lines = facets[~flat & (kinds == name)][..., plane] * 1e3
        tagged.add_collection(
            LineCollection(lines, colors=_COLOURS[name], linewidths=1.2 if name == "wall" else 3.5, clip_on=False)
        )
    label_sensors(tagged, case, plane)
    keys = [Patch(color=colour, label=name) for name, colour in _COLOURS.items() if name in kinds]
    tagged.legend(handles=keys, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    tagged.set_title(f"{len(mesh.cells):,} cells", loc="left", fontsize="medium")

    # A slender cell's area over its length is its thickness.
    after = np.roll(cells, -1, axis=1)
    areas = np.abs((cells[..., 0] * after[..., 1] - cells[..., 1] * after[..., 0]).sum(axis=1)) / 2
    widths = 1e3 * areas / np.linalg.norm(cells[:, :, None] - cells[:, None], axis=-1).max(axis=(1, 2))
    image = sized.add_collection(
        PolyCollection(
            cells, array=widths, norm=LogNorm(0.9 * widths.min(), 1.1 * widths.max()), edgecolors="face", linewidths=0.2
        )
    )
    bar = figure.colorbar(image, ax=sized, label="cell width [µm]", ticks=LogLocator(subs=(1, 2, 5)), format="%g")
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    for axis in (tagged, sized):
        axis.autoscale()
        axis.grid(False)
        axis.set(ylabel=f"{'xyz'[plane[1]]} [mm]", aspect="equal" if 0.1 < across / along < 10 else "auto")
    sized.set_xlabel(f"{'xyz'[plane[0]]} [mm]")
    return figure

"""A chip's frames: the plan with its sensors' signal, its wakes and its streamlines, and a cut along the flow."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection, LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from scipy.interpolate import griddata

from ....meshes.frames import VELOCITY
from ....model.case import Case
from ....model.quantities import molar_unit
from ..fields import FALLBACK_SCALE, local_signal, solute_label, spread_indices
from ..style import panels, png_bytes, save, save_animation
from .plans import label_sensors, plan_aspect, shows_as_area
from .views import ChipView, read_view, triangle_normals

# How many plans the picture shows at most, and how many frames the animation does. Each frame must be cut first.
_MAX_PLANS, _MAX_STILLS = 4, 30
# The figure's width, in inches.
_WIDTH = 9.0
# Streamlines are traced on a regular grid of this many points, along and across the plan.
_STREAMLINE_GRID = (300, 150)
# Under this share of the highest speed the liquid counts as at rest, and gets no streamlines. The value is empirical.
_AT_REST = 2e-3
# The background, which shows where there is no liquid.
_SOLID_COLOUR = "#b9b9b9"


def draw_chip_fields(case: Case, source: Path, times: Sequence[float], folder: Path) -> None:
    """Write field.png to `folder` from some of the frames stored in `source`, and field.gif if there are several.

    `times` are the frames' times, in s.
    """
    views = [read_view(case, source, k, times[k]) for k in spread_indices(len(times), _MAX_STILLS)]
    signals = [local_signal(case, view.sensors.values)[0] for view in views]
    low = float(min(map(np.min, signals)))
    high = float(max(map(np.max, signals)))
    signal_limits = (low, high if high > low else low + 1)
    shown = spread_indices(len(views), max(1, _MAX_PLANS // len(case.inlets)))
    save(_chip_figure(case, [views[k] for k in shown], signal_limits), folder / "field.png")
    if len(views) > 1:
        stills = [png_bytes(_chip_figure(case, [view], signal_limits)) for view in views]
        save_animation(stills, folder / "field.gif")


def _chip_figure(case: Case, views: Sequence[ChipView], signal_limits: tuple[float, float]) -> Figure:
    """Return a figure with a plan for each view and solute, and in 3-D the cut along the flow under each plan."""
    rows = [(view, solute) for view in views for solute in range(len(case.inlets))]
    length, breadth = np.ptp(views[0].plan.project(views[0].near_wall.corners), axis=(0, 1))
    # In inches. A plan takes about 0.72 of the width, beside its colour bars.
    heights = [float(np.clip(0.72 * _WIDTH * breadth / length, 1.5, 4.5))]
    if views[0].side:
        heights.append(1.0)
    size = (_WIDTH, (sum(heights) + 0.65 * len(heights)) * len(rows) + 0.2)
    figure, all_axes = panels(len(heights) * len(rows), 1, size, height_ratios=heights * len(rows))
    for (view, solute), row_axes in zip(rows, all_axes.reshape(len(rows), -1).tolist(), strict=True):
        name = case.network.solutes[solute]
        highest = _highest_concentration(case, views, solute)
        unit_size, unit = molar_unit(highest)
        shading = {"cmap": "Blues_r", "norm": Normalize(0, highest / unit_size)}
        plan = row_axes[0]
        corners_mm = view.plan.project(view.near_wall.corners) * 1e3
        liquid = _shade_triangles(plan, corners_mm, view.near_wall.values[name] / unit_size, **shading)
        signal, signal_label = local_signal(case, view.sensors.values)
        sensors = _shade_sensors(plan, view, signal, signal_limits)
        _plot_streamlines(plan, view)
        _label_plan(plan, case, view)
        plan.set_aspect(plan_aspect(length, breadth))
        if view.side:
            _plot_side(row_axes[1], view, view.side.values[name] / unit_size, shading)
        for axes in row_axes:
            axes.grid(False)
            axes.margins(0)
        figure.colorbar(sensors, ax=row_axes, label=signal_label, pad=0.01, aspect=25)
        figure.colorbar(liquid, ax=row_axes, label=solute_label(case, solute, unit), pad=0.02, aspect=25)
    return figure


def _highest_concentration(case: Case, views: Sequence[ChipView], solute: int) -> float:
    """Return the top of a solute's colour scale, in mol/m^3."""
    inlet = case.inlets[solute]
    highest = inlet.concentration * max(1.0, inlet.initial)
    if not highest:  # it only arises on sensors
        highest = max(view.near_wall.values[case.network.solutes[solute]].max() for view in views)
    return highest if highest > 0 else FALLBACK_SCALE


def _shade_triangles(axes: Axes, corners: np.ndarray, values: np.ndarray, **shading: Any) -> Collection:
    """Shade triangles, whose corners have the shape (triangles, 3, 2), by the values at those corners."""
    x, y = corners.reshape(-1, 2).T
    triangles = np.arange(values.size).reshape(-1, 3)
    return axes.tripcolor(Triangulation(x, y, triangles), values.ravel(), shading="gouraud", **shading)


def _shade_sensors(axes: Axes, view: ChipView, signal: np.ndarray, limits: tuple[float, float]) -> Collection:
    """Shade the sensors by their signal: as areas, or as thick lines where they are seen edge on."""
    corners, up = view.sensors.corners, view.plan.up
    corners_mm = view.plan.project(corners) * 1e3
    shading: dict[str, Any] = {"cmap": "YlOrRd", "norm": Normalize(*limits)}
    edge_on = np.arange(len(corners))
    if up is not None:
        is_level = shows_as_area(triangle_normals(corners), up)
        if is_level.any():
            _shade_triangles(axes, corners_mm[is_level], signal[is_level], **shading)
        # Of parts that stand over each other, the one nearest to the cut is drawn last.
        distances = np.abs((corners[~is_level].mean(axis=1) - view.near_wall.corners[0, 0]) @ up)
        edge_on = edge_on[~is_level][np.argsort(-distances)]
    lines = LineCollection(
        list(corners_mm[edge_on]), array=signal[edge_on].mean(axis=1), linewidth=5, clip_on=False, **shading
    )
    return axes.add_collection(lines)


def _plot_streamlines(axes: Axes, view: ChipView) -> None:
    corners_mm = view.plan.project(view.mid_gap.corners).reshape(-1, 2) * 1e3
    points, first_corners = np.unique(corners_mm, axis=0, return_index=True)
    velocities = view.plan.project(view.mid_gap.values[VELOCITY]).reshape(-1, 2)[first_corners]
    if not velocities.any():
        return
    start = points.min(axis=0)
    end = start + np.ptp(points, axis=0)
    x = np.linspace(start[0], end[0], _STREAMLINE_GRID[0])
    y = np.linspace(start[1], end[1], _STREAMLINE_GRID[1])
    field = griddata(points, velocities, tuple(np.meshgrid(x, y)), fill_value=0.0)
    # Between the nodes on a pillar or a bend's wall, all is at rest.
    field[np.linalg.norm(field, axis=2) < _AT_REST * np.abs(velocities).max()] = np.nan
    axes.streamplot(
        x, y, field[..., 0], field[..., 1], density=(0.4, 0.6), color="#3a3a3a", linewidth=0.5, arrowsize=0.6
    )


def _label_plan(axes: Axes, case: Case, view: ChipView) -> None:
    label_sensors(axes, case, view.plan)
    axes.set(**view.plan.labels, facecolor=_SOLID_COLOUR)
    title = f"{view.time:g} s"
    if view.side:
        title += ": level with the middle of sensor 1" if view.is_upright else ": beside the sensors' wall"
    axes.set_title(title, loc="left", fontsize="medium")


def _plot_side(axes: Axes, view: ChipView, values: np.ndarray, shading: dict[str, Any]) -> None:
    assert view.side and view.flow_direction is not None and view.plan.up is not None
    along_mm = view.side.corners @ view.flow_direction * 1e3
    height_um = view.side.corners @ view.plan.up * 1e6
    _shade_triangles(axes, np.stack((along_mm, height_um), axis=-1), values, **shading)
    axes.set(xlabel="along the flow [mm]", ylabel="height [µm]", facecolor=_SOLID_COLOUR)
    axes.set_title("cut through sensor 1", loc="left", fontsize="medium")

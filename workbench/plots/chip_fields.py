"""A chip's frames: the plan with its sensors' signal, its wakes and its streamlines, and a cut along the flow."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from PIL import Image
from scipy.interpolate import griddata
from scipy.spatial import KDTree

from ...formats.files import atomic
from ...meshes.frames import SENSOR, VELOCITY, read_pieces
from ...meshes.plane_cuts import Slice, cut, joined, whole
from ...model.case import Case
from ...model.quantities import molar_unit
from .fields import local_signal, spread_over
from .plans import axes_of, label_sensors
from .style import escape_label, panels, png_bytes, save

_MOST_ROWS, _MOST_STILLS, _WIDTH = 4, 30, 9.0


@dataclass(frozen=True, eq=False)
class View:
    """`near` lies just over the first sensor's wall. In 2-D it is the whole field, and there is no `side`."""

    time: float
    plane: list[int]
    sensors: Slice
    near: Slice
    middle: Slice
    side: Slice | None = None
    along: np.ndarray | None = None


def _view(case: Case, source: Path, number: int, time: float) -> View:
    assert case.chip
    sensors, plane = joined(map(whole, read_pieces(source, "sensors", number))), axes_of(case.chip)
    if case.chip.dimensions == 2:
        field = joined(map(whole, read_pieces(source, "bulk", number)))
        return View(time, plane, sensors, field, field)
    up = np.eye(3)[3 - sum(plane)]
    # Its centre, or for a ring or a bent sensor the nearest point that is on it.
    places = sensors.corners[sensors.values[SENSOR][:, 0] == 1].mean(axis=1)
    first = places[np.linalg.norm(places - (places.min(axis=0) + places.max(axis=0)) / 2, axis=1).argmin()]
    near, nearest = None, np.inf
    for piece in read_pieces(source, "bulk", number):
        # The liquid lies on one side of the sensor.
        apart, nodes = KDTree(piece.points).query(first, min(200, len(piece.points)))
        if apart[0] < nearest:
            near, nearest = piece.points[nodes], apart[0]
    assert near is not None
    inward = up * np.sign((near.mean(axis=0) - first) @ up or 1.0) * case.channel.height
    cuts = [[cut(own, first + k * inward, up) for k in (0.01, 0.49)] for own in read_pieces(source, "bulk", number)]
    low, middle = map(joined, zip(*cuts, strict=True))
    speeds = middle.values[VELOCITY].mean(axis=1) * (1 - up)
    along = speeds[np.linalg.norm(middle.corners.mean(axis=1) - first, axis=1).argmin()]
    along = along / np.linalg.norm(along) if along.any() else np.eye(3)[plane[0]]
    normal = np.cross(up, along := along.round(2) / np.linalg.norm(along.round(2)))
    side = joined(cut(own, first, normal) for own in read_pieces(source, "bulk", number))
    return View(time, plane, sensors, low, middle, side, along)


def _paint(axis: Any, corners: np.ndarray, values: np.ndarray, **style: Any) -> Any:
    triangles = np.arange(values.size).reshape(-1, 3)
    return axis.tripcolor(*corners.reshape(-1, 2).T, triangles, values.ravel(), shading="gouraud", **style)


def _streamlines(axis: Any, view: View) -> None:
    points, first = np.unique(view.middle.corners[..., view.plane].reshape(-1, 2) * 1e3, axis=0, return_index=True)
    speeds = view.middle.values[VELOCITY][..., view.plane].reshape(-1, 2)[first]
    if not speeds.any():
        return
    low, size = points.min(axis=0), np.ptp(points, axis=0)
    x, y = (np.linspace(start, start + own, count) for start, own, count in zip(low, size, (300, 150), strict=True))
    field = griddata(points, speeds, tuple(np.meshgrid(x, y)), fill_value=0.0)
    # Between the nodes on a pillar or a bend's wall, all is at rest.
    field[np.linalg.norm(field, axis=2) < 2e-3 * np.abs(speeds).max()] = np.nan
    axis.streamplot(x, y, *field.transpose(2, 0, 1), density=(0.4, 0.6), color="#3a3a3a", linewidth=0.5, arrowsize=0.6)


def _figure(case: Case, views: Sequence[View], limits: tuple[float, float]) -> Figure:
    rows = [(view, k) for view in views for k in range(len(case.inlets))]
    across, along = np.ptp(views[0].near.corners[..., views[0].plane], axis=(0, 1))[::-1]
    heights = [float(np.clip(0.72 * _WIDTH * across / along, 1.5, 4.5)), *[1.0] * bool(views[0].side)]
    size = _WIDTH, (sum(heights) + 0.65 * len(heights)) * len(rows) + 0.2
    figure, axes = panels(len(heights) * len(rows), 1, size, height_ratios=heights * len(rows))
    for (view, solute), (plan, *below) in zip(rows, axes.reshape(len(rows), -1), strict=True):
        name, inlet = case.network.solutes[solute], case.inlets[solute]
        highest = inlet.concentration * max(1.0, inlet.initial) or max(own.near.values[name].max() for own in views)
        scale, unit = molar_unit(highest := highest if highest > 0 else 1e-9)
        style = {"cmap": "Blues_r", "norm": Normalize(0, highest / scale)}
        image = _paint(plan, view.near.corners[..., view.plane] * 1e3, view.near.values[name] / scale, **style)
        signal, label = local_signal(case, view.sensors.values)
        corners = view.sensors.corners[..., view.plane] * 1e3
        shading: dict[str, Any] = {"cmap": "YlOrRd", "norm": Normalize(*limits)}
        if view.side:
            spots = _paint(plan, corners, signal, **shading)
        else:
            spots = plan.add_collection(
                LineCollection(corners, array=signal.mean(axis=1), linewidth=5, clip_on=False, **shading)
            )
        _streamlines(plan, view)
        label_sensors(plan, case, view.plane)
        plan.set(xlabel=f"{'xyz'[view.plane[0]]} [mm]", ylabel=f"{'xyz'[view.plane[1]]} [mm]", facecolor="#b9b9b9")
        plan.set_aspect("equal" if 0.1 < across / along < 10 else "auto")
        plan.set_title(
            f"{view.time:g} s" + ": beside the sensors' wall" * bool(view.side), loc="left", fontsize="medium"
        )
        for side in below:
            assert view.side and view.along is not None
            places = np.stack(
                (view.side.corners @ view.along * 1e3, view.side.corners[..., 3 - sum(view.plane)] * 1e6), axis=-1
            )
            _paint(side, places, view.side.values[name] / scale, **style)
            side.set(xlabel="along the flow [mm]", ylabel="height [µm]", facecolor="#b9b9b9")
            side.set_title("cut through sensor 1", loc="left", fontsize="medium")
        for own in (plan, *below):
            own.grid(False)
            own.margins(0)
        shown = f"{name if solute else 'analyte'} [{unit.replace('u', 'µ')}]"
        figure.colorbar(spots, ax=[plan, *below], label=label, pad=0.01, aspect=25)
        figure.colorbar(image, ax=[plan, *below], label=escape_label(shown), pad=0.02, aspect=25)
    return figure


def draw_chip_fields(case: Case, source: Path, times: Sequence[float], folder: Path) -> None:
    """field.png from some of the frames in `source`, and field.gif if there are several."""
    views = [_view(case, source, k, times[k]) for k in spread_over(len(times), _MOST_STILLS)]
    signals = [local_signal(case, own.sensors.values)[0] for own in views]
    low, high = float(min(map(np.min, signals))), float(max(map(np.max, signals)))
    limits = low, high if high > low else low + 1
    chosen = spread_over(len(views), max(1, _MOST_ROWS // len(case.inlets)))
    save(_figure(case, [views[k] for k in chosen], limits), folder / "field.png")
    if len(views) > 1:
        first, *rest = (Image.open(io.BytesIO(png_bytes(_figure(case, [own], limits)))) for own in views)
        with atomic(folder / "field.gif") as scratch:
            first.save(scratch, save_all=True, append_images=rest, duration=max(80, 3000 // len(views)), loop=0)

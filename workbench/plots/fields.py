"""The depletion layers over the sensors, as a picture and as an animation."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from ...formats.data.signal_units import shown_signal
from ...formats.files import atomic
from ...meshes.frames import read_frame
from ...model.case import Case
from ...model.frame import Frame
from ...model.quantities import DENSITY, RATIO, molar_unit
from .charts.chart import colours, lab_unit
from .style import escape_label, panels, png_bytes, save

_MOST_PANELS, _MOST_STILLS = 4, 100


def field_figure(case: Case, frames: Sequence[Frame], signal_limits: tuple[float, float] | None = None) -> Figure:
    """For each solute a panel for each frame, over the signal's density along the sensors."""
    count = len(case.inlets)
    figure, axes = panels(len(frames) + 1, count, (3 + 6 * count, 2.2 + 1.45 * len(frames)), sharex=True)
    for solute, (*above, bottom) in enumerate(axes.reshape(-1, count).T):
        _plot_solute(figure, above, case, frames, solute)
        for frame, colour in zip(frames, colours(len(frames)), strict=True):
            _plot_signal(bottom, case, frame, colour)
        bottom.set(xlabel="distance along the flow [mm]", xlim=(0, case.channel.length * 1e3))
        if signal_limits and signal_limits[0] != signal_limits[1]:
            margin = 0.05 * (signal_limits[1] - signal_limits[0])
            bottom.set_ylim(signal_limits[0] - margin, signal_limits[1] + margin)
    if len(frames) > 1:
        axes[-1].legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _plot_solute(figure: Figure, axes: list[Any], case: Case, frames: Sequence[Frame], solute: int) -> None:
    channel, inlet = case.channel, case.inlets[solute]
    given = inlet.concentration * max(1.0, inlet.initial)
    highest = given or max(0.0, *(frame.concentrations[solute].max() for frame in frames)) or 1e-9
    size, unit = molar_unit(highest)
    # Bands are centred on zero and on the inlet level, or the ripples about both would show.
    levels, spans = np.linspace(-0.025, 1.025, 22) * highest / size, np.array(channel.spans).T * 1e3
    for axis, frame in zip(axes, frames, strict=True):
        along, above, values = frame.points[:, 0] * 1e3, frame.points[:, 1] * 1e6, frame.concentrations[solute] / size
        image = axis.tricontourf(along, above, frame.triangles, values, levels, extend="both")
        axis.hlines([0] * case.sensor_count, *spans, color="#D55E00", linewidth=4, clip_on=False, zorder=3)
        axis.set(ylabel="height [µm]", ylim=(0, channel.height * 1e6))
        axis.set_title(f"{frame.time:g} s", loc="left", fontsize="medium")
        axis.grid(False)
    figure.colorbar(
        image,
        ax=axes,
        label=escape_label(f"{case.network.solutes[solute] if solute else 'analyte'} [{unit.replace('u', 'µ')}]"),
        ticks=[own for own in MaxNLocator(5).tick_values(0, highest / size) if own <= levels[-1]],
        format="%.3g",
        pad=0.02,
        aspect=10 * len(frames),
    )


def local_signal(case: Case, species: dict[str, np.ndarray]) -> tuple[np.ndarray, str]:
    """Along the sensors, with its label. A frame holds no rate, so for one it is the density whose rate that is."""
    density = sum(weight * species[name] for name, weight in case.network.weights.items())
    if case.network.rate or (case.readout.unit == RATIO and case.network.sensors):
        values, unit = np.asarray(density), DENSITY
    else:
        values, unit = shown_signal(case, np.asarray(density))
    # By the case, so that all frames have one unit.
    size, unit = lab_unit(abs(case.resting_signal) or float(case.network.initial.max()) or 1e-9, unit)
    name = case.network.signal_name.removeprefix("rate of ")
    return values / size, escape_label(f"{name if len(name) <= 12 else 'signal'} [{unit}]")


def spread_over(count: int, most: int) -> list[int]:
    """Up to `most` of these numbers, evenly and with the last."""
    return np.unique(np.linspace(count - 1, 0, most).round().astype(int)).tolist()


def _plot_signal(axis: Any, case: Case, frame: Frame, colour: Any) -> None:
    values, label = local_signal(case, frame.species)
    gaps = np.setdiff1d(np.arange(1, len(values)), frame.segments[:, 1])
    along, values = (np.insert(own, gaps, np.nan) for own in (frame.wall_points[:, 0] * 1e3, values))
    axis.plot(along, values, color=colour, label=f"{frame.time:g} s")
    axis.set_ylabel(label)


def draw_fields(case: Case, source: Path, times: Sequence[float], folder: Path) -> None:
    """field.png from some of the frames in `source`, and field.gif if there are several."""
    shown = spread_over(len(times), _MOST_PANELS)
    save(field_figure(case, [read_frame(source, times, k) for k in shown]), folder / "field.png")
    if len(times) == 1:
        return
    numbers = spread_over(len(times), _MOST_STILLS)
    signals = [local_signal(case, read_frame(source, times, k).species)[0] for k in numbers]
    limits = float(np.min(signals)), float(np.max(signals))
    stills = [
        Image.open(io.BytesIO(png_bytes(field_figure(case, [read_frame(source, times, k)], limits)))) for k in numbers
    ]
    with atomic(folder / "field.gif") as scratch:
        stills[0].save(scratch, save_all=True, append_images=stills[1:], duration=max(80, 3000 // len(stills)), loop=0)

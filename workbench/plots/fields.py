"""The depletion layers over a rectangular chamber's sensors, as a picture and as an animation."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from ...formats.data.signal_units import in_instrument_unit
from ...meshes.frames import read_frame
from ...model.case import Case
from ...model.frame import Frame
from ...model.quantities import DENSITY, RATIO, molar_unit
from .charts.chart import colours, lab_unit
from .style import escape_label, panels, png_bytes, save, save_animation

# How many frames the picture and the animation show at most. Each still of an animation is a whole figure to draw.
_MAX_PANELS, _MAX_STILLS = 4, 100
# The colour bands' edges, as shares of the highest concentration. Bands are centred on zero and on the inlet's level,
# or the solution's ripples about both would show.
_BAND_EDGES = np.linspace(-0.025, 1.025, 22)
# A longer name of a signal does not fit beside its small panel.
_MAX_NAME_LENGTH = 12
#: The scale of a concentration (in mol/m^3) or a density (in mol/m^2) that is zero everywhere. Any would do.
FALLBACK_SCALE = 1e-9


def draw_fields(case: Case, source: Path, times: Sequence[float], folder: Path) -> None:
    """Write field.png to `folder` from some of the frames stored in `source`, and field.gif if there are several.

    `times` are the frames' times, in s.
    """
    frames = [read_frame(source, times, k) for k in spread_indices(len(times), _MAX_PANELS)]
    save(field_figure(case, frames), folder / "field.png")
    if len(times) == 1:
        return
    # The frames are read twice, so that only one is in memory at a time.
    indices = spread_indices(len(times), _MAX_STILLS)
    signals = [local_signal(case, read_frame(source, times, k).species)[0] for k in indices]
    signal_limits = (float(np.min(signals)), float(np.max(signals)))
    stills = [png_bytes(field_figure(case, [read_frame(source, times, k)], signal_limits)) for k in indices]
    save_animation(stills, folder / "field.gif")


def field_figure(case: Case, frames: Sequence[Frame], signal_limits: tuple[float, float] | None = None) -> Figure:
    """Return a figure with a column for each solute: its field in each frame, over the signal along the sensors.

    `signal_limits` fixes the signal's range, in the unit of `local_signal`, so that an animation's axes stand still.
    """
    solute_count = len(case.inlets)
    size = (3 + 6 * solute_count, 2.2 + 1.45 * len(frames))
    figure, all_axes = panels(len(frames) + 1, solute_count, size, sharex=True)
    for solute, (*field_axes, signal_axes) in enumerate(all_axes.reshape(-1, solute_count).T):
        _plot_solute(figure, field_axes, case, frames, solute)
        for frame, colour in zip(frames, colours(len(frames)), strict=True):
            _plot_signal(signal_axes, case, frame, colour)
        signal_axes.set(xlabel="distance along the flow [mm]", xlim=(0, case.channel.length * 1e3))
        if signal_limits and signal_limits[0] != signal_limits[1]:
            low, high = signal_limits
            margin = 0.05 * (high - low)
            signal_axes.set_ylim(low - margin, high + margin)
    if len(frames) > 1:
        all_axes[-1].legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def local_signal(case: Case, species: dict[str, np.ndarray]) -> tuple[np.ndarray, str]:
    """Return the signal at points on the sensors in a lab's unit, and a label that names it and that unit.

    `species` holds each surface species' density at those points, in mol/m^2. A frame holds no rates, so for a signal
    that is a rate this gives the density whose rate it is.
    """
    density = np.asarray(sum(weight * species[name] for name, weight in case.network.weights.items()))
    if case.network.rate or (case.readout.unit == RATIO and case.network.sensors):
        values, signal_unit = density, DENSITY
    else:
        values, signal_unit = in_instrument_unit(case, density)
    # The unit is chosen from the case and not from the values, so that all frames share it.
    typical_signal = abs(case.resting_signal) or float(case.network.initial.max()) or FALLBACK_SCALE
    unit_size, unit = lab_unit(typical_signal, signal_unit)
    name = case.network.signal_name.removeprefix("rate of ")
    if len(name) > _MAX_NAME_LENGTH:
        name = "signal"
    return values / unit_size, escape_label(f"{name} [{unit}]")


def solute_label(case: Case, solute: int, unit: str) -> str:
    """Return the label of a colour bar for the solute with this index. The first solute is the analyte."""
    name = case.network.solutes[solute] if solute else "analyte"
    return escape_label(f"{name} [{unit.replace('u', 'µ')}]")


def spread_indices(count: int, limit: int) -> list[int]:
    """Return up to `limit` of the indices under `count`, evenly spread and including the last."""
    return np.unique(np.linspace(count - 1, 0, limit).round().astype(int)).tolist()


def _plot_solute(figure: Figure, column: list[Axes], case: Case, frames: Sequence[Frame], solute: int) -> None:
    """Plot one solute's field in each frame, with one colour bar for all."""
    channel, inlet = case.channel, case.inlets[solute]
    highest = inlet.concentration * max(1.0, inlet.initial)
    if not highest:  # it only arises on sensors
        highest = max(0.0, *(frame.concentrations[solute].max() for frame in frames)) or FALLBACK_SCALE
    unit_size, unit = molar_unit(highest)
    levels = _BAND_EDGES * highest / unit_size
    sensor_starts, sensor_ends = np.array(channel.spans).T * 1e3
    for axes, frame in zip(column, frames, strict=True):
        along_mm = frame.points[:, 0] * 1e3
        height_um = frame.points[:, 1] * 1e6
        values = frame.concentrations[solute] / unit_size
        bands = axes.tricontourf(Triangulation(along_mm, height_um, frame.triangles), values, levels, extend="both")
        floor = [0] * case.sensor_count
        axes.hlines(floor, sensor_starts, sensor_ends, color="#D55E00", linewidth=4, clip_on=False, zorder=3)
        axes.set(ylabel="height [µm]", ylim=(0, channel.height * 1e6))
        axes.set_title(f"{frame.time:g} s", loc="left", fontsize="medium")
        axes.grid(False)
    figure.colorbar(
        bands,
        ax=column,
        label=solute_label(case, solute, unit),
        ticks=[tick for tick in MaxNLocator(5).tick_values(0, highest / unit_size) if tick <= levels[-1]],
        format="%.3g",
        pad=0.02,
        aspect=10 * len(frames),
    )


def _plot_signal(axes: Axes, case: Case, frame: Frame, colour: str) -> None:
    values, label = local_signal(case, frame.species)
    # A point at which no segment ends starts a new sensor. A NaN before it breaks the line.
    sensor_starts = np.setdiff1d(np.arange(1, len(values)), frame.segments[:, 1])
    along_mm = np.insert(frame.wall_points[:, 0] * 1e3, sensor_starts, np.nan)
    axes.plot(along_mm, np.insert(values, sensor_starts, np.nan), color=colour, label=f"{frame.time:g} s")
    axes.set_ylabel(label)

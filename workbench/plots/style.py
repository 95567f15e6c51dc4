"""What all matplotlib figures share: their look, the escaping of users' text, and how they are saved.

Figures are made without pyplot and without changing rcParams, so a program that calls flowsense keeps its settings.
"""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from ...formats.files import atomic_write
from .charts.chart import colours, sensor_labels

DPI = 110
# Longer names would squeeze the plot out of its figure.
_MAX_LABEL_LENGTH = 90
# An animation lasts about this long, unless its frames would then flash by too quickly. Both are in ms.
_ANIMATION_DURATION, _MIN_FRAME_DURATION = 3000, 80


def panels(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Figure, np.ndarray]:
    """Return a figure whose width and height in inches are `size`, and its axes as a flat array in reading order.

    `options` go to `Figure.subplots`.
    """
    figure = Figure(figsize=size, layout="constrained", dpi=DPI)
    all_axes = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for axes in all_axes:
        style_axes(axes)
    return figure, all_axes


def style_axes(axes: Axes) -> None:
    """Give a pair of axes our look: a faint grid, and no frame at the top or the right."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25, linewidth=0.6)


def escape_label(text: str) -> str:
    """Return users' text in a form that matplotlib neither takes for mathtext nor hides for a leading underscore."""
    return text.replace("$", r"\$").replace("_", " ").strip()[:_MAX_LABEL_LENGTH]


def plot_sensors(axes: Axes, times: np.ndarray, values: np.ndarray, labelled: bool = True, **line_style: Any) -> None:
    """Plot a line for each column of `values`, of shape (times, sensors), against `times` in s.

    If they are `labelled`, the lines get entries for a legend; among many sensors, only some do.
    """
    count = values.shape[1]
    for k, (colour, label) in enumerate(zip(colours(count), sensor_labels(count), strict=True)):
        axes.plot(times, values[:, k], color=colour, label=label if labelled and label else None, **line_style)
    axes.set_xlabel("time [s]")


def png_bytes(figure: Figure) -> bytes:
    """Draw a figure, and return the content of its PNG file."""
    stream = io.BytesIO()
    figure.savefig(stream, format="png")
    return stream.getvalue()


def save(figure: Figure, path: Path) -> None:
    """Write a figure as a PNG file, which appears whole or not at all."""
    with atomic_write(path) as scratch:
        scratch.write_bytes(png_bytes(figure))


def save_animation(stills: Sequence[bytes], path: Path) -> None:
    """Write PNG images as the frames of a looping GIF file, which appears whole or not at all."""
    first, *rest = (Image.open(io.BytesIO(still)) for still in stills)
    frame_duration = max(_MIN_FRAME_DURATION, _ANIMATION_DURATION // len(stills))
    with atomic_write(path) as scratch:
        first.save(scratch, save_all=True, append_images=rest, duration=frame_duration, loop=0)

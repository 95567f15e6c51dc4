"""What all figures share."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...formats.files import atomic
from .charts.chart import MOST_LABELS, colours

DPI = 110


def panels(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Figure, np.ndarray]:
    """A figure, and its axes in reading order."""
    figure = Figure(figsize=size, layout="constrained", dpi=DPI)
    axes = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(alpha=0.25, linewidth=0.6)
    return figure, axes


def literal(text: str) -> str:
    """Users' text, which matplotlib must not take for mathematics, or hide for a leading underscore."""
    return text.replace("$", r"\$").replace("_", " ").strip()[:90]


def plot_sensors(axis: Any, times: np.ndarray, values: np.ndarray, labelled: bool = True, **line: Any) -> None:
    """One line for each sensor. In a long row only some get a label."""
    count = values.shape[1]
    for k, colour in enumerate(colours(count)):
        named = labelled and (k % -(-count // MOST_LABELS) == 0)
        axis.plot(times, values[:, k], color=colour, label=f"sensor {k + 1}" if named else None, **line)
    axis.set_xlabel("time [s]")


def png(figure: Figure) -> bytes:
    figure.savefig(stream := io.BytesIO(), format="png")
    return stream.getvalue()


def save(figure: Figure, path: Path) -> None:
    with atomic(path) as scratch:
        scratch.write_bytes(png(figure))

"""Where in a campaign each model holds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from .charts.chart import colours
from .style import escape_label, panels

type Records = Sequence[dict[str, Any]]


def _place(axis: Any, records: Records, key: str, side: str) -> list[Any]:
    """Label one side of a plot with a column, choose its scale, and return the records' places on it."""
    values = [record[key] for record in records]
    getattr(axis, f"set_{side}label")(escape_label(key))
    if not all(isinstance(value, int | float) for value in values):
        if side == "x":
            axis.tick_params("x", labelrotation=30)
        return [escape_label(str(value)[-24:]) for value in values]
    side_of = getattr(axis, f"{side}axis")
    # What differs only by rounding, or by a forecast's own error, is one value.
    if values and np.ptp(values) <= 1e-3 * np.abs(values).max():
        values = [middle := float(np.median(values))] * len(values)
        getattr(axis, f"set_{side}lim")(sorted((0.0, 2 * middle)) if middle else (-1, 1))
        side_of.set_ticks([middle], [f"{middle:.3g}"])
    elif values and min(values) > 0 and max(values) > 9 * min(values):
        getattr(axis, f"set_{side}scale")("log")
        narrow = max(values) < 50 * min(values)
        side_of.set(
            major_locator=LogLocator(subs=(1, 3) if narrow else (1,), numticks=6), minor_formatter=NullFormatter()
        )
        side_of.set_major_formatter("{x:g}")
    else:
        side_of.set_major_locator(MaxNLocator(4, integer=all(isinstance(value, int) for value in values)))
        side_of.set_major_formatter("{x:g}")
    return values


def error_map(records: Records, models: Sequence[str], across: str, up: str) -> Figure:
    """Each model's error over the plane of two columns. The worst points are drawn last."""
    figure, axes = panels(1, len(models), (5 * len(models) + 1, 4.2), sharex=True, sharey=True)
    records = sorted(records, key=lambda record: record["error"] or 0.0)
    for axis, model in zip(axes, models, strict=True):
        own = [record for record in records if record["model"] == model]
        x, y = np.array(_place(axis, own, across, "x")), np.array(_place(axis, own, up, "y"))
        errors = np.array([record["error"] for record in own], float)
        solved = np.isfinite(errors)
        shades = np.maximum(errors[solved], 1e-300)
        dots = axis.scatter(
            x[solved],
            y[solved],
            c=shades,
            s=48,
            norm=LogNorm(1e-4, 1),
            cmap="viridis",
            edgecolors="#333",
            linewidths=0.4,
        )
        if not solved.all():
            axis.scatter(x[~solved], y[~solved], marker="x", color="#D55E00", s=30)
        axis.set_title(model if solved.all() else f"{model} (×: refused or failed)")
    figure.colorbar(dots, ax=axes, label="error over swing", extend="both")
    return figure


def trends(records: Records, models: Sequence[str], columns: Sequence[str], measure: str) -> Figure:
    """The size of `measure` against each column."""
    across = min(3, len(columns))
    down = -(-len(columns) // across)
    figure, axes = panels(down, across, (max(6, 3.6 * across), 0.5 + 2.9 * down), sharey=True)
    known = [record for record in records if record[measure]]
    for axis, column in zip(axes, columns, strict=False):
        places = _place(axis, known, column, "x")
        for model, colour in zip(models, colours(len(models)), strict=True):
            own = [(x, abs(r[measure])) for x, r in zip(places, known, strict=True) if r["model"] == model]
            axis.scatter(
                [x for x, _ in own],
                [y for _, y in own],
                s=14,
                color=colour,
                alpha=0.7,
                linewidths=0,
                label=model,
            )
        if known:
            axis.set_yscale("log")
    for axis in axes[len(columns) :]:
        axis.set_visible(False)
    figure.supylabel(f"size of the {measure}", fontsize="medium")
    figure.legend(*axes[0].get_legend_handles_labels(), frameon=False, loc="outside upper center", ncols=len(models))
    return figure

"""Plots of where in a campaign each reduced model holds."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from .charts.chart import colours
from .style import escape_label, panels

#: The rows of a campaign's table, one for each point and model, by the names of its columns.
type Records = Sequence[dict[str, Any]]

# Values within this share of each other differ only by rounding, or by a forecast's own error, and are shown as one.
_SAME_VALUE = 1e-3
# Values that span more than the first factor get a log axis, and under the second one also ticks at 3.
_LOG_RANGE, _NARROW_LOG_RANGE = 9, 50
# A longer value that is not a number, such as a path, shows only its end.
_MAX_TICK_LENGTH = 24
_MAX_PANELS_ACROSS = 3


def error_map(records: Records, models: Sequence[str], x_column: str, y_column: str) -> Figure:
    """Return a panel for each model, with its error as a colour over the plane of two columns."""
    figure, all_axes = panels(1, len(models), (5 * len(models) + 1, 4.2), sharex=True, sharey=True)
    # The worst points are drawn last, so that none is hidden.
    records = sorted(records, key=lambda record: record["error"] or 0.0)
    for axes, model in zip(all_axes, models, strict=True):
        model_records = [record for record in records if record["model"] == model]
        x = np.array(_set_up_axis(axes, "x", model_records, x_column))
        y = np.array(_set_up_axis(axes, "y", model_records, y_column))
        errors = np.array([record["error"] for record in model_records], float)
        solved = np.isfinite(errors)
        dots = axes.scatter(
            x[solved],
            y[solved],
            c=np.maximum(errors[solved], 1e-300),  # a log scale would drop an error of zero
            s=48,
            norm=LogNorm(1e-4, 1),
            cmap="viridis",
            edgecolors="#333",
            linewidths=0.4,
        )
        if not solved.all():
            axes.scatter(x[~solved], y[~solved], marker="x", color="#D55E00", s=30)
        axes.set_title(model if solved.all() else f"{model} (×: refused or failed)")
    figure.colorbar(dots, ax=all_axes, label="error over signal range", extend="both")
    return figure


def trends(records: Records, models: Sequence[str], columns: Sequence[str], measure: str) -> Figure:
    """Return a panel for each of `columns`, with the magnitude of the column `measure` against it for every model."""
    panels_across = min(_MAX_PANELS_ACROSS, len(columns))
    panels_down = -(-len(columns) // panels_across)
    size = (max(6, 3.6 * panels_across), 0.5 + 2.9 * panels_down)
    figure, all_axes = panels(panels_down, panels_across, size, sharey=True)
    measured = [record for record in records if record[measure]]
    for axes, column in zip(all_axes, columns, strict=False):
        positions = _set_up_axis(axes, "x", measured, column)
        for model, colour in zip(models, colours(len(models)), strict=True):
            rows = [k for k, record in enumerate(measured) if record["model"] == model]
            x = [positions[k] for k in rows]
            y = [abs(measured[k][measure]) for k in rows]
            axes.scatter(x, y, s=14, color=colour, alpha=0.7, linewidths=0, label=model)
        if measured:
            axes.set_yscale("log")
    for axes in all_axes[len(columns) :]:
        axes.set_visible(False)
    figure.supylabel(f"size of the {measure}", fontsize="medium")
    handles, labels = all_axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, frameon=False, loc="outside upper center", ncols=len(models))
    return figure


def _set_up_axis(axes: Axes, side: Literal["x", "y"], records: Records, column: str) -> list[Any]:
    """Label one axis with a column, choose its scale and ticks, and return the records' positions on it."""
    values = [record[column] for record in records]
    axis = axes.xaxis if side == "x" else axes.yaxis
    axis.set_label_text(escape_label(column))
    if not all(isinstance(value, int | float) for value in values):
        if side == "x":
            axes.tick_params("x", labelrotation=30)
        return [escape_label(str(value)[-_MAX_TICK_LENGTH:]) for value in values]
    if values and np.ptp(values) <= _SAME_VALUE * np.abs(values).max():
        median = float(np.median(values))
        limits = sorted((0.0, 2 * median)) if median else (-1, 1)
        axes.set(**{f"{side}lim": limits})
        axis.set_ticks([median], [f"{median:.3g}"])
        return [median] * len(values)
    if values and min(values) > 0 and max(values) > _LOG_RANGE * min(values):
        axes.set(**{f"{side}scale": "log"})
        multiples = (1, 3) if max(values) < _NARROW_LOG_RANGE * min(values) else (1,)
        axis.set(major_locator=LogLocator(subs=multiples, numticks=6), minor_formatter=NullFormatter())
    else:
        axis.set_major_locator(MaxNLocator(4, integer=all(isinstance(value, int) for value in values)))
    axis.set_major_formatter("{x:g}")
    return values

"""The reduced models' responses and errors, against FEM."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...model.case import Case
from ...model.response import normalized_error
from ..api.compare import Comparison
from .charts.chart import lab_unit
from .protocols import has_protocol, protocol_chart
from .style import escape_label, panels, plot_sensors


def comparison_figure(case: Case, comparison: Comparison) -> Figure:
    """Return a figure with a column for each model that solved the case.

    A column shows the model's response over FEM's, then its error, and then the protocol if the case has one.
    """
    truth = comparison.truth
    responses = {name: deviation.response for name, deviation in comparison.models.items() if deviation.response}
    unit_size, unit = lab_unit(float(np.abs(truth.values).max()), truth.unit)
    with_protocol = has_protocol(case)
    # The sizes are in inches.
    width = 5.2 * len(responses)
    heights = [3.1, 3.1]
    if with_protocol:
        width += 1.6  # for its legend
        heights.append(1.4)
    figure, all_axes = panels(len(heights), len(responses), (width, sum(heights)), sharex=True, height_ratios=heights)
    for (name, response), column in zip(responses.items(), all_axes.reshape(len(heights), -1).T, strict=True):
        signal_axes, error_axes = column[:2]
        plot_sensors(signal_axes, truth.times, truth.values / unit_size, linewidth=3, alpha=0.35)
        reduced_values = response.values / unit_size
        plot_sensors(signal_axes, truth.times, reduced_values, labelled=False, linestyle="--", linewidth=1.2)
        signal_axes.set(title=f"{name} (dashed) on FEM", ylabel=f"signal [{unit}]", xlabel="")
        plot_sensors(error_axes, truth.times, 100 * normalized_error(response.values, truth.values))
        error_axes.set(ylabel="normalized error [%]")
        if with_protocol:
            error_axes.set_xlabel("")
            _plot_protocol(column[2], case)
    all_axes[0].legend(frameon=False)
    if with_protocol:
        all_axes[-1].legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1.05))
    return figure


def _plot_protocol(axes: Axes, case: Case) -> None:
    chart = protocol_chart(case, case.end)
    for line in chart.lines:
        line_style: dict[str, Any] = {"dashes": line.dashes, "linewidth": line.width}
        if line.dots:
            line_style = {"marker": "o", "markersize": 4}
        axes.plot(line.x, line.y, color=line.colour, label=escape_label(line.label), **line_style)
    axes.set(xlabel=chart.xlabel, ylabel=chart.ylabel)

"""The reduced models' responses and errors, against FEM."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...model.case import Case
from ...model.response import normalized_error
from ..api.compare import Comparison
from .charts.chart import lab_unit
from .protocols import has_protocol, protocol_chart
from .style import escape_label, panels, plot_sensors


def comparison_figure(case: Case, comparison: Comparison) -> Figure:
    truth, heights = comparison.truth, [3.1, 3.1, *[1.4] * has_protocol(case)]
    solved = {name: own.response for name, own in comparison.models.items() if own.response}
    scale, unit = lab_unit(float(np.abs(truth.values).max()), truth.unit)
    size = 5.2 * len(solved) + 1.6 * has_protocol(case), sum(heights)
    figure, axes = panels(len(heights), len(solved), size, sharex=True, height_ratios=heights)
    for (name, response), (top, bottom, *below) in zip(solved.items(), axes.reshape(len(heights), -1).T, strict=True):
        plot_sensors(top, truth.times, truth.values / scale, linewidth=3, alpha=0.35)
        plot_sensors(top, truth.times, response.values / scale, labelled=False, linestyle="--", linewidth=1.2)
        top.set(title=f"{name} (dashed) on FEM", ylabel=f"signal [{unit}]", xlabel="")
        plot_sensors(bottom, truth.times, 100 * normalized_error(response.values, truth.values))
        bottom.set(ylabel="normalized error [%]")
        for own in below:
            bottom.set_xlabel("")
            _plot_protocol(own, case)
            own.get_legend().set_visible(own is axes[-1])
    axes[0].legend(frameon=False)
    return figure


def _plot_protocol(axis: Any, case: Case) -> None:
    chart = protocol_chart(case, case.end)
    for line in chart.lines:
        look = {"marker": "o", "markersize": 4} if line.dots else {"dashes": line.dashes, "linewidth": line.width}
        axis.plot(line.x, line.y, color=line.colour, label=escape_label(line.label), **look)
    axis.set(xlabel=chart.xlabel, ylabel=chart.ylabel)
    axis.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1.05))

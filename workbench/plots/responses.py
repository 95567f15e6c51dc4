"""Responses, and the reduced models' errors."""

from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from flowsense.model.case import Case
from flowsense.model.readout import shown_signal
from flowsense.model.response import Response, normalized_error
from flowsense.plots.style import literal, panels, plot_sensors

if TYPE_CHECKING:
    from flowsense.simulation import Comparison


def response_figure(case: Case, response: Response) -> Figure:
    figure, (axis,) = panels(1, 1, (7.5, 4.2))
    values, unit = shown_signal(case, response.values)
    plot_sensors(axis, response.times, values)
    axis.set(
        ylabel=literal(f"{case.network.signal} [{unit}]"),
        title=f"Response by the {response.info['model']} model",
    )
    axis.legend(frameon=False)
    return figure


def comparison_figure(comparison: "Comparison") -> Figure:
    truth = comparison.truth
    solved = {name: own.response for name, own in comparison.models.items() if own.response}
    figure, axes = panels(2, len(solved), (5.2 * len(solved), 6.2), sharex=True)
    for (name, response), top, bottom in zip(solved.items(), axes[: len(solved)], axes[len(solved) :], strict=True):
        plot_sensors(top, truth.times, truth.values, linewidth=3, alpha=0.35)
        plot_sensors(top, truth.times, response.values, labelled=False, linestyle="--", linewidth=1.2)
        top.set(title=f"{name} (dashed) on FEM", ylabel="signal [mol/m^2]", xlabel="")
        plot_sensors(bottom, truth.times, 100 * normalized_error(response.values, truth.values))
        bottom.set(ylabel="normalized error [%]")
    axes[0].legend(frameon=False)
    return figure

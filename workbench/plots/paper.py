"""The figures of the paper's results, drawn from our numbers. Concentrations are in mol/m^3, and times in s."""

import numpy as np
from matplotlib.figure import Figure

from ...estimation.design.paper import RisingRange
from .charts.chart import colours
from .style import panels, plot_sensors

_ERROR_LABEL = "normalized error [%]"
_CONCENTRATION_LABEL = "concentration A [mol/m^3]"


def errors_by_concentration(times: np.ndarray, errors: dict[float, np.ndarray]) -> Figure:
    """Return Figure 3: a panel for each concentration, from its normalized errors of shape (times, sensors)."""
    figure, all_axes = panels(1, len(errors), (10, 3.8))
    for axes, (concentration, run_errors) in zip(all_axes, errors.items(), strict=True):
        plot_sensors(axes, times, 100 * run_errors)
        axes.set(title=f"A* = {concentration:g} mol/m^3", ylabel=_ERROR_LABEL)
    all_axes[-1].legend(frameon=False)
    return figure


def errors_by_flow(times: np.ndarray, errors: dict[int, np.ndarray]) -> Figure:
    """Return Figure 4: a panel for each of the first two sensors, with a line for each flow rate.

    `errors` maps a flow rate in µL/min to normalized errors of shape (times, sensors).
    """
    figure, all_axes = panels(1, 2, (10, 3.8))
    for sensor, axes in enumerate(all_axes):
        for (flow_rate, run_errors), colour in zip(errors.items(), colours(len(errors)), strict=True):
            axes.plot(times, 100 * run_errors[:, sensor], color=colour, label=f"{flow_rate} µL/min")
        axes.set(title=f"sensor {sensor + 1}", xlabel="time [s]", ylabel=_ERROR_LABEL)
    all_axes[-1].legend(frameon=False)
    return figure


def response_curves(concentrations: np.ndarray, times: np.ndarray, responses: np.ndarray) -> Figure:
    """Return Figure 5: the signal over its resting value, of shape (concentrations, times), with a line a time."""
    figure, (axes,) = panels(1, 1, (7, 3.8))
    for time, curve, colour in zip(times, responses.T, colours(len(times)), strict=True):
        axes.semilogx(concentrations, curve, color=colour, label=f"{time:g} s")
    axes.set(xlabel=_CONCENTRATION_LABEL, ylabel="D / D(0)")
    axes.legend(frameon=False)
    return figure


def information_curves(rising: RisingRange) -> Figure:
    """Return Figure 6: a sensor's information H(A) and that of a depleted one, from afar and close to [A^m, A^n]."""
    figure, (wide_axes, close_axes) = panels(1, 2, (10, 3.8))
    blue, orange, green = colours(3)
    concentrations = rising.concentrations
    low, high = rising.bounds or (None, None)
    low = low or concentrations[0]
    high = high or concentrations[-1]
    # Each panel goes this factor past both ends of the range.
    for axes, factor in ((wide_axes, 300), (close_axes, 2)):
        shown = (concentrations > low / factor) & (concentrations < high * factor)
        axes.semilogx(concentrations[shown], rising.information[shown], color=blue, label="H(A)")
        axes.semilogx(concentrations[shown], rising.depleted[shown], "--", color=orange, label="alpha^2 H(alpha A)")
        axes.axvspan(low, high, color=green, alpha=0.1, label="[A^m, A^n]")
        axes.set(xlabel=_CONCENTRATION_LABEL, ylabel="sum of squared sensitivities [m^2]")
    close_axes.set_yscale("log")
    close_axes.legend(frameon=False)
    return figure

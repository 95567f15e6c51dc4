"""The paper's results figures."""

import numpy as np
from matplotlib.figure import Figure

from ...estimation.design.paper import RisingRange
from .charts.chart import colours
from .style import panels, plot_sensors

_ERROR, _LEVEL = "normalized error [%]", "concentration A [mol/m^3]"


def errors_by_concentration(times: np.ndarray, errors: dict[float, np.ndarray]) -> Figure:
    figure, axes = panels(1, len(errors), (10, 3.8))
    for axis, (level, own) in zip(axes, errors.items(), strict=True):
        plot_sensors(axis, times, 100 * own)
        axis.set(title=f"A* = {level:g} mol/m^3", ylabel=_ERROR)
    axes[-1].legend(frameon=False)
    return figure


def errors_by_flow(times: np.ndarray, errors: dict[int, np.ndarray]) -> Figure:
    figure, axes = panels(1, 2, (10, 3.8))
    for sensor, axis in enumerate(axes):
        for (rate, own), colour in zip(errors.items(), colours(len(errors)), strict=True):
            axis.plot(times, 100 * own[:, sensor], color=colour, label=f"{rate} µL/min")
        axis.set(title=f"sensor {sensor + 1}", xlabel="time [s]", ylabel=_ERROR)
    axes[-1].legend(frameon=False)
    return figure


def response_curves(levels: np.ndarray, times: np.ndarray, curves: np.ndarray) -> Figure:
    figure, (axis,) = panels(1, 1, (7, 3.8))
    for time, curve, colour in zip(times, curves.T, colours(len(times)), strict=True):
        axis.semilogx(levels, curve, color=colour, label=f"{time:g} s")
    axis.set(xlabel=_LEVEL, ylabel="D / D(0)")
    axis.legend(frameon=False)
    return figure


def information(rising: RisingRange) -> Figure:
    figure, (whole, close) = panels(1, 2, (10, 3.8))
    levels, (blue, orange, green) = rising.concentrations, colours(3)
    low, high = rising.bounds or (None, None)
    low, high = low or levels[0], high or levels[-1]
    for axis, reach in ((whole, 300), (close, 2)):
        shown = (levels > low / reach) & (levels < high * reach)
        axis.semilogx(levels[shown], rising.information[shown], color=blue, label="H(A)")
        axis.semilogx(levels[shown], rising.depleted[shown], "--", color=orange, label="alpha^2 H(alpha A)")
        axis.axvspan(low, high, color=green, alpha=0.1, label="[A^m, A^n]")
        axis.set(xlabel=_LEVEL, ylabel="sum of squared sensitivities [m^2]")
    close.set_yscale("log")
    close.legend(frameon=False)
    return figure

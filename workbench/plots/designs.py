"""An array's precision against what its designer can change."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from ...estimation.design.performance import WORKING_RANGE_STD, Design
from ...model.case import Case
from ...model.geometry.chip import Layout
from ...model.quantities import MICROLITRES_A_MINUTE
from .charts.chart import colours
from .plans import label_sensors
from .style import panels

_BLUE, _ORANGE, _GREEN = colours(3)
# Flow rates that span less than this factor get ticks at 2 and 5 as well as at each power of ten.
_NARROW_FLOW_RANGE = 200


def design_figure(design: Design, case: Case | None = None) -> Figure:
    """Return plots of the precision against the count of sensors, the duration, the flow rate and the concentration.

    Given the case of a chip with several sensors, two more show what each sensor contributes and what it loses.
    """
    on_chip = case is not None and design.taken is not None and len(design.taken) > 1
    figure, all_axes = panels(3, 2, (10, 10)) if on_chip else panels(2, 2, (10, 7))
    count_axes, duration_axes, flow_axes, concentration_axes = all_axes[:4]
    if on_chip:
        assert case is not None and design.taken is not None
        information_shares = design.information / (design.information.sum() or 1.0)
        _plot_shares(all_axes[4], case, information_shares, "share of the information")
        _plot_shares(all_axes[5], case, design.taken, "lost to the other sensors")
    _plot_by_sensor_count(count_axes, design)
    _plot_by_duration(duration_axes, design)
    _plot_by_flow_rate(flow_axes, design)
    _plot_by_concentration(concentration_axes, design)
    for axes in (duration_axes, flow_axes, concentration_axes):
        _plain_log_ticks(axes.yaxis, (1, 2, 5))
    # The first panel that shows in each row names the y axis.
    for axes in (count_axes, flow_axes if flow_axes.get_visible() else concentration_axes):
        axes.set_ylabel("relative standard deviation [%]")
    return figure


def _plot_by_sensor_count(axes: Axes, design: Design) -> None:
    counts = np.arange(1, len(design.relative_std) + 1)
    axes.plot(counts, 100 * design.relative_std, "o-", color=_BLUE, label="analytic")
    ideal = 100 * design.relative_std[0] / np.sqrt(counts)
    axes.plot(counts, ideal, ":", color="grey", label="if each were as good as the first")
    if design.monte_carlo:
        axes.plot(counts, 100 * design.monte_carlo.relative_std, "x", color=_ORANGE, label="Monte Carlo")
    axes.set(xlabel="sensors", ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend(frameon=False)


def _plot_by_duration(axes: Axes, design: Design) -> None:
    durations, relative_std = design.by_duration.T
    axes.semilogy(durations, 100 * relative_std, color=_BLUE)
    axes.set_xlabel("duration of readings [s]")
    # Short durations are so poor that they would flatten the rest, so the axis ends at ten times the best.
    if np.isfinite(relative_std.min()):
        axes.set_ylim(80 * relative_std.min(), 1000 * relative_std.min())


def _plot_by_flow_rate(axes: Axes, design: Design) -> None:
    rates, relative_std = design.by_flow_rate.T
    axes.loglog(rates * MICROLITRES_A_MINUTE, 100 * relative_std, "o-", color=_BLUE)
    axes.set(xlabel="flow rate [µL/min]", visible=len(rates) > 0)
    narrow = len(rates) > 0 and rates[-1] < _NARROW_FLOW_RANGE * rates[0]
    _plain_log_ticks(axes.xaxis, (1, 2, 5) if narrow else (1,))
    if design.best:
        best_rate = design.best.flow_rate * MICROLITRES_A_MINUTE
        best_percent = 100 * design.best.relative_std
        axes.plot(best_rate, best_percent, "*", color=_ORANGE, markersize=13, label="best within the bounds")
        axes.legend(frameon=False)


def _plot_by_concentration(axes: Axes, design: Design) -> None:
    concentrations, relative_std = design.by_concentration.T
    # The curve soars at both ends. It is cut off at 300%, or at ten times its best if that is more.
    shown = relative_std < max(3.0, 10 * relative_std.min())
    # 1 M is 1e3 mol/m^3.
    axes.loglog(concentrations[shown] / 1e3, 100 * relative_std[shown], color=_BLUE)
    if design.working_range:
        low, high = design.working_range
        start = (low or concentrations[0]) / 1e3
        end = (high or concentrations[-1]) / 1e3
        axes.axvspan(start, end, color=_GREEN, alpha=0.12, label=f"working range (under {WORKING_RANGE_STD:.0%})")
    if design.detection_limit:
        axes.axvline(design.detection_limit / 1e3, color=_ORANGE, linestyle="--", label="limit of detection")
        axes.legend(loc="upper center", framealpha=0.9, edgecolor="none")
    axes.set_xlabel("concentration [M]")


def _plain_log_ticks(axis: Axis, multiples: tuple[int, ...]) -> None:
    """Label a log axis with plain numbers, at these multiples of each power of ten."""
    axis.set(major_locator=LogLocator(subs=multiples), minor_formatter=NullFormatter())
    axis.set_major_formatter("{x:g}")


def _plot_shares(axes: Axes, case: Case, shares: np.ndarray, title: str) -> None:
    """Show a share for each sensor: as its spot's colour on the plan, or as a bar if the chip is a user mesh."""
    assert case.chip
    axes.set_title(f"{title} [%]", fontsize="medium")
    layout = case.chip.form
    if not isinstance(layout, Layout):
        axes.bar(np.arange(1, len(shares) + 1), 100 * shares, color=_BLUE)
        axes.set_xlabel("sensor")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        return
    walls = [np.array(layout.outline), *(pillar.ring() for pillar in layout.pillars)]
    axes.add_collection(PolyCollection([1e3 * wall for wall in walls], facecolors="none", edgecolors="grey"))

    # Spots on the ceiling are drawn last and small, so that none hides one on the floor.
    on_both_walls = len({spot.wall for spot in layout.spots}) > 1
    outlines = []
    for spot, centre in zip(layout.spots, case.chip.centres, strict=True):
        outline = spot.shape.ring()
        if on_both_walls and spot.wall == "ceiling":
            outline = (outline + centre[:2]) / 2
        outlines.append(outline)
    order = np.argsort([spot.wall == "ceiling" for spot in layout.spots], kind="stable")
    spots = PolyCollection([1e3 * outlines[k] for k in order], array=100 * shares[order], edgecolors="#333")
    label_sensors(axes, case, [0, 1])
    spots.set_clim(min(0.0, 100 * shares.min()), max(1.0, 100 * shares.max()))
    axes.add_collection(spots)
    axes.autoscale()
    xlabel = "along [mm]; spots on the ceiling at half size" if on_both_walls else "along [mm]"
    axes.set(xlabel=xlabel, ylabel="across [mm]", aspect="equal")
    axes.grid(False)
    axes.figure.colorbar(spots, ax=axes, shrink=0.8)

"""An array's precision against what its designer can change."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from ...estimation.design.performance import WORKING_RANGE_STD, Design
from ...model.case import Case
from ...model.geometry.chip import Layout
from ...model.geometry.mesh import SENSORS, Mesh
from ...model.quantities import MICROLITRES_A_MINUTE
from .charts.chart import colours
from .chips.plan_axes import PlanAxes, plan_axes
from .chips.plans import label_sensors, plan_aspect, top_view
from .style import panels

_BLUE, _ORANGE, _GREEN = colours(3)
# Flow rates that span less than this factor get ticks at 2 and 5 as well as at each power of ten.
_NARROW_FLOW_RANGE = 200
_HALF_SIZE_REMARK = "; spots on the ceiling at half size"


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
    """Show a share for each sensor, as its colour on the plan."""
    assert case.chip
    axes.set_title(f"{title} [%]", fontsize="medium")
    norm = Normalize(min(0.0, 100 * shares.min()), max(1.0, 100 * shares.max()))
    plan = plan_axes(case.chip)
    if isinstance(case.chip.form, Layout):
        _plot_spots(axes, case.chip.form, case.chip.centres, 100 * shares, norm)
    else:
        _plot_mesh_sensors(axes, case.chip.form.mesh, plan, 100 * shares, norm)
    label_sensors(axes, case, plan)
    axes.autoscale()
    axes.grid(False)
    axes.figure.colorbar(ScalarMappable(norm), ax=axes, shrink=0.8)


def _plot_mesh_sensors(axes: Axes, mesh: Mesh, plan: PlanAxes, percents: np.ndarray, norm: Normalize) -> None:
    """Draw a user's mesh in outline, with its sensors as areas, or as thick lines where they are seen edge on."""
    view = top_view(mesh, plan)
    is_sensor = view.edge_tags > SENSORS
    axes.add_collection(LineCollection(list(view.edges[~is_sensor]), colors="grey", linewidths=1))
    edge_values = percents[view.edge_tags[is_sensor] - SENSORS - 1]
    axes.add_collection(LineCollection(list(view.edges[is_sensor]), array=edge_values, norm=norm, linewidths=4))

    # As in a layout, sensors on the ceiling are drawn last and small, so that none hides one on the floor.
    on_ceiling = np.setdiff1d(view.tags[view.is_upper], view.tags[~view.is_upper])
    on_both_walls = on_ceiling.size > 0 and (view.tags[~view.is_upper] > SENSORS).any()
    for tag in sorted(set(view.tags[view.tags > SENSORS]), key=lambda tag: tag in on_ceiling):
        polygons = view.polygons[view.tags == tag]
        if on_both_walls and tag in on_ceiling:
            polygons = (polygons + polygons.mean(axis=(0, 1))) / 2
        values = np.full(len(polygons), percents[tag - SENSORS - 1])
        axes.add_collection(PolyCollection(list(polygons), array=values, norm=norm, edgecolors="face", linewidths=0.3))
    axes.set(**plan.labels, aspect=plan_aspect(*np.ptp(plan.project(mesh.points), axis=0)))
    if on_both_walls:
        axes.set_xlabel(axes.get_xlabel() + _HALF_SIZE_REMARK)


def _plot_spots(axes: Axes, layout: Layout, centres: np.ndarray, percents: np.ndarray, norm: Normalize) -> None:
    walls = [np.array(layout.outline), *(pillar.ring() for pillar in layout.pillars)]
    axes.add_collection(PolyCollection([1e3 * wall for wall in walls], facecolors="none", edgecolors="grey"))

    # Spots on the ceiling are drawn last and small, so that none hides one on the floor.
    on_both_walls = len({spot.wall for spot in layout.spots}) > 1
    outlines = []
    for spot, centre in zip(layout.spots, centres, strict=True):
        outline = spot.shape.ring()
        if on_both_walls and spot.wall == "ceiling":
            outline = (outline + centre[:2]) / 2
        outlines.append(outline)
    order = np.argsort([spot.wall == "ceiling" for spot in layout.spots], kind="stable")
    spots = PolyCollection([1e3 * outlines[k] for k in order], array=percents[order], norm=norm, edgecolors="#333")
    axes.add_collection(spots)
    axes.set(xlabel="along [mm]" + (_HALF_SIZE_REMARK if on_both_walls else ""), ylabel="across [mm]", aspect="equal")

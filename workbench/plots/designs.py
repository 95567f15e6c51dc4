"""An array's precision against what its designer can change."""

from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from ...estimation.design.performance import WORKING, Design
from ...model.case import Case
from ...model.geometry.chip import Layout
from ...model.quantities import MICROLITRES_A_MINUTE
from .charts.chart import colours
from .plans import label_sensors
from .style import panels


def _spots(axis: Any, case: Case, shares: np.ndarray, title: str) -> None:
    """On the plan, or as bars for a mesh of the user's own."""
    assert case.chip
    axis.set_title(f"{title} [%]", fontsize="medium")
    if not isinstance(layout := case.chip.form, Layout):
        axis.bar(np.arange(1, len(shares) + 1), 100 * shares, color=colours(1)[0])
        axis.set_xlabel("sensor")
        axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        return
    walls = [np.array(layout.outline), *(own.ring() for own in layout.pillars)]
    axis.add_collection(PolyCollection([1e3 * own for own in walls], facecolors="none", edgecolors="grey"))
    both = len({own.wall for own in layout.spots}) > 1
    # Spots on the ceiling are drawn small, so that none hides one on the floor.
    order = np.argsort([own.wall == "ceiling" for own in layout.spots], kind="stable")
    rings = [
        (own.shape.ring() + centre[:2]) / 2 if both and own.wall == "ceiling" else own.shape.ring()
        for own, centre in zip(layout.spots, case.chip.centres, strict=True)
    ]
    spots = PolyCollection([1e3 * rings[k] for k in order], array=100 * shares[order], edgecolors="#333")
    label_sensors(axis, case, [0, 1])
    spots.set_clim(min(0.0, 100 * shares.min()), max(1.0, 100 * shares.max()))
    axis.add_collection(spots)
    axis.autoscale()
    axis.set(xlabel="along [mm]" + "; spots on the ceiling at half size" * both, ylabel="across [mm]", aspect="equal")
    axis.grid(False)
    axis.figure.colorbar(spots, ax=axis, shrink=0.8)


def design_figure(design: Design, case: Case | None = None) -> Figure:
    on_chip = case is not None and design.taken is not None and len(design.taken) > 1
    figure, (count, duration, flow, level, *plans) = panels(2 + on_chip, 2, (10, 7 + 3 * on_chip))
    if case and design.taken is not None and plans:
        _spots(plans[0], case, design.information / (design.information.sum() or 1.0), "share of the information")
        _spots(plans[1], case, design.taken, "lost to the other sensors")
    blue, orange, green = colours(3)
    sensors = np.arange(1, len(design.relative_std) + 1)
    count.plot(sensors, 100 * design.relative_std, "o-", color=blue, label="analytic")
    count.plot(
        sensors,
        100 * design.relative_std[0] / np.sqrt(sensors),
        ":",
        color="grey",
        label="if each were as good as the first",
    )
    if design.monte_carlo:
        count.plot(sensors, 100 * design.monte_carlo.relative_std, "x", color=orange, label="Monte Carlo")
    count.set(xlabel="sensors", ylim=(0, None))
    count.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    count.legend(frameon=False)

    times, precision = design.by_duration.T
    duration.semilogy(times, 100 * precision, color=blue)
    duration.set_xlabel("duration of readings [s]")
    if np.isfinite(precision.min()):
        duration.set_ylim(80 * precision.min(), 1000 * precision.min())

    rates, precision = design.by_flow_rate.T
    flow.loglog(rates * MICROLITRES_A_MINUTE, 100 * precision, "o-", color=blue)
    flow.set(xlabel="flow rate [µL/min]", visible=len(rates) > 0)
    narrow = len(rates) and rates[-1] < 200 * rates[0]
    flow.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5) if narrow else (1,)), minor_formatter=NullFormatter())
    flow.xaxis.set_major_formatter("{x:g}")
    if design.best:
        best = design.best.flow_rate * MICROLITRES_A_MINUTE, 100 * design.best.relative_std
        flow.plot(*best, "*", color=orange, markersize=13, label="best within the bounds")
        flow.legend(frameon=False)

    levels, precision = design.by_concentration.T
    shown = precision < max(3.0, 10 * precision.min())
    level.loglog(levels[shown] / 1e3, 100 * precision[shown], color=blue)
    if design.working_range:
        low, high = design.working_range
        span = (low or levels[0]) / 1e3, (high or levels[-1]) / 1e3
        level.axvspan(*span, color=green, alpha=0.12, label=f"working range (under {WORKING:.0%})")
    if design.detection_limit:
        level.axvline(design.detection_limit / 1e3, color=orange, linestyle="--", label="limit of detection")
        level.legend(loc="upper center", framealpha=0.9, edgecolor="none")
    level.set_xlabel("concentration [M]")
    for axis in (duration, flow, level):
        axis.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        axis.yaxis.set_major_formatter("{x:g}")
    for axis in (count, flow if len(rates) else level):
        axis.set_ylabel("relative standard deviation [%]")
    return figure

"""The protocol, drawn under a response: each inlet's level, and the flow."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle

import numpy as np

from ...model.case import Case
from ...model.quantities import MICROLITRES_A_MINUTE, molar
from .charts.chart import ROW, Chart, Line

# Dark and patterned, since colours stand for sensors, and since levels often coincide.
_DASHES = ((), (6, 3), (2, 3), (6, 3, 2, 3))
_SHADES = ("#222222", "#7B3294", "#8C510A", "#01665E", "#C51B7D")
_WIDTH, _MARGIN, _TALLER = 800, 200, 1.15


def has_protocol(case: Case) -> bool:
    """Whether there is more to show than one level that is switched on at time 0."""
    return bool(case.solutes or case.rise_time or case.starts_full or (case.switches > 0).any())


def protocol_chart(case: Case, end: float, known: bool = True) -> Chart:
    """Each as a share of its highest, which the legend gives. The analyte's is left out unless it is `known`."""
    switches, lines = case.switches[case.switches < end], [Line(np.zeros(2), np.array([0.0, 1.0]), "#e4e7eb")]
    times = np.unique([*np.linspace(0, end, 600), *switches, *(switches[switches > 0] * (1 - 1e-9))])
    if case.program.switches.size:
        label = f"flow, {case.channel.flow_rate * MICROLITRES_A_MINUTE:.3g} µL/min"
        lines.append(Line(times, case.program.fraction_at(times), "#C8C8C8", 4.5, label))
    for name, inlet, dashes, shade in zip(case.network.solutes, case.inlets, cycle(_DASHES), cycle(_SHADES)):
        if not inlet.concentration and inlet is not case.inlet:
            continue  # it only arises on sensors
        given = known or inlet is not case.inlet
        levels = inlet.fraction_at(times, case.rise_time) * (inlet.concentration > 0 or not given)
        label = f"{name}, {molar(inlet.concentration, 3)}" if given else name
        lines.append(Line(times, levels, shade, 1.2, label, dashes=dashes))
        if inlet.initial:
            lines.append(Line(np.zeros(1), np.array([inlet.initial]), shade, 2.0, f"{name} in the chamber", dots=True))
    return Chart(lines, "time [s]", "inlet [share]", height=max(110, ROW * len(lines)))


def stacked(charts: Sequence[Chart], case: Case | None, known: bool = True) -> list[list[Chart]]:
    """The rows of a file, on one axis, and over the protocol if the case has one."""
    across = np.concatenate([line.x for line in charts[0].lines])
    span = None if charts[0].log_x else (float(np.nanmin(across)), float(np.nanmax(across)))
    if case and span and has_protocol(case):
        charts, span = [*charts, protocol_chart(case, span[1], known)], (min(span[0], 0.0), span[1])
    sized = (
        replace(own, width=_WIDTH, height=round(_TALLER * own.height), margin=_MARGIN, span=span) for own in charts
    )
    *upper, last = sized
    return [*([replace(own, xlabel="")] for own in upper), [last]]

"""Solving a chip in a straight duct with a model of the 2-D rectangle, to show how far such a model is off.

Each sensor is taken for a stripe from wall to wall, at the duct's mean velocity, behind the sensors that are in line
with it. Such a row of sensors is one 2-D case.
"""

from dataclasses import replace

import numpy as np

from ...model.case import Case
from ...model.errors import InputError
from ...model.geometry.channel import StandInChannel
from ...model.geometry.chip import Layout
from ...model.response import Response
from ...model.solver import Solver, SolverFactory, as_response, output_times

#: Two sensors are in line if, across the flow, they share more than this part of the narrower one's width.
_LEAST_OVERLAP = 0.5
#: The relative slack within which one sensor may end after the next starts, and still count as upstream of it.
_ROUNDING = 1e-9
#: Spans in m are rounded to this many decimals, so that rows which differ only by rounding share a solver.
_SPAN_DECIMALS = 12

#: Sensors' numbers, counted from 0, in the order of the flow.
type _Row = tuple[int, ...]


def straight_duct(case: Case) -> Layout | None:
    """Return the layout of a chip that is a straight duct with no pillars, or None for any other case."""
    if case.chip and isinstance(case.chip.form, Layout) and case.chip.form.is_straight:
        return case.chip.form
    return None


class Flattened:
    """A `Solver` for a chip in a straight duct, which solves each row with a 2-D solver from `make_solver`.

    Raises:
        InputError: If the case is not in a straight duct with no pillars.
    """

    def __init__(self, make_solver: SolverFactory, case: Case) -> None:
        layout = straight_duct(case)
        if layout is None:
            raise InputError(f"{case.source}: a 2-D model can stand in only for a straight duct with no pillars.")
        rows = [_row_ending_at(layout, sensor) for sensor in range(case.sensor_count)]
        longest_first = sorted(rows, key=len, reverse=True)

        #: For each sensor, the longest row that starts as its own does, and its position there.
        self._positions: list[tuple[_Row, int]] = []
        #: The 2-D solvers, by their sensors' spans.
        self._solvers: dict[tuple[tuple[float, float], ...], Solver] = {}
        for row in rows:
            whole_row = next(longer for longer in longest_first if longer[: len(row)] == row)
            self._positions.append((whole_row, len(row) - 1))
            flat_case = _flat_case(case, whole_row)
            if flat_case.channel.spans not in self._solvers:
                self._solvers[flat_case.channel.spans] = make_solver(flat_case)

    def solve(self, case: Case, times: np.ndarray | None = None, sensitivity: bool = False) -> Response:
        """Return the response of `case` at `times` in s, and with `sensitivity` its derivative by ln(concentration)."""
        times = output_times(case, times)
        # Rows that are alike are solved once. A case cannot be hashed, so they are kept in a list.
        solved: list[tuple[Case, Response]] = []
        by_sensor = []
        for row, position in self._positions:
            flat_case = _flat_case(case, row)
            response = next((response for solved_case, response in solved if solved_case == flat_case), None)
            if response is None:
                response = self._solvers[flat_case.channel.spans].solve(flat_case, times, sensitivity)
                solved.append((flat_case, response))
            curves = [response.values[:, position]]
            if response.sensitivity is not None:
                curves.append(response.sensitivity[:, position])
            by_sensor.append(curves)
        # From [sensor, value / sensitivity, time] to [value / sensitivity, time, sensor].
        return as_response(case, times, np.transpose(by_sensor, (1, 2, 0)), {})


def _row_ending_at(layout: Layout, last: int) -> _Row:
    """Return the sensors that are on the same wall as `last`, in line with it and upstream of it, and then `last`."""
    outlines = [spot.shape.ring() for spot in layout.spots]
    starts, lows = np.transpose([outline.min(axis=0) for outline in outlines])  # along the flow, and across it
    ends, highs = np.transpose([outline.max(axis=0) for outline in outlines])
    widths = highs - lows
    overlaps = np.minimum(highs, highs[last]) - np.maximum(lows, lows[last])
    in_line = overlaps > _LEAST_OVERLAP * np.minimum(widths, widths[last])

    row = [last]
    for sensor in np.argsort(-ends, kind="stable").tolist():
        on_same_wall = layout.spots[sensor].wall == layout.spots[last].wall
        is_upstream = ends[sensor] <= starts[row[0]] * (1 + _ROUNDING)
        if in_line[sensor] and on_same_wall and is_upstream:
            row.insert(0, sensor)
    return tuple(row)


def _flat_case(case: Case, row: _Row) -> Case:
    """Return the 2-D case whose sensors are those of the row, each with its own chemistry."""
    channel, network = case.channel, case.network
    assert isinstance(channel, StandInChannel)
    spans = []
    previous_end = 0.0
    for sensor in row:
        start, end = np.round(channel.spans[sensor], _SPAN_DECIMALS).tolist()
        spans.append((max(start, previous_end), end))
        previous_end = end
    chemistries = {position: network.sensors[k] for position, k in enumerate(row) if k in network.sensors}
    flat_network = replace(network, sensors=chemistries)
    return replace(case, transport=channel.as_rectangle(tuple(spans)), network=flat_network, uncertainty=None)

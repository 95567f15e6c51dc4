"""What a model of the 2-D rectangle makes of a chip in a straight duct."""

from dataclasses import replace

import numpy as np

from ...model.case import Case
from ...model.errors import InputError
from ...model.geometry.channel import StandInChannel
from ...model.geometry.chip import Layout
from ...model.response import Response
from ...model.solver import Solver, SolverFactory, as_response, output_times


def _row(layout: Layout, last: int) -> tuple[int, ...]:
    """The sensors in line with one and upstream of it, on its wall, in the order of the flow."""
    (starts, lefts), (ends, rights) = np.array(
        [(own.shape.ring().min(axis=0), own.shape.ring().max(axis=0)) for own in layout.spots]
    ).transpose(1, 2, 0)
    shared = np.minimum(rights, rights[last]) - np.maximum(lefts, lefts[last])
    in_line, row = shared > 0.5 * np.minimum(rights - lefts, rights[last] - lefts[last]), [last]
    for k in np.argsort(-ends, kind="stable").tolist():
        if in_line[k] and layout.spots[k].wall == layout.spots[last].wall and ends[k] <= starts[row[0]] * (1 + 1e-9):
            row.insert(0, k)
    return tuple(row)


def _flat(case: Case, row: tuple[int, ...]) -> Case:
    channel, network, spans = case.channel, case.network, list[tuple[float, float]]()
    for start, end in (np.round(channel.spans[k], 12).tolist() for k in row):
        spans.append((max(start, spans[-1][1] if spans else 0.0), end))
    own = {place: network.sensors[k] for place, k in enumerate(row) if k in network.sensors}
    assert isinstance(channel, StandInChannel)
    return replace(
        case, transport=channel.as_rectangle(tuple(spans)), network=replace(network, sensors=own), uncertainty=None
    )


class Flattened:
    """Each sensor is a stripe from wall to wall, behind those in line with it, at the duct's mean velocity."""

    def __init__(self, make: SolverFactory, case: Case) -> None:
        if not (case.chip and isinstance(layout := case.chip.form, Layout) and layout.is_straight):
            raise InputError(f"{case.source}: a 2-D model can stand in only for a straight duct with no pillars.")
        rows = [_row(layout, k) for k in range(case.sensor_count)]
        longest = sorted(rows, key=len, reverse=True)
        #: For each sensor, the longest row that starts as its own does, and its place there.
        self._places = [(next(row for row in longest if row[: len(own)] == own), len(own) - 1) for own in rows]
        self._solvers: dict[tuple[tuple[float, float], ...], Solver] = {}
        for flat in (_flat(case, row) for row, _ in self._places):
            if flat.channel.spans not in self._solvers:
                self._solvers[flat.channel.spans] = make(flat)

    def solve(self, case: Case, times: np.ndarray | None = None, sensitivity: bool = False) -> Response:
        times, solved, columns = output_times(case, times), list[tuple[Case, Response]](), []
        for row, place in self._places:
            flat = _flat(case, row)
            if not (own := next((response for other, response in solved if other == flat), None)):
                solved.append((flat, own := self._solvers[flat.channel.spans].solve(flat, times, sensitivity)))
            columns.append([part[:, place] for part in (own.values, own.sensitivity) if part is not None])
        return as_response(case, times, np.transpose(columns, (1, 2, 0)), {})

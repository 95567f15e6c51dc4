"""The protocol that all solvers share."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from .case import Case
from .errors import InputError
from .geometry.channel import Channel
from .response import Response

#: As a share of the run. Resolving a rate's first spike any sooner would need too fine a mesh.
_EARLIEST_READING = 1e-4


class Solver(Protocol):
    """A discretisation chosen for one case, and kept as its parameters vary, so that fits see a smooth model."""

    def solve(self, case: Case, times: np.ndarray | None = None, sensitivity: bool = False) -> Response:
        """Return the response at increasing `times`, by default the case's. Before time 0 nothing moves.

        `case` may differ from the one that the solver was made for in its concentration, rate constants, densities and
        diffusivities. With `sensitivity`, the response also holds its derivative by the concentration's logarithm.
        """
        ...


#: Makes the solver that suits a case.
type SolverFactory = Callable[[Case], Solver]
#: A callback that is told what share of a job is done, from 0 to 1.
type Progress = Callable[[float], None]


def output_times(case: Case, times: np.ndarray | None) -> np.ndarray:
    """Return the caller's `times` as a checked array, or the case's if there are none."""
    if times is None:
        return case.times
    times = np.array(times, float)
    is_list = times.ndim == 1 and times.size > 0
    # Times that are in order are all finite if their two ends are.
    if not (is_list and np.isfinite(times[0] + times[-1]) and (times[1:] >= times[:-1]).all()):
        raise InputError("Output times must be a list of finite seconds in increasing order.")
    return times


def as_response(case: Case, times: np.ndarray, signals: np.ndarray, info: dict[str, Any]) -> Response:
    """Make a response from signals as [copy, time, sensor]. Copy 0 is the signal, and any copy 1 its sensitivity."""
    return Response(times, signals[0], info, signals[1] if len(signals) > 1 else None, case.signal_unit)


def with_first_reading(case: Case, times: np.ndarray) -> Case:
    """Return the case with its `first_reading` no later than the first of the `times` after 0.

    Only a signal that is a rate has a first reading, from which the tolerance must hold.
    """
    if not case.network.rate or times[-1] <= 0:
        return case
    first = float(times[times > 0][0])
    if first >= case.first_reading:
        return case
    return replace(case, interval=min(case.interval, max(first, _EARLIEST_READING * case.end)))


def check_same_flow(case: Case, solver_channel: Channel) -> None:
    """Raise ValueError unless the case has the solver's chamber and flow. Its diffusivity may differ."""
    if replace(case.channel, diffusivity=solver_channel.diffusivity) != solver_channel:
        raise ValueError("This solver was made for another chamber or flow.")

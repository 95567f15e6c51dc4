"""The protocol that all solvers share."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from .case import Case
from .errors import InputError
from .geometry.channel import Channel
from .response import Response


class Solver(Protocol):
    """A discretisation chosen for one case, and kept for its neighbours so that fits see a smooth model."""

    def solve(self, case: Case, times: np.ndarray | None = None, sensitivity: bool = False) -> Response:
        """The response at increasing `times`, by default the case's own. Before time 0 nothing moves.

        `case` may differ from the solver's own in concentration, rate constants, densities and diffusivities.
        """
        ...


#: Makes the solver that suits a case.
type SolverFactory = Callable[[Case], Solver]
#: Is told what share of a job is done.
type Progress = Callable[[float], None]


def output_times(case: Case, times: np.ndarray | None) -> np.ndarray:
    if times is None:
        return case.times
    times = np.array(times, float)
    if (
        times.ndim != 1
        or not times.size
        or not np.isfinite(times[0] + times[-1])
        or not (times[1:] >= times[:-1]).all()
    ):
        raise InputError("Output times must be a list of finite seconds in increasing order.")
    return times


def as_response(case: Case, times: np.ndarray, signals: np.ndarray, info: dict[str, Any]) -> Response:
    """From signals as [copy, time, sensor], of which a second copy is the sensitivity."""
    return Response(times, signals[0], info, signals[1] if len(signals) > 1 else None, case.signal_unit)


def read_at(case: Case, times: np.ndarray) -> Case:
    """The case with its `first_reading` no later than the first of the `times` after 0."""
    if not case.network.rate or times[-1] <= 0 or (first := float(times[times > 0][0])) >= case.first_reading:
        return case
    return replace(case, interval=min(case.interval, max(first, 1e-4 * case.end)))


def check_same_flow(case: Case, own: Channel) -> None:
    if replace(case.channel, diffusivity=own.diffusivity) != own:
        raise ValueError("This solver was made for another chamber or flow.")

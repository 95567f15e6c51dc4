"""What is settled before a run's first solve: the forecast of its signals, and its mesh."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ...model.case import Case
from ...numerics.forecast.forecast import Forecast, forecast
from ..mesh_solver import MeshSolver
from ..options import FemOptions
from .domain import DomainMesh, MeshRequest
from .rectangle import plan_grid, read_rectangle_mesh
from .selection import domain_for

# Pilot solves need only the size of each signal, so they are few and loose.
_PILOT_TARGET_ERROR = 1e-2
_MAX_PILOT_SOLVES = 2
_SAMPLE_COUNT = 101
# The rough forecast is trusted only within these limits, which are empirical.
_TRUSTED_STRICTNESS = 1.5  # its `strictness` is under this
_TRUSTED_TRANSITS = 6  # each segment of the protocol lasts over this many transit times
_TRUSTED_PASS_FRACTION = 0.5  # each sensor lets over this share of a solute pass


class _CachedForecast(NamedTuple):
    case: Case
    end: float
    forecast: Forecast


_cached: _CachedForecast | None = None


def plan_mesh(case: Case, target_error: float, options: FemOptions, expected: Forecast) -> DomainMesh:
    """Return the mesh of a case's domain that aims at a target error, given the case's forecast."""
    return domain_for(case.channel).mesh(MeshRequest(case, target_error, options, expected))


def mesh_from_option(case: Case, options: FemOptions) -> DomainMesh | None:
    """Read the mesh that `--mesh` names, if any. The domain must have accepted that, as only the rectangle does."""
    return read_rectangle_mesh(Path(options.mesh), case, options) if options.mesh else None


def plan_first_mesh(case: Case, target_error: float, options: FemOptions) -> DomainMesh:
    """Return the mesh that aims at a run's first target error. Only the rectangle has pilot solves on the way."""

    def refuse_if_too_large(rough: Forecast) -> None:
        plan_grid(MeshRequest(case, target_error, options, rough))

    return plan_mesh(case, target_error, options, piloted_forecast(case, case.end, refuse_if_too_large))


def piloted_forecast(case: Case, end: float, before_pilot: Callable[[Forecast], None] | None = None) -> Forecast:
    """Return the forecast of a case up to the time `end` in s, corrected by pilot solves where it needs them.

    `before_pilot` sees the rough forecast before any pilot solve, and may raise an error to refuse the case. Choosing a
    mesh and solving on it ask for the same forecast, so the last one is kept.
    """
    global _cached
    if _cached is None or (_cached.case, _cached.end) != (case, end):
        _cached = _CachedForecast(case, end, _forecast_with_pilots(case, end, before_pilot))
    return _cached.forecast


def sample_times(case: Case, end: float) -> np.ndarray:
    """Return the times in s at which a solve's signals are read to correct a forecast."""
    return np.linspace(min(case.first_reading, end), end, _SAMPLE_COUNT)


def _forecast_with_pilots(case: Case, end: float, before_pilot: Callable[[Forecast], None] | None) -> Forecast:
    expected = forecast(case, end)
    domain = domain_for(case.channel)
    if not domain.has_pilot_solves or _is_trustworthy(expected, case, end):
        return expected
    if before_pilot:
        before_pilot(expected)
    options = FemOptions()
    for _ in range(_MAX_PILOT_SOLVES):
        mesh = domain.coarser_mesh(MeshRequest(case, _PILOT_TARGET_ERROR, options, expected), None)
        pilot = MeshSolver(case.channel, mesh, _PILOT_TARGET_ERROR, options, MPI.COMM_SELF)
        response, _trace = pilot.run(case, sample_times(case, end), expected)
        corrected = expected.corrected(response.values, case)
        if corrected is None:
            break
        expected = corrected
    return expected


def _is_trustworthy(rough: Forecast, case: Case, end: float) -> bool:
    """Say whether neither delay nor depletion could make the rough forecast overstate a signal's range."""
    is_plain = case.channel.is_steady and not case.starts_full and not case.network.rate
    if not (is_plain and rough.strictness < _TRUSTED_STRICTNESS):
        return False
    timeline = case.timeline(end)
    shortest_segment = (timeline.stops - timeline.starts).min(initial=np.inf)
    return all(
        shortest_segment > _TRUSTED_TRANSITS * channel.transit_time
        and channel.pass_fractions.min() > _TRUSTED_PASS_FRACTION
        for channel in case.channels
    )

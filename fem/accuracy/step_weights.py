"""The weights of the norm by which a time step's error is judged.

The factors here are empirical. They only aim at the target error: each run measures what they reached.
"""

from collections.abc import Sequence

import numpy as np

from ...model.case import Case
from ...model.geometry.channel import Channel
from ...numerics.forecast.forecast import Forecast, bulk_weight, surface_weights
from ...numerics.runtime.mpi import sum_over_ranks
from ..job import Job

#: The error allowed in one step, as a share of the target error.
STEP_SHARE = 0.15
#: The same for the field of a run with frames, as a share of target_error**0.75. The errors of all steps add up.
FRAME_SHARE = 0.002
# The signal's errors add up over the steps, and steps that are too long err alike at every target error. It is
# therefore held this many times as tightly.
_SIGNAL_EMPHASIS = 5
# A switch's front has left the chamber after so many transit times.
_FRONT_TRANSITS = 4


def last_frame_with_front(case: Case, frame_times: Sequence[float]) -> float:
    """Return the last of the frames' times, in s, at which a switch's front is in the chamber. Without any it is 0."""
    if not frame_times:
        return 0.0
    lifetime = _FRONT_TRANSITS * max(channel.regimes[-1].transit_time for channel in case.channels)
    switches = case.timeline(case.end).starts
    with_front = [time for time in frame_times if any(0 < time - switch < lifetime for switch in switches)]
    return max(with_front, default=0.0)


def step_error_weights(
    job: Job, expected: Forecast, target_error: float, flow: int, for_frames: bool, max_sensors: float
) -> np.ndarray:
    """Return a weight for each entry of a state, under which a step's error may have a norm of 1.

    Args:
        job: The solve.
        expected: The forecast, of whose signal ranges the allowed errors are shares.
        target_error: The error that the whole run aims at.
        flow: The index of the current flow rate among the channel's distinct ones.
        for_frames: Whether the field must be good enough for a frame that is still to come.
        max_sensors: The norm sums over the sensors. With more than this many, it is scaled back to this many.
    """
    system = job.system
    solute_count = len(system.solutes)
    keeps_signs = job.space.scheme == "positive"
    budget = STEP_SHARE * target_error
    weights = np.zeros(system.size)

    surface = np.sqrt(system.wall.means.T @ surface_weights(expected, budget) ** 2)
    surface /= np.sqrt(max(1.0, job.space.meshed_sensor_count(job.case) / max_sensors))
    if not keeps_signs:
        surface[:, -1] *= _SIGNAL_EMPHASIS
    immobile, mobile = job.columns.split_local_and_mobile(surface)
    system.species(weights)[:] = immobile * job.density_unit
    weights[system.wall_unknowns[:, solute_count:]] = mobile * job.units[solute_count:]

    transports = system.linear.matrices.transports
    for part, channel, transport in zip(system.solutes, job.case.channels, transports, strict=True):
        regime = channel.regimes[flow]
        if keeps_signs:
            bulk = bulk_weight(regime, expected, budget)
        else:
            volume = sum_over_ranks(system.comm, transport.volume.sum(keepdims=True))[0]
            bulk = volume**-0.5 / _allowed_bulk_error(regime, expected, target_error, for_frames)
        weights[part] = np.sqrt(np.abs(transport.volume) / solute_count) * bulk
    return weights


def _allowed_bulk_error(regime: Channel, expected: Forecast, target_error: float, for_frames: bool) -> float:
    """Return the root mean square error of a concentration that one step may make, as a share of the inlet level.

    Every limit goes with the target error, or a solve and its coarse solve would mistime the analyte's arrival alike.
    """
    transits = expected.transits(regime)
    # Slow sensors see little of an error that is soon washed out. Fast ones see even a front's faint tail.
    sensor_limit = 1.2 * target_error * max(0.3, transits) * np.clip(transits, 0.5, 1.4) / expected.strictness
    # With no jump to shorten them, first-order steps would each bring a gradual inlet's analyte too early.
    arrival_limit = (0.25 if expected.has_rise_time else 0.8) * np.sqrt(target_error)
    # A front fills little of the chamber, and a frame shows its largest error and not its mean.
    frame_limit = FRAME_SHARE * target_error**0.75 if for_frames else np.inf
    return float(min(sensor_limit, arrival_limit, frame_limit))

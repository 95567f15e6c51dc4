"""A rough model of a chamber's sensors past saturation, where the real one is slow or stalls.

So much analyte is hardly depleted, and each sensor then behaves as one well-mixed node behind a film. The model only
has to show where a plateau ends, in a hook or in a weaker binding. A real solver is then chosen for any such place
that may fit the data.
"""

import numpy as np

from ...model.case import Case, behind_a_film
from ...model.geometry.channel import Channel
from ...model.protocol import Inlet
from ...model.readout import on_one_gain
from ...model.solver import SolverFactory
from ...numerics.forecast.forecast import film_coefficients
from ..data.observations import Observations
from .response_table import Node, SaturationModel


def make_saturation_model(case: Case, data: Observations, make_film_solver: SolverFactory) -> SaturationModel | None:
    """Return a function from ln(concentration) to the rough response at the data's samples.

    Returns None if the case is itself a film, whose own solver is as fast.
    """
    if not isinstance(case.transport, Channel):
        return None
    coefficients = [float(film_coefficients(channel).min()) for channel in case.channels]
    inlets = _levels_over_sensors(case, data.times[-1])
    # One film serves all sensors, unless some have a chemistry of their own.
    film_count = case.sensor_count if case.network.sensors else 1
    films = [behind_a_film(case, sensor, coefficients, inlets) for sensor in range(film_count)]
    solvers = [make_film_solver(film) for film in films]

    film_indices = data.sensors % film_count  # each sensor's own film, or 0 for all
    scales = on_one_gain(case, data.unit, np.ones(case.sensor_count))[data.sensors]
    times, time_indices = np.unique(_reading_times(case, case.transport, data), return_inverse=True)

    def saturation_model(x: float) -> Node:
        departures = []  # [film, time, 1]
        slopes = []
        for film, solver in zip(films, solvers, strict=True):
            response = solver.solve(film.with_concentration(np.exp(x)), times, sensitivity=True)
            departures.append(response.values - film.resting_signal)
            slopes.append(response.sensitivity)
        samples = film_indices, time_indices, 0
        return Node(np.array(departures)[samples] * scales, np.array(slopes)[samples] * scales)

    return saturation_model


def _reading_times(case: Case, channel: Channel, data: Observations) -> np.ndarray:
    """Return the time at which the film is read for each sample, in s.

    A film knows nothing of the front that follows a switch, so a sample taken while that passes is read once it has.
    That is taken to last twice the time for the front to reach the sensor's far end and for the depleted layer to form.
    """
    fastest = channel.regimes[0]
    forming_times = fastest.depletion_thickness**2 / fastest.diffusivity
    arrival_times = fastest.transit_time * np.array(fastest.spans)[:, 1] / fastest.length
    passing_times = 2 * (arrival_times + forming_times)

    switches = np.append(-np.inf, case.switches if channel.mean_velocity else [])
    sample_times = data.sample_times - case.fit.delay
    last_switches = switches[np.searchsorted(switches, sample_times) - 1]
    return np.maximum(sample_times, last_switches + passing_times[data.sensors])


def _levels_over_sensors(case: Case, end: float) -> list[Inlet]:
    """Return each solute's level over the sensors: the inlet's while the liquid flows, and its last while it rests."""
    timeline = case.timeline(end)
    flow_rates = case.channel.flow_rates  # fastest first
    fractions = np.array([inlet.initial for inlet in case.inlets])
    by_segment = []
    for flow, inlet_fractions in zip(timeline.flows, timeline.targets, strict=True):
        if flow_rates[flow]:
            fractions = inlet_fractions
        elif not flow_rates[0]:
            # With no flow at all, diffusion from the inlet is all that can feed an empty chamber.
            fractions = np.maximum(fractions, inlet_fractions)
        by_segment.append(fractions)
    return [
        Inlet(inlet.concentration, tuple(timeline.starts), tuple(solute_fractions))
        for inlet, solute_fractions in zip(case.inlets, np.transpose(by_segment), strict=True)
    ]

"""A rough model of a chamber's sensors past saturation, where the real one is slow or stalls.

So much analyte is hardly depleted, and each sensor then behaves as one well-mixed node behind a film.
"""

import numpy as np

from ...model.case import Case, behind_a_film
from ...model.geometry.channel import Channel
from ...model.protocol import Inlet
from ...model.readout import levelled
from ...model.solver import SolverFactory
from ...numerics.forecast.forecast import film_coefficients
from ..data.observations import Observations
from .response_table import Node, Source


def make_scout(case: Case, data: Observations, make_film_solver: SolverFactory) -> Source | None:
    """None if the case is itself a film."""
    if not isinstance(case.transport, Channel):
        return None
    coefficients, inlets = [float(film_coefficients(own).min()) for own in case.channels], _held(case, data.times[-1])
    distinct = case.sensor_count if case.network.sensors else 1
    films = [behind_a_film(case, sensor, coefficients, inlets) for sensor in range(distinct)]
    solvers, scales = [make_film_solver(own) for own in films], levelled(case, data.unit, np.ones(case.sensor_count))
    # A film knows nothing of the front, so a sample taken while that passes is read once it has.
    channel = case.transport.regimes[0]
    forming = channel.depletion_thickness**2 / channel.diffusivity
    passed = 2 * (channel.transit_time * np.array(channel.spans)[:, 1] / channel.length + forming)
    switches = np.append(-np.inf, case.switches if case.transport.mean_velocity else [])
    sampled = data.sample_times - case.fit.delay
    latest = switches[np.searchsorted(switches, sampled) - 1]
    times, where = np.unique(np.maximum(sampled, latest + passed[data.sensors]), return_inverse=True)

    def scout(x: float) -> Node:
        found = []
        for film, solver in zip(films, solvers, strict=True):
            response = solver.solve(film.with_concentration(np.exp(x)), times, sensitivity=True)
            found.append((response.values - film.resting_signal, response.sensitivity))
        departure, slope = np.array(found)[data.sensors % distinct, :, where, 0].T * scales[data.sensors]
        return departure, slope

    return scout


def _held(case: Case, end: float) -> list[Inlet]:
    """The levels over the sensors: the inlet's while the liquid flows, and while it rests, those that it last had."""
    line, rates = case.timeline(end), case.channel.flow_rates
    levels = [np.array([inlet.initial for inlet in case.inlets])]
    for flow, target in zip(line.flows, line.targets, strict=True):
        # With no flow at all, diffusion from the inlet is all that can feed an empty chamber.
        levels.append(target if rates[flow] else levels[-1] if rates[0] else np.maximum(levels[-1], target))
    pairs = zip(case.inlets, np.transpose(levels[1:]), strict=True)
    return [Inlet(inlet.concentration, tuple(line.starts), tuple(own)) for inlet, own in pairs]

"""The linear solve of an implicit step on `Wakes`, by block Gauss-Seidel sweeps over the sensors.

Each sensor's own wake is eliminated exactly, and the others' are taken as they stand, sensor after sensor along the
flow. One sweep is exact if no wake reaches a sensor upstream. Every sweep conserves mass, converged or not.
In these loops f and g are fields, and k is a sensor. A slice such as `x[f, 0, k * states :]` is left open at its end,
and only its first entries are used: here, the states of sensor k's wake.
"""

from typing import NamedTuple

import numpy as np

from ...numerics.kinetics.dense import invert
from ...numerics.runtime.jit import compiled
from .wakes import Wakes

#: Only a guard. If the sweeps have not settled by then, Newton's iteration goes on from where they are.
_MOST_SWEEPS = 200
#: Sweeps stop when what is left is this share of the first one's change. The value is empirical.
_SETTLED = 0.02
#: A change under this is rounding, since the fields are scaled to be of order one.
_ROUNDING = 1e-15


class WakeFactors(NamedTuple):
    """The factorisation of each sensor's own wake, and of the inlet's field."""

    inverses: np.ndarray  # [field, sensor, state, state]: of I + c transport
    responses: np.ndarray  # [field, sensor, node, state]: how far the states fall for an uptake of 1 there
    wall_responses: np.ndarray  # [field, sensor, node, node]: how far the wall's values then fall
    wall_inverses: np.ndarray  # [sensor, node and field, node and field]: of I + wall_responses robin
    supply_inverses: np.ndarray  # [field, state, state]: of I + c supply
    # The rest is scratch space.
    undisturbed: np.ndarray  # [field, sensor, state]: the wakes if there were no uptake
    ambient: np.ndarray  # [node, field]: the wall's values without the Robin terms and the other sensors' wakes
    wall_rhs: np.ndarray  # [node and field], of one sensor
    incoming: np.ndarray  # [link and state]: the wakes that reach one sensor


def new_factors(wakes: Wakes) -> WakeFactors:
    """Allocate the factors of a system."""
    fields, _, sensors, nodes, states = wakes.sinks.shape
    inlet_states = wakes.load.shape[2]
    return WakeFactors(
        inverses=np.zeros((fields, sensors, states, states)),
        responses=np.zeros((fields, sensors, nodes, states)),
        wall_responses=np.zeros((fields, sensors, nodes, nodes)),
        wall_inverses=np.zeros((sensors, nodes * fields, nodes * fields)),
        supply_inverses=np.zeros((fields, inlet_states, inlet_states)),
        undisturbed=np.zeros((fields, sensors, states)),
        ambient=np.zeros((sensors * nodes, fields)),
        wall_rhs=np.zeros(nodes * fields),
        incoming=np.zeros(sensors * states),
    )


@compiled
def _invert_implicit(transport: np.ndarray, c: float, out: np.ndarray) -> None:
    """Fill `out` with the inverse of I + c transport."""
    for i in range(len(out)):
        for j in range(len(out)):
            identity = 1.0 if i == j else 0.0
            out[i, j] = identity + c * transport[i, j]
    invert(out)


@compiled
def factorise(factors: WakeFactors, wakes: Wakes, flow: int, c: float, robin: np.ndarray) -> None:
    """Do as `elimination.factorise` does, for each sensor by itself."""
    fields, _, sensors, nodes, states = wakes.sinks.shape
    for f in range(fields):
        _invert_implicit(wakes.supply[f, flow], c, factors.supply_inverses[f])
        for k in range(sensors):
            inverse, responses, matrix = factors.inverses[f, k], factors.responses[f, k], factors.wall_inverses[k]
            sinks, self_link = wakes.sinks[f, flow, k], wakes.first_links[k]
            _invert_implicit(wakes.transport[f, flow, k], c, inverse)
            for sink in range(nodes):
                for i in range(states):
                    total = 0.0
                    for j in range(states):
                        total += inverse[i, j] * sinks[sink, j]
                    responses[sink, i] = c * total
                for node in range(nodes):
                    total = 0.0
                    for j in range(states):
                        total += wakes.probes[f, node, self_link, j] * responses[sink, j]
                    factors.wall_responses[f, k, node, sink] = total
                    for g in range(fields):
                        identity = 1.0 if node == sink and f == g else 0.0
                        matrix[node * fields + f, sink * fields + g] = identity + total * robin[k * nodes + sink, f, g]
    for k in range(sensors):
        invert(factors.wall_inverses[k])


@compiled
def solve(
    factors: WakeFactors,
    wakes: Wakes,
    flow: int,
    c: float,
    robin: np.ndarray,
    base: np.ndarray,
    levels: np.ndarray,
    source: np.ndarray,
    x: np.ndarray,
    a: np.ndarray,
) -> None:
    """Do as `elimination.solve` does. The states in `x` are the first guess."""
    _solve_ambient(factors, wakes, flow, c, base, levels, source, x)
    first_change = previous_change = 0.0
    for sweep in range(_MOST_SWEEPS):
        change = _sweep(factors, wakes, robin, source, x, a)
        if not wakes.mutual or change < _ROUNDING:
            return
        if sweep == 0:
            first_change = change
        elif change**2 <= _SETTLED * first_change * (previous_change - change):
            # If the changes fall geometrically, change^2 / (previous_change - change) is left.
            return
        previous_change = change


@compiled
def _solve_ambient(
    factors: WakeFactors,
    wakes: Wakes,
    flow: int,
    c: float,
    base: np.ndarray,
    levels: np.ndarray,
    source: np.ndarray,
    x: np.ndarray,
) -> None:
    """Solve for what no sweep changes: the inlet's field in `x`, and the factors' `undisturbed` and `ambient`."""
    fields, _, sensors, nodes, states = wakes.sinks.shape
    inlet_states = wakes.load.shape[2]
    undisturbed = factors.undisturbed
    for f in range(fields):
        inlet_base = base[f, 0, sensors * states :]
        inlet_field = x[f, 0, sensors * states :]
        level = c * levels[f]
        for i in range(inlet_states):
            total = 0.0
            for j in range(inlet_states):
                total += factors.supply_inverses[f, i, j] * (inlet_base[j] + level * wakes.load[f, flow, j])
            inlet_field[i] = total
        for k in range(sensors):
            wake_base = base[f, 0, k * states :]
            self_link = wakes.first_links[k]
            for i in range(states):
                total = 0.0
                for j in range(states):
                    total += factors.inverses[f, k, i, j] * wake_base[j]
                undisturbed[f, k, i] = total
            sensor_source = source[k * nodes :]
            for node in range(nodes):
                total = 0.0
                for j in range(inlet_states):
                    total += wakes.inlet_probes[f, k * nodes + node, j] * inlet_field[j]
                for j in range(states):
                    total += wakes.probes[f, node, self_link, j] * undisturbed[f, k, j]
                for j in range(nodes):
                    total -= factors.wall_responses[f, k, node, j] * sensor_source[j, f]
                factors.ambient[k * nodes + node, f] = total


@compiled
def _sweep(
    factors: WakeFactors, wakes: Wakes, robin: np.ndarray, source: np.ndarray, x: np.ndarray, a: np.ndarray
) -> float:
    """Update each sensor's wall values and wake in turn. Returns the summed change at the sensors' last nodes."""
    fields, _, sensors, nodes, states = wakes.sinks.shape
    probes, wall_rhs, incoming = wakes.probes, factors.wall_rhs, factors.incoming
    change = 0.0
    for place in range(sensors):
        k = wakes.order[place]
        self_link = wakes.first_links[k]
        other_links = wakes.first_links[k + 1] - self_link - 1
        for f in range(fields):
            # Side by side, the wakes that reach a sensor are read by one long product for each node.
            for link in range(other_links):
                wake = x[f, 0, wakes.sources[self_link + 1 + link] * states :]
                slot = incoming[link * states :]
                for j in range(states):
                    slot[j] = wake[j]
            for node in range(nodes):
                row = probes[f, node, self_link + 1 :].flat
                total = factors.ambient[k * nodes + node, f]
                for j in range(other_links * states):
                    total += row[j] * incoming[j]
                wall_rhs[node * fields + f] = total
        for node in range(nodes):
            for f in range(fields):
                total = 0.0
                for j in range(nodes * fields):
                    total += factors.wall_inverses[k, node * fields + f, j] * wall_rhs[j]
                a[k * nodes + node, f] = total
        for f in range(fields):
            wake = x[f, 0, k * states :]
            # `shift` becomes the old wake less the new one, read at the sensor's last node.
            shift = 0.0
            for i in range(states):
                shift += probes[f, nodes - 1, self_link, i] * wake[i]
                wake[i] = factors.undisturbed[f, k, i]
            for node in range(nodes):
                uptake = source[k * nodes + node, f]
                for g in range(fields):
                    uptake += robin[k * nodes + node, f, g] * a[k * nodes + node, g]
                for i in range(states):
                    wake[i] -= uptake * factors.responses[f, k, node, i]
            for i in range(states):
                shift -= probes[f, nodes - 1, self_link, i] * wake[i]
            change += abs(shift)
    return change

"""The compiled linear solves of an implicit step on `Wakes`.

Each sensor's own wake is eliminated exactly, and the others' are taken as they stand, sensor after sensor along the
flow. One sweep is exact if none starves another upstream. Every sweep conserves mass, converged or not.
"""

from typing import NamedTuple

import numpy as np

from ...numerics.kinetics.dense import invert
from ...numerics.runtime.jit import compiled
from .wakes import Wakes

_MOST_SWEEPS = 200
#: Sweeps stop when what is left is this share of the first one's change.
_SETTLED = 0.02


class Factors(NamedTuple):
    inverses: np.ndarray  # [field, sensor, state, state]: of I + c transport
    responses: np.ndarray  # [field, sensor, node, state]: how far the states fall for an uptake of 1 there
    own: np.ndarray  # [field, sensor, node, node]: how far the wall's values then do
    meeting: np.ndarray  # [sensor, node and field, node and field]: the inverse of I + own robin
    supply: np.ndarray  # [field, state, state]: the inverse of I + c supply
    free: np.ndarray  # [field, sensor, state]: room for the states with no uptake
    ambient: np.ndarray  # [node, field]: and for the wall's values with neither uptake nor other wakes


def new_factors(wakes: Wakes) -> Factors:
    (fields, _, count, nodes, states), fed = wakes.sinks.shape, wakes.load.shape[2]
    return Factors(
        np.zeros((fields, count, states, states)),
        np.zeros((fields, count, nodes, states)),
        np.zeros((fields, count, nodes, nodes)),
        np.zeros((count, nodes * fields, nodes * fields)),
        np.zeros((fields, fed, fed)),
        np.zeros((fields, count, states)),
        np.zeros((count * nodes, fields)),
    )


@compiled
def _implicit(transport: np.ndarray, c: float, out: np.ndarray) -> None:
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = (i == j) + c * transport[i, j]
    invert(out)


@compiled
def factorise(wakes: Wakes, flow: int, c: float, robin: np.ndarray, factors: Factors) -> None:
    fields, _, count, nodes, states = wakes.sinks.shape
    for f in range(fields):
        _implicit(wakes.supply[f, flow], c, factors.supply[f])
        for k in range(count):
            inverse, responses, link = factors.inverses[f, k], factors.responses[f, k], wakes.starts[k]
            _implicit(wakes.transport[f, flow, k], c, inverse)
            sinks, meeting = wakes.sinks[f, flow, k], factors.meeting[k]
            for node in range(nodes):
                for i in range(states):
                    total = 0.0
                    for j in range(states):
                        total += inverse[i, j] * sinks[node, j]
                    responses[node, i] = c * total
                for seen in range(nodes):
                    total = 0.0
                    for j in range(states):
                        total += wakes.probes[f, seen, link, j] * responses[node, j]
                    factors.own[f, k, seen, node] = total
                    for g in range(fields):
                        same = seen == node and f == g
                        meeting[seen * fields + f, node * fields + g] = same + total * robin[k * nodes + node, f, g]
    for k in range(count):
        invert(factors.meeting[k])


@compiled
def solve(
    wakes: Wakes,
    flow: int,
    factors: Factors,
    c: float,
    robin: np.ndarray,
    base: np.ndarray,
    levels: np.ndarray,
    source: np.ndarray,
    x: np.ndarray,
    a: np.ndarray,
) -> None:
    """As `elimination.solve`. The states in `x` are the first guess."""
    (fields, _, count, nodes, states), fed = wakes.sinks.shape, wakes.load.shape[2]
    inverses, responses, own, meeting, supply, free, ambient = factors
    probes, starts, sources, load, reach = wakes.probes, wakes.starts, wakes.sources, wakes.load, wakes.reach
    last, seen, reaching = count * states, np.zeros(nodes * fields), np.zeros(count * states)
    for f in range(fields):
        given, field, level = base[f, 0], x[f, 0], c * levels[f]
        for i in range(fed):
            total = 0.0
            for j in range(fed):
                total += supply[f, i, j] * (given[last + j] + level * load[f, flow, j])
            field[last + i] = total
        brought = field[last:]
        for k in range(count):
            past = given[k * states :]
            for i in range(states):
                total = 0.0
                for j in range(states):
                    total += inverses[f, k, i, j] * past[j]
                free[f, k, i] = total
            for node in range(nodes):
                total = 0.0
                for j in range(fed):
                    total += reach[f, k * nodes + node, j] * brought[j]
                for j in range(states):
                    total += probes[f, node, starts[k], j] * free[f, k, j]
                for j in range(nodes):
                    total -= own[f, k, node, j] * source[k * nodes + j, f]
                ambient[k * nodes + node, f] = total

    first = before = 0.0
    for sweep in range(_MOST_SWEEPS):
        change = 0.0
        for place in range(count):
            k = wakes.order[place]
            for f in range(fields):
                # Side by side, the wakes that reach a sensor are read by one long product for each node.
                others = starts[k + 1] - starts[k] - 1
                for link in range(others):
                    wake = x[f, 0, sources[starts[k] + 1 + link] * states :]
                    for j in range(states):
                        reaching[link * states + j] = wake[j]
                for node in range(nodes):
                    row = probes[f, node, starts[k] + 1 : starts[k + 1]].reshape(others * states)
                    total = ambient[k * nodes + node, f]
                    for j in range(len(row)):
                        total += row[j] * reaching[j]
                    seen[node * fields + f] = total
            for node in range(nodes):
                for f in range(fields):
                    total = 0.0
                    for j in range(nodes * fields):
                        total += meeting[k, node * fields + f, j] * seen[j]
                    a[k * nodes + node, f] = total
            for f in range(fields):
                wake, mean = x[f, 0, k * states :], 0.0
                for i in range(states):
                    mean += probes[f, nodes - 1, starts[k], i] * wake[i]
                    wake[i] = free[f, k, i]
                for node in range(nodes):
                    uptake = source[k * nodes + node, f]
                    for g in range(fields):
                        uptake += robin[k * nodes + node, f, g] * a[k * nodes + node, g]
                    for i in range(states):
                        wake[i] -= uptake * responses[f, k, node, i]
                for i in range(states):
                    mean -= probes[f, nodes - 1, starts[k], i] * wake[i]
                change += abs(mean)
        first = first if sweep else change
        if not wakes.mutual or change < 1e-15 or (sweep and change**2 <= _SETTLED * first * (before - change)):
            return
        before = change

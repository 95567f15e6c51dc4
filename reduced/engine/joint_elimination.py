"""The solves of `elimination` with all fields in one chain, which is the cheaper way for a long one."""

import numpy as np

from ...numerics.kinetics.dense import invert, multiply
from ...numerics.runtime.jit import compiled
from .blocks import Blocks


@compiled
def factorise_jointly(
    blocks: Blocks, flow: int, c: float, robin: np.ndarray, inverses: np.ndarray, couplings: np.ndarray
) -> None:
    """Both are [block, field and state, field and state]."""
    (fields, count, nodes, states), size = blocks.probes.shape, inverses.shape[1]
    transport, sinks, probes, band = blocks.transport, blocks.sinks, blocks.probes, np.zeros((size, size))
    for k in range(count):
        pivot = inverses[k]
        for f in range(fields):
            first, last = f * states, (f + 1) * states
            if k:
                multiply(transport[f, flow, 0, k], couplings[k - 1, first:last], pivot[first:last])
            for i in range(states):
                row = pivot[f * states + i]
                for j in range(size):
                    row[j] = (j == f * states + i) - (c * c * row[j] if k else 0.0)
                for j in range(states):
                    row[f * states + j] += c * transport[f, flow, 1, k, i, j]
                    band[f * states + i, f * states + j] = transport[f, flow, 2, k, i, j]
                for g in range(fields):
                    for node in range(nodes):
                        weight = c * robin[k * nodes + node, f, g] * sinks[f, flow, k, node, i]
                        for j in range(states):
                            row[g * states + j] += weight * probes[g, k, node, j]
        invert(pivot)
        multiply(pivot, band, couplings[k])


@compiled
def solve_jointly(
    blocks: Blocks,
    flow: int,
    inverses: np.ndarray,
    couplings: np.ndarray,
    c: float,
    base: np.ndarray,
    levels: np.ndarray,
    source: np.ndarray,
    x: np.ndarray,
    a: np.ndarray,
) -> None:
    (fields, count, nodes, states), size = blocks.probes.shape, inverses.shape[1]
    transport, load, sinks, probes = blocks.transport, blocks.load, blocks.sinks, blocks.probes
    rhs, joint = np.zeros(size), np.zeros((count + 1, size))
    for k in range(count):
        for f in range(fields):
            before = joint[k - 1 if k else count, f * states :]
            for i in range(states):
                total = levels[f] * load[f, flow, k, i]
                for j in range(states):
                    total -= transport[f, flow, 0, k, i, j] * before[j]
                for node in range(nodes):
                    total -= sinks[f, flow, k, node, i] * source[k * nodes + node, f]
                rhs[f * states + i] = base[f, k, i] + c * total
        for i in range(size):
            total = 0.0
            for j in range(size):
                total += inverses[k, i, j] * rhs[j]
            joint[k, i] = total
    for k in range(count - 1, -1, -1):
        for i in range(size):
            total = 0.0
            for j in range(size):
                total += couplings[k, i, j] * joint[k + 1, j]
            joint[k, i] -= c * total
            x[i // states, k, i % states] = joint[k, i]
        for f in range(fields):
            for node in range(nodes):
                total = 0.0
                for j in range(states):
                    total += probes[f, k, node, j] * x[f, k, j]
                a[k * nodes + node, f] = total

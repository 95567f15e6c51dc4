"""The compiled linear solves of an implicit step on `Blocks`.

Each field's chain is eliminated by itself, with its own Robin term. The terms by which fields meet act only at the
wall nodes, and are added by Woodbury's formula. So several fields cost about their sum, and not its cube. That
formula's cost is the cube of the number of nodes, so a long chain takes all fields at once instead.
"""

from typing import NamedTuple

import numpy as np

from ...numerics.kinetics.dense import copy, invert, multiply
from ...numerics.runtime.jit import compiled
from .blocks import Blocks
from .joint_elimination import factorise_jointly, solve_jointly


class Factors(NamedTuple):
    """The last two are empty for a single field, and for several that are taken as one."""

    inverses: np.ndarray  # [field, block, state, state]: of the pivots
    couplings: np.ndarray  # their products with the downstream blocks
    responses: np.ndarray  # [field, block, state, node]: how far the states fall for an uptake of 1 there
    meeting: np.ndarray  # [node and field, node and field]: from wall values without the cross terms to those with


def new_factors(blocks: Blocks) -> Factors:
    fields, count, states = blocks.uniform.shape
    if 3 * count * states**3 < len(blocks.shares) ** 3:
        fields, states = 1, fields * states
    nodes = len(blocks.shares) if fields > 1 else 0
    return Factors(
        np.zeros((fields, count, states, states)),
        np.zeros((fields, count, states, states)),
        np.zeros((fields, count, states, nodes)),
        np.zeros((nodes * fields, nodes * fields)),
    )


@compiled
def factorise(blocks: Blocks, flow: int, c: float, robin: np.ndarray, factors: Factors) -> None:
    """Of I + c (transport + sinks^T robin probes)."""
    fields, count, nodes, states = blocks.probes.shape
    if len(factors.inverses) < fields:
        factorise_jointly(blocks, flow, c, robin, factors.inverses[0], factors.couplings[0])
        return
    for f in range(fields):
        transport, sinks, probes = blocks.transport[f, flow], blocks.sinks[f, flow], blocks.probes[f]
        for k in range(count):
            pivot = factors.inverses[f, k]
            if k:
                multiply(transport[0, k], factors.couplings[f, k - 1], pivot)
            for i in range(states):
                for j in range(states):
                    pivot[i, j] = (i == j) + c * (transport[1, k, i, j] - (c * pivot[i, j] if k else 0.0))
                for node in range(nodes):
                    weight = c * robin[k * nodes + node, f, f] * sinks[k, node, i]
                    for j in range(states):
                        pivot[i, j] += weight * probes[k, node, j]
            invert(pivot)
            if k < count - 1:
                multiply(pivot, transport[2, k], factors.couplings[f, k])
    if fields > 1:
        _factorise_meeting(blocks, flow, c, robin, factors)


@compiled
def _factorise_meeting(blocks: Blocks, flow: int, c: float, robin: np.ndarray, factors: Factors) -> None:
    (fields, count, nodes, states), meeting = blocks.probes.shape, factors.meeting
    rhs, seen = np.zeros((states, count * nodes)), np.zeros((nodes, count * nodes))
    for f in range(fields):
        responses = factors.responses[f]
        for k in range(count):
            if k:
                multiply(blocks.transport[f, flow, 0, k], responses[k - 1], rhs)
            for i in range(states):
                for j in range(count * nodes):
                    rhs[i, j] = -c * rhs[i, j] if k else 0.0
                for node in range(nodes):
                    rhs[i, k * nodes + node] += c * blocks.sinks[f, flow, k, node, i]
            multiply(factors.inverses[f, k], rhs, responses[k])
        for k in range(count - 1, -1, -1):
            if k < count - 1:
                multiply(factors.couplings[f, k], responses[k + 1], rhs)
                for i in range(states):
                    for j in range(count * nodes):
                        responses[k, i, j] -= c * rhs[i, j]
            multiply(blocks.probes[f, k], responses[k], seen)
            for node in range(nodes):
                row = (k * nodes + node) * fields + f
                for j in range(count * nodes):
                    for g in range(fields):
                        meeting[row, j * fields + g] = seen[node, j] * robin[j, f, g] if g != f else 0.0
                meeting[row, row] = 1.0
    invert(meeting)


@compiled
def solve(
    blocks: Blocks,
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
    """Fill `x`, and its wall values `a`, from the right-hand side base + c (load * level - sinks^T source)."""
    transport, load, sinks, probes = blocks.transport, blocks.load, blocks.sinks, blocks.probes
    inverses, couplings = factors.inverses, factors.couplings
    fields, count, nodes, states = probes.shape
    if len(inverses) < fields:
        solve_jointly(blocks, flow, inverses[0], couplings[0], c, base, levels, source, x, a)
        return
    rhs = np.zeros(states)
    for f in range(fields):
        for k in range(count):
            for i in range(states):
                total = levels[f] * load[f, flow, k, i]
                if k:
                    for j in range(states):
                        total -= transport[f, flow, 0, k, i, j] * x[f, k - 1, j]
                for node in range(nodes):
                    total -= sinks[f, flow, k, node, i] * source[k * nodes + node, f]
                rhs[i] = base[f, k, i] + c * total
            for i in range(states):
                total = 0.0
                for j in range(states):
                    total += inverses[f, k, i, j] * rhs[j]
                x[f, k, i] = total
        for k in range(count - 1, -1, -1):
            for i in range(states if k < count - 1 else 0):
                total = 0.0
                for j in range(states):
                    total += couplings[f, k, i, j] * x[f, k + 1, j]
                x[f, k, i] -= c * total
            for node in range(nodes):
                total = 0.0
                for j in range(states):
                    total += probes[f, k, node, j] * x[f, k, j]
                a[k * nodes + node, f] = total
    if fields > 1:
        _meet(factors, robin, x, a)


@compiled
def _meet(factors: Factors, robin: np.ndarray, x: np.ndarray, a: np.ndarray) -> None:
    (fields, count, states), nodes = x.shape, len(a)
    apart, uptake, meeting, responses = np.zeros(a.size), np.zeros(nodes), factors.meeting, factors.responses
    copy(a, apart)
    for i in range(len(apart)):
        total = 0.0
        for j in range(len(apart)):
            total += meeting[i, j] * apart[j]
        a[i // fields, i % fields] = total
    for f in range(fields):
        for node in range(nodes):
            uptake[node] = 0.0
            for g in range(fields):
                if g != f:
                    uptake[node] += robin[node, f, g] * a[node, g]
        for k in range(count):
            for i in range(states):
                total = 0.0
                for node in range(nodes):
                    total += responses[f, k, i, node] * uptake[node]
                x[f, k, i] -= total

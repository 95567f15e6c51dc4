"""Block tridiagonal elimination of each field's chain in `Blocks`, with that field's own Robin term.

For a single field this is the whole linear solve of an implicit step. `woodbury` adds what couples several fields.
In these loops f is a field, k a block, and i and j are states. `mass_action` explains c, `robin` and `source`.
"""

from typing import NamedTuple

import numpy as np

from ...numerics.kinetics.dense import invert, multiply
from ...numerics.runtime.jit import compiled
from .blocks import DIAGONAL, DOWNSTREAM, UPSTREAM, Blocks


class ChainFactors(NamedTuple):
    """The factorisation of each field's chain."""

    inverses: np.ndarray  # [field, block, state, state]: of the pivots
    couplings: np.ndarray  # [field, block, state, state]: their products with the downstream blocks
    rhs: np.ndarray  # [state]: scratch space


def new_factors(blocks: Blocks) -> ChainFactors:
    """Allocate the factors of a system."""
    fields, block_count, states = blocks.uniform.shape
    shape = fields, block_count, states, states
    return ChainFactors(inverses=np.zeros(shape), couplings=np.zeros(shape), rhs=np.zeros(states))


@compiled
def factorise(factors: ChainFactors, blocks: Blocks, flow: int, c: float, robin: np.ndarray) -> None:
    """Factorise I + c (transport + sinks^T robin probes) into `factors`, at the flow numbered `flow`."""
    fields, block_count, nodes, states = blocks.probes.shape
    for f in range(fields):
        transport, sinks, probes = blocks.transport[f, flow], blocks.sinks[f, flow], blocks.probes[f]
        for k in range(block_count):
            pivot = factors.inverses[f, k]
            # `pivot` first holds what eliminating the block upstream takes away. That product lacks both factors of c.
            if k:
                multiply(transport[UPSTREAM, k], factors.couplings[f, k - 1], pivot)
            for i in range(states):
                for j in range(states):
                    identity = 1.0 if i == j else 0.0
                    eliminated = c * pivot[i, j] if k else 0.0
                    pivot[i, j] = identity + c * (transport[DIAGONAL, k, i, j] - eliminated)
                for node in range(nodes):
                    weight = c * robin[k * nodes + node, f, f] * sinks[k, node, i]
                    for j in range(states):
                        pivot[i, j] += weight * probes[k, node, j]
            invert(pivot)
            if k < block_count - 1:
                multiply(pivot, transport[DOWNSTREAM, k], factors.couplings[f, k])


@compiled
def solve(
    factors: ChainFactors,
    blocks: Blocks,
    flow: int,
    c: float,
    robin: np.ndarray,
    base: np.ndarray,
    levels: np.ndarray,
    source: np.ndarray,
    x: np.ndarray,
    a: np.ndarray,
) -> None:
    """Solve for the right-hand side base + c (load * level - sinks^T source), with the inlet at `levels[field]`.

    The states go into `x`, which like `base` is [field, block, state]. Their values at the wall go into `a`, which like
    `source` is [node, field]. The `robin` term is already in the factors.
    """
    transport, load, sinks, probes = blocks.transport, blocks.load, blocks.sinks, blocks.probes
    inverses, couplings, rhs = factors
    fields, block_count, nodes, states = probes.shape
    for f in range(fields):
        # Eliminate down the chain.
        for k in range(block_count):
            for i in range(states):
                total = levels[f] * load[f, flow, k, i]
                if k:
                    for j in range(states):
                        total -= transport[f, flow, UPSTREAM, k, i, j] * x[f, k - 1, j]
                for node in range(nodes):
                    total -= sinks[f, flow, k, node, i] * source[k * nodes + node, f]
                rhs[i] = base[f, k, i] + c * total
            for i in range(states):
                total = 0.0
                for j in range(states):
                    total += inverses[f, k, i, j] * rhs[j]
                x[f, k, i] = total
        # Substitute back up it, and read the wall.
        for k in range(block_count - 1, -1, -1):
            if k < block_count - 1:
                for i in range(states):
                    total = 0.0
                    for j in range(states):
                        total += couplings[f, k, i, j] * x[f, k + 1, j]
                    x[f, k, i] -= c * total
            for node in range(nodes):
                total = 0.0
                for j in range(states):
                    total += probes[f, k, node, j] * x[f, k, j]
                a[k * nodes + node, f] = total

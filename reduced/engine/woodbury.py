"""The linear solve of an implicit step for several fields in `Blocks`, by Woodbury's formula.

`elimination` solves each field's chain by itself. The terms by which fields meet act only at the wall nodes, and are
added here as a correction. So several fields cost about their sum, and not its cube. In these loops f and g are
fields, and k is a block.
"""

from typing import NamedTuple

import numpy as np

from ...numerics.kinetics.dense import copy, invert, multiply
from ...numerics.runtime.jit import compiled
from . import elimination
from .blocks import UPSTREAM, Blocks
from .elimination import ChainFactors


class WoodburyFactors(NamedTuple):
    """The factorisation of each field's chain, and of the correction. A node here is any of the whole wall."""

    chains: ChainFactors
    responses: np.ndarray  # [field, block, state, node]: how far the states fall for an uptake of 1 there
    correction: np.ndarray  # [node and field, node and field]: from wall values without the cross terms to those with
    # The rest is scratch space.
    block_rhs: np.ndarray  # [state, node]
    wall_responses: np.ndarray  # [node of one block, node]
    uncoupled: np.ndarray  # [node and field]
    uptake: np.ndarray  # [node]


def new_factors(blocks: Blocks) -> WoodburyFactors:
    """Allocate the factors of a system."""
    fields, block_count, nodes, states = blocks.probes.shape
    all_nodes = block_count * nodes
    return WoodburyFactors(
        chains=elimination.new_factors(blocks),
        responses=np.zeros((fields, block_count, states, all_nodes)),
        correction=np.zeros((all_nodes * fields, all_nodes * fields)),
        block_rhs=np.zeros((states, all_nodes)),
        wall_responses=np.zeros((nodes, all_nodes)),
        uncoupled=np.zeros(all_nodes * fields),
        uptake=np.zeros(all_nodes),
    )


@compiled
def factorise(factors: WoodburyFactors, blocks: Blocks, flow: int, c: float, robin: np.ndarray) -> None:
    """Do as `elimination.factorise` does, with the Robin terms between fields too."""
    elimination.factorise(factors.chains, blocks, flow, c, robin)
    fields, block_count, nodes, states = blocks.probes.shape
    all_nodes = block_count * nodes
    rhs, wall_responses, correction = factors.block_rhs, factors.wall_responses, factors.correction
    for f in range(fields):
        # Solve the chain for an uptake at each node: first down it, and then back up.
        responses = factors.responses[f]
        for k in range(block_count):
            if k:
                multiply(blocks.transport[f, flow, UPSTREAM, k], responses[k - 1], rhs)
            for i in range(states):
                for j in range(all_nodes):
                    rhs[i, j] = -c * rhs[i, j] if k else 0.0
                for node in range(nodes):
                    rhs[i, k * nodes + node] += c * blocks.sinks[f, flow, k, node, i]
            multiply(factors.chains.inverses[f, k], rhs, responses[k])
        for k in range(block_count - 1, -1, -1):
            if k < block_count - 1:
                multiply(factors.chains.couplings[f, k], responses[k + 1], rhs)
                for i in range(states):
                    for j in range(all_nodes):
                        responses[k, i, j] -= c * rhs[i, j]
            multiply(blocks.probes[f, k], responses[k], wall_responses)
            for node in range(nodes):
                row = (k * nodes + node) * fields + f
                for j in range(all_nodes):
                    for g in range(fields):
                        correction[row, j * fields + g] = wall_responses[node, j] * robin[j, f, g] if g != f else 0.0
                correction[row, row] = 1.0
    invert(correction)


@compiled
def solve(
    factors: WoodburyFactors,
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
    """Do as `elimination.solve` does, with the Robin terms between fields too."""
    elimination.solve(factors.chains, blocks, flow, c, robin, base, levels, source, x, a)
    fields, block_count, states = x.shape
    all_nodes = len(a)
    uncoupled, uptake = factors.uncoupled, factors.uptake
    copy(a, uncoupled)
    for i in range(len(uncoupled)):
        total = 0.0
        for j in range(len(uncoupled)):
            total += factors.correction[i, j] * uncoupled[j]
        a[i // fields, i % fields] = total
    for f in range(fields):
        for node in range(all_nodes):
            uptake[node] = 0.0
            for g in range(fields):
                if g != f:
                    uptake[node] += robin[node, f, g] * a[node, g]
        for k in range(block_count):
            for i in range(states):
                total = 0.0
                for node in range(all_nodes):
                    total += factors.responses[f, k, i, node] * uptake[node]
                x[f, k, i] -= total

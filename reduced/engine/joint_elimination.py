"""The linear solve of an implicit step for several fields in `Blocks`, with all of them in one chain.

For a long chain this is cheaper than `woodbury`. A joint state is numbered field * states + state. In these loops f and
g are fields, and k is a block.
"""

from typing import NamedTuple

import numpy as np

from ...numerics.kinetics.dense import invert, multiply
from ...numerics.runtime.jit import compiled
from .blocks import DIAGONAL, DOWNSTREAM, UPSTREAM, Blocks


class JointFactors(NamedTuple):
    """The factorisation of the joint chain."""

    inverses: np.ndarray  # [block, joint state, joint state]: of the pivots
    couplings: np.ndarray  # [block, joint state, joint state]: their products with the downstream blocks
    # The rest is scratch space.
    downstream: np.ndarray  # [joint state, joint state]: zero between fields
    rhs: np.ndarray  # [joint state]
    solution: np.ndarray  # [block and one more, joint state]: the last row stays zero, for what is past either end


def new_factors(blocks: Blocks) -> JointFactors:
    """Allocate the factors of a system."""
    fields, block_count, states = blocks.uniform.shape
    size = fields * states
    return JointFactors(
        inverses=np.zeros((block_count, size, size)),
        couplings=np.zeros((block_count, size, size)),
        downstream=np.zeros((size, size)),
        rhs=np.zeros(size),
        solution=np.zeros((block_count + 1, size)),
    )


@compiled
def factorise(factors: JointFactors, blocks: Blocks, flow: int, c: float, robin: np.ndarray) -> None:
    """Do as `elimination.factorise` does, with the Robin terms between fields too."""
    transport, sinks, probes = blocks.transport, blocks.sinks, blocks.probes
    couplings, downstream = factors.couplings, factors.downstream
    fields, block_count, nodes, states = probes.shape
    for k in range(block_count):
        pivot = factors.inverses[k]
        for f in range(fields):
            first = f * states
            last = first + states
            # `pivot` first holds what eliminating the block upstream takes away. That product lacks both factors of c.
            if k:
                multiply(transport[f, flow, UPSTREAM, k], couplings[k - 1, first:last], pivot[first:last])
            for i in range(states):
                row = pivot[first + i]
                for j in range(len(row)):
                    identity = 1.0 if j == first + i else 0.0
                    row[j] = identity - (c * c * row[j] if k else 0.0)
                for j in range(states):
                    row[first + j] += c * transport[f, flow, DIAGONAL, k, i, j]
                    downstream[first + i, first + j] = transport[f, flow, DOWNSTREAM, k, i, j]
                for g in range(fields):
                    columns = row[g * states :]
                    for node in range(nodes):
                        weight = c * robin[k * nodes + node, f, g] * sinks[f, flow, k, node, i]
                        for j in range(states):
                            columns[j] += weight * probes[g, k, node, j]
        invert(pivot)
        multiply(pivot, downstream, couplings[k])


@compiled
def solve(
    factors: JointFactors,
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
    transport, load, sinks, probes = blocks.transport, blocks.load, blocks.sinks, blocks.probes
    inverses, couplings, _, rhs, solution = factors
    fields, block_count, nodes, states = probes.shape
    size = fields * states
    # Eliminate down the chain.
    for k in range(block_count):
        for f in range(fields):
            upstream = solution[k - 1 if k else block_count, f * states :]
            for i in range(states):
                total = levels[f] * load[f, flow, k, i]
                for j in range(states):
                    total -= transport[f, flow, UPSTREAM, k, i, j] * upstream[j]
                for node in range(nodes):
                    total -= sinks[f, flow, k, node, i] * source[k * nodes + node, f]
                rhs[f * states + i] = base[f, k, i] + c * total
        for i in range(size):
            total = 0.0
            for j in range(size):
                total += inverses[k, i, j] * rhs[j]
            solution[k, i] = total
    # Substitute back up it, and read the wall.
    for k in range(block_count - 1, -1, -1):
        for i in range(size):
            total = 0.0
            for j in range(size):
                total += couplings[k, i, j] * solution[k + 1, j]
            solution[k, i] -= c * total
        for f in range(fields):
            for i in range(states):
                x[f, k, i] = solution[k, f * states + i]
            for node in range(nodes):
                total = 0.0
                for j in range(states):
                    total += probes[f, k, node, j] * x[f, k, j]
                a[k * nodes + node, f] = total

"""How much memory a chip's solve will take, and how much the machines have.

The factors in the estimate were set from measured peaks. A reduction's *anchors* are the flow rates at which it keeps
assembled matrices.
"""

import platform
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from ...model.case import Case
from ..options import FemOptions
from .memory_limits import memory_limits, resident_memory

# What each rank's libraries take.
_LIBRARY_BYTES = 3.5e8
# What each entry of the transport matrix takes, in all its copies.
_BYTES_PER_ENTRY = 65
# What each entry takes in addition, for each of a reduction's anchors.
_BYTES_PER_ANCHOR_ENTRY = 45
# The shares by which `_BYTES_PER_ENTRY` grows with several solutes, and with several flow rates.
_GROWTH_WITH_SOLUTES = 0.5
_GROWTH_WITH_FLOW_RATES = 0.3
# A flow has three velocities at each node, and a pressure at each corner.
_FLOW_UNKNOWNS_PER_NODE = 3.1
_BYTES_PER_FLOW_ENTRY = 50
# Where the folders proc and sys are.
_SYSTEM_ROOT = Path("/")


class MeshSize(NamedTuple):
    """The counts on which the memory of a solve depends."""

    #: The unknowns of one solute.
    nodes: int
    #: About how many entries a row of the transport matrix has.
    row_entries: float
    #: Whether the mesh is flat or has few layers, so that LU factors fill in slowly.
    is_thin: bool
    #: The nodes of the velocity, or 0 if the flow is not computed.
    flow_nodes: int


def available_memory(comm: MPI.Comm) -> float:
    """Return the bytes that a run may use on all the ranks' machines, with what the ranks hold already.

    A rank is under several limits: its machine's, its cgroups' and its own. Each limit is split evenly among the ranks
    under it, and a rank may use the least of its shares. All ranks call this together.
    """
    machine = platform.node()
    limits = memory_limits(_SYSTEM_ROOT)
    shared_limits = comm.allgather({(machine, limit.name) for limit in limits})
    ranks_under = Counter(key for keys in shared_limits for key in keys)
    # `estimate_needs` counts the libraries, so those that are loaded already must not count twice.
    loaded = min(_LIBRARY_BYTES, resident_memory(_SYSTEM_ROOT) or _LIBRARY_BYTES)
    shares = []
    for limit in limits:
        ranks = 1 if limit.per_process else ranks_under[machine, limit.name]
        free = max(0.0, limit.total - limit.used)
        shares.append(min(limit.total / ranks, free / ranks + loaded))
    return float(sum(comm.allgather(min(shares))))


def estimate_needs(case: Case, size: MeshSize, options: FemOptions, ranks: int, anchors: int = 0) -> tuple[int, float]:
    """Estimate a solve's number of unknowns, and its peak memory in bytes over all ranks.

    `anchors` is the number of flow rates at which a reduction keeps assembled matrices. It is 0 for a plain solve.
    """
    unknowns = size.nodes * len(case.inlets)
    copies = 1.0
    if len(case.inlets) > 1:
        copies += _GROWTH_WITH_SOLUTES
    if len(case.program.distinct) > 1:
        copies += _GROWTH_WITH_FLOW_RATES
    transport_bytes = unknowns * size.row_entries * (_BYTES_PER_ENTRY * copies + _BYTES_PER_ANCHOR_ENTRY * anchors)
    if options.solver_kind == "direct" or not case.is_3d:
        transport_bytes += _factor_bytes(unknowns, size)

    # A row of the flow's matrix couples three components.
    flow_unknowns = _FLOW_UNKNOWNS_PER_NODE * size.flow_nodes
    flow_bytes = flow_unknowns * size.row_entries * 3 * _BYTES_PER_FLOW_ENTRY + 2 * _factor_bytes(flow_unknowns, size)
    # The flow's matrices are freed before those of transport are made.
    return unknowns, ranks * _LIBRARY_BYTES + max(transport_bytes, flow_bytes)


def _factor_bytes(unknowns: float, size: MeshSize) -> float:
    """Estimate the bytes in the LU factors of a matrix on this mesh, at 8 for each entry."""
    entries_per_row = size.row_entries * 3 * unknowns**0.1 if size.is_thin else 22 * unknowns ** (1 / 3)
    return unknowns * (8 * entries_per_row)

"""All fields of a case in one linear system: each solute in the bulk, and each mobile species at the wall nodes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ...model.geometry.channel import Channel
from ...numerics.transport import Discretisation, Transport

#: The matrices of other flow rates are kept for up to this many unknowns in all. It trades memory against assembly.
_MAX_CACHED_UNKNOWNS = 300_000


@dataclass(frozen=True, eq=False)
class BlockMatrices:
    """The block system's matrices at one flow rate, as this rank's rows.

    Both have one pattern, with room for the fields to meet at each wall node.
    """

    transports: list[Transport]  # for each solute
    mass: sparse.csr_array
    operator: sparse.csr_array

    @cached_property
    def balance_weights(self) -> np.ndarray:
        """The weights of the mass balance, as [uniform / backflow / outflow, unknown of each solute in turn]."""
        return np.hstack([np.array([solute.uniform, solute.backflow, solute.outflow]) for solute in self.transports])


class _Entries(NamedTuple):
    """Entries of both matrices of the system. Those at one place add up."""

    rows: np.ndarray  # on this rank
    columns: np.ndarray  # among all ranks' unknowns
    mass: np.ndarray
    operator: np.ndarray


class BlockSystem:
    """The block system: the numbering of all fields' unknowns, and their matrices at each flow rate.

    A rank holds its unknowns of each field in turn, the solutes first. All ranks call it together. `channels` has one
    entry for each solute, and `mobile_diffusivities` one for each mobile species, in m^2/s.

    Attributes:
        wall: The wall nodes on this rank.
        length: The unit of length, in m.
        size: The number of unknowns on this rank.
        unknowns: Their number on all ranks.
        parts: Each field's slice of this rank's unknowns.
        wall_unknowns: The unknown of each field at each wall node, as [node, field].
    """

    def __init__(
        self,
        comm: Any,
        discretisation: Discretisation,
        channels: Sequence[Channel],
        mobile_diffusivities: Sequence[float],
    ) -> None:
        self._discretisation = discretisation
        self._channels = channels
        self._mobile_diffusivities = mobile_diffusivities
        transports = self._transports(0)
        self.wall = transports[0].wall
        self.length = transports[0].length

        solute_count = len(channels)
        mobile_count = len(mobile_diffusivities)
        bulk_size = len(transports[0].load)
        node_count = len(self.wall.areas)
        # As [rank, field]: how many unknowns there are, and the first one's number among all.
        self._counts = np.array(comm.allgather([bulk_size] * solute_count + [node_count] * mobile_count))
        self._global_starts = (np.cumsum(self._counts) - self._counts.ravel()).reshape(self._counts.shape)
        self._rank_start = self._global_starts[comm.rank, 0]
        starts = self._global_starts[comm.rank] - self._rank_start
        counts = self._counts[comm.rank]
        self.size = int(counts.sum())
        self.unknowns = int(self._counts.sum())
        self.field_slices = [slice(start, start + count) for start, count in zip(starts, counts, strict=True)]

        # The trace is nodal, which makes the eliminated species a term of the node alone.
        within_fields = [self.wall.trace.indices] * solute_count + [np.arange(node_count)] * mobile_count
        self.wall_unknowns = starts + np.column_stack(within_fields).astype(np.intp)
        self._surface_diffusion = discretisation.surface_diffusion() if mobile_diffusivities else None
        self._cache = {0: self._matrices(transports)}

    def at(self, flow: int) -> BlockMatrices:
        """Return the matrices at one flow rate, which is given by its place in the channel's `flow_rates`."""
        if flow not in self._cache:
            if len(self._cache) * self.unknowns > _MAX_CACHED_UNKNOWNS:
                self._cache.popitem()
            self._cache[flow] = self._matrices(self._transports(flow))
        return self._cache[flow]

    def _transports(self, flow: int) -> list[Transport]:
        """Return each solute's transport. Solutes with the same diffusivity share one."""
        flow_rate = self._channels[0].flow_rates[flow]
        by_diffusivity: dict[float, Transport] = {}
        for channel in self._channels:
            if channel.diffusivity not in by_diffusivity:
                by_diffusivity[channel.diffusivity] = self._discretisation.transport(flow_rate, channel.diffusivity)
        return [by_diffusivity[channel.diffusivity] for channel in self._channels]

    def _matrices(self, transports: list[Transport]) -> BlockMatrices:
        if len(self.field_slices) == 1:
            return BlockMatrices(transports, transports[0].mass, transports[0].operator)
        entries = _Entries(*(np.concatenate(arrays) for arrays in zip(*self._blocks(transports), strict=True)))
        # As one complex matrix, both are sorted at once.
        places = (entries.rows.astype(PETSc.IntType), entries.columns.astype(PETSc.IntType))
        both = sparse.csr_array((entries.mass + 1j * entries.operator, places), (self.size, self.unknowns))
        indices = both.indices.astype(PETSc.IntType)
        row_starts = both.indptr.astype(PETSc.IntType)
        mass = sparse.csr_array((both.data.real.copy(), indices, row_starts), both.shape)
        operator = sparse.csr_array((both.data.imag.copy(), indices, row_starts), both.shape)
        return BlockMatrices(transports, mass, operator)

    def _blocks(self, transports: list[Transport]) -> list[_Entries]:
        """Return each field's entries, and zeros that leave room for the fields to meet at each wall node."""
        blocks = []
        for field, transport in enumerate(transports):
            rows, columns = self._places(field, transport.operator)
            blocks.append(_Entries(rows, columns, transport.mass.data, transport.operator.data))
        for field, diffusivity in enumerate(self._mobile_diffusivities, len(transports)):
            assert self._surface_diffusion is not None
            rows, columns = self._places(field, self._surface_diffusion)
            diffusion = diffusivity * self._surface_diffusion.data
            blocks.append(_Entries(rows, columns, np.zeros_like(diffusion), diffusion))
            # A mobile species' mass matrix is diagonal.
            rows = self.wall_unknowns[:, field]
            blocks.append(_Entries(rows, self._rank_start + rows, self.wall.areas, np.zeros(len(rows))))
        rows, columns = np.broadcast_arrays(
            self.wall_unknowns[:, :, None], self._rank_start + self.wall_unknowns[:, None]
        )
        blocks.append(_Entries(rows.ravel(), columns.ravel(), np.zeros(rows.size), np.zeros(rows.size)))
        return blocks

    def _places(self, field: int, matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """Return where the entries of one field's matrix go: rows on this rank, and columns among all."""
        part = self.field_slices[field]
        rows = np.repeat(np.arange(part.start, part.stop), np.diff(matrix.indptr))
        # The matrix numbers only this field's unknowns, rank after rank, so each rank's columns shift by one amount.
        counts = self._counts[:, field]
        rank_ends = np.cumsum(counts)
        shifts = self._global_starts[:, field] - (rank_ends - counts)
        column_ranks = np.searchsorted(rank_ends, matrix.indices, side="right")
        return rows, matrix.indices + shifts[column_ranks]

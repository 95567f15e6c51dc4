"""All fields of a case in one linear system: each solute in the bulk, and each mobile species at the wall nodes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ...model.geometry.channel import Channel
from ...numerics.transport import Discretisation, Transport

#: The matrices of other flow rates are kept for up to this many unknowns in all.
_MOST_KEPT = 300_000


@dataclass(frozen=True, eq=False)
class Stacked:
    """The system at one flow rate. Its two matrices have one pattern, with room for the fields to meet at each node."""

    transports: list[Transport]
    mass: sparse.csr_array
    operator: sparse.csr_array

    @cached_property
    def ends(self) -> np.ndarray:
        """What the ledger weighs all solutes by: `uniform`, `backflow` and `outflow`."""
        return np.hstack([np.array([own.uniform, own.backflow, own.outflow]) for own in self.transports])


class Stack:
    """A rank's unknowns are its own of each field in turn. All ranks call it together.

    `channels` has one entry for each solute, and `mobile` each mobile species' diffusivity.
    """

    def __init__(self, comm: Any, source: Discretisation, channels: Sequence[Channel], mobile: Sequence[float]) -> None:
        self._source, self._channels, self._mobile = source, channels, mobile
        transports = self._transports(0)
        self.wall, self.length, owned = transports[0].wall, transports[0].length, len(transports[0].load)
        nodes, solutes = len(self.wall.areas), len(channels)
        #: [rank, field]: how many unknowns it has, and the first one's number among all.
        self._counts = np.array(comm.allgather([owned] * solutes + [nodes] * len(mobile)))
        self._firsts = (np.cumsum(self._counts) - self._counts.ravel()).reshape(self._counts.shape)
        self._first, starts = self._firsts[comm.rank, 0], self._firsts[comm.rank] - self._firsts[comm.rank, 0]
        self.size, self.unknowns = int(self._counts[comm.rank].sum()), int(self._counts.sum())
        self.parts = [slice(start, start + count) for start, count in zip(starts, self._counts[comm.rank], strict=True)]
        #: [node, field]: the unknown there. A nodal trace makes the eliminated species a term of the node alone.
        self.wall_unknowns = starts + np.column_stack(
            [self.wall.trace.indices] * solutes + [np.arange(nodes)] * len(mobile)
        ).astype(np.intp)
        self._diffusion = source.surface_diffusion() if mobile else None
        self._kept = {0: self._stacked(transports)}

    def at(self, flow: int) -> Stacked:
        """For a place in the channel's `flow_rates`."""
        if flow not in self._kept:
            if len(self._kept) * self.unknowns > _MOST_KEPT:
                self._kept.popitem()
            self._kept[flow] = self._stacked(self._transports(flow))
        return self._kept[flow]

    def _transports(self, flow: int) -> list[Transport]:
        rate, distinct = self._channels[0].flow_rates[flow], dict.fromkeys(own.diffusivity for own in self._channels)
        made = {diffusivity: self._source.transport(rate, diffusivity) for diffusivity in distinct}
        return [made[own.diffusivity] for own in self._channels]

    def _stacked(self, transports: list[Transport]) -> Stacked:
        if len(self.parts) == 1:
            return Stacked(transports, transports[0].mass, transports[0].operator)
        # Each entry holds rows, columns, the mass matrix's values and the operator's.
        entries = [
            (*self._places(k, own.operator), own.mass.data, own.operator.data) for k, own in enumerate(transports)
        ]
        for field, diffusivity in enumerate(self._mobile, len(transports)):
            assert self._diffusion is not None
            values, own = diffusivity * self._diffusion.data, self.wall_unknowns[:, field]
            entries.append((*self._places(field, self._diffusion), np.zeros_like(values), values))
            entries.append((own, self._first + own, self.wall.areas, np.zeros(len(own))))
        rows, columns = np.broadcast_arrays(self.wall_unknowns[:, :, None], self._first + self.wall_unknowns[:, None])
        entries.append((rows.ravel(), columns.ravel(), np.zeros(rows.size), np.zeros(rows.size)))
        rows, columns, mass, operator = map(np.concatenate, zip(*entries, strict=True))
        # As one complex matrix, both are sorted at once.
        places = rows.astype(PETSc.IntType), columns.astype(PETSc.IntType)
        both = sparse.csr_array((mass + 1j * operator, places), (self.size, self.unknowns))
        pattern = both.indices.astype(PETSc.IntType), both.indptr.astype(PETSc.IntType)
        mass, operator = (
            sparse.csr_array((own.copy(), *pattern), both.shape) for own in (both.data.real, both.data.imag)
        )
        return Stacked(transports, mass, operator)

    def _places(self, field: int, matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """Where the entries of one field's matrix go: rows on this rank, and columns among all."""
        counts, part = self._counts[:, field], self.parts[field]
        ends = np.cumsum(counts)
        shifts = self._firsts[:, field] - (ends - counts)
        rows = np.repeat(np.arange(part.start, part.stop), np.diff(matrix.indptr))
        return rows, matrix.indices + shifts[np.searchsorted(ends, matrix.indices, side="right")]

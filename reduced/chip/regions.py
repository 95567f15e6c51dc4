"""Reducing a chip's fine matrices once: each sensor's region of the chamber gets a basis of its own.

The bases come from a proper orthogonal decomposition of training fields, in the energy that they dissipate or store.
Each holds a constant, so that every region conserves mass. Both sides are projected with the same basis.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ...model.geometry.channel import Channel
from ...model.solver import Progress
from ...model.surrogate import Reach, Reduction
from ...numerics.forecast.forecast import film_coefficients
from ...numerics.runtime.mpi import Halo, total
from ...numerics.transport import Anchored, Reducible
from ..projection import Scales
from .snapshots import EACH, at, fields, schedule


class _Regions:
    """Each unknown belongs to the sensor that is nearest."""

    def __init__(self, fine: Reducible, pattern: sparse.csr_array) -> None:
        comm, wall = fine.comm, fine.wall
        known = (np.concatenate(comm.allgather(own)) for own in (fine.points[wall.trace.indices], wall.sensors))
        points, sensors = known
        order = np.argsort(sensors, kind="stable")
        self.own = sensors[order][KDTree(points[order]).query(fine.points)[1]]
        self.count, self._comm = len(wall.sensor_areas), comm
        self.halo = Halo(comm, len(self.own), pattern.indices)
        reached = self.halo.extended(self.own)
        self.rows = [np.flatnonzero(self.own == k) for k in range(self.count)]
        self._columns, self._shape = self.halo.local(pattern.indices), (len(self.own), len(reached))
        numbered = sparse.csr_array((np.arange(pattern.nnz), self._columns, pattern.indptr), self._shape)
        #: For each pair of regions that touch on this rank: rows, columns, and the places of the entries between them.
        self._blocks: dict[tuple[int, int], tuple[np.ndarray, np.ndarray, sparse.csr_array]] = {}
        for k, rows in enumerate(self.rows):
            entries = numbered[rows].tocoo()
            owners = reached[entries.col]
            for other in np.unique(owners).tolist():
                chosen = owners == other
                here, there = (_renumbered(own[chosen]) for own in (entries.row, entries.col))
                places = sparse.csr_array((entries.data[chosen].astype(np.int32), (here[1], there[1])))
                self._blocks[k, other] = rows[here[0]], there[0], places
        every = {(k, k) for k in range(self.count)}.union(*comm.allgather(set(self._blocks)))
        self.pairs = np.array(sorted(every))

    def products(self, values: np.ndarray, vectors: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        """[pair, column, column]: of the matrix with these values, between columns that the halo has extended."""
        found = np.zeros((len(pairs), *vectors.shape[1:] * 2))
        for own, (row, column) in zip(found, pairs.tolist(), strict=True):
            if (row, column) in self._blocks:
                rows, columns, places = self._blocks[row, column]
                block = sparse.csr_array((values[places.data], places.indices, places.indptr), places.shape)
                own[:] = vectors[rows].T @ (block @ vectors[columns])
        return total(self._comm, found)


def _renumbered(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ones, and each one's place among them."""
    used = np.zeros(numbers.max() + 1, bool)
    used[numbers] = True
    return np.flatnonzero(used), (np.cumsum(used, dtype=np.int32) - 1)[numbers]


def reduce_regions(
    fine: Reducible,
    channel: Channel,
    reach: Reach,
    rates: np.ndarray,
    rounds: int,
    neglect: float,
    progress: Progress,
) -> Reduction:
    """With anchors at the `rates`. Modes that carry less than `neglect` of a depleted layer are dropped."""
    comm, wall = fine.comm, fine.wall
    rate, diffusivity = (float(np.sqrt(np.prod(own))) for own in (reach.flow_rates, reach.diffusivities))
    anchors = [fine.anchor(rates[0], np.inf)]
    for own in rates:
        progress(0.25 * len(anchors) / (len(rates) + 1))
        anchors.append(fine.anchor(own, diffusivity))
    family = Anchored(anchors, np.append(0.0, rates), diffusivity)
    vectors = np.ones((len(fine.points), 1 + len(schedule(rounds, reach)) * EACH))
    for k, field in enumerate(fields(fine, family, channel, reach, rounds, 0.1 * neglect), 1):
        vectors[:, k] = field
        progress(0.25 + 0.6 * k / vectors.shape[1])

    plain, steady = anchors[0], at(channel, rate, diffusivity)
    regions = _Regions(fine, plain.mass)
    energy = rate * plain.carrying.data + diffusivity * plain.spreading.data + Scales.of(steady).flush * plain.mass.data
    grams = regions.products(energy, regions.halo.extended(vectors), np.arange(regions.count).repeat(2).reshape(-1, 2))
    units = film_coefficients(steady) / fine.length * wall.sensor_areas
    mixes, sizes = _mixes((grams + grams.transpose(0, 2, 1)) / (2 * units[:, None, None]), neglect * np.sqrt(rounds))
    basis = np.empty((len(vectors), mixes.shape[2]))
    for rows, own in zip(regions.rows, mixes, strict=True):
        basis[rows] = vectors[rows] @ own
    del vectors

    extended, terms = regions.halo.extended(basis), []
    for k, anchor in enumerate(anchors, 1):
        terms.append([regions.products(own.data, extended, regions.pairs) for own in anchor[:3]])
        progress(0.9 + 0.1 * k / len(anchors))
    mass, carrying, spreading = map(np.array, zip(*terms, strict=True))
    # A region with too few modes of its own has states that nothing reaches.
    region, state = np.nonzero(~mixes.any(axis=1))
    diagonal = np.flatnonzero(regions.pairs[:, 0] == regions.pairs[:, 1])[region]
    mass[:, diagonal, state, state], spreading[:, diagonal, state, state] = 1.0, fine.length**-2
    outflow = np.array([[own.outflow[rows] @ basis[rows] for rows in regions.rows] for own in anchors])

    def joined(rows: np.ndarray) -> np.ndarray:
        return np.concatenate(comm.allgather(rows))

    along, unknowns = fine.surface_diffusion().tocoo(), wall.trace.indices
    first = sum(comm.allgather(len(unknowns))[: comm.rank])
    return Reduction(
        pairs=regions.pairs,
        rates=family.rates,
        diffusivity=diffusivity,
        mass=mass,
        carrying=carrying,
        spreading=spreading,
        outflow=total(comm, outflow).reshape(len(anchors), -1),
        uniform=np.outer(sizes, np.eye(basis.shape[1])[0]).ravel(),
        trace=joined(basis[unknowns]),
        regions=joined(regions.own[unknowns]),
        areas=joined(wall.areas),
        sensors=joined(wall.sensors),
        links=joined(np.column_stack((first + along.row, along.col))),
        conductances=joined(along.data),
        length=fine.length,
        unit_volume=fine.unit_volume,
        unknowns=plain.mass.shape[1],
    )


def _mixes(grams: np.ndarray, cut: float) -> tuple[np.ndarray, np.ndarray]:
    """[region, vector, state]: an orthonormal basis that starts with the first vector; and that vector's sizes."""
    sizes = np.sqrt(grams[:, 0, 0])
    shadows = grams[:, 0, 1:] / sizes[:, None]
    energies, modes = np.linalg.eigh(grams[:, 1:, 1:] - shadows[:, :, None] * shadows[:, None])
    count = int((energies > cut**2).sum(axis=1).max())
    energies, modes = energies[:, ::-1][:, :count], modes[:, :, ::-1][:, :, :count]
    sound = energies > 1e-12 * np.trace(grams, axis1=1, axis2=2)[:, None]
    mixes = np.zeros((*grams.shape[:2], 1 + count))
    mixes[:, 1:, 1:] = modes * (sound / np.sqrt(np.where(sound, energies, 1.0)))[:, None]
    mixes[:, 0] = -np.einsum("ki,kij->kj", shadows, mixes[:, 1:]) / sizes[:, None]
    mixes[:, 0, 0] = 1 / sizes
    return mixes, sizes

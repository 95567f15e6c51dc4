"""A chip's first reduction, which is stored: each sensor's region of the chamber gets a basis of its own.

1. The fine matrices are assembled at a few flow rates, the anchors. Each set is linear in the flow rate Q and the
   diffusivity D: the operator is A = Q advection + D diffusion.
2. `snapshots` solves for training fields over the whole valid range.
3. Each unknown belongs to the nearest sensor. A region's basis V_i is a constant, followed by the principal components
   of its part of the training fields. The inner product is the energy that a field dissipates or stores,
   x^T (A + s M) x, in the middle of the range and with s the flushing rate. The constant makes every region conserve
   mass.
4. Each matrix X becomes the dense blocks V_i^T X V_j, one for each pair of regions that touch. Both sides are projected
   with the same basis.

All ranks work together. Each holds its own rows of the matrices and fields, and all return the whole reduction.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ...model.geometry.channel import Channel
from ...model.solver import Progress
from ...model.surrogate import Reduction, ValidRange
from ...numerics.forecast.forecast import film_coefficients
from ...numerics.runtime.mpi import Halo, sum_over_ranks
from ...numerics.transport import AnchoredTransport, Reducible
from ..projection import Scales
from .snapshots import FIELDS_PER_ROUND, steady_channel, training_fields, training_schedule

#: Training fields are solved to this share of the truncation tolerance, so that the solver's error makes no modes.
_SOLVE_ACCURACY = 0.1
#: A component with less than this share of a region's whole energy is lost in rounding.
_ROUNDING_ENERGY = 1e-12
#: Rough shares of the whole job, for showing progress.
_ASSEMBLY_SHARE = 0.25
_TRAINING_SHARE = 0.6
_PROJECTION_SHARE = 0.1


class _Block(NamedTuple):
    """This rank's part of the sparsity pattern between two regions."""

    rows: np.ndarray  # among this rank's unknowns
    columns: np.ndarray  # among those and their halo
    entry_indices: sparse.csr_array  # [row, column]: the index of each entry in the whole pattern's data


class _Regions:
    """The unknowns, parted by their nearest sensor, for matrices that all have the sparsity of `pattern`.

    Attributes:
        count: The number of regions, which is that of the sensors.
        of_unknown: The region of each of this rank's unknowns.
        unknowns: For each region, those of this rank's unknowns that are in it.
        pairs: The regions that touch on any rank, as sorted [pair, row's region / column's region].
        halo: Extends this rank's values with those of the other ranks' unknowns that its rows refer to.
    """

    def __init__(self, fine: Reducible, pattern: sparse.csr_array) -> None:
        comm, wall = fine.comm, fine.wall
        self._comm = comm
        self.count = len(wall.sensor_areas)

        wall_points = _gathered(fine, fine.points[wall.trace.indices])
        wall_sensors = _gathered(fine, wall.sensors)
        by_sensor = np.argsort(wall_sensors, kind="stable")
        _, nearest = KDTree(wall_points[by_sensor]).query(fine.points)
        self.of_unknown = wall_sensors[by_sensor][nearest]
        self.unknowns = [np.flatnonzero(self.of_unknown == region) for region in range(self.count)]

        self.halo = Halo(comm, len(self.of_unknown), pattern.indices)
        self._blocks = self._split_pattern(pattern)
        diagonal_pairs = {(region, region) for region in range(self.count)}
        self.pairs = np.array(sorted(diagonal_pairs.union(*comm.allgather(set(self._blocks)))))

    def project(self, entries: np.ndarray, vectors: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        """Return V_i^T X V_j for each of the `pairs` (i, j), as [pair, vector, vector], summed over the ranks.

        X is the matrix with these `entries` on the pattern. V is `vectors` [unknown, vector], extended by the halo.
        """
        vector_count = vectors.shape[1]
        products = np.zeros((len(pairs), vector_count, vector_count))
        for k, (row_region, column_region) in enumerate(pairs.tolist()):
            if (row_region, column_region) in self._blocks:
                rows, columns, indices = self._blocks[row_region, column_region]
                block = sparse.csr_array((entries[indices.data], indices.indices, indices.indptr), indices.shape)
                products[k] = vectors[rows].T @ (block @ vectors[columns])
        return sum_over_ranks(self._comm, products)

    def _split_pattern(self, pattern: sparse.csr_array) -> dict[tuple[int, int], _Block]:
        """Return a block for each pair of regions that touch on this rank."""
        of_column = self.halo.extended(self.of_unknown)
        shape = (len(self.of_unknown), len(of_column))
        numbered = sparse.csr_array((np.arange(pattern.nnz), self.halo.local(pattern.indices), pattern.indptr), shape)
        blocks = {}
        for region, unknowns in enumerate(self.unknowns):
            entries = numbered[unknowns].tocoo()
            column_regions = of_column[entries.col]
            for neighbour in np.unique(column_regions).tolist():
                in_block = column_regions == neighbour
                rows, block_rows = _renumbered(entries.row[in_block])
                columns, block_columns = _renumbered(entries.col[in_block])
                indices = sparse.csr_array((entries.data[in_block].astype(np.int32), (block_rows, block_columns)))
                blocks[region, neighbour] = _Block(unknowns[rows], columns, indices)
        return blocks


class _Basis(NamedTuple):
    """The bases of all regions, which have the same number of states. State 0 is the constant."""

    vectors: np.ndarray  # [unknown of this rank, state]: each row is that of its own region's basis
    constant_norms: np.ndarray  # [region]: the value of state 0 in a field that is 1 everywhere
    is_unused: np.ndarray  # [region, state]: where a region has too few modes of its own, and the vector is zero


def reduce_regions(
    fine: Reducible,
    channel: Channel,
    valid_range: ValidRange,
    anchor_rates: np.ndarray,
    rounds: int,
    truncation_tolerance: float,
    progress: Progress,
) -> Reduction:
    """Reduce a chip's fine discretisation, for all flow rates and diffusivities in `valid_range`.

    Args:
        fine: The discretisation, spread over its ranks, which call this together.
        channel: The chip's channel, from which lengths and times are judged.
        valid_range: What the reduction must serve.
        anchor_rates: The flow rates in m^3/s at which the matrices are assembled.
        rounds: The number of training rounds in flowing liquid.
        truncation_tolerance: Modes that carry less than this share of a depleted layer are dropped.
        progress: Is told what share of the job is done.
    """
    _, diffusivity = valid_range.middle
    anchored = _assemble_anchors(fine, anchor_rates, diffusivity, progress)

    # The training fields go in the columns from 1 on. Column 0 stays all ones, and gives each basis its constant.
    snapshots = np.ones((len(fine.points), 1 + len(training_schedule(rounds, valid_range)) * FIELDS_PER_ROUND))
    fields = training_fields(fine, anchored, channel, valid_range, rounds, _SOLVE_ACCURACY * truncation_tolerance)
    for k, field in enumerate(fields, 1):
        snapshots[:, k] = field
        progress(_ASSEMBLY_SHARE + _TRAINING_SHARE * k / snapshots.shape[1])

    regions = _Regions(fine, anchored.anchors[0].mass)
    grams = _energy_grams(fine, anchored, regions, snapshots, channel, valid_range)
    # Energies add up over the rounds, so the cut grows with them.
    basis = _regional_basis(regions, snapshots, grams, cut=truncation_tolerance * np.sqrt(rounds))
    del snapshots  # they take much memory
    return _project_anchors(fine, anchored, regions, basis, progress)


def _assemble_anchors(
    fine: Reducible, anchor_rates: np.ndarray, diffusivity: float, progress: Progress
) -> AnchoredTransport:
    """Assemble an anchor with no stabilisation, which stands for a rate of 0, and then one for each rate."""
    anchors = [fine.anchor(anchor_rates[0], np.inf)]
    for flow_rate in anchor_rates:
        progress(_ASSEMBLY_SHARE * len(anchors) / (len(anchor_rates) + 1))
        anchors.append(fine.anchor(flow_rate, diffusivity))
    return AnchoredTransport(anchors, np.append(0.0, anchor_rates), diffusivity)


def _energy_grams(
    fine: Reducible,
    anchored: AnchoredTransport,
    regions: _Regions,
    snapshots: np.ndarray,
    channel: Channel,
    valid_range: ValidRange,
) -> np.ndarray:
    """Return the snapshots' inner products in energy, as [region, snapshot, snapshot].

    The unit of energy is that of the depleted layer over the region's sensor, if that were a perfect sink.
    """
    flow_rate, diffusivity = valid_range.middle
    steady = steady_channel(channel, flow_rate, diffusivity)
    mass, advection, diffusion, _ = anchored.anchors[0]
    energy = flow_rate * advection.data + diffusivity * diffusion.data + Scales.of(steady).flushing_rate * mass.data
    diagonal_pairs = np.arange(regions.count).repeat(2).reshape(-1, 2)
    grams = regions.project(energy, regions.halo.extended(snapshots), diagonal_pairs)
    units = film_coefficients(steady) / fine.length * fine.wall.sensor_areas
    return (grams + grams.transpose(0, 2, 1)) / (2 * units[:, None, None])


def _regional_basis(regions: _Regions, snapshots: np.ndarray, grams: np.ndarray, cut: float) -> _Basis:
    """Make each region's basis, which is orthonormal under its Gram matrix and starts with snapshot 0, the constant.

    All regions get as many further states as the richest has principal components with an energy over cut**2.
    """
    # Take the constant out of the other snapshots, and find the principal components of what is left.
    constant_norms = np.sqrt(grams[:, 0, 0])
    along_constant = grams[:, 0, 1:] / constant_norms[:, None]
    energies, components = np.linalg.eigh(grams[:, 1:, 1:] - along_constant[:, :, None] * along_constant[:, None])
    count = int((energies > cut**2).sum(axis=1).max())
    energies = energies[:, ::-1][:, :count]
    components = components[:, :, ::-1][:, :, :count]
    is_resolved = energies > _ROUNDING_ENERGY * np.trace(grams, axis1=1, axis2=2)[:, None]
    normalisers = np.where(is_resolved, 1 / np.sqrt(np.where(is_resolved, energies, 1.0)), 0.0)

    combinations = np.zeros((*grams.shape[:2], 1 + count))  # [region, snapshot, state]
    combinations[:, 1:, 1:] = components * normalisers[:, None]
    # Each state takes as much of snapshot 0 as makes it orthogonal to the constant.
    combinations[:, 0] = -np.einsum("ki,kij->kj", along_constant, combinations[:, 1:]) / constant_norms[:, None]
    combinations[:, 0, 0] = 1 / constant_norms

    vectors = np.empty((len(snapshots), 1 + count))
    for unknowns, combination in zip(regions.unknowns, combinations, strict=True):
        vectors[unknowns] = snapshots[unknowns] @ combination
    return _Basis(vectors, constant_norms, is_unused=~combinations.any(axis=1))


def _project_anchors(
    fine: Reducible, anchored: AnchoredTransport, regions: _Regions, basis: _Basis, progress: Progress
) -> Reduction:
    """Project every anchor on the basis, and gather the wall from all ranks."""
    comm, wall, anchors = fine.comm, fine.wall, anchored.anchors
    states = basis.vectors.shape[1]
    extended_basis = regions.halo.extended(basis.vectors)
    mass, advection, diffusion = np.empty((3, len(anchors), len(regions.pairs), states, states))
    outflow = np.empty((len(anchors), regions.count, states))
    for k, (fine_mass, fine_advection, fine_diffusion, fine_outflow) in enumerate(anchors):
        mass[k] = regions.project(fine_mass.data, extended_basis, regions.pairs)
        advection[k] = regions.project(fine_advection.data, extended_basis, regions.pairs)
        diffusion[k] = regions.project(fine_diffusion.data, extended_basis, regions.pairs)
        outflow[k] = [fine_outflow[unknowns] @ basis.vectors[unknowns] for unknowns in regions.unknowns]
        progress(1 - _PROJECTION_SHARE + _PROJECTION_SHARE * (k + 1) / len(anchors))

    # Nothing reaches an unused state. Give it an equation that lets it decay, so that the matrices stay regular.
    region, state = np.nonzero(basis.is_unused)
    pair = np.flatnonzero(regions.pairs[:, 0] == regions.pairs[:, 1])[region]
    mass[:, pair, state, state] = 1.0
    diffusion[:, pair, state, state] = fine.length**-2

    surface_diffusion = fine.surface_diffusion().tocoo()
    wall_unknowns = wall.trace.indices
    first_node = sum(comm.allgather(len(wall_unknowns))[: comm.rank])
    return Reduction(
        pairs=regions.pairs,
        rates=anchored.rates,
        diffusivity=anchored.diffusivity,
        mass=mass,
        carrying=advection,
        spreading=diffusion,
        outflow=sum_over_ranks(comm, outflow).reshape(len(anchors), -1),
        uniform=np.outer(basis.constant_norms, np.eye(states)[0]).ravel(),
        trace=_gathered(fine, basis.vectors[wall_unknowns]),
        regions=_gathered(fine, regions.of_unknown[wall_unknowns]),
        areas=_gathered(fine, wall.areas),
        sensors=_gathered(fine, wall.sensors),
        links=_gathered(fine, np.column_stack((first_node + surface_diffusion.row, surface_diffusion.col))),
        conductances=_gathered(fine, surface_diffusion.data),
        length=fine.length,
        unit_volume=fine.unit_volume,
        unknowns=anchors[0].mass.shape[1],
    )


def _gathered(fine: Reducible, rows: np.ndarray) -> np.ndarray:
    """Join every rank's rows, in the order of the ranks."""
    return np.concatenate(fine.comm.allgather(rows))


def _renumbered(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct numbers in order, and each given number's index among them, without sorting."""
    is_used = np.zeros(numbers.max() + 1, bool)
    is_used[numbers] = True
    return np.flatnonzero(is_used), (np.cumsum(is_used, dtype=np.int32) - 1)[numbers]

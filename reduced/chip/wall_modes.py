"""A few coarse nodes that stand for all of a sensor's wall.

Most of what happens on a sensor is a function of how deep a point lies in the depleted layer. That depth d is measured
as the depletion that a uniform uptake on all sensors causes there. The coarse nodes are the Gauss points in d for the
sensor's area as the measure, and each one's uptake has the shape of its Lagrange polynomial in d. They are found as by
Golub and Welsch: polynomials in d are orthonormalised under the fine nodes' areas, and multiplication by d is
diagonalised in them.

The shapes sum to 1 and are orthogonal under the areas. A coarse node's area is the integral of its shape, and it sees
the concentration averaged with that shape, so the coupling conserves mass.

Where the depth does not tell all, as when a wake covers half of a spot, the sensor is first cut into patches, and each
patch gets its own nodes. The constants here are empirical.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ...numerics.transport import Wall
from ..matrices import factorise
from ..projection import Flow

#: The shifts s in (A + s M) x = f, in flushing rates, at which the depletion and the inlet's front are solved for.
_DEPLETION_SHIFT = 0.1
_FRONT_SHIFT = 3
#: How much the front's shape counts in cutting patches, beside the depletion's.
_FRONT_WEIGHT = 0.1
#: If polynomials in the depth fit a patch's features to within this share of the depth's spread, the residuals say
#: nothing about where to cut. The patch is then cut at its mean depth.
_UNEXPLAINED_SHARE = 1e-3
#: This share of the depth is added to its range before scaling, so that rounding in an even depth is not blown up.
_LEAST_DEPTH_RANGE = 1e-3
#: A polynomial whose norm is under this, once the lower ones are taken out, adds nothing.
_BREAKDOWN = 1e-4
#: Surface diffusion is singular, and is inverted with a shift of this share of its mean rate.
_DIFFUSION_SHIFT = 1e-6
#: The shortest time of decay that surface diffusion is given, as a share of the longest.
_SHORTEST_DECAY = 1e-9


class _Cut(NamedTuple):
    """A way to cut a patch in two."""

    gain: float  # how much of the features' variation it is aimed at, or 0 if one side would be empty
    side: np.ndarray  # [fine node of the patch]: whether it is on the first side


def wall_features(flows: Sequence[Flow]) -> np.ndarray:
    """Return the fields whose shapes the coarse nodes should tell apart, as [fine wall node, feature].

    Feature 0 is the depth, averaged over the flows. Each flow then adds three: the depletion by all sensors, that by
    the node's sensor alone, and the inlet's front.
    """
    wall = flows[0][0].wall
    first_nodes = np.searchsorted(wall.sensors, np.arange(len(wall.sensor_areas) + 1))
    uniform_sinks = (wall.trace.T @ (wall.means.T * wall.sensor_areas)).toarray()  # [unknown, sensor]
    depths = []
    features = []
    for fine, scales in flows:
        wakes = factorise(fine.operator + fine.mass * (_DEPLETION_SHIFT * scales.flushing_rate))(uniform_sinks.copy())
        by_itself = np.concatenate(
            [wall.trace[start:stop] @ wakes[:, sensor] for sensor, (start, stop) in enumerate(pairwise(first_nodes))]
        )
        by_all = wall.trace @ wakes.sum(axis=1)
        front = wall.trace @ factorise(fine.operator + fine.mass * (_FRONT_SHIFT * scales.flushing_rate))(
            fine.load.copy()
        )
        sensor_mean = (wall.means @ by_all)[wall.sensors]
        depth = by_all / sensor_mean
        depths.append(depth)
        features += [depth, by_itself / sensor_mean, _FRONT_WEIGHT * front]
    return np.column_stack((np.mean(depths, axis=0), *features))


def node_shapes(wall: Wall, features: np.ndarray, patches: int, points: int) -> list[np.ndarray]:
    """Return the coarse nodes' shapes on each sensor, as [fine node of that sensor, coarse node].

    A sensor gets up to so many `patches`, with up to so many `points` in each. `features` are from `wall_features`.
    """
    shapes = []
    for sensor in range(len(wall.sensor_areas)):
        on_sensor = wall.sensors == sensor
        shapes.append(_shapes_on_sensor(wall.areas[on_sensor], features[on_sensor], patches, points))
    return shapes


def _shapes_on_sensor(areas: np.ndarray, features: np.ndarray, patches: int, points: int) -> np.ndarray:
    shapes = []
    for patch in _cut_into_patches(areas, features, patches, points):
        patch_areas, depth = areas[patch], features[patch, 0]
        polynomials = _orthonormal_polynomials(patch_areas, depth, points)
        # Each eigenvector of this Jacobi matrix is a Lagrange polynomial, but for its scale.
        _, eigenvectors = np.linalg.eigh(polynomials.T * (patch_areas * depth) @ polynomials)
        patch_shapes = np.zeros((len(areas), len(eigenvectors)))
        patch_shapes[patch] = polynomials @ eigenvectors * (patch_areas @ polynomials @ eigenvectors)
        shapes.append(patch_shapes)
    return np.hstack(shapes)


def _cut_into_patches(areas: np.ndarray, features: np.ndarray, count: int, points: int) -> list[np.ndarray]:
    """Return the fine nodes of up to `count` patches, made by always cutting the one that gains most."""
    patches = [np.arange(len(areas))]
    while len(patches) < count:
        cuts = [_best_cut(areas[patch], features[patch], points) for patch in patches]
        best = int(np.argmax([cut.gain for cut in cuts]))
        if not cuts[best].gain:
            break
        patch, side = patches[best], cuts[best].side
        patches[best : best + 1] = [patch[side], patch[~side]]
    return patches


def _best_cut(areas: np.ndarray, features: np.ndarray, points: int) -> _Cut:
    """Cut a patch by the sign of the first principal component of what polynomials in the depth leave unexplained."""
    polynomials = _orthonormal_polynomials(areas, features[:, 0], points)
    residuals = features - polynomials @ (polynomials.T * areas @ features)
    energies, components = np.linalg.eigh(residuals.T * areas @ residuals)
    centred_depth = features[:, 0] - np.average(features[:, 0], weights=areas)
    gain_by_depth = _UNEXPLAINED_SHARE**2 * areas @ centred_depth**2
    criterion = residuals @ components[:, -1] if energies[-1] > gain_by_depth else centred_depth
    side = criterion > 0
    if side.all() or not side.any():
        return _Cut(0.0, side)
    return _Cut(float(max(energies[-1], gain_by_depth)), side)


def _orthonormal_polynomials(areas: np.ndarray, depth: np.ndarray, count: int) -> np.ndarray:
    """Return `count` polynomials in the depth as [fine node, degree], orthonormal under the areas.

    There are fewer if the depth takes few values.
    """
    depth_range = np.ptp(depth) + _LEAST_DEPTH_RANGE * np.abs(depth).max()
    scaled_depth = (depth - np.average(depth, weights=areas)) / depth_range
    polynomials = np.full((len(areas), 1), areas.sum() ** -0.5)
    while polynomials.shape[1] < count:
        higher = scaled_depth * polynomials[:, -1]
        for _ in range(2):  # a second pass of Gram-Schmidt removes what rounding left of the first
            higher -= polynomials @ (areas * higher @ polynomials)
        norm = np.sqrt(areas @ higher**2)
        if norm < _BREAKDOWN:
            break
        polynomials = np.column_stack((polynomials, higher / norm))
    return polynomials


def node_weights(wall: Wall, shapes: Sequence[np.ndarray]) -> tuple[sparse.csr_array, np.ndarray]:
    """Return the average that each coarse node stands for, as [coarse node, fine node], and each coarse node's area.

    All sensors get the same number of coarse nodes. One that has too few shapes gets copies of its first.
    """
    blocks = [sparse.csr_array(sensor_shapes) for sensor_shapes in _padded_with_copies(shapes)]
    integrals = sparse.block_diag(blocks, format="csr").T * wall.areas
    areas = integrals.sum(axis=1)
    return sparse.csr_array(sparse.diags_array(1 / areas) @ integrals), areas


def coarse_wall(wall: Wall, shapes: Sequence[np.ndarray]) -> Wall:
    """Return the wall of the coarse nodes with these `shapes`, on the same unknowns as the fine `wall`."""
    weights, areas = node_weights(wall, shapes)
    sensor_count = len(wall.sensor_areas)
    sensors = np.arange(sensor_count).repeat(len(areas) // sensor_count)
    return Wall(weights @ wall.trace, areas, sensors, wall.sensor_areas)


def _padded_with_copies(shapes: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Give all sensors as many shapes as the richest, by splitting each one's first shape into equal parts."""
    count = max(sensor_shapes.shape[1] for sensor_shapes in shapes)
    padded = []
    for sensor_shapes in shapes:
        copies = 1 + count - sensor_shapes.shape[1]
        parts = [sensor_shapes[:, 0] / copies] * copies
        padded.append(np.column_stack((*parts, sensor_shapes[:, 1:])))
    return padded


def coarse_surface_diffusion(wall: Wall, stiffness: sparse.csr_array, shapes: Sequence[np.ndarray]) -> np.ndarray:
    """Return diffusion among the coarse nodes as L [sensor, node, node], with du/dt = -L u for 1 m^2/s.

    `stiffness` is that of the fine `wall`. Patches have edges at which a gradient is not defined, so it is the
    operator's inverse that is projected on the shapes. Its eigenvalues are times of decay, which give L's rates.
    """
    operators = []
    for sensor, sensor_shapes in enumerate(_padded_with_copies(shapes)):
        nodes = np.flatnonzero(wall.sensors == sensor)
        areas = wall.areas[nodes]
        block = stiffness[nodes][:, nodes]
        shift = _DIFFUSION_SHIFT * block.diagonal().sum() / areas.sum()
        loads = areas[:, None] * sensor_shapes
        coarse_areas = loads.sum(axis=0)
        inverse = (loads / coarse_areas).T @ factorise(block + sparse.diags_array(shift * areas))(loads)
        decay_times, modes = linalg.eigh(inverse * coarse_areas[:, None], np.diag(coarse_areas))
        # Copies of a node differ in nothing, and any rate may even them out.
        rates = np.maximum(1 / np.maximum(decay_times, _SHORTEST_DECAY * decay_times[-1]) - shift, 0.0)
        rates[-1] = 0.0  # a constant does not decay
        operators.append(modes * rates @ modes.T * coarse_areas)
    return np.array(operators)

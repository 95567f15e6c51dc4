"""A few nodes that stand for all of a sensor's wall.

Most of what happens on a sensor is a function of how deep a point lies in the depleted layer. So the nodes are Gauss
points in that depth, and each one's uptake has the shape of its Lagrange polynomial. Where the depth does not tell all,
as when a wake covers half of a spot, the sensor is first cut into patches.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from ...numerics.transport import Transport, Wall
from ..projection import Scales
from .matrices import factorised

# A patch in which the depth tells all but this share is cut by depth instead.
_TOLD = 1e-3


def landmarks(flows: Sequence[tuple[Transport, Scales]]) -> np.ndarray:
    """[wall node, field]: the depth, and then fields whose shapes the nodes should tell apart."""
    wall, found = flows[0][0].wall, []
    starts = np.searchsorted(wall.sensors, np.arange(len(wall.sensor_areas) + 1))
    sources = (wall.trace.T @ (wall.means.T * wall.sensor_areas)).toarray()
    for fine, scales in flows:
        shift = 3 * scales.flush
        responses = factorised(fine.operator + fine.mass * (0.1 * scales.flush))(sources.copy())
        own = np.concatenate([wall.trace[a:b] @ responses[:, k] for k, (a, b) in enumerate(pairwise(starts))])
        whole = wall.trace @ responses.sum(axis=1)
        front = wall.trace @ factorised(fine.operator + fine.mass * shift)(fine.load.copy())
        size = (wall.means @ whole)[wall.sensors]
        found += [whole / size, own / size, 0.1 * front]
    return np.column_stack((np.mean(found[::3], axis=0), *found))


def shapes(wall: Wall, marks: np.ndarray, patches: int, points: int) -> list[np.ndarray]:
    """For each sensor, [its wall node, mode]. The modes sum to 1, and are orthogonal under the areas."""
    owners = (wall.sensors == k for k in range(len(wall.sensor_areas)))
    return [_on_one_sensor(wall.areas[own], marks[own], patches, points) for own in owners]


def _on_one_sensor(areas: np.ndarray, marks: np.ndarray, patches: int, points: int) -> np.ndarray:
    groups = [np.arange(len(areas))]
    while len(groups) < patches:
        worth, cuts = zip(*(_cut(areas[own], marks[own], points) for own in groups), strict=True)
        if not worth[k := int(np.argmax(worth))]:
            break
        groups[k : k + 1] = groups[k][cuts[k]], groups[k][~cuts[k]]
    found = []
    for own in groups:
        values = _polynomials(areas[own], marks[own, 0], points)
        nodes = np.linalg.eigh(values.T * (areas[own] * marks[own, 0]) @ values)[1]
        found.append(np.zeros((len(areas), len(nodes))))
        found[-1][own] = values @ nodes * (areas[own] @ values @ nodes)
    return np.hstack(found)


def _polynomials(areas: np.ndarray, depth: np.ndarray, count: int) -> np.ndarray:
    """[node, degree], orthonormal under the areas. There are fewer if the depth takes few values."""
    depth = (depth - np.average(depth, weights=areas)) / (np.ptp(depth) + 1e-3 * np.abs(depth).max())
    found = np.full((len(areas), 1), areas.sum() ** -0.5)
    while found.shape[1] < count:
        own = depth * found[:, -1]
        for _ in range(2):
            own -= found @ (areas * own @ found)
        if (size := np.sqrt(areas @ own**2)) < 1e-4:
            break
        found = np.column_stack((found, own / size))
    return found


def _cut(areas: np.ndarray, marks: np.ndarray, points: int) -> tuple[float, np.ndarray]:
    """How much a cut is worth, and the nodes on one side of it."""
    values = _polynomials(areas, marks[:, 0], points)
    left = marks - values @ (values.T * areas @ marks)
    energies, modes = np.linalg.eigh(left.T * areas @ left)
    depth = marks[:, 0] - np.average(marks[:, 0], weights=areas)
    by_depth = _TOLD**2 * areas @ depth**2
    side = (left @ modes[:, -1] if energies[-1] > by_depth else depth) > 0
    return float(max(energies[-1], by_depth)) * bool(side.any() and not side.all()), side


def node_weights(wall: Wall, modes: Sequence[np.ndarray]) -> tuple[sparse.csr_array, np.ndarray]:
    """[node, fine node]: the mean that each node stands for; and its area.

    Each sensor has the same number of nodes. One that has too few modes gets copies of its first.
    """
    weights = sparse.block_diag([sparse.csr_array(own) for own in _evened(modes)], format="csr").T * wall.areas
    areas = weights.sum(axis=1)
    return sparse.csr_array(sparse.diags_array(1 / areas) @ weights), areas


def coarsened(wall: Wall, modes: Sequence[np.ndarray]) -> Wall:
    (weights, areas), count = node_weights(wall, modes), len(wall.sensor_areas)
    return Wall(weights @ wall.trace, areas, np.arange(count).repeat(len(areas) // count), wall.sensor_areas)


def _evened(modes: Sequence[np.ndarray]) -> list[np.ndarray]:
    count = max(own.shape[1] for own in modes)
    copies = [1 + count - own.shape[1] for own in modes]
    return [np.column_stack((*[own[:, 0] / n] * n, own[:, 1:])) for own, n in zip(modes, copies, strict=True)]


def wall_diffusion(wall: Wall, fine: sparse.csr_array, modes: Sequence[np.ndarray]) -> np.ndarray:
    """[sensor, node, node]: du/dt = -this @ u, for 1 m^2/s.

    Patches have edges at which a gradient is not defined, so it is the operator's inverse that is projected.
    """
    found = []
    for k, own in enumerate(_evened(modes)):
        nodes = np.flatnonzero(wall.sensors == k)
        areas, block = wall.areas[nodes], fine[nodes][:, nodes]
        shift, loads = 1e-6 * block.diagonal().sum() / areas.sum(), areas[:, None] * own
        weights = loads.sum(axis=0)
        green = (loads / weights).T @ factorised(block + sparse.diags_array(shift * areas))(loads)
        # Copies of a node differ in nothing, and any rate may even them out.
        sizes, axes = linalg.eigh(green * weights[:, None], np.diag(weights))
        rates = np.maximum(1 / np.maximum(sizes, 1e-9 * sizes[-1]) - shift, 0.0)
        rates[-1] = 0.0
        found.append(axes * rates @ axes.T * weights)
    return np.array(found)

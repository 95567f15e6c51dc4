"""Roughly where the liquid goes, from potential flow in the plan. It places wakes, and parts the ranks."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from ...model.geometry.mesh import INLET, MIRROR, OUTLET, WALL
from .quads import Quads


class Streams:
    """At each corner: `lane` runs from 0 on one side wall to 1 on the other, and `way` from the inlet to the outlet.

    `tags` has one for each of the plan's sides.
    """

    def __init__(self, plan: Quads, tags: np.ndarray) -> None:
        self._plan, self._triangles = plan, plan.cells[:, [0, 1, 3, 0, 3, 2]].reshape(-1, 3)
        count, ends = int(self._triangles.max()) + 1, plan.sides[0]
        corners = plan.points[self._triangles]
        sides = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
        entries = sides @ sides.transpose(0, 2, 1) / np.abs(np.linalg.det(sides[:, :2]))[:, None, None]
        rows, columns = np.broadcast_arrays(self._triangles[:, :, None], self._triangles[:, None])
        stiffness = sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())))

        def harmonic(joined: np.ndarray, low: int, high: int) -> np.ndarray:
            """With one value along each run of these sides, and 0 and 1 at two corners."""
            groups = connected_components(sparse.csr_array((np.ones(len(joined)), joined.T), (count, count)))[1]
            spread = sparse.csr_array((np.ones(count), (np.arange(count), groups)))
            matrix, values = (spread.T @ stiffness @ spread).tocsr(), np.zeros(spread.shape[1])
            values[groups[high]], free = 1.0, np.setdiff1d(groups, groups[[low, high]])
            values[free] = spsolve(matrix[free][:, free], -(matrix @ values)[free])
            return values[groups]

        inlet = np.unique(ends[tags == INLET])
        first, last = inlet[np.argsort(plan.points[inlet, 1])[[0, -1]]]
        self.lane = harmonic(ends[np.isin(tags, (WALL, MIRROR))], first, last)
        self.way = harmonic(ends[np.isin(tags, (INLET, OUTLET))], first, ends[tags == OUTLET][0, 0])

    def wakes(self, spacings: np.ndarray) -> np.ndarray:
        """Points along each sensor's wake, as far as the last sensor in it; each with that sensor's spacing."""
        cell, wall = np.nonzero(self._plan.sensors >= 0)
        numbers, which = np.unique(self._plan.sensors[cell, wall], return_inverse=True)
        values = np.stack((self.lane, self.way), axis=-1)[self._plan.cells[cell, :4]]
        low, high = np.full((len(numbers), 2), np.inf), np.full((len(numbers), 2), -np.inf)
        np.minimum.at(low, which, values.min(axis=1))
        np.maximum.at(high, which, values.max(axis=1))
        found = [np.empty((0, 3))]
        for (left, _), (right, start), spacing in zip(low, high, spacings[numbers], strict=True):
            margin = (right - left) / 2
            behind = (low[:, 0] < right + margin) & (high[:, 0] > left - margin) & (high[:, 1] > start)
            # From the next one on, that one's wake marks the way.
            if behind.any() and (stop := low[behind, 1].min()) > start:
                points = self._streamline(left + margin, start, stop, spacing)
                found.append(np.column_stack((points, np.full(len(points), spacing))))
        return np.vstack(found)

    def _streamline(self, lane: float, start: float, stop: float, spacing: float) -> np.ndarray:
        first, second = self._triangles, np.roll(self._triangles, 1, axis=1)
        crossed = (self.lane[first] > lane) != (self.lane[second] > lane)
        first, second = first[crossed], second[crossed]
        shares = (lane - self.lane[first]) / (self.lane[second] - self.lane[first])
        nodes = np.column_stack((self._plan.points[: len(self.way)], self.way))
        line = nodes[first] + shares[:, None] * (nodes[second] - nodes[first])
        if not len(line):
            return line[:, :2]
        line = line[np.argsort(line[:, 2])]
        reach = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(line[:, :2], axis=0), axis=1)))
        begin, end = np.interp([start, stop], line[:, 2], reach)
        places = np.arange(begin, end, spacing / 2)
        return np.column_stack([np.interp(places, reach, own) for own in line.T[:2]])

    def ranks(self, weights: np.ndarray, count: int) -> np.ndarray:
        """For each cell: strips along the flow, of equal weight. Where those would be too thin, they are cut across."""
        lane, way = (own[self._plan.cells[:, :4]].mean(axis=1) for own in (self.lane, self.way))
        most = max(2, np.sqrt(len(weights)) / 5)
        strips = max(own for own in range(1, count + 1) if count % own == 0 and own <= most)
        strip, blocks = _shares(lane.round(6), weights, strips), count // strips
        ranks = strip * blocks
        for chosen in (strip == k for k in range(strips)):
            ranks[chosen] += _shares(way[chosen], weights[chosen], blocks)
        return ranks


def _shares(keys: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    order, found = np.argsort(keys, kind="stable"), np.empty(len(keys), np.int32)
    found[order] = (np.cumsum(weights[order]) - weights[order] / 2) * count / weights.sum()
    return found

"""Roughly where the liquid goes, from potential flow in the plan. It places wakes, and parts the cells among ranks."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from ...model.geometry.mesh import INLET, MIRROR, OUTLET, WALL
from .quads import Quads

#: The corners of the two triangles that a cell is split into.
_TRIANGLES = [0, 1, 3, 0, 3, 2]
# Ranks get strips along the flow.
_MIN_STRIP_CELLS = 5  # about how many cells wide each must be, if the plan is as wide as it is long. It is empirical
_ALWAYS_ALLOWED_STRIPS = 2  # however few cells there are
_STREAM_FUNCTION_DIGITS = 6  # rounding to these makes the cells of one row of a grid tie


class PotentialFlow:
    """Potential flow through a plan, solved with linear triangles between the cells' corners.

    `tags` has one for each of the plan's sides. At each corner, `stream_function` runs from 0 on one side wall to 1 on
    the other, and `potential` from 0 at the inlet to 1 at the outlet.
    """

    def __init__(self, plan: Quads, tags: np.ndarray) -> None:
        self._plan = plan
        self._triangles = plan.cells[:, _TRIANGLES].reshape(-1, 3)
        stiffness = _stiffness(plan.points, self._triangles)

        ends = plan.sides.ends
        inlet_nodes = np.unique(ends[tags == INLET])
        inlet_start, inlet_end = inlet_nodes[np.argsort(plan.points[inlet_nodes, 1])[[0, -1]]]
        outlet_node = ends[tags == OUTLET][0, 0]
        self.stream_function = _harmonic(stiffness, ends[np.isin(tags, (WALL, MIRROR))], inlet_start, inlet_end)
        self.potential = _harmonic(stiffness, ends[np.isin(tags, (INLET, OUTLET))], inlet_start, outlet_node)

    def wakes(self, spacings: np.ndarray) -> np.ndarray:
        """Return points along each sensor's wake, up to the next sensor that lies in it.

        `spacings` has a size of cells for each sensor. Each row of the result has x, y and that sensor's spacing.
        """
        cells, walls = np.nonzero(self._plan.sensors >= 0)
        sensors, sensor_rows = np.unique(self._plan.sensors[cells, walls], return_inverse=True)
        # Each sensor's bounding box, in the coordinates of the stream function and the potential.
        values = np.stack((self.stream_function, self.potential), axis=-1)[self._plan.cells[cells, :4]]
        low = np.full((len(sensors), 2), np.inf)
        high = np.full((len(sensors), 2), -np.inf)
        np.minimum.at(low, sensor_rows, values.min(axis=1))
        np.maximum.at(high, sensor_rows, values.max(axis=1))

        rows = [np.empty((0, 3))]
        for (left, _), (right, trailing_edge), spacing in zip(low, high, spacings[sensors], strict=True):
            half_width = (right - left) / 2
            is_in_line = (low[:, 0] < right + half_width) & (high[:, 0] > left - half_width)
            is_in_wake = is_in_line & (high[:, 1] > trailing_edge)
            if not is_in_wake.any():
                continue
            # From the next sensor on, that one's wake marks the way.
            next_leading_edge = low[is_in_wake, 1].min()
            if next_leading_edge > trailing_edge:
                points = self._streamline(left + half_width, trailing_edge, next_leading_edge, spacing)
                rows.append(np.column_stack((points, np.full(len(points), spacing))))
        return np.vstack(rows)

    def _streamline(self, level: float, start: float, stop: float, spacing: float) -> np.ndarray:
        """Return points half a `spacing` apart where the stream function has this level, between two potentials."""
        psi = self.stream_function
        first = self._triangles
        second = np.roll(self._triangles, 1, axis=1)
        is_crossed = (psi[first] > level) != (psi[second] > level)
        first, second = first[is_crossed], second[is_crossed]
        shares = (level - psi[first]) / (psi[second] - psi[first])
        # These rows have x, y and the potential.
        corners = np.column_stack((self._plan.points[: len(self.potential)], self.potential))
        crossings = corners[first] + shares[:, None] * (corners[second] - corners[first])
        if not len(crossings):
            return crossings[:, :2]

        crossings = crossings[np.argsort(crossings[:, 2])]
        arc_lengths = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(crossings[:, :2], axis=0), axis=1)))
        begin, end = np.interp([start, stop], crossings[:, 2], arc_lengths)
        wanted = np.arange(begin, end, spacing / 2)
        return np.column_stack([np.interp(wanted, arc_lengths, coordinate) for coordinate in crossings.T[:2]])

    def ranks(self, weights: np.ndarray, rank_count: int) -> np.ndarray:
        """Return each cell's rank, so that all ranks get an equal sum of the cells' `weights`.

        Each rank gets a strip along the flow. Where those would be too thin, fewer strips are also cut across.
        """
        corners = self._plan.cells[:, :4]
        across = self.stream_function[corners].mean(axis=1)
        along = self.potential[corners].mean(axis=1)
        max_strips = max(_ALWAYS_ALLOWED_STRIPS, np.sqrt(len(weights)) / _MIN_STRIP_CELLS)
        divisors = [count for count in range(1, rank_count + 1) if rank_count % count == 0]
        strip_count = max(count for count in divisors if count <= max_strips)
        ranks_per_strip = rank_count // strip_count

        strips = _equal_parts(across.round(_STREAM_FUNCTION_DIGITS), weights, strip_count)
        ranks = strips * ranks_per_strip
        for strip in range(strip_count):
            in_strip = strips == strip
            ranks[in_strip] += _equal_parts(along[in_strip], weights[in_strip], ranks_per_strip)
        return ranks


def _stiffness(points: np.ndarray, triangles: np.ndarray) -> sparse.csr_array:
    """Return the Laplacian's matrix on linear triangles, up to a constant factor."""
    corners = points[triangles]
    opposite_sides = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
    double_areas = np.abs(np.linalg.det(opposite_sides[:, :2]))
    entries = opposite_sides @ opposite_sides.transpose(0, 2, 1) / double_areas[:, None, None]
    rows, columns = np.broadcast_arrays(triangles[:, :, None], triangles[:, None])
    return sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())))


def _harmonic(stiffness: sparse.csr_array, level_sides: np.ndarray, zero_at: int, one_at: int) -> np.ndarray:
    """Solve Laplace's equation, with the values 0 and 1 at two corners.

    The solution is constant along each connected run of `level_sides`, which is [side, end].
    """
    count = stiffness.shape[0]
    # Each such run becomes one unknown.
    links = sparse.csr_array((np.ones(len(level_sides)), level_sides.T), (count, count))
    _, unknown_of = connected_components(links)
    to_corners = sparse.csr_array((np.ones(count), (np.arange(count), unknown_of)))
    matrix = (to_corners.T @ stiffness @ to_corners).tocsr()

    values = np.zeros(to_corners.shape[1])
    values[unknown_of[one_at]] = 1.0
    free = np.setdiff1d(unknown_of, unknown_of[[zero_at, one_at]])
    values[free] = spsolve(matrix[free][:, free], -(matrix @ values)[free])
    return values[unknown_of]


def _equal_parts(keys: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Sort cells by their keys, cut them into `count` parts of equal weight, and return each cell's part."""
    order = np.argsort(keys, kind="stable")
    parts = np.empty(len(keys), np.int32)
    parts[order] = (np.cumsum(weights[order]) - weights[order] / 2) * count / weights.sum()
    return parts

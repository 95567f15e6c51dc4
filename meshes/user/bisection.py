"""Halving edges, and with them as many cells as keep the mesh conforming."""

from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .pieces import Pieces, node_weights, number_nodes, reference_edges


def bisect(pieces: Pieces, is_marked: np.ndarray) -> Pieces:
    """Halve the edges that are marked. Among quadrilaterals and hexahedra, each cut runs on through opposite edges."""
    if not is_marked.any():
        return pieces
    if pieces.whole.has_simplices:
        return _bisect_simplices(pieces, is_marked)
    return _bisect_boxes(pieces, is_marked)


def _bisect_simplices(pieces: Pieces, is_marked: np.ndarray) -> Pieces:
    """Halve each cell at its longest marked edge, until it has none.

    All cells take the edges in one order, so two that share a face cut it alike.
    """
    ends = reference_edges(pieces.kind)
    corner_count = pieces.corners.shape[1]
    ranks = np.argsort(np.argsort(pieces.edge_lengths, kind="stable"))
    # Each marked edge's middle gets a new vertex number, which rises with the edge's length. Other edges get -1.
    middles = np.where(is_marked, len(pieces.points) + ranks, -1)[pieces.cell_edges]
    sources = np.arange(len(middles))
    corners = pieces.corners
    weights = np.tile(np.eye(corner_count), (len(corners), 1, 1))

    while (is_cut := middles.max(axis=1) >= 0).any():
        cut_edges = middles[is_cut].argmax(axis=1)
        rows = np.arange(len(cut_edges))
        parts = [(sources[~is_cut], corners[~is_cut], weights[~is_cut], middles[~is_cut])]
        # Each half is the cell with one end of the cut edge moved to the middle. The edges at that corner are new.
        for moved_corners in ends[cut_edges].T:
            half_corners, half_weights, half_middles = corners[is_cut], weights[is_cut], middles[is_cut]
            half_corners[rows, moved_corners] = half_middles[rows, cut_edges]
            half_weights[rows, moved_corners] = half_weights[rows[:, None], ends[cut_edges]].mean(axis=1)
            half_middles[(ends == moved_corners[:, None, None]).any(axis=2)] = -1
            parts.append((sources[is_cut], half_corners, half_weights, half_middles))
        sources, corners, weights, middles = map(np.concatenate, zip(*parts, strict=True))
    return pieces.cut(sources, corners, weights)


def _bisect_boxes(pieces: Pieces, is_marked: np.ndarray) -> Pieces:
    """Halve each cell along those of its axes that lie in a sheet with a marked edge."""
    dimensions = pieces.whole.dimensions
    sheets, cell_sheets = _sheets(pieces)
    is_halved = np.isin(cell_sheets, sheets[is_marked])

    # The halves' corners are nodes of a second-order cell. `node_at` finds one by its place, 0, 1 or 2, on each axis.
    weights = node_weights(pieces.kind, 2)
    corner_places = np.arange(2**dimensions)[:, None] >> np.arange(dimensions) & 1
    node_at = np.empty([3] * dimensions, int)
    node_at[tuple(np.rint(2 * weights @ corner_places).astype(int).T)] = np.arange(len(weights))
    numbers = number_nodes(pieces.corners, weights)

    parts = []
    for start in product((0, 1), repeat=dimensions):
        # A piece starts in the middle of an axis only if that axis is halved.
        sources = np.flatnonzero((is_halved >= start).all(axis=1))
        places = start + corner_places * np.where(is_halved[sources, None], 1, 2)
        nodes = node_at[tuple(np.moveaxis(places, 2, 0))]
        parts.append((sources, numbers[sources[:, None], nodes], weights[nodes]))
    return pieces.cut(*map(np.concatenate, zip(*parts, strict=True)))


def _sheets(pieces: Pieces) -> tuple[np.ndarray, np.ndarray]:
    """Group the edges into sheets, each of which holds all edges that are opposite to one of its own in any cell.

    Return each edge's sheet, and the sheet of each cell's edges along each of its axes, as [cell, axis].
    """
    # Bit k of a corner's number is its k-th coordinate, so an edge's ends differ by 2^axis.
    axes = np.log2(np.ptp(reference_edges(pieces.kind), axis=1)).astype(int)
    first_on_axis = np.unique(axes, return_index=True)[1]
    links = pieces.cell_edges.ravel(), pieces.cell_edges[:, first_on_axis[axes]].ravel()
    graph = sparse.coo_array((np.ones(len(links[0])), links), [len(pieces.edges)] * 2)
    _, sheets = connected_components(graph, directed=False)
    return sheets, sheets[pieces.cell_edges[:, first_on_axis]]

"""Cutting the cells at a wall, an edge or a corner into layers, which get thinner toward it.

Only the edges that lead away are cut, so a thin depleted layer costs a few cuts, however long and wide it is.
"""

from collections.abc import Callable
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from .bisection import bisect
from .distances import distance_from_parts, heights_over_parts
from .pieces import Pieces

# A cell is left alone if it is within this factor of the thickness that is wanted. Halving can come no nearer.
_SLACK = 2**0.5


class Feature(NamedTuple):
    """Some parts of the boundary, and how thin the cells on them are to be."""

    parts: np.ndarray  # [part, corner]: vertices, edges or facets
    thickness: np.ndarray  # for each vertex of the mesh. Only those of the parts count


class _Spokes(NamedTuple):
    """The edges that lead away from a feature."""

    edges: np.ndarray
    feet: np.ndarray  # each one's vertex on the feature
    tips: np.ndarray  # its other vertex
    heights: np.ndarray  # how far that is from the feature


def cut_layers(pieces: Pieces, find_feature: Callable[[Pieces], Feature], growth: float) -> Pieces:
    """Cut layers along the feature that `find_feature` finds in any pieces of this mesh.

    From one layer's top to the next, the distance from the feature grows by the factor `growth` in triangles and
    tetrahedra. In quadrilaterals and hexahedra it doubles.
    """
    feature = find_feature(pieces)
    if not len(feature.parts):
        return pieces
    if (bridges := _thick_bridges(pieces, feature)).any():
        pieces = bisect(pieces, bridges)
        feature = find_feature(pieces)
    if pieces.whole.has_simplices:
        return _slice_simplices(pieces, feature, growth)
    while True:
        spokes = _spokes(pieces, feature.parts)
        is_marked = np.zeros(len(pieces.edges), bool)
        is_marked[spokes.edges] = spokes.heights > _SLACK * feature.thickness[spokes.feet]
        if not is_marked.any():
            return pieces
        pieces = bisect(pieces, is_marked)
        feature = find_feature(pieces)


def grade_outer_cells(pieces: Pieces, find_feature: Callable[[Pieces], Feature], growth: float, reach: float) -> Pieces:
    """Halve the edges that start near a feature, but not on it, and that rise faster than layers may grow.

    `cut_layers` cuts only the cells that touch a feature. Where those are small, the rest of a depleted layer lies in
    the next ones, which may be far thicker. Near is within `reach` times the feature's thickness.
    """
    while len((feature := find_feature(pieces)).parts):
        heights, feet = heights_over_parts(pieces.points, feature.parts)
        lower, upper = np.take_along_axis(pieces.edges, heights[pieces.edges].argsort(axis=1), axis=1).T
        thickness = feature.thickness[feet[lower]]
        is_near = ~_is_on(pieces, feature.parts)[lower] & (heights[lower] < reach * thickness)
        is_marked = is_near & (heights[upper] > _SLACK * growth * np.maximum(heights[lower], thickness))
        if not is_marked.any():
            break
        pieces = bisect(pieces, is_marked)
    return pieces


def cell_thickness(pieces: Pieces, parts: np.ndarray) -> np.ndarray:
    """Return, for each vertex of the mesh, how far the edges there reach from some parts. It is 0 off the parts."""
    thickness = np.zeros(len(pieces.points))
    spokes = _spokes(pieces, parts)
    np.maximum.at(thickness, spokes.feet, spokes.heights)
    bridges, spans = _bridges(pieces, parts)
    np.maximum.at(thickness, pieces.edges[bridges], spans[:, None])
    return thickness


def _is_on(pieces: Pieces, parts: np.ndarray) -> np.ndarray:
    return np.isin(np.arange(len(pieces.points)), parts)


def _spokes(pieces: Pieces, parts: np.ndarray) -> _Spokes:
    ends_on = _is_on(pieces, parts)[pieces.edges]
    edges = np.flatnonzero(ends_on.sum(axis=1) == 1)
    feet, tips = pieces.edges[edges][ends_on[edges]], pieces.edges[edges][~ends_on[edges]]
    heights = np.full(len(pieces.points), np.inf)
    np.minimum.at(heights, tips, distance_from_parts(pieces.points, parts, feet, pieces.points[tips]))
    return _Spokes(edges, feet, tips, heights[tips])


def _bridges(pieces: Pieces, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges with both ends on the parts, and twice the distance of each one's middle from the parts.

    That span is 0 for an edge that lies in the parts.
    """
    edges = np.flatnonzero(_is_on(pieces, parts)[pieces.edges].all(axis=1))
    ends = pieces.edges[edges]
    middles = pieces.points[ends].mean(axis=1)
    spans = 2 * np.minimum(*(distance_from_parts(pieces.points, parts, end, middles) for end in ends.T))
    return edges, spans


def _thick_bridges(pieces: Pieces, feature: Feature) -> np.ndarray:
    """Mark the edges that must be halved before layers can be cut from both of their ends."""
    edges, spans = _bridges(pieces, feature.parts)
    is_marked = np.zeros(len(pieces.edges), bool)
    is_marked[edges] = spans > _SLACK * feature.thickness[pieces.edges[edges]].min(axis=1)
    return is_marked


def _slice_simplices(pieces: Pieces, feature: Feature, growth: float) -> Pieces:
    """Cut the spokes at the layers' heights, and fill the layers between those cuts with simplices.

    The layers follow the feature, and not the tips of the spokes. A flow that crossed them would smear a depleted one.
    """
    spokes = _spokes(pieces, feature.parts)
    # All spokes to one tip are cut alike, so a simplex is flat only if it has a vertex twice.
    thickness = np.full(len(pieces.points), np.inf)
    np.minimum.at(thickness, spokes.tips, feature.thickness[spokes.feet])
    first_shares = np.minimum(thickness[spokes.tips] / spokes.heights, 1)
    cut_counts = np.zeros(len(pieces.points), int)
    cut_counts[spokes.tips] = np.ceil(-np.log(np.minimum(_SLACK * first_shares, 1)) / np.log(growth))
    if not cut_counts.any():
        return pieces

    # Each spoke has a point at each level, from its foot at level 0 to its tip. Levels that it has no use for lie at
    # the tip too. These tables are [edge, level], and have each point's vertex and its share of the way to the tip.
    levels = np.arange(cut_counts.max() + 2)
    is_below_tip = levels <= cut_counts[spokes.tips, None]
    shares = np.zeros((len(pieces.edges), len(levels)))
    shares[spokes.edges] = np.where(is_below_tip, first_shares[:, None] * growth ** (levels - 1.0), 1.0)
    shares[spokes.edges, 0] = 0.0
    vertices = np.zeros(shares.shape, np.int64)
    new_vertices = len(pieces.points) + spokes.edges[:, None] * len(levels) + levels
    vertices[spokes.edges] = np.where(is_below_tip, new_vertices, spokes.tips[:, None])
    vertices[spokes.edges, 0] = spokes.feet

    is_on = _is_on(pieces, feature.parts)[pieces.corners]
    corner_count = is_on.shape[1]
    is_cut = cut_counts[pieces.corners].any(axis=1) & is_on.any(axis=1)
    whole = np.flatnonzero(~is_cut)
    parts = [(whole, pieces.corners[whole], np.tile(np.eye(corner_count), (len(whole), 1, 1)))]
    # The feet come first, and both feet and tips in the order of their numbers, so that neighbours cut a face alike.
    corner_order = np.lexsort((pieces.corners, ~is_on))
    for foot_count in range(1, corner_count):
        cells = np.flatnonzero(is_cut & (is_on.sum(axis=1) == foot_count))
        for foot, tip, level_step in _staircases(foot_count, corner_count - foot_count):
            feet, tips = corner_order[cells][:, foot], corner_order[cells][:, foot_count + tip]
            edges = pieces.edge_numbers(pieces.corners[cells[:, None, None], np.stack((feet, tips), axis=2)])
            for level in levels[:-1]:
                corners = vertices[edges, level + level_step]
                share = shares[edges, level + level_step][..., None]
                weights = (1 - share) * np.eye(corner_count)[feet] + share * np.eye(corner_count)[tips]
                has_volume = _are_distinct(corners)
                parts.append((cells[has_volume], corners[has_volume], weights[has_volume]))
    return pieces.cut(*map(np.concatenate, zip(*parts, strict=True)))


def _staircases(foot_count: int, tip_count: int) -> list[np.ndarray]:
    """Return the simplices that fill one layer of a cell with so many corners on a feature and off it.

    A layer's corners form a lattice of (foot, tip, level). Each path through it that steps up one of the three at a
    time visits the corners of one simplex: this is the staircase triangulation of a product of simplices. Each path
    comes as [foot or tip or level, corner].
    """
    axes = [0] * (foot_count - 1) + [1] * (tip_count - 1) + [2]
    paths = []
    for order in sorted(set(permutations(axes))):
        steps = np.eye(3, dtype=int)[list(order)]
        paths.append(np.vstack(([0, 0, 0], steps.cumsum(axis=0))).T)
    return paths


def _are_distinct(corners: np.ndarray) -> np.ndarray:
    """Say for each row of [cell, corner] whether no vertex is in it twice."""
    pairs = combinations(range(corners.shape[1]), 2)
    return np.all([corners[:, first] != corners[:, second] for first, second in pairs], axis=0)

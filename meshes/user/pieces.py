"""Cells that were cut from those of a mesh, each with its place in the cell that it came from."""

from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np

from ...model.geometry.mesh import CORNERS, FACETS, Mesh, number_rows


def shape_functions(kind: str, order: int, places: np.ndarray) -> np.ndarray:
    """Return the weights [..., node] of a cell's nodes at `places` [..., coordinate] of the reference cell."""
    element = _element(kind, order)
    values = element.tabulate(0, places.reshape(-1, places.shape[-1]))[0, :, :, 0]
    return values.reshape(*places.shape[:-1], -1)


def node_weights(kind: str, order: int) -> np.ndarray:
    """Return where the nodes of a cell of this order lie, as weights [node, corner] of its corners."""
    # The weights are multiples of 1/8, and those that are zero must be exactly so.
    return shape_functions(kind, 1, _element(kind, order).points).round(12)


def reference_edges(kind: str) -> np.ndarray:
    """Return the corners at the ends of each edge of a cell, as [edge, end]."""
    return np.array(basix.topology(basix.CellType[kind])[1])


def number_nodes(corners: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Number the middles of cells' corners, edges, faces and interiors, alike in all cells that share one.

    `corners` is [cell, corner], and `weights` is a result of `node_weights`. The numbers come as [cell, node].
    """
    # A node is known by the vertices that it lies between.
    between = np.where(weights > 0, corners[:, None], -1)
    (numbers,) = number_rows(between.reshape(-1, corners.shape[1]))
    return numbers.reshape(len(corners), -1)


def _element(kind: str, order: int) -> basix.finite_element.FiniteElement:
    return basix.create_element(basix.ElementFamily.P, basix.CellType[kind], order, basix.LagrangeVariant.equispaced)


@dataclass(frozen=True, eq=False)
class Pieces:
    """A conforming mesh, each of whose cells lies within one cell of the `whole` mesh: its parent.

    Cuts are straight in the parent's reference cell. So a piece of a curved cell has exactly its share of that cell's
    shape, and a polynomial on the parent is one of the same degree on the piece.

    Attributes:
        whole: The mesh that was cut.
        corners: The numbers of each piece's vertices, as [piece, corner], in the order that `Mesh` has.
        parents: The number of each piece's parent.
        weights: Where each corner lies, as [piece, corner, the parent's corner].
    """

    whole: Mesh
    corners: np.ndarray
    parents: np.ndarray
    weights: np.ndarray

    @staticmethod
    def uncut(mesh: Mesh) -> "Pieces":
        """Return a mesh's cells as pieces of themselves."""
        count, corner_count = len(mesh.cells), CORNERS[mesh.kind]
        weights = np.broadcast_to(np.eye(corner_count), (count, corner_count, corner_count))
        return Pieces(mesh, _renumbered(mesh.cells[:, :corner_count]), np.arange(count), weights)

    def cut(self, sources: np.ndarray, corners: np.ndarray, weights: np.ndarray) -> "Pieces":
        """Return new pieces, each of which lies in the piece that `sources` names, by `weights` of its corners."""
        return Pieces(self.whole, _renumbered(corners), self.parents[sources], weights @ self.weights[sources])

    @property
    def kind(self) -> str:
        """The kind of the cells, as `Mesh` names it."""
        return self.whole.kind

    @property
    def places(self) -> np.ndarray:
        """Where each corner lies in the parent's reference cell, as [piece, corner, coordinate]."""
        return self.weights @ basix.geometry(basix.CellType[self.kind])

    @cached_property
    def points(self) -> np.ndarray:
        """Where the vertices are, as [vertex, coordinate]."""
        return self._positions(self.corners, node_weights(self.kind, 1))

    @cached_property
    def _edge_table(self) -> tuple[np.ndarray, np.ndarray]:
        ends = np.sort(self.corners[:, reference_edges(self.kind)], axis=2)
        vertex_count = self.corners.max() + 1
        keys, numbers = np.unique(ends[..., 0] * vertex_count + ends[..., 1], return_inverse=True)
        return np.column_stack(np.divmod(keys, vertex_count)), numbers.reshape(ends.shape[:2])

    @property
    def edges(self) -> np.ndarray:
        """The vertices of each edge, as [edge, end], with the lower number first and in rising order."""
        return self._edge_table[0]

    @property
    def cell_edges(self) -> np.ndarray:
        """The numbers of each piece's edges, as [piece, edge], in the order of `reference_edges`."""
        return self._edge_table[1]

    @cached_property
    def edge_lengths(self) -> np.ndarray:
        """The distance between the ends of each edge."""
        return np.linalg.norm(self.points[self.edges[:, 1]] - self.points[self.edges[:, 0]], axis=1)

    def edge_numbers(self, ends: np.ndarray) -> np.ndarray:
        """Return the numbers of the edges that join some pairs of vertices, which are given as [..., end]."""
        # Read as two digits, each pair is one integer, and those of `edges` rise.
        place_values = [len(self.points), 1]
        return np.searchsorted(self.edges @ place_values, np.sort(ends, axis=-1) @ place_values)

    def boundary(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the boundary's facets as [facet, corner], each one's piece, and the tag that it inherits."""
        sides = np.array(FACETS[self.kind])
        parent_tags = _side_tags(self.whole)[self.parents]
        facets, owners, tags = [], [], []
        for parent_side, parent_corners in enumerate(sides):
            candidates = np.flatnonzero(parent_tags[:, parent_side])
            is_on_side = ~np.delete(self.weights[candidates], parent_corners, axis=2).any(axis=2)
            found, side = np.nonzero(is_on_side[:, sides].all(axis=2))
            pieces = candidates[found]
            facets.append(self.corners[pieces[:, None], sides[side]])
            owners.append(pieces)
            tags.append(parent_tags[pieces, parent_side])
        return np.concatenate(facets), np.concatenate(owners), np.concatenate(tags)

    def as_mesh(self) -> Mesh:
        """Return the pieces as a mesh of the whole one's order. If nothing was cut, that is the whole one itself."""
        if len(self.corners) == len(self.whole.cells) and (self.parents == np.arange(len(self.parents))).all():
            return self.whole
        weights = node_weights(self.kind, self.whole.order)
        cells = number_nodes(self.corners, weights)
        node_of_vertex = np.empty(len(self.points), np.int64)
        node_of_vertex[self.corners] = cells[:, : self.corners.shape[1]]
        facets, _, tags = self.boundary()
        return Mesh(self.kind, self._positions(cells, weights), cells, node_of_vertex[facets], tags)

    def _positions(self, numbers: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return where some nodes are, from their `numbers` [piece, node] and their `weights` [node, corner]."""
        _, first_uses = np.unique(numbers, return_index=True)
        piece, node = np.divmod(first_uses, numbers.shape[1])
        places = np.einsum("nc,ncx->nx", weights[node], self.places[piece])
        parent_nodes = self.whole.points[self.whole.cells[self.parents[piece]]]
        return np.einsum("nk,nkx->nx", shape_functions(self.kind, self.whole.order, places), parent_nodes)


def _renumbered(corners: np.ndarray) -> np.ndarray:
    """Number the vertices from 0 without gaps, in the order that they have."""
    return np.unique(corners, return_inverse=True)[1].reshape(corners.shape)


def _side_tags(mesh: Mesh) -> np.ndarray:
    """Return the tag on each side of each cell, as [cell, side], with 0 inside the mesh."""
    sides = mesh.cells[:, FACETS[mesh.kind]]
    side_numbers, facet_numbers = number_rows(sides.reshape(-1, sides.shape[2]), mesh.facets)
    tags = np.zeros(side_numbers.max() + 1, np.int32)
    tags[facet_numbers] = mesh.tags
    return tags[side_numbers].reshape(sides.shape[:2])

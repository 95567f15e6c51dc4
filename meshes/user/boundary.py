"""The places on a mesh's boundary toward which cells must shrink: sensors' rims and walls, and creases."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from ...model.geometry.mesh import FACETS, INLET, OUTLET, SENSORS, Mesh, number_rows
from .pieces import Pieces

# Facets whose normals differ by more than this meet in a crease. A pipe of six flat sides has none along it.
_CREASE_ANGLE = np.radians(65)
# By how many corners a facet has, the corners of each of its ridges.
_RIDGES = {2: ((0,), (1,)), 3: FACETS["triangle"], 4: FACETS["quadrilateral"]}


class Boundary:
    """The boundary of some pieces. A *ridge* is where two of its facets meet: an edge in 3-D, and a vertex in 2-D.

    Attributes:
        facets: The facets' vertices, as [facet, corner].
        tags: Each facet's tag.
        ridges: The ridges' vertices, as [ridge, corner].
        neighbours: The two facets at each ridge, as [ridge, side].
    """

    def __init__(self, pieces: Pieces) -> None:
        self._pieces = pieces
        self.facets, self._owners, self.tags = pieces.boundary()
        ridges = self.facets[:, _RIDGES[self.facets.shape[1]]]
        ridges_per_facet = ridges.shape[1]
        ridges = ridges.reshape(-1, ridges.shape[2])
        # The boundary is closed, so each ridge is listed an even number of times.
        pairs = np.argsort(number_rows(ridges)[0], kind="stable").reshape(-1, 2)
        self.ridges = ridges[pairs[:, 0]]
        self.neighbours = pairs // ridges_per_facet

    @property
    def is_wall(self) -> np.ndarray:
        """For each facet, whether it is a no-slip wall. Sensors are walls too."""
        return ~np.isin(self.tags, (INLET, OUTLET))

    @cached_property
    def _bends(self) -> np.ndarray:
        """The angle between the normals at each ridge. It is negative where the boundary juts into the liquid."""
        pieces = self._pieces
        centres = pieces.points[self.facets].mean(axis=1)
        normals = Mesh(pieces.kind, pieces.points, pieces.corners, self.facets, self.tags).facet_normals
        outward = centres - pieces.points[pieces.corners[self._owners]].mean(axis=1)
        normals = normals * (np.sign(np.vecdot(normals, outward)) / np.linalg.norm(normals, axis=1))[:, None]
        first, second = self.neighbours.T
        angles = np.arccos(np.clip(np.vecdot(normals[first], normals[second]), -1, 1))
        return np.where(np.vecdot(normals[first], centres[second] - centres[first]) > 0, -angles, angles)

    def creases(self, jutting: bool) -> np.ndarray:
        """Return the ridges at which two walls meet sharply: those that jut into the liquid, or else the others."""
        is_sharp = (-self._bends if jutting else self._bends) > _CREASE_ANGLE
        return self.ridges[is_sharp & self.is_wall[self.neighbours].all(axis=1)]

    def rims(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the ridges at which the flux into a sensor is singular, and that sensor for each, counted from 0.

        Those are where a sensor ends, unless a wall rises there, and where it juts into the liquid.
        """
        tags = self.tags[self.neighbours]
        ends_at_wall = (self._bends > _CREASE_ANGLE) & self.is_wall[self.neighbours].all(axis=1)
        is_singular = ((tags[:, 0] != tags[:, 1]) & ~ends_at_wall) | (self._bends < -_CREASE_ANGLE)
        ridge, side = np.nonzero(is_singular[:, None] & (tags > SENSORS))
        return self.ridges[ridge], tags[ridge, side] - SENSORS - 1

    def sensing_walls(self) -> np.ndarray:
        """Return the facets along which a sensor's depleted layer can be carried.

        In 2-D those are all walls. In 3-D they end at creases, since the flow runs along those and not across them.
        """
        if self._pieces.whole.dimensions == 2:
            return self.facets[self.is_wall]
        is_smooth = (np.abs(self._bends) < _CREASE_ANGLE) & self.is_wall[self.neighbours].all(axis=1)
        links = tuple(self.neighbours[is_smooth].T)
        graph = sparse.coo_array((np.ones(is_smooth.sum()), links), [len(self.facets)] * 2)
        _, patches = connected_components(graph, directed=False)
        return self.facets[np.isin(patches, patches[self.tags > SENSORS])]

    def nearest_sensors(self, facets: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each vertex of the mesh, the nearest sensor's number from 0, and the length of the way to it.

        The way follows the edges of some `facets`, or of all cells. Where there is none, it is infinite.
        """
        pieces = self._pieces
        is_passable = np.ones(len(pieces.edges), bool)
        if facets is not None:
            sides = facets[:, _RIDGES[facets.shape[1]]] if facets.shape[1] > 2 else facets
            is_passable = np.isin(np.arange(len(pieces.edges)), pieces.edge_numbers(sides))
        ends = tuple(pieces.edges[is_passable].T.astype(np.int32))
        graph = sparse.csr_array((pieces.edge_lengths[is_passable], ends), [len(pieces.points)] * 2)
        is_sensor = self.tags > SENSORS
        sensor_at = np.zeros(len(pieces.points), int)
        sensor_at[self.facets[is_sensor]] = self.tags[is_sensor, None] - SENSORS - 1
        distances, _, sources = dijkstra(
            graph, directed=False, indices=np.unique(self.facets[is_sensor]), min_only=True, return_predecessors=True
        )
        return sensor_at[np.maximum(sources, 0)], distances

    def sensor_widths(self) -> np.ndarray:
        """Return each sensor's length in 2-D. In 3-D, return four times its area over its perimeter."""
        pieces = self._pieces
        mesh = Mesh(pieces.kind, pieces.points, pieces.corners, self.facets, self.tags)
        sensor_tags = range(SENSORS + 1, self.tags.max() + 1)
        areas = np.array([mesh.area(tag) for tag in sensor_tags])
        if mesh.dimensions == 2:
            return areas
        lengths = pieces.edge_lengths[pieces.edge_numbers(self.ridges)]
        tags = self.tags[self.neighbours]
        perimeters = np.array([lengths[(tags == tag).sum(axis=1) == 1].sum() for tag in sensor_tags])
        # A sensor that covers an obstacle has no perimeter, and none is wider than a disc of its area.
        return 4 * areas / np.maximum(perimeters, np.sqrt(4 * np.pi * areas))

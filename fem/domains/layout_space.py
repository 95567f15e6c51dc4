"""A solute's function space on the extruded mesh of a chip's layout, which may cover only half of the chamber."""

from mpi4py import MPI

import meshio
import numpy as np
from petsc4py import PETSc

from ...meshes.chip.extrusion import Extrusion, sensor_mirror_images, to_case_coordinates
from ...meshes.chip.potential_flow import PotentialFlow
from ...meshes.frames import SENSOR
from ...model.case import Case
from ...model.geometry.channel import Channel
from ...numerics.runtime.mpi import on_root
from ..flow.velocity import DuctFlow, ExtrusionFlow
from ..stepping.linear_solver import use_two_levels
from .chip_space import ChipSpace
from .space import COORDINATE_DECIMALS, distribute_mesh

# Reflects a point or a vector in the plane of symmetry.
_REFLECTION = [1, -1, 1]
# The order of a cell's corners in its mirror image, by meshio's name for the cell.
_REFLECTED_CORNERS = {"quad": [0, 3, 2, 1], "hexahedron": [0, 3, 2, 1, 4, 7, 6, 5]}


def chemistry_groups(case: Case) -> tuple[int, ...]:
    """Return, for each sensor, the index of the first sensor that has the same chemistry."""
    chemistries = [case.network.sensors.get(sensor, {}) for sensor in range(case.sensor_count)]
    return tuple(chemistries.index(chemistry) for chemistry in chemistries)


class LayoutSpace(ChipSpace):
    """Quadratic elements on an extrusion, which every rank passes. Each rank gets a strip of whole columns."""

    def __init__(
        self,
        comm: MPI.Comm,
        channel: Channel,
        extrusion: Extrusion,
        has_exact_flow: bool,
        scheme: str,
        target_error: float,
    ) -> None:
        self._extrusion = extrusion
        self.has_exact_flow = has_exact_flow
        # If the mesh is half of the chamber, this has each sensor's stand-in there: itself, or its mirror image.
        self._stand_ins = extrusion.drawn_as
        self._is_halved = bool(self._stand_ins.size)

        plan_ranks = on_root(comm, lambda: _ranks_by_strip(extrusion, comm.size)) if comm.size > 1 else None
        layer_count = len(extrusion.levels) - 1
        cell_ranks = None if plan_ranks is None else plan_ranks[extrusion.parents].repeat(layer_count)
        mesh, tags = distribute_mesh(comm, on_root(comm, extrusion.solute_mesh), cell_ranks)
        super().__init__(
            comm, channel, mesh, tags, geometry_order=2, degree=2, scheme=scheme, target_error=target_error
        )
        if has_exact_flow:
            self._start_flow(DuctFlow(channel, self.velocity.function_space, self._is_halved))
        else:
            self._start_flow(ExtrusionFlow(comm, self.velocity.function_space, extrusion, plan_ranks))

    def unit_volume(self, channel: Channel) -> float:
        """Return the volume in m^3 of a unit of the mesh, with that of its mirror image if it has one."""
        return self.height**3 * (2 if self._is_halved else 1)

    def for_all_sensors(self, values: np.ndarray) -> np.ndarray:
        """Return values of [..., sensor] in which each sensor of the other half has its mirror image's."""
        return values[..., self._stand_ins] if self._is_halved else values

    def meshed_sensor_count(self, case: Case) -> int:
        """Return how many sensors are in the mesh, wholly or by half."""
        return len(set(self._stand_ins)) if self._is_halved else case.sensor_count

    def suits(self, case: Case) -> bool:
        """Say whether each sensor has the chemistry of the one that stands in for it."""
        groups = np.array(chemistry_groups(case))
        return bool((self.for_all_sensors(groups) == groups).all())

    def _precondition_potential(self, preconditioner: PETSc.PC, matrix: PETSc.Mat) -> None:
        """Also solve directly for the mean over each column of nodes.

        Incomplete factors alone would need more iterations, the longer the chamber is.
        """
        nodes = self.nodes.round(COORDINATE_DECIMALS)
        _, columns = np.unique(nodes[:, 0] + 1j * nodes[:, 1], return_inverse=True)
        super()._precondition_potential(use_two_levels(preconditioner, matrix, columns), matrix)

    def in_case_coordinates(self, piece: meshio.Mesh) -> meshio.Mesh:
        """Add a piece's mirror image if the mesh is a half, and undo the turn and the scale of the drawing."""
        if self._is_halved:
            piece = self._with_mirror_image(piece)
        placement = self._extrusion.placement
        # Vectors turn with the points, but are neither moved nor scaled.
        rotation = placement * [1, 1, 0] / self.height
        fields = {
            name: to_case_coordinates(values, rotation) if values.ndim == 2 else values
            for name, values in piece.point_data.items()
        }
        return meshio.Mesh(to_case_coordinates(piece.points, placement), piece.cells, fields)

    def _with_mirror_image(self, piece: meshio.Mesh) -> meshio.Mesh:
        (block,) = piece.cells
        cells = np.vstack((block.data, len(piece.points) + block.data[:, _REFLECTED_CORNERS[block.type]]))
        points = np.vstack((piece.points, piece.points * _REFLECTION))
        fields = {}
        for name, values in piece.point_data.items():
            if name == SENSOR:
                # Frames count sensors from 1.
                reflected = sensor_mirror_images(self._stand_ins)[values.astype(int) - 1] + 1.0
            elif values.ndim == 2:
                reflected = values * _REFLECTION
            else:
                reflected = values
            fields[name] = np.concatenate((values, reflected))
        return meshio.Mesh(points, [(block.type, cells)], fields)


def _ranks_by_strip(extrusion: Extrusion, rank_count: int) -> np.ndarray:
    """Return the rank of each cell of the coarse plan, so that each rank has a strip between two streamlines."""
    fine_cell_counts = np.bincount(extrusion.parents)
    return PotentialFlow(extrusion.coarse, extrusion.tags(extrusion.coarse)).ranks(fine_cell_counts, rank_count)

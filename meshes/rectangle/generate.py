"""Meshes of grids from Gmsh, whatever the calling program does with Gmsh itself."""

import os
import subprocess
import sys
import threading
from types import ModuleType

import gmsh
import numpy as np

from ...model.errors import SolveError
from ...model.geometry.channel import Channel
from ...model.geometry.mesh import CEILING, FLOOR, INLET, OUTLET, SENSORS, Mesh
from ...numerics.grading import floor_segments
from ...numerics.runtime.signals import launcher_variables, preserving_process_state
from . import transfinite
from .sizing import Grid

# A process has only one Gmsh.
_gmsh_lock = threading.Lock()


def mesh_rectangle(channel: Channel, grid: Grid) -> Mesh:
    """Have Gmsh fill the 2-D rectangle with tagged quadrilaterals between a grid's lines. The mesh is in m."""
    curve_tags, curves = zip(*_outline(channel, grid), strict=True)
    # Gmsh's geometric tolerances suit sizes near 1.
    scaled_curves = [nodes / channel.height for nodes in curves]
    points, polygons, facets, tags = run_gmsh(transfinite, [np.array(curve_tags), *scaled_curves])
    return Mesh.from_polygons(points * channel.height, polygons, facets, tags)


def _outline(channel: Channel, grid: Grid) -> list[tuple[int, np.ndarray]]:
    """Return the boundary, anticlockwise from the origin, as each curve's tag and its nodes as [node, 3]."""

    def nodes(along: np.ndarray | float, above: np.ndarray | float) -> np.ndarray:
        return np.column_stack(np.broadcast_arrays(along, above, 0.0))

    floor = []
    for start, end, sensor in floor_segments(channel):
        within = (grid.along >= start) & (grid.along <= end)
        floor.append((SENSORS + sensor if sensor else FLOOR, nodes(grid.along[within], 0.0)))
    return [
        *floor,
        (OUTLET, nodes(channel.length, grid.above)),
        (CEILING, nodes(grid.along[::-1], channel.height)),
        (INLET, nodes(0.0, grid.above[::-1])),
    ]


def grid_cells(along: np.ndarray, across: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mesh a chip's plan between these grid lines.

    Return the points as [point, 2], and the quadrilaterals as [cell, corner] with corners that go round each cell.
    """
    x, y = np.meshgrid(along, across, indexing="ij")
    nodes = np.stack((x, y, np.zeros_like(x)), axis=-1)
    sides = [nodes[:, 0], nodes[-1], nodes[::-1, -1], nodes[0, ::-1]]
    points, polygons, *_ = run_gmsh(transfinite, [np.arange(1, 5), *sides])
    return points, polygons


def run_gmsh(program: ModuleType, inputs: list[np.ndarray]) -> list[np.ndarray]:
    """Call `program.fill(*inputs)` in a fresh Gmsh session, and return the arrays that it makes.

    If the calling program has Gmsh open, the module `program` runs as a script in another process. The caller's session
    cannot be shared: options and the bounding box are global, and models may share a name.
    """
    with _gmsh_lock:
        if gmsh.isInitialized():
            return _fill_in_subprocess(program, inputs)
        return _fill_in_this_process(program, inputs)


def _fill_in_this_process(program: ModuleType, inputs: list[np.ndarray]) -> list[np.ndarray]:
    try:
        with preserving_process_state():
            transfinite.start()
        return program.fill(*inputs)
    except Exception as error:  # Gmsh raises no type of its own
        raise SolveError(f"Gmsh could not mesh the chamber ({error}).") from error
    finally:
        gmsh.finalize()


def _fill_in_subprocess(program: ModuleType, inputs: list[np.ndarray]) -> list[np.ndarray]:
    hidden = {"PETSC_OPTIONS", *launcher_variables()}
    environment = {name: value for name, value in os.environ.items() if name not in hidden}
    environment["PYTHONPATH"] = os.pathsep.join(map(str, sys.path))
    command = [sys.executable, "-P", str(program.__file__)]
    try:
        process = subprocess.run(
            command, input=transfinite.pack(inputs), env=environment, capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError) as error:
        stderr = getattr(error, "stderr", b"").decode(errors="replace")
        reason = stderr.strip().rpartition("\n")[2] or error
        raise SolveError(
            f"This program has Gmsh open, and meshing in another process failed ({reason}). Call gmsh.finalize() first."
        ) from None
    return transfinite.unpack(process.stdout)

"""The chamber's mesh from Gmsh, whatever the calling program does with Gmsh itself."""

import os
import subprocess
import sys
import threading
from types import ModuleType

import gmsh
import numpy as np

from ...model.errors import SolveError
from ...model.geometry.channel import Channel
from ...model.geometry.mesh import CEILING, FLOOR, INLET, OUTLET, SENSORS
from ...numerics.grading import pieces
from ...numerics.runtime.signals import launcher_variables, sparing_the_host
from . import transfinite
from .chamber import ChamberMesh
from .sizing import Grid

# A process has only one Gmsh.
_lock = threading.Lock()


def _outline(channel: Channel, grid: Grid) -> list[tuple[int, np.ndarray]]:
    """The boundary, anticlockwise from the origin, as each curve's tag and nodes."""
    along, above = grid.along, grid.above

    def nodes(y: np.ndarray | float, z: np.ndarray | float) -> np.ndarray:
        return np.column_stack(np.broadcast_arrays(y, z, 0.0))

    floor = [
        (SENSORS + sensor if sensor else FLOOR, nodes(along[(along >= start) & (along <= end)], 0.0))
        for start, end, sensor in pieces(channel)
    ]
    return [
        *floor,
        (OUTLET, nodes(channel.length, above)),
        (CEILING, nodes(along[::-1], channel.height)),
        (INLET, nodes(0.0, above[::-1])),
    ]


def generate(channel: Channel, grid: Grid) -> ChamberMesh:
    tags, curves = zip(*_outline(channel, grid), strict=True)
    # Gmsh's geometric tolerances suit sizes near 1.
    outline = [np.array(tags), *(nodes / channel.height for nodes in curves)]
    points, *rest = run_gmsh(transfinite, outline)
    return ChamberMesh(points * channel.height, *rest)


def grid_cells(along: np.ndarray, across: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points and cells of a plan between these lines."""
    x, y = np.meshgrid(along, across, indexing="ij")
    nodes = np.stack((x, y, np.zeros_like(x)), axis=-1)
    outline = [nodes[:, 0], nodes[-1], nodes[::-1, -1], nodes[0, ::-1]]
    points, cells, *_ = run_gmsh(transfinite, [np.arange(1, 5), *outline])
    return points, cells


def run_gmsh(program: ModuleType, given: list[np.ndarray]) -> list[np.ndarray]:
    """What a module's `fill` makes of these arrays."""
    with _lock:
        return _fill_elsewhere(program, given) if gmsh.isInitialized() else _fill_here(program, given)


def _fill_here(program: ModuleType, given: list[np.ndarray]) -> list[np.ndarray]:
    try:
        with sparing_the_host():
            transfinite.start()
        return program.fill(*given)
    except Exception as error:  # Gmsh raises no type of its own
        raise SolveError(f"Gmsh could not mesh the chamber ({error}).") from error
    finally:
        gmsh.finalize()


def _fill_elsewhere(program: ModuleType, given: list[np.ndarray]) -> list[np.ndarray]:
    """A caller's session cannot be shared: options and the bounding box are global, and models may share a name."""
    hidden = {"PETSC_OPTIONS", *launcher_variables()}
    environment = {name: value for name, value in os.environ.items() if name not in hidden}
    environment["PYTHONPATH"] = os.pathsep.join(map(str, sys.path))
    line = [sys.executable, "-P", str(program.__file__)]
    try:
        done = subprocess.run(line, input=transfinite.pack(given), env=environment, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        reason = getattr(error, "stderr", b"").decode(errors="replace").strip().rpartition("\n")[2] or error
        raise SolveError(
            f"This program has Gmsh open, and meshing in another process failed ({reason}). Call gmsh.finalize() first."
        ) from None
    return transfinite.unpack(done.stdout)

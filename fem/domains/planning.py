"""What is settled before a solve: the forecast, and the mesh for a grade.

A grade is the error that the rules for meshes and steps aim at. What they reach is measured in `refinement`.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from ...meshes.rectangle.chamber import ChamberMesh
from ...meshes.rectangle.generate import generate
from ...meshes.rectangle.lattice import lattice
from ...meshes.rectangle.sizing import Grid, check_size, size_grid
from ...model.case import Case
from ...model.errors import InputError
from ...numerics.forecast.forecast import Forecast, forecast
from ..mesh_solver import AnyMesh, MeshSolver
from ..options import FemOptions
from .chip_planning import MAX_DEGREE, chip_mesh
from .chip_space import Raised

_PILOT_GRADE = 1e-2
_last: tuple[Case, float, Forecast] | None = None


def plan_grid(case: Case, grade: float, options: FemOptions, expected: Forecast) -> Grid:
    # Linear elements get the node spacing of cubic ones, halved.
    refine = options.refine * (6 if options.degree == 1 else 1)
    grid = size_grid(case, expected, grade, refine, options.frame_times)
    check_size(len(grid.along) * len(grid.above) * options.degree**2 * len(case.inlets))
    return grid


def plan_mesh(case: Case, grade: float, options: FemOptions, expected: Forecast) -> AnyMesh:
    if case.chip:
        return chip_mesh(case, grade, options, expected)
    return generate(case.channel, plan_grid(case, grade, options, expected))


def finer_mesh(case: Case, grade: float, options: FemOptions, expected: Forecast, mesh: AnyMesh | None) -> AnyMesh:
    if not isinstance(mesh, Raised):
        return plan_mesh(case, grade, options, expected)
    if mesh.degree >= MAX_DEGREE:
        raise InputError(f"The mesh already has elements of degree {MAX_DEGREE}, and can be refined no further.")
    return Raised(mesh.degree + 1)


def companion_mesh(
    case: Case, grade: float, options: FemOptions, expected: Forecast, finer: AnyMesh | None = None
) -> AnyMesh:
    if case.chip:
        return Raised(finer.degree - 1) if isinstance(finer, Raised) else chip_mesh(case, grade, options, expected)
    grid, height = plan_grid(case, grade, options, expected), case.channel.height
    if isinstance(finer, ChamberMesh):
        # Rounding to whole rows can leave the first as thin as in the `finer` mesh, and the two then err alike.
        levels = finer.points[:, 1] / height
        first, wanted = grid.above[1] / height, min(1.7 * levels[levels > 1e-12].min(), 0.5)
        if first < wanted:
            grid = Grid(grid.along, height * (grid.above / height) ** (np.log(wanted) / np.log(first)))
    return lattice(case.channel, grid)


def expect(case: Case, end: float, vet: Callable[[Forecast], object] | None = None) -> Forecast:
    """Choosing a mesh and solving on it ask for the same forecast, so the last one is kept.

    `vet` sees the rough forecast before any pilot solve, and may refuse it.
    """
    global _last
    if _last is None or _last[:2] != (case, end):
        _last = case, end, _piloted(case, end, vet)
    return _last[2]


def _piloted(case: Case, end: float, vet: Callable[[Forecast], object] | None) -> Forecast:
    """The forecast, corrected by coarse solves where delay or depletion could make it overstate a swing."""
    expected, channel, options = forecast(case, end), case.channel, FemOptions()
    if case.chip:
        # A pilot would be dear, and on one rank. The first companion serves as one.
        return expected
    line, plain = case.timeline(end), channel.is_steady and not (case.starts_full or case.network.rate)
    if plain and expected.strictness < 1.5:
        shortest = (line.stops - line.starts).min(initial=np.inf)
        if all(shortest > 6 * own.transit_time and own.pass_fractions.min() > 0.5 for own in case.channels):
            return expected
    if vet:
        vet(expected)
    for _ in range(2):
        mesh = companion_mesh(case, _PILOT_GRADE, options, expected)
        pilot = MeshSolver(channel, mesh, _PILOT_GRADE, options, MPI.COMM_SELF)
        times = np.linspace(min(case.first_reading, end), end, 101)
        better = expected.corrected(pilot.run(case, times, expected)[0].values, case)
        if better is None:
            break
        expected = better
    return expected

"""The PDE solver: from a case to a response."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any, cast

from mpi4py import MPI

import numpy as np

from ..meshes.chip.extrusion import Extrusion
from ..meshes.rectangle.chamber import ChamberMesh
from ..model.case import Case
from ..model.geometry.chip import OwnMesh
from ..model.geometry.mesh import Mesh
from ..model.response import Response
from ..model.solver import as_response, output_times, read_at
from ..model.tolerance import DEFAULT_TOLERANCE
from ..numerics.forecast.forecast import forecast
from ..numerics.runtime.mpi import on_root
from .accuracy.diagnostics import findings, warn_of_shortfalls
from .accuracy.refinement import Keeper, Measured, Refinement, first_grade
from .domains.chip_planning import check_options, chemistries
from .domains.memory import afford, available_memory
from .domains.planning import expect, plan_mesh
from .job import Observer
from .mesh_solver import AnyMesh
from .options import FemOptions

_DEFAULTS = FemOptions()


def chamber_mesh(case: Case, tolerance: float, options: FemOptions) -> ChamberMesh | Mesh:
    """The mesh on which a run ends. With `refine` or on a chip, it is the one on which it starts, found by no solve."""
    check_options(case, options)
    if case.chip and isinstance(case.chip.form, OwnMesh):
        return case.chip.form.mesh
    if options.refine == 1 and not case.chip:
        return cast(ChamberMesh, FemSolver(case, tolerance, options, MPI.COMM_SELF).mesh)
    mesh = plan_mesh(case, first_grade(case, tolerance, options), options, expect(case, case.end))
    if isinstance(mesh, Extrusion):
        afford(case, mesh, options, 1, available_memory(MPI.COMM_SELF))
        return mesh.whole()
    return cast(ChamberMesh, mesh)


class FemSolver:
    """Refines until its own case meets the tolerance, or else warns. Later solves keep that mesh and grade.

    All ranks call it together.
    """

    def __init__(
        self,
        case: Case,
        tolerance: float = DEFAULT_TOLERANCE,
        options: FemOptions = _DEFAULTS,
        comm: Any = MPI.COMM_WORLD,
        mesh: AnyMesh | None = None,
        keeper: Keeper | None = None,
    ) -> None:
        """`mesh` replaces the one that the options call for. Only rank 0 needs it, and only rank 0 keeps it."""
        self.tolerance, self.options, self.comm = tolerance, options, comm
        self._refine(case, keeper or Keeper(), mesh)

    def _refine(self, case: Case, keeper: Keeper, mesh: AnyMesh | None = None) -> Measured:
        self._measured = measured = Refinement(case, self.tolerance, self.options, self.comm, keeper).run(mesh)
        self._case, self.chosen, self.mesh = case, measured.solver, measured.solver.mesh
        warn_of_shortfalls(measured, self.tolerance)
        return measured

    def solve(
        self,
        case: Case,
        times: np.ndarray | None = None,
        sensitivity: bool = False,
        observers: Sequence[Observer] = (),
    ) -> Response:
        """The estimated error in the response's `info` is the one measured on the solver's own case."""
        times, measured = output_times(case, times), self._measured
        if (twins := self.chosen.space.twins) is not None and (np.take(own := chemistries(case), twins) != own).any():
            # The sensors no longer mirror each other.
            measured = self._refine(case, Keeper())
        if case == self._case and times[-1] == case.end and not sensitivity and not observers:
            response = as_response(case, times, measured.trace.at(times)[None], deepcopy(measured.response.info))
        else:
            expected = self.comm.bcast(on_root(self.comm, lambda: expect(read_at(case, times), float(times[-1]))))
            if case.chip:
                expected = expected.like(forecast(self._case, self._case.end), measured.expected)
            response = self.chosen.run(case, times, expected, sensitivity, observers)[0]
        response.info.update(findings(measured))
        return response

"""Building a chip's reduction from dolfinx's matrices, with the coarser one against which it is measured."""

import logging
from typing import Any

import numpy as np

from ...formats.stored.surrogate_file import chamber_keys
from ...model.case import Case
from ...model.geometry.chip import OwnMesh
from ...model.surrogate import Reach, Reduction, Surrogate
from ...reduced.chip.regions import reduce_regions
from .fem_access import FEM_LOCK, needing_fem

#: A companion is coarser by this many times the grade, and each refinement is finer by that.
_COARSER, _FINER = 10.0, 4.0
#: A mesh of this many unknowns is not refined, nor one that has been twice.
_MOST_UNKNOWNS = 150_000


def _is_own(case: Case) -> bool:
    return bool(case.chip and isinstance(case.chip.form, OwnMesh))


def can_refine(case: Case, own: Surrogate, tolerance: float) -> bool:
    assert own.fine
    return own.fine.unknowns < _MOST_UNKNOWNS and own.grade * _FINER ** (1 if _is_own(case) else 2) > tolerance * 1.01


def build(case: Case, reach: Reach, tolerance: float, comm: Any, before: Surrogate | None = None) -> Surrogate:
    """All ranks call it together. It is finer than the one `before`, if there is one."""
    with needing_fem(
        "Reducing a chip needs", "A model that 'flowsense reduce' has stored works without them: pass --surrogate."
    ):
        from mpi4py import MPI

        from ...fem.accuracy.refinement import error_share
        from ...fem.domains.chip_space import Raised
        from ...fem.reduction.plan import anchor_rates, reducible

    def reduced(grade: float, degree: int, start: float, stop: float) -> Reduction:
        rates = anchor_rates(case.channel, reach, fewer=stop < 1)
        fine = reducible(case, reach, rates, grade, degree, comm or MPI.COMM_WORLD)
        breadth = np.log(np.ptp(np.log(reach.flow_rates)) + np.ptp(np.log(reach.diffusivities)) + 1) / 1.5
        rounds, neglect = round(14 * (1e-2 / grade) ** 0.25 * max(1.0, breadth) ** 2), 1.5e-3 * (grade / 1e-2) ** 0.7
        return reduce_regions(
            fine, case.channel, reach, rates, max(8, rounds), neglect, lambda own: _tell(start + (stop - start) * own)
        )

    logging.getLogger("flowsense").info(
        "%s, for %s.", "Refining the chip's reduction" if before else "Reducing the chip once", reach
    )
    grade, degree = (before.grade / _FINER, 3) if before else (tolerance, 2)
    with FEM_LOCK:
        coarse = before.fine if before else reduced(_COARSER * grade, 1, 0.0, 0.2)
        fine = reduced(grade, degree, 0.0 if before else 0.2, 1.0)
    share = error_share(_FINER if before else _COARSER, Raised(degree) if _is_own(case) else None)
    return Surrogate(chamber_keys(case), reach, grade, fine, coarse, share)


def _tell(share: float) -> None:
    logging.getLogger("flowsense.progress").info("Reducing", extra={"share": share})

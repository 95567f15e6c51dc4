"""Building a chip's surrogate from dolfinx's matrices: a fine reduction, and a coarse one that measures its error.

The target error of a reduction sets its mesh, its number of training rounds and its truncation tolerance, so the coarse
one is worse in all three. A user mesh cannot be changed, and gets elements of another degree instead. To refine a
surrogate is to build a finer reduction, for which the last one becomes the coarse one.
"""

import logging
from typing import Any

import numpy as np

from ...formats.stored.surrogate_file import chamber_keys
from ...model.case import Case
from ...model.geometry.chip import UserMesh
from ...model.solver import Progress
from ...model.surrogate import Reduction, Surrogate, ValidRange
from ...reduced.chip.regions import reduce_regions
from .fem_access import FEM_LOCK, needing_fem

#: The first coarse reduction has this many times the target error of the fine one, as FEM's coarse solve has.
_COARSENING = 10.0
#: Each refinement divides the target error by this.
_REFINEMENT = 4.0
#: The degrees of the elements on a user mesh: for the coarse reduction, the first fine one, and a refined one.
_COARSE_DEGREE, _FINE_DEGREE, _REFINED_DEGREE = 1, 2, 3
#: Limits on the cost of refining. A user mesh is refined once only, since it then has the highest degree.
_MOST_UNKNOWNS = 150_000
_MOST_REFINEMENTS = 2
_MOST_REFINEMENTS_OF_A_USER_MESH = 1
#: Slack in comparing target errors, which keeps rounding from allowing one refinement more.
_SLACK = 1.01

#: At this target error, a reduction has so many training rounds and this truncation tolerance. These and the powers by
#: which they follow the target error are empirical, and trade the time of a build for accuracy.
_REFERENCE_ERROR = 1e-2
_REFERENCE_ROUNDS = 14
_REFERENCE_TRUNCATION = 1.5e-3
_ROUNDS_POWER = 0.25
_TRUNCATION_POWER = 0.7
_FEWEST_ROUNDS = 8
#: A range's breadth is ln(1 + the widths of its flow rates and diffusivities, on a log scale). One that is broader than
#: this gets more rounds. The default range has about this breadth.
_USUAL_BREADTH = 1.5
#: The coarse reduction's rough share of a first build, for showing progress.
_COARSE_SHARE = 0.2


def can_refine(case: Case, surrogate: Surrogate, tolerance: float) -> bool:
    """Say whether the surrogate's mesh is small enough to refine, and has refinements left at this tolerance."""
    assert surrogate.fine
    refinements = _MOST_REFINEMENTS_OF_A_USER_MESH if _has_user_mesh(case) else _MOST_REFINEMENTS
    has_refinements_left = surrogate.target_error * _REFINEMENT**refinements > tolerance * _SLACK
    return surrogate.fine.unknowns < _MOST_UNKNOWNS and has_refinements_left


def build(
    case: Case, valid_range: ValidRange, tolerance: float, comm: Any, previous: Surrogate | None = None
) -> Surrogate:
    """Build the surrogate of the case's chip. All ranks call this together.

    Args:
        case: Gives the chamber, the sensors and the liquid. Its chemistry and protocol play no part.
        valid_range: The flow rates and diffusivities to serve.
        tolerance: The target error of a first surrogate.
        comm: The MPI communicator to work on, or None for all ranks.
        previous: A surrogate to refine. The new one's target error then follows from that one's.

    Raises:
        InputError: If the mesh would be too large, or the flow is not steady throughout the range.
        SolveError: If dolfinx or Gmsh is missing, or a solve fails.
    """
    with needing_fem(
        "Reducing a chip needs", "A model that 'flowsense reduce' has stored works without them: pass --surrogate."
    ):
        from mpi4py import MPI

        from ...fem.reduction.plan import anchor_rates, discretise_chip, error_share

    def reduce_at(target_error: float, degree: int, progress: Progress, is_coarse: bool = False) -> Reduction:
        # A coarse reduction has fewer anchors too, so that their error shows.
        rates = anchor_rates(case.channel, valid_range, coarse=is_coarse)
        discretisation = discretise_chip(case, valid_range, rates, target_error, degree, comm or MPI.COMM_WORLD)
        rounds = _training_rounds(target_error, valid_range)
        truncation_tolerance = _REFERENCE_TRUNCATION * (target_error / _REFERENCE_ERROR) ** _TRUNCATION_POWER
        return reduce_regions(discretisation, case.channel, valid_range, rates, rounds, truncation_tolerance, progress)

    job = "Refining the chip's reduction" if previous else "Reducing the chip once"
    logging.getLogger("flowsense").info("%s, for %s.", job, valid_range)
    with FEM_LOCK:
        if previous:
            error_ratio, degree = _REFINEMENT, _REFINED_DEGREE
            target_error = previous.target_error / _REFINEMENT
            coarse = previous.fine
            fine = reduce_at(target_error, degree, _progress_between(0.0, 1.0))
        else:
            error_ratio, degree = _COARSENING, _FINE_DEGREE
            target_error = tolerance
            coarse_progress = _progress_between(0.0, _COARSE_SHARE)
            coarse = reduce_at(_COARSENING * target_error, _COARSE_DEGREE, coarse_progress, is_coarse=True)
            fine = reduce_at(target_error, degree, _progress_between(_COARSE_SHARE, 1.0))
    share = error_share(case.channel, error_ratio, degree)
    return Surrogate(chamber_keys(case), valid_range, target_error, fine, coarse, share)


def _training_rounds(target_error: float, valid_range: ValidRange) -> int:
    """Say how many training rounds a reduction needs: more for a smaller error, and more for a broad range."""
    log_width = np.ptp(np.log(valid_range.flow_rates)) + np.ptp(np.log(valid_range.diffusivities))
    breadth = np.log(log_width + 1)
    for_accuracy = _REFERENCE_ROUNDS * (_REFERENCE_ERROR / target_error) ** _ROUNDS_POWER
    return max(_FEWEST_ROUNDS, round(for_accuracy * max(1.0, breadth / _USUAL_BREADTH) ** 2))


def _has_user_mesh(case: Case) -> bool:
    return case.chip is not None and isinstance(case.chip.form, UserMesh)


def _progress_between(start: float, stop: float) -> Progress:
    """Return a function that logs the progress of a step which spans these shares of the whole build."""

    def report(share: float) -> None:
        logging.getLogger("flowsense.progress").info("Reducing", extra={"share": start + (stop - start) * share})

    return report

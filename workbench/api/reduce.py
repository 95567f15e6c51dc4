"""The function `reduce`, which stores a chamber's projected model in a file."""

import os
from dataclasses import dataclass
from pathlib import Path

from ...formats.files import check_replaceable
from ...formats.stored.earlier import new_result
from ...formats.stored.surrogate_file import is_surrogate, write_surrogate
from ...meshes.user.roundness import note_polygonal_sensors
from ...model.case import Case
from ...model.errors import InputError
from ...model.kept_mesh import with_mesh_kept
from ...model.surrogate import Span, ValidRange
from ...model.tolerance import tolerance_for
from ..ranks import run_on_root
from ..solvers.chambers import chamber_of
from ..solvers.surrogates import default_valid_range
from .fit_options import Quantity, as_si

#: The most that an upper bound may be over its lower one. The cost of a reduction grows with its range.
_WIDEST_RATIO = 1e4


@dataclass(frozen=True)
class Reduced:
    """The result of `reduce`: what the stored model serves, and how large and how accurate it is.

    Attributes:
        path: The file that was written.
        flow_rates: The lowest and the highest flow rate that it serves, in m^3/s. It also serves still liquid.
        diffusivities: The lowest and the highest diffusivity that it serves, in m^2/s.
        tolerance: The tolerance for which it was made.
        estimated_error: Each sensor's error on the case that it was made from, as a share of the signal's range.
        unknowns: How many unknowns the mesh had. It is 0 for the 2-D rectangle, whose file holds no reduction.
        states: How many states are left of those, or 0 for the 2-D rectangle.
    """

    path: str
    flow_rates: Span
    diffusivities: Span
    tolerance: float
    estimated_error: list[float]
    unknowns: int
    states: int


def reduce(
    case: Case,
    out: str | os.PathLike[str],
    *,
    flow_bounds: tuple[Quantity, Quantity] | None = None,
    diffusivity_bounds: tuple[Quantity, Quantity] | None = None,
    tolerance: float | None = None,
    keep_mesh: bool = False,
) -> Reduced:
    """Store the projected model of a case's chamber in a file, for `surrogate=` to use without dolfinx.

    The model serves any chemistry and protocol in the same chamber, within the bounds and in still liquid. It is never
    refined afterwards, so give the most demanding case, and the tolerance that will be needed.

    Args:
        case: Gives the chamber and its sensors. The model's error is measured on this case.
        out: The file to write. A stored model that is there moves to earlier/N, and any other file is refused.
        flow_bounds: The lowest and the highest flow rate to serve, in m^3/s or as text such as "5 uL/min". By default
            they are a third and three times the case's.
        diffusivity_bounds: The same for diffusivities, in m^2/s or as text. By default they are half and twice the
            case's, or a quarter and four times if the case fits a diffusivity.
        tolerance: The error to stay under, as a share of each sensor's signal range. The default is that of `simulate`.
        keep_mesh: Never refine the cells of the mesh that the case names. Its error is still estimated.

    Returns:
        What the file serves, with the model's size and its estimated error. Without `flow_bounds`, the flow rates end
        at the case's own if a faster flow cannot be solved.

    Raises:
        InputError: If the case has no chamber, the bounds are not valid or leave the case out, the mesh would be too
            large, or `out` cannot be written or holds something else.
        SolveError: If a chip has to be reduced and dolfinx or Gmsh is missing, or a solve fails.
    """
    path = Path(out)
    if keep_mesh:
        case = with_mesh_kept(case)
    tolerance = tolerance_for(case, tolerance)
    default_range = default_valid_range(case)
    valid_range = ValidRange(
        flow_rates=_parse_bounds(flow_bounds, "m^3/s", "--flow-bounds") or default_range.flow_rates,
        diffusivities=_parse_bounds(diffusivity_bounds, "m^2/s", "--diffusivity-bounds") or default_range.diffusivities,
        still=True,
    )
    if violation := valid_range.violation(case):
        raise InputError(f"{case.source}: {violation}. Widen the bounds, since the model is checked on this case.")
    run_on_root(lambda: check_replaceable(path, is_surrogate, "stored projected model"))
    note_polygonal_sensors(case, tolerance)

    surrogate, error = chamber_of(case).make_surrogate(valid_range, tolerance, may_narrow=flow_bounds is None)

    def write() -> None:
        with new_result(path.parent, [path.name]):
            write_surrogate(path, surrogate)

    run_on_root(write)
    return Reduced(
        path=str(path),
        flow_rates=surrogate.valid_range.flow_rates,
        diffusivities=surrogate.valid_range.diffusivities,
        tolerance=tolerance,
        estimated_error=error,
        unknowns=surrogate.fine.unknowns if surrogate.fine else 0,
        states=len(surrogate.fine.uniform) if surrogate.fine else 0,
    )


def _parse_bounds(bounds: tuple[Quantity, Quantity] | None, unit: str, option: str) -> Span | None:
    """Convert and check the bounds, if they are given. `unit` is their SI unit, and `option` their flag."""
    if bounds is None:
        return None
    low, high = (as_si(bound, unit, option) for bound in bounds)
    if not 0 < low <= high <= _WIDEST_RATIO * low:
        raise InputError(
            f"{option} must be above zero, the lower first, and within a factor of {_WIDEST_RATIO:,.0f}. "
            "Still liquid is always served."
        )
    return low, high

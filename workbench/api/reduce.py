"""Storing a chamber's projected model in a file."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

from ...formats.files import check_replaceable
from ...formats.stored.surrogate_file import chamber_keys, is_surrogate, write_surrogate
from ...model.case import Case
from ...model.errors import InputError
from ...model.surrogate import Reach, Span, Surrogate
from ...model.tolerance import tolerance_for
from ...reduced.rectangle.model import Projected
from ..ranks import root_does
from ..solvers.surrogates import Cached, default_reach
from .fit_options import Quantity, as_si


@dataclass(frozen=True)
class Reduced:
    """What a stored model serves, in SI, and its `estimated_error` on the case that it was made from.

    `unknowns` are those of the mesh, and `states` what is left of them. The 2-D rectangle stores neither.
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
) -> Reduced:
    """Store the projected model of the case's chamber in the file `out`, for `surrogate=` to use without dolfinx.

    It serves any chemistry and protocol within the bounds. By default they are a third to three times the case's flow
    rate, and half to twice its diffusivity.
    """
    path, tolerance, usual = Path(out), tolerance_for(case, tolerance), default_reach(case)
    reach = Reach(
        _span(flow_bounds, "m^3/s", "--flow-bounds") or usual.flow_rates,
        _span(diffusivity_bounds, "m^2/s", "--diffusivity-bounds") or usual.diffusivities,
        still=True,
    )
    if lack := reach.lacks(case):
        raise InputError(f"{case.source}: {lack}. Widen the bounds, since the model is checked on this case.")
    root_does(lambda: check_replaceable(path, is_surrogate, "stored projected model"))
    if case.chip:
        own, solver = Cached(tolerance).judged(case, reach, insisted=flow_bounds is not None)
        rates = reach.flow_rates[0], min(reach.flow_rates[1], own.reach.flow_rates[1])
        reach, error = replace(reach, flow_rates=rates), solver.error.tolist()
        own = Surrogate(own.chamber, reach, own.grade, own.fine, own.coarse, own.share)
    else:
        own, error = (
            Surrogate(chamber_keys(case), reach, tolerance),
            Projected(case, tolerance).solve(case).info["estimated_error"],
        )
    root_does(lambda: write_surrogate(path, own))
    sizes = (own.fine.unknowns, len(own.fine.uniform)) if own.fine else (0, 0)
    return Reduced(str(path), reach.flow_rates, reach.diffusivities, tolerance, error, *sizes)


def _span(bounds: tuple[Quantity, Quantity] | None, unit: str, option: str) -> Span | None:
    if bounds is None:
        return None
    low, high = (as_si(own, unit, option) for own in bounds)
    if not 0 < low <= high <= 1e4 * low:
        raise InputError(
            f"{option} must be above zero, the lower first, and within a factor of 10,000. "
            "Still liquid is always served."
        )
    return low, high

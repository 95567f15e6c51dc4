"""The tolerance: the error allowed in a response, as a share of that sensor's swing."""

from .case import Case
from .defaults import UnstatedNumber
from .errors import InputError

DEFAULT_TOLERANCE, DEFAULT_IN_3D = 1e-3, 1e-2
UNSTATED: float = UnstatedNumber(DEFAULT_TOLERANCE)
TIGHTEST, LOOSEST = 1e-6, 1e-1


def check_tolerance(tolerance: float) -> float:
    if not TIGHTEST <= tolerance <= LOOSEST:
        raise InputError(f"A tolerance of {tolerance:g} is out of range. Use {TIGHTEST:g} to {LOOSEST:g}.")
    return tolerance


def tolerance_for(case: Case, given: float | None = None, in_3d: float = DEFAULT_IN_3D) -> float:
    if given is not None and not isinstance(given, UnstatedNumber):
        return check_tolerance(given)
    return in_3d if case.is_3d else DEFAULT_TOLERANCE

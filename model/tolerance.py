"""The tolerance: the error allowed in a response, as a share of that sensor's signal range."""

from .case import Case
from .defaults import UnstatedNumber
from .errors import InputError

DEFAULT_TOLERANCE = 1e-3
#: A tenth of the error costs far more in three dimensions than in two.
DEFAULT_IN_3D = 1e-2
#: The default in signatures. `tolerance_for` tells it apart from a tolerance of 1e-3 that was asked for.
UNSTATED: float = UnstatedNumber(DEFAULT_TOLERANCE)
TIGHTEST = 1e-6
LOOSEST = 1e-1


def check_tolerance(tolerance: float) -> float:
    """Return the tolerance, or raise InputError if it is out of range."""
    if not TIGHTEST <= tolerance <= LOOSEST:
        raise InputError(f"A tolerance of {tolerance:g} is out of range. Use {TIGHTEST:g} to {LOOSEST:g}.")
    return tolerance


def tolerance_for(case: Case, given: float | None = None, in_3d: float = DEFAULT_IN_3D) -> float:
    """Return the `given` tolerance, or if none was stated the case's default, which for a 3-D case is `in_3d`."""
    if given is not None and not isinstance(given, UnstatedNumber):
        return check_tolerance(given)
    return in_3d if case.is_3d else DEFAULT_TOLERANCE

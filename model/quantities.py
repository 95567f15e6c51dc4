"""The SI units that everything inside is in, and concentrations as people read them."""

import math
import re
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context

CONCENTRATION = "mol/m^3"
DENSITY = "mol/m^2"
FLUX = "mol/(m^2*s)"
#: How many uL/min make one m^3/s.
MICROLITRES_A_MINUTE = 6e10
#: The unit of a signal that is divided by its first value.
RATIO = "ratio"

#: Each unit's size in mol/m^3, from the largest down.
_MOLAR_UNITS = ((1e3, "M"), (1.0, "mM"), (1e-3, "uM"), (1e-6, "nM"), (1e-9, "pM"), (1e-12, "fM"))
_NANOMOLAR = 1e-6
_ROUNDING_TOWARD = {-1: ROUND_FLOOR, 0: ROUND_HALF_EVEN, 1: ROUND_CEILING}


def molar_unit(concentration: float) -> tuple[float, str]:
    """Return the size in mol/m^3, and the name, of the molar unit that suits a concentration."""
    for size, name in _MOLAR_UNITS:
        # The margin keeps 1 nM, less its rounding, from being written as 1000 pM.
        if concentration >= size * (1 - 1e-9):
            return size, name
    return _MOLAR_UNITS[-1]


def molar(concentration: float, digits: int = 4) -> str:
    """Write a concentration in mol/m^3 in the molar unit that suits it."""
    size, name = molar_unit(concentration or _NANOMOLAR)
    return f"{concentration / size:.{digits}g} {name}"


def rounded(value: float, uncertainty: float | None, toward: int = 0) -> str:
    """Write a value to the second digit of its uncertainty, in two to four digits. With no uncertainty, in three.

    It is rounded down if `toward` is -1 and up if it is 1, so that rounding its ends never narrows an interval.
    """
    digits = 3
    if uncertainty and value and math.isfinite(uncertainty) and math.isfinite(value):
        digits = min(4, max(2, 2 + _decade(value) - _decade(uncertainty)))
    short = float(Context(digits, _ROUNDING_TOWARD[toward]).create_decimal(f"{value:.12g}"))
    if not short or 0.01 <= abs(short) < 1e4:
        return f"{short:g}"
    # 1.50e+05 becomes 1.5e5.
    return re.sub(r"\.?0*e\+?(-?)0*", r"e\1", f"{short:.{digits - 1}e}")


def _decade(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def molar_within(concentration: float, uncertainty: float | None, toward: int = 0) -> str:
    """Write a concentration in mol/m^3 in the molar unit that suits it, `rounded` to its uncertainty."""
    size, name = molar_unit(concentration)
    return f"{rounded(concentration / size, uncertainty / size if uncertainty else None, toward)} {name}"

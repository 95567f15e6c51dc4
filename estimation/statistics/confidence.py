"""Confidence levels."""

from scipy import special

from ...model.errors import InputError


def check_level(level: float) -> None:
    if not 0.5 <= level < 1:
        raise InputError(f"A confidence level of {level:g} is out of range. Use 0.5 to under 1, such as 0.95.")


def threshold(level: float, freedom: int | None) -> float:
    """The rise of the sum of squares, in variances, that ends an interval. `freedom` is None for known noise."""
    tail = (1 + level) / 2
    return float(special.ndtri(tail) if freedom is None else special.stdtrit(freedom, tail)) ** 2

"""Confidence levels, and the thresholds of profile-likelihood intervals.

Such an interval holds each value of a parameter at which the sum of squares exceeds its minimum by less than q^2
times the noise's variance. q is the two-sided quantile of the normal distribution if that variance is known, and of
Student's t if it is estimated.
"""

from scipy import special

from ...model.errors import InputError


def check_level(level: float) -> None:
    """Raise an InputError unless a confidence level is at least 0.5 and under 1."""
    if not 0.5 <= level < 1:
        raise InputError(f"A confidence level of {level:g} is out of range. Use 0.5 to under 1, such as 0.95.")


def squared_quantile(level: float, freedom: int | None) -> float:
    """Return q^2: the rise of the sum of squares, in variances, at which an interval of this level ends.

    `freedom` is the number of degrees of freedom with which the variance was estimated, or None if it is known.
    """
    probability = (1 + level) / 2
    quantile = special.ndtri(probability) if freedom is None else special.stdtrit(freedom, probability)
    return float(quantile) ** 2

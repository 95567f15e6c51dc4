"""Where the fit of each chemistry starts, given the constants of a one-to-one fit."""

from typing import NamedTuple

#: The preset of one-to-one binding, and the larger ones that start from its fit.
ONE_TO_ONE = "langmuir"
LARGER_PRESETS = ("two_site", "two_state", "bivalent")


class OneToOne(NamedTuple):
    """The constants of one-to-one binding in SI, and the time in s of one injection with its dissociation."""

    ka: float
    kd: float
    sites: float
    cycle_time: float


def starting_values(chemistry: str, fit: OneToOne) -> list[dict[str, float]]:
    """Return a preset's constants and densities at each of its starts, the likeliest first.

    A one-to-one fit settles between a faster and a slower process, so each start puts one to either side of it. The
    factors are empirical.
    """
    ka, sites = fit.ka, fit.sites
    if chemistry == ONE_TO_ONE:
        return [{"ka": ka, "kd": fit.kd, "B": sites}]
    # A start at which nothing dissociates during the run has no slope to follow.
    kd = max(fit.kd, 0.1 / fit.cycle_time)
    fast, slow = 4 * kd + 2 / fit.cycle_time, kd / 3
    if chemistry == "two_site":
        densities = {"B1": 0.6 * sites, "B2": 0.6 * sites}
        return [
            {"ka1": ratio * ka, "kd1": slow, "ka2": ka / ratio, "kd2": fast, **densities} for ratio in (1.0, 3.0, 1 / 3)
        ]
    if chemistry == "two_state":
        return [
            {"ka1": ka, "kd1": fast, "ka2": 2 / fit.cycle_time, "kd2": slow, "B": sites},
            {"ka1": ka, "kd1": 3 * fast, "ka2": fast, "kd2": kd, "B": sites},
        ]
    # The bivalent analyte.
    return [
        {"ka1": ka / 1.5, "kd1": fast, "ka2": fast / sites, "kd2": kd, "B": 1.5 * sites},
        {"ka1": ka / 1.5, "kd1": fast, "ka2": 0.2 * fast / sites, "kd2": slow, "B": 1.5 * sites},
    ]

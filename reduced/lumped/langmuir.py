"""One-to-one binding behind a mass-transport film, in closed form.

With z the distance of the bound density from its equilibrium, dz/dt = -k z / (a - b z). So s = ln(z / z0) obeys
s - q (exp(s) - 1) = -k t / a, with q = b z0 / a under 1, and Newton's method finds it from the sample before. Samples
that follow closely take a Taylor series from there.
"""

import math

import numpy as np

from ...model.case import Case
from ...model.network import ANALYTE
from ...numerics.runtime.jit import compiled

#: The relative step of the central difference for the sensitivity. It trades truncation against the series' error.
_DIFFERENCE_STEP = 1e-4
#: How far the series is trusted, as a share of its radius. That leaves an error under 1e-9.
_SERIES_SHARE = 0.015
#: Near equilibrium little is left to err in, so the series is trusted up to this many times as far.
_MOST_SERIES_STRETCH = 6.0
#: Newton stops after a relative step this small. The error that is left goes with its square.
_NEWTON_STEP = 1e-7
#: Only a guard: Newton takes a few iterations.
_MOST_ITERATIONS = 200


def is_one_to_one(case: Case) -> bool:
    """Return whether `one_to_one` solves a case.

    It takes the one reaction analyte + site <-> bound, alike on all sensors, and an inlet that switches at once.
    """
    network = case.network
    if len(network.reactions) != 1 or len(network.densities) != 2 or network.rate or network.sensors:
        return False
    if case.solutes or case.rise_time:
        return False
    reaction = network.reactions[0]
    return (
        len(reaction.reactants) == 2
        and len(reaction.products) == 1
        and ANALYTE in reaction.reactants
        and {*reaction.reactants, *reaction.products} == {ANALYTE, *network.densities}
    )


def one_to_one(case: Case, film: float, times: np.ndarray, sensitivity: bool) -> np.ndarray:
    """Return the signal of one sensor in SI, as [copy, time, sensor], at `times` in s.

    `film` is the mass-transport coefficient, in m/s. With `sensitivity`, a second copy is the signal's derivative by
    the logarithm of the analyte's concentration.
    """
    network = case.network
    reaction = network.reactions[0]
    site = next(name for name in reaction.reactants if name != ANALYTE)
    bound = reaction.products[0]
    ka = network.constants[reaction.forward]
    kd = network.constants[reaction.reverse] if reaction.reverse else 0.0
    weight = network.weights.get(bound, 0.0) - network.weights.get(site, 0.0)
    starts = np.array(case.inlet.starts, float)
    levels = case.concentration * np.array(case.inlet.fractions)

    def signal_rise(scale: float) -> np.ndarray:
        rise = np.zeros(len(times))
        _bound_rise(times, starts, scale * levels, ka, kd, network.density(site), network.density(bound), film, rise)
        return weight * rise

    copies = [signal_rise(1.0) + network.resting_signal]
    if sensitivity:
        copies.append((signal_rise(1 + _DIFFERENCE_STEP) - signal_rise(1 - _DIFFERENCE_STEP)) / (2 * _DIFFERENCE_STEP))
    return np.array(copies)[:, :, None]


@compiled
def _solve_log_distance(s: float, q: float, age: float) -> tuple[float, float]:
    """Solve s - q (exp(s) - 1) = -age from a guess at s. Returns s and exp(s) - 1."""
    change = 0.0
    for _ in range(_MOST_ITERATIONS):
        change = math.expm1(s)
        step = (s - q * change + age) / (1 - q - q * change)
        s = min(s - step, 0.0)
        if abs(step) <= _NEWTON_STEP * min(abs(s), 1.0):
            return s, change - step * (1 + change)
    return s, change


@compiled
def _bound_rise(
    times: np.ndarray,
    starts: np.ndarray,
    levels: np.ndarray,
    ka: float,
    kd: float,
    free: float,
    bound: float,
    film: float,
    out: np.ndarray,
) -> None:
    """Fill `out` with the rise of the bound density from time 0 to each of `times`. All values are in SI.

    The inlet is at `levels[k]` from `starts[k]` on. `free` and `bound` are the densities at time 0.
    """
    row = 0
    while row < len(times) and times[row] < 0:
        row += 1
    rise = 0.0  # up to the start of the segment
    for segment in range(len(starts)):
        stop = starts[segment + 1] if segment + 1 < len(starts) else np.inf
        k = ka * levels[segment] + kd
        z0 = (ka * levels[segment] * (free - rise) - kd * (bound + rise)) / k if k else 0.0
        a = 1 + ka * max(free - rise - z0, 0.0) / film
        q = min(-ka * z0 / film / a, 1 - 1e-15)
        s, change, age = 0.0, 0.0, 0.0  # change is z / z0 - 1, and age is k t / a
        while row < len(times):
            previous_age = age
            age = (min(times[row], stop) - starts[segment]) * k / a
            s, change = _solve_log_distance(s - (age - previous_age) / (1 - q - q * change), q, age)
            if times[row] > stop:
                break
            centre_time = times[row]
            out[row] = rise - z0 * change
            row += 1

            # The series of z about that sample, in u = (t - centre_time) * speed. Here x = q z / z0, w = 1 / (1 - x).
            x = q * (1 + change)
            w = 1 / (1 - q - q * change)
            speed = w * w * k / a
            amplitude = z0 * (1 + change) / w
            third = (1 + 2 * x) / 6
            fourth = (1 + x * (8 + 6 * x)) / 24
            trusted = _SERIES_SHARE * min(1 - s / 3, _MOST_SERIES_STRETCH) / (1 + 3 * abs(x))
            while row < len(times) and times[row] <= stop and (times[row] - centre_time) * speed <= trusted:
                u = (times[row] - centre_time) * speed
                out[row] = rise - z0 * change + amplitude * u * (1 - u * (0.5 - u * (third - u * fourth)))
                row += 1
        rise -= z0 * change

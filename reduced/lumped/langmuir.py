"""One-to-one binding behind a film, in closed form.

With z the distance of the bound density from its equilibrium, dz/dt = -k z / (a - b z). So s = ln(z / z0) obeys
s - q (exp(s) - 1) = -k t / a, with q = b z0 / a under 1, and Newton's method finds it from the sample before. Samples
that follow closely take a Taylor series from there.
"""

import math

import numpy as np

from ...model.case import Case
from ...model.network import ANALYTE
from ...numerics.runtime.jit import compiled

_STEP = 1e-4
#: How far the series is trusted, as a share of its radius. That leaves an error under 1e-9.
_NEAR = 0.015


def is_one_to_one(case: Case) -> bool:
    network = case.network
    if len(network.reactions) != 1 or len(network.densities) != 2 or network.rate or network.sensors:
        return False
    reaction = network.reactions[0]
    shape = len(reaction.reactants), len(reaction.products), {*reaction.reactants, *reaction.products}
    sharp = not (case.solutes or case.rise_time) and ANALYTE in reaction.reactants
    return sharp and shape == (2, 1, {ANALYTE, *network.densities})


def one_to_one(case: Case, film: float, times: np.ndarray, sensitivity: bool) -> np.ndarray:
    """The signal as [copy, time, sensor]. A second copy is its derivative by ln A*."""
    network, reaction = case.network, case.network.reactions[0]
    site, bound = next(own for own in reaction.reactants if own != ANALYTE), reaction.products[0]
    ka, kd = network.constants[reaction.forward], network.constants[reaction.reverse] if reaction.reverse else 0.0
    weight = network.weights.get(bound, 0.0) - network.weights.get(site, 0.0)
    starts, levels = np.array(case.inlet.starts), case.concentration * np.array(case.inlet.fractions)

    def gained(scale: float) -> np.ndarray:
        out = np.zeros(len(times))
        _gained(times, starts, scale * levels, ka, kd, network.density(site), network.density(bound), film, out)
        return weight * out

    copies = [gained(1.0) + network.resting_signal]
    if sensitivity:
        copies.append((gained(1 + _STEP) - gained(1 - _STEP)) / (2 * _STEP))
    return np.array(copies)[:, :, None]


@compiled
def _relaxed(s: float, q: float, age: float) -> tuple[float, float]:
    """From a guess at s, its root and exp(s) - 1."""
    change = 0.0
    for _ in range(200):
        change = math.expm1(s)
        step = (s - q * change + age) / (1 - q - q * change)
        s = min(s - step, 0.0)
        # The error that is left goes with the square of the step.
        if abs(step) <= 1e-7 * min(abs(s), 1.0):
            return s, change - step * (1 + change)
    return s, change


@compiled
def _gained(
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
    """Fill in the rise of the bound density since time 0."""
    row, gain = 0, 0.0
    while row < len(times) and times[row] < 0:
        row += 1
    for k in range(len(starts)):
        stop, rate = starts[k + 1] if k + 1 < len(starts) else np.inf, ka * levels[k] + kd
        gap = (ka * levels[k] * (free - gain) - kd * (bound + gain)) / rate if rate else 0.0
        drag = 1 + ka * max(free - gain - gap, 0.0) / film
        q, s, change, age = min(-ka * gap / film / drag, 1 - 1e-15), 0.0, 0.0, 0.0
        while row < len(times):
            before, age = age, (min(times[row], stop) - starts[k]) * rate / drag
            s, change = _relaxed(s - (age - before) / (1 - q - q * change), q, age)
            if times[row] > stop:
                break
            z, w, x = 1 + change, 1 / (1 - q - q * change), q * (1 + change)
            pace, size, since = w * w * rate / drag, gap * z / w, times[row]
            third, fourth = (1 + 2 * x) / 6, (1 + x * (8 + 6 * x)) / 24
            # Near equilibrium little is left to err in.
            reach = _NEAR * min(1 - s / 3, 6.0) / (1 + 3 * abs(x))
            out[row], row = gain - gap * change, row + 1
            while row < len(times) and times[row] <= stop and (times[row] - since) * pace <= reach:
                u = (times[row] - since) * pace
                out[row] = gain - gap * change + size * u * (1 - u * (0.5 - u * (third - u * fourth)))
                row += 1
        gain -= gap * change

"""Seeded titrations of four chemistries, with the blemishes that real instruments add.

SciPy integrates the rate equations as they are written here, so nothing depends on flowsense. Concentrations are in M,
and responses are shares of the surface's capacity.

The blemishes' sizes span those in the residuals of one-to-one fits to five public exports: three from a Biacore, one
from a Gator and one from an Octet. Each is a share of the run's largest response.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

#: A seed's chemistry is its entry here, in turn. Two runs in five are one-to-one.
CHEMISTRIES = ("langmuir", "two_site", "two_state", "langmuir", "bivalent")

# The ranges from which a run's sizes are drawn, evenly in their logarithms.
_WHITE_NOISE = (3e-4, 7e-3)  # of a reading each second; the exports have under 1e-4 to 7e-3
_WANDER = (1.4e-3, 5e-3)  # rms; the exports' medians are 1.4e-3 to 4.2e-3, and 1e-2 on the Octet
_DRIFT = (3e-3, 2e-2)  # over the run; the Biacore's medians are 3e-3 to 8e-3, and the Octet's is 2e-2
_JUMP = (1.5e-3, 1.5e-2)  # the exports' medians are 1.5e-3 to 1.4e-2
_SPIKE = (1e-2, 6e-2)  # at a switch; the exports' medians are 1.1e-2 to 6.5e-2
_CONCENTRATION_ERROR = (0.01, 0.05)  # the exports' curves are 1.3% to 5.6% off in size
_DAMKOHLER = (0.02, 2.0)  # the rate of capture over that of transport; one export has 0.25
# The exports' residuals differ by half as much over 10 s as over 100 s. These memories in s, with these shares of the
# variance, give that. About a third of the variance of the wander and of the drift is common to all curves.
_WANDER_PARTS = ((4.0, 0.2), (100.0, 0.8))
_COMMON_VARIANCE = 0.3
# No export gives these rates, which are meant to be on the unlucky side.
_BUBBLE_CHANCE = 0.25
_BAD_CURVE_CHANCE = 0.1

_BASELINE = 30.0  # s
_TIP_CHANCE = 0.2
_SINGLE_CYCLE_CHANCE = 0.15


@dataclass(frozen=True)
class Binding:
    """A chemistry's constants, in M and s. `second_share` is that of a second site, and `transport` is in 1/(M s).

    A bivalent analyte's `ka2` is in 1/s, on an empty surface.
    """

    chemistry: str
    ka1: float
    kd1: float
    ka2: float = 0.0
    kd2: float = 0.0
    second_share: float = 0.0
    transport: float = 1e15

    def rates(self, _time: float, bound: np.ndarray, level: float) -> tuple[float, float]:
        """Return the rates of change of the two complexes, with the analyte at `level` beyond the film."""
        first, second = bound
        if self.chemistry == "two_site":
            capture = self.ka1 * (1 - self.second_share - first), self.ka2 * (self.second_share - second)
            release = self.kd1 * first, self.kd2 * second
            at_surface = (self.transport * level + sum(release)) / (self.transport + sum(capture))
            return capture[0] * at_surface - release[0], capture[1] * at_surface - release[1]
        is_bivalent = self.chemistry == "bivalent"
        free = 1 - first - (2 if is_bivalent else 1) * second
        at_surface = (self.transport * level + self.kd1 * first) / (self.transport + self.ka1 * free)
        second_step = self.ka2 * first * (free if is_bivalent else 1) - self.kd2 * second
        return self.ka1 * at_surface * free - self.kd1 * first - second_step, second_step

    def response(self, times: np.ndarray, switches: list[float], levels: list[float]) -> np.ndarray:
        """Return the bound analyte at `times`, for an inlet that is at each of the `levels` from its switch on."""
        response = np.zeros(len(times))
        bound = np.zeros(2)
        for span, level in zip(pairwise([*switches, times[-1]]), levels, strict=True):
            solution = solve_ivp(
                self.rates, span, bound, "LSODA", args=(level,), rtol=1e-8, atol=1e-11, dense_output=True
            )
            inside = (times > span[0]) & (times <= span[1])
            response[inside] = solution.sol(times[inside]).sum(axis=0)
            bound = solution.y[:, -1]
        return response


@dataclass(frozen=True)
class BlemishedRun:
    """A titration as a table by heading, and what is true of it.

    `clean` is the table with no blemish but transport, and `inlet` has the strongest curve's steps, each as its time
    and level. `levels` are the stated concentrations of a single cycle, and are otherwise in the headings. `noise` is
    the rms of the white noise and the wander together, in the table's unit. `accidents` names a bubble or a bad curve.
    """

    binding: Binding
    table: dict[str, np.ndarray]
    clean: dict[str, np.ndarray]
    inlet: list[tuple[float, float]]
    levels: list[str]
    noise: float
    accidents: tuple[str, ...]


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _random_binding(rng: np.random.Generator, chemistry: str, contact_time: float, is_tip: bool) -> Binding:
    """Draw constants that such a contact time would be chosen for."""
    ka1 = _log_uniform(rng, 1e4, 2e6)
    transport = ka1 / (_DAMKOHLER[0] if is_tip else _log_uniform(rng, *_DAMKOHLER))
    if chemistry == "langmuir":
        return Binding(chemistry, ka1, _log_uniform(rng, 0.05, 10) / contact_time, transport=transport)
    kd1 = _log_uniform(rng, 1, 12) / contact_time
    kd2 = kd1 / _log_uniform(rng, 5, 50)
    if chemistry == "two_site":
        ka2 = ka1 * _log_uniform(rng, 0.1, 5)
        return Binding(chemistry, ka1, kd1, ka2, kd2, rng.uniform(0.25, 0.75), transport)
    ka2 = _log_uniform(rng, 0.4, 3) / contact_time if chemistry == "two_state" else kd1 * _log_uniform(rng, 0.3, 5)
    return Binding(chemistry, ka1, kd1, ka2, kd2, transport=transport)


def _partly_common(rng: np.random.Generator, curves: int, count: int) -> np.ndarray:
    """Return standard normal numbers as [curve, count], of which a part is the same on all curves."""
    common, separate = rng.normal(size=count), rng.normal(size=(curves, count))
    return np.sqrt(_COMMON_VARIANCE) * common + np.sqrt(1 - _COMMON_VARIANCE) * separate


def _wander(rng: np.random.Generator, curves: int, times: np.ndarray) -> np.ndarray:
    """Return slow noise of unit variance, as [curve, time]."""
    wander = np.zeros((curves, len(times)))
    for memory, share in _WANDER_PARTS:
        decay = np.exp(-(times[1] - times[0]) / memory)
        kicks = _partly_common(rng, curves, len(times))
        kicks[:, 1:] *= np.sqrt(1 - decay**2)
        wander += np.sqrt(share) * lfilter([1], [1, -decay], kicks)
    return wander


def _switch_blemishes(
    rng: np.random.Generator, times: np.ndarray, switches: list[float], levels: np.ndarray, is_tip: bool
) -> np.ndarray:
    """Return the jumps and the spikes at the switches, as [curve, time]. `levels` are as [curve, switch]."""
    jump, spike = _log_uniform(rng, *_JUMP), _log_uniform(rng, *_SPIKE)
    # A part of the bulk jump goes with the concentration, as the analyte's own buffer does.
    bulk = jump * (rng.normal(size=(len(levels), 1)) * (levels > 0) + 2 * rng.normal() * levels / levels.max())
    steps = jump * rng.normal(size=levels.shape) if is_tip else np.diff(bulk, prepend=0.0)
    spikes = spike * _partly_common(rng, *levels.shape)
    spike_time = rng.uniform(0.3, 1.5)
    since = times - np.array(switches)[:, None]
    return steps @ (since > 0) + spikes @ np.where(since > 0, np.exp(-np.abs(since) / spike_time), 0.0)


def blemished_run(seed: int) -> BlemishedRun:
    """Draw a titration: several cycles or a single one in a flow cell, or dipped tips of unequal capacities."""
    rng = np.random.default_rng(seed)
    design = rng.random()
    is_tip, is_single_cycle = design < _TIP_CHANCE, design > 1 - _SINGLE_CYCLE_CHANCE
    contact_time = float(rng.choice([60, 90, 120, 180, 300]))
    binding = _random_binding(rng, CHEMISTRIES[seed % len(CHEMISTRIES)], contact_time, is_tip)

    highest = (binding.kd1 + 1 / contact_time) / binding.ka1 * _log_uniform(rng, 1.5, 10)
    count = 5 if is_single_cycle else int(rng.integers(5, 8))
    dilutions = float(rng.choice([2, 3])) ** np.arange(count)[::-1]
    stated = np.array([float(f"{level:.3g}") for level in highest / dilutions])
    actual = stated * np.exp(rng.normal(0, _log_uniform(rng, *_CONCENTRATION_ERROR), count))
    accidents = []
    if not is_single_cycle and rng.random() < _BAD_CURVE_CHANCE:
        actual[rng.integers(count)] *= rng.choice([0.5, 2.0])
        accidents.append("bad curve")

    starts = (contact_time + 60) * np.arange(count if is_single_cycle else 1)
    switches = [float(time) for start in starts for time in (start, start + contact_time)]
    times = np.arange(-_BASELINE, switches[-1] + round(contact_time * rng.uniform(1.5, 5)), rng.choice([0.5, 1.0]))

    def inlet_levels(concentrations: np.ndarray) -> np.ndarray:
        return np.column_stack((concentrations, np.zeros(count))).reshape(-1, len(switches))

    def responses(concentrations: np.ndarray) -> np.ndarray:
        return np.array([binding.response(times, switches, list(row)) for row in inlet_levels(concentrations)])

    clean, curves = responses(stated), responses(actual)
    if is_tip:
        curves *= rng.normal(1, 0.1, (count, 1))
    height = clean.max()
    white, wander = _log_uniform(rng, *_WHITE_NOISE) / np.sqrt(times[1] - times[0]), _log_uniform(rng, *_WANDER)
    slow = wander * _wander(rng, len(curves), times)
    slow += _log_uniform(rng, *_DRIFT) * _partly_common(rng, len(curves), 1) * times / times[-1]
    # Instruments' software sets each curve to zero just before its injection.
    slow -= slow[:, (times < 0) & (times > -10)].mean(axis=1, keepdims=True)
    at_switches = _switch_blemishes(rng, times, switches, inlet_levels(stated), is_tip)
    curves += height * (slow + at_switches + rng.normal(0, white, curves.shape))
    if rng.random() < _BUBBLE_CHANCE:
        start = rng.uniform(0, times[-1])
        passing = (times > start) & (times < start + rng.uniform(2, 10))
        curves[rng.integers(len(curves)), passing] += height * rng.choice([-1, 1]) * _log_uniform(rng, 0.05, 0.5)
        accidents.append("bubble")

    unit, capacity = ("nm", _log_uniform(rng, 0.3, 2)) if is_tip else ("RU", _log_uniform(rng, 20, 200))
    levels = [f"{level * 1e9:.4g} nM" for level in stated]
    headings = [f"{name} [{unit}]" for name in (["response"] if is_single_cycle else levels)]
    return BlemishedRun(
        binding,
        table={"time [s]": times, **dict(zip(headings, capacity * curves, strict=True))},
        clean={"time [s]": times, **dict(zip(headings, capacity * clean, strict=True))},
        inlet=list(zip(switches, inlet_levels(stated)[-1].tolist(), strict=True)),
        levels=levels if is_single_cycle else [],
        noise=float(capacity * height * np.hypot(white, wander)),
        accidents=tuple(accidents),
    )

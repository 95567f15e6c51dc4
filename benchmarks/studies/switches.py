"""How often does `init --from` find the injections of a run whose file states no steps? Exits with 1 under 90%."""

import sys
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np

import flowsense as fs

KINDS = ("plain", "single cycle", "pulsed", "regenerated", "loaded", "coarse")
#: The search was developed on seeds under 1000, so it is measured on others.
SEEDS = range(1000, 1300)
#: The share of runs whose switches must all be found.
TARGET = 0.9


class RandomRun(NamedTuple):
    """A simulated table by heading, its true switches in s, and the last time that is fit to use."""

    columns: dict[str, np.ndarray]
    switches: list[float]
    usable_until: float


def bound(times: np.ndarray, injections: list[tuple[float, float, float]], ka: float, kd: float) -> np.ndarray:
    """Return the share of sites that one-to-one binding has filled at each time, with no limit by transport.

    Each injection is its start and stop in s, and its concentration in M. `ka` is in 1/(M s), and `kd` in 1/s.
    """
    occupancy = np.zeros(len(times))
    last_stop, level = -np.inf, 0.0
    for start, stop, concentration in injections:
        level *= np.exp(-kd * (start - last_stop))
        rate = ka * concentration + kd
        equilibrium = ka * concentration / rate
        later = times >= start
        associated = equilibrium + (level - equilibrium) * np.exp(-rate * (np.minimum(times[later], stop) - start))
        occupancy[later] = associated * np.exp(-kd * np.maximum(times[later] - stop, 0.0))
        level = equilibrium + (level - equilibrium) * np.exp(-rate * (stop - start))
        last_stop = stop
    return occupancy


def random_run(seed: int) -> RandomRun:
    """Draw a run of the kind that the seed selects, with noise, drift, and sometimes a bulk jump or a second site."""
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]

    def log_uniform(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    contact_time = float(rng.choice([60, 90, 120, 180, 300]))
    ka = log_uniform(1e4, 1e6)
    kd = log_uniform(0.1, 8) / contact_time
    first_start = float(rng.choice([0, 0, 30, 60]))
    if kind == "loaded":
        first_start += 3 * contact_time
    highest = (kd + 1 / contact_time) / ka * log_uniform(1, 8)
    if kind == "pulsed":
        highest /= 4
    injection_count = int(rng.integers(3, 6)) if kind in ("single cycle", "pulsed") else 1
    period = contact_time + float(rng.choice([30, 60, 120]))
    starts = first_start + period * np.arange(injection_count)
    end = starts[-1] + contact_time * (1 + rng.integers(1, 4))

    spacing = contact_time / rng.choice([6, 10, 15]) if kind == "coarse" else rng.choice([0.2, 0.5, 1.0])
    has_negative_times = first_start == 0 and rng.random() < 0.7
    first_time = -spacing * round(30 / spacing) if has_negative_times else 0.0
    last_time = end + contact_time if kind == "regenerated" else end
    times = np.arange(first_time, last_time + 1e-9, spacing)

    fractions = np.ones(injection_count)
    if kind == "single cycle":
        fractions = float(rng.choice([2, 3])) ** np.arange(1.0 - injection_count, 1)
    # These are all shares of the capacity.
    second_site = rng.choice([0, 0.25])
    bulk_jump = rng.choice([0, 0, 0.1])
    noise = log_uniform(1e-3, 1e-2)
    drift = rng.normal(0, 0.01)
    regeneration_level = rng.choice([-3, -0.5, 5])

    columns = {"time [s]": times}
    unit = "nm" if kind == "loaded" else "RU"
    for concentration in highest / 2.0 ** np.arange(1 if injection_count > 1 else 5):
        injections = [
            (start, start + contact_time, concentration * fraction)
            for start, fraction in zip(starts, fractions, strict=True)
        ]
        values = (1 - second_site) * bound(times, injections, ka, kd)
        values += second_site * bound(times, injections, ka / 3, kd / 5)
        for start, stop, level in injections:
            values[(times >= start) & (times < stop)] += bulk_jump * level / highest
        if kind == "regenerated":
            values[times > end] = np.where(times[times > end] < end + contact_time / 3, regeneration_level, 0.0)
        if kind == "loaded":
            loading = bound(times, [(contact_time / 2, 2 * contact_time, 1.0)], 2 / contact_time, 1e-5)
            values += 3 * rng.normal(1, 0.03) * loading
        values += drift * times / end + rng.normal(0, noise, len(times))
        columns[f"{concentration * 1e9:.4g} nM [{unit}]"] = 100 * values
    switches = [float(time) for start in starts for time in (start, start + contact_time)]
    return RandomRun(columns, switches, float(end))


def is_found(seed: int) -> bool:
    """Return whether the case from a random run has its protocol.

    Each switch must be within 2% of the contact time. The window must end within 5% of the usable run, and not past it.
    """
    columns, true_switches, usable_until = random_run(seed)
    try:
        with warnings.catch_warnings(action="ignore", category=fs.FlowsenseWarning):
            case = fs.case_from_data(columns)
    except fs.InputError:
        return False
    switches = case.inlet.switches
    if len(switches) != len(true_switches):
        return False
    contact_time = true_switches[1] - true_switches[0]
    window_end = case.fit.window[1] if case.fit.window else columns["time [s]"][-1]
    has_switches = np.abs(switches - true_switches).max() <= 0.02 * contact_time
    return bool(has_switches and 0.95 * usable_until <= window_end <= usable_until + 1)


def main() -> int:
    """Print how many runs of each kind were found, and return the exit code."""
    successes = Counter(KINDS[seed % len(KINDS)] for seed in SEEDS if is_found(seed))
    for kind in KINDS:
        print(f"{kind:13} {successes[kind]} of {len(SEEDS) // len(KINDS)}")
    return 0 if successes.total() >= TARGET * len(SEEDS) else 1


if __name__ == "__main__":
    sys.exit(main())

"""How often does `init --from` find the injections of a run whose file states no steps? Exits with 1 under 90%."""

import sys
import warnings
from collections import Counter

import numpy as np

import flowsense as fs

KINDS = ("plain", "single cycle", "pulsed", "regenerated", "loaded", "coarse")
# The rules were set on seeds under 1000.
SEEDS, TARGET = range(1000, 1300), 0.9


def bound(times: np.ndarray, steps: list[tuple[float, float, float]], ka: float, kd: float) -> np.ndarray:
    """The share of sites that is bound, under injections of (start, stop, concentration)."""
    share, now, level = np.zeros(len(times)), -np.inf, 0.0
    for start, stop, concentration in steps:
        level *= np.exp(-kd * (start - now))
        rate, inside = ka * concentration + kd, times >= start
        full = ka * concentration / rate
        risen = full + (level - full) * np.exp(-rate * (np.minimum(times[inside], stop) - start))
        share[inside] = risen * np.exp(-kd * np.maximum(times[inside] - stop, 0.0))
        now, level = stop, full + (level - full) * np.exp(-rate * (stop - start))
    return share


def random_run(seed: int) -> tuple[dict[str, np.ndarray], list[float], float]:
    """Columns, the true switches, and the last time that is fit to use."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]

    def draw(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    contact, ka = float(rng.choice([60, 90, 120, 180, 300])), draw(1e4, 1e6)
    kd, start = draw(0.1, 8) / contact, float(rng.choice([0, 0, 30, 60])) + 3 * contact * (kind == "loaded")
    top, count = (kd + 1 / contact) / ka * draw(1, 8), int(rng.integers(3, 6)) if kind in KINDS[1:3] else 1
    period = contact + float(rng.choice([30, 60, 120]))
    starts = start + period * np.arange(count)
    end = starts[-1] + contact * (1 + rng.integers(1, 4))
    spacing = contact / rng.choice([6, 10, 15]) if kind == "coarse" else rng.choice([0.2, 0.5, 1.0])
    first = -spacing * round(30 / spacing) * (start == 0 and rng.random() < 0.7)
    times = np.arange(first, end + contact * (kind == "regenerated") + 1e-9, spacing)
    shares = float(rng.choice([2, 3])) ** np.arange(1.0 - count, 1) if kind == "single cycle" else np.ones(count)
    top /= 4 if kind == "pulsed" else 1
    second, jump, noise, drift = rng.choice([0, 0.25]), rng.choice([0, 0, 0.1]), draw(1e-3, 1e-2), rng.normal(0, 0.01)
    columns, strip = {"time [s]": times}, rng.choice([-3, -0.5, 5])
    for level in top / 2.0 ** np.arange(1 if count > 1 else 5):
        steps = [(own, own + contact, level * share) for own, share in zip(starts, shares, strict=True)]
        values = (1 - second) * bound(times, steps, ka, kd) + second * bound(times, steps, ka / 3, kd / 5)
        values += sum(jump * own / top * ((times >= a) & (times < b)) for a, b, own in steps)
        if kind == "regenerated":
            values = np.where(times > end, strip * (times < end + contact / 3), values)
        if kind == "loaded":
            values += 3 * rng.normal(1, 0.03) * bound(times, [(contact / 2, 2 * contact, 1.0)], 2 / contact, 1e-5)
        values += drift * times / end + rng.normal(0, noise, len(times))
        columns[f"{level * 1e9:.4g} nM [{'nm' if kind == 'loaded' else 'RU'}]"] = 100 * values
    return columns, [float(own) for first in starts for own in (first, first + contact)], float(end)


def is_found(seed: int) -> bool:
    """Each switch within 2% of the contact time, and the window within 5% of the run but never past its end."""
    columns, switches, end = random_run(seed)
    try:
        with warnings.catch_warnings(action="ignore", category=fs.FlowsenseWarning):
            case = fs.case_from_data(columns)
    except fs.InputError:
        return False
    found, last = case.inlet.switches, case.fit.window[1] if case.fit.window else columns["time [s]"][-1]
    near = len(found) == len(switches) and np.abs(found - switches).max() <= 0.02 * (switches[1] - switches[0])
    return bool(near and 0.95 * end <= last <= end + 1)


def main() -> int:
    found = Counter(KINDS[seed % len(KINDS)] for seed in SEEDS if is_found(seed))
    for kind in KINDS:
        print(f"{kind:13} {found[kind]} of {len(SEEDS) // len(KINDS)}")
    return int(found.total() < TARGET * len(SEEDS))


if __name__ == "__main__":
    sys.exit(main())

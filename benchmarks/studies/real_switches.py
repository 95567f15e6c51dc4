"""Does `init --from` find the injections under real blemishes, and does `calibrate` then give the right KD?

Each run is simulated with new constants, contact time and period. It gets the residuals of a public Biacore export,
stretched so that their spikes and sags fall on its own injections. Exits with 1 if it misses a target.
"""

import sys
import warnings
from collections import Counter
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

import flowsense as fs
from benchmarks.studies.switches import bound

MEASURED = Path(__file__).parents[3] / "shared" / "measured"
#: The exports that lend their residuals, with the contact time and the period of their injections, in s.
EXPORTS = {
    "biacore/FUR-CA2-4.txt.gz": (60, None),
    "biacore/SAH-TRDMT1.txt.gz": (60, None),
    "biacore_cd16_rhesus.txt": (120, None),
    "biacore/JQ1-BRD4BD2-SCK.txt.gz": (60, 119),
    "biacore/P1-R51.txt.gz": (120, 180),
}
SEEDS = range(1000, 1060)
#: The shares of runs whose switches must be found, and whose KD must be within 20% of that with them typed.
SWITCH_TARGET, AFFINITY_TARGET = 0.8, 0.8
# An export leaves out the samples from so long before each switch to so long after it, in s.
_GAP = (0.8, 1.8)


class Blemishes(NamedTuple):
    """An export's residuals as shares of its signal, with the weakest curve first, and when its inlet switched."""

    residuals: list[tuple[np.ndarray, np.ndarray]]
    switches: np.ndarray


def switches_of(count: int, contact_time: float, period: float) -> np.ndarray:
    """Return the start and the stop of each injection of a cycle that begins at 0 s."""
    return np.add.outer(period * np.arange(count), [0, contact_time]).ravel()


@cache
def blemishes_of(name: str) -> Blemishes:
    """Return what a one-to-one fit leaves of an export, with its protocol typed in."""
    contact_time, period = EXPORTS[name]
    data = fs.read_data(MEASURED / name)
    switches = switches_of(len(data.curves[0].stated.levels) or 1, contact_time, period or 0)
    case = fs.case_from_data(data, injections=switches.tolist())
    found = fs.calibrate(case, data, offsets=[], mask=0, starts=1)
    size = max(np.ptp(curve.values) for curve in found.fitted)
    pairs = sorted(zip(found.measured, found.fitted, strict=True), key=lambda pair: np.ptp(pair[1].values))
    return Blemishes([(fit.times, (curve.values - fit.values) / size) for curve, fit in pairs], switches)


def blemished_run(seed: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return a table by heading, and its true switches in s. Those of even seeds have gaps at the switches."""
    rng = np.random.default_rng(seed)
    residuals, real_switches = blemishes_of(list(EXPORTS)[seed % len(EXPORTS)])
    count = len(real_switches) // 2
    contact_time = float(rng.choice([30, 45, 90, 150, 240]))
    switches = switches_of(count, contact_time, contact_time + rng.choice([31, 58.7, 74, 118]))
    times = np.arange(-30, switches[-1] + contact_time * rng.choice([1, 3, 8]), 0.2)
    if seed % 2 == 0:
        ages = times[:, None] - switches
        times = times[~((ages > -_GAP[0]) & (ages < _GAP[1])).any(axis=1)]

    kd = np.exp(rng.uniform(np.log(0.1), np.log(100))) / contact_time
    ka = 1e5
    highest = (kd + 1 / contact_time) / ka * rng.uniform(3, 20)
    levels = highest / float(rng.choice([2, 3, 4])) ** np.arange(max(count, min(len(residuals), 6)))[::-1]
    series = [levels] if count > 1 else levels[:, None]
    table = {"time [s]": times}
    for cycle, concentrations in enumerate(series):
        real_times, residual = residuals[(cycle + 1) * len(residuals) // len(series) - 1]
        stretched = np.interp(times, [times[0], *switches, times[-1]], [real_times[0], *real_switches, real_times[-1]])
        injections = list(zip(switches[0::2], switches[1::2], concentrations, strict=True))
        values = bound(times, injections, ka, kd) + np.interp(stretched, real_times, residual)
        listed = " ".join(f"{concentration * 1e9:.3f}" for concentration in concentrations)
        table[f"Run 1; Fc 2-1; Cy {cycle + 1}; sample; Conc {listed} nM"] = 50 * values
    return table, switches


def outcome(seed: int) -> tuple[bool, bool]:
    """Return whether a run's switches are found to 2% of the contact time or 1 s, and whether its KD is right.

    The KD is held against that of a plain one-to-one fit with the true switches, as an instrument's software gives it.
    """
    table, switches = blemished_run(seed)
    typed = fs.calibrate(fs.case_from_data(table, injections=switches.tolist()), table, offsets=[], starts=1)
    try:
        case = fs.case_from_data(table)
    except fs.InputError:
        return False, False
    found = case.inlet.switches + case.fit.delay
    has_switches = len(found) == len(switches) and np.abs(found - switches).max() <= max(0.02 * switches[1], 1.0)
    ratio = fs.calibrate(case, table, starts=1).derived["KD"].value / typed.derived["KD"].value
    return bool(has_switches), abs(ratio - 1) <= 0.2


def main() -> int:
    """Print how many runs were right, with gaps and without, and return the exit code."""
    if not all((MEASURED / name).exists() for name in EXPORTS):
        print(f"Skipped: the public exports are not in {MEASURED}.")
        return 0
    warnings.simplefilter("ignore", fs.FlowsenseWarning)
    switches: Counter[str] = Counter()
    affinities: Counter[str] = Counter()
    for seed in SEEDS:
        kind = "no gaps" if seed % 2 else "gaps"
        has_switches, has_affinity = outcome(seed)
        switches[kind] += has_switches
        affinities[kind] += has_affinity
    for kind in switches:
        print(f"{kind:8} switches in {switches[kind]} and KD in {affinities[kind]} of {len(SEEDS) // 2}")
    passes = switches.total() >= SWITCH_TARGET * len(SEEDS) and affinities.total() >= AFFINITY_TARGET * len(SEEDS)
    return 0 if passes else 1


if __name__ == "__main__":
    sys.exit(main())

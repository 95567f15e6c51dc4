"""Do the intervals of standard curves hold, for their constants and for unknowns? Exits with 1 if not.

Each seed draws an assay: one of the three curves, rising or falling, with few or many standards, under even or growing
noise, as a table or as a staircase that drifts and whose samples are correlated.

usage: python -m benchmarks.studies.standard_curves [COUNT [FIRST_SEED]]
"""

import sys
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy.signal import lfilter

import flowsense as fs
from flowsense.model.response import Data, Reading, Titration

# Seeds under 1000 are the tests'.
FIRST_SEED, COUNT = 100_000, 720
#: The share of 95% intervals that must hold the truth, in percent.
LEAST_COVERED, MOST_COVERED = 92, 98
#: Consecutive seeds run through all the combinations of these.
FACTORS = {
    "curve": ("linear", "hyperbola", "hill"),
    "direction": ("rising", "falling"),
    "standards": ("few", "many"),
    "noise": ("even", "growing"),
    "form": ("table", "staircase"),
}
KINDS = [dict(zip(FACTORS, kind, strict=True)) for kind in product(*FACTORS.values())]
UNKNOWNS = 3
STEP, REST = 60, 120  # s


@dataclass(frozen=True)
class Assay:
    """A true curve, in nA and mol/m^3. `change` is its response at saturation, or a line's at its `midpoint`."""

    curve: str
    baseline: float
    change: float
    midpoint: float
    slope: float
    floor: float
    cv: float

    def response(self, concentrations: np.ndarray) -> np.ndarray:
        """Return the response without noise."""
        ratios = (concentrations / self.midpoint) ** self.slope
        return self.baseline + self.change * (ratios if self.curve == "linear" else ratios / (1 + ratios))

    def deviation(self, responses: np.ndarray) -> np.ndarray:
        """Return the noise of a reading. Its parts add as they stand, and not in quadrature as the fit assumes."""
        return self.floor + self.cv * np.abs(responses)

    @property
    def constants(self) -> dict[str, float]:
        """The constants under the names that a calibration gives them."""
        by_curve = {
            "linear": {"sensitivity": self.change / self.midpoint},
            "hyperbola": {"KD": self.midpoint, "Rmax": self.change},
            "hill": {"midpoint": self.midpoint, "slope": self.slope, "top": self.baseline + self.change},
        }
        return by_curve[self.curve] | {"baseline": self.baseline}


@dataclass(frozen=True)
class Trial:
    """What one assay gave: whether each interval held the truth, and whether the calibration passed."""

    kind: dict[str, str]
    constants: list[bool]
    unknowns: list[bool]
    warnings: tuple[str, ...]


def random_assay(kind: dict[str, str], rng: np.random.Generator) -> tuple[Assay, np.ndarray]:
    """Return a true curve of this kind, and the concentrations of its standards, without blanks or replicates."""
    size, low_end = 100.0, 100.0 * 10 ** rng.uniform(-2, -0.5)
    baseline, change = (low_end, size) if kind["direction"] == "rising" else (low_end + size, -size)
    midpoint = 10 ** rng.uniform(-6, 0)
    slope = 10 ** rng.uniform(-0.22, 0.3) if kind["curve"] == "hill" else 1.0
    if kind["noise"] == "even":
        floor, cv = size * 10 ** rng.uniform(-2.7, -1.7), 0.0
    else:
        floor, cv = size * 10 ** rng.uniform(-3.3, -2.5), 10 ** rng.uniform(-2, -1.3)
    count = rng.integers(5, 8) if kind["standards"] == "few" else rng.integers(8, 13)
    if kind["curve"] == "linear":
        shares = np.linspace(1 / count, 1, count) if rng.random() < 0.5 else 0.5 ** np.arange(count)[::-1]
    else:
        shares = np.geomspace(10 ** rng.uniform(-2, -1), 10 ** rng.uniform(1, 1.7), count) ** (1 / slope)
    return Assay(kind["curve"], baseline, change, midpoint, slope, floor, cv), midpoint * shares


def staircase_case(concentrations: Iterable[float]) -> fs.Case:
    """Return a case in which these concentrations follow each other, after a rest."""
    inlet = [
        {"from": f"{REST + STEP * number} s", "concentration": f"{float(concentration)!r} mM"}
        for number, concentration in enumerate(concentrations)
    ]
    return fs.load_case(
        {
            "format": 1,
            "flow": {"transport_coefficient": "1e-5 m/s"},
            "analyte": {"inlet": inlet},
            "surface": {"preset": "langmuir"},
            "time": {"end": f"{REST + STEP * len(inlet)} s", "interval": "1 s"},
            "signal": {"unit": "nA"},
        }
    )


def staircase(assay: Assay, concentrations: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    """Return a trace of these steps, on which the mean of about 18 samples is as noisy as a reading of the assay.

    Half of that variance is each step's own, as from pipetting, and half is from samples that are correlated. The
    trace lags behind the steps, and drifts by up to several deviations of a reading in each.
    """
    times = np.arange(REST + STEP * len(concentrations), dtype=float)
    step_of = np.maximum((times - REST) // STEP + 1, 0).astype(int)
    levels = assay.response(np.array([0.0, *concentrations]))
    deviations = assay.deviation(levels) / np.sqrt(2)
    levels += rng.normal(0, deviations)
    lag = np.exp(-1 / rng.uniform(1, 5))
    trace = levels[0] + lfilter([1 - lag], [1, -lag], levels[step_of] - levels[0])
    memory = rng.uniform(0, 0.7)
    noise = np.sqrt(18) * lfilter([1 - memory], [1, -memory], rng.normal(size=len(times)))
    drift = rng.normal(0, deviations.min() / STEP)
    # The blank is read just before the first step, so that is when the baseline has its true value.
    return {"time [s]": times, "current [nA]": trace + deviations[step_of] * noise + drift * (times - REST + 12)}


def covers(interval: tuple[float | None, float | None], truth: float) -> bool:
    """Return whether an interval, whose open ends are None, holds the truth."""
    low, high = interval
    return (low is None or low <= truth) and (high is None or truth <= high)


def trial(seed: int) -> Trial:
    """Calibrate on one random assay, and read some unknowns from within its standards off the curve."""
    kind, rng = KINDS[seed % len(KINDS)], np.random.default_rng(seed)
    assay, levels = random_assay(kind, rng)

    def readings(concentrations: np.ndarray) -> np.ndarray:
        responses = assay.response(concentrations)
        return rng.normal(responses, assay.deviation(responses))

    if kind["form"] == "table":
        concentrations = np.repeat([0.0, *levels], 1 if kind["standards"] == "few" else 3)
        texts = tuple(f"{concentration!r} mM" for concentration in concentrations.tolist())
        data: Any = Data("standards", (), titrations=(Titration("assay", texts, readings(concentrations), "nA"),))
    else:
        data = staircase(assay, levels, rng)
    found = fs.calibrate(staircase_case(levels), data, standard_curve=assay.curve, offsets=["baseline"])
    fitted = found.parameters | found.derived

    truths = np.exp(rng.uniform(np.log(levels[0]), np.log(levels[-1]), UNKNOWNS))
    unknowns = tuple(Reading(f"u{number}", response, "nA") for number, response in enumerate(readings(truths)))
    estimates = fs.estimate_each(found.case, Data("unknowns", (), readings=unknowns))
    return Trial(
        kind,
        [covers(fitted[name].interval, truth) for name, truth in assay.constants.items()],
        [covers(estimate.interval, truth) for estimate, truth in zip(estimates, truths, strict=True)],
        found.warnings,
    )


def coverage(trials: Iterable[Trial]) -> tuple[float, float]:
    """Return how many of the constants' intervals held, and of the unknowns', in percent."""
    trials = list(trials)
    constants = [held for trial in trials for held in trial.constants]
    unknowns = [held for trial in trials for held in trial.unknowns]
    return 100 * float(np.mean(constants)), 100 * float(np.mean(unknowns))


def report(trials: list[Trial]) -> bool:
    """Print the coverage of all trials and of each kind, and return whether all lie in the range."""
    groups = {"all": trials}
    for factor, values in FACTORS.items():
        groups |= {f"{factor}: {value}": [trial for trial in trials if trial.kind[factor] == value] for value in values}
    print(f"{'':24} {'constants':>10} {'unknowns':>10} {'warned':>10}")
    holds = True
    for name, group in groups.items():
        shares = coverage(group)
        warned = 100 * np.mean([bool(trial.warnings) for trial in group])
        is_in_range = all(LEAST_COVERED <= share <= MOST_COVERED for share in shares)
        remark = "" if is_in_range else f"  MISSES {LEAST_COVERED} to {MOST_COVERED}"
        print(f"{name:24} {shares[0]:9.1f}% {shares[1]:9.1f}% {warned:9.1f}%{remark}")
        holds &= is_in_range
    return holds


def main() -> None:
    """Run the study, and exit with its verdict."""
    count = int(sys.argv[1]) if sys.argv[1:] else COUNT
    first_seed = int(sys.argv[2]) if sys.argv[2:] else FIRST_SEED
    sys.exit(not report([trial(seed) for seed in range(first_seed, first_seed + count)]))


if __name__ == "__main__":
    main()

"""Do the estimator's intervals hold on random assays, under white noise and under drift? Exits with 1 if not.

usage: python -m benchmarks.studies.intervals [COUNT]
"""

import json
import subprocess
import sys
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

import flowsense as fs
from benchmarks.baselines.released import FIRST_RELEASE, installed
from benchmarks.problems.assays import Assay, estimate_runs, random_assay, white_noise

# Seeds under 1000 are the tests'.
FIRST_SEED, COUNT, WHITE_RUNS = 1000, 300, 3


@dataclass(frozen=True)
class Trial:
    """One estimate of one noisy run. `size` is its slow noise at the run's end, in deviations of the white noise."""

    seed: int
    noise: str
    blank: bool
    size: float
    status: str
    covers: bool
    width: float | None
    excess: float  # of the fit's sum of squares over the truth's, in variances
    warned: bool
    mimics: bool  # whether a note says that a drift would look like the signal


def width(estimate: Any) -> float | None:
    """Return the width of an estimate's interval in e-folds, or None unless it is measured."""
    return float(np.log(estimate.interval[1] / estimate.interval[0])) if estimate.status == "measured" else None


def _truths_squares(assay: Assay, noise: np.ndarray) -> float:
    shapes = {"baseline": np.ones(len(assay.times)), "bulk": assay.case.inlet.fraction_at(assay.times)}
    columns = np.array([shapes[name] for name in assay.case.fit.offsets]).reshape(-1, len(assay.times)).T
    return float(np.sum((noise - columns @ np.linalg.lstsq(columns, noise)[0]) ** 2))


def trials(seed: int, white_runs: int = WHITE_RUNS) -> list[Trial]:
    """Estimate one random assay under white noise, drift and a random walk, the last two also as blanks."""
    assay, rng = random_assay(seed), np.random.default_rng([seed, 2])
    kinds = [("white", False)] * white_runs + [(kind, blank) for kind in ("drift", "walk") for blank in (False, True)]
    noises, sizes = white_noise(assay, seed, len(kinds)), 10 ** rng.uniform(-1, 1, len(kinds))
    count, sensors = assay.clean.shape
    for (kind, _), noise, size in zip(kinds, noises, sizes, strict=True):
        if kind == "drift":
            noise += size * assay.sigma * np.linspace(0, 1, count)[:, None] * rng.choice([-1, 1], sensors)
        elif kind == "walk":
            noise += size * assay.sigma * np.cumsum(rng.normal(0, count**-0.5, (count, sensors)), axis=0)
    runs = [noise + (assay.clean[0] if blank else assay.clean) for (_, blank), noise in zip(kinds, noises, strict=True)]
    all_trials = []
    for (kind, blank), noise, size, estimate in zip(kinds, noises, sizes, estimate_runs(assay, runs), strict=True):
        squares = sum(
            np.sum((data.values - fit.values) ** 2)
            for data, fit in zip(estimate.measured, estimate.fitted, strict=True)
        )
        level = 0.0 if blank else assay.case.concentration
        all_trials.append(
            Trial(
                seed=seed,
                noise=kind,
                blank=blank,
                size=float(size),
                status=estimate.status,
                covers=(estimate.interval[0] or 0) <= level <= (estimate.interval[1] or np.inf),
                width=width(estimate),
                excess=float(squares - _truths_squares(assay, noise)) / assay.sigma**2,
                warned=bool(estimate.warnings) and estimate.status != "ambiguous",
                mimics=any("drift would look" in note for note in estimate.notes),
            )
        )
    return all_trials


def released_widths(seeds: Iterable[int]) -> dict[int, float | None]:
    """Of the first run of each assay with no hook. This runs under the first release."""
    assays = {seed: random_assay(seed) for seed in seeds if seed % 3}
    runs = {seed: assay.clean + white_noise(assay, seed, 1)[0] for seed, assay in assays.items()}
    return {seed: width(estimate_runs(assays[seed], [run])[0]) for seed, run in runs.items()}


def share(flags: Iterable[bool]) -> float:
    """Return the percentage of the flags that are true."""
    return 100 * float(np.mean(list(flags)))


def report(all_trials: list[Trial], released: dict[str, float | None]) -> bool:
    """Print the study's figures, and return whether all are met."""
    white = [trial for trial in all_trials if trial.noise == "white"]
    pairs = [(trial.width, released.get(str(trial.seed))) for trial in white[::WHITE_RUNS]]
    ratios = [ours / theirs for ours, theirs in pairs if ours and theirs]
    figures = [
        # The two fits come from two solves, which differ within the tolerance.
        ("white: largest excess over the truth's squares", max(trial.excess for trial in white), -np.inf, 0.1),
        ("white: covered, %", share(trial.covers for trial in white), 92, 98),
        ("white: mean width over the release's", np.mean(ratios), 0, 1.2),
        ("white: median width over the release's", np.median(ratios), 0, 1.2),
        ("white: warned, %", share(trial.warned for trial in white), 0, 2),
    ]
    for kind in ("drift", "walk"):
        samples, blanks = (
            [trial for trial in all_trials if (trial.noise, trial.blank) == (kind, b)] for b in (False, True)
        )
        figures.append((f"{kind}: covered, %", share(trial.covers for trial in samples), 85, 100))
        figures.append((f"{kind}: blanks measured, %", share(trial.status == "measured" for trial in blanks), 0, 10))
    for name, value, low, high in figures:
        print(f"{name:50} {value:7.3g}  {'' if low <= value <= high else f'MISSES {low:g} to {high:g}'}")

    print(
        f"{sum(trial.status == 'ambiguous' for trial in white)} of {len(white)} runs under white noise are ambiguous."
    )
    slow = [trial for trial in all_trials if trial.noise != "white" and not trial.blank]
    groups = {
        f"{low:g} to {high:g} deviations": [trial for trial in slow if low <= trial.size < high]
        for low, high in ((0.1, 0.3), (0.3, 1), (1, 3), (3, 10))
    }
    groups |= {
        name: [trial for trial in slow if trial.mimics == flag]
        for name, flag in (("noted as mimicking", True), ("not so noted", False))
    }
    for name, group in groups.items():
        print(f"Slow parts, {name}: {share(trial.covers for trial in group):.0f}% of {len(group)} covered")
    return all(low <= value <= high for _, value, low, high in figures)


def main() -> None:
    """Run the study, and exit with its verdict."""
    warnings.simplefilter("ignore", fs.FlowsenseWarning)
    count = int(sys.argv[1]) if sys.argv[1:] else COUNT
    seeds = range(FIRST_SEED, FIRST_SEED + count)
    if sys.argv[2:] == ["released"]:
        print(json.dumps(released_widths(seeds)))
        return
    all_trials = [trial for seed in seeds for trial in trials(seed)]
    with installed(FIRST_RELEASE) as environment:
        output = subprocess.check_output([sys.executable, __file__, str(count), "released"], env=environment)
    sys.exit(not report(all_trials, json.loads(output)))


if __name__ == "__main__":
    main()

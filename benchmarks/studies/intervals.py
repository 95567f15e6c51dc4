"""Do the estimator's intervals hold on random assays, under white noise and under drift? Exits with 1 if not.

usage: intervals.py [COUNT]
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
from benchmarks.baselines.released import installed
from benchmarks.problems.assays import Assay, estimate_runs, random_assay, white_noise

# Seeds under 1000 are the tests'.
FIRST_SEED, COUNT, WHITE_RUNS = 1000, 300, 3


@dataclass(frozen=True)
class Trial:
    """`size` is the slow part at the end of the run, in deviations of the white noise."""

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
    return float(np.log(estimate.interval[1] / estimate.interval[0])) if estimate.status == "measured" else None


def _truths_squares(assay: Assay, noise: np.ndarray) -> float:
    shapes = {"baseline": np.ones(len(assay.times)), "bulk": assay.case.inlet.fraction_at(assay.times)}
    columns = np.array([shapes[name] for name in assay.case.fit.offsets]).reshape(-1, len(assay.times)).T
    return float(np.sum((noise - columns @ np.linalg.lstsq(columns, noise)[0]) ** 2))


def trials(seed: int, white_runs: int = WHITE_RUNS) -> list[Trial]:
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
    found = []
    for (kind, blank), noise, size, own in zip(kinds, noises, sizes, estimate_runs(assay, runs), strict=True):
        squares = sum(
            np.sum((data.values - fit.values) ** 2) for data, fit in zip(own.measured, own.fitted, strict=True)
        )
        level = 0.0 if blank else assay.case.concentration
        found.append(
            Trial(
                seed=seed,
                noise=kind,
                blank=blank,
                size=float(size),
                status=own.status,
                covers=(own.interval[0] or 0) <= level <= (own.interval[1] or np.inf),
                width=width(own),
                excess=float(squares - _truths_squares(assay, noise)) / assay.sigma**2,
                warned=bool(own.warnings) and own.status != "ambiguous",
                mimics=any("drift would look" in note for note in own.notes),
            )
        )
    return found


def released_widths(seeds: Iterable[int]) -> dict[int, float | None]:
    """Of the first run of each assay with no hook. This runs under the release."""
    assays = {seed: random_assay(seed) for seed in seeds if seed % 3}
    runs = {seed: own.clean + white_noise(own, seed, 1)[0] for seed, own in assays.items()}
    return {seed: width(estimate_runs(assays[seed], [run])[0]) for seed, run in runs.items()}


def share(flags: Iterable[bool]) -> float:
    return 100 * float(np.mean(list(flags)))


def report(found: list[Trial], released: dict[str, float | None]) -> bool:
    white = [own for own in found if own.noise == "white"]
    pairs = [(own.width, released.get(str(own.seed))) for own in white[::WHITE_RUNS]]
    ratios = [ours / theirs for ours, theirs in pairs if ours and theirs]
    figures = [
        # The two fits come from two solves, which differ within the tolerance.
        ("white: largest excess over the truth's squares", max(own.excess for own in white), -np.inf, 0.1),
        ("white: covered, %", share(own.covers for own in white), 92, 98),
        ("white: mean width over the release's", np.mean(ratios), 0, 1.2),
        ("white: median width over the release's", np.median(ratios), 0, 1.2),
        ("white: warned, %", share(own.warned for own in white), 0, 2),
    ]
    for kind in ("drift", "walk"):
        samples, blanks = ([own for own in found if (own.noise, own.blank) == (kind, b)] for b in (False, True))
        figures.append((f"{kind}: covered, %", share(own.covers for own in samples), 85, 100))
        figures.append((f"{kind}: blanks measured, %", share(own.status == "measured" for own in blanks), 0, 10))
    for name, value, low, high in figures:
        print(f"{name:50} {value:7.3g}  {'' if low <= value <= high else f'MISSES {low:g} to {high:g}'}")

    print(f"{sum(own.status == 'ambiguous' for own in white)} of {len(white)} runs under white noise are ambiguous.")
    slow = [own for own in found if own.noise != "white" and not own.blank]
    groups = {
        f"{low:g} to {high:g} deviations": [own for own in slow if low <= own.size < high]
        for low, high in ((0.1, 0.3), (0.3, 1), (1, 3), (3, 10))
    }
    groups |= {
        name: [own for own in slow if own.mimics == flag]
        for name, flag in (("noted as mimicking", True), ("not so noted", False))
    }
    for name, members in groups.items():
        print(f"Slow parts, {name}: {share(own.covers for own in members):.0f}% of {len(members)} covered")
    return all(low <= value <= high for _, value, low, high in figures)


def main() -> None:
    warnings.simplefilter("ignore", fs.FlowsenseWarning)
    count = int(sys.argv[1]) if sys.argv[1:] else COUNT
    seeds = range(FIRST_SEED, FIRST_SEED + count)
    if sys.argv[2:] == ["released"]:
        print(json.dumps(released_widths(seeds)))
        return
    found = [trial for seed in seeds for trial in trials(seed)]
    with installed() as environment:
        output = subprocess.check_output([sys.executable, __file__, str(count), "released"], env=environment)
    sys.exit(not report(found, json.loads(output)))


if __name__ == "__main__":
    main()

"""Does `--chemistry auto` find a blemished run's chemistry, and can a fit that passes be trusted?

Each run goes from its table to its verdict with nothing typed, but for a single cycle's concentrations. The optional
arguments are the first seed and the one after the last. Exits with 1 if a figure is missed.
"""

import re
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

import flowsense as fs
from benchmarks.problems.blemished_runs import Binding, BlemishedRun, blemished_run
from flowsense.estimation.calibration.result import Calibration

#: The score and the verdict were developed on seeds under 1000, so they are measured on others.
SEEDS = range(5000, 5200)
#: The least share of one-to-one runs that must be kept so, and of clearly other runs whose preset must be found.
LEAST_KEPT, LEAST_FOUND = 0.9, 0.85
#: A run is clearly not one-to-one if that misses its clean curves by this many times the noise.
CLEAR_MISS = 3.0
#: The largest share of the fits that pass whose KD may be off by more than `FAR_OFF`.
MOST_FAR_OFF, FAR_OFF = 0.05, 0.3
_MOLAR = 1e3  # mol/m^3
# Clean curves need only every so many readings.
_THINNING = 5


class Verdict(NamedTuple):
    """A fit's quality, and the relative error of its KD."""

    quality: str
    error: float


class Outcome(NamedTuple):
    """What became of one run. `miss` is that of one-to-one, over the noise. `plain` is the fit with no --chemistry."""

    truth: str
    miss: float
    chosen: str
    auto: Verdict
    plain: Verdict


def overall_kd(chemistry: str, constants: Mapping[str, float]) -> float:
    """Return the concentration at which half of the capacity is bound at equilibrium, which for one-to-one is KD.

    `constants` has KD1, and for two states ka2 and kd2, or for two sites KD2 and the second's `share`.
    """
    first = constants["KD1"]
    if chemistry == "two_state":
        return first / (1 + constants["ka2"] / constants["kd2"])
    if chemistry != "two_site":
        return first
    second, share = constants["KD2"], constants["share"]

    def excess(log_level: float) -> float:
        level = np.exp(log_level)
        return float((1 - share) * level / (level + first) + share * level / (level + second) - 0.5)

    return float(np.exp(brentq(excess, np.log(min(first, second)) - 1, np.log(max(first, second)) + 1)))


def kd_error(binding: Binding, calibration: Calibration) -> float:
    """Return the relative error of a fit's overall KD, or of the worse site's if it rightly has two."""
    true = {"KD1": _MOLAR * binding.kd1 / binding.ka1, "ka2": binding.ka2, "kd2": binding.kd2}
    if binding.chemistry == "two_site":
        true |= {"KD2": _MOLAR * binding.kd2 / binding.ka2, "share": binding.second_share}
    chemistry = calibration.chemistry or "langmuir"
    found = {name: constant.value for name, constant in (calibration.parameters | calibration.derived).items()}
    if chemistry == "langmuir":
        found["KD1"] = found["KD"]
    if chemistry == "two_site":
        sites = calibration.case.network.densities
        found["share"] = sites["B2"] / (sites["B1"] + sites["B2"])
    if chemistry == binding.chemistry == "two_site":
        ratios = np.sort([found["KD1"], found["KD2"]]) / np.sort([true["KD1"], true["KD2"]])
        return float(np.abs(ratios - 1).max())
    return abs(overall_kd(chemistry, found) / overall_kd(binding.chemistry, true) - 1)


def one_to_one_miss(run: BlemishedRun) -> float:
    """Return the rms by which a one-to-one fit, given the true inlet, misses the clean curves, over the noise."""
    if run.binding.chemistry == "langmuir":
        return 0.0
    binding = run.binding
    document = {
        "format": 1,
        "flow": {"transport_coefficient": "1e-4 m/s"},
        "analyte": {"inlet": [{"from": f"{time} s", "concentration": f"{level} M"} for time, level in run.inlet]},
        "surface": {"preset": "langmuir", "ka": f"{binding.ka1} 1/(M*s)", "kd": f"{binding.kd1 / 3} 1/s"},
        "time": {"end": f"{run.clean['time [s]'][-1]} s", "interval": "1 s"},
        "signal": {"unit": "V", "gain": "1e8 V*m^2/mol"},
        "fit": {"parameters": ["ka", "kd", "gain", "transport_coefficient"]},
    }
    # In volts the capacity is a gain, which is found directly.
    table = {re.sub(r"\[(RU|nm)\]", "[V]", heading): column[::_THINNING] for heading, column in run.clean.items()}
    fit = fs.calibrate(fs.load_case(document), table, concentrations=run.levels[-1:], chemistry="langmuir", starts=2)
    return fit.rms_residual / run.noise


def outcome_of(seed: int) -> Outcome:
    """Fit one run as a user would. A run that is refused fails, and has no chemistry."""
    run = blemished_run(seed)
    with warnings.catch_warnings(action="ignore", category=fs.FlowsenseWarning):
        miss = one_to_one_miss(run)
        try:
            case = fs.case_from_data(run.table, concentrations=run.levels)
            auto = plain = fs.calibrate(case, run.table, concentrations=run.levels, chemistry="auto")
            if auto.chemistry not in (None, "langmuir"):
                plain = fs.calibrate(case, run.table, concentrations=run.levels)
        except (fs.InputError, fs.SolveError):
            return Outcome(run.binding.chemistry, miss, "refused", Verdict("fail", np.nan), Verdict("fail", np.nan))
    auto_verdict, plain_verdict = (Verdict(fit.quality, kd_error(run.binding, fit)) for fit in (auto, plain))
    return Outcome(run.binding.chemistry, miss, auto.chemistry or "langmuir", auto_verdict, plain_verdict)


def _report(what: str, hits: Sequence[bool], least: float = 0.0, most: float = 1.0) -> bool:
    """Print a share with its counts, and return whether it is within its bounds. With nothing to count, it is not."""
    share = sum(hits) / len(hits) if hits else np.nan
    is_met = least <= share <= most
    bound = f"at least {least:.0%}" if least else f"at most {most:.0%}"
    print(f"{what}: {sum(hits)} of {len(hits)}, {share:.1%} ({bound}){'' if is_met else ' MISSED'}")
    return is_met


def main(seeds: range) -> int:
    """Print a line for each run and then the figures, and return the exit code."""
    outcomes = []
    print("seed  truth      miss/noise  chosen     verdict, KD off  with no --chemistry")
    for seed in seeds:
        outcome = outcome_of(seed)
        outcomes.append(outcome)
        verdicts = "     ".join(f"{quality:5} {error:6.0%}" for quality, error in (outcome.auto, outcome.plain))
        print(f"{seed:4}  {outcome.truth:9}  {outcome.miss:10.1f}  {outcome.chosen:9}  {verdicts}", flush=True)

    kept = [outcome.chosen == "langmuir" for outcome in outcomes if outcome.truth == "langmuir"]
    found = [outcome.chosen == outcome.truth for outcome in outcomes if outcome.miss > CLEAR_MISS]
    far_off = [outcome.auto.error > FAR_OFF for outcome in outcomes if outcome.auto.quality == "pass"]
    plain_far_off = [outcome.plain.error > FAR_OFF for outcome in outcomes if outcome.plain.quality == "pass"]
    figures = [
        _report("One-to-one runs that were kept so", kept, least=LEAST_KEPT),
        _report("Clearly other runs whose preset was found", found, least=LEAST_FOUND),
        _report(f"Fits that pass with KD over {FAR_OFF:.0%} off", far_off, most=MOST_FAR_OFF),
        _report("The same with no --chemistry", plain_far_off, most=MOST_FAR_OFF),
    ]
    return 0 if all(figures) else 1


if __name__ == "__main__":
    sys.exit(main(range(*map(int, sys.argv[1:3])) if sys.argv[1:] else SEEDS))

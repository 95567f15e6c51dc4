"""Is `design` within 15% of the spread of real estimates, on the same case? Exits with 1 if not."""

import sys
import tomllib
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

import flowsense as fs
from benchmarks.baselines.released import ROOT
from benchmarks.problems.cases import REFERENCE
from flowsense.estimation.design.sampling import Sampling, Schedule
from flowsense.formats.data.signal_units import in_instrument_unit
from flowsense.model.parameters import parameter_value, with_parameters

RUNS, SAMPLES = 300, 150
FILM = tomllib.loads((ROOT / "examples" / "biacore.toml").read_text())
ROW = tomllib.loads((REFERENCE / "ics_1e-8_10ul.toml").read_text())


def calibrated(document: dict[str, Any]) -> fs.Case:
    """Return a case as a calibration on three noisy standards leaves it."""
    case, rng = fs.load_case(document), np.random.default_rng(0)
    columns = {"time [s]": case.times}
    for level in (3, 30, 300):
        clean = in_instrument_unit(case, fs.simulate(case.with_concentration(level * 1e-6), "projected").values[:, 0])[
            0
        ]
        columns[f"{level} nM [RU]"] = clean + rng.normal(0, 2, len(clean))
    return fs.calibrate(case, columns, fit=["ka", "kd", "B"], starts=1).case


def real_spread(case: fs.Case, noise: float, rng: np.random.Generator) -> float:
    """Each run has its own noise, and its own device, drawn from the calibration's covariance."""
    schedule, runs = Schedule(case, Sampling(SAMPLES, 2.0)), []
    for _ in range(RUNS):
        device = replace(case, end=schedule.case.end, interval=0.1)
        if case.uncertainty or not runs:
            names, covariance = case.uncertainty.parameters if case.uncertainty else (), case.uncertainty
            logs = rng.multivariate_normal(np.zeros(len(names)), covariance.log_covariance) if covariance else ()
            values = {name: parameter_value(case, name) * np.exp(log) for name, log in zip(names, logs, strict=True)}
            truth = fs.simulate(with_parameters(device, values), "projected")
            clean = [np.interp(t, truth.times, v) for t, v in zip(schedule.sample_times, truth.values.T, strict=True)]
        runs.append(in_instrument_unit(case, clean + rng.normal(0, noise, np.shape(clean)))[0])
    columns = {}
    for number, run in enumerate(runs):
        for k, values in enumerate(run):
            name = f"run {number} sensor_{k + 1}"
            columns |= {f"{name}_X": schedule.sample_times[k], f"{name}_Y": values}
    estimates = [estimate.concentration for estimate in fs.estimate_each(case, columns)]
    return float(np.std(estimates, ddof=1) / case.concentration)


def main() -> None:
    """Run the study, and exit with its verdict."""
    warnings.simplefilter("ignore", fs.FlowsenseWarning)
    plain = FILM | {"fit": {}}
    cases = {
        "a film": (fs.load_case(plain), 30),
        "baseline and bulk": (fs.load_case(FILM | {"fit": {"offsets": ["baseline", "bulk"], "mask": "3 s"}}), 30),
        "baseline and drift": (fs.load_case(FILM | {"fit": {"offsets": ["baseline", "drift"]}}), 30),
        "an unknown gain": (fs.load_case(plain | {"signal": {"unit": "nm"}}), 50),
        "a calibration": (calibrated(plain), 45),
        "the paper's row, with baselines": (fs.load_case(ROW | {"fit": {"offsets": ["baseline"]}}), 20),
    }
    worst = 0.0
    for seed, (name, (case, snr_db)) in enumerate(cases.items()):
        design = fs.design(case, snr_db=snr_db, samples=SAMPLES, interval=2.0)
        spread = real_spread(case, design.noise, np.random.default_rng(seed))
        worst = max(worst, abs(off := design.relative_std[-1] / spread - 1))
        print(f"{name:35} design {design.relative_std[-1]:.3%}, estimates {spread:.3%}: {off:+.1%}", flush=True)
    sys.exit(bool(worst > 0.15))


if __name__ == "__main__":
    main()

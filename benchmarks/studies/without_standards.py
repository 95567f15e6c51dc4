"""Concentrations without standards, from FEM's curves for the Biacore-like cell at 5 and 100 uL/min.

The fit starts from wrong kinetics and a wrong concentration. Exits with 1 if it is off by over 1% without noise, or if
its 95% intervals cover under 90% with it.
"""

import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np

import flowsense as fs
from flowsense.estimation.concentration.result import Estimate

CELL = Path(__file__).resolve().parents[2] / "examples" / "flow_cell.toml"
RATES, TRUTH, FREE = (5, 100), 1e-5, ("ka", "kd", "B")
NOISE, REPLICATES = 1.0, 100  # in RU


def cell(rate: float, **surface: object) -> fs.Case:
    """Return the flow cell at a rate in uL/min, with some keys of its surface replaced."""
    document = tomllib.loads(CELL.read_text())
    return fs.load_case(document | {"flow": {"rate": f"{rate} uL/min"}, "surface": document["surface"] | surface})


def in_ru(response: fs.Response) -> np.ndarray:
    """Return the first sensor's signal in RU, for 50 kDa. One RU is 1 pg/mm^2."""
    return response.values[:, 0] * 5e4 / 1e-6


def estimate(case: fs.Case, curves: list[np.ndarray], rates: tuple[float, ...] = RATES, **options: object) -> Estimate:
    """Estimate the concentration from one curve for each flow rate, with the kinetics free."""
    with tempfile.TemporaryDirectory() as folder:
        data, sheet = Path(folder) / "runs.csv", Path(folder) / "samples.csv"
        header = ",".join(["time [s]", *(f"run {k} [RU]" for k in range(len(rates)))])
        np.savetxt(data, np.column_stack((case.times, *curves)), delimiter=",", header=header, comments="")
        sheet.write_text("curve,flow rate\n" + "".join(f"run {k},{rate} uL/min\n" for k, rate in enumerate(rates)))
        return fs.estimate(case, data, samples=sheet, free=FREE, **options)


def by_the_textbook(curves: list[np.ndarray]) -> Estimate:
    """Two compartments, with the coefficient that the textbook gives for the whole cell's length."""
    document, rate = tomllib.loads(CELL.read_text()), RATES[0] * 1e-9 / 60
    coefficient = 0.98 * np.cbrt(6e-11**2 * rate / (0.3 * 50e-6**2 * 0.5e-3 * 2.4e-3))
    film = {key: document[key] for key in ("format", "analyte", "surface", "time", "signal")}
    del film["analyte"]["diffusivity"]
    film["flow"] = {"transport_coefficient": f"{coefficient} m/s"}
    return estimate(fs.load_case(film | {"fit": {"flow_rate": f"{RATES[0]} uL/min"}}), curves)


def main() -> int:
    """Run the study, and return the exit code."""
    curves = [in_ru(fs.simulate(cell(rate), tolerance=2e-3)) for rate in RATES]
    guess = cell(30, ka="2e5 1/(M*s)", kd="0.001 1/s", initial={"B": "150 RU"}).with_concentration(1e-4)
    clean = estimate(guess, curves)
    off = clean.concentration / TRUTH - 1
    print(f"Without noise: {off:+.2%}. {clean}", *clean.warnings, flush=True)
    print(f"By the textbook's coefficient: {by_the_textbook(curves).concentration / TRUTH - 1:+.2%}", flush=True)
    rng, covered, outcomes = np.random.default_rng(15), 0, []
    for _ in range(REPLICATES):
        noisy = estimate(guess, [curve + rng.normal(0, NOISE, len(curve)) for curve in curves])
        covered += noisy.interval[0] <= TRUTH <= noisy.interval[1]
        outcomes.append((noisy.concentration / TRUTH - 1, noisy.standard_error / TRUTH, bool(noisy.warnings)))
    errors, stated, warned = np.transpose(outcomes)
    print(
        f"With {NOISE:g} RU of noise, {covered} of {REPLICATES} intervals cover, and {warned.sum():.0f} fits warn. "
        f"Errors are {errors.mean():+.2%} +- {errors.std():.2%}, and are stated as {stated.mean():.2%}"
    )
    return int(abs(off) > 0.01 or covered < 0.9 * REPLICATES)


if __name__ == "__main__":
    sys.exit(main())

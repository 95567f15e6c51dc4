"""Three solutes that compete for one site against one alone, in the same chamber and at the same tolerance."""

import tomllib
from functools import partial
from random import random

import flowsense as fs
from benchmarks.problems.cases import REFERENCE
from benchmarks.timing.measure import timed
from flowsense.reduced.rectangle.model import ProjectedRectangle

DIFFUSIVITIES = {"A": "6e-11 m^2/s", "I": "1.2e-10 m^2/s", "J": "4e-11 m^2/s"}


def competing(solutes: int, new_chamber: bool = False) -> fs.Case:
    """They share 10 nM, so that the surface fills alike."""
    names = list(DIFFUSIVITIES)[:solutes]
    inlet = [{"from": "0 s", "concentration": f"{10 / solutes} nM"}, {"from": "200 s", "concentration": "0 nM"}]
    analyte, *others = ({"diffusivity": DIFFUSIVITIES[name], "inlet": inlet} for name in names)
    constants = {"forward": "2e6 1/(M*s)", "reverse": "0.002 1/s"}
    surface = {
        "signal": {f"W{name}": 1 for name in names},
        "initial": {"B": "1e-8 mol/m^2"} | {f"W{name}": "0 mol/m^2" for name in names},
        "reactions": [{"equation": f"{name} + B <-> W{name}"} | constants for name in names],
    }
    tables = tomllib.loads((REFERENCE / "wide" / "competition.toml").read_text())
    tables["chamber"]["length"] = f"{4 + 1e-5 * random() * new_chamber} mm"
    solutes = dict(zip(names[1:], others, strict=True))
    return fs.load_case(tables | {"analyte": analyte, "solutes": solutes, "surface": surface})


def main() -> None:
    """Run the benchmark, and print its figures."""
    jobs = {
        "fem at 1e-3": lambda n: partial(fs.simulate, competing(n)),
        "fem at 1e-4": lambda n: partial(fs.simulate, competing(n), tolerance=1e-4),
        "projected, with its build": lambda n: lambda: fs.simulate(competing(n, new_chamber=True), "projected"),
        "projected, once built": lambda n: partial(
            ProjectedRectangle(competing(n)).solve, competing(n).with_concentration(9e-6 / n)
        ),
    }
    for name, job in jobs.items():
        # They alternate, so that changes of load fall on both alike.
        runs = job(1), job(3)
        one, three = map(min, zip(*([timed(run, 2)[1] for run in runs] for _ in range(6)), strict=True))
        print(f"{name:28} one {one:.4f} s, three {three:.4f} s: {three / one:.1f} times")


if __name__ == "__main__":
    main()

"""Error against time on the paper's case: our solvers, the stock formulation, and SciPy's BDF.

Every method is tried at many settings, and ratios are between the cheapest that reach an error.
"""

from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.baselines.scipy_bdf import solve_scipy
from benchmarks.baselines.stock import solve_stock
from benchmarks.problems.cases import reference
from benchmarks.timing.measure import process, timed
from flowsense import simulate
from flowsense.meshes.rectangle.sizing import size_grid
from flowsense.model.response import range_error
from flowsense.numerics.forecast.forecast import forecast
from flowsense.reduced.rectangle.model import ProjectedRectangle
from flowsense.workbench.plots import style

CASE, CURVES = reference()
TARGETS = (1e-3, 1.3e-4, 1e-4)
TOLERANCES = (3e-2, 1e-2, 5e-3, 3e-3, 2e-3, 1e-3, 5e-4, 3e-4, 1e-4)

#: Seconds, error, and the settings that gave them.
type Trial = tuple[float, float, str]


def error(values: np.ndarray) -> float:
    """Return the worst sensor's error against the reference curves."""
    return float(range_error(values, CURVES).max())


def stock_trials() -> list[Trial]:
    """Two runs on each mesh predict its error and cost at any step. The most promising settings are then run."""
    trials, promising = [], []
    for tolerance in TOLERANCES:
        grid = size_grid(CASE, forecast(CASE, CASE.end), tolerance)
        (coarse, _), (fine, seconds) = (solve_stock(CASE, grid, steps) for steps in (200, 400))
        trials.append((seconds, error(fine), f"mesh for {tolerance:g}, 400 steps"))
        for steps in range(100, 2001, 100):
            predicted = fine + (coarse - fine) * ((400 / steps) ** 2 - 1) / 3
            promising.append((seconds * steps / 400, error(predicted), grid, steps))
    for target in TARGETS:
        for _, _, grid, steps in sorted(
            (setting for setting in promising if setting[1] < 1.1 * target), key=lambda setting: setting[0]
        ):
            values, seconds = solve_stock(CASE, grid, steps)
            unknowns = (2 * len(grid.along) - 1) * (2 * len(grid.above) - 1)
            if error(values) <= target:
                seconds = min(seconds, solve_stock(CASE, grid, steps)[1])
                trials.append((seconds, error(values), f"{unknowns} unknowns, {steps} steps"))
                break
    return trials


def main() -> None:
    """Run the benchmark, and print its figures."""
    trials: dict[str, list[Trial]] = {"fem": [], "projected": [], "SciPy BDF": [], "stock": stock_trials()}
    for tolerance in TOLERANCES:
        response, seconds = timed(partial(simulate, CASE, "fem", tolerance=tolerance), 5)
        trials["fem"].append((seconds, error(response.values), f"tolerance {tolerance:g}"))
        # The solver keeps the run of its own case, so it is timed on a near copy.
        near_copy = CASE.with_concentration(CASE.concentration * (1 + 1e-12))
        response, seconds = timed(partial(ProjectedRectangle(CASE, tolerance).solve, near_copy), 20)
        trials["projected"].append((seconds, error(response.values), f"tolerance {tolerance:g}"))
        for steps in (3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5) if tolerance >= 5e-4 else (3e-6,):
            values, seconds = timed(partial(solve_scipy, CASE, tolerance, steps), 2)
            trials["SciPy BDF"].append((seconds, error(values), f"mesh for {tolerance:g}, steps at {steps:g}"))

    def cheapest(name: str, target: float) -> Trial:
        return min(trial for trial in trials[name] if trial[1] <= target)

    for target in TARGETS:
        print(f"At an error of {target:g}:")
        for name in trials:
            seconds, reached, settings = cheapest(name, target)
            ratios = ", ".join(
                f"{cheapest(other, target)[0] / seconds:.3g} x {other}" for other in ("stock", "SciPy BDF")
            )
            print(f"  {name:10} {seconds:8.4f} s  error {reached:.1e}  speed {ratios}  ({settings})")
    default = next(trial for trial in trials["projected"] if trial[2] == "tolerance 0.001")
    print(
        f"projected at its default tolerance: {default[0]:.4f} s, "
        f"{cheapest('stock', 1e-3)[0] / default[0]:.0f} x stock at 1e-3"
    )
    _, seconds, memory = min((process("-m", "flowsense", "demo") for _ in range(3)), key=lambda run: run[1])
    print(
        f"demo: {seconds:.2f} s, {seconds / cheapest('stock', 1.3e-4)[0]:.2f} of one stock solve at 1.3e-4; "
        f"{memory:.0f} MB"
    )
    plot(trials)


def plot(trials: dict[str, list[Trial]]) -> None:
    """Draw each method's least error against its time."""
    figure, (axis,) = style.panels(1, 1, (7.5, 4.2))
    for (name, runs), colour in zip(trials.items(), style.colours(len(trials)), strict=True):
        seconds, errors = np.array([trial[:2] for trial in sorted(runs)]).T
        front = errors <= np.minimum.accumulate(errors)
        axis.loglog(seconds[front], errors[front], "o-", color=colour, label=name)
    axis.set(xlabel="wall time [s]", ylabel="error over the signal's range")
    figure.legend(frameon=False, loc="outside upper center", ncols=len(trials))
    style.save(figure, Path("results/benchmarks/speed.png"))


if __name__ == "__main__":
    main()

"""The results of Abolfath-Beygi and Krishnamurthy, computed again and set beside their published numbers."""

import numpy as np

from ...estimation.design.monte_carlo import monte_carlo
from ...estimation.design.paper import equilibrium_slopes, rising_range
from ...estimation.design.sampling import Sampling, Schedule, with_flow_rate, with_sensors
from ...model.case import Case
from ...model.errors import recording_warnings
from ...model.quantities import MICROLITRES_A_MINUTE
from ...model.response import normalized_error
from ...model.solver import Progress, SolverFactory
from ..plots import paper as plots
from ..ranks import world
from ..reporting.pages import Rows, Section
from ..solvers.registry import solver_factory
from .claims import Errors, claims

TITLE = "Biosensor Arrays for Estimating Molecular Concentration in Fluid Flows: a reproduction"
CAVEAT = (
    "The paper, by Maryam Abolfath-Beygi and Vikram Krishnamurthy, gives no rate constants or densities. "
    "The default ones were fitted to these same tables, to N* and to the two error bounds. "
    "Agreement therefore checks the implementation, and says nothing about a real device."
)
_SNR_DB, _FLOW_RATES, _SAMPLE_COUNTS = 10, (10, 30, 60, 100), (300, 1000, 5000)

# The paper's published numbers, for 1, 2 and 3 sensors.
_TABLE_1 = {"simulated": (0.0971, 0.0611, 0.044), "analytic": (0.0943, 0.0651, 0.051)}
_TABLE_2 = {
    300: (2.8273e-16, 1.1199e-16, 5.808e-17),
    1000: (7.4021e-16, 3.2628e-16, 1.5981e-16),
    5000: (2.3283e-15, 1.5153e-15, 7.2200e-16),
    "limit": (2.491e-12, 1.139e-12, 0.692e-12),
}


def reproduce(case: Case, replicates: int, seed: int, progress: Progress) -> tuple[list[Section], dict[str, Rows]]:
    """The report's sections, and the numbers behind each by file name."""
    make_solver = solver_factory("compartments", 1e-3)
    # The paper's sweep takes its model past its range on purpose.
    with recording_warnings(repeat=False):
        table_1, table_2, three_sensors = _tables(with_sensors(case, 3), make_solver, replicates, seed)
        progress(0.5)
        runs = [(1e-8, 10), (1e-8, 100), *((1e-11, rate) for rate in _FLOW_RATES)]
        found = {run: _errors(case, make_solver, *run) for run in runs}
        errors = {run: own[0] for run, own in found.items()}
        progress(0.8)
        rising = rising_range(case, make_solver, Sampling(300))
        verdicts = claims(case, found, rising, three_sensors)
        levels, times = np.geomspace(1e-11, 1e-4, 71), np.array([50.0, 100, 200, 300, 500])
        single = with_sensors(case, 1)
        solver, onset = make_solver(single), single.channel.arrivals[0]
        curves = np.hstack([solver.solve(single.with_concentration(a), times + onset).values for a in levels]).T
        curves /= case.resting_signal

    def error_rows(chosen: list[tuple[float, int]], sensors: int) -> Rows:
        header = [
            "concentration [mol/m^3]",
            "flow rate [uL/min]",
            "time [s]",
            *(f"sensor_{k + 1}" for k in range(sensors)),
        ]
        return Rows(
            header,
            [[*run, t, *e[:sensors]] for run in chosen for t, e in zip(case.times, errors[run], strict=True)],
        )

    data = {
        "claims": verdicts,
        "table_1": table_1,
        "table_2": table_2,
        "figure_3": error_rows([runs[0], runs[2]], 4),
        "figure_4": error_rows(runs[2:], 2),
        "figure_5": Rows(
            ["concentration [mol/m^3]", *(f"D/D(0) at {t:g} s" for t in times)],
            np.column_stack((levels, curves)).tolist(),
        ),
        "figure_6": Rows(
            ["concentration [mol/m^3]", "H(A) [m^2]", "alpha^2 H(alpha A) [m^2]"],
            np.column_stack((rising.concentrations, rising.information, rising.depleted)).tolist(),
        ),
    }
    sections = [
        Section(
            "The paper's claims",
            "Errors are the compartments' against our PDE solver, as a share of the signal, at their worst over "
            "1000 s. We use the mean velocity in the compartments, since only that gives the paper's alpha, and "
            "derive the matrix M from the reactions, since the printed one does not conserve channels.",
            table=data["claims"],
        ),
        Section(
            "Figure 3: normalized error at 10 µL/min",
            "The second sensor goes past the paper's bound at both concentrations.",
            plots.errors_by_concentration(case.times, {level: errors[level, 10] for level in (1e-8, 1e-11)}),
        ),
        Section(
            "Figure 4: normalized error against flow rate",
            "At the paper's stated 1e-11 mol/m^3 the whole signal moves by under 1%, so an error near its 9% cannot "
            "arise with these constants. Errors of that size appear at 1e-8 mol/m^3, as the claims above show.",
            plots.errors_by_flow(case.times, {rate: errors[1e-11, rate] for rate in _FLOW_RATES}),
        ),
        Section(
            "Figure 5: the response g(A, t)",
            "It is flat at both ends, where estimates become one-sided bounds.",
            plots.response_curves(levels, times, curves),
        ),
        Section(
            "Figure 6: H(A) and the range [A^m, A^n]",
            "Within the range, a depleted sensor tells more than the one before it.",
            plots.information(rising),
        ),
        Section(
            "Table 1: relative standard deviation from 300 samples",
            f"Our simulated column has {replicates:,} replicates, and follows the analytic one. The paper's lies under "
            "its own analytic value for two and three sensors, which we do not reproduce.",
            table=table_1,
        ),
        Section(
            "Table 2: S times the variance, in (mol/m^3)^2",
            "The limit sigma^2/Gamma holds only the sensitivity at equilibrium, and at S = 5000 is still about a "
            "thousand times away. Use the finite-sample formula. The paper's simulated values at S = 1000 and 5000 "
            "lie above ours, as does its limit for two and three sensors.",
            table=table_2,
        ),
    ]
    progress(1.0)
    return sections, data


def _errors(case: Case, make_solver: SolverFactory, level: float, flow_rate: float) -> Errors:
    case = with_flow_rate(case, flow_rate / MICROLITRES_A_MINUTE).with_concentration(level)
    truth = solver_factory("fem", 1e-4)(case).solve(case)
    movement = float(np.abs(truth.values / case.resting_signal - 1).max())
    return normalized_error(make_solver(case).solve(case).values, truth.values), movement


def _tables(
    case: Case, make_solver: SolverFactory, replicates: int, seed: int
) -> tuple[Rows, Rows, dict[int, tuple[np.ndarray, float]]]:
    solver, level, first, second = make_solver(case), case.concentration, [], []
    three_sensors = {}
    for samples in _SAMPLE_COUNTS:
        schedule = Schedule(case, Sampling(samples))
        noise = schedule.noise(solver, _SNR_DB)
        analytic = noise / np.sqrt(np.cumsum((schedule.slopes(solver) ** 2).sum(axis=1)))
        trials = monte_carlo(case, make_solver, Sampling(samples), _SNR_DB, replicates, seed, world())
        simulated, three_sensors[samples] = trials.relative_std, (trials.estimates[:, 2] / level - 1, analytic[2])
        for k in range(3):
            if samples == 300:
                first.append([k + 1, _TABLE_1["simulated"][k], simulated[k], _TABLE_1["analytic"][k], analytic[k]])
            ours = (samples * (level * spread[k]) ** 2 for spread in (simulated, analytic))
            second.append([k + 1, samples, _TABLE_2[samples][k], *ours])
    limits = (noise * level) ** 2 / np.cumsum(equilibrium_slopes(case, solver) ** 2)
    second += [[k + 1, "sigma^2/Gamma", _TABLE_2["limit"][k], None, limits[k]] for k in range(3)]
    return (
        Rows(["sensors", "paper, simulated", "ours, simulated", "paper, analytic", "ours, analytic"], first),
        Rows(
            ["sensors", "samples", "paper", "ours, simulated", "ours, analytic"],
            sorted(second, key=lambda row: row[0]),
        ),
        three_sensors,
    )

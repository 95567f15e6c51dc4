"""Least-squares descents, and searches from many starts for the parameters that fit standards best."""

from dataclasses import dataclass

import numpy as np

from ...model.network import ANALYTE
from ...model.parameters import surface_name, with_parameters
from ...model.solver import Progress
from .continuation import Continuation
from .objective import SMALLEST_VISIBLE_EFFECT, Objective
from .run_residuals import LocalFit
from .variables import BOUND

# The values below are empirical. Each trades time against the chance of missing the best minimum.
# Starts lie within a factor of 30 of the case's values, and in a second search within a factor of 3000.
_SCATTER = np.log(30)
_WIDE_SCATTER = np.log(3000)
# A second search evaluates this many points about each of its centres, and descends from the best few.
_SCREENED_POINTS = 24
_DESCENTS_PER_CENTRE = 2
# A descent is given up once it is within this many e-folds of a known minimum that fits better.
_SAME_MINIMUM = 0.5
# The relative fall in the sum of squares at which a search's descents stop.
_SEARCH_TOLERANCE = 1e-4
# A later descent wins only if it lowers the sum of squares by this share.
_CLEAR_IMPROVEMENT = 1e-3

# The step of the Jacobian's forward differences, in e-folds. It trades the solver's error against curvature.
_DIFFERENCE_STEP = 2e-3
# A descent stops at a relative step as small as this, however tight its tolerance, or after so many evaluations.
_SMALLEST_STEP = 1e-5
_MOST_EVALUATIONS = 60
# Starting rates that come from the data's scales alone are set so that the data last this many time constants.
_TIME_CONSTANTS_PER_RUN = 3


@dataclass(frozen=True, eq=False)
class Descent:
    """Where a least-squares descent ended.

    `logs` are the variables there, and `squares` is the sum of squared residuals. The bounds lay `BOUND` to each side
    of `centre`. `exhausted` says that it stopped at its limit of evaluations. `local_fits` are those of its last
    evaluation, and so a good start for others near `logs`.
    """

    logs: np.ndarray
    squares: float
    centre: np.ndarray
    exhausted: bool
    local_fits: tuple[LocalFit, ...]

    @property
    def at_bound(self) -> np.ndarray:
        """For each variable, whether it ended at one of its bounds."""
        return np.abs(self.logs - self.centre) > 0.99 * BOUND

    def beats(self, earlier: "Descent", residual_count: int) -> bool:
        """Return whether this fits clearly better than an earlier descent.

        Along a flat valley all starts tie, and the earlier one, which is nearer the user's values, should win.
        """
        solver_error = residual_count * SMALLEST_VISIBLE_EFFECT**2
        return self.squares < earlier.squares * (1 - _CLEAR_IMPROVEMENT) - solver_error


class _ReachedKnownMinimum(Exception):
    """Stops SciPy's descent once it is heading for a minimum that is already known."""


def descend(
    objective: Objective, start: np.ndarray, centre: np.ndarray, tolerance: float, known: Descent | None = None
) -> Descent:
    """Run trust-region least squares from the variables `start`, within `BOUND` of `centre`.

    It stops when the sum of squares falls by less than the share `tolerance`. A linear gain follows the other
    parameters, with whichever sign suits them. If it comes near a `known` minimum that fits better, that is returned.
    """
    from scipy import optimize

    searched = objective.is_searched
    path = Continuation(objective)

    def logs_at(point: np.ndarray) -> np.ndarray:
        # SciPy sizes its first step by the start's distance from zero, so its points have the start at 1.
        logs = start.copy()
        logs[searched] += point - 1
        return logs

    def residuals_at(point: np.ndarray) -> np.ndarray:
        return path.step_to(logs_at(point), best_gain=True)

    def jacobian_at(point: np.ndarray) -> np.ndarray:
        residuals = residuals_at(point)
        if known:
            distance = np.abs(logs_at(point) - known.logs)[searched].max()
            if distance < _SAME_MINIMUM and residuals @ residuals > known.squares:
                raise _ReachedKnownMinimum
        columns = []
        for step in _DIFFERENCE_STEP * np.eye(len(point)):
            stepped = path.objective.linearized_residuals(logs_at(point + step), best_gain=True)
            columns.append((stepped - residuals) / _DIFFERENCE_STEP)
        return np.column_stack(columns)

    first_point = np.ones(searched.sum())
    if not searched.any():
        squares = float(np.sum(residuals_at(first_point) ** 2))
        return Descent(start, squares, centre, False, path.objective.local_fits)
    # This is `centre` as one of SciPy's points.
    middle = (centre - start)[searched] + 1
    try:
        solution = optimize.least_squares(
            residuals_at,
            first_point,
            jacobian_at,
            bounds=(middle - BOUND, middle + BOUND),
            ftol=tolerance,
            xtol=max(_SMALLEST_STEP, tolerance),
            gtol=None,
            max_nfev=_MOST_EVALUATIONS,
        )
    except _ReachedKnownMinimum:
        assert known
        return known
    return Descent(logs_at(solution.x), 2 * solution.cost, centre, solution.status == 0, path.objective.local_fits)


def search(objective: Objective, starts: int, seed: int, progress: Progress | None) -> Descent:
    """Return the best of `starts` descents: one from the case's values, and the others from a scatter about them."""
    origin = np.zeros(len(objective.names))
    scattered = _SCATTER * _latin_hypercube(starts - 1, len(origin), seed)
    best = None
    for count, start in enumerate([origin, *scattered], 1):
        best = _better_of(objective, start, origin, best)
        if progress:
            # The last share is for the descent on all the data.
            progress(count / (starts + 1))
    assert best
    return best


def search_wider(objective: Objective, best: Descent, seed: int) -> Descent:
    """Try to better a doubtful search, and return the best descent of all.

    It goes on past any bound that `best` met. Then it starts from the most promising points about the data's own
    scales, and from those far afield of the case's values.
    """
    starts_and_centres = []
    if best.at_bound.any():
        starts_and_centres.append((best.logs, best.logs))
    origin = np.zeros(len(objective.names))
    for centre, scatter in ((_logs_from_data_scales(objective), _SCATTER), (origin, _WIDE_SCATTER)):
        points = centre + scatter * _latin_hypercube(_SCREENED_POINTS, len(centre), seed + 1)
        squares = [np.sum(objective.residuals(point, best_gain=True) ** 2) for point in points]
        starts_and_centres += [(points[k], centre) for k in np.argsort(squares)[:_DESCENTS_PER_CENTRE]]
    for start, centre in starts_and_centres:
        best = _better_of(objective, start, centre, best)
    return best


def _better_of(objective: Objective, start: np.ndarray, centre: np.ndarray, best: Descent | None) -> Descent:
    """Descend from `start`, and return that descent if it beats the best so far, or else the best so far."""
    if best is None:
        return descend(objective, start, centre, _SEARCH_TOLERANCE)
    descent = descend(objective.starting_from(best.local_fits), start, centre, _SEARCH_TOLERANCE, best)
    return descent if descent.beats(best, objective.size) else best


def _latin_hypercube(count: int, dimensions: int, seed: int) -> np.ndarray:
    """Return points between -1 and 1, as [point, dimension]."""
    rng = np.random.default_rng(seed)
    strata = rng.permuted(np.tile(np.arange(count), (dimensions, 1)), axis=1).T
    return 2 * (strata + rng.random(strata.shape)) / max(count, 1) - 1


def _logs_from_data_scales(objective: Objective) -> np.ndarray:
    """Return a start that is guessed from the data alone: densities from their range, and rates from their duration.

    Other parameters keep the case's values.
    """
    case, variables = objective.case, objective.variables
    values = variables.values(np.zeros(len(variables.names)))

    gain = objective.unit.gain_and_offset(case)[0]
    sites = float(case.network.initial.max())
    if gain and "gain" not in values and not case.resting_signal and not case.network.rate:
        for name in values:
            if surface_name(name) in case.network.species:
                values[name] = objective.signal_range / abs(gain)
        sites = float(with_parameters(case, values).network.initial.max())

    concentrations = [run.run.applied_to(case).concentration for run in objective.runs]
    typical = np.exp(np.mean([np.log(concentration) for concentration in concentrations if concentration]))
    # A solute that only arises on sensors comes from the analyte.
    amounts = {solute.name: solute.inlet.concentration or typical for solute in case.solutes} | {ANALYTE: typical}
    rate = _TIME_CONSTANTS_PER_RUN / max(run.observations.times[-1] for run in objective.runs)
    reactants_by_constant = {
        constant: reactants for reaction in case.network.reactions for constant, reactants, _ in reaction.directions
    }
    for name in values:
        reactants = reactants_by_constant.get(surface_name(name))
        if sites and reactants:
            # At these amounts of its reactants, the reaction then turns over all sites in a time of 1 / rate.
            values[name] = rate * sites / float(np.prod([amounts.get(reactant, sites) for reactant in reactants]))

    ratios = np.divide(list(values.values()), variables.start, out=np.ones(len(values)), where=~variables.is_delay)
    return np.log(ratios)

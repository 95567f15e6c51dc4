"""Generalised least squares on binned runs, under the covariance of an instrument's blemishes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from ...model.case import Case, Film
from ...model.errors import SolveError
from ...model.network import ANALYTE, Network
from ...model.parameters import parameter_value, with_parameters
from ...model.readout import SignalUnit
from ...model.solver import SolverFactory
from ..calibration.run_residuals import RunModel, make_run_models
from ..data.observations import Observations
from ..data.run import Run
from .binning import binned
from .blemishes import CurveNoise, CurveShapes, Weighting, weigh, without_outliers

# A parameter is tied to its start by a normal prior of this many e-folds, so that none runs off along a flat valley.
_PRIOR_FOLDS = 3.0
# A descent stops at this relative fall in the sum of squares, at this relative step, or after so many evaluations.
# They are empirical, and leave the deviance within a few units of its least.
_FALL_TOLERANCE = 3e-3
_STEP_TOLERANCE = 1e-3
_MOST_EVALUATIONS = 25
# The steps of finite differences in a parameter, the concentration and the delay. That of the concentration is wide, to
# serve for a bad curve's large error too.
_DIFFERENCE_STEP = 2e-3  # in e-folds
_CONCENTRATION_STEP = 0.3  # in e-folds
_DELAY_STEP = 0.1  # s
# Each whitened residual where the model fails. It is huge, so that a descent turns back.
_FAILED_RESIDUAL = 1e6


class Descent(NamedTuple):
    """Where a descent ended: the case with the fitted values, and the sum of whitened squares there."""

    case: Case
    squares: float


@dataclass(frozen=True, eq=False)
class BinnedFit:
    """Binned runs with the models of one chemistry. Make one with `of`, and those of other chemistries with `for_case`.

    `values` are the bins of all curves end to end, and `rows` say where each curve lies among them. They are shares of
    the largest curve's range, into which `gain` turns a model's signal.
    """

    runs: list[Run]
    observations: list[Observations]
    values: np.ndarray
    rows: list[slice]
    noises: list[CurveNoise]
    gain: float
    make_solver: SolverFactory
    models: list[RunModel]

    @classmethod
    def of(cls, case: Case, runs: Sequence[Run], unit: SignalUnit, make_solver: SolverFactory) -> Self:
        """Bin runs in `unit` to which one-to-one `case` has been fitted, and discount the bins that are outliers."""
        binned_runs, curves = [], []
        for run in runs:
            run_case = run.applied_to(case)
            run_curves = [binned(run_case, curve) for curve in run.curves]
            binned_runs.append(replace(run, curves=tuple(curve for curve, _ in run_curves)))
            curves += [(run_case, curve, variances) for curve, variances in run_curves]
        # The bins keep to the window and the mask already, and the offsets are among the blemishes.
        untreated = replace(case, fit=replace(case.fit, offsets=(), mask=0.0, window=None))
        observations = [Observations(run.applied_to(untreated), run.curves) for run in binned_runs]

        gain, offset = unit.gain_and_offset(case)
        signal_range = max(float(np.ptp(curve.values)) for _, curve, _ in curves) or 1.0
        edges = np.cumsum([0, *(len(curve.times) for _, curve, _ in curves)]).tolist()
        has_free_sizes = "B" in case.fit.local or "gain" in case.fit.local
        noises = [
            CurveNoise.of(run_case, curve.times, variances / signal_range**2, has_free_sizes)
            for run_case, curve, variances in curves
        ]
        fit = cls(
            binned_runs,
            observations,
            values=(np.concatenate([curve.values for _, curve, _ in curves]) - offset) / signal_range,
            rows=[slice(start, stop) for start, stop in pairwise(edges)],
            noises=noises,
            gain=(gain or 0.0) / signal_range,
            make_solver=make_solver,
            models=[],
        )
        return fit.for_case(case)._without_outliers(case)

    def for_case(self, case: Case) -> Self:
        """Return the same data with models that suit the chemistry of `case`."""
        models = make_run_models(self.runs, self.observations, [case] * len(self.runs), self.make_solver)
        return replace(self, models=models)

    def _without_outliers(self, case: Case) -> Self:
        signal = self.signal(case)
        by_curve = zip(self.noises, self.weigh(case).weights, self.rows, strict=True)
        noises = [
            without_outliers(noise, weights, self.values[rows], signal[rows]) for noise, weights, rows in by_curve
        ]
        return replace(self, noises=noises)

    def signal(self, case: Case) -> np.ndarray:
        """Return the model's counterpart of `values`."""
        return self.gain * np.concatenate([model(case) for model in self.models])

    def weigh(self, case: Case) -> Weighting:
        """Return the likeliest covariance of the residuals that `case` leaves, and their deviance under it."""
        signal = self.signal(case)
        above, below = (self.signal(_as_if_stronger(case, sign * _CONCENTRATION_STEP)) for sign in (1, -1))
        earlier = self.signal(replace(case, fit=replace(case.fit, delay=case.fit.delay - _DELAY_STEP)))
        shapes = CurveShapes(
            signal,
            rate=(earlier - signal) / _DELAY_STEP,
            by_concentration=(above - below) / (2 * _CONCENTRATION_STEP),
            by_concentration_twice=(above + below - 2 * signal) / _CONCENTRATION_STEP**2,
        )
        by_curve = [CurveShapes(*(shape[rows] for shape in shapes)) for rows in self.rows]
        return weigh(self.noises, by_curve, [(self.values - signal)[rows] for rows in self.rows])

    def descend(self, case: Case, centre: Mapping[str, float], weighting: Weighting) -> Descent:
        """Fit the parameters that `centre` names, from their values in `case`. Their prior is about `centre`."""
        from scipy.optimize import least_squares

        start = {name: parameter_value(case, name) for name in centre}
        from_centre = np.log([start[name] / centre[name] for name in centre])

        # SciPy sizes its first step by the start's distance from zero. So a point is 1 plus the e-folds from the start.
        @lru_cache(maxsize=1)
        def whitened(*point: float) -> np.ndarray:
            """Return the residuals of the bins, of each curve's size, and of the prior, each of unit variance."""
            folds = np.array(point) - 1
            try:
                signal = self.signal(_scaled(case, start, folds))
            except SolveError:
                return np.full(len(self.values) + len(self.rows) + len(folds), _FAILED_RESIDUAL)
            by_curve = zip(weighting.weights, self.rows, strict=True)
            parts = [weights.residuals(self.values[rows], signal[rows]) for weights, rows in by_curve]
            return np.concatenate([*parts, (from_centre + folds) / _PRIOR_FOLDS])

        def jacobian(point: np.ndarray) -> np.ndarray:
            here = whitened(*point)
            neighbours = point + _DIFFERENCE_STEP * np.eye(len(point))
            return np.column_stack([whitened(*neighbour) - here for neighbour in neighbours]) / _DIFFERENCE_STEP

        solution = least_squares(
            lambda point: whitened(*point),
            np.ones(len(start)),
            jacobian,
            ftol=_FALL_TOLERANCE,
            xtol=_STEP_TOLERANCE,
            gtol=None,
            max_nfev=_MOST_EVALUATIONS,
        )
        return Descent(_scaled(case, start, solution.x - 1), 2 * solution.cost)


def binding_rates(network: Network) -> dict[str, float]:
    """Return the rate constants that the analyte's concentration multiplies, by name."""
    return {name: value for name, value in network.constants.items() if ANALYTE in network.used_by(name)}


def _scaled(case: Case, values: Mapping[str, float], folds: np.ndarray) -> Case:
    """Return the case with each of the named parameters so many e-folds from its entry in `values`."""
    return with_parameters(case, dict(zip(values, (np.exp(folds) * list(values.values())).tolist(), strict=True)))


def _as_if_stronger(case: Case, folds: float) -> Case:
    """Return a case that responds as this one would to samples that are so many e-folds stronger.

    That is exact behind a film. In a chamber it holds as far as transport does not limit binding.
    """
    rates = binding_rates(case.network)
    if isinstance(case.transport, Film):
        rates["transport_coefficient"] = case.transport.coefficient
    return _scaled(case, rates, np.full(len(rates), folds))

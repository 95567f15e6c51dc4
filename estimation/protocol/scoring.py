"""The kinetic fit that scores a schedule: one-to-one binding with transport, over all curves at once.

This module searches over the rates, times and levels, and `linear_terms` solves for the capacities and offsets at each
trial. The loss is Cauchy's, so that a spike, a bubble or one bad curve counts for little.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from .binding import filled_share, inherited_share
from .linear_terms import ALL_OFFSETS, Solution, offset_shapes, solve_linear_terms, without_offsets
from .schedule import Schedule
from .sensorgrams import Sensorgrams

# All of these are empirical.
# Fits start from the best of these values of kd, and of ka C at the highest level, times the contact time.
_OFF_RATES = (0.02, 0.1, 0.3, 1.0, 3.0, 15.0)
_ON_RATES = (0.3, 1.5, 6.0, 30.0, 200.0)
# Finer grids then step by so many e-folds.
_SHARPENING_STEPS = (0.8, 0.4)
_STARTING_DAMKOHLER = 0.3
# The second site's ka and kd as multiples of the first's: where they start, and their limits.
_STARTING_SECOND_SITE = (0.15, 0.3)
_SECOND_SITE_LIMITS = (1e-4, 1e3)
# The limits of the rates times the run's length, of the Damkohler number, and of a level's share.
_RATE_LIMITS = (1e-4, 1e6)
_DAMKOHLER_LIMITS = (1e-3, 30.0)
_LEVEL_LIMITS = (1e-6, 1e6)
# A descent is one run of least squares. It counts times in units of so many bins, and all else in e-folds.
_TIME_UNIT_BINS = 3.0
# In those units: the step of its finite differences, and the largest step in e-folds, which keeps exp finite.
_DIFFERENCE_STEP = 1e-3
_LARGEST_STEP = 50.0
# It stops at this relative gain, or after so many evaluations.
_TOLERANCE = 5e-3
_MOST_EVALUATIONS = 10
# No further round is needed once no weight changes by more than this share.
_WEIGHT_CHANGE = 0.5
# No fit is trusted to better than this share of the size of an outlier.
_MODEL_ERROR = 0.005
# However smooth its residuals are, a run counts as so many independent readings.
_FEWEST_INDEPENDENT = 25.0
#: What an unknown costs in a score, which is on the scale of chi-square. It is about the logarithm of the bins' number.
UNKNOWN_COST = 6.0


class Trial(NamedTuple):
    """The values that a fit varies. Each may have a first axis, for several trials at once.

    `on_rates` are ka C at the highest level of each of the `Scorer.series`, and `off_rates` each sample's kd, in 1/s.
    The others are as in `Fit` and `Schedule`, and None leaves that part out of the model.
    """

    on_rates: np.ndarray
    off_rates: np.ndarray
    damkohler: np.ndarray | None
    second_site: np.ndarray | None
    levels: np.ndarray
    settings: np.ndarray


@dataclass(frozen=True, eq=False)
class Fit:
    """A schedule with its fitted times and levels, and the kinetics that go with it.

    Attributes:
        schedule: The injections.
        on_rates: ka C at each curve's highest level, in 1/s.
        off_rates: Each curve's kd, in 1/s.
        damkohler: ka Rmax over the transport coefficient.
        second_site: The second site's ka and kd, as multiples of the first's.
        capacities: Each curve's signal for a full surface. It is negative if binding lowers the signal.
        residuals: The data less the fit, as [curve, bin].
        binding: The part of the fit that no offset could stand in for, as [curve, bin].
        loss: The mean robust square of the residuals.
    """

    schedule: Schedule
    on_rates: np.ndarray
    off_rates: np.ndarray
    damkohler: float
    second_site: np.ndarray
    capacities: np.ndarray
    residuals: np.ndarray
    binding: np.ndarray
    loss: float


@dataclass(frozen=True, eq=False)
class Scorer:
    """Fits schedules to one set of curves.

    Attributes:
        data: The curves.
        offsets: Those of `ALL_OFFSETS` that are fitted for each curve.
        has_second_site: Whether each curve may have any amount of a second site, with rates of its own. That takes up
            most of what real binding does beyond one-to-one, such as a sag or a wash in two phases.
        shares_capacity: Whether all curves have one capacity.
        waits: If each curve starts from the surface that the last one left, the times between their starts, in s.
        whitening: A matrix that makes correlated residuals independent, as [bin, bin]. With it,
            residuals are given as it leaves them.
        outlier_size: The size from which a residual counts for less than its square, if it is not the data's.
    """

    data: Sensorgrams
    offsets: tuple[str, ...] = ALL_OFFSETS
    has_second_site: bool = True
    shares_capacity: bool = False
    waits: np.ndarray | None = None
    whitening: np.ndarray | None = None
    outlier_size: float | None = None

    @cached_property
    def series(self) -> np.ndarray:
        """For each curve, the number of its series: the curves of one sample whose concentrations are known."""
        is_unknown = np.isnan(self.data.concentrations)
        labels = np.where(is_unknown, -1 - np.arange(len(is_unknown)), self.data.samples)
        return np.unique(labels, return_inverse=True)[1]

    @cached_property
    def weights(self) -> np.ndarray:
        """What each bin's square counts for, as [curve, bin]. They add up to 1."""
        counts = self.data.counts if self.whitening is None else np.minimum(self.data.counts, 1.0)
        return counts / counts.sum()

    @cached_property
    def _relative_concentrations(self) -> np.ndarray:
        """Each curve's concentration, as a share of the highest in its series."""
        concentrations = np.nan_to_num(self.data.concentrations, nan=1.0)
        return concentrations / np.array([concentrations[self.series == k].max() for k in self.series])

    @cached_property
    def _outlier_size(self) -> float:
        return self.outlier_size or self.data.outlier_size

    @cached_property
    def _values(self) -> np.ndarray:
        values = self.data.values
        if "baseline" in self.offsets:
            values = values - values[:, :1]
        return self._whitened(values)

    def screen(self, schedule: Schedule) -> Fit:
        """Return the best fit of a schedule as it stands, over a coarse grid of rates and with no transport."""
        contact_time = max(schedule.contact_time(self.data.times[-1]), float(self.data.widths.min()))
        on_rates, off_rates = np.array(list(product(_ON_RATES, _OFF_RATES))).T / contact_time
        # With no concentrations to go by, a weaker curve is taken for a lower one.
        ranges = np.array([self.data.signal_ranges[self.series == k].max() for k in range(self.series.max() + 1)])
        trials = Trial(
            on_rates[:, None] * np.maximum(ranges / (ranges.max() or 1.0), 0.01),
            off_rates[:, None].repeat(self.data.samples.max() + 1, axis=1),
            None,
            None,
            schedule.levels[None],
            schedule.settings[None],
        )
        return self._best_of(schedule, trials, self.weights)

    def sharpen(self, screened: Fit) -> Fit:
        """Return a screened fit at the best rates that ever finer grids around its own give."""
        steps = np.array(list(product((-1.0, 0.0, 1.0), repeat=2)))
        for size in _SHARPENING_STEPS:
            centre = self._trials(screened)
            trials = centre._replace(
                on_rates=centre.on_rates * np.exp(size * steps[:, :1]),
                off_rates=centre.off_rates * np.exp(size * steps[:, 1:]),
                damkohler=None,
                second_site=None,
            )
            screened = self._best_of(screened.schedule, trials, self.weights)
        return screened

    def fit(
        self, schedule: Schedule, start: Fit | None = None, rounds: int = 2, weights: np.ndarray | None = None
    ) -> Fit:
        """Fit the kinetics, and the schedule's free times and levels.

        The rates begin at those of a `start`, which is a fit of the same curves, or else at the best of a grid. Each of
        the `rounds` is a descent, and each after the first gives less weight to the outliers of the last. The first
        takes any `weights`, as [curve, bin]. With no rounds, only the capacities and offsets are fitted.
        """
        fit = replace(start or self.screen(schedule), schedule=schedule)
        weights = self.weights if weights is None else weights
        if not rounds:
            return self._best_of(schedule, self._trials(fit), weights)
        for _ in range(rounds):
            fit = self._descend(fit, weights)
            last_weights, weights = weights, self.robust_weights(fit)
            if ((weights - last_weights) ** 2 <= (_WEIGHT_CHANGE * last_weights) ** 2).all():
                break
        return fit

    def robust_weights(self, fit: Fit) -> np.ndarray:
        """Return the weights under which least squares follows Cauchy's loss near a fit, as [curve, bin]."""
        return self.weights / (1 + (fit.residuals / self._outlier_size) ** 2)

    def loss(self, residuals: np.ndarray) -> np.ndarray:
        """Return the mean robust square of each trial's residuals, which are as [trial, curve, bin].

        Among three curves or more, the loss of the one that fits worst is capped at that of the strongest other one.
        If the worst has the larger signal, the cap grows by the squared ratio of their ranges.
        """
        by_curve = (self.weights * np.log1p((residuals / self._outlier_size) ** 2)).sum(axis=2)
        if by_curve.shape[1] > 2:
            trials, worst = np.arange(len(by_curve)), by_curve.argmax(axis=1)
            ranges = self.data.signal_ranges + 1e-100
            strongest, second = np.argsort(-ranges)[:2]
            other = np.where(worst == strongest, second, strongest)
            limits = by_curve[trials, other] * np.maximum(ranges[worst] / ranges[other], 1.0) ** 2
            by_curve[trials, worst] = np.minimum(by_curve[trials, worst], limits)
        return self._outlier_size**2 * (by_curve.sum(axis=1) + _MODEL_ERROR**2)

    def loss_without_binding(self) -> float:
        """Return the loss that is left if each curve is only a drifting baseline."""
        lines = np.array([np.ones(len(self.data.times)), self.data.times - self.data.times.mean()])[None]
        (residuals,) = without_offsets(self._whitened(lines), self.weights, self._values[None])
        return float(self.loss(residuals)[0])

    def independent_count(self, fit: Fit, fewest: float = _FEWEST_INDEPENDENT) -> float:
        """Return how many independent readings a fit's residuals are worth, and at least `fewest`.

        Neighbours' correlation is taken for that of a first-order autoregression. All curves count as one, since they
        tend to miss the model in the same way.
        """
        scaled = np.sqrt(self.robust_weights(fit)) * fit.residuals
        floor = (_MODEL_ERROR * self._outlier_size) ** 2
        correlation = max(float(((scaled[:, 1:] * scaled[:, :-1]).sum() + floor) / ((scaled**2).sum() + floor)), 0.0)
        return max(len(self.data.times) * (1 - correlation) / (1 + correlation), fewest)

    def _descend(self, fit: Fit, weights: np.ndarray) -> Fit:
        from scipy.optimize import least_squares

        scale = np.sqrt(weights) / self._outlier_size
        count = self._variable_count(fit)

        def residuals(steps: np.ndarray) -> np.ndarray:
            solution = self._solve(fit.schedule, self._trials(fit, steps), weights)
            return (scale * solution.residuals).reshape(len(steps), -1)

        def jacobian(step: np.ndarray) -> np.ndarray:
            # The first trial is the step itself, and each later one moves one variable.
            moved = residuals(step + _DIFFERENCE_STEP * np.eye(count + 1, count, -1))
            return (moved[1:] - moved[0]).T / _DIFFERENCE_STEP

        found = least_squares(
            lambda step: residuals(step[None])[0],
            np.zeros(count),
            jacobian,
            ftol=_TOLERANCE,
            gtol=1e-12,
            max_nfev=_MOST_EVALUATIONS,
        )
        return self._best_of(fit.schedule, self._trials(fit, found.x[None]), weights)

    @property
    def _second_site_count(self) -> int:
        return 2 if self.has_second_site else 0

    def _variable_count(self, fit: Fit) -> int:
        """Count a descent's variables: on rates, off rates, the Damkohler number, second site, levels and times."""
        in_series, in_sample = self._first_curves
        return len(in_series) + len(in_sample) + 1 + self._second_site_count + fit.schedule.unknown_count

    def _trials(self, fit: Fit, steps: np.ndarray | None = None) -> Trial:
        """Return the trials that lie these steps from a fit, given as [trial, variable], or else the fit's own."""
        if steps is None:
            steps = np.zeros((1, self._variable_count(fit)))
        schedule = fit.schedule
        in_series, in_sample = self._first_curves
        # The last level is not varied, since the on rates already set the levels' scale.
        level_count = schedule.count - 1 if schedule.fits_levels else 0
        on, off, transport, second_site, level_steps, time_steps = np.split(
            steps, np.cumsum([len(in_series), len(in_sample), 1, self._second_site_count, level_count]), axis=1
        )
        rate_limits = np.array(_RATE_LIMITS) / self.data.duration
        levels = np.tile(schedule.levels, (len(steps), 1))
        levels[:, :level_count] = _moved(levels[:, :level_count], level_steps, _LEVEL_LIMITS)
        settings = np.tile(schedule.settings, (len(steps), 1))
        settings[:, ~schedule.held] += _TIME_UNIT_BINS * self._typical_width * time_steps
        return Trial(
            _moved((fit.on_rates / self._relative_concentrations)[in_series], on, rate_limits),
            _moved(fit.off_rates[in_sample], off, rate_limits),
            _moved(np.array(fit.damkohler), transport[:, 0], _DAMKOHLER_LIMITS),
            _moved(fit.second_site, second_site, _SECOND_SITE_LIMITS) if self.has_second_site else None,
            levels,
            settings,
        )

    @cached_property
    def _first_curves(self) -> tuple[np.ndarray, np.ndarray]:
        """The first curve of each series, and that of each sample."""
        return np.unique(self.series, return_index=True)[1], np.unique(self.data.samples, return_index=True)[1]

    @cached_property
    def _typical_width(self) -> float:
        return float(np.median(self.data.widths))

    def _best_of(self, schedule: Schedule, trials: Trial, weights: np.ndarray) -> Fit:
        """Return the fit of the trial with the least loss."""
        solution = self._solve(schedule, trials, weights)
        losses = self.loss(solution.residuals)
        best = int(losses.argmin())
        # Levels and settings may have a single row, which all trials share.
        levels = trials.levels[best % len(trials.levels)]
        return Fit(
            replace(schedule, settings=trials.settings[best % len(trials.settings)], levels=levels / levels.max()),
            on_rates=trials.on_rates[best, self.series] * self._relative_concentrations * levels.max(),
            off_rates=trials.off_rates[best, self.data.samples],
            damkohler=_STARTING_DAMKOHLER if trials.damkohler is None else float(trials.damkohler[best]),
            second_site=np.array(_STARTING_SECOND_SITE) if trials.second_site is None else trials.second_site[best],
            capacities=solution.capacities[best],
            residuals=solution.residuals[best],
            binding=solution.binding[best],
            loss=float(losses[best]),
        )

    def _solve(self, schedule: Schedule, trials: Trial, weights: np.ndarray) -> Solution:
        """Fit the capacities and offsets of each trial, by weighted least squares."""
        times = self.data.times
        switches = schedule.switches_for(trials.settings)
        # The first step is the buffer before any injection, and every second one after it is a wash.
        edges = np.column_stack((np.minimum(switches[:, 0], times[0]), switches))
        levels = np.zeros(edges.shape)
        levels[:, 1::2] = trials.levels
        on_rates = (trials.on_rates[:, self.series] * self._relative_concentrations)[..., None] * levels[:, None]
        off_rates = trials.off_rates[:, self.data.samples]
        initial = 0.0 if self.waits is None else inherited_share(edges, on_rates, off_rates, self.waits)
        sites = [filled_share(times, edges, on_rates, off_rates, trials.damkohler, initial)]
        if trials.second_site is not None:
            on_ratios, off_ratios = trials.second_site.T[..., None]
            sites.append(filled_share(times, edges, on_rates * on_ratios[..., None], off_rates * off_ratios))
        sites = [self._whitened(site) for site in sites]
        shapes = self._whitened(offset_shapes(self.offsets, self.data, edges, levels)) if self.offsets else None
        return solve_linear_terms(self._values[None], sites, shapes, weights, self.shares_capacity)

    def _whitened(self, array: np.ndarray) -> np.ndarray:
        if self.whitening is None:
            return array
        return (array.reshape(-1, array.shape[-1]) @ self.whitening.T).reshape(array.shape)


def _moved(values: np.ndarray, steps: np.ndarray, limits: Sequence[float] | np.ndarray) -> np.ndarray:
    """Return the values after these steps in e-folds, within two limits."""
    return np.minimum(np.maximum(values * np.exp(np.minimum(steps, _LARGEST_STEP)), limits[0]), limits[1])

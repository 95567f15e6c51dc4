"""The kinetic fit that scores a schedule: one-to-one binding with transport, over all curves at once.

Capacities and offsets enter linearly, and are projected out. The loss is Cauchy's, so that a spike, a bubble or one
bad curve counts for little.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from .binding import filled_share
from .schedule import Schedule
from .sensorgrams import Sensorgrams

#: What a real curve may show beside its binding. A shift is a jump of the baseline at the first injection.
ALL_OFFSETS = ("baseline", "drift", "bulk", "shift")

# All of these are empirical.
# Fits start from the best of these values of kd, and of ka C at the highest level, times the contact time.
_OFF_RATES = (0.02, 0.1, 0.3, 1.0, 3.0, 15.0)
_ON_RATES = (0.3, 1.5, 6.0, 30.0, 200.0)
# Finer grids then step by so many e-folds.
_SHARPENING_STEPS = (0.8, 0.4)
_FIRST_DAMKOHLER = 0.3
# The second site's ka and kd as multiples of the first's: where they start, and their limits.
_FIRST_SECOND_SITE = (0.15, 0.3)
_SECOND_SITE_LIMITS = (1e-4, 1e3)
# The limits of the rates times the run's length, of the Damkohler number, and of a level's share.
_RATE_LIMITS = (1e-4, 1e6)
_DAMKOHLER_LIMITS = (1e-3, 30.0)
_LEVEL_LIMITS = (1e-6, 1e6)
# A descent counts times in units of so many bins, and all else in e-folds. Its differences are of this size.
_TIME_UNIT_BINS = 3.0
_DIFFERENCE_STEP = 1e-3
_LARGEST_STEP = 50.0
# It stops at this relative gain, or after so many evaluations.
_TOLERANCE = 5e-3
_MOST_EVALUATIONS = 10
# No further round is needed once no weight changes by more than this share.
_WEIGHT_CHANGE = 0.5
# This share of a column's square keeps the linear terms from cancelling each other at huge sizes.
_RIDGE = 1e-5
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


class Solution(NamedTuple):
    """The linear part of several trials' fits.

    `residuals` and `binding`, which is the part of the fit that no offset could stand in for, are as
    [trial, curve, bin]. `capacities` are as [trial, curve].
    """

    residuals: np.ndarray
    binding: np.ndarray
    capacities: np.ndarray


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
    def _shares(self) -> np.ndarray:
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
        takes any `weights`, as [curve, bin].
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

        The curve that fits worst counts for no more than the strongest other one would, at its size.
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
        return float(self.loss(_without(self._whitened(lines), self.weights, self._values[None])[0])[0])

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
        return (
            int(self.series.max() + self.data.samples.max()) + 3 + self._second_site_count + fit.schedule.unknown_count
        )

    def _trials(self, fit: Fit, steps: np.ndarray | None = None) -> Trial:
        """Return the trials that lie these steps from a fit, given as [trial, variable], or else the fit's own."""
        if steps is None:
            steps = np.zeros((1, self._variable_count(fit)))
        schedule = fit.schedule
        in_series, in_sample = self._first_curves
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
            _moved((fit.on_rates / self._shares)[in_series], on, rate_limits),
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
        solution = self._solve(schedule, trials, weights)
        losses = self.loss(solution.residuals)
        best = int(losses.argmin())
        levels = trials.levels[best % len(trials.levels)]
        return Fit(
            replace(schedule, settings=trials.settings[best % len(trials.settings)], levels=levels / levels.max()),
            on_rates=trials.on_rates[best, self.series] * self._shares * levels.max(),
            off_rates=trials.off_rates[best, self.data.samples],
            damkohler=_FIRST_DAMKOHLER if trials.damkohler is None else float(trials.damkohler[best]),
            second_site=np.array(_FIRST_SECOND_SITE) if trials.second_site is None else trials.second_site[best],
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
        on_rates = (trials.on_rates[:, self.series] * self._shares)[..., None] * levels[:, None]
        off_rates = trials.off_rates[:, self.data.samples]
        initial = 0.0 if self.waits is None else _carried_over(edges, on_rates, off_rates, self.waits)
        sites = [filled_share(times, edges, on_rates, off_rates, trials.damkohler, initial)]
        if trials.second_site is not None:
            on_ratios, off_ratios = trials.second_site.T[..., None]
            sites.append(filled_share(times, edges, on_rates * on_ratios[..., None], off_rates * off_ratios))
        sites = [self._whitened(site) for site in sites]
        ridges = [_RIDGE * _dot(weights * site, site) + 1e-300 for site in sites]

        values = self._values[None]
        if self.offsets:
            shapes = self._whitened(_offset_shapes(self.offsets, self.data, edges, levels))
            values, *sites = _without(shapes, weights, values, *sites)
        binding = sites[0]
        if trials.second_site is not None:
            weighted = weights * sites[1]
            weighted /= _dot(weighted, sites[1]) + ridges[1]
            values = values - _dot(weighted, values) * sites[1]
            binding = binding - _dot(weighted, binding) * sites[1]
        weighted = weights * binding
        products, squares = _dot(weighted, values), _dot(weighted, binding) + ridges[0]
        if self.shares_capacity:
            products = np.broadcast_to(products.sum(axis=1, keepdims=True), products.shape)
            squares = squares.sum(axis=1, keepdims=True)
        capacities = products / squares
        binding = capacities * binding
        return Solution(values - binding, binding, capacities[..., 0])

    def _whitened(self, array: np.ndarray) -> np.ndarray:
        if self.whitening is None:
            return array
        return (array.reshape(-1, array.shape[-1]) @ self.whitening.T).reshape(array.shape)


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the sums of products over the bins, as [trial, curve, 1]."""
    return np.einsum("...n,...n->...", first, second)[..., None]


def _moved(values: np.ndarray, steps: np.ndarray, limits: Sequence[float] | np.ndarray) -> np.ndarray:
    """Return the values after these steps in e-folds, within two limits."""
    return np.minimum(np.maximum(values * np.exp(np.minimum(steps, _LARGEST_STEP)), limits[0]), limits[1])


def _offset_shapes(names: Sequence[str], data: Sensorgrams, edges: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the offsets' shapes as [trial, offset, bin], for steps whose `edges` and `levels` are as [trial, step]."""
    shapes = np.empty((len(edges), len(names), len(data.times)))
    # A bin that a switch cuts has a part of the jump, so that the fit changes smoothly with the switch's time.
    shares_after = np.clip((data.times - edges[:, 1:, None]) / data.widths + 0.5, 0.0, 1.0)
    bulk = (np.diff(levels)[:, None] @ shares_after)[:, 0]
    for k, name in enumerate(names):
        if name == "baseline":
            shapes[:, k] = 1.0
        elif name == "drift":
            shapes[:, k] = (data.times - (data.times.mean() if "baseline" in names else 0.0)) / data.duration
        elif name == "bulk":
            shapes[:, k] = bulk
        else:
            shapes[:, k] = shares_after[:, 0]
    return shapes


def _without(shapes: np.ndarray, weights: np.ndarray, *signals: np.ndarray) -> list[np.ndarray]:
    """Return what is left of each signal, as [trial, curve, bin], once each curve's offsets are fitted to it."""
    count = shapes.shape[1]
    products = (shapes[:, :, None] * shapes[:, None]).reshape(len(shapes), count**2, -1)
    gram = (weights @ products.swapaxes(1, 2)).reshape(len(shapes), len(weights), count, count)
    inverse = np.linalg.inv(gram + np.eye(count) * (1e-10 * gram + 1e-30))
    remainders = []
    for signal in signals:
        sizes = inverse @ ((weights * signal) @ shapes.swapaxes(1, 2))[..., None]
        remainders.append(signal - sizes[..., 0] @ shapes)
    return remainders


def _carried_over(edges: np.ndarray, on_rates: np.ndarray, off_rates: np.ndarray, waits: np.ndarray) -> np.ndarray:
    """Return the filled share that each curve inherits, as [trial, curve]. Transport is neglected in it."""
    earlier = np.arange(len(waits))
    ends = edges[0, 0] + waits
    from_empty = filled_share(ends, edges, on_rates, off_rates)[:, earlier, earlier]
    from_full = filled_share(ends, edges, on_rates, off_rates, initial=1.0)[:, earlier, earlier]
    initial = np.zeros(off_rates.shape)
    for k in earlier:
        initial[:, k + 1] = from_empty[:, k] + initial[:, k] * (from_full[:, k] - from_empty[:, k])
    return initial

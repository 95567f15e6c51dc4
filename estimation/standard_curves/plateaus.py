"""Reads the plateau at the end of each step of a curve, such as an amperometric staircase.

Each step gives one point, however many samples it has, since those are correlated and share the step's own errors.

A drift and a sensitivity look alike from step to step, so the drift is measured within the steps. Each is fitted by
a level, a slope, and an exponential approach. The slope that they share is the drift. Once that is removed, what is
left of the approach at the plateau tells whether the step had settled.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...model.case import Case
from ...model.response import Curve

#: A curve with this many steps of sample is a staircase, and shows its own drift.
STAIRCASE_STEPS = 3
# The end of a step is left out for this share of its length, in case the next began a little before it is said to.
_GUARD_SHARE = 0.05
# A plateau lasts this share of the typical step, or of its own if that is shorter. So all have about the same noise.
_PLATEAU_SHARE = 0.3
# A step that the data's end cuts to under this share of the typical one is left out.
_LEAST_SHARE = 0.5
# A step's approach is fitted from this share of its length on, past any delay and mixing, if it has so many samples.
_APPROACH_FROM, _FEWEST_SAMPLES = 0.25, 8
# That fit has a level, a slope, and the approach's size and time constant.
_FITTED_IN_A_STEP = 4
# The time constants that are tried for it, as shares of the step's length.
_TIME_CONSTANTS = np.geomspace(0.02, 2.0, 25)
# A step has not settled if its plateau falls short by this share of its height, and by so many standard errors of
# the plateau's mean. Both are empirical.
_UNSETTLED_SHARE, _UNSETTLED_ERRORS = 0.03, 3.0
# An approach counts if it stands so many standard errors clear of the noise. It is high, since many are tried.
_APPROACH_ERRORS = 6.0
# A rest is taken to bend, as an electrode's background decays, if so many standard errors show it.
_BEND_ERRORS = 3.5
# A step's variance counts as at least this share of the noisiest's, since rounding can leave a step with none.
_LEAST_VARIANCE_SHARE = 0.01
# The correlation of neighbouring residuals counts as at most this, which makes 39 samples worth one.
_MOST_CORRELATION = 0.95
# A rest is searched for a jump in so many stretches, which is enough for their median change to pass over one.
_REST_STRETCHES = 12
# A jump is so many times the usual change between them, and the noise. It is high, since a rest may wander.
_JUMP_SIZE = 10.0


@dataclass(frozen=True)
class Plateau:
    """The end of one step.

    Attributes:
        concentration: The step's, in mol/m^3.
        samples: The stretch of the curve that was averaged.
        response: Its mean, less the drift since the first plateau.
        drift_error: What an error of one standard deviation in that drift adds to the response.
        settled: False if the signal was plainly still on its way.
    """

    concentration: float
    samples: Curve
    response: float
    drift_error: float
    settled: bool


class Steps(NamedTuple):
    """What one curve's steps give.

    `rest` is the plateau before the first sample, if the curve has one, and `plateaus` are those under a sample.
    `missed` has the concentration of each step with no data at its end. `drift` is what was removed, in the signal's
    unit for each second, if anything.
    """

    rest: Plateau | None
    plateaus: list[Plateau]
    missed: list[float]
    drift: float | None


class _Step(NamedTuple):
    """A stretch at one concentration, with the rows of the curve in it. The data's end may have cut it short."""

    concentration: float
    start: float
    stop: float
    rows: np.ndarray
    is_rest: bool
    is_cut_short: bool


class _Remainder(NamedTuple):
    """A step's later times and values, each less the level and the approach that fit it. Their slope is a drift."""

    times: np.ndarray
    values: np.ndarray

    @property
    def residuals(self) -> np.ndarray:
        """The values less their slope too."""
        return _without(self.values, self.times)


def read_steps(curve: Curve, case: Case) -> Steps:
    """Return the plateaus of a curve that followed the case's inlet, within the case's window and mask.

    A drift is removed from a staircase, and from any other curve if the case's offsets name it. A wash gives no
    plateau, since what was bound may not have left.
    """
    steps = _steps(curve, case)
    lengths = [step.stop - step.start for step in steps if not step.is_rest and len(step.rows)]
    typical_length = float(np.median(lengths)) if lengths else 0.0
    readable = []  # each step up to its plateau's end, and the plateau's rows
    missed = []
    for step in steps:
        length = min(step.stop - step.start, typical_length)
        end = step.stop - max(case.fit.mask, _GUARD_SHARE * length)
        # A step of only a sample or two keeps its last.
        first, last = np.searchsorted(curve.times[step.rows], [end - _PLATEAU_SHARE * length, end], side="right")
        if first == last and len(step.rows) < _FEWEST_SAMPLES and not step.is_cut_short:
            first, last = len(step.rows) - 1, len(step.rows)
        rows = step.rows[first:last]
        if len(rows) and not (step.is_cut_short and length < _LEAST_SHARE * typical_length):
            readable.append((step._replace(rows=step.rows[:last]), rows))
        elif not step.is_rest:
            missed.append(step.concentration)

    remainders = [_remainder(curve, step) for step, _ in readable if len(_later_rows(curve, step)) >= _FEWEST_SAMPLES]
    drift, drift_deviation = None, 0.0
    if remainders and (len(lengths) >= STAIRCASE_STEPS or "drift" in case.fit.offsets):
        drift, drift_deviation = _common_slope(remainders)
    steady = replace(curve, values=curve.values - (drift or 0.0) * curve.times)

    rest = None
    plateaus = []
    for step, rows in readable:
        samples = replace(curve, times=curve.times[rows], values=curve.values[rows])
        _, first_plateau_rows = readable[0]
        elapsed = float(samples.times.mean() - curve.times[first_plateau_rows].mean())
        response = float(samples.values.mean()) - (drift or 0.0) * elapsed
        settled = step.is_rest or _has_settled(steady, step, rows)
        plateau = Plateau(step.concentration, samples, response, drift_deviation * elapsed, settled)
        if step.is_rest:
            rest = plateau
        else:
            plateaus.append(plateau)
    return Steps(rest, plateaus, missed, drift)


def jump_at_rest(curve: Curve, rest: Plateau, case: Case, noise: float) -> float | None:
    """Return about when the signal jumped before the end of its `rest`, as it does if a sample comes early, or None.

    `noise` is the standard deviation of a reading. A background that decays is no jump, since it is fastest at first.
    """
    first_time = case.fit.window[0] if case.fit.window else -np.inf
    rows = np.flatnonzero((curve.times >= first_time) & (curve.times <= rest.samples.times[-1]))
    if len(rows) < _REST_STRETCHES:
        return None
    stretches = np.array_split(rows, _REST_STRETCHES)
    changes = np.abs(np.diff([np.median(curve.values[stretch]) for stretch in stretches]))
    largest = int(changes.argmax())
    if changes[largest] - changes[0] <= _JUMP_SIZE * max(noise, float(np.median(changes))):
        return None
    return float(curve.times[stretches[largest][-1]])


def _steps(curve: Curve, case: Case) -> list[_Step]:
    """Return the rest before the first sample, and then each step of sample. A blank run's are at concentration 0."""
    inlet = case.inlet
    first_time, last_time = case.fit.window or (-np.inf, np.inf)
    usable = (curve.times >= first_time) & (curve.times <= last_time)
    first_time, last_time = max(first_time, curve.times[0]), min(last_time, curve.times[-1])
    changes = np.flatnonzero(np.diff(inlet.fractions, prepend=0.0))
    starts = [-np.inf, *(np.array(inlet.starts)[changes] + case.fit.delay)]
    fractions = [0.0, *np.array(inlet.fractions)[changes]]

    steps = []
    for number, (start, stop, fraction) in enumerate(zip(starts, [*starts[1:], np.inf], fractions, strict=True)):
        is_rest = number == 0
        if fraction or (is_rest and not inlet.initial):
            rows = np.flatnonzero(usable & (curve.times > start + case.fit.mask) & (curve.times < stop - case.fit.mask))
            concentration = float(fraction * inlet.concentration)
            span = first_time if is_rest else start, min(stop, last_time)
            steps.append(_Step(concentration, *span, rows, is_rest, is_cut_short=last_time < stop))
    return steps


def _later_rows(curve: Curve, step: _Step) -> np.ndarray:
    """Return the rows to which a step's approach is fitted."""
    return step.rows[curve.times[step.rows] >= step.start + _APPROACH_FROM * (step.stop - step.start)]


def _decays(times: np.ndarray, step: _Step) -> np.ndarray:
    """Return the exponential approaches that are tried at these times, as [time constant, time]."""
    return np.exp(-(times - times[0]) / (_TIME_CONSTANTS[:, None] * (step.stop - step.start)))


def _centred(values: np.ndarray) -> np.ndarray:
    return values - values.mean(axis=-1, keepdims=True)


def _without(values: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Return the values less the multiple of a column that fits them best."""
    return values - column * (column @ values) / (column @ column)


def _remainder(curve: Curve, step: _Step) -> _Remainder:
    """Fit a step's later samples by a level, a slope and an approach, and remove all but the slope.

    A rest that shows no approach counts whole, which fixes its slope far better.
    """
    if step.is_rest:
        straight = _Remainder(_centred(curve.times[step.rows]), _centred(curve.values[step.rows]))
        bent = _without_approach(curve, step, step.rows)
        gain = np.sum(straight.residuals**2) - np.sum(bent.residuals**2)
        if gain <= _BEND_ERRORS**2 * _variance_of_means(bent.residuals):
            return straight
    return _without_approach(curve, step, _later_rows(curve, step))


def _without_approach(curve: Curve, step: _Step, rows: np.ndarray) -> _Remainder:
    """Return the remainder of these rows for whichever of the time constants leaves the least residual."""
    times, values = _centred(curve.times[rows]), _centred(curve.values[rows])
    trials = (_Remainder(_without(times, decay), _without(values, decay)) for decay in _centred(_decays(times, step)))
    return min(trials, key=lambda trial: float(np.sum(trial.residuals**2)))


def _variance_of_means(residuals: np.ndarray) -> float:
    """Return n times the variance of a mean of n samples, if a step's residuals are a first-order autoregression."""
    squares = float(residuals @ residuals)
    if not squares:
        return 0.0
    correlation = float(np.clip(residuals[1:] @ residuals[:-1] / squares, 0.0, _MOST_CORRELATION))
    return squares / (len(residuals) - _FITTED_IN_A_STEP) * (1 + correlation) / (1 - correlation)


def _common_slope(remainders: list[_Remainder]) -> tuple[float, float]:
    """Return the slope that the steps share, each by its precision, and its standard deviation.

    That is the larger of what the samples' noise implies, and of what the steps' disagreement does.
    """
    spreads = np.array([times @ times for times, _ in remainders])
    slopes = np.array([times @ values for times, values in remainders]) / spreads
    residuals = [remainder.residuals for remainder in remainders]
    noises = np.array([np.mean(of_step**2) for of_step in residuals])
    weights = spreads / np.maximum(noises / (noises.max() or 1.0), _LEAST_VARIANCE_SHARE)
    weights /= weights.sum()
    slope = float(weights @ slopes)
    from_samples = weights**2 @ ([_variance_of_means(of_step) for of_step in residuals] / spreads)
    from_steps = weights @ (slopes - slope) ** 2 / max(len(slopes) - 1, 1)
    return slope, float(np.sqrt(max(from_samples, from_steps)))


def _has_settled(curve: Curve, step: _Step, plateau_rows: np.ndarray) -> bool:
    """Return whether a step's plateau is near the level that it tends to, or nothing shows that it is not."""
    rows = _later_rows(curve, step)
    if len(rows) < _FEWEST_SAMPLES:
        return True
    values = _centred(curve.values[rows])
    decays = _decays(curve.times[rows], step)
    decay = min(decays, key=lambda decay: float(np.sum(_without(values, _centred(decay)) ** 2)))
    shape = _centred(decay)
    size = abs(float(shape @ values / (shape @ shape)))
    variance = _variance_of_means(_without(values, shape))
    if size <= _APPROACH_ERRORS * np.sqrt(variance / (shape @ shape)):
        return True
    shortfall = size * float(decay[-len(plateau_rows) :].mean())
    height = abs(curve.values[plateau_rows].mean() - np.interp(step.start, curve.times, curve.values))
    return shortfall <= max(_UNSETTLED_SHARE * height, _UNSETTLED_ERRORS * float(np.sqrt(variance / len(plateau_rows))))

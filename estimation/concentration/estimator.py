"""The least-squares estimate of the inlet concentration, with profile-likelihood intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, partial, reduce
from itertools import chain

import numpy as np
from scipy import special

from ...model.case import Case, Film
from ...model.errors import InputError, SolveError, recording_warnings, warn
from ...model.quantities import molar
from ...model.readout import SignalUnit
from ...model.response import Curve
from ...model.solver import SolverFactory
from ..data.observations import Observations, masking_note, with_unknown_offset
from ..statistics.confidence import check_level
from ..statistics.misfit import NUMERICAL, Fitted, diagnose
from ..statistics.noise import Noise
from ..statistics.propagation import calibration_doubts, calibration_effects
from .intervals import Judge, Range
from .minima import Valleys
from .profile import Profile
from .response_table import Table
from .result import Estimate, Solution
from .saturation_model import make_scout

# No fit is trusted to match data closer than this share of the signal's range.
_RESOLUTION = 1e-6
# The search spreads both ways from here, in mol/m^3.
_FIRST_TRY = 1e-9
# How far off a solver that was chosen for another concentration may be, and how far off a scout's changes.
_STRAY, _SCOUT_STRAY = 0.03, 0.3
_STATUS = {(True, True): "measured", (False, True): "blank", (True, False): "saturated", (False, False): "undetermined"}


@dataclass(frozen=True)
class _Analysis:
    judge: Judge
    minima: list[float]
    fit: Fitted
    noise: Noise
    sigma: float
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class Estimator:
    """Fits the curves of one injection at a time. The case's own concentration plays no part.

    `tolerance` is that of `make_solver`. `make_film_solver` serves a case with only a transport coefficient.
    `noise` is a known standard deviation. Without `slow_noise`, intervals take the noise for white.
    """

    case: Case
    make_solver: SolverFactory
    make_film_solver: SolverFactory
    noise: float | None = None
    noise_per_sensor: bool = False
    fit_gain: bool = False
    level: float = 0.95
    tolerance: float = 0.0
    slow_noise: bool = True
    _last_scan: dict[object, tuple[Table, list[str]]] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        check_level(self.level)
        if self.noise is not None and (self.noise_per_sensor or not 0 < self.noise < np.inf):
            raise InputError("Give a noise level above zero, or have it estimated for each sensor, but not both.")

    def __call__(self, curves: Sequence[Curve], unit: SignalUnit, name: str = "", case: Case | None = None) -> Estimate:
        """A run that had its own inlet or flow comes with its own `case`."""
        gain, offset = unit.gain_and_offset(self.case)
        case = with_unknown_offset(case or self.case, unit)
        data = Observations(case, curves)
        case = data.span(case).with_concentration(_FIRST_TRY)
        table, first_said = self._scan(case, data)
        profile = Profile(data, table.copy(), resting := data.resting(case), None if self.fit_gain else gain, offset)
        if gain is not None and not self.fit_gain:
            _check_scale(data, offset, abs(gain) * (np.abs(resting + table(table.knots[0])[0]).max() + table.reach))
        freedom = len(data.values) - profile.unknowns
        if freedom < 1 or (self.noise_per_sensor and min(len(trace.offsets) for trace in data.traces) < 5):
            mend = "Give more, or free fewer offsets and gains." if profile.unknowns > 1 else "Give more."
            raise InputError(f"{len(data.values)} samples are too few for this fit and a check on its noise. {mend}")

        floor = _RESOLUTION * np.ptp(data.without_offsets(data.values)) + 1e-12 * np.abs(data.values).max()
        analyse = partial(self._analyse, case, Valleys(profile, freedom, floor or 1e-100), freedom, floor or 1e-100)
        result = analyse()
        ranges, doubts = result.judge.ranges(result.minima), list[str]()
        changed, said = self._choose_solvers(case, result, ranges, doubts)
        if changed:
            result = analyse()
            ranges = result.judge.ranges(result.minima)
        loose = _calibrations_share(result.judge, ranges)
        ranges = result.judge.widened(ranges)
        # Only the solvers that gave the answer matter to it.
        used = [own for x, own in said.items() if any(r.ends[0] - 1 <= x <= r.ends[1] + 1 for r in ranges)]
        for message in chain(*used or [first_said]):
            warn(message)

        mend = "check the case's densities and signal, or pass --fit-gain or --local B"
        warnings, notes = diagnose(case, result.fit, result.noise, mend, profile.with_free_gains)
        doubts += calibration_doubts(case, loose, misfit=bool(warnings))
        notes = masking_note(case, data.masked) + notes
        if gain is None:
            notes.append(f"The case gives no gain for {unit.name}, so each curve's gain and baseline are fitted.")
        if not self.noise and not any(np.ptp(data.values[trace.rows]) for trace in data.traces):
            doubts.append(
                "The readings do not vary, so they show no noise and the interval is too narrow. If they were rounded, "
                "export more digits, or give the rounding step as --noise."
            )
        if result.noise.mimicry > 4:
            notes.append(
                "A drift would look much like this signal, so the interval allows only for a strong one. "
                "Record a longer baseline and wash, or add drift to --offsets."
            )
        whole, several = _solution(reduce(Range.joined, ranges)), len(ranges) > 1
        if several:
            doubts.append(f"{len(ranges)} separate concentrations fit, since the response is not monotonic.")
        return Estimate(
            name=name,
            status="ambiguous" if several else _STATUS[whole.interval[0] is not None, whole.interval[1] is not None],
            concentration=None if several else whole.concentration,
            standard_error=None if several else whole.standard_error,
            interval=whole.interval,
            level=self.level,
            noise=tuple(float(result.sigma / profile.weights[trace.rows.start]) for trace in data.traces),
            unit=unit.name,
            warnings=(*doubts, *warnings, *result.warnings),
            notes=tuple(notes),
            measured=data.curves(data.values),
            fitted=data.curves(data.values - profile.residuals(result.minima[0])),
            solutions=tuple(map(_solution, ranges)),
            advice=_advice(result.judge, ranges) if several else "",
        )

    def _scan(self, case: Case, data: Observations) -> tuple[Table, list[str]]:
        """With what its solver warned of. The runs of a plate are mostly sampled alike, and then share a scan."""
        if (layout := (data.layout, case.inlet, case.transport)) not in self._last_scan:
            self._last_scan.clear()
            with recording_warnings(repeat=False) as said:
                table = Table(self.make_solver(case), case, data.times, data.pick).scan()
            self._last_scan[layout] = table.extend(make_scout(case, data, self.make_film_solver)), said
        return self._last_scan[layout]

    def _analyse(self, case: Case, valleys: Valleys, freedom: int, floor: float) -> _Analysis:
        profile, minima = valleys.profile, valleys.find()
        data, table = profile.data, profile.table
        for _ in range(2 * self.noise_per_sensor):
            residuals = profile.residuals(minima[0])
            overall = max(float(np.sqrt(np.mean(residuals**2))), floor)
            for trace in data.traces:
                profile.weights[trace.rows] = overall / max(np.sqrt(np.mean(residuals[trace.rows] ** 2)), floor)
            valleys.forget()
            minima = valleys.find()

        fit = profile.fitted(minima[0])
        noise, stated, warnings = fit.learn_noise(freedom), self.noise, []
        if stated and _exceeds(noise.white, stated, freedom) and np.sqrt(noise.white) > NUMERICAL * fit.swing:
            warnings.append(
                f"The data scatter {np.sqrt(noise.white) / stated:.2g} times as much as the stated noise, so their own "
                "scatter sets the interval. Check --noise, which is in the data's unit."
            )
            stated = None
        sigma = stated or max(float(np.sqrt(noise.plain)), floor)

        def variance(direction: np.ndarray) -> float:
            return sigma**2 + (noise.variance(direction) - noise.plain if self.slow_noise else 0.0)

        @cache
        def calibration(x: float) -> list[np.ndarray]:
            if not (solver := table.solver_at(x)):
                return []
            sample = case.with_concentration(np.exp(x))
            effects = calibration_effects(
                sample, data.unit, lambda own: data.pick(own, solver.solve(own, data.times - data.lag(own)).values)
            )
            return [profile.effect(x, own) for own in effects]

        # A film has no mesh, and its steps are far tighter than the tolerance.
        tolerance = self.tolerance / 10 if isinstance(case.transport, Film) else self.tolerance
        judge = Judge(valleys, variance, calibration, tolerance, self.level, None if stated else freedom)
        return _Analysis(judge, minima, fit, noise, sigma, warnings)

    def _choose_solvers(
        self, case: Case, result: _Analysis, ranges: list[Range], warnings: list[str]
    ) -> tuple[bool, dict[float, list[str]]]:
        """The first solver was chosen for another concentration. Each valley that may count gets one of its own.

        Returns whether that changed the table, and what each solver warned of, by its ln(concentration).
        """
        if isinstance(case.transport, Film):
            return False, {}
        profile = result.judge.valleys.profile
        table, least = profile.table, profile(result.minima[0])
        places = [own.centre for own in ranges if own.high is not None]
        for x in result.minima:
            if table.knots[1] < x < table.knots[-1] - 0.5 and not any(r.ends[0] <= x <= r.ends[1] for r in ranges):
                departure = table(x)[0]
                stray = _STRAY * np.abs(departure) + _SCOUT_STRAY * np.abs(
                    departure - table(min(x, table.scouted_from))[0]
                )
                if np.sqrt(max(profile(x) - least, 0.0)) < 4 * result.sigma + np.linalg.norm(profile.scaled(x, stray)):
                    places.append(x)
        changed, said = False, dict[float, list[str]]()
        for x in places:
            if all(abs(x - other) > 1 for other in said):
                try:
                    with recording_warnings(repeat=False) as said[x]:
                        changed |= table.choose(self.make_solver(case.with_concentration(np.exp(x))), x)
                except SolveError:
                    warnings.append(f"The model stalls near {molar(np.exp(x), 2)}, so the fit there is only rough.")
        return changed, said


def _exceeds(variance: float, stated: float, freedom: int) -> bool:
    return bool(special.chdtrc(freedom, freedom * variance / stated**2) < 1e-4)


def _calibrations_share(judge: Judge, ranges: list[Range]) -> float:
    """The calibration's uncertainty as a share of the signal, in the range where that is largest."""
    profile = judge.valleys.profile
    sizes = {own.centre: np.linalg.norm(profile.scaled(own.centre, profile.table(own.centre)[0])) for own in ranges}
    return max(float(np.linalg.norm(judge.calibration(x)) / (size or np.inf)) for x, size in sizes.items())


def _solution(own: Range) -> Solution:
    low, high = (None if end is None else float(np.exp(end)) for end in (own.low, own.high))
    if low is None or high is None:
        return Solution(None, None, (low, high))
    return Solution(float(np.exp(own.best)), float(np.exp(own.best) * np.sqrt(own.variance)), (low, high))


def _advice(judge: Judge, ranges: list[Range]) -> str:
    """The least dilution after which the solutions would give clearly different data."""
    profile = judge.valleys.profile
    table = profile.table
    for fold in (3, 10, 100, 1000, 10_000):
        places = [max(own.centre - np.log(fold), table.knots[0]) for own in ranges]
        gaps = [profile.effect(b, table(b)[0] - table(a)[0]) for k, a in enumerate(places) for b in places[k + 1 :]]
        if all(gap @ gap > 100 * judge.noise(gap) for gap in gaps):
            return f"To tell them apart, measure the sample again at a dilution of 1 in {fold:,}"
    return "To tell them apart, measure a series of dilutions, or read the first seconds of the injection more often"


def _check_scale(data: Observations, offset: float, largest: float) -> None:
    """Data in the wrong unit would otherwise pass for a blank or a saturated sample."""
    values = data.without_offsets(data.values - offset)
    # The mean is well clear of the noise, and far past any signal that the model can give.
    if abs(values.mean()) > 100 * largest + 5 * values.std() / np.sqrt(len(values)):
        raise InputError(
            f"'{data.traces[0].name}': the data average {values.mean():.3g} {data.unit}, but the case's signal never "
            f"exceeds {largest:.3g} {data.unit}. Name their unit with --signal-unit, or free them with --fit-gain "
            "and --offsets baseline."
        )

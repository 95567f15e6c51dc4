"""An estimate that also fits the injection's timing, or values that each curve has to itself."""

from dataclasses import replace

import numpy as np

from ...model.case import Case, Readout
from ...model.network import ANALYTE
from ...model.parameters import surface_name
from ...model.readout import SignalUnit
from ..calibration.calibrator import calibrate_case
from ..calibration.result import Calibration
from ..calibration.run_residuals import own_names, with_own_values
from ..data.run import Run
from ..statistics.confidence import threshold
from .estimator import Estimator
from .result import Estimate, Solution

_FREE = "signal"


def estimate_jointly(estimator: Estimator, case: Case, run: Run, unit: SignalUnit, extra: tuple[str, ...]) -> Estimate:
    """The global search finds each valley with the `extra` parameters held. All are then fitted together in each."""
    case = run.case(case)
    run = Run(run.name, run.curves)
    first = estimator(run.curves, unit, run.name, case)
    passes = [first]
    if (
        any(name == "gain" or surface_name(name) in case.network.densities for name in extra)
        and first.status != "blank"
    ):
        passes.append(replace(estimator, fit_gain=True)(run.curves, unit, run.name, case))
    starts: list[float] = []
    for level in (own.concentration for found in passes for own in found.solutions):
        starts += [level] if level and all(abs(np.log(level / other)) > 0.3 for other in starts) else []
    if not starts:
        note = f"With no concentration to fit them at, {', '.join(extra)} keep the case's values."
        return replace(passes[-1], notes=(*passes[-1].notes, note))

    fits = sorted((_fit(estimator, case.with_concentration(own), run, unit, extra) for own in starts), key=_squares)
    best, count = fits[0], sum(len(curve.times) for curve in fits[0].measured)
    solutions = [as_solution(best, estimator.tolerance)]
    # To miss a valley is to be wrong by decades, so one is ruled out only if it fits clearly worse.
    for own in (own for own in fits[1:] if _squares(own) < _squares(best) * (1.05 + 9 / count)):
        solutions = _joined([*solutions, as_solution(own, estimator.tolerance)])
    solutions = _joined(
        [*solutions, *(own for own in first.solutions if first.status == "ambiguous" and not own.concentration)]
    )
    whole, several = (solutions[0].interval[0], solutions[-1].interval[1]), len(solutions) > 1
    doubts = [f"{len(solutions)} separate concentrations fit, since the response is not monotonic."] * several
    warnings = [own for own in best.warnings if "not identifiable" not in own]
    if None in whole and not several:
        doubts.append(
            f"With {', '.join(extra)} free, these data do not fix the concentration. To hold them at the case's "
            "values, pass --local none or --fit none."
        )
    return replace(
        first,
        status="ambiguous" if several else "undetermined" if None in whole else "measured",
        concentration=None if several else solutions[0].concentration,
        standard_error=None if several else solutions[0].standard_error,
        interval=whole,
        noise=tuple(float(np.sqrt(best.chi_square or 0.0)) for _ in run.curves),
        warnings=(*doubts, *warnings),
        notes=tuple(own for own in best.notes if "flow is unknown" not in own),
        measured=tuple(replace(own, unit=unit.name) for own in best.measured),
        fitted=tuple(replace(own, unit=unit.name) for own in best.fitted),
        solutions=tuple(solutions),
        advice=(first.advice or "To tell them apart, measure a series of dilutions") if several else "",
        parameters={name: own for name, own in best.parameters.items() if name != ANALYTE and name != "gain"},
    )


def _squares(fit: Calibration) -> float:
    return fit.rms_residual**2


def _fit(estimator: Estimator, case: Case, run: Run, unit: SignalUnit, extra: tuple[str, ...]) -> Calibration:
    sensors = [curve.sensor or 0 for curve in run.curves]
    names = dict.fromkeys(own for name in extra if name != "gain" for own in own_names(case, name, sensors))
    case = with_own_values(case, extra)
    if estimator.fit_gain or "gain" in extra or unit.gain_and_offset(case)[0] is None:
        unit, case = SignalUnit(_FREE), replace(case, readout=Readout(_FREE))
        run = replace(run, curves=tuple(replace(curve, unit=_FREE) for curve in run.curves))
    case = replace(case, fit=replace(case.fit, parameters=(ANALYTE, *names), local=(), carry_over=False))
    return calibrate_case(case, [run], unit, estimator.make_solver, starts=1, level=estimator.level)


def as_solution(fit: Calibration, tolerance: float) -> Solution:
    """The solver's tolerance counts for two standard deviations, as in any estimate."""
    own, deviations = fit.parameters[ANALYTE], np.sqrt(threshold(fit.level, None))
    folds = [end and float(np.hypot(np.log(end / own.value), deviations * tolerance / 2)) for end in own.interval]
    low, high = (fold and own.value * float(np.exp(side * fold)) for fold, side in zip(folds, (-1, 1), strict=True))
    if not (low and high):
        return Solution(None, None, (low, high))
    return Solution(own.value, float(own.value * np.log(high / low) / 2 / deviations), (low, high))


def _joined(solutions: list[Solution]) -> list[Solution]:
    """In order, with those that overlap made one."""
    found: list[Solution] = []
    for own in sorted(solutions, key=lambda own: own.interval[0] or 0.0):
        if found and (own.interval[0] or 0.0) <= (found[-1].interval[1] or np.inf):
            last, top = found.pop(), own.interval[1]
            interval = last.interval[0], top and last.interval[1] and max(top, last.interval[1])
            own = Solution(None, None, interval) if None in interval else replace(last, interval=interval)
        found.append(own)
    return found

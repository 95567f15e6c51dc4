"""Trying whether the injections were longer, shorter or otherwise spaced than the case says.

A wrong time bends KD far more than its misfit suggests, and moves the masks and the bulk jumps with it. So it cannot be
linearised, and each trial is a rough fit of a few thinned runs.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...model.case import Case, Film
from ...model.errors import InputError, SolveError
from ...model.protocol import Inlet
from ..calibration.subsampling import representative_runs
from ..data.run import Run
from .refit import Minimum

# The values below are empirical, and trade time against how far and how finely the search looks.
_RUNS = 3
_SAMPLES_PER_SWITCH = 80
_ROUGH_TOLERANCE = 0.1
# Changes are shares of the contact time: those that are tried first, and the ends of the search.
_FIRST_CHANGES = (-0.35, -0.08, 0.08, 0.6)
_SEARCHED_CHANGES = (-0.7, 2.0)
_CHANGE_TOLERANCE = 0.01
_MOST_TRIALS = 8
_FAILED_TRIAL = 100.0  # times the variance with the case's times
# The search goes on only if a first trial lowers the residuals' variance to this share.
_PROMISING = 0.93


class Retimed(NamedTuple):
    """Runs with other injections, rough values that suit them, and what a warning says of them."""

    runs: list[Run]
    case: Case
    text: str


class _Injections(NamedTuple):
    """When each injection starts and stops, in s."""

    starts: np.ndarray
    stops: np.ndarray


def better_injections(minimum: Minimum) -> Retimed | None:
    """Return the runs with a contact time or a period that fits clearly better, if there is one.

    Times that the files state are not doubted.
    """
    case, runs = minimum.case, minimum.runs
    is_stated = any(injection.stop for run in runs for injection in run.curves[0].stated.injections)
    injections = _injections(runs[0].inlet or case.inlet)
    if is_stated or not injections.stops.size or case.solutes or not isinstance(case.transport, Film):
        return None
    contact_time = float(injections.stops[0] - injections.starts[0])
    intervals = len(injections.starts) - 1
    # Weak curves show little of a switch.
    median = np.median([run.concentration or 0.0 for run in runs])
    strong_runs = runs if case.fit.carry_over else [run for run in runs if (run.concentration or 0.0) >= median]
    few_runs = representative_runs(strong_runs, _RUNS, _SAMPLES_PER_SWITCH * 2 * len(injections.starts))

    def changes(is_period: bool, share: float) -> tuple[float, float]:
        """Return the seconds that a trial adds to the contact time, and to the period."""
        # A change of the period moves the last injection by that share of the contact time.
        return (0.0, share * contact_time / intervals) if is_period else (share * contact_time, 0.0)

    trials: dict[tuple[bool, float], Minimum] = {}

    def variance(is_period: bool, share: float) -> float:
        if (is_period, share) not in trials:
            # The first constants were bent by the wrong times, so each trial goes on from the best so far.
            start = min(trials.values(), key=lambda trial: trial.variance, default=minimum).case
            try:
                retimed = _retimed(case, few_runs, *changes(is_period, share))
                trials[is_period, share] = minimum.refit(start, retimed, _ROUGH_TOLERANCE, stride=1)
            except (InputError, SolveError):
                return np.inf
        return trials[is_period, share].variance

    as_given = variance(False, 0.0)
    kinds = (False, True) if intervals else (False,)
    first_trials = [(is_period, share) for is_period in kinds for share in _FIRST_CHANGES]
    is_period, share = min(first_trials, key=lambda trial: variance(*trial))
    if not variance(is_period, share) < _PROMISING * as_given:
        return None

    from scipy import optimize

    # Refine the best first trial between its two neighbours.
    grid = sorted((*_SEARCHED_CHANGES, *_FIRST_CHANGES, 0.0))
    place = grid.index(share)
    found = optimize.minimize_scalar(
        # The search needs a finite value where a trial fails.
        lambda trial: min(variance(is_period, trial), _FAILED_TRIAL * as_given),
        bounds=(grid[place - 1], grid[place + 1]),
        method="bounded",
        options={"xatol": _CHANGE_TOLERANCE, "maxiter": _MOST_TRIALS},
    )
    share = min(share, float(found.x), key=lambda trial: variance(is_period, trial))
    longer, wider = changes(is_period, share)
    if is_period:
        period = float(injections.starts[1] - injections.starts[0])
        text = f"injections that are about {period + wider:.4g} s apart, and not {period:.4g} s"
    else:
        text = f"a contact time of about {contact_time + longer:.3g} s, and not {contact_time:.3g} s"
    return Retimed(
        _retimed(case, runs, longer, wider), trials[is_period, share].case, f"{text}: correct the inlet in the case"
    )


def _injections(inlet: Inlet) -> _Injections:
    """Return the stretches in which sample flows. One that never stops is not among them."""
    # This is 1 where the sample starts to flow, and -1 where it stops.
    changes = np.diff((np.array(inlet.fractions) > 0).astype(int), prepend=0)
    starts, stops = (np.array(inlet.starts)[changes == change] for change in (1, -1))
    return _Injections(starts[: len(stops)], stops)


def _retimed(case: Case, runs: Sequence[Run], longer: float, wider: float) -> list[Run]:
    """Return the runs with each injection `longer`, and their period `wider`, in s.

    Raises InputError if steps would then change their order.
    """
    retimed = []
    for run in runs:
        inlet = run.inlet or case.inlet
        injections = _injections(inlet)
        times = np.array(inlet.starts)
        earlier_injections = np.maximum(np.searchsorted(injections.starts, times, side="right") - 1, 0)
        times += wider * earlier_injections + longer * np.isin(times, injections.stops)
        if (np.diff(times) <= 0).any():
            raise InputError("The injections overlap.")
        retimed.append(replace(run, inlet=replace(inlet, starts=tuple(times.tolist()))))
    return retimed

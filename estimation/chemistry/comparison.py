"""Rough fits of several chemistries to the same runs, each with a score by which to choose among them.

The score is the deviance under the covariance of an instrument's blemishes, plus a price for a second process. Curves
of one instrument share much of their error, so they count as fewer than they are: the deviance is divided by the
design effect, 1 + correlation * (curves - 1), as in a survey of clusters. One-to-one binding scores 0, and lower is
better.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...model.case import Case, Film
from ...model.errors import SolveError
from ...model.network import Network
from ...model.parameters import with_parameters
from ...model.readout import SignalUnit
from ...model.solver import SolverFactory
from ..data.run import Run
from .binned_fit import BinnedFit, binding_rates
from .blemishes import Weighting
from .starts import ONE_TO_ONE, OneToOne, starting_values

#: Two chemistries whose scores differ by less than this are close. Among one-to-one runs with blemishes, chance moves a
#: score by up to about as much.
CLOSE_SCORES = 5.0
# The price of a second process, and of each further parameter as in Akaike's criterion. The first is empirical: with
# it, a departure of about 1% of the signal, which is usual for a real instrument, does not buy a larger chemistry.
_PROCESS_PRICE = 11.0
_PARAMETER_PRICE = 2.0
# The correlation between the errors of any two curves. It is empirical.
_CURVE_CORRELATION = 0.5

# After a descent the covariance is found anew. That is repeated until the deviance falls by less than this.
_SETTLED_DEVIANCE = 2.0
_MOST_REWEIGHTINGS = 3
# The Damkohler number at a start lies between these, since outside them transport has no slope, or hides all else.
_DAMKOHLER_LIMITS = (0.1, 3.0)


@dataclass(frozen=True, eq=False)
class Trial:
    """A preset's rough fit: its name, the case with the fitted values, and its score."""

    name: str
    case: Case
    score: float


def compare(
    case: Case,
    networks: Mapping[str, Network],
    runs: Sequence[Run],
    unit: SignalUnit,
    make_solver: SolverFactory,
    most_starts: int | None = None,
) -> list[Trial]:
    """Try one-to-one binding and each larger preset on runs in `unit`. Return the trials, the best first.

    `case` has the one-to-one preset, at its least-squares fit to the runs, and `networks` are the larger presets' by
    name. Each gets up to `most_starts` starts. One that cannot be solved has no trial.
    """
    binned = BinnedFit.of(case, runs, unit, make_solver)
    last_time = max(float(observed.times[-1]) for observed in binned.observations)
    cycle_time = last_time / max(len(runs[0].applied_to(case).switches) / 2, 1)
    design_effect = 1 + _CURVE_CORRELATION * (len(binned.rows) - 1)

    def starts_of(name: str, one_to_one: Case) -> list[dict[str, float]]:
        constants, sites = one_to_one.network.constants, one_to_one.network.density("B")
        return starting_values(name, OneToOne(constants["ka"], constants["kd"], sites, cycle_time))[:most_starts]

    weighting = binned.weigh(case)
    case = _with_visible_rates(case)
    (simplest_start,) = starts_of(ONE_TO_ONE, case)
    one_to_one, simplest_weighting = _fit(binned, case, [simplest_start], weighting)
    trials = [Trial(ONE_TO_ONE, one_to_one, 0.0)]
    one_to_one = _with_visible_rates(one_to_one)
    # The best fit so far knows most about the noise, so the next chemistry starts under its weights.
    best_weighting = simplest_weighting
    for name, network in networks.items():
        starts = starts_of(name, one_to_one)
        start_case = with_parameters(replace(one_to_one, network=network), starts[0])
        with suppress(SolveError):
            fitted, weighting = _fit(binned.for_case(start_case), start_case, starts, best_weighting)
            price = _PROCESS_PRICE + _PARAMETER_PRICE * (len(starts[0]) - len(simplest_start))
            score = (weighting.deviance - simplest_weighting.deviance) / design_effect + price
            trials.append(Trial(name, fitted, score))
            best_weighting = min(best_weighting, weighting, key=lambda each: each.deviance)
    return sorted(trials, key=lambda trial: trial.score)


def _fit(
    binned: BinnedFit, case: Case, starts: Sequence[Mapping[str, float]], weighting: Weighting
) -> tuple[Case, Weighting]:
    """Descend from each start under one `weighting`, and go on from the best until its own weighting has settled."""
    centres = [{**start, **_starting_transport(with_parameters(case, start))} for start in starts]
    descents = [binned.descend(with_parameters(case, centre), centre, weighting) for centre in centres]
    best = int(np.argmin([descent.squares for descent in descents]))
    case = descents[best].case
    weighting = binned.weigh(case)
    for _ in range(_MOST_REWEIGHTINGS):
        next_case = binned.descend(case, centres[best], weighting).case
        next_weighting = binned.weigh(next_case)
        fall = weighting.deviance - next_weighting.deviance
        if fall > 0:
            case, weighting = next_case, next_weighting
        if fall < _SETTLED_DEVIANCE:
            break
    return case, weighting


def _with_visible_rates(case: Case) -> Case:
    """Return a one-to-one case with much the same curves, in which transport does not hide the rate constants.

    A misfit can drive both constants up without end, while a slower film makes up for it. No fit can start from there.
    """
    if not isinstance(case.transport, Film):
        return case
    constants, sites = case.network.constants, case.network.density("B")
    damkohler, most = constants["ka"] * sites / case.transport.coefficient, _DAMKOHLER_LIMITS[1]
    if damkohler <= most:
        return case
    # On a half-filled surface, transport slows both directions by a factor of 1 + damkohler / 2.
    factor = (1 + most / 2) / (1 + damkohler / 2)
    ka = factor * constants["ka"]
    return with_parameters(case, {"ka": ka, "kd": factor * constants["kd"], "transport_coefficient": ka * sites / most})


def _starting_transport(case: Case) -> dict[str, float]:
    """Return where a film's coefficient starts. It is always fitted, so that no chemistry can stand in for it."""
    if not isinstance(case.transport, Film):
        return {}
    capture = np.mean(list(binding_rates(case.network).values())) * case.network.initial.sum()
    damkohler = np.clip(capture / case.transport.coefficient, *_DAMKOHLER_LIMITS)
    return {"transport_coefficient": float(capture / damkohler)}

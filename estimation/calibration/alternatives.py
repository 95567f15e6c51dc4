"""What other models would add to a calibration's signal, so that a misfit can be set against each."""

from collections.abc import Callable

import numpy as np

from ...model.case import Case, Film
from ...model.network import ANALYTE
from ...model.parameters import with_parameters
from ..statistics.misfit import GRADUAL, LEFT_OVER, STARVED, Fitted
from .objective import Standards
from .run_residuals import shortest_step


def trials(problem: Standards, case: Case, fit: Fitted) -> dict[str, Callable[[], np.ndarray]]:
    def change(name: str, value: float) -> np.ndarray:
        return problem.signal(with_parameters(case, {name: value})) - fit.signal

    def left_over() -> np.ndarray:
        """Also as it would look if each curve had been set to zero at its start."""
        whole = problem.left_over(case)
        return np.column_stack((whole, np.concatenate([np.full(len(whole[own]), whole[own][0]) for own in fit.rows])))

    def starved(film: float, capture: float) -> np.ndarray:
        shape = change("transport_coefficient", 1 / (1 / film + 0.2 / capture))
        # Transport can only slow binding further, if it hardly does yet.
        return shape * (fit.coefficient(shape) > 0 or capture > 0.05 * film)

    found: dict[str, Callable[[], np.ndarray]] = {}
    free, network = {*problem.names, *problem.local}, case.network
    if len(problem.members) > 1 and not case.fit.carry_over:
        found[LEFT_OVER] = left_over
    if isinstance(film := case.transport, Film):
        if "rise_time" not in free:
            found[GRADUAL] = lambda: change("rise_time", case.rise_time + 0.02 * shortest_step(case))
        captures = (
            network.constants[name] * np.prod([network.density(own) for own in used if own in network.densities])
            for reaction in network.reactions
            for name, used, _ in reaction.directions
            if ANALYTE in used
        )
        if "transport_coefficient" not in free and (capture := float(sum(captures))):
            found[STARVED] = lambda: starved(film.coefficient, capture)
    return found

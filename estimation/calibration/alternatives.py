"""What other models would add to a calibration's signal, so that a misfit can be set against each."""

from collections.abc import Callable

import numpy as np

from ...model.case import Case, Film
from ...model.network import ANALYTE, Network
from ...model.parameters import with_parameters
from ..statistics.misfit import GRADUAL_ARRIVAL, NOT_REGENERATED, TRANSPORT_LIMITED, LinearisedFit
from .objective import Objective
from .variables import shortest_step

# Only the shape of each change counts, so these need be no more than small, and clear of the solver's error.
_ADDED_RISE_TIME = 0.02  # as a share of the protocol's shortest step
_ADDED_TRANSPORT_RESISTANCE = 0.2  # as a share of the surface's own resistance
# Under this Damkohler number, transport hardly slows binding. Empirical.
_NEGLIGIBLE_DAMKOHLER = 0.05


def alternative_signals(objective: Objective, case: Case, fit: LinearisedFit) -> dict[str, Callable[[], np.ndarray]]:
    """Return a function for each cause of misfit that the fitted `case` has not allowed for, by the cause's text.

    Each returns what that cause would add to `fit.signal`, as one or more columns. They cost solves, so `diagnose`
    calls them only if there is a misfit.
    """

    def change_with(name: str, value: float) -> np.ndarray:
        return objective.signal(with_parameters(case, {name: value})) - fit.signal

    def carry_over() -> np.ndarray:
        carried = objective.carry_over_signal(case)
        # With the second column, it also matches curves that were each set to zero at their start.
        first_values = np.concatenate([np.full(len(carried[rows]), carried[rows][0]) for rows in fit.rows])
        return np.column_stack((carried, first_values))

    def gradual_arrival() -> np.ndarray:
        return change_with("rise_time", case.rise_time + _ADDED_RISE_TIME * shortest_step(case))

    def transport_limit(coefficient: float, capture_velocity: float) -> np.ndarray:
        slower = 1 / (1 / coefficient + _ADDED_TRANSPORT_RESISTANCE / capture_velocity)
        change = change_with("transport_coefficient", slower)
        # If transport hardly slows binding yet, it can only slow it further.
        if fit.coefficient(change) > 0 or capture_velocity > _NEGLIGIBLE_DAMKOHLER * coefficient:
            return change
        return np.zeros_like(change)

    alternatives: dict[str, Callable[[], np.ndarray]] = {}
    fitted_names = {*objective.names, *objective.local_names}
    if len(objective.runs) > 1 and not case.fit.carry_over:
        alternatives[NOT_REGENERATED] = carry_over
    film = case.transport
    if isinstance(film, Film):
        if "rise_time" not in fitted_names:
            alternatives[GRADUAL_ARRIVAL] = gradual_arrival
        capture_velocity = _capture_velocity(case.network)
        if "transport_coefficient" not in fitted_names and capture_velocity:
            alternatives[TRANSPORT_LIMITED] = lambda: transport_limit(film.coefficient, capture_velocity)
    return alternatives


def _capture_velocity(network: Network) -> float:
    """Return the analyte's flux into the fresh surface for each unit of its concentration there, in m/s."""
    velocities = []
    for reaction in network.reactions:
        for constant, reactants, _ in reaction.directions:
            if ANALYTE in reactants:
                densities = [network.density(species) for species in reactants if species in network.densities]
                velocities.append(network.constants[constant] * np.prod(densities))
    return float(sum(velocities))

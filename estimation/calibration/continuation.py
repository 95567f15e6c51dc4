"""Warm starts of the local parameters, for an optimiser that moves by small steps."""

import numpy as np

from .objective import Objective


class Continuation:
    """One optimiser's path over an objective, on which each fit of local parameters starts from the one before.

    This saves solves, and the residuals differ from the objective's only within the tolerance of the local fits, as
    long as those have one minimum. The state belongs to the optimiser: make one for each descent or profile, and do
    not share it. `objective` is a new objective after each step, which starts from that step's local fits. The one that
    was given is left as it is.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective = objective

    def step_to(self, logs: np.ndarray, best_gain: bool = False) -> np.ndarray:
        """Move to `logs`, and return the residuals there. The arguments are those of `Objective.residuals`."""
        residuals, local_fits = self.objective.evaluate(logs, best_gain)
        self.objective = self.objective.starting_from(local_fits)
        return residuals

"""What sets the pace of a fitted case: binding, transport, or the change of liquids."""

import numpy as np

from ...model.case import Case, Film
from ...model.network import ANALYTE, Network
from ..calibration.constants import binding_reactions
from ..calibration.variables import shortest_step

# Curves are square if they settle within this share of the protocol's shortest step. Empirical.
_SQUARE_SETTLING = 0.05


def capture_velocity(network: Network) -> float:
    """Return the analyte's flux into the fresh surface for each unit of its concentration there, in m/s."""
    velocities = []
    for reaction in network.reactions:
        for constant, reactants, _ in reaction.directions:
            if ANALYTE in reactants:
                densities = [network.density(species) for species in reactants if species in network.densities]
                velocities.append(network.constants[constant] * np.prod(densities))
    return float(sum(velocities))


def damkohler_number(case: Case) -> float:
    """Return how many times faster the fresh surface captures analyte than a film supplies it, or 0 in a chamber."""
    return capture_velocity(case.network) / case.transport.coefficient if isinstance(case.transport, Film) else 0.0


def is_square(case: Case) -> bool:
    """Return whether a case has one binding that settles almost at once, so that its curves are square pulses.

    No fit can tell such binding from a jump at the switches.
    """
    binding = binding_reactions(case).get("")
    if binding is None:
        return False
    kd = case.network.constants[str(binding.reverse)]
    # The curves settle in about (1 + Da) / kd. Both sides are multiplied by kd, which may be zero.
    return 1 + damkohler_number(case) < _SQUARE_SETTLING * shortest_step(case) * kd

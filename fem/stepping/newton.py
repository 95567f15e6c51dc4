"""The compiled loops around each linear solve. On a small mesh, NumPy's calls would cost more than the solve itself.

`CoupledSystem` describes the state, and `mass_action` the symbols u, a and c. All arrays are this rank's part.
"""

from typing import NamedTuple

import numpy as np

from ...numerics.kinetics.mass_action import Condensed, Kinetics, condense, expand, rates, tangent_rates
from ...numerics.runtime.jit import compiled
from ...numerics.stepping.bdf import squared_distance


class Coupling(NamedTuple):
    """The wall nodes, and scratch space for what an iteration finds there."""

    unknowns: np.ndarray  # [node, field]: its place in the state
    areas: np.ndarray  # [node]
    bulk_rhs: np.ndarray  # [node, field]: the right-hand side without the wall's terms
    a: np.ndarray  # [node, field]: the fields at the wall
    solved: np.ndarray  # [node, field]: their values after the linear solve
    source: np.ndarray  # [node, field]: the constant part of the Robin condition
    node_rates: np.ndarray  # [node, species and then fields]
    previous: np.ndarray  # the state before the iteration


class Tallies(NamedTuple):
    """Where a state keeps its tallies, and what they are summed from.

    These end the state: what has entered of each solute, what has left, and the signals. They are not the tallies of
    `Columns`, which are among each node's species.
    """

    solute_starts: np.ndarray  # [solute, and one more]: where each begins in the state
    species_start: int  # where the nodes' species begin
    start: int  # where the tallies begin
    sensors: np.ndarray  # [node]: its sensor
    shares: np.ndarray  # [node]: its weight in that sensor's mean
    species: int  # how many a node has
    signal: int  # which of them is the signal
    signal_is_rate: bool


@compiled
def begin(wall: Coupling, c: float, load: np.ndarray, state: np.ndarray, rhs: np.ndarray, guess: np.ndarray) -> None:
    """Prepare a step's iterations: add the inlet's `load` to `rhs`, and fill the linear solver's `guess`."""
    for i in range(len(rhs)):
        rhs[i] += c * load[i]
        guess[i] = state[i]
    nodes, fields = wall.unknowns.shape
    for node in range(nodes):
        for f in range(fields):
            unknown = wall.unknowns[node, f]
            wall.bulk_rhs[node, f] = rhs[unknown]
            wall.a[node, f] = state[unknown]


@compiled
def before_solve(
    wall: Coupling,
    kinetics: Kinetics,
    frozen: Condensed,
    jacobian: np.ndarray,
    c: float,
    u_base: np.ndarray,
    u: np.ndarray,
    state: np.ndarray,
    rhs: np.ndarray,
) -> None:
    """Update the species u, which are a view of `state`, and put their uptake into `rhs`.

    `jacobian` is empty, unless the state is a sensitivity. Then it gives the rates, which are linear.
    """
    for i in range(len(state)):
        wall.previous[i] = state[i]
    if len(jacobian):
        tangent_rates(jacobian, u, wall.a, wall.node_rates)
    else:
        rates(kinetics, u, wall.a, wall.node_rates)
    condense(frozen, wall.node_rates, u_base, c, u, wall.a, wall.source)
    # Sensors that touch have two nodes on one unknown, so all are reset before any is added to.
    nodes, fields = wall.unknowns.shape
    for node in range(nodes):
        for f in range(fields):
            rhs[wall.unknowns[node, f]] = wall.bulk_rhs[node, f]
    for node in range(nodes):
        for f in range(fields):
            rhs[wall.unknowns[node, f]] -= c * wall.areas[node] * wall.source[node, f]


@compiled
def after_solve(
    wall: Coupling, frozen: Condensed, solution: np.ndarray, u: np.ndarray, state: np.ndarray, weights: np.ndarray
) -> float:
    """Put the fields' `solution` into `state`, and let its species u follow. Returns the change's squared norm."""
    for i in range(len(solution)):
        state[i] = solution[i]
    nodes, fields = wall.unknowns.shape
    for node in range(nodes):
        for f in range(fields):
            wall.solved[node, f] = solution[wall.unknowns[node, f]]
    expand(frozen, wall.solved, u, wall.a)
    return squared_distance(state, wall.previous, weights)


@compiled
def update_tallies(
    tallies: Tallies, ends: np.ndarray, c: float, load: np.ndarray, base: np.ndarray, state: np.ndarray
) -> None:
    """Complete a solved `state` with what has entered and left of each solute, and with the signals.

    The rows of `ends` are the solutes' `uniform`, `backflow` and `outflow` vectors.
    """
    # `ends` is the matrices' `balance_weights`. `Transport` says how each of its rows counts toward the mass balance.
    solutes = len(tallies.solute_starts) - 1
    for k in range(solutes):
        entering, leaving = 0.0, 0.0
        # The max tells LLVM that no index counts from the end, so that the loop vectorises.
        for i in range(max(tallies.solute_starts[k], 0), tallies.solute_starts[k + 1]):
            entering += ends[0, i] * load[i] - ends[1, i] * state[i]
            leaving += ends[2, i] * state[i]
        entered = tallies.start + k
        left = entered + solutes
        state[entered] = base[entered] + c * entering
        state[left] = base[left] + c * leaving
    signals_start = tallies.start + 2 * solutes
    for i in range(signals_start, len(state)):
        state[i] = 0.0
    for node in range(len(tallies.sensors)):
        i = tallies.species_start + node * tallies.species + tallies.signal
        # The step's own formula gives a rate that is sound even where the reaction is stiff.
        value = (state[i] - base[i]) / c if tallies.signal_is_rate else state[i]
        state[signals_start + tallies.sensors[node]] += tallies.shares[node] * value


@compiled
def undershoot(tallies: Tallies, reacting: np.ndarray, state: np.ndarray, shortfalls: np.ndarray) -> float:
    """Return the lowest concentration of any solute, or 0 if none is negative.

    `shortfalls[sensor]` is filled with the mean negative concentration of the `reacting` unknowns on each sensor.
    """
    lowest = 0.0
    for i in range(tallies.solute_starts[-1]):
        if state[i] < lowest:
            lowest = state[i]
    for sensor in range(len(shortfalls)):
        shortfalls[sensor] = 0.0
    for node in range(len(reacting)):
        for k in range(reacting.shape[1]):
            concentration = state[reacting[node, k]]
            if concentration < 0.0:
                shortfalls[tallies.sensors[node]] -= tallies.shares[node] * concentration
    return lowest

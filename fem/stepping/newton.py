"""The loops around each linear solve. On a small mesh, NumPy's calls would cost more than the solve itself."""

from typing import NamedTuple

import numpy as np

from ...numerics.kinetics.mass_action import Condensed, Kinetics, condense, expand, rates, tangent_rates
from ...numerics.runtime.jit import compiled
from ...numerics.stepping.bdf import distance


class Coupling(NamedTuple):
    """The wall nodes, and room for what an iteration finds there."""

    unknowns: np.ndarray  # [node, field]
    areas: np.ndarray  # [node]
    known: np.ndarray  # [node, field]: the right-hand side without the wall's terms
    levels: np.ndarray  # [node, field]
    solved: np.ndarray  # [node, field]
    source: np.ndarray  # [node, field]
    slope: np.ndarray  # [node, species and then fields]
    before: np.ndarray  # the state before the iteration


class Tallies(NamedTuple):
    """Where a state keeps its tallies, and what they weigh."""

    starts: np.ndarray  # of each solute, and the end of the last
    surface: int
    entered: int
    sensors: np.ndarray  # [node]
    shares: np.ndarray  # [node]
    species: int
    signal: int
    rate: bool


@compiled
def begin(wall: Coupling, c: float, load: np.ndarray, state: np.ndarray, rhs: np.ndarray, guess: np.ndarray) -> None:
    """Add the inlet to `rhs`, and fill the linear solver's `guess`."""
    for i in range(len(rhs)):
        rhs[i] += c * load[i]
        guess[i] = state[i]
    for node in range(len(wall.areas)):
        for f in range(wall.unknowns.shape[1]):
            wall.known[node, f], wall.levels[node, f] = rhs[wall.unknowns[node, f]], state[wall.unknowns[node, f]]


@compiled
def before_solve(
    wall: Coupling,
    network: Kinetics,
    frozen: Condensed,
    slopes: np.ndarray,
    c: float,
    base: np.ndarray,
    state: np.ndarray,
    rhs: np.ndarray,
) -> None:
    """Move the species, and put their uptake into `rhs`. With `slopes` for each node, the rates are linear."""
    (nodes, species), first, fields = network.initial.shape, len(rhs), wall.unknowns.shape[1]
    u = state[first : first + nodes * species].reshape(nodes, species)
    for i in range(len(state)):
        wall.before[i] = state[i]
    if len(slopes):
        tangent_rates(slopes, u, wall.levels, wall.slope)
    else:
        rates(network, u, wall.levels, wall.slope)
    condense(frozen, wall.slope, base[first : first + u.size].reshape(nodes, species), c, u, wall.levels, wall.source)
    # Sensors that touch have two nodes on one unknown.
    for node in range(nodes):
        for f in range(fields):
            rhs[wall.unknowns[node, f]] = wall.known[node, f]
    for node in range(nodes):
        for f in range(fields):
            rhs[wall.unknowns[node, f]] -= c * wall.areas[node] * wall.source[node, f]


@compiled
def after_solve(
    wall: Coupling, frozen: Condensed, solution: np.ndarray, state: np.ndarray, weights: np.ndarray
) -> float:
    """Take the fields, and let the species follow. Returns the square of this rank's change."""
    (nodes, fields, species), first = frozen.follow.shape, len(solution)
    for i in range(first):
        state[i] = solution[i]
    for node in range(nodes):
        for f in range(fields):
            wall.solved[node, f] = solution[wall.unknowns[node, f]]
    expand(frozen, wall.solved, state[first : first + nodes * species].reshape(nodes, species), wall.levels)
    return distance(state, wall.before, weights)


@compiled
def tally(own: Tallies, ends: np.ndarray, c: float, load: np.ndarray, base: np.ndarray, state: np.ndarray) -> None:
    """`ends` holds the solutes' `uniform`, `backflow` and `outflow`."""
    solutes = len(own.starts) - 1
    for k in range(solutes):
        entering, leaving = 0.0, 0.0
        for i in range(own.starts[k], own.starts[k + 1]):
            entering += ends[0, i] * load[i] - ends[1, i] * state[i]
            leaving += ends[2, i] * state[i]
        state[own.entered + k] = base[own.entered + k] + c * entering
        state[own.entered + solutes + k] = base[own.entered + solutes + k] + c * leaving
    signals = state[own.entered + 2 * solutes :]
    for sensor in range(len(signals)):
        signals[sensor] = 0.0
    for node in range(len(own.sensors)):
        i = own.surface + node * own.species + own.signal
        # The step's own formula gives a rate that is sound even where the reaction is stiff.
        signals[own.sensors[node]] += own.shares[node] * ((state[i] - base[i]) / c if own.rate else state[i])


@compiled
def undershoot(own: Tallies, reacting: np.ndarray, state: np.ndarray, step: float, deficit: np.ndarray) -> float:
    """The lowest of the solutes. Each sensor's mean shortfall adds to `deficit`; for a rate, its largest is kept."""
    lowest, mean = 0.0, np.zeros(len(deficit))
    for i in range(own.starts[len(own.starts) - 1]):
        lowest = min(lowest, state[i])
    for node in range(len(reacting)):
        for k in range(reacting.shape[1]):
            mean[own.sensors[node]] -= own.shares[node] * min(state[reacting[node, k]], 0.0)
    for sensor in range(len(deficit) if step else 0):
        deficit[sensor] = max(deficit[sensor], mean[sensor]) if own.rate else deficit[sensor] + step * mean[sensor]
    return lowest

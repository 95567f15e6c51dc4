"""One implicit step of the bulk and the surface together."""

from typing import Any

import numpy as np

from flowsense.fem.linear import LinearSolver
from flowsense.fem.operators import Operators
from flowsense.model import bdf, kinetics
from flowsense.model.kinetics import Kinetics


class CoupledSystem:
    """Newton's method with the species eliminated node by node, on a factorisation kept between steps.

    A state holds the bulk, the species of each wall node, and tallies: analyte in, analyte out, and the
    signals. Each rank has its own nodes, and its share of the tallies. A second row of the state, if there
    is one, is the derivative with respect to the logarithm of the inlet level.
    """

    def __init__(self, comm: Any, operators: Operators, linear: LinearSolver, network: Kinetics, signal: int) -> None:
        self.comm, self.operators, self.linear, self.network, self.signal = (
            comm,
            operators,
            linear,
            network,
            signal,
        )
        nodes, species = len(operators.wall_nodes), len(network.initial)
        self.wall_shape = (nodes, species)
        self.bulk = slice(0, len(operators.load))
        self.surface = slice(self.bulk.stop, self.bulk.stop + nodes * species)
        self.entered, self.left = self.surface.stop, self.surface.stop + 1
        self.signals = slice(self.left + 1, self.left + 1 + operators.sensor_means.shape[0])
        self.size = self.signals.stop
        self._frozen = kinetics.workspace(nodes, species)
        self._slope, self._source = np.empty((nodes, species + 1)), np.empty(nodes)
        self._sums = np.empty(1), np.empty(1)
        self._c, self._rate = 0.0, 1.0

    def initial_state(self) -> np.ndarray:
        state = np.zeros(self.size)
        self.species(state)[:] = self.network.initial
        self.tally_signals(state)
        return state

    def species(self, state: np.ndarray) -> np.ndarray:
        return state[self.surface].reshape(self.wall_shape)

    def norm(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> float:
        own, everyone = self._sums
        own[0] = bdf.distance(x, y, weights)
        self.comm.Allreduce(own, everyone)
        return float(everyone[0]) ** 0.5

    def step(
        self,
        base: np.ndarray,
        state: np.ndarray,
        c: float,
        load: np.ndarray,
        weights: np.ndarray,
        fresh: bool = False,
    ) -> bool:
        """Solve y = base + c f(y) in place, from the guess in `state`. False if Newton does not converge."""
        wall = self.operators.wall_nodes
        if fresh or c != self._c:
            kinetics.linearise(self.network, self.species(state[0]), state[0][wall], c, self._frozen)
            self.linear.update(c, c * self.operators.wall_weights * self._frozen.robin)
            self._c, self._rate = c, max(self._rate, 0.05)
        if not self._iterate(base[0], state[0], load, weights, None):
            self._rate = 1.0
            return False
        if len(state) == 1:
            return True
        slopes = kinetics.jacobians(self.network, self.species(state[0]), state[0][wall])
        return self._iterate(base[1], state[1], load, weights, slopes)

    def _iterate(
        self,
        base: np.ndarray,
        state: np.ndarray,
        load: np.ndarray,
        weights: np.ndarray,
        slopes: np.ndarray | None,
    ) -> bool:
        operators, linear, c = self.operators, self.linear, self._c
        wall, bulk = operators.wall_nodes, state[self.bulk]
        u, u_base, a = self.species(state), self.species(base), state[wall]
        linear.apply_mass(base[self.bulk])
        linear.rhs += c * load
        linear.solution[:] = bulk
        known, rate, last = linear.rhs[wall], self._rate, 0.0
        for iteration in range(bdf.MAX_ITERATIONS):
            before = state.copy()
            if slopes is None:
                kinetics.rates(self.network, u, a, self._slope)
            else:
                kinetics.tangent_rates(slopes, u, a, self._slope)
            kinetics.condense(self._frozen, self._slope, u_base, c, u, a, self._source)
            linear.rhs[wall] = known - c * operators.wall_weights * self._source
            if not linear.solve():
                return False
            bulk[:] = linear.solution
            kinetics.expand(self._frozen, bulk[wall], u, a)
            change = self.norm(state, before, weights)
            if iteration:
                rate = change / last
            if change * min(1.0, rate) <= bdf.NEWTON_SHARE:
                break
            if not change < np.inf or (iteration and rate > 0.9):
                return False
            last = change
        else:
            return False
        if slopes is None:
            # The frozen Jacobian ages, so a rate that was not measured is trusted less each step.
            self._rate = max(rate, 1e-3) * 1.5
        state[self.entered] = base[self.entered] + c * (load.sum() - operators.backflow @ bulk)
        state[self.left] = base[self.left] + c * (operators.outflow @ bulk)
        self.tally_signals(state)
        return True

    def tally_signals(self, state: np.ndarray) -> None:
        state[self.signals] = self.operators.sensor_means @ self.species(state)[:, self.signal]

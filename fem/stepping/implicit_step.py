"""One implicit step of the bulk and the surface together."""

from typing import Any

import numpy as np

from ...model.errors import SolveError
from ...numerics.kinetics import mass_action as kinetics
from ...numerics.kinetics.mass_action import Kinetics
from ...numerics.runtime.mpi import total
from ...numerics.stepping import bdf
from ...numerics.stepping import step_control as policy
from ...numerics.stepping.step_control import Pace
from ..transport.block_system import Stack
from . import newton
from .linear_solver import LinearSolver

#: A shorter step may mend a failed linear solve. Past this many, and this share of all, the run would only crawl.
_MOST_FAILURES, _FAILING_SHARE = 8, 0.01
_NONLINEAR = np.zeros((0, 0, 0))


class CoupledSystem:
    """Newton's method with the species eliminated node by node, on a factorisation kept between steps.

    A state holds the fields, the species of each wall node, and tallies: each solute in, each solute out, and the
    signals. Each rank has its own nodes, and its share of the tallies. A second row of the state, if there
    is one, is the derivative with respect to the logarithm of the analyte's level.
    """

    def __init__(
        self, comm: Any, stack: Stack, linear: LinearSolver, network: Kinetics, signal: int, rate: bool = False
    ) -> None:
        self.comm, self.stack, self.wall, self.linear = comm, stack, stack.wall, linear
        self.network, self.signal, self.rate = network, signal, rate
        self.wall_unknowns, self.wall_shape = stack.wall_unknowns, network.initial.shape
        (nodes, species), fields, solutes = self.wall_shape, len(stack.parts), len(linear.stacked.transports)
        self.fields, self.solutes, self.mobile = slice(0, stack.size), stack.parts[:solutes], stack.parts[solutes:]
        self.bulk = slice(0, self.solutes[-1].stop)
        self.surface = slice(stack.size, stack.size + nodes * species)
        self.entered, self.left = self.surface.stop, self.surface.stop + solutes
        self.signals = slice(self.left + solutes, self.left + solutes + len(self.wall.sensor_areas))
        self.size = self.signals.stop
        #: The unknowns at the wall of those solutes that some reaction takes up.
        taken = np.flatnonzero(np.isin(species + np.arange(solutes), network.reactants))
        self.reacting = np.ascontiguousarray(self.wall_unknowns[:, taken])
        self._frozen = kinetics.workspace(self.wall_shape, fields)
        room = *np.empty((4, nodes, fields)), np.empty((nodes, species + fields)), np.empty(self.size)
        self._coupling = newton.Coupling(self.wall_unknowns, self.wall.areas, *room)
        starts, sensors = np.array([0, *(own.stop for own in self.solutes)]), self.wall.sensors.astype(np.int64)
        self.tallies = newton.Tallies(
            starts, stack.size, self.entered, sensors, self.wall.shares, species, signal, rate
        )
        self._solves = self._failures = 0

    def initial_state(self, levels: np.ndarray, copy: int = 0) -> np.ndarray:
        """With each solute at its level throughout."""
        state = np.zeros(self.size)
        for part, level in zip(self.solutes, levels, strict=True):
            state[part] = level
        if not copy:
            self.species(state)[:] = self.network.initial
            state[self.signals] = self.wall.means @ self.network.initial[:, self.signal]
        return state

    def load(self, levels: np.ndarray) -> np.ndarray:
        """Of the inlet at these levels, and at the flow rate in use."""
        load = np.zeros(self.stack.size)
        for part, transport, level in zip(self.solutes, self.linear.stacked.transports, levels, strict=True):
            load[part] = level * transport.load
        return load

    def lowest(self, state: np.ndarray, real: int) -> float:
        """Of this rank's fields, and of its first `real` species. The rest are tallies, which have no sign to keep."""
        moving = state[self.wall_unknowns[:, len(self.solutes) :]], self.network.rest[:, len(self.solutes) :]
        parts = state[self.bulk], self.species(state)[:, :real], (moving[0] + moving[1]) / (1 + 1e4 * moving[1])
        return min(float(own.min(initial=0.0)) for own in parts)

    def species(self, state: np.ndarray) -> np.ndarray:
        return state[self.surface].reshape(self.wall_shape)

    def norm(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> float:
        return self._root_of_all(bdf.distance(x, y, weights))

    def _root_of_all(self, squares: float) -> float:
        return (squares if self.comm.size == 1 else float(total(self.comm, np.array([squares]))[0])) ** 0.5

    def step(
        self,
        pace: Pace,
        base: np.ndarray,
        state: np.ndarray,
        load: np.ndarray,
        weights: np.ndarray,
        fresh: bool = False,
    ) -> bool:
        """Solve y = base + c f(y) in place, from the guess in `state`. False if Newton does not converge."""
        if policy.needs_jacobian(pace, fresh):
            c, wall = pace.c, self.wall_unknowns
            kinetics.linearise(self.network, self.species(state), state[wall], c, self._frozen)
            self.linear.update(c, c * self.wall.areas[:, None, None] * self._frozen.robin)
        return self._iterate(pace, base, state, load, weights, _NONLINEAR)

    def tangent_step(
        self, pace: Pace, base: np.ndarray, states: np.ndarray, load: np.ndarray, weights: np.ndarray
    ) -> bool:
        """The same step for the derivative in `states[1]`, once `states[0]` is solved."""
        slopes = np.empty((*self._coupling.slope.shape, self._coupling.slope.shape[1]))
        kinetics.jacobians(self.network, self.species(states[0]), states[0][self.wall_unknowns], slopes)
        return self._iterate(pace, base, states[1], load, weights, slopes)

    def _iterate(
        self,
        pace: Pace,
        base: np.ndarray,
        state: np.ndarray,
        load: np.ndarray,
        weights: np.ndarray,
        slopes: np.ndarray,
    ) -> bool:
        linear, c, wall = self.linear, pace.c, self._coupling
        linear.apply_mass(base[self.fields])
        newton.begin(wall, c, load, state, linear.rhs, linear.solution)
        for iteration in range(policy.MAX_ITERATIONS):
            newton.before_solve(wall, self.network, self._frozen, slopes, c, base, state, linear.rhs)
            change = np.inf
            if self._solve():
                change = self._root_of_all(newton.after_solve(wall, self._frozen, linear.solution, state, weights))
            if (verdict := policy.verdict(pace, iteration, change, slopes is not _NONLINEAR)) != policy.GO_ON:
                break
        if verdict == policy.FAILED:
            return False
        newton.tally(self.tallies, linear.stacked.ends, c, load, base, state)
        return True

    def _solve(self) -> bool:
        solved = self.linear.solve()
        self._solves += 1
        if self.linear.failure:
            self._failures += 1
            if self._failures > max(_MOST_FAILURES, _FAILING_SHARE * self._solves):
                raise SolveError(self.linear.failure)
        return solved

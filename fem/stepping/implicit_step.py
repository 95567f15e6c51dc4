"""One implicit step of the bulk and the surface together."""

from typing import Any

import numpy as np

from ...model.errors import SolveError
from ...numerics.kinetics import mass_action
from ...numerics.kinetics.mass_action import Kinetics
from ...numerics.runtime.mpi import sum_over_ranks
from ...numerics.stepping import bdf, step_control
from ...numerics.stepping.step_state import StepState
from ..transport.block_system import BlockSystem
from . import newton
from .linear_solver import LinearSolver

#: A shorter step may mend a failed linear solve. But once the failures are over both this number and this share of all
#: solves, the run would only crawl, and is stopped.
_MOST_FAILURES, _FAILING_SHARE = 8, 0.01
#: A mobile species is the sum of its resting density and a change, so its rounding grows with that density. Before its
#: sign is judged, it is divided by 1 plus this many times the scaled density. The value is empirical.
_MOBILE_LENIENCY = 1e4
#: In place of a Jacobian, this asks for the full, nonlinear rates.
_NONLINEAR = np.zeros((0, 0, 0))


class CoupledSystem:
    """Newton's method with the species eliminated node by node, on a factorisation that is kept between steps.

    A state is a vector of scaled values. It holds the fields, the species of each wall node, and the tallies: what has
    entered of each solute, what has left, and the signals. Each rank has its own nodes, and its share of the tallies.
    A run may carry a second state, which is the derivative with respect to the logarithm of the analyte's level.
    `mass_action` explains fields and species, and the symbols u, a and c.

    Attributes:
        stack: The fields' matrices, joined into one system.
        fields, bulk, surface, signals: The slices of a state for all fields, the solutes, the species and the signals.
        solutes, mobile: The slice for each solute, and for each mobile species.
        entered, left: Where the tallies of the solutes' inflow and outflow begin.
        size: The length of a state.
        wall_unknowns: The place in a state of each field at each wall node, as [node, field].
        wall_shape: The shape of the species, (nodes, species).
        reacting: The same as `wall_unknowns`, for only those solutes that some reaction takes up.
        signal, rate: Which of a node's species gives the signal, and whether the signal is its rate of change.
    """

    def __init__(
        self, comm: Any, stack: BlockSystem, linear: LinearSolver, kinetics: Kinetics, signal: int, rate: bool = False
    ) -> None:
        self.comm = comm
        self.stack = stack
        self.wall = stack.wall
        self.linear = linear
        self.kinetics = kinetics
        self.signal = signal
        self.rate = rate
        self.wall_unknowns = stack.wall_unknowns
        self.wall_shape = kinetics.initial.shape
        nodes, species = self.wall_shape
        fields = len(stack.field_slices)
        solutes = len(linear.matrices.transports)

        self.fields = slice(0, stack.size)
        self.solutes = stack.field_slices[:solutes]
        self.mobile = stack.field_slices[solutes:]
        self.bulk = slice(0, self.solutes[-1].stop)
        self.surface = slice(stack.size, stack.size + nodes * species)
        self.entered = self.surface.stop
        self.left = self.entered + solutes
        self.signals = slice(self.left + solutes, self.left + solutes + len(self.wall.sensor_areas))
        self.size = self.signals.stop

        solute_columns = species + np.arange(solutes)
        reacting_solutes = np.flatnonzero(np.isin(solute_columns, kinetics.reactants))
        self.reacting = np.ascontiguousarray(self.wall_unknowns[:, reacting_solutes])
        self.tallies = newton.Tallies(
            solute_starts=np.array([0, *(part.stop for part in self.solutes)]),
            species_start=stack.size,
            start=self.entered,
            sensors=self.wall.sensors.astype(np.int64),
            shares=self.wall.shares,
            species=species,
            signal=signal,
            signal_is_rate=rate,
        )
        self._frozen = mass_action.new_condensed(self.wall_shape, fields)
        self._coupling = newton.Coupling(
            unknowns=self.wall_unknowns,
            areas=self.wall.areas,
            bulk_rhs=np.empty((nodes, fields)),
            a=np.empty((nodes, fields)),
            solved=np.empty((nodes, fields)),
            source=np.empty((nodes, fields)),
            node_rates=np.empty((nodes, species + fields)),
            previous=np.empty(self.size),
        )
        self._solves = 0
        self._failures = 0

    def initial_state(self, levels: np.ndarray, is_sensitivity: bool = False) -> np.ndarray:
        """Return a state with each solute at its level throughout. In a sensitivity, the species start at zero."""
        state = np.zeros(self.size)
        for part, level in zip(self.solutes, levels, strict=True):
            state[part] = level
        if not is_sensitivity:
            self.species(state)[:] = self.kinetics.initial
            state[self.signals] = self.wall.means @ self.kinetics.initial[:, self.signal]
        return state

    def load(self, levels: np.ndarray) -> np.ndarray:
        """Return the inlet's load on the fields, with the solutes at these levels and at the flow rate in use."""
        load = np.zeros(self.stack.size)
        for part, transport, level in zip(self.solutes, self.linear.matrices.transports, levels, strict=True):
            load[part] = level * transport.load
        return load

    def lowest(self, state: np.ndarray, signed_species: int) -> float:
        """Return the lowest value, or 0, of this rank's fields and of the first `signed_species` of each node.

        A node's other species are the tallies of `Columns`, which may rightly be negative.
        """
        mobile_columns = slice(len(self.solutes), None)
        resting = self.kinetics.rest[:, mobile_columns]
        mobile = (state[self.wall_unknowns[:, mobile_columns]] + resting) / (1 + _MOBILE_LENIENCY * resting)
        parts = state[self.bulk], self.species(state)[:, :signed_species], mobile
        return min(float(part.min(initial=0.0)) for part in parts)

    def species(self, state: np.ndarray) -> np.ndarray:
        """Return a view of a state's surface species, as [node, species]."""
        return state[self.surface].reshape(self.wall_shape)

    def distance(self, first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> float:
        """Return the weighted norm of the difference of two states, over all ranks."""
        return self._norm_over_ranks(bdf.squared_distance(first, second, weights))

    def _norm_over_ranks(self, squares: float) -> float:
        if self.comm.size > 1:
            squares = float(sum_over_ranks(self.comm, np.array([squares]))[0])
        return squares**0.5

    def step(
        self,
        control: StepState,
        base: np.ndarray,
        state: np.ndarray,
        load: np.ndarray,
        weights: np.ndarray,
        fresh: bool = False,
    ) -> bool:
        """Solve y = base + c f(y) in place, from the guess in `state`. Returns False if Newton does not converge.

        `weights` are those of the error norm. With `fresh`, the Jacobian is renewed even if the old one would serve.
        """
        if step_control.needs_jacobian(control, fresh):
            c = control.c
            mass_action.linearise(self.kinetics, self.species(state), state[self.wall_unknowns], c, self._frozen)
            self.linear.update(c, c * self.wall.areas[:, None, None] * self._frozen.robin)
        return self._iterate(control, base, state, load, weights, _NONLINEAR)

    def tangent_step(
        self, control: StepState, base: np.ndarray, states: np.ndarray, load: np.ndarray, weights: np.ndarray
    ) -> bool:
        """Take the same step for the derivative in `states[1]`, once `states[0]` is solved."""
        jacobian = np.empty_like(self._frozen.jacobian)
        mass_action.jacobians(self.kinetics, self.species(states[0]), states[0][self.wall_unknowns], jacobian)
        return self._iterate(control, base, states[1], load, weights, jacobian)

    def _iterate(
        self,
        control: StepState,
        base: np.ndarray,
        state: np.ndarray,
        load: np.ndarray,
        weights: np.ndarray,
        jacobian: np.ndarray,
    ) -> bool:
        """Run Newton's iterations on the factorisation in use, and return whether they converged."""
        linear, coupling, frozen = self.linear, self._coupling, self._frozen
        c = control.c
        u = self.species(state)
        u_base = self.species(base)
        linear.apply_mass(base[self.fields])  # This fills `linear.rhs`.
        newton.begin(coupling, c, load, state, linear.rhs, linear.solution)
        for iteration in range(step_control.MAX_ITERATIONS):
            newton.before_solve(coupling, self.kinetics, frozen, jacobian, c, u_base, u, state, linear.rhs)
            change = np.inf
            if self._solve_linear():
                change = self._norm_over_ranks(newton.after_solve(coupling, frozen, linear.solution, u, state, weights))
            verdict = step_control.verdict(control, iteration, change, jacobian is not _NONLINEAR)
            if verdict != step_control.GO_ON:
                break
        if verdict == step_control.FAILED:
            return False
        newton.update_tallies(self.tallies, linear.matrices.balance_weights, c, load, base, state)
        return True

    def _solve_linear(self) -> bool:
        """Solve for the fields, and return whether that worked. Raises SolveError if it fails too often."""
        solved = self.linear.solve()
        self._solves += 1
        if self.linear.failure:
            self._failures += 1
            if self._failures > max(_MOST_FAILURES, _FAILING_SHARE * self._solves):
                raise SolveError(self.linear.failure)
        return solved

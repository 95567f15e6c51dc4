"""A baseline for the time steps: flowsense's matrices and kinetics, stepped by SciPy's BDF with a sparse Jacobian."""

import numpy as np
from scipy import sparse
from scipy.integrate import BDF
from scipy.sparse.linalg import splu

from flowsense import FemOptions
from flowsense.fem.domains.planning import plan_mesh
from flowsense.fem.mesh_solver import MeshSolver
from flowsense.model.case import Case
from flowsense.numerics.forecast.forecast import forecast
from flowsense.numerics.kinetics import mass_action
from flowsense.numerics.kinetics.columns import columns_of, scaled_kinetics
from flowsense.numerics.transport import Transport

# The error allowed in the bulk, in step tolerances of the inlet level. As in flowsense's solver, it is loose.
_BULK_ALLOWANCE = 300.0


class _Equations:
    """The system M dy/dt = f(y) for one solute, in the solver's scaled units.

    y holds the concentration at each of `bulk_size` unknowns, and then the species of each wall node in turn.
    """

    def __init__(self, case: Case, transport: Transport) -> None:
        wall = transport.wall
        self.columns = columns_of(case.network)
        self.network = scaled_kinetics(
            case.network, self.columns, wall.sensors, np.array([case.concentration]), case.channel.height
        )
        self.bulk_size = transport.mass.shape[0]
        self.node_count = len(wall.areas)
        self.species_count = len(self.columns.local)
        surface_size = self.node_count * self.species_count
        self.mass = sparse.block_diag((transport.mass, sparse.eye_array(surface_size)), format="csc")
        self._mass_factors = splu(self.mass)
        no_transport = sparse.csr_array((surface_size, surface_size))
        self._linear = sparse.block_diag((-transport.operator, no_transport), format="csc")
        self._load = transport.load
        self._wall_unknowns = wall.trace.indices
        # Each wall node's entries of y, as [node, its species and then the solute], and the factors on their rates.
        species_entries = self.bulk_size + np.arange(surface_size).reshape(-1, self.species_count)
        self._entries = np.column_stack((species_entries, self._wall_unknowns))
        self._rate_factors = np.column_stack((np.ones(species_entries.shape), wall.areas))
        self._rates = np.empty(self._entries.shape)

    def _at_wall(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the species as [node, species], and the concentration as [node, 1]."""
        return y[self.bulk_size :].reshape(-1, self.species_count), y[self._wall_unknowns, None]

    def derivative(self, _time: float, y: np.ndarray) -> np.ndarray:
        """Return dy/dt."""
        mass_action.rates(self.network, *self._at_wall(y), self._rates)
        f = self._linear @ y
        f[: self.bulk_size] += self._load
        f[self._entries] += self._rate_factors * self._rates
        return self._mass_factors.solve(f)

    def jacobian(self, _time: float, y: np.ndarray) -> sparse.csc_array:
        """Return df/dy, which is sparse. The Jacobian of `derivative` would not be."""
        blocks = np.empty((self.node_count, self.species_count + 1, self.species_count + 1))
        mass_action.jacobians(self.network, *self._at_wall(y), blocks)
        blocks *= self._rate_factors[:, None]
        rows, columns = np.broadcast_arrays(self._entries[:, None, :], self._entries[:, :, None])
        return self._linear + sparse.csc_array((blocks.ravel(), (rows.ravel(), columns.ravel())), self._linear.shape)


def solve_scipy(case: Case, mesh_tolerance: float, step_tolerance: float) -> np.ndarray:
    """Return the signals of a case with a constant inlet, as [time, sensor] in mol/m^2 at the case's times.

    `mesh_tolerance` is the mesh's target error. `step_tolerance` is the share of a species' range that a step may err.
    """
    channel = case.channel
    expected = forecast(case, case.end)
    mesh = plan_mesh(case, mesh_tolerance, FemOptions(), expected)
    assembler = MeshSolver(channel, mesh, mesh_tolerance, FemOptions()).assembler
    transport = assembler.transport(channel.flow_rate, channel.diffusivity)
    equations = _Equations(case, transport)

    species_ranges = expected.ranges[:, :-1].min(axis=0) / (case.concentration * channel.height)
    scales = np.append(np.full(equations.bulk_size, _BULK_ALLOWANCE), np.tile(species_ranges, equations.node_count))
    start = np.append(np.zeros(equations.bulk_size), equations.network.initial)
    stepper = BDF(
        equations.derivative,
        0.0,
        start,
        case.end,
        rtol=1e-12,
        atol=step_tolerance * scales,
        jac=equations.jacobian,
        first_step=0.1,
    )
    # SciPy takes no mass matrix. These two lines make its Newton matrix M - c J, which stays sparse.
    stepper.I = equations.mass
    stepper.solve_lu = lambda factors, right_hand_side: factors.solve(equations.mass @ right_hand_side)

    states = [start]
    while stepper.status == "running":
        stepper.step()
        passed_times = case.times[len(states) : np.searchsorted(case.times, stepper.t, side="right")]
        states += list(stepper.dense_output()(passed_times).T)
    signal_at_nodes = np.array(states)[:, equations.bulk_size + equations.columns.signal :: equations.species_count]
    return signal_at_nodes @ transport.wall.means.T * case.concentration * channel.height

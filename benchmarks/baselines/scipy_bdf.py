"""flowsense's own matrices and kinetics, stepped by SciPy's BDF with a sparse Jacobian."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import BDF
from scipy.sparse.linalg import splu

from flowsense import FemOptions
from flowsense.fem.domains.planning import plan_mesh
from flowsense.fem.mesh_solver import MeshSolver
from flowsense.model.case import Case
from flowsense.numerics.forecast.forecast import forecast
from flowsense.numerics.kinetics import mass_action as kinetics
from flowsense.numerics.kinetics.columns import columns_of, scaled_kinetics


def solve_scipy(case: Case, mesh_tolerance: float, step_tolerance: float) -> np.ndarray:
    """The response at the case's times, for a constant inlet."""
    mesh = plan_mesh(case, mesh_tolerance, FemOptions(), forecast(case, case.end))
    channel, height, columns = case.channel, case.channel.height, columns_of(case.network)
    system = MeshSolver(channel, mesh, mesh_tolerance, FemOptions()).assembler.transport(
        channel.flow_rate, channel.diffusivity
    )
    mass, transport = system.mass, system.operator
    network = scaled_kinetics(case.network, columns, system.wall.sensors, np.array([case.concentration]), height)
    wall, weights, bulk, species = system.wall.trace.indices, system.wall.areas, mass.shape[0], len(columns.own)
    mass = sparse.block_diag((mass, sparse.eye_array(len(wall) * species)), format="csc")
    mass_factors, slope = splu(mass), np.empty((len(wall), species + 1))
    linear = sparse.block_diag((-transport, sparse.csr_array((len(wall) * species,) * 2)), format="csc")
    places = np.column_stack((bulk + np.arange(len(wall) * species).reshape(-1, species), wall))
    scales = np.column_stack((np.ones((len(wall), species)), weights))

    def derivative(_: float, y: np.ndarray) -> np.ndarray:
        kinetics.rates(network, y[bulk:].reshape(-1, species), y[wall, None], slope)
        forces = linear @ y
        forces[:bulk] += system.load
        forces[places] += scales * slope
        return mass_factors.solve(forces)

    def jacobian(_: float, y: np.ndarray) -> Any:
        blocks = np.empty((len(wall), species + 1, species + 1))
        kinetics.jacobians(network, y[bulk:].reshape(-1, species), y[wall, None], blocks)
        blocks *= scales[:, None]
        rows, others = np.broadcast_arrays(places[:, None, :], places[:, :, None])
        return linear + sparse.csc_array((blocks.ravel(), (rows.ravel(), others.ravel())), linear.shape)

    # The same budgets as our solver: tight on the species' swings, loose on the bulk.
    swings = forecast(case, case.end).swing[:, :-1].min(axis=0) / (case.concentration * height)
    allowed = step_tolerance * np.concatenate((np.full(bulk, 300.0), np.tile(swings, len(wall))))
    start = np.concatenate((np.zeros(bulk), network.initial.ravel()))
    stepper = BDF(derivative, 0.0, start, case.end, rtol=1e-12, atol=allowed, jac=jacobian, first_step=0.1)
    # SciPy takes no mass matrix. These two lines make its Newton matrix M - c J, which stays sparse.
    stepper.I = mass
    stepper.solve_lu = lambda factors, right: factors.solve(mass @ right)

    states = [start]
    while stepper.status == "running":
        stepper.step()
        due = case.times[len(states) : np.searchsorted(case.times, stepper.t, side="right")]
        states += list(stepper.dense_output()(due).T)
    signal = np.array(states)[:, bulk + columns.signal :: species]
    return signal @ system.wall.means.T * case.concentration * height

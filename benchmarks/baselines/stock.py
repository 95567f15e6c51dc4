"""The baseline of stock dolfinx: all unknowns in one NonlinearProblem, MUMPS, and BDF2 at fixed steps.

It shares only the case and the mesh with flowsense's solver, so it also serves as a check on it. With lengths in
chamber heights, the concentration a and the surface species u obey

    da/dt + v . grad a = gamma div grad a    in the liquid,
    du/dt = R(a, u)                          on the sensors,

where the flux of a into a sensor is what the reactions R use of it. The test functions are w and q.
"""

import math
import time
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from scipy.interpolate import PchipInterpolator
from ufl import div, dot, grad, inner
from ufl.core.expr import Expr

from flowsense.fem.domains.space import distribute_mesh
from flowsense.meshes.chip.extrusion import Extrusion
from flowsense.meshes.rectangle.generate import mesh_rectangle
from flowsense.meshes.rectangle.sizing import Grid
from flowsense.model.case import Case
from flowsense.model.geometry import duct
from flowsense.model.geometry.mesh import INLET, SENSORS, Mesh

_PETSC_OPTIONS = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "none",
    "snes_rtol": 1e-4,
    "snes_atol": 1e-9,
    "snes_error_if_not_converged": True,
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
}
# The weights of the new value and the two before it in a time derivative, times the step.
_BDF1 = np.array([1.0, -1.0, 0.0])
_BDF2 = np.array([1.5, -2.0, 0.5])


def solve_stock(case: Case, grid: Grid | Extrusion, steps: int) -> tuple[np.ndarray, float]:
    """Solve a case in so many equal steps, on the rectangle's grid or on a chip's extrusion.

    Each switch of the inlet must fall on a step. A chip must be a whole straight duct. Return the signals at the case's
    times, as [time, sensor] in mol/m^2, and the seconds that the solve took with compilation left out.
    """
    started = time.perf_counter()
    problem = _StockProblem(case, _scaled_mesh(case, grid))
    meshed = time.perf_counter()
    problem.compile(case.end / steps)
    compiled = time.perf_counter()

    signals = [np.full(case.sensor_count, case.resting_signal)]
    for k in range(steps):
        middle = (k + 0.5) * problem.step
        problem.advance(float(case.inlet.fraction_at(np.array(middle))))
        signals.append(problem.signals())
    at_case_times = PchipInterpolator(np.linspace(0, case.end, steps + 1), signals)(case.times)
    return at_case_times, time.perf_counter() - compiled + meshed - started


def _scaled_mesh(case: Case, grid: Grid | Extrusion) -> Mesh:
    """Return a mesh of first-order cells, in chamber heights."""
    if isinstance(grid, Grid):
        return mesh_rectangle(case.channel, grid).in_units_of(case.channel.height)
    solid = grid.solute_mesh()
    corners, cells = np.unique(solid.cells[:, :8], return_inverse=True)
    return replace(solid, points=solid.points[corners], cells=cells, facets=np.searchsorted(corners, solid.facets))


class _StockProblem:
    """Quadratic fields a and u, each with its values at the two steps before.

    a is in units of the inlet's highest level, and u in units of `density` mol/m^2.
    """

    def __init__(self, case: Case, scaled_mesh: Mesh) -> None:
        network = case.network
        self.case = case
        self.domain, self.tags = distribute_mesh(MPI.COMM_SELF, scaled_mesh)
        self.wall_dimension = self.domain.topology.dim - 1
        sensor_facets = self.tags.indices[self.tags.values > SENSORS]
        wall, self.entity_map, *_ = mesh.create_submesh(self.domain, self.wall_dimension, sensor_facets)
        self.bulk = fem.functionspace(self.domain, ("Lagrange", 2))
        self.surface = fem.functionspace(wall, ("Lagrange", 2, (len(network.species),)))
        self.a_history = [fem.Function(self.bulk) for _ in range(3)]
        self.u_history = [fem.Function(self.surface) for _ in range(3)]
        self.signal_index = network.species.index(network.signal)
        self.density = network.initial[self.signal_index] or network.initial.max()
        for function in self.u_history:
            function.x.array.reshape(-1, len(network.species))[:] = network.initial / self.density
        self.inlet_level = self._constant(1)
        inlet_unknowns = fem.locate_dofs_topological(self.bulk, self.wall_dimension, self.tags.find(INLET))
        self.inlet_condition = fem.dirichletbc(self.inlet_level, inlet_unknowns, self.bulk)

    def _constant(self, value: float) -> fem.Constant:
        return fem.Constant(self.domain, np.float64(value))

    def compile(self, step: float) -> None:
        """Write and compile the forms, for steps of this length in s."""
        case, height = self.case, self.case.channel.height
        self.step = step
        self.bdf = fem.Constant(self.domain, _BDF1 / step)
        sensors = tuple(SENSORS + k + 1 for k in range(case.sensor_count))
        quadrature = {"quadrature_degree": 7 - self.wall_dimension}
        dx = ufl.Measure("dx", self.domain, metadata=quadrature)
        ds = ufl.Measure("ds", self.domain, subdomain_data=self.tags, metadata=quadrature)

        a, u = self.a_history[0], self.u_history[0]
        da_dt = self._time_derivative(self.a_history)
        du_dt = self._time_derivative(self.u_history)
        w, q = ufl.TestFunctions(ufl.MixedFunctionSpace(self.bulk, self.surface))
        v = self._velocity()
        gamma = self._constant(case.channel.diffusivity / height**2)
        # SUPG's parameter, from the cell's metric.
        inverse = ufl.JacobianInverse(self.domain)
        tau = 1 / ufl.sqrt(16 * dot(inverse * v, inverse * v) + (16 * gamma * inner(inverse, inverse)) ** 2)
        production = self._production_rates()

        residual = ((da_dt + dot(v, grad(a))) * w + gamma * inner(grad(a), grad(w))) * dx
        residual += tau * (da_dt + dot(v, grad(a)) - gamma * div(grad(a))) * dot(v, grad(w)) * dx
        residual -= self._constant(self.density / (case.concentration * height)) * production["A"] * w * ds(sensors)
        residual += inner(du_dt - ufl.as_vector([production[name] for name in case.network.species]), q) * ds(sensors)
        self.newton = NonlinearProblem(
            ufl.extract_blocks(residual),
            [a, u],
            bcs=[self.inlet_condition],
            entity_maps=[self.entity_map],
            petsc_options=dict(_PETSC_OPTIONS),
            petsc_options_prefix="stock_",
        )
        self.signal_forms = [fem.form(u[self.signal_index] * ds(tag), entity_maps=[self.entity_map]) for tag in sensors]

    def _time_derivative(self, history: list[fem.Function]) -> Expr:
        return self.bdf[0] * history[0] + self.bdf[1] * history[1] + self.bdf[2] * history[2]

    def _velocity(self) -> Expr:
        """Return the fully developed flow, in chamber heights a second."""
        channel = self.case.channel
        if self.wall_dimension == 1:
            above = ufl.SpatialCoordinate(self.domain)[1]
            return ufl.as_vector((self._constant(6 * channel.mean_velocity / channel.height) * above * (1 - above), 0))
        profile = fem.Function(self.bulk)
        profile.interpolate(lambda x: duct.profile(x[1], x[2], channel.width / channel.height))
        return ufl.as_vector((self._constant(channel.mean_velocity / channel.height) * profile, 0, 0))

    def _production_rates(self) -> dict[str, Expr]:
        """Return how fast mass action makes each species and the analyte A, in `density` a second."""
        case, network = self.case, self.case.network
        a, u = self.a_history[0], self.u_history[0]
        amounts = {name: u[k] for k, name in enumerate(network.species)} | {"A": a}
        production = dict.fromkeys(amounts, 0 * a)
        for reaction in network.reactions:
            for constant_name, reactants, products in reaction.directions:
                units = math.prod(case.concentration if name == "A" else self.density for name in reactants)
                rate_constant = self._constant(network.constants[constant_name] * (units / self.density))
                rate = rate_constant * math.prod(amounts[name] for name in reactants)
                for name in production:
                    production[name] += (products.count(name) - reactants.count(name)) * rate
        return production

    def advance(self, inlet_level: float) -> None:
        """Take one step, with the inlet at this share of its highest level. After a switch it is of first order."""
        if inlet_level != self.inlet_level.value:
            self.inlet_level.value = inlet_level
            self.bdf.value = _BDF1 / self.step
        self.newton.solve()
        for new, old, older in (self.a_history, self.u_history):
            older.x.array[:] = old.x.array
            old.x.array[:] = new.x.array
        self.bdf.value = _BDF2 / self.step

    def signals(self) -> np.ndarray:
        """Return each sensor's mean signal now, in mol/m^2."""
        channel = self.case.channel
        # In two dimensions these are lengths.
        areas = channel.sensor_areas / channel.width ** (2 - self.wall_dimension)
        integrals = np.array([fem.assemble_scalar(form) for form in self.signal_forms])
        return integrals * self.density * channel.height**self.wall_dimension / areas

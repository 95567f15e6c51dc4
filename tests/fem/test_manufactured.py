"""Orders of convergence on a manufactured solution of the coupled bulk and surface system."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import kinetics_of

from flowsense.fem.domains.space import RectangleSpace
from flowsense.fem.stepping.implicit_step import CoupledSystem
from flowsense.fem.stepping.linear_solver import LinearSolver
from flowsense.fem.transport import forms
from flowsense.fem.transport.assembly import Assembler
from flowsense.fem.transport.block_system import BlockSystem
from flowsense.meshes.rectangle.generate import mesh_rectangle
from flowsense.meshes.rectangle.sizing import Grid
from flowsense.model.geometry.channel import Channel
from flowsense.model.geometry.mesh import Mesh
from flowsense.model.network import Network, Reaction
from flowsense.numerics.stepping import bdf, step_control

LENGTH, GAMMA, ON, OFF = 2.0, 0.05, 1.3, 0.4
CHANNEL = Channel(1.0, 1.0, LENGTH, ((0.0, LENGTH),), 1.0, GAMMA)
NETWORK = Network({"B": 1.0, "W": 0.0}, (Reaction(("A", "B"), ("W",), "on", "off"),), {"on": ON, "off": OFF}, "W")
MOBILE = {"B": 0.3, "W": 0.02}


class Manufactured:
    """a = g(t) (1 + p(y) q(z)), with B = 2 - W and W = g(t) p(y) / 2 on the floor.

    With `curvature`, which is p'', B and W move along the floor, each at its own pace.
    """

    def __init__(self, cells, p, q, triangles=False, curvature=None):
        mesh = mesh_rectangle(CHANNEL, Grid(np.linspace(0, LENGTH, 2 * cells + 1), np.linspace(0, 1, cells + 1)))
        if triangles:
            halves = mesh.polygons[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
            mesh = Mesh.from_polygons(mesh.points, halves, mesh.facets, mesh.tags)
        space = RectangleSpace(MPI.COMM_SELF, mesh, 1.0, 3, "supg")
        network = replace(NETWORK, mobile=MOBILE if curvature else {})
        stack = BlockSystem(MPI.COMM_SELF, Assembler(space, CHANNEL), [CHANNEL], list(network.mobile.values()))
        self.transport, self.nodes = stack.at(0).transports[0], stack.wall_unknowns[:, 0]
        kinetics = kinetics_of(network, len(self.nodes), np.ones(len(stack.field_slices)))
        self.system = CoupledSystem(MPI.COMM_SELF, stack, LinearSolver(MPI.COMM_SELF, stack, "direct", ""), kinetics, 0)
        along, above = space.points().T
        self.shape, self.wall = 1 + p(along, np) * q(above, np), p(along, np)[self.nodes] / 2
        self.curvature = curvature and curvature(along[self.nodes]) / 2

        y, z = ufl.SpatialCoordinate(space.mesh)
        a, w = 1 + p(y, ufl) * q(z, ufl), ufl.TestFunction(space.functions)
        flow = forms.poiseuille(space.mesh.ufl_domain(), 3, 1.0, GAMMA)
        weighted, dx = w + flow.streamline_test(w), flow.measure("dx")
        strong = 6 * z * (1 - z) * a.dx(0) - GAMMA * ufl.div(ufl.grad(a))
        # The ceiling's flux is zero, so the second term acts on the floor alone.
        steady = strong * weighted * dx + GAMMA * a.dx(1) * ufl.FacetNormal(space.mesh)[1] * w * flow.measure("ds")
        self.storage, self.steady = (
            fem.assemble_vector(fem.form(form)).array.copy() for form in (a * weighted * dx, steady)
        )

    def exact(self, g):
        state = np.zeros(self.system.size)
        state[self.system.bulk] = g * self.shape
        densities = np.column_stack((2 - g * self.wall, g * self.wall))
        if self.system.mobile:
            state[self.system.wall_unknowns[:, 1:]] = densities - NETWORK.initial
        else:
            self.system.species(state)[:] = densities
        return state

    def errors(self, g, slope, order, steps):
        """The largest errors of the bulk and of the species at t = 1."""
        system, nodes, step = self.system, self.nodes, 1 / steps
        past = np.array([self.exact(g(k * step)) for k in range(-order, 1)])
        history = np.zeros((bdf.ROWS, system.size))
        history[: order + 1] = [np.diff(past, k, axis=0)[-1] for k in range(order + 1)]
        predicted, base = np.empty((2, system.size))
        control = step_control.new_step_state(1.0, 1.0, order, 1.0)
        control.c = c = step / bdf.harmonic(order)
        for t in step * np.arange(1, steps + 1):
            bdf.predict(history, order, predicted, base)
            bound = g(t) * self.wall
            rate = ON * g(t) * self.shape[nodes] * (2 - bound) - OFF * bound
            load = slope(t) * self.storage + g(t) * (self.steady + self.transport.load)
            load[nodes] += self.transport.wall.areas * rate
            made = np.outer(slope(t) * self.wall - rate, [-1, 1])
            if system.mobile:
                made -= g(t) * np.outer(self.curvature, [-MOBILE["B"], MOBILE["W"]])
                load = np.append(load, self.transport.wall.areas * made.T)
            else:
                system.species(base)[:] += c * made
            state = predicted.copy()
            for _ in range(4):
                assert system.step(control, base, state, load, np.ones(system.size), fresh=True)
            bdf.accept(history, order, predicted, state)
        wrong = np.abs(history[0] - self.exact(g(1.0)))
        surface = system.wall_unknowns[:, 1:] if system.mobile else system.surface
        return np.array([wrong[system.bulk].max(), wrong[surface].max()])


@pytest.mark.parametrize("mobile", [False, True])
@pytest.mark.parametrize("triangles", [False, True])
def test_fourth_order_in_space(triangles, mobile):
    wave = np.pi / LENGTH
    shapes = (lambda y, m: m.sin(wave * y) ** 2, lambda z, m: m.cos(2 * (1 - z)))
    curvature = (lambda y: 2 * wave**2 * np.cos(2 * wave * y)) if mobile else None
    problems = [Manufactured(cells, *shapes, triangles, curvature) for cells in (8, 16)]
    # Backward Euler is exact for a solution linear in time.
    coarse, fine = (problem.errors(lambda t: 1 + t / 2, lambda t: 0.5, 1, 4) for problem in problems)
    print("space", triangles, mobile, np.log2(coarse / fine))
    assert np.all(np.log2(coarse / fine) > 3.5)


def test_each_order_in_time():
    # The elements hold this solution exactly.
    problem = Manufactured(2, lambda y, m: y * (2 * LENGTH - y) / LENGTH**2, lambda z, m: (1 - z) ** 2)
    for order in (1, 2, 3, 4):
        coarse, fine = (
            problem.errors(lambda t: 1 + np.sin(3 * t) / 2, lambda t: 1.5 * np.cos(3 * t), order, n) for n in (80, 160)
        )
        print("time", order, np.log2(coarse / fine))
        assert np.log2(coarse / fine).min() == pytest.approx(order, abs=0.15)

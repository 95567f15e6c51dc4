"""The seam between a chamber's discretisation and whatever steps or reduces it.

For one solute at one flow rate, with x its unknowns and R the uptake at the wall nodes,

    mass dx/dt + operator x + trace^T (areas R) = load * (inlet level)

Nothing here knows the chamber's shape or dimension. Solutes do not react in the bulk, and the flow is constant
between switches, so each pairing of a solute and a flow rate is one more `Transport` on the same unknowns and wall.
A species u that moves along its sensor with diffusivity d obeys

    areas du/dt + d surface_diffusion u + areas R = 0
"""

import functools
import operator
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

#: A SciPy sparse array, or a class with as much of its interface as the reduction uses.
type Matrix = Any

#: An anchor keeps all of its stabilisation down to its Peclet number over this factor. The value is empirical.
_PECLET_LEEWAY = 3.0


@dataclass(frozen=True, eq=False)
class Wall:
    """The nodes that carry the surface species, in the order of their sensors. They form a quadrature rule.

    Where sensors touch, each has a node of its own.
    """

    trace: sparse.csr_array  # [node, unknown]: gives the concentration at each node from the unknowns
    areas: np.ndarray  # [node]: the quadrature weights
    sensors: np.ndarray  # [node]: the node's sensor, counted from 0
    sensor_areas: np.ndarray  # [sensor]: the sum of its nodes' areas, over all ranks

    @cached_property
    def shares(self) -> np.ndarray:
        """Each node's weight in its sensor's mean, as [node]."""
        return self.areas / self.sensor_areas[self.sensors]

    @cached_property
    def means(self) -> sparse.csr_array:
        """The matrix, as [sensor, node], that turns values at the nodes into this rank's part of each sensor's mean."""
        nodes = np.arange(len(self.areas))
        return sparse.csr_array((self.shares, (self.sensors, nodes)), shape=(len(self.sensor_areas), len(nodes)))


@dataclass(frozen=True, eq=False)
class Transport:
    """The terms of this module's first equation, for one solute at one flow rate, and the weights of its mass balance.

    Time is in s, and lengths are in units of `length`. Under MPI, vectors and the wall hold this rank's unknowns, and
    matrices its rows with every rank's columns.
    """

    mass: Matrix
    operator: Matrix  # advection, diffusion and the inlet's condition
    inlet_loads: np.ndarray  # [inlet, unknown]: each inlet's load for a level of 1. A chamber has one inlet
    wall: Wall
    uniform: np.ndarray  # the unknowns of a field that is 1 everywhere
    volume: np.ndarray  # dotted with x: the amount of solute in the bulk
    outflow: np.ndarray  # dotted with x: the rate at which the solute leaves
    backflow: np.ndarray  # the solute enters at the rate uniform @ load * level - backflow @ x
    length: float  # the unit of length, in m
    unit_volume: float  # the unit of volume, in m^3. In two dimensions it holds the chamber's width

    @cached_property
    def load(self) -> np.ndarray:
        """The load of a solute that enters by every inlet, at a level of 1."""
        return self.inlet_loads.sum(axis=0)


class Discretisation(Protocol):
    """A chamber's unknowns and wall nodes, which stay the same whatever flows through it."""

    def transport(self, flow_rate: float, diffusivity: float) -> Transport:
        """Assemble the transport for a flow rate in m^3/s and a diffusivity in m^2/s.

        Stabilisation is not linear in either, so no sum of fixed matrices would do.
        """
        ...

    def surface_diffusion(self) -> sparse.csr_array:
        """Assemble diffusion along the sensors, as [node, node], in 1/s for a diffusivity of 1 m^2/s.

        Nothing leaves a sensor. Columns count every rank's nodes, in order.
        """
        ...


class Anchor(NamedTuple):
    """The terms of a `Transport` with its stabilisation held fixed, and so linear in the flow and diffusivity.

    Stabilisation is sized for one flow rate and diffusivity. A few anchors, each sized for its own rate, let a stored
    model serve a whole range with no further assembly.
    """

    mass: Matrix
    advection: Matrix  # the operator's advection, for 1 m^3/s
    diffusion: Matrix  # the operator's diffusion, for 1 m^2/s
    outflow: np.ndarray  # for 1 m^3/s


class BlendedTerms(NamedTuple):
    """Those terms of a `Transport` that a blend of anchors gives."""

    mass: Matrix
    operator: Matrix
    outflow: np.ndarray


@dataclass(frozen=True, eq=False)
class AnchoredTransport:
    """Transport at any flow rate and diffusivity, as a blend of anchors.

    Each anchor is consistent at every rate, and so is a blend. Between two rates, the blend also follows the change of
    the flow's shape.
    """

    anchors: Sequence[Anchor]
    rates: np.ndarray  # [anchor]: the flow rate that it is stabilised for, in m^3/s. They rise from 0
    diffusivity: float  # that all are stabilised for, in m^2/s

    def at(self, flow_rate: float, diffusivity: float) -> BlendedTerms:
        """Blend the anchors for a flow rate in m^3/s and a diffusivity in m^2/s."""
        weighted = [
            (float(weight), anchor)
            for weight, anchor in zip(self._weights(flow_rate, diffusivity), self.anchors, strict=True)
            if weight
        ]
        masses = (anchor.mass * weight for weight, anchor in weighted)
        operators = (
            anchor.advection * (weight * flow_rate) + anchor.diffusion * (weight * diffusivity)
            for weight, anchor in weighted
        )
        outflows = (anchor.outflow * (weight * flow_rate) for weight, anchor in weighted)
        # `sum` would start from 0, which not every kind of matrix can be added to.
        return BlendedTerms(*(functools.reduce(operator.add, terms) for terms in (masses, operators, outflows)))

    def _weights(self, flow_rate: float, diffusivity: float) -> list[float]:
        """Return each anchor's share of the blend. They add up to 1."""
        rates = self.rates[1:]
        # The weights of linear interpolation among the stabilised anchors.
        interpolation = np.array([np.interp(flow_rate, rates, unit_row) for unit_row in np.eye(len(rates))])
        # Far under its Peclet number, an anchor's second derivatives would make it unstable. So the first anchor,
        # which has no stabilisation, takes over.
        stabilised_share = min(
            1.0, _PECLET_LEEWAY * flow_rate / (interpolation @ rates) * self.diffusivity / diffusivity
        )
        return [1 - stabilised_share, *(stabilised_share * interpolation)]


class Reducible(Protocol):
    """A discretisation from which a reduced model can be built.

    Its trace is nodal: each wall node is one unknown. It is spread over the ranks of `comm`, which call it together.
    """

    comm: Any
    wall: Wall
    points: np.ndarray  # [unknown, coordinate]
    length: float  # as in `Transport`
    unit_volume: float  # as in `Transport`

    def anchor(self, flow_rate: float, diffusivity: float) -> Anchor:
        """Assemble the anchor that is stabilised for a flow rate in m^3/s and a diffusivity in m^2/s.

        It has the shape of the flow at this rate. An infinite diffusivity leaves no stabilisation.
        """
        ...

    def surface_diffusion(self) -> sparse.csr_array:
        """Assemble diffusion along the sensors, as `Discretisation.surface_diffusion` does."""
        ...

    def solver(self, matrix: sparse.csr_array, accuracy: float) -> AbstractContextManager[Callable[[Any], Any]]:
        """Return a context that gives a function which solves with `matrix`, for one right-hand side at a time."""
        ...

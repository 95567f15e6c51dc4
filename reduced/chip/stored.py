"""A chip's stored reduction, as a discretisation."""

import numpy as np
from scipy import sparse

from ...model.surrogate import Reduction
from ...numerics.transport import Anchor, Anchored, Transport, Wall
from .matrices import Tiled


class Stored:
    """A `Discretisation` with every wall node of the mesh that was reduced."""

    def __init__(self, own: Reduction) -> None:
        terms = zip(own.mass, own.carrying, own.spreading, own.outflow, strict=True)
        anchors = [Anchor._make([*(Tiled(own.pairs, blocks) for blocks in three), last]) for *three, last in terms]
        self._own, self._family = own, Anchored(anchors, own.rates, own.diffusivity)
        self._order = order = np.argsort(own.sensors, kind="stable")
        nodes, states = own.trace.shape
        columns = own.regions[order, None] * states + np.arange(states)
        entries = own.trace[order].ravel(), columns.ravel(), states * np.arange(nodes + 1)
        trace = sparse.csr_array(entries, (nodes, len(own.uniform)))
        self.wall = Wall(trace, own.areas[order], own.sensors[order], np.bincount(own.sensors, own.areas))

    def transport(self, flow_rate: float, diffusivity: float) -> Transport:
        own, (mass, operator, outflow) = self._own, self._family.at(flow_rate, diffusivity)
        return Transport(
            mass=mass,
            operator=operator,
            load=operator @ own.uniform,
            wall=self.wall,
            uniform=own.uniform,
            volume=mass.T @ own.uniform,
            outflow=outflow,
            backflow=operator.T @ own.uniform - outflow,
            length=own.length,
            unit_volume=own.unit_volume,
        )

    def surface_diffusion(self) -> sparse.csr_array:
        places = np.argsort(self._order)[self._own.links]
        return sparse.csr_array((self._own.conductances, tuple(places.T)), (len(self._order),) * 2)

"""A chip's stored reduction, seen as a discretisation that can be reduced again.

A `Reduction` holds the mass matrix M and the operator A in a basis for each region, at a few flow rates. The rest of a
`Transport` follows from those, since a uniform field e is the steady state under an inlet level of 1:

    load = A e,    volume = M^T e,    backflow = A^T e - outflow.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import sparse

from ...model.surrogate import Reduction
from ...numerics.transport import Anchor, AnchoredTransport, Transport, Wall
from ..matrices import BlockSparse


class StoredDiscretisation:
    """A `Discretisation` whose unknowns are the states of a `Reduction`.

    Its `wall` has every wall node of the mesh that was reduced, sorted by sensor.
    """

    def __init__(self, reduction: Reduction) -> None:
        self._reduction = reduction
        anchors = [
            Anchor(
                BlockSparse(reduction.pairs, reduction.mass[k]),
                BlockSparse(reduction.pairs, reduction.carrying[k]),
                BlockSparse(reduction.pairs, reduction.spreading[k]),
                reduction.outflow[k],
            )
            for k in range(len(reduction.rates))
        ]
        self._anchored = AnchoredTransport(anchors, reduction.rates, reduction.diffusivity)

        # Nodes are stored rank after rank. Each sees only the states of its own region.
        by_sensor = np.argsort(reduction.sensors, kind="stable")
        self._by_sensor = by_sensor
        nodes, states = reduction.trace.shape
        columns = reduction.regions[by_sensor, None] * states + np.arange(states)
        row_starts = states * np.arange(nodes + 1)
        trace = sparse.csr_array(
            (reduction.trace[by_sensor].ravel(), columns.ravel(), row_starts), (nodes, len(reduction.uniform))
        )
        sensor_areas = np.bincount(reduction.sensors, reduction.areas)
        self.wall = Wall(trace, reduction.areas[by_sensor], reduction.sensors[by_sensor], sensor_areas)

    def transport(self, flow_rate: float, diffusivity: float) -> Transport:
        """Blend a solute's transport at a flow rate in m^3/s and a diffusivity in m^2/s from the stored anchors."""
        reduction = self._reduction
        mass, operator, outflow = self._anchored.at(flow_rate, diffusivity)
        return Transport(
            mass=mass,
            operator=operator,
            inlet_loads=(operator @ reduction.uniform)[None],
            wall=self.wall,
            uniform=reduction.uniform,
            volume=mass.T @ reduction.uniform,
            outflow=outflow,
            backflow=operator.T @ reduction.uniform - outflow,
            length=reduction.length,
            unit_volume=reduction.unit_volume,
        )

    def surface_diffusion(self) -> sparse.csr_array:
        """Return the stiffness matrix [node, node] of diffusion along the sensors, in 1/s for 1 m^2/s."""
        nodes = len(self._by_sensor)
        # The links have the stored nodes' numbers. Sorting the permutation inverts it, and gives the wall's.
        rows, columns = np.argsort(self._by_sensor)[self._reduction.links].T
        return sparse.csr_array((self._reduction.conductances, (rows, columns)), (nodes, nodes))


@lru_cache(maxsize=4)
def with_leading_states(reduction: Reduction, share: float) -> Reduction:
    """Return the reduction on the same mesh that has only this share of each region's states: the strongest ones.

    The same arguments give the same object, so that the systems made from it are made once.
    """
    states = reduction.trace.shape[1]
    kept = max(1, round(share * states))
    is_kept = np.arange(len(reduction.uniform)) % states < kept
    return replace(
        reduction,
        mass=reduction.mass[..., :kept, :kept],
        carrying=reduction.carrying[..., :kept, :kept],
        spreading=reduction.spreading[..., :kept, :kept],
        outflow=reduction.outflow[:, is_kept],
        uniform=reduction.uniform[is_kept],
        trace=reduction.trace[:, :kept],
    )

"""Small linear transport systems, each a chain of blocks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Blocks(NamedTuple):
    """For each field and flow rate, dx/dt = load * level - transport x - sinks^T R, with probes x at the wall.

    Transport is block tridiagonal. R is in units of the field times `length` per second, and for a mobile species
    without the length. Fields with fewer states than the others are padded with some that stay at zero.
    """

    transport: np.ndarray  # [field, flow, from upstream / own / from downstream, block, state, state]
    load: np.ndarray  # [field, flow, block, state]
    sinks: np.ndarray  # [field, flow, block, node, state]
    probes: np.ndarray  # [field, block, node, state]
    uniform: np.ndarray  # [field, block, state]: of a field that is 1 everywhere
    sensors: np.ndarray  # the sensor of each node, block after block
    shares: np.ndarray  # and its weight in that sensor's mean
    length: float


def one_compartment(thickness: Sequence[float], coefficient: Sequence[float]) -> Blocks:
    """A well-mixed layer of each solute over one sensor: thickness da/dt = coefficient (level - a) - R."""
    layers = np.array(thickness, float).reshape(-1, 1, 1, 1)
    speeds, ones = np.reshape(coefficient, layers.shape) / layers, np.ones(layers.shape)
    transport = np.zeros((len(layers), 1, 3, 1, 1, 1))
    transport[:, 0, 1] = speeds
    sinks = layers[0] / layers[:, None]
    return Blocks(transport, speeds, sinks, ones, ones[:, 0], np.zeros(1, np.int64), np.ones(1), float(thickness[0]))


def on_the_wall(like: Blocks, diffusion: np.ndarray) -> Blocks:
    """A species whose states are its values at the nodes, and which obeys du/dt = -diffusion[block] u - R."""
    _, flows, count, nodes, _ = like.sinks.shape
    transport, same = np.zeros((1, flows, 3, count, nodes, nodes)), np.tile(np.eye(nodes), (1, count, 1, 1))
    transport[:, :, 1] = diffusion
    load, sinks = np.zeros((1, flows, count, nodes)), np.tile(same, (1, flows, 1, 1, 1))
    return Blocks(transport, load, sinks, same, np.ones((1, count, nodes)), like.sensors, like.shares, like.length)


def joined(fields: Sequence[Blocks]) -> Blocks:
    """One system from those of single fields on one wall."""
    if len(fields) == 1:
        return fields[0]
    first, states = fields[0], max(own.uniform.shape[-1] for own in fields)

    def stacked(name: str, axes: int = 1) -> np.ndarray:
        parts = (getattr(own, name) for own in fields)
        return np.concatenate(
            [np.pad(own, [(0, 0)] * (own.ndim - axes) + [(0, states - own.shape[-1])] * axes) for own in parts]
        )

    load, sinks, probes, uniform = map(stacked, ("load", "sinks", "probes", "uniform"))
    return Blocks(stacked("transport", 2), load, sinks, probes, uniform, first.sensors, first.shares, first.length)

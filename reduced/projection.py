"""Reducing transport to a few states for each sensor.

The basis of each sensor's stretch of chamber comes from a proper orthogonal decomposition of frequency
responses to the inlet and to every wall node. Projecting with the same basis on both sides keeps the
operator's symmetric part positive, so the reduced system is stable at any order. Separate bases keep the
sensors in a chain, so a starved sensor's error scales with what reaches it, and not with the inlet level.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from flowsense.model.case import Channel
from flowsense.reduced.blocks import Blocks
from flowsense.reduced.spectral import Transport, discretise

_COLUMNS_AT_ONCE = 128


@lru_cache(maxsize=16)
def project(channel: Channel, nodes: int, neglect: float, diffusivity: float) -> Blocks:
    """Reduce transport, dropping the modes that carry less than `neglect` of a response.

    Whatever the `diffusivity`, the grid and the number of states are those for the channel's own, so that
    the result varies smoothly under a fit.
    """
    fine = discretise(channel, nodes, diffusivity)
    cells = [np.flatnonzero(fine.owners == k) for k in range(len(channel.spans))]
    modes, states = _modes(channel, fine, cells, neglect)
    if diffusivity != channel.diffusivity:
        states = project(channel, nodes, neglect, channel.diffusivity).load.shape[1]
    # Where a sensor has fewer modes than the others, the factorisation completes its basis.
    padded = [np.pad(own, ((0, 0), (0, 0), (0, states)))[..., :states] for own in modes]
    basis = np.concatenate([np.linalg.qr(own.reshape(-1, states))[0].reshape(own.shape) for own in padded])

    transport = np.zeros((3, len(cells), states, states))
    for band, shift in enumerate((-1, 0, 1)):
        rows = np.arange(max(0, -shift), len(basis) - max(0, shift))
        terms = basis[rows].mT @ fine.operator[band, rows] @ basis[rows + shift]
        np.add.at(transport, (1 + fine.owners[rows + shift] - fine.owners[rows], fine.owners[rows]), terms)
    load = np.zeros((len(cells), states))
    load[0] = fine.load @ basis[0]
    sinks = np.array([(fine.wall[own] @ basis[own]).sum(axis=0) for own in cells])
    weights = channel.sensor_lengths[:, None] / channel.height * fine.means
    return Blocks(transport, load, sinks, sinks / weights[..., None], fine.means, channel.height)


def _modes(channel: Channel, fine: Transport, cells: list[np.ndarray], neglect: float) -> tuple[list[np.ndarray], int]:
    """Each sensor's modes as [cell, state, mode], strongest first, and the most that any sensor needs."""
    layer = min(1.0, float(channel.depletion_thickness.min()) / channel.height)
    settle = channel.diffusivity / (layer * channel.height) ** 2  # the rate at which the depleted layer forms
    flux, size = settle * layer, len(fine.load)  # what a perfect sink draws through that layer

    # Modes are ranked by the energy that they dissipate or store, which gives the thin layer at the wall its
    # due. Its unit is the energy of the depleted layer over a perfect sink.
    metric = fine.operator.copy()
    metric[1] += settle * np.eye(size)
    units = flux * channel.sensor_lengths / channel.height
    kept = [np.zeros((len(own), size, 0)) for own in cells]
    energies = [np.zeros(0)] * len(cells)
    for responses in _responses(channel, fine, settle, flux):
        for k, own in enumerate(cells):
            columns = np.concatenate((kept[k], responses[own].real, responses[own].imag), axis=-1)
            kept[k], energies[k] = _principal(columns, metric[:, own] / units[k], neglect / 30)
    return kept, max(int(np.sum(energy > neglect**2)) for energy in energies)


def _principal(columns: np.ndarray, metric: np.ndarray, cut: float) -> tuple[np.ndarray, np.ndarray]:
    """Principal components under the symmetric part of `metric`, largest first, and their energies down to cut**2."""
    image = metric[1] @ columns
    image[1:] += metric[0, 1:] @ columns[:-1]
    image[:-1] += metric[2, :-1] @ columns[1:]
    gram = np.tensordot(columns, image, ((0, 1), (0, 1)))
    energies, mixes = np.linalg.eigh((gram + gram.T) / 2)
    order = np.flatnonzero(energies > max(cut**2, 1e-15 * energies[-1]))[::-1]
    return columns @ mixes[:, order], energies[order]


def _responses(channel: Channel, fine: Transport, settle: float, flux: float) -> Iterator[np.ndarray]:
    """Weighted frequency responses as [cell, state, input], some inputs at a time."""
    operator, nodes = fine.operator, len(fine.means)
    slowest = 0.5 * min(settle, channel.mean_velocity / channel.length + channel.diffusivity / channel.length**2)
    fastest = 10 * settle
    frequencies = np.geomspace(slowest, fastest, int(1.5 * np.log10(fastest / slowest)) + 2)
    inputs = 1 + nodes * len(channel.spans)
    for frequency in (0.0, *frequencies):
        weight = (1 + frequency / settle) ** -2  # sensors integrate their flux, and so ignore fast ripples
        # A little damping keeps pure delays, which ring at every frequency, from filling the basis.
        inverses, couplings = _eliminate(operator, (0.3 + 1j) * frequency)
        for first in range(0, inputs, _COLUMNS_AT_ONCE):
            columns = np.arange(first, min(inputs, first + _COLUMNS_AT_ONCE))
            sensor, node = np.divmod(columns - 1, nodes)
            x = (flux * fine.wall[:, node].mT * (fine.owners[:, None, None] == sensor)).astype(complex)
            if first == 0:
                x[0, :, 0] = fine.load
            for cell in range(len(x)):
                x[cell] = inverses[cell] @ (x[cell] - operator[0, cell] @ x[cell - 1])
            for cell in range(len(x) - 2, -1, -1):
                x[cell] -= couplings[cell] @ x[cell + 1]
            yield weight * x


def _eliminate(operator: np.ndarray, shift: complex) -> tuple[np.ndarray, np.ndarray]:
    """Block elimination of operator + shift: the pivots' inverses, and their products with the upper blocks."""
    inverses = operator[1] + shift * np.eye(operator.shape[-1])
    couplings = np.zeros_like(inverses)
    for cell in range(len(inverses)):
        inverses[cell] = np.linalg.inv(inverses[cell] - operator[0, cell] @ couplings[cell - 1])
        couplings[cell] = inverses[cell] @ operator[2, cell]
    return inverses, couplings

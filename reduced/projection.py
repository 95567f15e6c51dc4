"""Reducing any `Transport` to a few states.

The basis of each stretch of chamber comes from a proper orthogonal decomposition of frequency
responses to the inlet and to every wall node. Projecting with the same basis on both sides keeps the
operator's symmetric part positive, so the reduced system is stable at any order. Separate bases keep the
sensors in a chain, so a starved sensor's error scales with what reaches it, and not with the inlet level.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..model.geometry.channel import Channel
from ..numerics.transport import Matrix, Transport
from .chip.matrices import Solve, factorised
from .engine.blocks import Blocks

_COLUMNS_AT_ONCE = 128


@dataclass(frozen=True)
class Scales:
    """The rates that a reduction must cover, in 1/s. With these it needs no geometry."""

    settle: float  # at which the depleted layer forms
    flux: float  # what a perfect sink draws through that layer, in units of the transport's length
    flush: float  # at which the chamber empties
    haste: float = 1.0  # how many times faster than that layer forms a signal may rise
    still: bool = False  # no run then lasts until the chamber has emptied, so `flush` says little

    @classmethod
    def of(cls, steady: Channel, age: float = np.inf) -> "Scales":
        """For a depleted layer that has settled, or else that has grown for `age` seconds."""
        thickness = min(steady.depletion_thickness.min(), np.sqrt(steady.diffusivity * age))
        layer = min(1.0, float(thickness) / steady.height)
        settle = steady.diffusivity / (layer * steady.height) ** 2
        flush = steady.mean_velocity / steady.length + steady.diffusivity / steady.length**2
        return cls(settle, settle * layer, flush)


def reduce(
    flows: Sequence[tuple[Transport, Scales]],
    neglect: float,
    cuts: Sequence[int] = (),
    states: int | None = None,
    full: bool = False,
) -> Blocks:
    """Drop the modes that carry less than `neglect` of a response, or else keep just `states` in each stretch.

    One basis serves a solute at all of its `flows`, fastest first, so that a state outlasts a switch. `cuts` split
    the unknowns into a chain of stretches, each with an equal part of the wall nodes. Only the operator may couple
    them, and only to their neighbours. A chamber that starts `full` has a uniform field in its basis.
    """
    first = flows[0][0]
    stretches = [slice(*pair) for pair in pairwise([0, *cuts, len(first.load)])]
    if sum(first.mass[own, own].nnz for own in stretches) < first.mass.nnz:
        raise ValueError("The mass matrix couples the stretches. Reduce it without cuts.")
    modes, needed = _modes(flows, stretches, neglect)
    if full:
        modes = [np.column_stack((first.uniform[own], rest)) for own, rest in zip(stretches, modes, strict=True)]
    states = states or needed + full
    # Where a stretch has fewer modes than the others, the factorisation completes its basis.
    bases = [np.linalg.qr(np.pad(own, ((0, 0), (0, states)))[:, :states])[0] for own in modes]
    nodes, wall = len(first.wall.areas) // len(bases), first.wall
    pairs = list(zip(stretches, bases, strict=True))
    probes = np.array([wall.trace[k * nodes : (k + 1) * nodes, own] @ basis for k, (own, basis) in enumerate(pairs)])
    uniform = np.array([first.uniform[own] @ basis for own, basis in pairs])
    projected = (_projected(fine, pairs, probes) for fine, _ in flows)
    transport, load, sinks = map(np.array, zip(*projected, strict=True))
    return Blocks(
        transport[None], load[None], sinks[None], probes[None], uniform[None], wall.sensors, wall.shares, first.length
    )


def _projected(
    fine: Transport, bases: list[tuple[slice, np.ndarray]], probes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The transport, load and sinks of `Blocks` at one flow, from each stretch's unknowns and basis."""
    count, nodes, states = probes.shape
    transport, load, sinks = np.zeros((3, count, states, states)), np.zeros((count, states)), np.empty_like(probes)
    for k, (own, basis) in enumerate(bases):
        near = range(max(k - 1, 0), min(k + 2, count))
        around = slice(bases[near[0]][0].start, bases[near[-1]][0].stop)
        padded = np.pad(basis, ((own.start - around.start, around.stop - own.stop), (0, 0)))
        image = fine.operator[around, around] @ padded
        for row in near:
            rows, tests = bases[row]
            transport[1 + k - row, row] = tests.T @ image[rows.start - around.start : rows.stop - around.start]
    for k, (own, basis) in enumerate(bases):
        inverse = np.linalg.inv(basis.T @ (fine.mass[own, own] @ basis))
        transport[:, k], load[k] = inverse @ transport[:, k], inverse @ (fine.load[own] @ basis)
        sinks[k] = fine.wall.areas[k * nodes : (k + 1) * nodes, None] * probes[k] @ inverse.T
    return transport, load, sinks


def _modes(
    flows: Sequence[tuple[Transport, Scales]], stretches: list[slice], neglect: float
) -> tuple[list[np.ndarray], int]:
    """Each stretch's modes as columns, strongest first, and the most that any stretch needs."""
    # Modes are ranked by the energy that they dissipate or store, which gives the thin layer at the wall its
    # due. Its unit is the energy of the depleted layer over a perfect sink.
    fastest, scales = flows[0]
    energy = fastest.operator + scales.haste * scales.settle * fastest.mass
    metrics = [energy[own, own] for own in stretches]
    units = scales.flux * fastest.wall.areas.reshape(len(stretches), -1).sum(axis=1)
    kept = [np.zeros((own.stop - own.start, 0)) for own in stretches]
    energies = [np.zeros(0)] * len(stretches)
    for responses in _snapshots(flows):
        for k, own in enumerate(stretches):
            columns = np.concatenate((kept[k], responses[own].real, responses[own].imag), axis=1)
            kept[k], energies[k] = principal(columns, metrics[k], units[k], neglect / 30)
    return kept, max(int(np.sum(energy > neglect**2)) for energy in energies)


def principal(columns: np.ndarray, metric: Matrix, unit: float, cut: float) -> tuple[np.ndarray, np.ndarray]:
    """Principal components under the symmetric part of `metric`, largest first, and their energies down to cut**2."""
    gram = columns.T @ (metric @ columns) / unit
    energies, mixes = np.linalg.eigh((gram + gram.T) / 2)
    # The Gram matrix squares the range of sizes, so components that rounding has blurred get a pass of their own.
    blurred = 1e-14 * energies[-1] > cut**2
    sure = energies > (1e-10 * energies[-1] if blurred else cut**2)
    strong, energies = columns @ mixes[:, sure][:, ::-1], energies[sure][::-1]
    if not blurred or sure.all():
        return strong, energies
    weak = columns @ mixes[:, ~sure]
    overlap = (strong.T @ (metric @ weak) + (metric @ strong).T @ weak) / (2 * unit * energies[:, None])
    weak, faint = principal(weak - strong @ overlap, metric, unit, cut)
    return np.hstack((strong, weak)), np.append(energies, faint)


def _snapshots(flows: Sequence[tuple[Transport, Scales]]) -> Iterator[np.ndarray]:
    """Responses at the slowest flow and at each one that differs enough from the last."""
    chosen = [flows[0]]
    for own in flows[1:]:
        if own is flows[-1] or own[1].flush < chosen[-1][1].flush / 2.5:
            chosen.append(own)
    left = [_left_behind(*own) for own in chosen] if len(chosen) > 1 else []
    for k, (fine, scales) in enumerate(chosen):
        yield from _responses(fine, scales, [own for j, own in enumerate(left) if j != k])


def _left_behind(fine: Transport, scales: Scales) -> np.ndarray:
    """Fields that a flow may hand to the next: those of the inlet and of whole sensors, at several ages."""
    wall = fine.wall
    sinks = scales.flux * (wall.trace.T @ (wall.means.T * wall.sensor_areas)).toarray()
    sources, fields = np.column_stack((fine.load, sinks)), []
    for frequency in frequencies_over(0.5 * min(scales.settle, scales.flush), scales.settle):
        own = factorised(fine.operator + frequency * fine.mass)(sources.copy())
        # However long a sink works, it can only empty the liquid.
        fields.append(own / np.append(1.0, np.maximum(np.abs(wall.trace @ own[:, 1:]).max(axis=0), 1.0)))
    return principal(np.hstack(fields), fine.mass, wall.sensor_areas.min(), 1e-2)[0]


def frequencies_over(slowest: float, fastest: float) -> np.ndarray:
    return np.geomspace(slowest, fastest, int(1.5 * np.log10(fastest / slowest)) + 2)


def _responses(fine: Transport, scales: Scales, left: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    """Weighted frequency responses as columns, some at a time.

    They are to the inlet, to each wall node, and to the fields that other flows have `left`.
    """
    frequencies = frequencies_over(0.5 * min(scales.settle, scales.flush), 10 * scales.haste * scales.settle)
    trace = fine.wall.trace.tocoo()
    rows, inputs, sinks = trace.col, trace.row + 1, scales.flux * fine.wall.areas[trace.row] * trace.data
    count = 1 + len(fine.wall.areas)
    for frequency in (0.0, *frequencies):
        weight = (1 + frequency / (scales.haste * scales.settle)) ** -2  # sensors integrate, and so ignore ripples
        # A little damping keeps pure delays, which ring at every frequency, from filling the basis.
        solve = factorised(fine.operator + (0.3 + 1j) * frequency * fine.mass)
        for first in range(0, count, _COLUMNS_AT_ONCE):
            sources = np.zeros((len(fine.load), min(_COLUMNS_AT_ONCE, count - first)), complex)
            chosen = (inputs >= first) & (inputs < first + _COLUMNS_AT_ONCE)
            sources[rows[chosen], inputs[chosen] - first] = sinks[chosen]
            if first == 0:
                sources[:, 0] = fine.load
            responses = weight * solve(sources)
            if first == 0 and frequency:
                responses = np.hstack((responses, *_derivatives(fine, solve, responses[:, :1], scales.haste)))
            yield responses
        for fields in left if frequency else ():
            yield weight * frequency * solve((fine.mass @ fields).astype(complex))


def _derivatives(fine: Transport, solve: Solve, response: np.ndarray, haste: float) -> Iterator[np.ndarray]:
    """Of the response to the inlet by the frequency, which cost no further factorisation.

    A few frequencies cannot pin down a front's delay. These weigh heavily, since its faint tail can fill a surface.
    """
    size = 10 * haste * np.linalg.norm(response)
    for _ in range(round(3 * np.log(haste))):
        response = solve(fine.mass @ response)
        response *= size / (np.linalg.norm(response) or 1.0)
        yield response

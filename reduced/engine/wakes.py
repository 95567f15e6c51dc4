"""A chip at its flow rates, as the field that the inlet brings, less the wake of each sensor.

Transport is linear, so each of these is reduced by itself, in a basis that holds a constant and so conserves mass. A
wake is read only at the sensors that it reaches. The cost of a step then grows with the number of sensors, and not with
its square.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...model.errors import SolveError
from ...numerics.transport import Matrix, Transport, Wall
from ..chip.matrices import Solve, factorised
from ..projection import Scales, frequencies_over, principal

#: A wake is not read where it is under this share of what may be neglected.
_FAINT = 0.01


class Wakes(NamedTuple):
    """For each field and flow rate, a wake obeys dx/dt = -transport x - sinks^T R, as in `Blocks`.

    The inlet's field obeys dx/dt = load * level - supply x. A field's states are those of each wake, and then these.
    """

    transport: np.ndarray  # [field, flow, sensor, state, state]
    sinks: np.ndarray  # [field, flow, sensor, node, state]
    probes: np.ndarray  # [field, node, link, state]: a wake at the nodes of a sensor
    sources: np.ndarray  # [link]: whose wake. Each sensor's links start with its own
    starts: np.ndarray  # [sensor, and one more]: its first link
    order: np.ndarray  # of the sensors, with those first that starve others
    mutual: bool  # whether a sensor starves one that is before it in that order
    supply: np.ndarray  # [field, flow, state, state]
    load: np.ndarray  # [field, flow, state]
    reach: np.ndarray  # [field, node, state]: the inlet's field at every node
    uniform: np.ndarray  # [field, 1, state]: of a field that is 1 everywhere
    sensors: np.ndarray
    shares: np.ndarray
    length: float


class Field(NamedTuple):
    """One solute's or mobile species' part of `Wakes`, with its probes by (sensor, source)."""

    transport: np.ndarray
    sinks: np.ndarray
    probes: dict[tuple[int, int], np.ndarray]
    supply: np.ndarray
    load: np.ndarray
    reach: np.ndarray
    uniform: np.ndarray


class _Responses:
    """Of a solute at each of its flows and at a few frequencies, weighted by how much of them a sensor sees."""

    def __init__(self, flows: Sequence[tuple[Transport, Scales]]) -> None:
        self._flows = flows
        self._solves: list[list[tuple[float, Solve]]] = []
        for fine, scales in flows:
            rates = frequencies_over(0.5 * min(scales.settle, scales.flush), 5 * scales.haste * scales.settle)
            shifted = [(own, factorised(fine.operator + fine.mass * ((0.3 + 1j) * own))) for own in rates]
            self._solves.append([(0.0, factorised(fine.operator)), *shifted])

    def to(self, sources: Sequence[np.ndarray], slopes: int = 0) -> np.ndarray:
        """As columns, from each flow's `sources`, with some of their derivatives by the frequency."""
        found, left = [], list[list[np.ndarray]]()
        for (fine, scales), solves, own in zip(self._flows, self._solves, sources, strict=True):
            left.append([])
            for rate, solve in solves:
                response = solve(own)
                # However long a sink works, it can only empty the liquid.
                whole = response.sum(axis=1).real
                response /= max(1.0, np.abs(fine.wall.trace @ whole).max())
                left[-1].append(response.sum(axis=1).real)
                for _ in range(1 + slopes * bool(rate)):
                    found.append(response * self._weight(rate, scales))
                    response = solve(fine.mass @ response) * rate if slopes else response
        for k, ((fine, scales), solves) in enumerate(zip(self._flows, self._solves, strict=True)):
            if others := [field for j, own in enumerate(left) if j != k for field in own]:
                handed = fine.mass @ np.column_stack(others)
                found += [solve(handed) * rate * self._weight(rate, scales) for rate, solve in solves[1:]]
        return np.hstack([part for own in found for part in (own.real, own.imag) if part.any()])

    @staticmethod
    def _weight(rate: float, scales: Scales) -> float:
        usual = scales.settle if scales.still else min(scales.settle, 3 * scales.flush)
        return (1 + rate / (scales.haste * usual)) ** -1.5


def solute(
    flows: Sequence[tuple[Transport, Scales]], wall: Wall, films: np.ndarray, neglect: float, like: Field | None = None
) -> Field:
    """`films` is each flow's and sensor's flux to a perfect sink. With `like`, it has the same states and links."""
    flows = [(replace(fine, wall=wall), scales) for fine, scales in flows]
    (first, scales), count, responses = flows[0], len(wall.sensor_areas), _Responses(flows)
    nodes, units = len(wall.areas) // count, films[0] * wall.sensor_areas
    metric, modes, needed, reached = first.operator + first.mass * scales.flush, [], 0, []
    sinks = [
        (wall.trace[k * nodes : (k + 1) * nodes].T * own).toarray for k, own in enumerate(np.split(wall.areas, count))
    ]
    for k, loads in enumerate(sinks):
        columns = responses.to([own * loads() for own in films[:, k]])
        kept, energies = principal(columns, metric, units[k], neglect / 30)
        modes.append(kept)
        needed = max(needed, int(np.sum(energies > neglect**2)))
        felt = np.sqrt(wall.means @ ((wall.trace @ kept) ** 2).sum(axis=1))
        reached += [(j, k) for j in np.flatnonzero(felt >= _FAINT * neglect * felt[k]).tolist()]

    states, links = like.transport.shape[-1] if like else 1 + needed, list(like.probes) if like else reached
    systems, probes = [], dict[tuple[int, int], np.ndarray]()
    for k, (own, loads) in enumerate(zip(modes, sinks, strict=True)):
        basis = _basis(first, own, states)
        systems.append([_projected(fine, basis, loads()) for fine, _ in flows])
        seen = (wall.trace @ basis).reshape(count, nodes, -1)
        probes |= {link: seen[link[0]].copy() for link in links if link[1] == k}

    columns = responses.to([fine.load[:, None] for fine, _ in flows], slopes=1 + round(np.log2(scales.haste)))
    kept, energies = principal(columns, metric, first.load @ first.uniform + units.sum(), neglect / 30)
    basis = _basis(first, kept, like.supply.shape[-1] if like else 1 + int(np.sum(energies > neglect**2)))
    supply, load = zip(*(_projected(fine, basis, fine.load[:, None]) for fine, _ in flows), strict=True)
    transport, uptake = (np.array([[own[k] for own in row] for row in systems]).swapaxes(0, 1) for k in range(2))
    uniform = np.linalg.lstsq(basis, first.uniform)[0]
    return Field(transport, uptake, probes, np.array(supply), np.array(load)[:, 0], wall.trace @ basis, uniform)


def _basis(fine: Transport, modes: np.ndarray, states: int) -> np.ndarray:
    """A constant and the first modes, scaled so that a state's norm is the field's root mean square."""
    padded = np.pad(np.column_stack((fine.uniform, modes)), ((0, 0), (0, states)))
    basis = np.linalg.qr(padded[:, :states])[0]
    gram = basis.T @ (fine.mass @ basis) / (fine.volume @ fine.uniform)
    sizes, axes = np.linalg.eigh((gram + gram.T) / 2)
    return basis @ (axes / np.sqrt(np.abs(sizes)))


def _projected(fine: Transport, basis: np.ndarray, loads: Matrix) -> tuple[np.ndarray, np.ndarray]:
    mass = basis.T @ (fine.mass @ basis)
    transport = np.linalg.solve(mass, basis.T @ (fine.operator @ basis))
    rates = np.linalg.eigvals(transport)
    if rates.real.min() < -1e-12 * np.abs(rates).max():
        raise SolveError("The chip's projected model is not stable at this flow rate and diffusivity. Use --model fem.")
    return transport, np.linalg.solve(mass, basis.T @ loads).T


def mobile(diffusion: np.ndarray, flows: int) -> Field:
    """A species whose states are its values at the nodes, and which obeys du/dt = -diffusion[sensor] u - R."""
    count, nodes, _ = diffusion.shape
    return Field(
        np.tile(diffusion, (flows, 1, 1, 1)),
        np.tile(np.eye(nodes), (flows, count, 1, 1)),
        {(k, k): np.eye(nodes) for k in range(count)},
        np.zeros((flows, 0, 0)),
        np.zeros((flows, 0)),
        np.zeros((count * nodes, 0)),
        np.zeros(0),
    )


def joined(fields: Sequence[Field], wall: Wall, length: float) -> Wakes:
    """Fields with fewer states than the others are padded with some that stay at zero."""

    def stacked(parts: Sequence[np.ndarray]) -> np.ndarray:
        shape = np.max([own.shape for own in parts], axis=0)
        return np.array([np.pad(own, np.outer(shape - own.shape, [0, 1])) for own in parts])

    transport, sinks, supply, load, reach, uniform = (
        np.ascontiguousarray(stacked([getattr(own, name) for own in fields]))
        for name in ("transport", "sinks", "supply", "load", "reach", "uniform")
    )
    count, strengths = len(wall.sensor_areas), np.zeros((len(wall.sensor_areas),) * 2)
    links = sorted(
        {link for own in fields for link in own.probes}, key=lambda link: (link[0], link[0] != link[1], link)
    )
    blank = [np.zeros_like(own.probes[0, 0]) for own in fields]
    probes = stacked(
        [np.array([own.probes.get(link, zero) for link in links]) for own, zero in zip(fields, blank, strict=True)]
    )
    targets, sources = np.ascontiguousarray(np.transpose(links))
    steady = np.linalg.solve(fields[0].transport[0], fields[0].sinks[0].sum(axis=1)[..., None])
    for (target, source), own in fields[0].probes.items():
        strengths[target, source] = np.abs(own @ steady[source]).mean()
    order = np.argsort((strengths > strengths.T).sum(axis=1), kind="stable")
    places = np.argsort(order)
    return Wakes(
        transport,
        sinks,
        np.ascontiguousarray(probes.swapaxes(1, 2)),
        sources,
        np.searchsorted(targets, np.arange(count + 1)),
        order,
        bool((places[sources] > places[targets]).any()),
        supply,
        load,
        reach,
        np.pad(uniform, ((0, 0), (count * transport.shape[-1], 0)))[:, None],
        wall.sensors,
        wall.shares,
        length,
    )

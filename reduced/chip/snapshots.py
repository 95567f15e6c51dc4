"""Fields that a chip may come to hold, whatever its chemistry and protocol.

Each solves the transport at one flow rate, diffusivity and rate of change, over sensors that take up the solute at
random. All sensors are tried at once, so the number of solves does not grow with theirs.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.stats import qmc

from ...model.geometry.channel import Channel
from ...model.surrogate import Reach
from ...numerics.forecast.forecast import film_coefficients
from ...numerics.runtime.mpi import total
from ...numerics.transport import Anchor, Anchored, Reducible
from ..projection import Scales

#: How many fields each matrix gives.
EACH = 4
#: Sensors take far less from still liquid, so its fields would count for too little.
_STILL_WEIGHT = 3.0


def at(channel: Channel, flow_rate: float, diffusivity: float) -> Channel:
    """A steady channel from which to judge lengths and times."""
    velocity = max(flow_rate / (channel.width * channel.height), diffusivity / channel.length)
    return replace(channel.regimes[0], mean_velocity=velocity, diffusivity=diffusivity)


def schedule(rounds: int, reach: Reach) -> list[tuple[bool, float | None]]:
    """For each round, whether it has settled; and if it is in still liquid, how fast it changes, from 0 to 1.

    A round in still liquid follows a settled one in a flow, and takes over its wakes.
    """
    plan: list[tuple[bool, float | None]] = [(k % 2 == 0, None) for k in range(rounds)]
    count = max(6, rounds // 2) * reach.still
    for k in reversed(range(count)):
        plan.insert(1 + k * rounds // count, (False, (k + 1) / count))
    return plan


def fields(
    fine: Reducible, family: Anchored, channel: Channel, reach: Reach, rounds: int, accuracy: float
) -> Iterator[np.ndarray]:
    """`EACH` for each round of the `schedule`, of a size that goes with their weight."""
    wall, rng, plan = fine.wall, np.random.default_rng(rounds), schedule(rounds, reach)
    unknowns, count = wall.trace.indices, len(wall.sensor_areas)
    first = sum(fine.comm.allgather(len(fine.points))[: fine.comm.rank])
    places = _standardised(fine, fine.points[unknowns])
    depth, like = np.zeros(len(unknowns)), family.anchors[0].mass
    # All have one pattern, so their entries can be blended as plain arrays.
    plain = [Anchor(own.mass.data, own.carrying.data, own.spreading.data, own.outflow) for own in family.anchors]
    entries = replace(family, anchors=plain)
    rows = np.repeat(np.arange(like.shape[0], dtype=np.int32), np.diff(like.indptr))
    diagonal = np.flatnonzero(like.indices == first + rows)[unknowns]

    def filled(values: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((values, like.indices, like.indptr), like.shape)

    def pattern() -> np.ndarray:
        """Smooth on each sensor, and mostly a function of how deep a node lies in the depleted layer."""
        terms = np.column_stack((np.ones(len(depth)), depth, depth**2, depth**3, places, places * depth[:, None]))
        sizes = [1, 0.5, 0.2, 0.05, *[0.1] * places.shape[1], *[0.03] * places.shape[1]]
        return (terms * (sizes * rng.normal(size=(count, len(sizes))))[wall.sensors]).sum(axis=1)

    draws, wakes = qmc.Halton(4, rng=rng).random(len(plan)), np.zeros(0)
    for number, ((settled, pause), (speed, spread, haste, grip)) in enumerate(zip(plan, draws, strict=True)):
        # The ends of a range are the hardest to reach from within.
        rate, diffusivity = (
            low * (high / low) ** (0.5 - 0.5 * np.cos(np.pi * share))
            for (low, high), share in ((reach.flow_rates, speed), (reach.diffusivities, spread))
        )
        rate, haste = (rate, haste) if pause is None else (0.0, pause)
        steady = at(channel, rate, diffusivity)
        scales, films = Scales.of(steady), film_coefficients(steady)[wall.sensors] / fine.length
        slowest = min(scales.settle, scales.flush)
        shift = 0.0 if settled else slowest * (4 * scales.settle / slowest) ** haste
        # From bare to a perfect sink, and on some sensors with a front of saturation.
        robin = films * 10 ** (-0.5 + 2.2 * (grip + 0.3 * rng.random(count)))[wall.sensors] * (number > 0)
        robin /= 1 + np.exp(-5 * (depth - rng.uniform(-5, 1, count)[wall.sensors]))
        mass, operator = (filled(own) for own in entries.at(rate, diffusivity)[:2])
        matrix = filled(operator.data + shift * mass.data)
        np.add.at(matrix.data, diagonal, wall.areas * robin)
        with fine.solver(matrix, accuracy) as solve:
            found: list[np.ndarray] = []
            for k in range(EACH):
                if shift and k < 2:
                    # A front from the inlet; then its change with the shift, or what becomes of another flow's wakes.
                    left = fine.comm.allgather(found[0] if rate else wakes) if k else [np.ones(mass.shape[1])]
                    whole = np.concatenate(left)
                    found.append(solve(shift * (mass @ whole) if k else operator @ whole))
                else:
                    even = not k or (k == 2 and not rate)
                    found.append(solve(wall.trace.T @ (wall.areas * (films + robin) * (1.0 if even else pattern()))))
                    if not number and not k:
                        depth = _standardised(fine, found[0][unknowns, None])[:, 0]
                yield found[-1] / (1 + shift / scales.settle) * (1.0 if rate else _STILL_WEIGHT)
        wakes = found[0] if settled else wakes


def _standardised(fine: Reducible, values: np.ndarray) -> np.ndarray:
    """[node, column], less each sensor's mean and over its spread."""
    wall = fine.wall
    apart = values - total(fine.comm, wall.means @ values)[wall.sensors]
    spread = np.sqrt(total(fine.comm, wall.means @ (apart**2).sum(axis=1)))
    return apart / (spread[wall.sensors, None] + 1e-300)

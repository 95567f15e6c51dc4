"""Training fields for a chip's stored reduction: what the chamber may come to hold, under any chemistry or protocol.

Training goes in rounds. Each draws a flow rate and a diffusivity from the valid range, a real shift s that stands for a
rate of change, and a Robin coefficient k at each wall node that stands for the chemistry. It then solves

    (A + s M + diag(areas k)) x = f

for four loads f, where A is the operator and M the mass matrix. In a steady round s is 0, and the loads are one even
sink and three sinks of random shape. In a transient round they are the inlet, the derivative of its response by s, and
two sinks of random shape. A round in still liquid has the inlet, the wakes that the last steady round left, an even
sink and a random one.

A wall node's *depth* is the depletion that even sinks cause there, standardised over its sensor. It is low at the
leading edge. Random sinks and fronts of saturation are mostly functions of it.

All sensors are tried at once, so the number of solves does not grow with theirs. The draws come from a Halton sequence
and a generator with a fixed seed, so a reduction can be repeated. Their ranges and the weights are empirical: a coarser
reduction measures the error that they leave.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.stats import qmc

from ...model.geometry.channel import Channel
from ...model.surrogate import Span, ValidRange
from ...numerics.forecast.forecast import film_coefficients
from ...numerics.runtime.mpi import sum_over_ranks
from ...numerics.transport import Anchor, AnchoredTransport, Reducible
from ..projection import Scales

#: How many fields each round's matrix gives.
FIELDS_PER_ROUND = 4
#: Still liquid gets half as many rounds as flowing liquid, but at least this many.
_FEWEST_STILL_ROUNDS = 6
#: Sensors take far less from still liquid, so its fields would count for too little without this weight.
_STILL_WEIGHT = 3.0
#: The largest shift, in rates at which the depleted layer forms.
_FASTEST_SHIFT = 4

#: A sensor's Damkohler number is 10 ** (lowest + decades * (round's draw + scatter * sensor's own draw)), with both
#: draws from 0 to 1.
_LOWEST_LOG_DAMKOHLER = -0.5
_DAMKOHLER_DECADES = 2.2
_DAMKOHLER_SCATTER = 0.3
#: A front of saturation lies at a standardised depth in this range, mostly before the sensor, and is this steep.
_SATURATION_DEPTHS = (-5, 1)
_SATURATION_STEEPNESS = 5
#: The standard deviations of a random sink's terms: the powers 0 to 3 of the depth, each coordinate, and each
#: coordinate times the depth.
_DEPTH_TERM_SIZES = (1, 0.5, 0.2, 0.05)
_POSITION_TERM_SIZE = 0.1
_MIXED_TERM_SIZE = 0.03


class Round(NamedTuple):
    """The kind of one training round."""

    is_steady: bool
    #: None in a flow. In still liquid, where the shift lies between the slowest (0) and the fastest (1).
    still_shift: float | None = None


def steady_channel(channel: Channel, flow_rate: float, diffusivity: float) -> Channel:
    """Return the channel at a flow rate in m^3/s and a diffusivity in m^2/s, from which to judge lengths and times.

    In nearly still liquid, its velocity is that at which diffusion crosses the chamber.
    """
    velocity = max(flow_rate / (channel.width * channel.height), diffusivity / channel.length)
    return replace(channel.regimes[0], mean_velocity=velocity, diffusivity=diffusivity)


def training_schedule(flowing_rounds: int, valid_range: ValidRange) -> list[Round]:
    """List the rounds. Those in a flow are steady and transient in turn, starting with a steady one.

    If the range includes still liquid, rounds in it are spread among them. Each takes over the wakes of the last steady
    round.
    """
    schedule = [Round(is_steady=k % 2 == 0) for k in range(flowing_rounds)]
    if valid_range.still:
        still_rounds = max(_FEWEST_STILL_ROUNDS, flowing_rounds // 2)
        for k in reversed(range(still_rounds)):
            still_round = Round(is_steady=False, still_shift=(k + 1) / still_rounds)
            schedule.insert(1 + k * flowing_rounds // still_rounds, still_round)
    return schedule


def training_fields(
    fine: Reducible,
    anchored: AnchoredTransport,
    channel: Channel,
    valid_range: ValidRange,
    flowing_rounds: int,
    accuracy: float,
) -> Iterator[np.ndarray]:
    """Yield `FIELDS_PER_ROUND` fields for each round of the schedule, each scaled by its weight.

    All ranks call it together, and each gets the fields at its own unknowns. `anchored` holds the matrices of `fine`,
    and `accuracy` is the relative tolerance of the linear solves.
    """
    schedule = training_schedule(flowing_rounds, valid_range)
    generator = np.random.default_rng(flowing_rounds)
    # Four numbers for each round: for the flow rate, the diffusivity, the shift and the uptake.
    draws = qmc.Halton(4, rng=generator).random(len(schedule))
    matrices = _Matrices(fine, anchored)
    sensors = _RandomSensors(fine, generator)
    last_wakes = np.zeros(0)

    for number, (kind, draw) in enumerate(zip(schedule, draws, strict=True)):
        rate_draw, diffusivity_draw, shift_draw, uptake_draw = draw
        flow_rate = _sample_span(valid_range.flow_rates, rate_draw)
        diffusivity = _sample_span(valid_range.diffusivities, diffusivity_draw)
        if kind.still_shift is not None:
            flow_rate, shift_draw = 0.0, kind.still_shift
        steady = steady_channel(channel, flow_rate, diffusivity)
        scales = Scales.of(steady)
        slowest = min(scales.settling_rate, scales.flushing_rate)
        shift = 0.0 if kind.is_steady else slowest * (_FASTEST_SHIFT * scales.settling_rate / slowest) ** shift_draw

        films = film_coefficients(steady)[fine.wall.sensors] / fine.length
        robin = sensors.robin_coefficients(films, uptake_draw)
        if number == 0:
            # The first round measures the depth, for which the sensors must be bare.
            robin = np.zeros_like(robin)
        sink_strengths = fine.wall.areas * (films + robin)
        mass, operator, matrix = matrices.assemble(flow_rate, diffusivity, shift, robin)

        with fine.solver(matrix, accuracy) as solve:
            if kind.is_steady:
                last_wakes = solve(fine.wall.trace.T @ sink_strengths)
                if number == 0:
                    sensors.measure_depth(last_wakes)
                fields = [last_wakes]
            else:
                # The inlet's load is A times a uniform field, since that field is steady under a level of 1.
                front = solve(operator @ np.ones(mass.shape[1]))
                # Next is the front's change with the shift, or in still liquid what becomes of a flow's wakes.
                initial_field = np.concatenate(fine.comm.allgather(front if flow_rate else last_wakes))
                fields = [front, solve(shift * (mass @ initial_field))]
                if not flow_rate:
                    fields.append(solve(fine.wall.trace.T @ sink_strengths))
            while len(fields) < FIELDS_PER_ROUND:
                fields.append(solve(fine.wall.trace.T @ (sink_strengths * sensors.sink_shape())))

        weight = 1.0 if flow_rate else _STILL_WEIGHT
        for field in fields:
            yield field / (1 + shift / scales.settling_rate) * weight


def _sample_span(span: Span, draw: float) -> float:
    """Map a draw from 0 to 1 into the span, on a log scale that crowds toward its ends.

    The ends of a range are the hardest to reach from within.
    """
    low, high = span
    return low * (high / low) ** (0.5 - 0.5 * np.cos(np.pi * draw))


class _RoundMatrices(NamedTuple):
    """This rank's rows of one round's matrices."""

    mass: sparse.csr_array  # M
    operator: sparse.csr_array  # A
    system: sparse.csr_array  # A + s M + diag(areas k)


class _Matrices:
    """Assembles each round's matrices. All anchors share a sparsity pattern, so their entries blend as arrays."""

    def __init__(self, fine: Reducible, anchored: AnchoredTransport) -> None:
        pattern = anchored.anchors[0].mass
        self._pattern = pattern
        self._wall_areas = fine.wall.areas
        entries = [
            Anchor(mass.data, advection.data, diffusion.data, outflow)
            for mass, advection, diffusion, outflow in anchored.anchors
        ]
        self._entries = replace(anchored, anchors=entries)

        # Columns are numbered over all ranks, and rows only on this one.
        first_unknown = sum(fine.comm.allgather(len(fine.points))[: fine.comm.rank])
        rows = np.repeat(np.arange(pattern.shape[0], dtype=np.int32), np.diff(pattern.indptr))
        self._wall_diagonal = np.flatnonzero(pattern.indices == first_unknown + rows)[fine.wall.trace.indices]

    def assemble(self, flow_rate: float, diffusivity: float, shift: float, robin: np.ndarray) -> _RoundMatrices:
        """Blend the anchors, and add the shift in 1/s and the Robin coefficients [wall node]."""
        mass, operator, _ = self._entries.at(flow_rate, diffusivity)
        system = operator + shift * mass
        np.add.at(system, self._wall_diagonal, self._wall_areas * robin)
        return _RoundMatrices(self._with_pattern(mass), self._with_pattern(operator), self._with_pattern(system))

    def _with_pattern(self, entries: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((entries, self._pattern.indices, self._pattern.indptr), self._pattern.shape)


class _RandomSensors:
    """Draws what the sensors take up, at this rank's wall nodes. Every rank makes the same draws."""

    def __init__(self, fine: Reducible, generator: np.random.Generator) -> None:
        self._fine = fine
        self._generator = generator
        self._sensor_count = len(fine.wall.sensor_areas)
        self._wall_unknowns = fine.wall.trace.indices
        self._positions = self._standardised(fine.points[self._wall_unknowns])
        self._depth = np.zeros(len(self._wall_unknowns))

    def measure_depth(self, wakes: np.ndarray) -> None:
        """Note how deep each node lies in the depleted layer, from the steady `wakes` [unknown] of even sinks."""
        self._depth = self._standardised(wakes[self._wall_unknowns, None])[:, 0]

    def robin_coefficients(self, films: np.ndarray, uptake_draw: float) -> np.ndarray:
        """Draw k at each node: from nearly bare to a perfect sink, and on some sensors with a front of saturation.

        `films` is the flux to a perfect sink at each node, and `uptake_draw`, from 0 to 1, is shared by all sensors.
        """
        sensors = self._fine.wall.sensors
        uptakes = uptake_draw + _DAMKOHLER_SCATTER * self._generator.random(self._sensor_count)
        robin = films * 10 ** (_LOWEST_LOG_DAMKOHLER + _DAMKOHLER_DECADES * uptakes)[sensors]
        front_depths = self._generator.uniform(*_SATURATION_DEPTHS, self._sensor_count)
        return robin / (1 + np.exp(-_SATURATION_STEEPNESS * (self._depth - front_depths[sensors])))

    def sink_shape(self) -> np.ndarray:
        """Draw a shape [wall node] that is smooth on each sensor, and mostly a function of the depth."""
        depth, positions = self._depth, self._positions
        dimensions = positions.shape[1]
        terms = np.column_stack((np.ones(len(depth)), depth, depth**2, depth**3, positions, positions * depth[:, None]))
        sizes = [*_DEPTH_TERM_SIZES, *[_POSITION_TERM_SIZE] * dimensions, *[_MIXED_TERM_SIZE] * dimensions]
        coefficients = sizes * self._generator.normal(size=(self._sensor_count, len(sizes)))
        return (terms * coefficients[self._fine.wall.sensors]).sum(axis=1)

    def _standardised(self, values: np.ndarray) -> np.ndarray:
        """Take each sensor's mean from `values` [wall node, column], and divide by their root mean square distance."""
        comm, wall = self._fine.comm, self._fine.wall
        centred = values - sum_over_ranks(comm, wall.means @ values)[wall.sensors]
        spread = np.sqrt(sum_over_ranks(comm, wall.means @ (centred**2).sum(axis=1)))
        return centred / (spread[wall.sensors, None] + 1e-300)

"""A measured run, the case that describes it, and runs that follow each other on one surface."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...model.case import Case, Film
from ...model.errors import InputError
from ...model.geometry.channel import Channel
from ...model.protocol import Inlet, Program
from ...model.response import Curve


@dataclass(frozen=True)
class Run:
    """The curves of one injection, each with its sensor, all in one unit.

    `concentration` is its highest level in mol/m^3, or None if unknown. An `inlet` or a `flow_rate` replaces the
    case's. With an `origin`, which is its time 0 on a clock that runs share, it starts from the surface that the
    runs before it on the same `surface` left.
    """

    name: str
    curves: tuple[Curve, ...]
    concentration: float | None = None
    sample: str | None = None
    inlet: Inlet | None = None
    flow_rate: float | None = None
    origin: float | None = None
    surface: str | None = None

    def thinned(self, samples: int) -> "Run":
        """About this many samples of each curve."""
        pairs = ((curve, max(1, len(curve.times) // samples)) for curve in self.curves)
        return replace(self, curves=tuple(replace(c, times=c.times[::k], values=c.values[::k]) for c, k in pairs))

    def case(self, case: Case) -> Case:
        """The case as this run went."""
        level = case.concentration if self.concentration is None else self.concentration
        shape = self.inlet or case.inlet
        case = replace(case, inlet=Inlet(level, shape.starts, shape.fractions, shape.initial))
        return at_flow_rate(case, self.flow_rate) if self.flow_rate else case


def at_flow_rate(case: Case, rate: float) -> Case:
    """A film's coefficients go with the cube root of the rate, as in Leveque's layer."""
    if isinstance(channel := case.transport, Channel):
        return replace(case, transport=replace(channel, mean_velocity=rate / (channel.width * channel.height)))
    factor = float(np.cbrt(rate / (case.fit.flow_rate or rate)))
    solutes = tuple(replace(own, transport=factor * own.transport) for own in case.solutes)
    return replace(case, transport=Film(factor * channel.coefficient), solutes=solutes)


def chained(cases: Sequence[Case], origins: Sequence[float]) -> Case:
    """The last case, with the steps of all, each from its origin to the next. The first origin is time 0."""
    last, offsets = cases[-1], np.array(origins) - origins[0]
    lengths = [*np.diff(offsets), np.inf]

    def steps(programs: Sequence[Inlet | Program], scales: Sequence[float]) -> tuple[list[float], list[float]]:
        rows = [
            (float(offset + start), scale * fraction)
            for own, scale, offset, length in zip(programs, scales, offsets, lengths, strict=True)
            for start, fraction in zip(own.starts, own.fractions, strict=True)
            if start < length
        ]
        return [start for start, _ in rows], [level for _, level in rows]

    inlets = [
        Inlet.from_levels(*steps(own, [inlet.concentration for inlet in own]), own[0].initial * own[0].concentration)
        for own in zip(*(case.inlets for case in cases), strict=True)
    ]
    transport = last.transport
    if isinstance(transport, Channel):
        starts, velocities = steps([own.program for own in cases], [own.channel.mean_velocity for own in cases])
        transport = replace(transport, mean_velocity=max(velocities), program=Program.from_rates(starts, velocities))
    end = float(offsets[-1] + last.end)
    solutes = tuple(replace(own, inlet=inlet) for own, inlet in zip(last.solutes, inlets[1:], strict=True))
    return replace(last, transport=transport, inlet=inlets[0], solutes=solutes, end=end)


def surfaces(case: Case, runs: Sequence[Run]) -> list[list[int]]:
    """The runs that follow each other on each surface, in order. A run with no origin has one to itself."""
    found: dict[object, list[int]] = {}
    for k in sorted(range(len(runs)), key=lambda k: runs[k].origin or 0.0):
        found.setdefault(k if runs[k].origin is None else runs[k].surface, []).append(k)
    if isinstance(case.transport, Film) and any(len({runs[k].flow_rate for k in own}) > 1 for own in found.values()):
        raise InputError(
            "--carry-over over runs at several flow rates needs a case with a chamber. Drop one of the two."
        )
    return list(found.values())


def in_sequence(runs: Sequence[Run]) -> list[Run]:
    """With origins: those that the files state, or else such that each run starts where the one before it ends."""
    stated, ends, found = [run.curves[0].stated for run in runs], dict[str | None, float](), []
    clocked = all(own.origin is not None for own in stated) and len({(s.probe, s.origin) for s in stated}) == len(runs)
    for run, own in zip(runs, stated, strict=True):
        first, last = min(c.times[0] for c in run.curves), max(c.times[-1] for c in run.curves)
        surface = own.probe if clocked or own.probe == own.sample else None
        origin = own.origin if clocked else ends.get(surface, 0.0) - min(first, 0.0)
        ends[surface] = (origin or 0.0) + last
        found.append(replace(run, origin=float(origin or 0.0), surface=surface))
    return found

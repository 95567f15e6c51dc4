"""A measured run, the case that describes it, and runs that follow each other on one surface."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...model.case import Case, Film
from ...model.errors import InputError
from ...model.geometry.channel import Channel
from ...model.parameters import on_sensor, with_parameters
from ...model.protocol import Inlet, Program
from ...model.response import Curve


@dataclass(frozen=True)
class Run:
    """The measured curves of one injection, and what is known of how it went.

    Attributes:
        name: What results call the run.
        curves: Its curves, each with its sensor, all in one unit.
        concentration: The analyte's highest level in mol/m^3, or None if that is unknown.
        sample: The name of the sample, if the data give one.
        inlet: The steps of the inlet, if they replace the case's.
        flow_rate: The flow rate in m^3/s, if it replaces the case's.
        origin: The run's time 0 in s, on a clock that runs share. With an origin, it starts from the state that the
            runs before it on the same surface left. Without one, it starts from a fresh surface.
        surface: The name of that surface, if there are several.
        capacity: The surface's capacity in this run, as a share of the case's.
        dilution: How many times the sample was diluted before this run.
        replicate: What a sample sheet calls this replicate of the sample.
        preceded_by: The runs just before it on its surface whose curves are not fitted, though they loaded it.
    """

    name: str
    curves: tuple[Curve, ...]
    concentration: float | None = None
    sample: str | None = None
    inlet: Inlet | None = None
    flow_rate: float | None = None
    origin: float | None = None
    surface: str | None = None
    capacity: float = 1.0
    dilution: float = 1.0
    replicate: str | None = None
    preceded_by: tuple["Run", ...] = ()

    def thinned(self, samples: int) -> "Run":
        """Return the run with each curve cut down to about this many samples, by keeping every k-th."""
        curves = []
        for curve in self.curves:
            stride = max(1, len(curve.times) // samples)
            curves.append(replace(curve, times=curve.times[::stride], values=curve.values[::stride]))
        return replace(self, curves=tuple(curves))

    def applied_to(self, case: Case) -> Case:
        """Return the case with this run's concentration, inlet, flow rate and capacity, wherever the run has them."""
        concentration = case.concentration if self.concentration is None else self.concentration
        steps = self.inlet or case.inlet
        case = replace(case, inlet=Inlet(concentration, steps.starts, steps.fractions, steps.initial))
        if self.capacity != 1:
            case = with_capacity(case, self.capacity)
        return at_flow_rate(case, self.flow_rate) if self.flow_rate else case


def at_flow_rate(case: Case, rate: float) -> Case:
    """Return the case at another flow rate, in m^3/s.

    A film's transport coefficients go with the cube root of the rate, as in Leveque's boundary layer. They stay as
    they are if the case does not say at which rate they hold.
    """
    transport = case.transport
    if isinstance(transport, Channel):
        return replace(case, transport=replace(transport, mean_velocity=rate / (transport.width * transport.height)))
    factor = float(np.cbrt(rate / (case.fit.flow_rate or rate)))
    solutes = tuple(replace(solute, transport=factor * solute.transport) for solute in case.solutes)
    return replace(case, transport=Film(factor * transport.coefficient), solutes=solutes)


def initial_densities(case: Case) -> dict[str, float]:
    """Return the initial densities above zero that a case gives, in mol/m^2, by their names as parameters."""
    network = case.network
    densities = dict(network.densities)
    for sensor, overrides in network.sensors.items():
        densities |= {on_sensor(sensor, name): overrides[name] for name in network.species if name in overrides}
    return {name: density for name, density in densities.items() if density}


def with_capacity(case: Case, share: float) -> Case:
    """Return the case with all its initial densities at this share of what they are."""
    return with_parameters(case, {name: share * density for name, density in initial_densities(case).items()})


def chain_cases(cases: Sequence[Case], origins: Sequence[float]) -> Case:
    """Join the cases of consecutive runs into one long run, whose time 0 is the first of the `origins`, in s.

    Each case's steps of the inlets and of the flow hold from its origin to the next. All else is the last case's.
    """
    last = cases[-1]
    offsets = np.array(origins) - origins[0]

    inlets = []
    for solute_inlets in zip(*(case.inlets for case in cases), strict=True):
        starts, levels = _joined_steps(solute_inlets, [inlet.concentration for inlet in solute_inlets], offsets)
        first = solute_inlets[0]
        inlets.append(Inlet.from_levels(starts, levels, first.initial * first.concentration))
    solutes = tuple(replace(solute, inlet=inlet) for solute, inlet in zip(last.solutes, inlets[1:], strict=True))

    transport = last.transport
    if isinstance(transport, Channel):
        programs = [case.program for case in cases]
        starts, velocities = _joined_steps(programs, [case.channel.mean_velocity for case in cases], offsets)
        transport = replace(transport, mean_velocity=max(velocities), program=Program.from_rates(starts, velocities))
    return replace(last, transport=transport, inlet=inlets[0], solutes=solutes, end=float(offsets[-1] + last.end))


def _joined_steps(
    programs: Sequence[Inlet | Program], scales: Sequence[float], offsets: np.ndarray
) -> tuple[list[float], list[float]]:
    """Return the starts and levels of programs laid end to end. Each has a scale, and runs from its offset on."""
    durations = [*np.diff(offsets), np.inf]
    starts = []
    levels = []
    for program, scale, offset, duration in zip(programs, scales, offsets, durations, strict=True):
        for start, fraction in zip(program.starts, program.fractions, strict=True):
            if start < duration:
                starts.append(float(offset + start))
                levels.append(scale * fraction)
    return starts, levels


def group_by_surface(case: Case, runs: Sequence[Run]) -> list[list[int]]:
    """Group the runs' indices by the surface that they share, each group in time order.

    A run with no origin has a surface to itself. Raises an InputError if the flow rate changes on one surface of a
    film, whose transport coefficient cannot change in time.
    """
    groups: dict[int | str | None, list[int]] = {}
    for k in sorted(range(len(runs)), key=lambda k: runs[k].origin or 0.0):
        surface = k if runs[k].origin is None else runs[k].surface
        groups.setdefault(surface, []).append(k)
    flow_changes = any(len({runs[k].flow_rate for k in group}) > 1 for group in groups.values())
    if isinstance(case.transport, Film) and flow_changes:
        raise InputError(
            "--carry-over over runs at several flow rates needs a case with a chamber. Drop one of the two."
        )
    return list(groups.values())


def with_origins(runs: Sequence[Run]) -> list[Run]:
    """Return the runs, each with an origin and a surface.

    The origins are those that the files state, if each run has a distinct one on its probe. Otherwise each run starts
    where the one before it on its surface ends.
    """
    statements = [run.curves[0].stated for run in runs]
    all_stated = all(stated.origin is not None for stated in statements)
    all_distinct = len({(stated.probe, stated.origin) for stated in statements}) == len(runs)
    use_stated_origins = all_stated and all_distinct

    surface_ends: dict[str | None, float] = {}
    placed = []
    for run, stated in zip(runs, statements, strict=True):
        if use_stated_origins:
            surface = stated.probe
            origin = stated.origin or 0.0
        else:
            surface = stated.probe if stated.probe == stated.sample else None
            first_time = min(curve.times[0] for curve in run.curves)
            origin = surface_ends.get(surface, 0.0) - min(first_time, 0.0)
            surface_ends[surface] = origin + max(curve.times[-1] for curve in run.curves)
        placed.append(replace(run, origin=float(origin), surface=surface))
    return placed

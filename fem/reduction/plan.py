"""The meshes and flows on which a chip is reduced. They owe nothing to a case's chemistry or protocol.

A reduction serves a valid range of flow rates and diffusivities. An *anchor* is a flow rate at which its matrices are
assembled. Those of other rates are blended from the anchors'.
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from ...model.case import Case, Solute
from ...model.geometry.channel import Channel
from ...model.protocol import Inlet, Program
from ...model.surrogate import UserMeshRecord, ValidRange
from ...numerics.forecast.forecast import Forecast, film_coefficients
from ...numerics.runtime.mpi import on_root
from ..accuracy.diagnostics import note_refined_mesh
from ..domains.domain import Domain, DomainMesh, MeshRequest
from ..domains.memory import available_memory
from ..domains.selection import chip_domain_for
from ..flow.regime import flow_measures, reynolds
from ..options import FemOptions
from .matrices import ReducibleChip

# The mesh suits sensors that could take this many times what reaches them, and so suits any chemistry.
_DAMKOHLER = 20.0
# The share by which those sensors' uptake falls as they fill, and their response time in transit times. Both are
# empirical.
_SATURATION = 0.7
_RESPONSE_TRANSITS = 10
# The margins of the sizing rules cover ranges of flow rate and of diffusivity whose ends are these factors apart.
_COVERED_FLOW_RATIO = 10
_COVERED_DIFFUSIVITY_RATIO = 4
# Under this Reynolds number, the flow is taken to have one shape at all rates.
_NEGLIGIBLE_REYNOLDS = 0.1


def anchor_rates(channel: Channel, valid_range: ValidRange, coarse: bool) -> np.ndarray:
    """Return the anchors' flow rates in m^3/s, in rising order.

    Without inertia, one serves a decade. With it there are more, and they include the range's ends. A `coarse`
    reduction then takes one fewer, so that the error of blending shows.
    """
    low, high = valid_range.flow_rates
    has_exact_flow = chip_domain_for(channel).has_exact_flow
    reynolds_number = 0.0 if has_exact_flow else reynolds(channel, high / channel.inlet_area)
    if reynolds_number < _NEGLIGIBLE_REYNOLDS or low == high:
        # The margin keeps rounding from making two decades of one.
        decades = max(1, int(np.ceil(np.log10(high / low) - 0.01)))
        return np.geomspace(low, high, 2 * decades + 1)[1::2]
    count = 1 + int(np.ceil(np.log(high / low) / np.log(_anchor_spacing(reynolds_number))))
    if coarse and count > 2:
        count -= 1
    return np.geomspace(low, high, count)


def _anchor_spacing(reynolds_number: float) -> float:
    """Return the largest ratio of neighbouring anchors' rates. It gives one, two or four anchors to a decade."""
    if reynolds_number < 1:
        return 10
    if reynolds_number < 10:
        return 3.2
    return 1.8


def is_held_back(case: Case, valid_range: ValidRange, target_error: float) -> bool:
    """Say whether the case keeps a user's mesh whose error only a reduction on a refined one can show."""
    return chip_domain_for(case.channel).is_held_back(_mesh_request(case, valid_range, target_error))


def has_shear_excess(case: Case, valid_range: ValidRange, rates: np.ndarray, record: UserMeshRecord | None) -> bool:
    """Say whether the flow of a reduction, at the anchors' `rates`, calls for thinner cells than it was given."""
    return bool(np.max(_shear_excess(chip_domain_for(_anchored_channel(case, valid_range, rates)), record)) > 1)


def error_share(
    case: Case,
    valid_range: ValidRange,
    rates: np.ndarray,
    target_error: float,
    ratio: float,
    level: int,
    compared: UserMeshRecord | None,
) -> float:
    """Return a reduction's error over its distance from the next coarser one, which had `ratio` times its target error.

    The other arguments are as `discretise_chip` takes them.
    """
    domain = chip_domain_for(_anchored_channel(case, valid_range, rates))
    request = _mesh_request(case, valid_range, target_error, _shear_excess(domain, compared))
    return domain.reduction_error_share(request, ratio, level)


def discretise_chip(
    case: Case,
    valid_range: ValidRange,
    rates: np.ndarray,
    target_error: float,
    level: int,
    comm: MPI.Comm,
    announce: bool,
    compared: UserMeshRecord | None,
) -> tuple[ReducibleChip, UserMeshRecord | None]:
    """Mesh a case's chip for a valid range and a target error, and compute its flows at the anchors' `rates`, in m^3/s.

    `level` is 0 for the coarse reduction, 1 for the first fine one, and one more for each refinement. With `announce`,
    the user is told if their mesh is cut. An `InputError` says if the reduction would not fit in memory. All ranks call
    this together.

    A user's mesh also gets a record. `compared` is that of the reduction against which this one's error is measured.
    """
    channel = _anchored_channel(case, valid_range, rates)
    domain = chip_domain_for(channel)
    options = FemOptions()
    memory = available_memory(comm)
    request = _mesh_request(case, valid_range, target_error, _shear_excess(domain, compared))

    def plan_mesh() -> DomainMesh:
        mesh = domain.reduction_mesh(request, level)
        # One more anchor is for still liquid, and all are for one solute.
        one_solute = replace(request.case, solutes=())
        domain.check_affordable(one_solute, mesh, options, comm.size, memory, anchors=len(rates) + 1)
        if announce:
            note_refined_mesh(domain.cell_counts(mesh))
        return mesh

    mesh = on_root(comm, plan_mesh)
    space = domain.space(comm, mesh, target_error, options)
    flow = flow_measures(space.flow_report(channel))
    record = comm.bcast(on_root(comm, lambda: domain.reduction_record(request, mesh, level, flow, compared)))
    return ReducibleChip(space, channel), record


def _anchored_channel(case: Case, valid_range: ValidRange, rates: np.ndarray) -> Channel:
    return _with_flows(case.channel, rates, valid_range.middle[1])


def _shear_excess(domain: Domain[DomainMesh], compared: UserMeshRecord | None) -> np.ndarray | float:
    """Judge by the flow of an earlier reduction. All have the same fastest anchor, and so has the domain."""
    return domain.shear_excess(np.array(compared.flow[1:])) if compared else 1.0


def _mesh_request(
    case: Case, valid_range: ValidRange, target_error: float, shear_excess: np.ndarray | float = 1.0
) -> MeshRequest:
    generic = _generic_case(case, valid_range)
    return MeshRequest(generic, target_error, FemOptions(), _generic_forecast(generic.channel), shear_excess)


def _with_flows(channel: Channel, rates: np.ndarray, diffusivity: float) -> Channel:
    """Return the channel with a flow program that runs through these rates, and with this diffusivity."""
    program = Program.from_rates(list(range(len(rates))), rates.tolist())
    velocity = float(rates.max()) / (channel.width * channel.height)
    return replace(channel, mean_velocity=velocity, diffusivity=diffusivity, program=program)


def _generic_case(case: Case, valid_range: ValidRange) -> Case:
    """Return a case for which to size the mesh. It is in the middle of the range, and no two of its sensors are alike.

    Where the range is wider than the rules' margins, further flow rates and a second solute stand for the rest.
    """
    slowest, fastest = valid_range.flow_rates
    middle_rate = np.geomspace(slowest, fastest, 3)[1]
    rate_factor = max(1.0, fastest / slowest / _COVERED_FLOW_RATIO) ** 0.5
    rates = middle_rate * np.array([1, 1 / rate_factor, rate_factor])

    lowest, highest = valid_range.diffusivities
    middle_diffusivity = np.sqrt(lowest * highest)
    diffusivity_factor = max(1.0, highest / lowest / _COVERED_DIFFUSIVITY_RATIO) ** 0.5
    solutes: tuple[Solute, ...] = ()
    if diffusivity_factor > 1.01:
        solutes = (Solute("", Inlet(1.0), middle_diffusivity * diffusivity_factor),)

    channel = _with_flows(case.channel, rates, middle_diffusivity / diffusivity_factor)
    network = replace(case.network, sensors={k: {"": float(k)} for k in range(case.sensor_count)})
    return replace(case, transport=channel, solutes=solutes, network=network)


def _generic_forecast(channel: Channel) -> Forecast:
    """Return a forecast for up to two solutes, of sensors that are fast but starve no other."""
    ones = np.ones(2)
    capture_velocity = _DAMKOHLER * film_coefficients(channel).max()
    response_time = _RESPONSE_TRANSITS * channel.regimes[0].transit_time
    return Forecast(ones, ones, ones, capture_velocity * ones, _SATURATION * ones, response_time, 0.0)

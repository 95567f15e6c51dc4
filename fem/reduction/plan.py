"""The meshes and flows on which a chip is reduced. They owe nothing to a case's chemistry or protocol."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...model.case import Case, Solute
from ...model.geometry.channel import Channel
from ...model.geometry.chip import Layout
from ...model.protocol import Inlet, Program
from ...model.surrogate import Reach
from ...numerics.forecast.forecast import Forecast, film_coefficients
from ...numerics.runtime.mpi import on_root
from ..domains.chip_planning import chip_mesh
from ..domains.chip_space import ChipMesh, ChipSpace, Raised
from ..domains.memory import afford, available_memory
from ..flow.regime import reynolds
from ..options import FemOptions
from .matrices import ReducibleChip

#: The mesh suits sensors that could take this many times what reaches them.
_DAMKOHLER = 20.0


def anchor_rates(channel: Channel, reach: Reach, fewer: bool) -> np.ndarray:
    """Without inertia, one serves a decade. With it, a companion's are `fewer`, so that their error shows."""
    assert channel.chip
    (low, high), form = reach.flow_rates, channel.chip.form
    inertia = (
        0.0 if isinstance(form, Layout) and form.is_straight else reynolds(channel, high / channel.chip.inlet_area)
    )
    if inertia < 0.1 or low == high:
        return np.geomspace(low, high, 2 * max(1, int(np.ceil(np.log10(high / low) - 0.01))) + 1)[1::2]
    count = 1 + int(np.ceil(np.log(high / low) / np.log(10 if inertia < 1 else 3.2 if inertia < 10 else 1.8)))
    return np.geomspace(low, high, count - 1) if fewer and count > 2 else np.geomspace(low, high, count)


def _over(channel: Channel, rates: np.ndarray, diffusivity: float) -> Channel:
    program = Program.from_rates(list(range(len(rates))), rates.tolist())
    velocity = float(rates.max()) / (channel.width * channel.height)
    return replace(channel, mean_velocity=velocity, diffusivity=diffusivity, program=program)


def _mesh(case: Case, reach: Reach, grade: float) -> tuple[Case, ChipMesh]:
    """For the middle of the reach, in which no two sensors are alike. Also the case that it was sized for."""
    (slow, fast), (least, most) = reach.flow_rates, reach.diffusivities
    # What a range has over a decade, or over a factor of four, is not left to the rules' margins.
    rates = np.geomspace(slow, fast, 3)[1] * np.array([1, 1 / (wider := max(1.0, fast / slow / 10) ** 0.5), wider])
    middle, wider = np.sqrt(least * most), max(1.0, most / least / 4) ** 0.5
    channel = _over(case.channel, rates, middle / wider)
    other = (Solute("", Inlet(1.0), middle * wider),) * (wider > 1.01)
    network = replace(case.network, sensors={k: {"": float(k)} for k in range(case.sensor_count)})
    generic = replace(case, transport=channel, solutes=other, network=network)
    ones, capture = np.ones(2), _DAMKOHLER * film_coefficients(channel).max()
    expected = Forecast(ones, ones, ones, capture * ones, 0.7 * ones, 10 * channel.regimes[0].transit_time, 0.0)
    return replace(generic, solutes=()), chip_mesh(generic, grade, FemOptions(), expected)


def reducible(case: Case, reach: Reach, rates: np.ndarray, grade: float, degree: int, comm: Any) -> ReducibleChip:
    """A mesh of the user's own gets elements of this `degree`."""
    memory = available_memory(comm)

    def plan() -> ChipMesh:
        generic, mesh = _mesh(case, reach, grade)
        mesh = Raised(degree) if isinstance(mesh, Raised) else mesh
        afford(generic, mesh, FemOptions(), comm.size, memory, anchors=len(rates) + 1)
        return mesh

    channel = _over(case.channel, rates, float(np.sqrt(np.prod(reach.diffusivities))))
    return ReducibleChip(ChipSpace(comm, channel, on_root(comm, plan), "supg", grade), channel)

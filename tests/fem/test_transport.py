"""What must hold for whatever comes through the seam for transport."""

from mpi4py import MPI

import numpy as np
import pytest
from support import WASH, error, make_case

import flowsense as fs
from benchmarks.problems.cases import reference
from flowsense.fem.domains.planning import piloted_forecast, plan_mesh
from flowsense.fem.domains.space import RectangleSpace
from flowsense.fem.transport.assembly import Assembler
from flowsense.reduced.engine.integrate import integrate
from flowsense.reduced.matrices import factorise
from flowsense.reduced.projection import Scales, reduce_transport
from flowsense.reduced.rectangle.spectral import SpectralDiscretisation

TOUCHING = make_case(WASH, sensors={"spans": [["0.2 mm", "0.7 mm"], ["0.7 mm", "2 mm"]]})
KINDS = pytest.mark.parametrize("kind", ["supg", "positive", "spectral"])


def discretise(kind, case, tolerance=1e-2):
    if kind == "spectral":
        return SpectralDiscretisation([case.channel], 6)
    options = fs.FemOptions(scheme=kind)
    mesh = plan_mesh(case, tolerance, options, piloted_forecast(case, case.end))
    space = RectangleSpace(MPI.COMM_SELF, mesh, case.channel.height, options.degree, kind)
    return Assembler(space, case.channel)


@KINDS
@pytest.mark.parametrize(("flow", "diffusivity"), [(1, 1e-10), (0.1, 7e-10), (0, 1e-10)])
def test_a_uniform_field_stays_and_nothing_is_lost(kind, flow, diffusivity):
    channel = TOUCHING.channel
    rate = flow * channel.flow_rate
    transport = discretise(kind, TOUCHING).transport(rate, diffusivity)
    x = np.random.default_rng(0).normal(size=len(transport.load))
    assert transport.operator @ transport.uniform == pytest.approx(
        transport.load, abs=1e-7 * np.abs(transport.load).max()
    )
    terms = transport.uniform * (transport.operator @ x)
    assert terms.sum() == pytest.approx((transport.outflow + transport.backflow) @ x, abs=1e-12 * np.abs(terms).sum())
    assert transport.uniform @ (transport.mass @ x) == pytest.approx(transport.volume @ x)
    size = channel.height * channel.width * channel.length
    assert transport.volume @ transport.uniform * transport.unit_volume == pytest.approx(size, rel=1e-9, abs=0)
    assert transport.outflow @ transport.uniform * transport.unit_volume == pytest.approx(rate, rel=0.03, abs=0)


@KINDS
def test_each_wall_node_serves_one_sensor(kind):
    transport = discretise(kind, TOUCHING).transport(1e-10, 1e-10)
    assert transport.wall.trace @ transport.uniform == pytest.approx(1, rel=1e-7 if kind == "spectral" else 1e-12)
    assert np.bincount(transport.wall.sensors, transport.wall.areas) * transport.length == pytest.approx(
        [0.5e-3, 1.3e-3]
    )
    assert transport.wall.means @ (transport.wall.sensors + 1.0) == pytest.approx([1, 2])


def test_both_discretisations_agree_at_another_flow_and_diffusivity():
    depletions = []
    for kind in ("supg", "spectral"):
        transport = discretise(kind, TOUCHING, 1e-3).transport(0.4 * TOUCHING.channel.flow_rate, 2e-10)
        under_unit_flux = factorise(transport.operator)((transport.wall.trace.T @ transport.wall.areas)[:, None])
        depletions.append(transport.wall.means @ (transport.wall.trace @ under_unit_flux))
    assert depletions[0] == pytest.approx(depletions[1], rel=2e-3)


def test_dolfinxs_own_matrices_can_be_reduced():
    case, curves = reference("langmuir_wash")
    fine = discretise("supg", case, 1e-3).transport(case.channel.flow_rate, case.channel.diffusivity)
    blocks = reduce_transport([(fine, Scales.of(case.channel))], 3e-3)
    assert blocks.load.size < len(fine.load) / 5
    assert error(integrate(blocks, case, case.times, 3e-5, False)[0], curves) < 1e-3
    with pytest.raises(ValueError, match="mass"):
        reduce_transport([(fine, Scales.of(case.channel))], 3e-3, cuts=[100])

"""Chips against closed forms and published values. Each row is what was found, the truth, and the share allowed."""

import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

import flowsense as fs
from benchmarks.problems.chip_cases import Document, chip, disc, duct, mm, outlined, turned_spots
from benchmarks.problems.user_meshes import cylinder
from flowsense.fem.domains.chip_space import ChipSpace, Raised
from flowsense.fem.domains.planning import expect, plan_mesh
from flowsense.fem.flow.velocity import MeshFlow
from flowsense.fem.mesh_solver import MeshSolver
from flowsense.model.geometry.mesh import SENSORS
from flowsense.model.parameters import with_parameters
from flowsense.model.protocol import Inlet
from flowsense.model.response import swing_error

REFERENCE = Path(__file__).resolve().parents[2] / "tests" / "reference"
type Row = tuple[str, float, float, float]


def space_of(case: fs.Case, grade: float = 1e-2) -> ChipSpace:
    mesh = plan_mesh(case, grade, fs.FemOptions(), expect(case, case.end))
    return ChipSpace(MPI.COMM_SELF, case.channel, mesh, "supg")


def friction(aspect: float) -> float:
    """Fanning's f Re, from the computed flow."""
    height, width, length, speed = 0.1, 0.1 / aspect, 0.6, 1e-4
    chamber = outlined(height, [(0, 0), (length, 0), (length, width), (0, width)], 1)
    case = fs.load_case(chip(chamber, {"spans": mm((0.2, 0.4))}, {"mean_velocity": f"{speed} m/s"}, ka=1e4))
    drop, diameter = space_of(case).flow_report(case.channel)["pressure_drop"], 2e-3 * height * width / (height + width)
    return drop / (1e-3 * length) * diameter**2 / (2 * case.channel.liquid.viscosity * speed)


def absorbing(chamber: Document, sensors: Document, flow: Document, end: float, **analyte: str) -> fs.Case:
    """Each sensor is a perfect sink, and reports its flux. The diffusivity is 1e-9 m^2/s, and the level 1 mol/m^3."""
    reactions = [{"equation": "A -> W", "forward": "1 m/s"}]
    return fs.load_case(
        chip(chamber, sensors, flow)
        | {
            "analyte": {"diffusivity": "1e-9 m^2/s", "concentration": "1 mM", **analyte},
            "surface": {"signal": {"rate": "W"}, "initial": {"W": "0 mol/m^2"}, "reactions": reactions},
            "time": {"end": f"{end} s", "interval": f"{end / 10} s"},
        }
    )


def sherwood(aspect: float) -> float:
    """k h / D far along an absorbing floor. At a Peclet number of 100, diffusion along the flow adds under 0.1%."""
    chamber, spans = duct(0.1, 0.1 / aspect, 26) | {"dimensions": 3}, mm((0.2, 14), (14, 18), (18, 22), (22, 25.5))
    case = absorbing(chamber, {"spans": spans}, {"mean_velocity": "1 mm/s"}, 100, initial="1 mM")
    fluxes = fs.simulate(case).values[-1]
    return float(np.log(fluxes[1] / fluxes[2]) * 100 / 40)


def disc_in_shear() -> float:
    """The uptake over D c a, and over the cube root of a Peclet number of 1e4."""
    # On the centre line of a square duct, the wall's shear rate is 9.607 times the mean velocity over the side.
    case = absorbing(
        duct(2, 2, 1), {"spots": [disc(0.4, 0, 0.1)]}, {"mean_velocity": "0.8327 m/s"}, 0.1, initial="1 mM"
    )
    response = fs.simulate(case)
    peclet = response.info["wall_shear_rate"][0] * 5e-5**2 / 1e-9
    assert abs(peclet / 1e4 - 1) < 0.01
    return float(response.values[-1, 0] * np.pi * 5e-5 / 1e-9 / np.cbrt(peclet))


def disc_at_rest() -> float:
    """The worst ratio to Shoup and Szabo's uptake, for 4 D t / a^2 from 0.8 to 8."""
    case = absorbing(duct(0.5, 1, 1), {"spots": [disc(0.5, 0, 0.1)]}, {"rate": "0 uL/min"}, 5, initial="1 mM")
    response = fs.simulate(case)
    root = np.sqrt(4e-9 * response.times[1:]) / 5e-5
    ratios = response.values[1:, 0] * np.pi * 5e-5 / 4e-9 / (0.7854 + 0.8862 / root + 0.2146 * np.exp(-0.7823 / root))
    return float(ratios[np.abs(ratios - 1).argmax()])


def cylinder_case(path: Path, speed: float = 0.2) -> fs.Case:
    flow = {"mean_velocity": f"{speed} m/s", "viscosity": "1 mPa*s", "density": "1 kg/m^3"}
    return fs.load_case(chip({"mesh": str(path), "mesh_unit": "m", "width": "1 m"}, {}, flow))


def cylinder_flow(path: Path) -> tuple[float, float]:
    """The drag coefficient, and the pressure at the front less that at the back."""
    channel = cylinder_case(path).channel
    space = ChipSpace(MPI.COMM_SELF, channel, Raised(2), "supg")
    assert isinstance(space.source, MeshFlow)
    stress = channel.liquid.viscosity * channel.flow_rate / space.unit_volume(channel)
    drag = space.source.flow.force(space.tags.find(SENSORS + 1))[0] * stress * channel.height
    pressure = space.at_own_nodes(space.stream(channel.flow_rate)[0].pressure[:, None])[:, 0] * stress
    cut = np.abs(np.linalg.norm(space.points() - 0.2, axis=1) - 0.05) < 1e-6
    angles = np.arctan2(*(space.points()[cut] - 0.2).T[::-1])
    front, back = np.interp([np.pi, 0.0], angles, pressure[cut], period=2 * np.pi)
    return 2 * drag / (0.2**2 * 0.1), front - back


def spots_error(case: fs.Case, tolerance: float) -> float:
    truth = np.loadtxt(REFERENCE / "wide" / "spots_3d.csv", delimiter=",", skiprows=1)[:, 1:]
    return float(swing_error(fs.simulate(case, tolerance=tolerance).values, truth).max())


def stripes_error() -> float:
    flat = chip(duct(0.05, 5, 2), {"spans": mm((0.2, 0.8), (1, 1.6))}, {"mean_velocity": "2 mm/s"})
    solid = fs.simulate(fs.load_case(flat | {"chamber": flat["chamber"] | {"dimensions": 3}}), tolerance=3e-3)
    return float(swing_error(solid.values, fs.simulate(fs.load_case(flat), tolerance=1e-4).values).max())


def kept(case: fs.Case, grade: float = 1e-2) -> tuple[float, float]:
    """How far a uniform field strays where nothing binds, and by how much the ledger is open where it does."""
    inert = with_parameters(replace(case, inlet=Inlet(case.concentration, initial=1.0)), {"ka": 1e-30})
    solver = MeshSolver(
        case.channel, plan_mesh(case, grade, fs.FemOptions(), expect(case, case.end)), grade, fs.FemOptions()
    )
    strayed = []
    watch = [lambda job: strayed.append(np.abs(job.run.history[0, 0, job.system.bulk] - 1).max())]
    solver.run(inert, case.times, expect(case, case.end), observers=watch)
    return max(strayed), solver.run(case, case.times, expect(case, case.end))[0].info["mass_balance_error"]


def rows() -> Iterator[Row]:
    for aspect, truth in ((1, 14.227), (0.25, 18.233)):
        yield f"f Re at an aspect of {aspect}", friction(aspect), truth, 0.005
    with tempfile.TemporaryDirectory() as folder:
        drag, difference = cylinder_flow(cylinder(Path(folder) / "cylinder.msh"))
    yield "the cylinder's drag", drag, 5.5795, 0.005
    yield "the cylinder's pressure difference", difference, 0.11752, 0.005
    for aspect, truth in ((1, 2.4103), (0.25, 2.3334)):
        yield f"k h / D at an aspect of {aspect}", sherwood(aspect), truth, 0.005
    yield "the disc in shear", disc_in_shear(), 2.157, 0.04
    yield "the disc in still liquid", disc_at_rest(), 1.0, 0.02
    yield "stripes against 2-D", stripes_error(), 0.0, 0.01
    strayed, leak = kept(fs.load_case(REFERENCE.parent.parent / "examples" / "round_chamber.toml"))
    yield "a uniform field in the round chamber", strayed, 0.0, 1e-3
    yield "its ledger", leak, 0.0, 1e-3
    for tolerance in (1e-2, 3e-3):
        yield (
            f"spots_3d at {tolerance}",
            spots_error(fs.load_case(REFERENCE / "wide" / "spots_3d.toml"), tolerance),
            0.0,
            tolerance,
        )
    yield "spots_3d, turned", spots_error(fs.load_case(turned_spots(0.7)), 1e-2), 0.0, 1e-2


def main() -> int:
    missed = 0
    for name, found, truth, allowed in rows():
        off = found / truth - 1 if truth else found
        missed += not abs(off) <= allowed
        print(f"{name}: {found:.5g}, off by {off:.2e} of {allowed:g} allowed", flush=True)
    return missed


if __name__ == "__main__":
    sys.exit(main())

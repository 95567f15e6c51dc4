"""A chip's projected model: its accuracy, its file and its cache. `make chip-study` has the random chips."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from support import command, command_json, error, everything

import flowsense as fs
from benchmarks.problems.cases import reference
from benchmarks.problems.chip_cases import chip, duct, patch
from flowsense.formats.stored.surrogate_file import chamber_keys, read_surrogate
from flowsense.model.errors import recording_warnings
from flowsense.reduced.chip.stored import StoredDiscretisation
from flowsense.workbench.campaigns.plan import load_plan
from flowsense.workbench.campaigns.runner import run_campaign
from flowsense.workbench.solvers import surrogates

pytestmark = pytest.mark.filterwarnings("error::flowsense.FlowsenseWarning")
ROUGH = 0.03


def pair(rate=1, **tables):
    """The second spot is in the wake of the first."""
    spots = [patch((0.1, 0.3), (-0.06, 0.06)), patch((0.35, 0.55), (-0.06, 0.06))]
    return chip(duct(0.08, 0.3, 0.7), {"spots": spots}, {"rate": f"{rate} uL/min"}) | tables


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    fs.reduce(fs.load_case(pair()), path := tmp_path_factory.mktemp("stored") / "pair.npz", tolerance=ROUGH)
    return path


@pytest.mark.parametrize("tolerance", [1e-2, pytest.param(3e-3, marks=pytest.mark.slow)])
def test_spots_3d_and_its_concentration(tolerance):
    case, curves = reference("wide/spots_3d")
    response = fs.simulate(case, "projected", tolerance=tolerance)
    assert error(response.values, curves) < max(response.info["estimated_error"]) < tolerance
    found = fs.estimate(case.with_concentration(1e-6), (case.times, curves), tolerance=tolerance)
    assert found.concentration == pytest.approx(20e-6, rel=5e-3)


def test_one_file_serves_another_flow_chemistry_and_protocol(stored):
    document = everything()
    document["flow"]["program"][2] = {"from": "40 s", "rate": "0.5 uL/min"}
    case = fs.load_case(document | {key: pair()[key] for key in ("chamber", "sensors")})
    found = fs.simulate(case, surrogate=stored, tolerance=ROUGH)
    assert error(found.values, fs.simulate(case, tolerance=0.1).values) < ROUGH


@pytest.mark.parametrize(
    "changes",
    [
        {"flow": {"rate": "0 uL/min"}, "analyte": {"diffusivity": "1e-10 m^2/s", "initial": "10 nM"}},
        {"flow": {"program": [{"from": "0 s", "rate": "3 uL/min"}, {"from": "5 s", "rate": "0 uL/min"}]}},
    ],
)
def test_it_serves_still_liquid(stored, changes):
    found = fs.simulate(case := fs.load_case(pair() | changes), surrogate=stored, tolerance=0.05)
    assert error(found.values, fs.simulate(case, tolerance=0.05).values) < 0.05


@pytest.mark.parametrize("molar", [1e-6, 5e-6, 3e-5])
def test_no_surface_empties_faster_than_its_rate_constant_allows(stored, molar):
    case = fs.load_case(pair(0.4)).with_concentration(1e3 * molar)
    with recording_warnings(repeat=False):
        values = fs.simulate(case, surrogate=stored, tolerance=ROUGH).values
    lost = case.network.constants["kd"] * case.interval * values[:-1]
    assert (np.diff(values, axis=0) > -lost - ROUGH * values.max()).all()


def test_a_fit_keeps_its_solvers_warnings(stored):
    case, options = fs.load_case(pair()), {"surrogate": stored, "tolerance": 2e-3}
    data = fs.simulate(case, surrogate=stored, tolerance=ROUGH).with_noise(40, seed=1)
    with recording_warnings(repeat=False):
        results = [
            fs.estimate(case, data, **options),
            fs.calibrate(case, data, fit=["kd"], starts=1, **options),
            fs.design(case, snr_db=20, samples=5, interval=10, **options),
        ]
    assert all(any("stopped at an estimated error" in text for text in result.warnings) for result in results)


def test_a_chip_is_the_same_from_whichever_corner_it_is_drawn():
    corners = [[f"{x} mm", f"{y} mm"] for x, y in ((0, -0.15), (0.7, -0.15), (0.7, 0.2), (0, 0.15))]
    one = {"height": "0.08 mm", "outline": corners, "inlet": corners[::3], "outlet": corners[1:3]}
    other = one | {"outline": corners[1::-1] + corners[:1:-1], "inlet": corners[::-3]}
    assert chamber_keys(fs.load_case(pair(chamber=one))) == chamber_keys(fs.load_case(pair(chamber=other)))


@pytest.mark.parametrize("seed", range(4))
def test_a_reduction_is_stable_and_keeps_mass_anywhere_in_its_range(stored, seed):
    surrogate = read_surrogate(stored)
    rng = np.random.default_rng(seed)
    spans = surrogate.valid_range.flow_rates, surrogate.valid_range.diffusivities
    rate, diffusivity = (np.exp(rng.uniform(*np.log(span))) for span in spans)
    fine = StoredDiscretisation(surrogate.fine).transport(rate, diffusivity)
    identity = np.eye(len(surrogate.fine.uniform))
    assert np.linalg.eigvals(np.linalg.solve(fine.mass @ identity, fine.operator @ identity)).real.min() > 0
    assert fine.volume @ fine.uniform * fine.unit_volume == pytest.approx(0.08 * 0.3 * 0.7e-9, rel=1e-6)
    # Downstream of a sink, the outflow lacks what it took.
    sink = fine.wall.trace.T @ fine.wall.areas
    assert fine.outflow @ np.linalg.solve(fine.operator @ identity, sink) == pytest.approx(
        fine.wall.areas.sum(), rel=5e-3
    )


def test_a_stored_model_needs_no_dolfinx(stored):
    case = fs.load_case(pair(2))
    fs.save_case(case, "case.toml")
    barred = "import sys; sys.modules.update(dict.fromkeys(['dolfinx', 'petsc4py', 'mpi4py', 'gmsh'])); "
    program = barred + "from flowsense.workbench.cli import main; main()"
    np.savetxt(
        "data.csv",
        np.column_stack((case.times, fs.simulate(case.with_concentration(7e-6), tolerance=ROUGH).values)),
        delimiter=",",
        header="time [s],sensor 1 [mol/m^2],sensor 2 [mol/m^2]",
        comments="",
    )
    line = [sys.executable, "-c", program, "estimate", "case.toml", "data.csv", "--tolerance", str(ROUGH), "--json"]
    done = subprocess.run([*line, "--surrogate", stored], capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["concentration"] == pytest.approx(7e-6, rel=ROUGH)


@pytest.mark.parametrize(
    ("document", "named"),
    [
        (pair(4), r"flow.rate is 4 uL/min, outside 0.3333 to 3"),
        (pair(analyte={"diffusivity": "1e-9 m^2/s", "concentration": "1 nM"}), "analyte.diffusivity is 1e-09"),
        (pair(chamber=duct(0.081, 0.3, 0.7)), "another chip .* chamber.height"),
        (pair(sensors={"spots": [patch((0.1, 0.3), (-0.06, 0.06))]}), "another chip .* sensors.spots"),
    ],
)
def test_what_a_file_does_not_serve_is_refused_by_key(stored, document, named):
    with pytest.raises(fs.InputError, match=named):
        fs.simulate(fs.load_case(document), surrogate=stored)


def test_a_damaged_newer_or_pickled_file_is_refused_and_no_other_is_replaced(stored):
    with np.load(stored) as file:
        arrays = dict(file)
    Path("cut.npz").write_bytes(stored.read_bytes()[:5000])
    np.savez("newer.npz", **arrays | {"header": json.dumps(json.loads(str(arrays["header"])) | {"format": 99})})
    np.savez("pickled.npz", **arrays | {"fine_rates": np.array([print], object)})
    np.savez("short.npz", **arrays | {"fine_areas": arrays["fine_areas"][1:]})
    for name, cause in {"cut": "damaged", "newer": "Upgrade", "pickled": "damaged", "short": "fit together"}.items():
        with pytest.raises(fs.InputError, match=f"{name}.npz: .*{cause}"):
            fs.simulate(fs.load_case(pair()), surrogate=f"{name}.npz")
    Path("notes.txt").write_text("mine")
    with pytest.raises(fs.InputError, match=r"notes\.txt"):
        fs.reduce(fs.load_case(pair()), "notes.txt")
    assert Path("notes.txt").read_text() == "mine"


def test_a_chip_is_reduced_once_and_alike_on_two_ranks(stored, monkeypatch):
    fs.save_case(case := fs.load_case(pair(1.1, chamber=duct(0.07, 0.3, 0.7))), "case.toml")
    monkeypatch.setattr(surrogates, "cache_folder", lambda: Path("cache").absolute())
    alone = fs.simulate(case, "projected", tolerance=0.1)
    monkeypatch.setattr(surrogates, "build", None)
    assert fs.simulate(case.with_concentration(1e-7), "projected", tolerance=0.1).values.max() > 0
    assert command_json("reduce", "case.toml", "--out", "two.npz", "--tolerance", 0.1, ranks=2)["states"] > 2
    assert error(fs.simulate(case, surrogate="two.npz", tolerance=0.1).values, alone.values) < 5e-3


def test_design_says_what_a_spot_loses_to_the_one_before(stored):
    case = fs.load_case(pair()).with_concentration(1e-7)
    options = {"snr_db": 20, "samples": 10, "interval": 3, "surrogate": stored, "tolerance": ROUGH}
    found = fs.design(case, flow_bounds=("0.5 uL/min", "2 uL/min"), **options)
    # So far from saturation, information goes with the square of the signal.
    first, second = (fs.simulate(case, tolerance=ROUGH).values[1:11] ** 2).sum(axis=0)
    assert found.taken == pytest.approx([0, 1 - second / first], abs=0.04) and found.taken[1] > 0.2
    assert found.best.flow_rate == pytest.approx(2e-9 / 60, rel=1e-3)


@pytest.mark.slow
def test_a_campaign_varies_a_chips_keys_and_judges_the_flat_models():
    Path("case.toml").write_text(tomli_w.dumps(pair(3)))
    grid = '[grid]\n"sensors.spots.2.along.2" = ["0.55 mm"]\n'
    Path("campaign.toml").write_text(f'format = 1\ncase = "case.toml"\ntolerance = 0.1\n{grid}')
    models = run_campaign(load_plan(Path("campaign.toml")), Path("out"), 1, False, lambda share: None)["models"]
    assert models["projected"]["worst_error"] < 0.02 < models["2-D"]["worst_error"] < 0.2
    assert "compartments" in models and "Where each may stand in" in Path("out/report.html").read_text()


def test_the_rectangles_file_names_its_chamber():
    fs.save_case(case := reference("langmuir_wash")[0], "case.toml")
    command("reduce", "case.toml", "--out", "flat.npz")
    assert error(fs.simulate(case, surrogate="flat.npz").values, reference("langmuir_wash")[1]) < 1e-3
    with pytest.raises(fs.InputError, match="another chip"):
        fs.simulate(reference()[0], surrogate="flat.npz")

"""The protocols that `init --from` finds, and the constants that `calibrate` then gives with nothing typed."""

from dataclasses import replace

import numpy as np
import pytest
from instruments import FILES
from support import measured

import flowsense as fs
from benchmarks.studies.real_switches import switches_of
from benchmarks.studies.switches import bound

pytestmark = pytest.mark.filterwarnings("error")
slow = pytest.mark.slow


def path_of(name):
    return FILES / "protocols" / f"{name}.gz"


def affinity(found):
    """KD in nM."""
    return found.derived["KD"].value * 1e6


@pytest.mark.parametrize(
    ("name", "switches", "KD", "constants"),
    [
        ("square_wave.txt", [0, 60], 50_000, {}),
        ("single_cycle_header.txt", switches_of(5, 120, 180), 25, {"ka": 20}),
        ("late_first_sample.csv", [0, 150], 30, {"kd": 3e-3}),
        pytest.param("sagging_plateau.txt", [0, 60], 1330, {"kd": 0.04}, marks=slow),
        pytest.param("single_cycle_uneven.txt", switches_of(5, 120, 180), 25, {"ka": 20}, marks=slow),
        pytest.param("single_cycle_period_119.txt", switches_of(8, 60, 119), 1500, {}, marks=slow),
        pytest.param("negative_bulk_no_regeneration.csv", [120, 420], 3, {}, marks=slow),
    ],
)
def test_a_run_gives_its_protocol_and_constants(name, switches, KD, constants):
    case = fs.case_from_data(path_of(name))
    assert case.inlet.switches == pytest.approx(switches)
    assert case.fit.carry_over == ("no_regeneration" in name) and case.fit.window is None
    found = fs.calibrate(case, path_of(name), starts=1)
    assert affinity(found) == pytest.approx(KD, rel=0.1)
    assert {key: found.parameters[key].value for key in constants} == pytest.approx(constants, rel=0.03)


@slow
def test_pulses_of_growing_length_are_at_one_concentration():
    case = fs.case_from_data(path := path_of("pulses.csv"))
    assert case.inlet.switches[0::2] == pytest.approx(0.8 * np.arange(1, 7), abs=0.02)
    assert set(case.inlet.fractions) == {0, 1} and case.concentration == pytest.approx(0.01)
    found = fs.calibrate(case, path, starts=1)
    assert (found.parameters["ka"].value, affinity(found)) == pytest.approx((150, 2670), rel=0.05)


def test_a_bubble_makes_no_injection():
    case = fs.case_from_data(path := path_of("spike.csv"))
    assert case.inlet.switches.tolist() == [0, 180]
    found = fs.calibrate(case, path, cut=[("36 nM", 295, 325)], starts=1)
    assert affinity(found) == pytest.approx(10, rel=0.02)


@slow
def test_a_drift_is_found():
    path, levels = path_of("aptamer_drift.csv"), ["5 uM", "15 uM", "45 uM", "135 uM"]
    case = fs.case_from_data(path, concentrations=levels)
    assert case.inlet.switches == pytest.approx(200 + switches_of(4, 150, 300)) and "drift" in case.fit.offsets
    assert affinity(fs.calibrate(case, path, starts=1)) == pytest.approx(30_000, rel=0.07)


@slow
@pytest.mark.parametrize(
    ("path", "switches"),
    [
        (path_of("many_weak_tips.csv"), [0, 300]),
        (path_of("one_bad_well.csv"), [0, 180]),
        (path_of("two_sites.csv"), [0, 180]),
        (path_of("replicates.csv"), [0, 180]),
        (FILES / "exports" / "solvent.csv.gz", [0, 60]),
        (FILES / "exports" / "long_by_concentration.csv.gz", [0, 300]),
    ],
)
def test_faulty_curves_keep_their_one_injection(path, switches):
    case = fs.case_from_data(path)
    assert case.inlet.switches.tolist() == switches and "drift" not in case.fit.offsets


@slow
def test_a_staircase_is_guessed_to_rise_in_equal_steps():
    with pytest.warns(fs.FlowsenseWarning) as caught:
        inlet = fs.case_from_data(FILES / "standard_curves" / "staircase.csv").inlet
    assert "equal steps" in str(caught[0].message)
    assert inlet.switches.tolist() == list(range(200, 741, 60))
    assert inlet.fractions == pytest.approx(np.arange(11) / 10)


def table_of(injections_by_name, end=400):
    times, rng = np.arange(-20.0, end), np.random.default_rng(0)
    return {"time [s]": times} | {
        name: 50 * bound(times, injections, 1e5, 0.01) + rng.normal(0, 0.1, len(times))
        for name, injections in injections_by_name.items()
    }


def test_each_single_cycle_has_the_levels_of_its_heading():
    def cycle(*levels):
        return [(100 * k, 100 * k + 60, level * 1e-9) for k, level in enumerate(levels)]

    table = table_of({"Cy 1; Conc 20 60 180 nM": cycle(20, 60, 180), "Cy 2; Conc 10 100 900 nM": cycle(10, 100, 900)})
    case = fs.case_from_data(table, injections=switches_of(3, 60, 100))
    assert affinity(fs.calibrate(case, table, starts=1)) == pytest.approx(100, rel=0.02)
    with pytest.raises(fs.InputError, match="lists 3 concentrations, but the case's inlet has 1"):
        fs.calibrate(fs.load_case(FILES / "case.toml"), table)


@slow
def test_unequal_contact_times_get_a_warning():
    table = table_of({"400 nM": [(0, 180, 4e-7)], "200 nM": [(0, 90, 2e-7)], "100 nM": [(0, 180, 1e-7)]})
    with pytest.warns(fs.FlowsenseWarning, match="end at different times"):
        fs.case_from_data(table)


@slow
def test_a_close_rival_is_offered_as_a_flag():
    # With 20 s of a slow wash, these noisy curves hardly show when the injection ends.
    data = fs.read_data(path_of("many_weak_tips.csv"))
    curves = tuple(replace(curve, times=curve.times[:160], values=curve.values[:160]) for curve in data.curves)
    with pytest.warns(fs.FlowsenseWarning, match="nearly as well") as caught:
        chosen = fs.case_from_data(short := replace(data, curves=curves)).inlet.switches.tolist()
    times = str(caught[0].message).split("--injections ")[1].split()
    assert fs.case_from_data(short, injections=times).inlet.switches.tolist() == list(map(float, times)) != chosen


def biacore(name):
    """An export's measured curves. The reader passes over the software's fitted ones."""
    data = fs.read_data(measured(f"biacore/{name}.txt.gz"))
    assert not any("Fitted" in curve.name for curve in data.curves)
    return data


@slow
@pytest.mark.parametrize(
    ("name", "switches", "KD"),
    [
        ("FUR-CA2-4", [0, 60], 1540),
        ("SAH-TRDMT1", [0, 60], 47_000),
        ("JQ1-BRD4BD2-SCK", switches_of(8, 60, 119), 1500),
        ("P1-R51", switches_of(6, 120, 180), 24.7),
        ("PCNA-APEX2-MCK", [0, 100], None),
    ],
)
def test_a_public_export_gives_its_softwares_affinity(name, switches, KD):
    case = fs.case_from_data(data := biacore(name))
    assert case.inlet.switches == pytest.approx(switches)
    found = affinity(fs.calibrate(case, data, starts=1))
    assert found == pytest.approx(KD, rel=0.15) if KD else found > 0


@slow
@pytest.mark.parametrize(
    ("name", "switches", "shift"),
    [("SAH-TRDMT1", [0, 60], 73), ("PCNA-APEX2-MCK", [0, 100], 0), ("P1-R51", switches_of(6, 120, 180), 0)],
)
def test_a_public_export_needs_no_gaps(name, switches, shift):
    data = biacore(name)
    curves = []
    for curve in data.curves:
        times = np.arange(curve.times[0], curve.times[-1], 0.5)
        curves.append(replace(curve, times=times + shift, values=np.interp(times, curve.times, curve.values)))
    case = fs.case_from_data(replace(data, curves=tuple(curves)))
    assert case.inlet.switches - shift == pytest.approx(switches, abs=2)

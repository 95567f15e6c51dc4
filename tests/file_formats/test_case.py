from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import NAMES, PAPER, REFERENCE, WASH, document, make_case

import flowsense as fs
from flowsense.formats.cases.write_case import case_document
from flowsense.model.protocol import Inlet
from flowsense.workbench.solvers.registry import solver_factory


def test_the_papers_numbers():
    channel = make_case().channel
    assert channel.pass_fractions == pytest.approx(0.81729, abs=5e-6)
    assert channel.depletion_thickness == pytest.approx(19.703e-6, abs=5e-10)
    assert make_case().resting_signal * 6.02214076e19 == pytest.approx(5.4e7)


def test_ics_conserves_its_three_totals():
    network = make_case().network
    assert network.stoichiometry[:-1].shape == (8, 7)
    for total in ("BWY", "CDXYZ", "SDZ", "WXYZA"):
        assert not (np.array([name in total for name in (*network.species, "A")]) @ network.stoichiometry).any()


def test_the_three_ways_to_give_a_flow_agree():
    flows = {"rate": "12 uL/min"}, {"mean_velocity": "1 mm/s"}, {"peak_velocity": "1.5 mm/s"}
    assert [make_case(flow=flow).channel.mean_velocity for flow in flows] == pytest.approx([1e-3] * 3)


def test_overrides_move_the_equilibrium_with_them():
    network = make_case(surface={"preset": "ics", "r5": "2e-2 1/s", "initial": {"S": "6e7 molecule/cm^2"}}).network
    assert network.resting_signal == pytest.approx(2 * make_case().resting_signal, abs=0)


def test_all_faults_come_at_once_by_key():
    reaction = {"equation": "A + Q <-> W", "forward": "1e6 1/s", "reverse": "0.1 1/s"}
    with pytest.raises(fs.InputError) as caught:
        make_case(
            chamber={"hieght": "0.1 mm", "width": 2, "length": "5 mm"},
            sensors={"spans": [["1 mm", "3 mm"], ["2 mm", "6 mm"]]},
            flow={"rate": "-1 uL/min"},
            analyte={"diffusivity": "1e-6 cm/s", "concentration": "1 nM"},
            surface={
                "signal": "V",
                "initial": {"B": "1e-9 mol/m^2", "W": "0 mol/m^2"},
                "reactions": [reaction],
            },
        )
    for part in (
        "chamber.hieght: unknown key; did you mean 'height'?",
        "chamber.height: is missing",
        "chamber.width: 2 has no unit",
        "sensor 2 (2 to 6 mm) overlaps",
        "lies outside the chamber",
        "flow.rate: '-1 uL/min' is negative",
        "analyte.diffusivity: '1e-6 cm/s' has the wrong dimensions",
        "surface.reactions[1].equation: unknown species 'Q'",
        "surface.reactions[1].forward: '1e6 1/s' has the wrong dimensions",
        "surface.signal: unknown species 'V'",
    ):
        assert part in str(caught.value)


@pytest.mark.parametrize(
    ("tables", "says"),
    [
        ({"format": 2}, "upgrade"),
        ({"flow": {"rate": "1 uL/min", "mean_velocity": "1 mm/s"}}, "exactly one"),
        ({"sensors": {"count": 10**9, "start": "0 m", "length": "1 mm", "spacing": "0 m"}}, "1 to 200"),
        ({"time": {"end": "1e9 s", "interval": "1 ms"}}, "limit"),
        ({"surface": {"preset": "langmiur"}}, "did you mean 'langmuir'"),
        ({"surface": {"preset": "ics", "f8": "1 1/s"}}, "surface.f8: unknown key"),
        ({"signal": {"unit": "RU"}}, "molar_mass"),
        ({"fit": {"parameters": ["f11"]}}, "did you mean 'f1'"),
        ({"calibration": {"parameters": ["f1"], "log_covariance": [[-1.0]]}}, "no covariance"),
    ],
)
def test_faults(tables, says):
    with pytest.raises(fs.InputError, match=says):
        make_case(**tables)


def test_a_value_of_the_wrong_kind_anywhere_is_a_clear_fault():
    def spoilt(value):
        yield from (True, [], [[]], {"x": 1}, "nonsense")
        for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
            for bad in spoilt(value[key]):
                changed = value.copy()
                changed[key] = bad
                yield changed

    for content in spoilt(document(WASH)):
        if isinstance(content, dict):
            with pytest.raises(fs.InputError, match="fault"):
                fs.load_case(content)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings(encoding):
    text = PAPER.read_text().replace("uL", "µL").replace("cm^2", "cm²").replace("\n", "\r\n")
    Path("case.toml").write_bytes(text.encode(encoding))
    assert fs.load_case("case.toml") == fs.load_case(PAPER)


def test_bad_toml_names_the_file_and_line():
    Path("case.toml").write_text(PAPER.read_text().replace('"0.1 mm"', "“0.1 mm”"))
    with pytest.raises(fs.InputError, match=r"case.toml.*line 4.*curly"):
        fs.load_case("case.toml")


@pytest.mark.parametrize("name", NAMES)
def test_a_saved_case_reads_back(name):
    case = fs.load_case(REFERENCE / f"{name}.toml")
    fs.save_case(case, "saved.toml")
    for again in (fs.load_case("saved.toml"), fs.load_case(case_document(case))):
        assert again.network.constants == pytest.approx(case.network.constants, rel=1e-13, abs=0)
        assert again.network.initial == pytest.approx(case.network.initial, rel=1e-13, abs=0)
        assert np.ravel(again.channel.spans) == pytest.approx(np.ravel(case.channel.spans))
        assert again.channel.peclet == pytest.approx(case.channel.peclet)
        assert again.inlet.fractions == case.inlet.fractions


def test_output_times_end_on_the_end():
    assert make_case(time={"end": "25 s", "interval": "10 s"}).times.tolist() == [0, 10, 20, 25]
    assert make_case(time={"end": "0.3 s", "interval": "0.1 s"}).times == pytest.approx([0, 0.1, 0.2, 0.3])


def protocol(end, *steps):
    inlet = [{"from": start, "concentration": f"{level} nM"} for start, level in steps]
    return make_case(WASH, analyte=document(WASH)["analyte"] | {"inlet": inlet}, time={"end": end, "interval": "83 s"})


@pytest.mark.parametrize("model", ["fem", "projected", "compartments"])
def test_times_that_differ_only_by_rounding_are_one_time(model):
    def same(case, clean):
        found, expected = (fs.simulate(variant, model, tolerance=0.1) for variant in (case, clean))
        assert found.values == pytest.approx(expected.values, rel=1e-6, abs=0)
        assert len(found.info["warnings"]) == len(expected.info["warnings"])

    same(protocol("8.3 min", ("0 s", 25), ("498 s", 0)), protocol("498 s", ("0 s", 25)))
    wash = protocol("581 s", ("0 s", 25), ("498 s", 0))
    same(protocol("581 s", ("1e-40 s", 25), ("498 s", 900), ("8.3 min", 0)), wash)

    solver, late = solver_factory(model, 0.1)(wash), np.nextafter(498, 499)
    expected = solver.solve(wash, np.array([498.0])).values
    arrival = wash.channel.arrivals[0]
    for end in (late, 498 + 1e-9, np.nextafter(498 + arrival, 499)):
        assert solver.solve(wash, np.array([498, end])).values[:1] == pytest.approx(expected, rel=1e-2, abs=0)
    by_hand = replace(wash, inlet=Inlet(wash.concentration, (0.0, 498.0, late), (1.0, 0.5, 0.0)))
    assert solver.solve(by_hand).values == pytest.approx(solver.solve(wash).values, rel=1e-6, abs=0)


def test_a_short_pulse_is_no_rounding_and_a_sample_at_a_switch_follows_it():
    line = protocol("600 s", ("0 s", 0), ("498 s", 25), ("498.000001 s", 0)).timeline(600)
    assert (line.stops.tolist(), line.targets[:, 0].tolist()) == ([498, 498.000001, 600], [0, 1, 0])
    assert protocol("600 s", ("0 s", 25), ("8.3 min", 0)).inlet.fraction_at(np.array([497.999, 498])).tolist() == [1, 0]


def test_a_frame_past_the_end_by_rounding_is_the_last():
    fem = fs.FemOptions(fields=(8.3 * 60,))
    fs.simulate(protocol("498 s", ("0 s", 25)), tolerance=0.1, fem=fem, out="out")
    assert 'timestep="498.0"' in Path("out/fields/bulk.pvd").read_text()

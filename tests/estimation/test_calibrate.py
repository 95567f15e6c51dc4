from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, WASH, command_json, make_case, measured

import flowsense as fs
from flowsense.model.parameters import with_parameters

BIACORE = ROOT / "examples" / "biacore.toml"
START = fs.load_case(BIACORE)
RU = 1e-9 / 50
TRUE = {"ka": 800.0, "kd": 0.03, "B": 120 * RU, "transport_coefficient": 4e-6}


def runs(levels, noise, rng, case=START):
    truth, columns = with_parameters(case, TRUE), {"time [s]": case.times}
    for level in levels:
        clean = fs.simulate(truth.with_concentration(level * 1e-6), "projected").values[:, 0] / RU
        columns[f"{level} nM [RU]"] = clean + rng.normal(0, noise, len(clean)) + rng.normal() * (case.times < 120)
    return columns


def test_intervals_cover_the_constants_and_then_an_unknown():
    rng, covered, unknown, narrow = np.random.default_rng(0), [], [], []
    for _ in range(60):
        found = fs.calibrate(with_parameters(START, TRUE), runs((5, 20, 80), 1.0, rng), starts=1)
        covered.append(
            [fitted.interval[0] < TRUE[name] < fitted.interval[1] for name, fitted in found.parameters.items()]
        )
        # This sample is so clean that nearly all doubt comes from the calibration.
        sample = runs((30,), 0.02, rng)
        for case, hits in ((found.case, unknown), (replace(found.case, uncertainty=None), narrow)):
            low, high = fs.estimate(case, sample).interval
            hits.append(low < 30e-6 < high)
    print(np.mean(covered, axis=0), np.mean(unknown), np.mean(narrow))
    assert np.mean(covered, axis=0).min() > 0.85
    assert 0.9 < np.mean(covered) < 0.995
    # Without the covariance, only the part of the calibration's error that shows in the residuals widens them.
    assert np.mean(unknown) > 0.85 > 0.65 > np.mean(narrow)


def test_concentrations_from_a_flag_or_a_sheet():
    columns = runs((5, 20, 80), 0.05, np.random.default_rng(1))
    data = dict(zip(("time [s]", "well A1", "well A10", "well B2"), columns.values(), strict=True))
    Path("sheet.csv").write_text("Sample;Concentration (nM)\nB2;80\nA1;5,0\nA10;20\n")
    with pytest.raises(fs.InputError, match="--concentrations"):
        fs.calibrate(START, data)
    for source in ({"concentrations": ["5 nM", "20 nM", 80e-6]}, {"samples": "sheet.csv"}):
        found = fs.calibrate(START, data, **source)
        assert {name: fitted.value for name, fitted in found.parameters.items()} == pytest.approx(TRUE, rel=0.02, abs=0)
        assert any("flow is unknown" in note for note in found.notes)


def test_a_single_cycle_with_a_baseline():
    starts, fractions = (0.0, 60.0, 100.0, 160.0, 200.0, 260.0), (1 / 16, 0.0, 1 / 4, 0.0, 1.0, 0.0)
    case = replace(START, inlet=replace(START.inlet, concentration=1e-4, starts=starts, fractions=fractions))
    signal = (
        fs.simulate(with_parameters(case, TRUE), "projected").values[:, 0] / RU
        + 7
        + 3 * case.inlet.fraction_at(case.times)
    )
    signal[np.isin(case.times, starts)] += 40
    found = fs.calibrate(case, (case.times, signal), offsets=["baseline", "bulk"], mask="0.5 s")
    assert {name: fitted.value for name, fitted in found.parameters.items()} == pytest.approx(TRUE, rel=1e-3, abs=0)


def test_diffusivity_and_an_unknown_gain_in_a_chamber():
    case = make_case(WASH)
    data = {"time [s]": case.times}
    for level in (5, 50):
        data[f"{level} nM [nA]"] = (
            3 - 2e9 * fs.simulate(case.with_concentration(level * 1e-6), tolerance=1e-4).values[:, 0]
        )
    found = fs.calibrate(
        with_parameters(case, {"diffusivity": 3e-10, "r1": 0.05}), data, fit=["r1", "diffusivity"], starts=2
    )
    values = {name: fitted.value for name, fitted in found.parameters.items()}
    assert values == pytest.approx({"r1": 0.2, "diffusivity": 1e-10, "gain": -2e9}, rel=5e-3, abs=0)
    fs.save_case(found.case, "calibrated.toml")
    sample = {"time [s]": case.times, "x [uA]": data["50 nM [nA]"] / 1e3 + 1}
    assert fs.estimate(fs.load_case("calibrated.toml"), sample).concentration == pytest.approx(50e-6, rel=5e-3)


@pytest.mark.parametrize("snr_db", [40, 300])
def test_fourteen_constants_from_one_curve_are_not_identifiable(snr_db):
    case = make_case(sensors={"count": 1, "start": "1 mm", "length": "2 mm"})
    found = fs.calibrate(
        case, fs.simulate(case, "projected").with_noise(snr_db, 1), fit=list(case.network.constants), starts=1
    )
    assert len(found.undetermined) >= 10
    assert "not identifiable" in " ".join(found.warnings)
    assert all(found.parameters[name].interval == (None, None) for name in found.undetermined)


@pytest.mark.parametrize(
    ("fit", "says"), [(["kaa"], "did you mean 'ka'"), (["W"], "is zero"), (["gain"], "no gain to fit")]
)
def test_bad_choices(fit, says):
    with pytest.raises(fs.InputError, match=says):
        fs.calibrate(START, runs((5,), 0.1, np.random.default_rng(0)), fit=fit)


def test_cd16():
    found = command_json("calibrate", BIACORE, measured("biacore_cd16_rhesus.txt"))
    ka, kd = (found["parameters"][name]["value"] for name in ("ka", "kd"))
    assert (ka, kd) == pytest.approx((750, 0.066), rel=0.15)
    assert kd / ka == pytest.approx(88e-6, rel=0.05)
    assert found["rms_residual"] < 0.4 and not found["warnings"]
    assert fs.load_case(found["calibrated_case"]).network.constants["ka"] == pytest.approx(ka)


@pytest.mark.parametrize("level", [2, 4, 8, 16, 32])
def test_cd16_with_one_concentration_left_out(level):
    data = fs.read_data(measured("biacore_cd16_rhesus.txt"))
    left_out = [curve for curve in data.curves if curve.name.endswith(f" {level} nM")]
    case = fs.calibrate(START, replace(data, curves=[curve for curve in data.curves if curve not in left_out])).case
    found = fs.estimate_each(case, replace(data, curves=left_out))
    print(level, [(estimate.concentration / level / 1e-6, estimate.statement) for estimate in found])
    assert [estimate.concentration for estimate in found] == pytest.approx([level * 1e-6] * len(left_out), rel=0.1)


def test_ch31():
    case = replace(START, inlet=replace(START.inlet, starts=(0.0, 180.0)))
    Path("sheet.csv").write_text("cycle,concentration [nM]\n18,221.7\n19,443.4\n20,886.8\n21,1774\n22,3547\n")
    found = fs.calibrate(case, measured("biacore_ch31.txt"), samples="sheet.csv")
    assert [found.parameters[name].value for name in ("ka", "kd")] == pytest.approx([1.883, 1.189e-4], rel=0.15)
    assert found.undetermined == ("transport_coefficient",)

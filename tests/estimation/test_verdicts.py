"""The verdict on a calibration, its bad data, and the causes that it gives for a misfit.

The curves are closed forms of one-to-one binding, or sums of them.
"""

import re
import shlex
from dataclasses import replace

import numpy as np
import pytest
from spr import TIMES, film_case, sensorgram
from support import command_json, measured

import flowsense as fs
from flowsense.estimation.statistics.noise import _largest_independent_drift

T = np.arange(-20.0, 420, 2)
LEVELS = (10, 30, 90, 270, 810)
KD = 1e-4  # mol/m^3, for the default rates


def binding(nanomolar, ka=1e5, kd=1e-2, capacity=100, contact=120):
    rate = ka * nanomolar * 1e-9 + kd
    rise = -np.expm1(-rate * np.clip(T, 0, contact))
    return capacity * (1 - kd / rate) * rise * np.exp(-kd * np.maximum(T - contact, 0))


def table(curves, noise=0.2, seed=0, unit="RU"):
    rng = np.random.default_rng(seed)
    return {"time [s]": T} | {f"ab {c} nM [{unit}]": y + rng.normal(0, noise, len(T)) for c, y in curves.items()}


def series(levels=LEVELS, **truth):
    return {c: binding(c, **truth) for c in levels}


def fit(curves, noise=0.2, seed=0, ka=1e5, kd=1e-2, **options):
    case = film_case(ka, kd, transport=1.0, parameters=["ka", "kd", "B"])
    return fs.calibrate(case, table(curves, noise, seed), starts=1, **options)


def test_a_good_fit_passes_with_nothing_to_say():
    found = fit(series())
    assert (found.quality, found.reasons, found.warnings, found.findings) == ("pass", (), (), ())


def test_no_binding_fails():
    found = fit(series(capacity=0))
    assert (found.quality, found.reasons) == ("fail", ("No binding.",))


@pytest.mark.parametrize(
    ("curves", "start", "reason"),
    [
        (series(kd=1e-4), {"kd": 1e-4}, "Too little dissociation: 2.9% of the complex comes off."),
        (series((4, 8, 16), capacity=300), {}, "Too little saturation: 10% of the sites fill."),
        (series(ka=1e8, kd=10), {"ka": 1e7, "kd": 1}, "The rates are too fast to tell, but KD is determined."),
    ],
)
def test_a_limit_of_the_run_is_the_only_reason(curves, start, reason):
    found = fit(curves, noise=0.01, mask="1 s", **start)
    assert (found.quality, found.reasons) == ("check", (reason,))


def test_rates_that_are_too_fast_to_tell_have_only_a_lower_bound():
    found = fit(series(ka=1.5e7, kd=1.5), noise=0.01, ka=1e7, kd=1)
    assert found.reasons == ("The rates are too fast to tell, but KD is determined.",)
    assert {"ka", "kd"} <= set(found.undetermined) and found.parameters["kd"].interval[1] is None
    assert None not in found.derived["KD"].interval


def test_transport_is_blamed_only_where_it_hides_the_rates():
    def verdict(transport, ka, kd):
        rng = np.random.default_rng(0)
        curves = {f"{c} nM [RU]": sensorgram(c * 1e-9, ka, kd, 100, transport) for c in (10, 40, 160)}
        data = {"time [s]": TIMES} | {name: y + rng.normal(0, 0.5, len(y)) for name, y in curves.items()}
        return fs.calibrate(film_case(ka, kd), data, fit=["ka", "kd", "B", "transport_coefficient"], starts=1)

    assert verdict(1.0, 1e5, 1e-2).quality == "pass"
    assert verdict(5e-7, 3e8, 3.0).reasons[0].startswith("Transport limits binding")


@pytest.mark.parametrize(
    ("level", "bubble"),
    [
        (90, 40.0 * ((T > 250) & (T < 270))),
        (10, -15.0 * ((T > 50) & (T < 60))),
        (810, 30 * np.exp(-0.5 * ((T - 300) / 4) ** 2)),
        (30, 50 * (T > 200) * np.exp(-np.abs(T - 200) / 6)),
    ],
)
def test_a_bubble_is_named_and_stays_in_the_fit(level, bubble):
    curves = series()
    curves[level] += bubble
    found = fit(curves)
    (finding,) = found.findings
    assert (finding.kind, finding.curve) == ("bubble", f"ab {level} nM")
    start, stop = finding.times
    assert np.abs(bubble[(start > T) | (stop < T)]).max() < 0.06 * np.abs(bubble).max() and stop - start < 30
    assert finding.without["KD"] == pytest.approx(KD, rel=0.01)
    assert finding.flag in " ".join(found.warnings + found.notes) and not found.has_misfit
    assert all(len(curve.times) == len(T) for curve in found.measured)


@pytest.mark.parametrize(("level", "factor"), [(30, 2.0), (90, 0.5), (270, 0.0), (810, 0.3)])
def test_a_curve_from_a_wrong_well_is_named(level, factor):
    found = fit(series() | {level: binding(factor * level)})
    assert [finding.flag for finding in found.findings] == [f"--exclude 'ab {level} nM'"]
    assert found.findings[0].without["KD"] == pytest.approx(KD, rel=0.02)
    assert found.quality != "pass" and f"ab {level} nM" in found.reasons[0] and not found.has_misfit


@pytest.mark.slow
def test_the_flags_work_when_pasted():
    curves = series((5, 10, 30, 90, 270, 810)) | {90: binding(40)}
    curves[30] += 30 * ((T > 250) & (T < 262))
    data = {name.replace("ab", "Bo's $ab"): values for name, values in table(curves).items()}
    np.savetxt("run.csv", np.column_stack(list(data.values())), delimiter=",", header=",".join(data), comments="")
    fs.save_case(film_case(transport=1.0, parameters=["ka", "kd", "B"]), "case.toml")
    found = fs.calibrate(fs.load_case("case.toml"), "run.csv", starts=1)
    assert [finding.kind for finding in found.findings] == ["bubble", "curve"]

    flags = shlex.split(found.warnings[0].partition(", pass ")[2])
    cleaned = command_json("calibrate", "case.toml", "run.csv", "--starts", "1", *flags)
    assert cleaned["quality"] == "pass"
    assert cleaned["derived"]["KD"]["value"] == pytest.approx(found.findings[0].without["KD"], rel=1e-3)


@pytest.mark.parametrize(
    ("ka", "kd", "capacity"), [(5e5, 1e-4, 30), (1e4, 0.01, 100), (1e5, 3e-4, 30), (2e4, 1e-3, 60)]
)
def test_a_second_site_is_blamed_on_no_curve_and_no_drift(ka, kd, capacity):
    curves = {c: binding(c, 5e5, 1e-2, 60) + binding(c, ka, kd, capacity) for c in LEVELS}
    found = fit(curves, offsets=["bulk"], chemistry="langmuir")
    assert found.has_misfit and not found.findings
    assert "--offsets" not in " ".join(found.warnings)


def test_spikes_at_the_switches_are_no_bubbles():
    rng = np.random.default_rng(0)
    spikes = np.array([(switch <= T) * np.exp(-np.abs(T - switch) / 1.5) for switch in (0, 120)])
    assert not fit({c: y + rng.normal(0, 12, 2) @ spikes for c, y in series().items()}).findings
    assert not fit(series() | {90: binding(90) + 40 * spikes[1]}).findings


def test_a_drift_is_named_with_what_the_refit_gave():
    slopes = dict(zip(LEVELS, (9, 7, 12, 8, 10), strict=True))
    warning = fit({c: y + slopes[c] * T / 400 for c, y in series().items()}, noise=0.05).warnings[0]
    assert "add drift to --offsets" in warning and "KD is 100 nM in place of" in warning


@pytest.mark.parametrize("contact", [70, 100, 160])
def test_a_wrong_contact_time_is_found(contact):
    found = fit(series(contact=contact), offsets=["bulk"], mask="1 s")
    stated = float(found.warnings[0].partition("a contact time of about ")[2].split()[0])
    assert found.quality != "pass" and not found.findings and stated == pytest.approx(contact, abs=2)


def test_a_tip_is_not_told_of_a_flow_cells_bulk_jump():
    curves = {c: y + 8 * ((T >= 0) & (T < 120)) for c, y in series().items()}
    assert "add bulk" in fit(curves).warnings[0]
    case = film_case(transport=1.0, signal={"unit": "nm", "gain": "0.05 nm/(nmol/m^2)"}, parameters=["ka", "kd", "B"])
    tips = table({c: y / 1000 for c, y in curves.items()}, 2e-4, unit="nm")
    for found in (fs.calibrate(case, tips, starts=1), fs.estimate(case, (T, tips["ab 90 nM [nm]"]))):
        assert "bulk" not in found.warnings[0] and "add steps" in found.warnings[0]


def test_the_bound_on_drifts_is_their_variance_with_students_allowance():
    rng, clock, count = np.random.default_rng(0), np.linspace(0, 1, 30), 5
    slope = np.concatenate([size * np.sqrt(clock) for size in range(1, count + 1)])
    bounds = []
    for _ in range(300):
        drifts = np.outer(rng.normal(0, 2, count), clock).ravel()
        residuals = drifts - slope * (slope @ drifts) / (slope @ slope)
        columns = np.column_stack((residuals, slope, np.tile(clock, count)))
        bounds.append(_largest_independent_drift(columns, 0, 30 * np.arange(count + 1)))
    assert np.mean(bounds) == pytest.approx(2**2 * (2.776 / 1.960) ** 2, rel=0.12)


def biacore_case(contact, period=0, levels=(1,), end=190):
    """Return a case for these injections, in s and nM, with the options that a Biacore's curves get."""
    starts = [time for k in range(len(levels)) for time in (k * period, k * period + contact)]
    case = film_case(2e4, 0.02, 30, parameters=["ka", "kd", "B", "transport_coefficient"], offsets=["bulk"], mask="1 s")
    inlet = case.inlet.from_levels(starts, [1e-6 * value for level in levels for value in (level, 0)])
    return replace(case, inlet=inlet, end=end)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "right", "wrong"),
    [
        ("biacore_cd16_rhesus.txt", {"contact": 120, "end": 420}, {"contact": 110}),
        ("biacore/FUR-CA2-4.txt.gz", {"contact": 60}, {"contact": 28}),
        (
            "biacore/JQ1-BRD4BD2-SCK.txt.gz",
            {"contact": 60, "period": 119, "levels": 1e5 / 4.0 ** np.arange(8)[::-1], "end": 1300},
            {"period": 117},
        ),
        (
            "biacore/P1-R51.txt.gz",
            {"contact": 120, "period": 180, "levels": 4e3 / 4.0 ** np.arange(6)[::-1], "end": 1700},
            {"period": 190},
        ),
    ],
)
def test_real_runs_pass_in_silence_but_not_with_a_wrong_protocol(name, right, wrong):
    found = fs.calibrate(biacore_case(**right), measured(name))
    assert (found.quality, found.warnings, found.findings) == ("pass", (), ())
    assert fs.calibrate(biacore_case(**right | wrong), measured(name)).quality != "pass"


@pytest.mark.parametrize(("dissociation", "ka", "kd"), [(300, 4990, 5.15e-4), (600, 5682, 2.94e-4)])
def test_the_octet_trays_rates_are_its_authors_and_are_determined(dissociation, ka, kd):
    data = fs.read_data(measured("octet_tray.zip"))
    wells = tuple(curve for curve in data.curves if curve.stated.probe in ("A2", "B2", "C2", "D2", "F2"))
    signal = {"unit": "nm", "gain": "0.05 nm/(nmol/m^2)"}
    case = film_case(1e4, 1e-3, transport=1.0, signal=signal, parameters=["ka", "kd"], local=["B"], mask="1 s")
    case = replace(case, inlet=replace(case.inlet, starts=(0.0, 300.0)), end=900.0)
    found = fs.calibrate(case, replace(data, curves=wells), window=(0, 300 + dissociation), split=False, starts=1)
    assert [found.parameters["ka"].value * 1e3, found.parameters["kd"].value] == pytest.approx([ka, kd], rel=0.15)
    assert found.undetermined == ()


def square_curves(capacity, bulk):
    """Return curves that settle at once, with a KD of 100 nM, and `bulk` RU in proportion to the concentration."""
    flows = (T > 0) & (T <= 120)
    return {c: binding(c, 1e8, 10, capacity) + bulk * c / max(LEVELS) * flows for c in LEVELS}


@pytest.mark.parametrize("bulk", [25, 50, -15])
def test_kd_of_square_curves_is_not_vouched_for_if_a_bulk_jump_moves_it(bulk):
    found = fit(square_curves(100, bulk), ka=1e7, kd=1, mask="1 s")
    assert abs(np.log(found.derived["KD"].value / KD)) > np.log(1.3)
    assert not any("KD is determined" in reason for reason in found.reasons)
    (warning,) = (warning for warning in found.warnings if "in proportion to the concentration" in warning)
    assert float(re.search(r"KD is about (\S+) nM", warning)[1]) == pytest.approx(100, rel=0.1)


def test_a_bare_bulk_jump_is_not_only_taken_for_weak_binding():
    found = fit(square_curves(0, 10), ka=1e7, kd=1, mask="1 s")
    assert found.quality == "fail" and "no binding at all" in " ".join(found.warnings)


def test_a_delay_shortens_the_dissociation():
    case = film_case(1e5, 1e-4, transport=1.0, parameters=["ka", "kd", "B"], delay="100 s")
    found = fs.calibrate(case, table(series(kd=1e-4), noise=0.01) | {"time [s]": T + 100}, window=(80, 520), starts=1)
    assert found.reasons == ("Too little dissociation: 2.9% of the complex comes off.",)

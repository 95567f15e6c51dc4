from pathlib import Path
from random import Random

import pint
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowsense import InputError
from flowsense.formats.unit_algebra import parse
from flowsense.formats.units import to_si
from flowsense.model.quantities import molar

AVOGADRO = 6.02214076e23


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("10 µL/min", "m^3/s", 1e-8 / 60),
        ("10 μl/min", "m^3/s", 1e-8 / 60),
        ("10uL/min", "m^3/s", 1e-8 / 60),
        ("1e-8 Mol/m3", "mol/m^3", 1e-8),
        ("1e-6 cm2/s", "m^2/s", 1e-10),
        ("1×10⁻⁶ cm²/s", "m^2/s", 1e-10),
        ("1e-6\u00a0cm2 s-1", "m^2/s", 1e-10),
        ("4e6 M-1 s-1", "m^3/(mol*s)", 4e3),
        ("4e6 M-1s-1", "m^3/(mol*s)", 4e3),
        ("4e6 M⁻¹·s⁻¹", "m^3/(mol*s)", 4e3),
        ("4e6 /(M s)", "m^3/(mol*s)", 4e3),
        ("4e6 1/Ms", "m^3/(mol*s)", 4e3),
        ("4 1/nMs", "m^3/(mol*s)", 4e6),
        ("6 cc/min", "m^3/s", 1e-7),
        ("2 MDa", "kg/mol", 2000),
        ("25 nM", "mol/m^3", 25e-6),
        ("25 nm", "m", 25e-9),
        ("9e7 molecules/cm^2", "mol/m^2", 9e11 / AVOGADRO),
        ("150 kDa", "kg/mol", 150),
        ("2 min", "s", 120),
    ],
)
def test_spellings(text, unit, value):
    assert to_si(text, unit) == pytest.approx(value, rel=1e-12, abs=0)


def test_masses_become_amounts_through_the_molar_mass():
    assert to_si("1000 RU", "mol/m^2", molar_mass=50) == pytest.approx(1e-6 / 50, abs=0)
    assert to_si("50 ng/mL", "mol/m^3", molar_mass=50) == pytest.approx(1e-6, abs=0)


@pytest.mark.parametrize(
    ("text", "unit", "says"),
    [
        ("0,1 mm", "m", "decimal point"),
        ("1,000 s", "s", "decimal point"),
        ("1 000 s", "s", "not a known unit"),
        (0.1, "m", "no unit"),
        ("25 nm", "mol/m^3", "did you mean 'nM'"),
        ("100 RU", "mol/m^2", "molar_mass"),
        ("10 ML/min", "m^3/s", "milli is written 'mL'"),
        ("1 furlong", "m", "not a known unit"),
        ("1 m**9**9**9**9", "m", "not a known unit"),
        ("2 * 3 mm", "m", "not a known unit"),
        ("nan s", "s", "finite number"),
        ("1e999 s", "s", "finite number"),
    ],
)
def test_refusals(text, unit, says):
    with pytest.raises(InputError, match=says):
        to_si(text, unit)


@given(st.text("0123456789 ,.eE+-*/^()mMsµL²⁻", max_size=14))
def test_any_text_gives_a_length_or_a_clear_error(text):
    try:
        assert isinstance(to_si(text, "m"), float)
    except InputError as error:
        assert ";" in str(error)


@given(st.floats(1e-14, 1e3))
def test_written_concentrations_read_back(level):
    assert to_si(molar(level, 12), "mol/m^3") == pytest.approx(level, rel=1e-10, abs=0)


def test_units_mean_what_they_mean_to_pint():
    registry, random = pint.UnitRegistry(None), Random(1)
    lines = (Path(__file__).parent.parent / "files" / "units.txt").read_text().splitlines()
    registry.load_definitions(lines)
    spellings = [[part.strip() for part in line.split("=")] for line in lines[1:]]
    names = [spelling for name, _, *others in spellings for spelling in (name, *others) if spelling != "_"]
    prefixes = ["", *(name[:-1] for name in names if name[-1] == "-")]
    units = [name for name in names if name[-1] != "-"]
    singles = [prefix + unit + plural for prefix in prefixes for unit in units for plural in ("", "s")]
    forms = ("{}/{} {}", "1/({} {})/{}", "{}^-2*{} per {} squared", "{}/{}({})", "cubic {}/({}/{})^2")
    for text in [*singles, *(form.format(*random.sample(units, 3)) for form in forms * 60)]:
        try:
            theirs = registry.Quantity(1.0, registry.parse_units(text)).to_base_units()
        except pint.UndefinedUnitError:
            with pytest.raises(ValueError):
                parse(text)
            continue
        powers = tuple(
            theirs.dimensionality[definition[1]] for definition in spellings if definition[1].startswith("[")
        )
        assert parse(text) == (pytest.approx(theirs.magnitude, rel=1e-12, abs=0), powers), text

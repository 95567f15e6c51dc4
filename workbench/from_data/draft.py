"""A one-to-one case while it is being worked out from data, and its text."""

import json
import tomllib
from dataclasses import dataclass, field
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np

from ...formats.cases.read_case import parse_case
from ...formats.units import factor
from ...model.case import Case
from ...model.protocol import Inlet
from ...model.quantities import DENSITY, molar
from ..api.calibrate import TIP_GAIN
from ..preprocessing.preparation import UNKNOWN_MASS

_STAND_IN = "a stand-in, at which 1 ug/mL is 1 nM: set your own"
_GUESSED = "a guess, which sets only densities in mol/m^2 and the transport coefficient"


@dataclass
class Draft:
    """The values of a case's text, in SI, and what was assumed on the way to them."""

    unit: str
    tip: bool
    mass: float = 50.0
    falls: bool = False  # whether binding lowers the signal
    inlet: Inlet = field(default_factory=lambda: Inlet(1e-4))
    ka: float = 100.0
    kd: float = 0.01
    capacity: float = 100.0  # in the signal's unit
    end: float = 1e6
    fit: dict[str, tuple[Any, str]] = field(default_factory=dict)  # each with its reason
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def per_density(self) -> float | None:
        """The signal for 1 mol/m^2, if the unit says."""
        return TIP_GAIN if self.unit == "nm" else (size := factor(self.unit, DENSITY, self.mass)) and 1 / size

    @property
    def text(self) -> str:
        inlet, known, tip = self.inlet, self.per_density, self.tip
        levels = [molar(part * inlet.concentration, 6) if part else "0 nM" for part in inlet.fractions]
        steps = zip(inlet.starts, levels, strict=True)
        sites = f"{self.capacity / known:.2g} mol/m^2" if known else "1e-9 mol/m^2"
        gain = f'gain = "{TIP_GAIN * 1e-9:g} nm/(nmol/m^2)"   # a round value; only the capacity in nm shows\n'
        return Template((files("flowsense.workbench") / "templates" / "from_data.txt").read_text("utf-8")).substitute(
            transport="1 m/s" if tip else "1e-5 m/s",
            transport_remark="no limit, as a dipped sensor's software takes it" if tip else "stands for the flow cell",
            mass=f"{self.mass:g}",
            mass_remark=_STAND_IN if self.mass == UNKNOWN_MASS else _GUESSED,
            steps="\n".join(f'  {{ from = "{start:.8g} s", concentration = "{level}" }},' for start, level in steps),
            ka=f"{self.ka * 1e3:.2g}",
            kd=f"{self.kd:.2g}",
            sites=f"{float(f'{self.capacity:.2g}'):g} {self.unit}" if known and not tip else sites,
            signal="signal = { W = -1 }   # binding lowers the signal\n" * bool(self.falls and known),
            end=f"{self.end:.8g}",
            interval=f"{10 ** np.floor(np.log10(self.end / 200)):g}",
            unit=_toml(self.unit),
            gain=gain * tip,
            fit="".join(f"{key} = {_toml(own)}{f'   # {why}' * bool(why)}\n" for key, (own, why) in self.fit.items()),
        )

    @property
    def case(self) -> Case:
        return parse_case(tomllib.loads(self.text), "the case from the data")


def _toml(value: object) -> str:
    """Text, lists and truth values are spelt as in JSON."""
    return json.dumps(value, ensure_ascii=False)

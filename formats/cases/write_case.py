"""A case as a document that `load_case` reads back, with presets and defaults spelt out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ...model.case import Case, Film, FitOptions, Readout
from ...model.geometry.channel import Channel
from ...model.geometry.chip import Liquid
from ...model.parameters import on_sensor, parameter_unit, parameter_value, surface_name
from ...model.protocol import Inlet
from ...model.quantities import CONCENTRATION, DENSITY, molar_unit
from ..units import factor, is_unit_of
from .read_case import FORMAT
from .write_chip import chip_tables


def familiar_unit(case: Case, name: str) -> str:
    """The unit that people use for a parameter with this case's instrument."""
    if (key := surface_name(name)) in case.network.constants:
        return case.network.constant_unit(key, molar=True)
    if key in case.network.species and is_unit_of(case.readout.unit, DENSITY, case.molar_mass):
        return case.readout.unit
    return parameter_unit(case, name)


@dataclass(frozen=True)
class _Writer:
    case: Case
    familiar: bool

    def quantity(self, value: float, si: str, other: str = "") -> str:
        unit = other if self.familiar and other else si
        return f"{value / (factor(unit, si, self.case.molar_mass) or 1.0):.15g} {unit}"

    def parameter(self, name: str) -> str:
        case = self.case
        return self.quantity(parameter_value(case, name), parameter_unit(case, name), familiar_unit(case, name))

    def steps(self, starts: Sequence[float], key: str, levels: list[str]) -> list[dict[str, str]]:
        return [{"from": self.quantity(start, "s"), key: level} for start, level in zip(starts, levels, strict=True)]

    def chamber(self, channel: Channel) -> dict[str, Any]:
        rates = [self.quantity(part * channel.flow_rate, "m^3/s", "uL/min") for part in channel.program.fractions]
        flow: dict[str, Any] = (
            {"program": self.steps(channel.program.starts, "rate", rates)} if rates[1:] else {"rate": rates[0]}
        )
        if channel.liquid != Liquid():
            flow["viscosity"] = self.quantity(channel.liquid.viscosity, "Pa*s", "mPa*s")
            flow["density"] = self.quantity(channel.liquid.density, "kg/m^3")
        if channel.chip:
            return chip_tables(channel, lambda size: self.quantity(size, "m", "mm")) | {"flow": flow}
        return {
            "chamber": {key: self.quantity(getattr(channel, key), "m", "mm") for key in ("height", "width", "length")},
            "sensors": {"spans": [[self.quantity(y, "m", "mm") for y in span] for span in channel.spans]},
            "flow": flow,
        }

    def supply(self, inlet: Inlet, molar_mass: float | None) -> dict[str, Any]:
        unit = molar_unit(inlet.concentration)[1]
        initial, *levels = (
            self.quantity(part * inlet.concentration, CONCENTRATION, unit) for part in (inlet.initial, *inlet.fractions)
        )
        table: dict[str, Any] = {"molar_mass": self.quantity(molar_mass, "kg/mol", "g/mol")} if molar_mass else {}
        table["inlet"] = self.steps(inlet.starts, "concentration", levels)
        return table | ({"initial": initial} if inlet.initial else {})

    def surface(self) -> dict[str, Any]:
        network, reactions = self.case.network, []
        for reaction in network.reactions:
            names = [name for name, _, _ in reaction.directions]
            rates = dict(zip(("forward", "reverse"), map(self.parameter, names), strict=False))
            reactions.append({"equation": reaction.equation, **rates, "names": names})
        table: dict[str, Any] = {
            "signal": {"rate": network.signal} if network.rate else network.signal,
            "initial": {s: "equilibrium" if u is None else self.parameter(s) for s, u in network.densities.items()},
            "reactions": reactions,
        }
        if network.mobile:
            table["diffusivity"] = {name: self.parameter(f"{name}.diffusivity") for name in network.mobile}
        for sensor, values in network.sensors.items():
            own = table[f"sensor_{sensor + 1}"] = {}
            for name, value in values.items():
                place = own if name in network.constants else own.setdefault("initial", {})
                place[name] = "equilibrium" if value is None else self.parameter(on_sensor(sensor, name))
        return table

    def fit(self) -> dict[str, Any]:
        fit, quantity = self.case.fit, self.quantity
        optional = {
            "reference": fit.reference,
            "blank": fit.blank,
            "window": fit.window and [quantity(end, "s") for end in fit.window],
            "local": list(fit.local),
            "carry_over": fit.carry_over,
            "align": fit.align,
            "split": fit.split,
            "delay": fit.delay and quantity(fit.delay, "s"),
            "flow_rate": fit.flow_rate and quantity(fit.flow_rate, "m^3/s", "uL/min"),
        }
        table = {"parameters": list(fit.parameters), "offsets": list(fit.offsets), "mask": quantity(fit.mask, "s")}
        return table | {key: value for key, value in optional.items() if value}


def case_document(case: Case, familiar: bool = False) -> dict[str, Any]:
    """The resolved case: in SI, or in units that people read at a glance."""
    writer = _Writer(case, familiar)
    quantity, parameter = writer.quantity, writer.parameter
    document: dict[str, Any] = {"format": FORMAT}
    if isinstance(case.transport, Film):
        moving, analyte = "transport_coefficient", {}
        document["flow"] = {moving: parameter(moving)}
    else:
        moving, analyte = "diffusivity", {"diffusivity": parameter("diffusivity")}
        document |= writer.chamber(case.transport)
    if case.rise_time:
        document["flow"]["rise_time"] = quantity(case.rise_time, "s")
    document["analyte"] = analyte | writer.supply(case.inlet, case.molar_mass)
    for solute in case.solutes:
        own = {moving: parameter(f"{solute.name}.{moving}")} | writer.supply(solute.inlet, solute.molar_mass)
        document.setdefault("solutes", {})[solute.name] = own
    document["surface"] = writer.surface()
    document["time"] = {"end": quantity(case.end, "s"), "interval": quantity(case.interval, "s")}

    if (readout := case.readout) != Readout(case.signal_unit):
        document["signal"] = {"unit": readout.unit}
        if readout.gain is not None:
            document["signal"] |= {
                "gain": parameter("gain"),
                "offset": quantity(readout.offset, readout.unit),
            }
    if case.fit != FitOptions():
        document["fit"] = writer.fit()
    if case.uncertainty:
        document["calibration"] = {
            "parameters": list(case.uncertainty.parameters),
            "log_covariance": [list(row) for row in case.uncertainty.log_covariance],
        }
    return document

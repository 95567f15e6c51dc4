"""Fitted values with their intervals, and the constants that a lab reports."""

from dataclasses import dataclass

import numpy as np

from ...model.case import Case
from ...model.network import ANALYTE, Reaction
from ...model.parameters import on_sensor, parameter_value
from ...model.quantities import CONCENTRATION
from ...model.readout import SignalUnit

type Interval = tuple[float | None, float | None]
# Past this many e-folds, an end says nothing.
_ENDLESS = 28.0


@dataclass(frozen=True)
class Parameter:
    """A fitted value in `unit`. An end of `interval` is None if the data set no bound on that side."""

    value: float
    unit: str
    interval: Interval

    @classmethod
    def from_folds(cls, value: float, unit: str, folds: np.ndarray) -> "Parameter":
        low, high = (float(value * np.exp(own)) if abs(own) < _ENDLESS else None for own in folds * [-1, 1])
        return cls(value, unit, (low, high) if value > 0 else (high, low))

    def widened(self, folds: float) -> "Parameter":
        """By an error of its own, of so many e-folds."""
        ends = self.interval if self.value > 0 else self.interval[::-1]
        own = [abs(np.log(end / self.value)) if end else np.inf for end in ends]
        return Parameter.from_folds(self.value, self.unit, np.hypot(own, folds))

    def scaled(self, factor: float, unit: str) -> "Parameter":
        low, high = (None if end is None else end * factor for end in self.interval)
        return Parameter(self.value * factor, unit, (low, high) if factor > 0 else (high, low))

    @classmethod
    def from_widths(cls, value: float, unit: str, widths: np.ndarray) -> "Parameter":
        low, high = (float(value + own) if np.isfinite(own) else None for own in widths * [-1, 1])
        return cls(value, unit, (low, high))


@dataclass(frozen=True)
class Product:
    """`factor` times powers of parameters."""

    powers: dict[str, int]
    unit: str
    factor: float = 1.0

    def value(self, case: Case) -> float:
        return self.factor * float(np.prod([parameter_value(case, name) ** n for name, n in self.powers.items()]))


def bindings(case: Case) -> dict[str, Reaction]:
    """The reactions in which the analyte binds one site and can leave it, by what follows "KD" in their names.

    That is nothing if there is just one and its complex reacts no further, so that its KD is the overall one.
    """
    network = case.network
    found = {
        str(number): own
        for number, own in enumerate(network.reactions, 1)
        if own.reverse and len(own.reactants) == 2 and own.reactants.count(ANALYTE) == 1 and len(own.products) == 1
        if {*own.reactants, *own.products} <= {ANALYTE, *network.species}
    }
    if len(found) == 1:
        (own,) = found.values()
        if not any({ANALYTE, *own.products} & {*r.reactants, *r.products} for r in network.reactions if r is not own):
            return {"": own}
    return found


def site_of(reaction: Reaction) -> str:
    return next(own for own in reaction.reactants if own != ANALYTE)


def binding_weight(case: Case, reaction: Reaction) -> float:
    """The change of the signal when a site binds."""
    return case.network.weights.get(reaction.products[0], 0.0) - case.network.weights.get(site_of(reaction), 0.0)


def local_capacities(
    case: Case, local: dict[str, dict[str, Parameter]], unit: SignalUnit
) -> dict[str, dict[str, Parameter]]:
    """Each curve's Rmax, in the signal's unit, where it has its own density of sites."""
    gain = 0.0 if case.network.rate else unit.gain_and_offset(case)[0] or 0.0
    return {
        f"Rmax{suffix}": {curve: own.scaled(size, unit.name) for curve, own in local[site_of(reaction)].items()}
        for suffix, reaction in bindings(case).items()
        if site_of(reaction) in local and (size := gain * binding_weight(case, reaction))
    }


def lab_constants(case: Case, fitted: tuple[str, ...], unit: str, per_gain: float | None) -> dict[str, Product]:
    """KD, the complex's half-life and the capacity Rmax, wherever the fit bears on them.

    `per_gain` is the signal for 1 mol/m^2 and a gain of 1, where the case has a gain; `unit` is the signal's.
    """
    network, found = case.network, {}
    for suffix, reaction in bindings(case).items():
        for sensor in (None, *network.sensors):
            own = network.sensors[sensor] if sensor is not None else {}
            ka, kd, site = (
                on_sensor(sensor, name) if name in own and sensor is not None else name
                for name in (reaction.forward, str(reaction.reverse), site_of(reaction))
            )
            weight = binding_weight(case, reaction)
            products = {
                "KD": Product({kd: 1, ka: -1}, CONCENTRATION),
                "half_life": Product({kd: -1}, "s", float(np.log(2))),
            }
            if weight and per_gain and not network.rate:
                factors = [site, "gain"] if case.readout.gain is not None else [site]
                products["Rmax"] = Product(dict.fromkeys(factors, 1), unit, weight * per_gain)
            for name, product in products.items():
                names = set(product.powers)
                apart = sensor is None or any("." in own for own in names)
                usable = not names & set(case.fit.local) and all(parameter_value(case, own) for own in names)
                if apart and usable and names & set(fitted):
                    found[name + suffix if sensor is None else on_sensor(sensor, name + suffix)] = product
    return found

"""Fitted values with their intervals, and the constants that a lab reports: KD, the half-life and Rmax."""

from dataclasses import dataclass

import numpy as np

from ...model.case import Case
from ...model.network import ANALYTE, Reaction
from ...model.parameters import on_sensor, parameter_value
from ...model.quantities import CONCENTRATION
from ...model.readout import SignalUnit

#: A lower and an upper end. An open end is None.
type Interval = tuple[float | None, float | None]
# An end this many e-folds away, a factor of about 1e12, says nothing, and is given as open.
_OPEN_FOLDS = 28.0


@dataclass(frozen=True)
class Parameter:
    """A fitted value in `unit`. An end of `interval` is None if the data set no bound on that side."""

    value: float
    unit: str
    interval: Interval

    @classmethod
    def from_folds(cls, value: float, unit: str, folds: np.ndarray) -> "Parameter":
        """Return a parameter whose magnitude may be `folds[0]` e-folds under the value's, or `folds[1]` over it.

        For a negative value, the larger magnitude is the interval's lower end.
        """
        smaller, larger = (
            float(value * np.exp(exponent)) if abs(exponent) < _OPEN_FOLDS else None for exponent in folds * [-1, 1]
        )
        return cls(value, unit, (smaller, larger) if value > 0 else (larger, smaller))

    @classmethod
    def from_widths(cls, value: float, unit: str, widths: np.ndarray) -> "Parameter":
        """Return a parameter that may be `widths[0]` lower or `widths[1]` higher, in `unit`. Infinity is open."""
        low, high = (float(value + shift) if np.isfinite(shift) else None for shift in widths * [-1, 1])
        return cls(value, unit, (low, high))

    def widened(self, folds: float) -> "Parameter":
        """Return the parameter with an independent error of so many e-folds added to each side, in quadrature."""
        ends_by_size = self.interval if self.value > 0 else self.interval[::-1]
        half_widths = [abs(np.log(end / self.value)) if end else np.inf for end in ends_by_size]
        return Parameter.from_folds(self.value, self.unit, np.hypot(half_widths, folds))

    def scaled(self, factor: float, unit: str) -> "Parameter":
        """Return the parameter times an exact factor, which puts it in `unit`."""
        low, high = (None if end is None else end * factor for end in self.interval)
        return Parameter(self.value * factor, unit, (low, high) if factor > 0 else (high, low))


@dataclass(frozen=True)
class Product:
    """A derived constant in `unit`: `factor` times the named parameters, each raised to its entry in `powers`."""

    powers: dict[str, int]
    unit: str
    factor: float = 1.0

    def value(self, case: Case) -> float:
        """Return the constant's value for the parameters of a case."""
        terms = [parameter_value(case, name) ** power for name, power in self.powers.items()]
        return self.factor * float(np.prod(terms))


def binding_reactions(case: Case) -> dict[str, Reaction]:
    """Return the reactions in which the analyte binds one site and can leave it, by the suffix of their constants.

    The suffix is the reaction's number, as in "KD2". It is empty if there is just one such reaction and its complex
    reacts no further, so that its KD is the overall one.
    """
    reactions = case.network.reactions
    by_suffix = {
        str(number): reaction for number, reaction in enumerate(reactions, 1) if _is_reversible_binding(case, reaction)
    }
    if len(by_suffix) == 1:
        (binding,) = by_suffix.values()
        involved = {ANALYTE, *binding.products}
        other_reactions = [reaction for reaction in reactions if reaction is not binding]
        if not any(involved & {*reaction.reactants, *reaction.products} for reaction in other_reactions):
            return {"": binding}
    return by_suffix


def _is_reversible_binding(case: Case, reaction: Reaction) -> bool:
    """Return whether a reaction is analyte + site <-> complex, with both the site and the complex on the surface."""
    return (
        bool(reaction.reverse)
        and len(reaction.reactants) == 2
        and reaction.reactants.count(ANALYTE) == 1
        and len(reaction.products) == 1
        and {*reaction.reactants, *reaction.products} <= {ANALYTE, *case.network.species}
    )


def binding_site(reaction: Reaction) -> str:
    """Return the species that the analyte binds in a binding reaction."""
    return next(species for species in reaction.reactants if species != ANALYTE)


def binding_weight(case: Case, reaction: Reaction) -> float:
    """Return the change of the signal, before any gain, for each site that binds in a reaction."""
    weights = case.network.weights
    return weights.get(reaction.products[0], 0.0) - weights.get(binding_site(reaction), 0.0)


def local_capacities(
    case: Case, local: dict[str, dict[str, Parameter]], unit: SignalUnit
) -> dict[str, dict[str, Parameter]]:
    """Return each curve's Rmax in the signal's unit, for each binding whose density of sites is local.

    Both `local` and the result are by name and then by curve. A signal that is a rate has no Rmax.
    """
    if case.network.rate:
        return {}
    gain = unit.gain_and_offset(case)[0] or 0.0
    capacities = {}
    for suffix, reaction in binding_reactions(case).items():
        site = binding_site(reaction)
        signal_per_site = gain * binding_weight(case, reaction)
        if site in local and signal_per_site:
            capacities[f"Rmax{suffix}"] = {
                curve: density.scaled(signal_per_site, unit.name) for curve, density in local[site].items()
            }
    return capacities


def lab_constants(
    case: Case, fitted: tuple[str, ...], unit: str, signal_per_density: float | None
) -> dict[str, Product]:
    """Return KD, the complex's half-life and the capacity Rmax by name, wherever the `fitted` parameters bear on them.

    A sensor with values of its own gets constants of its own, such as "sensor_2.KD". `signal_per_density` is the
    signal in `unit` for 1 mol/m^2, at a gain of 1 where the case has a gain. Without it there is no Rmax.
    """
    constants = {}
    for suffix, reaction in binding_reactions(case).items():
        for sensor in (None, *case.network.sensors):
            for name, product in _binding_constants(case, reaction, sensor, unit, signal_per_density).items():
                if not _is_reportable(case, product, fitted):
                    continue
                if sensor is None:
                    constants[name + suffix] = product
                elif any("." in factor for factor in product.powers):
                    # Some factor is this sensor's own, as in "sensor_2.ka".
                    constants[on_sensor(sensor, name + suffix)] = product
    return constants


def _binding_constants(
    case: Case, reaction: Reaction, sensor: int | None, unit: str, signal_per_density: float | None
) -> dict[str, Product]:
    """Return one binding's constants in terms of a sensor's parameters, or for None of the common ones."""

    def parameter(name: str) -> str:
        return on_sensor(sensor, name) if sensor is not None and name in case.network.sensors[sensor] else name

    ka = parameter(reaction.forward)
    kd = parameter(str(reaction.reverse))
    constants = {
        "KD": Product({kd: 1, ka: -1}, CONCENTRATION),
        "half_life": Product({kd: -1}, "s", float(np.log(2))),
    }
    weight = binding_weight(case, reaction)
    if weight and signal_per_density and not case.network.rate:
        powers = {parameter(binding_site(reaction)): 1}
        if case.readout.gain is not None:
            powers["gain"] = 1
        constants["Rmax"] = Product(powers, unit, weight * signal_per_density)
    return constants


def _is_reportable(case: Case, product: Product, fitted: tuple[str, ...]) -> bool:
    """Return whether some factor of a constant is fitted, and none is local or zero."""
    factors = set(product.powers)
    if factors & set(case.fit.local) or not factors & set(fitted):
        return False
    return all(parameter_value(case, name) for name in factors)

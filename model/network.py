"""Mass-action reaction networks on the sensor surface."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .errors import InputError

ANALYTE = "A"
#: What a species or a constant may be called.
NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
_ARROW = re.compile(r"(<-+>|<=+>|⇌|↔|-+>|=>|→)")
#: One term of an equation, such as "B" or "2 B".
_TERM = re.compile(rf"([1-4]?)\s*({NAME.pattern})")


class Direction(NamedTuple):
    """One direction of a reaction: the name of its rate constant, and the molecules that it uses and makes."""

    constant: str
    used: tuple[str, ...]
    made: tuple[str, ...]


@dataclass(frozen=True)
class Reaction:
    """One reaction. A species stands once on a side for each of its molecules.

    `forward` and `reverse` name its rate constants. An irreversible reaction has no `reverse`.
    """

    reactants: tuple[str, ...]
    products: tuple[str, ...]
    forward: str
    reverse: str | None

    @property
    def equation(self) -> str:
        """The reaction as a case file writes it."""
        return f"{' + '.join(self.reactants)} {'<->' if self.reverse else '->'} {' + '.join(self.products)}"

    @property
    def directions(self) -> list[Direction]:
        """The forward direction, and then the reverse one if there is one."""
        directions = [Direction(self.forward, self.reactants, self.products)]
        if self.reverse:
            directions.append(Direction(self.reverse, self.products, self.reactants))
        return directions


@dataclass(frozen=True)
class Network:
    """Species with initial densities (mol/m^2), reactions, and rate constants (SI).

    A species whose density is None starts in equilibrium with the reaction that forms it. The `signal` is a species,
    or weights for several; with `rate`, it is their rate of change. `sensors` holds, by a sensor's index from 0, the
    densities and constants that differ there. Species with a diffusivity in `mobile` move within their sensor.
    """

    densities: dict[str, float | None]
    reactions: tuple[Reaction, ...]
    constants: dict[str, float]
    signal: str | dict[str, float]
    rate: bool = False
    solutes: tuple[str, ...] = (ANALYTE,)
    mobile: dict[str, float] = field(default_factory=dict)
    sensors: dict[int, dict[str, float | None]] = field(default_factory=dict)

    @property
    def species(self) -> tuple[str, ...]:
        """The names of the surface species."""
        return tuple(self.densities)

    @property
    def weights(self) -> dict[str, float]:
        """The weight of each species in the signal."""
        return {self.signal: 1.0} if isinstance(self.signal, str) else self.signal

    @property
    def signal_name(self) -> str:
        """The signal in words, such as "W1 + 2 W2" or "rate of P"."""
        signs = {1.0: "", -1.0: "-"}
        terms = (signs.get(weight, f"{weight:.3g} ") + name for name, weight in self.weights.items())
        text = " + ".join(terms).replace("+ -", "- ")
        return f"rate of {text}" if self.rate else text

    @property
    def resting_signal(self) -> float:
        """The signal before the run, in SI."""
        return 0.0 if self.rate else sum(weight * self.density(name) for name, weight in self.weights.items())

    def on_sensor(self, sensor: int) -> "Network":
        """Return the network on one sensor, counted from 0, with the densities and constants that differ there."""
        if not self.sensors:
            return self
        overrides = self.sensors.get(sensor, {})
        return replace(
            self,
            densities={name: overrides.get(name, value) for name, value in self.densities.items()},
            # Only a density is ever None. The `or` is for the type checker.
            constants={name: overrides.get(name, value) or 0.0 for name, value in self.constants.items()},
            sensors={},
        )

    def density(self, species: str) -> float:
        """Return a species' initial density in mol/m^2: the one that is given, or else that at equilibrium."""
        given = self.densities[species]
        return self.equilibrium(species) if given is None else given

    @property
    def initial(self) -> np.ndarray:
        """The initial density of each species, in mol/m^2."""
        return np.array([self.density(species) for species in self.densities])

    def equilibrium(self, species: str) -> float:
        """Return the density, in mol/m^2, at which the reaction that forms `species` is at rest.

        Raises InputError if no reversible reaction forms it alone from species of known density.
        """
        for reaction in self.reactions:
            given = [self.densities.get(name) for name in reaction.reactants]
            known = [density for density in given if density is not None]
            reverse = self.constants[reaction.reverse] if reaction.reverse else 0.0
            if reaction.products == (species,) and len(known) == len(given) and reverse > 0:
                return float(self.constants[reaction.forward] * np.prod(known) / reverse)
        raise InputError(
            f"no reversible reaction forms {species} alone from surface species of known density; give its density"
        )

    @property
    def stoichiometry(self) -> np.ndarray:
        """The molecules that each reaction makes, as [species and then solutes, reaction]. It is the paper's M."""
        rows = [
            [reaction.products.count(name) - reaction.reactants.count(name) for reaction in self.reactions]
            for name in (*self.species, *self.solutes)
        ]
        return np.array(rows, float)

    def content(self, solute: str) -> np.ndarray | None:
        """Return how many molecules of a solute each species holds, for the mass balance.

        The species' densities, summed with these weights, change by just what is bound of the solute. The result is
        None if there are no such weights, as when a reaction destroys the solute.
        """
        species_count = len(self.species)
        stoichiometry = self.stoichiometry
        made = stoichiometry[:species_count].T
        taken = -stoichiometry[species_count + self.solutes.index(solute)]
        # The weights solve made @ content = taken, with one equation for each reaction. They are sought first among
        # the species that start at zero alone: a trace of bound solute would be lost in the rounding of a large
        # density of free sites.
        for usable in (self.initial == 0, np.ones(species_count)):
            content = np.linalg.lstsq(made * usable, taken)[0].round(14)
            if np.allclose(made @ content, taken, atol=1e-10):
                return content
        return None

    def used_by(self, constant: str) -> tuple[str, ...]:
        """Return the molecules whose amounts multiply this rate constant."""
        directions = (direction for reaction in self.reactions for direction in reaction.directions)
        return next(direction.used for direction in directions if direction.constant == constant)

    def constant_unit(self, name: str, molar: bool = False) -> str:
        """Return the unit of a rate constant. See `rate_unit`."""
        return rate_unit(self.used_by(name), self.solutes, molar)


def rate_unit(used: tuple[str, ...], solutes: Collection[str], molar: bool = False) -> str:
    """Return the unit of the constant of a reaction that uses these molecules, and whose rate is in mol/(m^2 s).

    The unit is in SI. With `molar`, that of solutes binding to one surface species is written with M.
    """
    solute_order = sum(name in solutes for name in used)
    # One surface density cancels against the rate's own mol/m^2.
    surface_order = len(used) - solute_order - 1
    if molar and solute_order and not surface_order:
        return "1/(M*s)" if solute_order == 1 else f"1/(M^{solute_order}*s)"
    metres = 3 * solute_order + 2 * surface_order
    moles = solute_order + surface_order
    numerator = {0: "1", 1: "m"}.get(metres, f"m^{metres}")
    denominator = {0: "s", 1: "(mol*s)"}.get(moles, f"(mol^{moles}*s)")
    return f"{numerator}/{denominator}"


def parse_equation(text: str) -> tuple[tuple[str, ...], tuple[str, ...], bool]:
    """Return the reactants and products of an equation such as "A + 2 B <-> W", and whether it is reversible."""
    parts = _ARROW.split(text)
    if len(parts) != 3:
        raise InputError(f"'{text}' needs one arrow, <-> or ->, as in \"A + B <-> W\"")
    left, arrow, right = parts
    return _molecules(left, text), _molecules(right, text), arrow[0] in "<⇌↔"


def _molecules(side: str, equation: str) -> tuple[str, ...]:
    names: list[str] = []
    for term in side.split("+"):
        match = _TERM.fullmatch(term.strip())
        if not match:
            raise InputError(f"'{term.strip()}' in '{equation}' is not a species; write a term like B or 2 B")
        names += [match[2]] * int(match[1] or 1)
    return tuple(names)

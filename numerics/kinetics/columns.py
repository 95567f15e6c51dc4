"""A network as the compiled kinetics take it: in numbered columns, each with its unit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...model.network import Network, Reaction
from .mass_action import Kinetics

_SIGNAL = "(signal)"


def taken(solute: str) -> str:
    """The tally of what the sensors have taken of a solute."""
    return f"({solute} taken)"


@dataclass(frozen=True, eq=False)
class Columns:
    """A node's own columns are the `fixed` species and the `tallies`. Its fields are the `solutes` and the `mobile`.

    A tally is an inert species that follows a weighted sum. Motion along a sensor changes no mean, so a tally gives
    the signal of mobile species too.
    """

    fixed: tuple[str, ...]
    tallies: tuple[str, ...]
    solutes: tuple[str, ...]
    mobile: tuple[str, ...]
    signal: int
    constants: tuple[str, ...]
    reactants: np.ndarray
    changes: np.ndarray
    #: For each own column and then each mobile species, its place among the species, the signal and nothing.
    sources: np.ndarray

    @property
    def own(self) -> tuple[str, ...]:
        return self.fixed + self.tallies

    def spread(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From values for the species and the signal along the last axis, those of own columns and of mobile ones."""
        picked = np.concatenate((values, np.zeros((*values.shape[:-1], 1))), axis=-1).take(self.sources, axis=-1)
        return picked[..., : len(self.own)], picked[..., len(self.own) :]


def columns_of(network: Network, moving: bool = True, counted: Sequence[str] = ()) -> Columns:
    """Without `moving`, mobile species stay in place. Each solute in `counted` gets a tally."""
    mobile, weights = tuple(network.mobile) if moving else (), tuple(network.weights.items())
    return _columns(network.species, network.reactions, network.solutes, mobile, weights, network.rate, tuple(counted))


@lru_cache(maxsize=32)
def _columns(
    species: tuple[str, ...],
    reactions: tuple[Reaction, ...],
    solutes: tuple[str, ...],
    mobile: tuple[str, ...],
    weights: tuple[tuple[str, float], ...],
    rate: bool,
    counted: tuple[str, ...],
) -> Columns:
    fixed = tuple(name for name in species if name not in mobile)
    signal = weights[0][0] if weights[0][0] in fixed and weights == ((weights[0][0], 1),) and not rate else _SIGNAL
    sums = {_SIGNAL: weights} if signal == _SIGNAL else {}
    sums |= {taken(solute): ((solute, -1.0),) for solute in counted}
    names = [*fixed, *sums, *solutes, *mobile]
    directions = [direction for reaction in reactions for direction in reaction.directions]
    reactants = np.full((len(directions), max(len(used) for _, used, _ in directions)), -1)
    changes = np.zeros((len(directions), len(names)))
    for row, (_, used, made) in enumerate(directions):
        reactants[row, : len(used)] = [names.index(name) for name in used]
        changes[row] = [made.count(name) - used.count(name) for name in names]
    for tally, terms in sums.items():
        changes[:, names.index(tally)] = sum(weight * changes[:, names.index(name)] for name, weight in terms)
    places = {name: k for k, name in enumerate(species)} | {signal: len(species)}
    sources = np.array([places.get(name, -1) for name in (*fixed, *sums, *mobile)])
    constants = tuple(name for name, _, _ in directions)
    return Columns(fixed, tuple(sums), solutes, mobile, names.index(signal), constants, reactants, changes, sources)


def scaled_kinetics(
    network: Network, columns: Columns, sensors: np.ndarray, units: np.ndarray, length: float
) -> Kinetics:
    """For nodes on these `sensors`, with each field in its own one of `units`, in SI.

    A node's own species are in units of the analyte's times `length`. A mobile one is its change since the start.
    """
    density, count = units[0] * length, len(columns.solutes)
    sizes = np.concatenate(([density] * len(columns.own), units, [1.0]))
    networks = [network.on_sensor(k) for k in range(sensors.max(initial=0) + 1)] if network.sensors else [network]
    which = sensors if network.sensors else np.zeros_like(sensors)
    constants = np.array([[own.constants[name] for name in columns.constants] for own in networks])
    constants *= sizes[columns.reactants].prod(axis=1) / density
    sizes[len(columns.own) : len(columns.own) + count] *= length
    initial, moving = columns.spread(np.array([[*own.initial, own.resting_signal] for own in networks]))
    rest = np.zeros((len(networks), len(units)))
    rest[:, count:] = moving / units[count:]
    changes = columns.changes * (density / sizes[:-1])
    return Kinetics(constants[which], columns.reactants, changes, (initial / density)[which], rest[which])

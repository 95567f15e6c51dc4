"""Turning a reaction network into the numbered, scaled columns that the compiled kinetics take."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...model.network import Network, Reaction
from .mass_action import Kinetics

#: The name of the tally that follows the signal. No species can have it.
_SIGNAL = "(signal)"


def uptake_tally(solute: str) -> str:
    """Return the name of the tally that counts what the sensors have taken up of a solute."""
    return f"({solute} taken)"


@dataclass(frozen=True, eq=False)
class Columns:
    """The order of the unknowns at a wall node, and the network's reactions in that order.

    The node's local columns come first: the `fixed` species, then the `tallies`. Its fields follow: the `solutes`,
    then the `mobile` species, which diffuse along the sensor.

    A tally is an extra species that drives no reaction, and adds up a weighted sum of what the reactions make at its
    node. One gives the signal, unless that is simply a fixed species. Others count the uptake of a solute. A tally does
    not move, but diffusion leaves a sensor's mean as it is, so its mean is right for mobile species too.
    """

    fixed: tuple[str, ...]
    tallies: tuple[str, ...]
    solutes: tuple[str, ...]
    mobile: tuple[str, ...]
    #: The column that holds the signal.
    signal: int
    #: The name of the rate constant of each row, which is one direction of a reaction.
    constants: tuple[str, ...]
    #: As in `Kinetics`, but not scaled.
    reactants: np.ndarray
    changes: np.ndarray
    #: For each local column and then each mobile species, its index in [*network.species, signal]. The signal's column
    #: points at the last of those, even if it is a species. Tallies of uptake have -1.
    sources: np.ndarray

    @property
    def local(self) -> tuple[str, ...]:
        """The names of the local columns."""
        return self.fixed + self.tallies

    def split_local_and_mobile(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sort values into those of the local columns and those of the mobile species.

        The last axis of `values` holds the network's species and then its signal. Tallies of uptake get zero.
        """
        # A source of -1 picks this added zero.
        padded = np.concatenate((values, np.zeros((*values.shape[:-1], 1))), axis=-1)
        in_order = padded.take(self.sources, axis=-1)
        local_count = len(self.fixed) + len(self.tallies)
        return in_order[..., :local_count], in_order[..., local_count:]


def columns_of(network: Network, moving: bool = True, counted: Sequence[str] = ()) -> Columns:
    """Return a network's columns. Without `moving`, mobile species stay fixed. Each `counted` solute gets a tally."""
    mobile = tuple(network.mobile) if moving else ()
    weights = tuple(network.weights.items())
    return _columns(network.species, network.reactions, network.solutes, mobile, weights, network.rate, tuple(counted))


@lru_cache(maxsize=32)
def _columns(
    species: tuple[str, ...],
    reactions: tuple[Reaction, ...],
    solutes: tuple[str, ...],
    mobile: tuple[str, ...],
    weights: tuple[tuple[str, float], ...],
    signal_is_rate: bool,
    counted: tuple[str, ...],
) -> Columns:
    """Build the columns from hashable parts, so that a fit, which changes only constants, builds them once."""
    fixed = tuple(name for name in species if name not in mobile)
    tallies: dict[str, tuple[tuple[str, float], ...]] = {}
    first_weighted, _ = weights[0]
    is_one_fixed_species = first_weighted in fixed and weights == ((first_weighted, 1),)
    if is_one_fixed_species and not signal_is_rate:
        signal = first_weighted
    else:
        signal = _SIGNAL
        tallies[_SIGNAL] = weights
    for solute in counted:
        tallies[uptake_tally(solute)] = ((solute, -1.0),)
    names = [*fixed, *tallies, *solutes, *mobile]

    directions = [direction for reaction in reactions for direction in reaction.directions]
    reactants = np.full((len(directions), max(len(used) for _, used, _ in directions)), -1)
    changes = np.zeros((len(directions), len(names)))
    for row, (_, used, made) in enumerate(directions):
        reactants[row, : len(used)] = [names.index(name) for name in used]
        changes[row] = [made.count(name) - used.count(name) for name in names]
    for tally, terms in tallies.items():
        changes[:, names.index(tally)] = sum(weight * changes[:, names.index(name)] for name, weight in terms)

    places = {name: k for k, name in enumerate(species)} | {signal: len(species)}
    return Columns(
        fixed=fixed,
        tallies=tuple(tallies),
        solutes=solutes,
        mobile=mobile,
        signal=names.index(signal),
        constants=tuple(constant for constant, _, _ in directions),
        reactants=reactants,
        changes=changes,
        sources=np.array([places.get(name, -1) for name in (*fixed, *tallies, *mobile)]),
    )


def scaled_kinetics(
    network: Network, columns: Columns, sensors: np.ndarray, units: np.ndarray, length: float
) -> Kinetics:
    """Return the kinetics of a set of wall nodes, scaled so that their values are of order one.

    `sensors` gives each node's sensor, and `units` each field's unit in SI. Local species are in units of the analyte's
    times `length`, which is in m. A mobile species is held as its change since the start.
    """
    density_unit = units[0] * length
    local_count = len(columns.fixed) + len(columns.tallies)
    solute_count = len(columns.solutes)
    if network.sensors:
        networks = [network.on_sensor(k) for k in range(sensors.max(initial=0) + 1)]
        network_of_node = sensors
    else:
        networks = [network]
        network_of_node = np.zeros_like(sensors)

    # Empty slots of `reactants` hold -1, and so pick the 1.0 at the end.
    column_units = np.concatenate(([density_unit] * local_count, units, [1.0]))
    constants = np.array([[variant.constants[name] for name in columns.constants] for variant in networks])
    constants *= column_units[columns.reactants].prod(axis=1) / density_unit
    # A reaction makes or takes a solute in mol/m^2, so here its unit is its concentration times the length.
    column_units[local_count : local_count + solute_count] *= length
    changes = columns.changes * (density_unit / column_units[:-1])

    local, mobile = columns.split_local_and_mobile(
        np.array([[*variant.initial, variant.resting_signal] for variant in networks])
    )
    rest = np.zeros((len(networks), len(units)))
    rest[:, solute_count:] = mobile / units[solute_count:]
    return Kinetics(
        constants=constants[network_of_node],
        reactants=columns.reactants,
        changes=changes,
        initial=(local / density_unit)[network_of_node],
        rest=rest[network_of_node],
    )

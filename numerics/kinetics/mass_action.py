"""Compiled mass-action kinetics at wall nodes, and their elimination from an implicit step.

A node has species u of its own, and sees fields a: the solutes, and any species that move along the sensor.
An implicit step solves u = base + c M f(u, a) at each node, beside the fields' equations. Newton's update of u
follows from that of a, so to the fields the node looks like a Robin condition, R = source + robin a. The
stoichiometry multiplies every update, so each iterate, converged or not, conserves what the network conserves.

A solver may leave a reactant slightly under zero. Two such would give a forward rate that drains both further, and
without bound. So a product with any negative factor counts as negative, and the reaction refills them.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.jit import compiled
from .dense import invert


class Kinetics(NamedTuple):
    """One row for each direction of each reaction. Columns are a node's own species, then the fields."""

    constants: np.ndarray  # [node, row]
    reactants: np.ndarray  # [row, slot]: column numbers, padded with -1
    changes: np.ndarray  # [row, column]
    initial: np.ndarray  # [node, species]
    rest: np.ndarray  # [node, field]: what a field is measured from, so that rounding spares a small change


class Condensed(NamedTuple):
    """For each node, what `linearise` leaves for Newton's iterations."""

    inverse: np.ndarray  # (I - c df/du)^-1
    follow: np.ndarray  # [field, species]: how u moves with a
    uptake: np.ndarray  # [field, species]: dR/du
    robin: np.ndarray  # [of, with respect to]: dR/da, with u following


def workspace(shape: tuple[int, ...], fields: int) -> Condensed:
    nodes, species = shape
    return Condensed(
        np.zeros((nodes, species, species)),
        np.zeros((nodes, fields, species)),
        np.zeros((nodes, fields, species)),
        np.zeros((nodes, fields, fields)),
    )


@compiled
def rates(kinetics: Kinetics, u: np.ndarray, a: np.ndarray, out: np.ndarray) -> None:
    """Fill `out[node]` with du/dt, and then with -R, the rate at which the node releases each field."""
    constants, reactants, changes, _, rest = kinetics
    species, columns = u.shape[1], changes.shape[1]
    for node in range(len(a)):
        for i in range(columns):
            out[node, i] = 0.0
        for row in range(len(reactants)):
            rate, negative = constants[node, row], False
            for slot in range(reactants.shape[1]):
                i = reactants[row, slot]
                if i >= 0:
                    factor = u[node, i] if i < species else a[node, i - species] + rest[node, i - species]
                    rate *= abs(factor) if negative else factor
                    negative |= factor < 0
            for i in range(columns):
                out[node, i] += changes[row, i] * rate


@compiled
def jacobians(kinetics: Kinetics, u: np.ndarray, a: np.ndarray, out: np.ndarray) -> None:
    """Fill in each node's derivative of `rates`, as [node, with respect to, of]."""
    constants, reactants, changes, _, rest = kinetics
    species, columns = u.shape[1], changes.shape[1]
    values = np.zeros(columns)
    for node in range(len(a)):
        for j in range(columns):
            for i in range(columns):
                out[node, j, i] = 0.0
        for i in range(species):
            values[i] = u[node, i]
        for i in range(columns - species):
            values[species + i] = a[node, i] + rest[node, i]
        for row in range(len(reactants)):
            for slot in range(reactants.shape[1]):
                j = reactants[row, slot]
                if j < 0:
                    break
                slope, negative = constants[node, row], values[j] < 0
                for other in range(reactants.shape[1]):
                    i = reactants[row, other]
                    if i >= 0 and other != slot:
                        slope *= abs(values[i]) if negative else values[i]
                        negative |= values[i] < 0
                for i in range(columns):
                    out[node, j, i] += changes[row, i] * slope


@compiled
def tangent_rates(slopes: np.ndarray, du: np.ndarray, da: np.ndarray, out: np.ndarray) -> None:
    """The change of `rates` along (du, da), from `jacobians`."""
    species, fields = du.shape[1], da.shape[1]
    for node in range(len(da)):
        for i in range(species + fields):
            out[node, i] = 0.0
        for j in range(species + fields):
            change = du[node, j] if j < species else da[node, j - species]
            for i in range(species + fields):
                out[node, i] += slopes[node, j, i] * change


@compiled
def linearise(kinetics: Kinetics, u: np.ndarray, a: np.ndarray, c: float, out: Condensed) -> None:
    inverse, follow, uptake, robin = out
    species, fields = u.shape[1], a.shape[1]
    slopes = np.zeros((len(a), species + fields, species + fields))
    jacobians(kinetics, u, a, slopes)
    for node in range(len(a)):
        for i in range(species):
            for j in range(species):
                inverse[node, i, j] = (i == j) - c * slopes[node, j, i]
        invert(inverse[node])
        for f in range(fields):
            for i in range(species):
                total = 0.0
                for j in range(species):
                    total += inverse[node, i, j] * slopes[node, species + f, j]
                follow[node, f, i] = c * total
                uptake[node, f, i] = -slopes[node, i, species + f]
        for f in range(fields):
            for g in range(fields):
                total = -slopes[node, species + g, species + f]
                for i in range(species):
                    total += uptake[node, f, i] * follow[node, g, i]
                robin[node, f, g] = total


@compiled
def condense(
    frozen: Condensed,
    slope: np.ndarray,
    base: np.ndarray,
    c: float,
    u: np.ndarray,
    a: np.ndarray,
    source: np.ndarray,
) -> None:
    """Newton's first half: update u as if a stood still, and fill `source`. Spends `slope`, from `rates`."""
    inverse, _, uptake, robin = frozen
    species, fields = u.shape[1], a.shape[1]
    for node in range(len(a)):
        for i in range(species):
            slope[node, i] = base[node, i] - u[node, i] + c * slope[node, i]
        for f in range(fields):
            source[node, f] = -slope[node, species + f]
            for g in range(fields):
                source[node, f] -= robin[node, f, g] * a[node, g]
        for i in range(species):
            shift = 0.0
            for j in range(species):
                shift += inverse[node, i, j] * slope[node, j]
            u[node, i] += shift
            for f in range(fields):
                source[node, f] += uptake[node, f, i] * shift


@compiled
def expand(frozen: Condensed, solved: np.ndarray, u: np.ndarray, a: np.ndarray) -> None:
    """Newton's second half: move a to its `solved` value, and let u follow."""
    for node in range(len(a)):
        for f in range(a.shape[1]):
            change = solved[node, f] - a[node, f]
            for i in range(u.shape[1]):
                u[node, i] += frozen.follow[node, f, i] * change
            a[node, f] = solved[node, f]

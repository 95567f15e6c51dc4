"""Compiled mass-action kinetics at wall nodes, and their elimination from an implicit step.

A node has local species u, as [node, species], and sees fields a, as [node, field]: the solutes, and any species that
move along the sensor. It takes up each field at the rate R. All are in the units of `columns.scaled_kinetics`. The
number c, in s, is the step's length times a factor of its order: see `bdf`. As an index, f or g is a field.

An implicit step solves u = base + c f(u, a) at each node, beside the fields' equations. Newton's update of u follows
from that of a, so to the fields the node looks like a Robin condition, R = source + robin a. An iteration is `rates`,
`condense`, the fields' linear solve, and `expand`. The stoichiometry multiplies every update, so each iterate,
converged or not, conserves what the network conserves.

A solver may leave a reactant slightly under zero. Two such would give a forward rate that drains both further, and
without bound. So a product with any negative factor counts as negative, and the reaction refills them.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.jit import compiled
from .dense import invert


class Kinetics(NamedTuple):
    """A network at each wall node. A row is one direction of a reaction. Columns are local species, then fields."""

    constants: np.ndarray  # [node, row]: the rate constants
    reactants: np.ndarray  # [row, slot]: column numbers, padded with -1
    changes: np.ndarray  # [row, column]: the stoichiometry
    initial: np.ndarray  # [node, species]
    # [node, field]: a field's true value is a + rest. It is 0 for a solute, and the initial density for a mobile
    # species, whose small changes would otherwise be lost to rounding.
    rest: np.ndarray


class Condensed(NamedTuple):
    """The frozen Jacobian of each node, with u eliminated. `linearise` fills it for Newton's iterations."""

    inverse: np.ndarray  # [node, species, species]: (I - c df/du)^-1
    follow: np.ndarray  # [node, field, species]: how u moves with a
    uptake: np.ndarray  # [node, field, species]: dR/du
    robin: np.ndarray  # [node, of, with respect to]: dR/da, with u following
    jacobian: np.ndarray  # scratch space for `jacobians`


def new_condensed(shape: tuple[int, ...], fields: int) -> Condensed:
    """Allocate a `Condensed` for local species of this shape, (nodes, species), and for so many fields."""
    nodes, species = shape
    return Condensed(
        inverse=np.zeros((nodes, species, species)),
        follow=np.zeros((nodes, fields, species)),
        uptake=np.zeros((nodes, fields, species)),
        robin=np.zeros((nodes, fields, fields)),
        jacobian=np.zeros((nodes, species + fields, species + fields)),
    )


@compiled
def rates(kinetics: Kinetics, u: np.ndarray, a: np.ndarray, out: np.ndarray) -> None:
    """Fill `out[node, column]` with du/dt, and then with -R, the rate at which the node releases each field."""
    constants, reactants, changes, _, rest = kinetics
    species, columns = u.shape[1], changes.shape[1]
    for node in range(len(a)):
        for i in range(columns):
            out[node, i] = 0.0
        for row in range(len(reactants)):
            rate = constants[node, row]
            negative = False
            for slot in range(reactants.shape[1]):
                i = reactants[row, slot]
                if i >= 0:
                    factor = u[node, i] if i < species else a[node, i - species] + rest[node, i - species]
                    # Only the first negative factor keeps its sign. The module's docstring says why.
                    rate *= abs(factor) if negative else factor
                    negative |= factor < 0
            for i in range(columns):
                out[node, i] += changes[row, i] * rate


@compiled
def jacobians(kinetics: Kinetics, u: np.ndarray, a: np.ndarray, out: np.ndarray) -> None:
    """Fill `out[node, with respect to, of]` with each node's derivative of `rates`."""
    constants, reactants, changes, _, rest = kinetics
    species, columns = u.shape[1], changes.shape[1]
    for node in range(len(a)):
        for j in range(columns):
            for i in range(columns):
                out[node, j, i] = 0.0
        for row in range(len(reactants)):
            for varied_slot in range(reactants.shape[1]):
                j = reactants[row, varied_slot]
                if j < 0:
                    break
                slope = constants[node, row]
                varied = u[node, j] if j < species else a[node, j - species] + rest[node, j - species]
                negative = varied < 0
                for slot in range(reactants.shape[1]):
                    i = reactants[row, slot]
                    if i >= 0 and slot != varied_slot:
                        factor = u[node, i] if i < species else a[node, i - species] + rest[node, i - species]
                        slope *= abs(factor) if negative else factor
                        negative |= factor < 0
                for i in range(columns):
                    out[node, j, i] += changes[row, i] * slope


@compiled
def tangent_rates(jacobian: np.ndarray, du: np.ndarray, da: np.ndarray, out: np.ndarray) -> None:
    """Fill `out[node, column]` with the change of `rates` along (du, da), given the result of `jacobians`."""
    species, fields = du.shape[1], da.shape[1]
    for node in range(len(da)):
        for i in range(species + fields):
            out[node, i] = 0.0
        for j in range(species + fields):
            change = du[node, j] if j < species else da[node, j - species]
            for i in range(species + fields):
                out[node, i] += jacobian[node, j, i] * change


@compiled
def linearise(kinetics: Kinetics, u: np.ndarray, a: np.ndarray, c: float, out: Condensed) -> None:
    """Freeze the Jacobian at (u, a) for steps with this c, and eliminate u from it."""
    inverse, follow, uptake, robin, jacobian = out
    species, fields = u.shape[1], a.shape[1]
    jacobians(kinetics, u, a, jacobian)
    for node in range(len(a)):
        for i in range(species):
            for j in range(species):
                identity = 1.0 if i == j else 0.0
                inverse[node, i, j] = identity - c * jacobian[node, j, i]
        invert(inverse[node])
        for f in range(fields):
            for i in range(species):
                total = 0.0
                for j in range(species):
                    total += inverse[node, i, j] * jacobian[node, species + f, j]
                follow[node, f, i] = c * total
                uptake[node, f, i] = -jacobian[node, i, species + f]
        for f in range(fields):
            for g in range(fields):
                total = -jacobian[node, species + g, species + f]
                for i in range(species):
                    total += uptake[node, f, i] * follow[node, g, i]
                robin[node, f, g] = total


@compiled
def condense(
    frozen: Condensed,
    node_rates: np.ndarray,
    base: np.ndarray,
    c: float,
    u: np.ndarray,
    a: np.ndarray,
    source: np.ndarray,
) -> None:
    """Do the first half of a Newton iteration: update u as if a stood still, and fill `source[node, field]`.

    `node_rates` comes from `rates`, and is overwritten. `base` is the known part of the step for u.
    """
    inverse, uptake, robin = frozen.inverse, frozen.uptake, frozen.robin
    species, fields = u.shape[1], a.shape[1]
    residuals = node_rates
    for node in range(len(a)):
        for i in range(species):
            residuals[node, i] = base[node, i] - u[node, i] + c * node_rates[node, i]
        for f in range(fields):
            source[node, f] = -node_rates[node, species + f]
            for g in range(fields):
                source[node, f] -= robin[node, f, g] * a[node, g]
        for i in range(species):
            shift = 0.0
            for j in range(species):
                shift += inverse[node, i, j] * residuals[node, j]
            u[node, i] += shift
            for f in range(fields):
                source[node, f] += uptake[node, f, i] * shift


@compiled
def expand(frozen: Condensed, solved: np.ndarray, u: np.ndarray, a: np.ndarray) -> None:
    """Do the second half of a Newton iteration: move a to its `solved` value, and let u follow."""
    for node in range(len(a)):
        for f in range(a.shape[1]):
            change = solved[node, f] - a[node, f]
            for i in range(u.shape[1]):
                u[node, i] += frozen.follow[node, f, i] * change
            a[node, f] = solved[node, f]

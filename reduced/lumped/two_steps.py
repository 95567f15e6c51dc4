"""Two reversible reactions behind a mass-transport film, such as two sites, two states or a bivalent analyte.

The state is the two reactions' extents, of which each density is a linear function. The film is at its steady state,
so the analyte's level at the surface follows from them too. Two equations are left, and the Rosenbrock method RODAS3
(Sandu and others, 1997) steps them from each output time to the next. That is many times as fast as the general
engine, which a comparison of chemistries needs. Densities are shares of the sum of the initial ones.
"""

import math
from functools import lru_cache

import numpy as np

from ...model.case import Case, Film
from ...model.errors import SolveError
from ...model.network import ANALYTE, Reaction
from ...model.response import Response
from ...model.solver import as_response, output_times
from ...numerics.runtime.jit import compiled

#: The error allowed in one step, as a share of the extents. The estimate is of a lower order than the step, so the
#: run's error stays under this too.
_STEP_ERROR = 1e-6
#: An extent under this share of the sites needs no relative accuracy.
_FAINT_EXTENT = 1e-7
#: The usual limits of a step's control: its margin, and the factors by which it may shrink and grow.
_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.9, 0.1, 6.0
#: Only a guard: an ordinary run takes a few hundred steps beyond one for each output.
_MOST_EXTRA_STEPS = 100_000
#: The relative step of the central difference for the sensitivity. It trades truncation against the steps' error.
_DIFFERENCE_STEP = 1e-2


def has_two_steps(case: Case) -> bool:
    """Return whether `TwoSteps` solves a case: the analyte alone behind a film, and two reversible associations."""
    network = case.network
    if not isinstance(case.transport, Film) or case.solutes or network.rate or network.sensors or case.starts_full:
        return False
    return len(network.reactions) == 2 and all(map(_is_association, network.reactions))


def _is_association(reaction: Reaction) -> bool:
    """Return whether one or two molecules, not both of them the analyte, reversibly make one surface species."""
    makes_one = len(reaction.products) == 1 and ANALYTE not in reaction.products
    return bool(reaction.reverse) and makes_one and reaction.reactants.count(ANALYTE) < len(reaction.reactants) <= 2


class TwoSteps:
    """A `Solver` for cases of which `has_two_steps` holds."""

    def solve(self, case: Case, times: np.ndarray | None = None, sensitivity: bool = False) -> Response:
        """Return the response of `case` at `times` in s, and with `sensitivity` its derivative by ln(concentration)."""
        times = output_times(case, times)
        copies = [_signal(case, times, 1.0)]
        if sensitivity:
            above, below = (_signal(case, times, math.exp(sign * _DIFFERENCE_STEP)) for sign in (1, -1))
            copies.append((above - below) / (2 * _DIFFERENCE_STEP))
        return as_response(case, times, np.array(copies)[:, :, None], {})


@lru_cache(maxsize=16)
def _stoichiometry(reactions: tuple[Reaction, ...]) -> dict[str, tuple[int, ...]]:
    """Return how many molecules of each species the two reactions make."""
    names = {name for reaction in reactions for name in (*reaction.reactants, *reaction.products)} - {ANALYTE}
    return {name: tuple(step.products.count(name) - step.reactants.count(name) for step in reactions) for name in names}


def _signal(case: Case, times: np.ndarray, scale: float) -> np.ndarray:
    """Return the signal in SI at `times`, with the inlet's levels multiplied by `scale`."""
    assert isinstance(case.transport, Film)
    network = case.network
    made = _stoichiometry(network.reactions)
    densities = {name: network.density(name) for name in made}
    sites = sum(densities.values()) or 1.0
    rows = []
    for reaction in network.reactions:
        on_surface = [name for name in reaction.reactants if name != ANALYTE]
        forward = network.constants[reaction.forward] * sites ** (len(on_surface) - 1)
        row = [forward, network.constants[str(reaction.reverse)], ANALYTE in reaction.reactants]
        for name in (*reaction.products, *on_surface):
            row += [densities[name] / sites, *made[name]]
        if len(on_surface) == 1:
            row += [1.0, 0.0, 0.0]
        rows.append(row)
    weights = [
        sites * sum(weight * made[name][step] for name, weight in network.weights.items() if name in made)
        for step in range(2)
    ]
    starts = np.array(case.inlet.starts, float)
    levels = scale * case.concentration * np.array(case.inlet.fractions)
    extents = np.zeros((len(times), 2))
    film = case.transport.coefficient / sites
    if not _march(times, starts, levels, float(case.rise_time), np.array(rows, float), film, extents):
        raise SolveError(f"{case.source}: the time steps stalled. Check the rate constants and their units.")
    return extents @ weights + network.resting_signal


@compiled
def _directions(row: np.ndarray, x: float, y: float) -> tuple[float, float, float, float, float, float]:
    """Return a reaction's forward rate for a unit of analyte, and its reverse rate, each with its slopes by x and y.

    `row` holds the two rate constants, and 1 if the analyte takes part. Then come the product and two reactants, each
    as its initial density and its slopes by the extents x and y. A reactant that is absent is the constant 1.
    """
    product = row[3] + row[4] * x + row[5] * y
    first = row[6] + row[7] * x + row[8] * y
    second = row[9] + row[10] * x + row[11] * y
    forward_x = row[0] * (row[7] * second + first * row[10])
    forward_y = row[0] * (row[8] * second + first * row[11])
    return row[0] * first * second, forward_x, forward_y, row[1] * product, row[1] * row[4], row[1] * row[5]


@compiled
def _rates(rows: np.ndarray, film: float, level: float, x: float, y: float, slopes: np.ndarray) -> tuple[float, float]:
    """Return the rates of the extents x and y. Fill `slopes` with theirs by x, y and the level, as [extent, slope]."""
    on1, on1_x, on1_y, off1, off1_x, off1_y = _directions(rows[0], x, y)
    on2, on2_x, on2_y, off2, off2_x, off2_y = _directions(rows[1], x, y)
    binds1, binds2 = rows[0, 2], rows[1, 2]
    # At the surface, what the film and the complexes supply is what the film and the sites take.
    uptake = film + max(binds1 * on1 + binds2 * on2, 0.0)
    analyte = (film * level + binds1 * off1 + binds2 * off2) / uptake
    analyte_x = (binds1 * (off1_x - analyte * on1_x) + binds2 * (off2_x - analyte * on2_x)) / uptake
    analyte_y = (binds1 * (off1_y - analyte * on1_y) + binds2 * (off2_y - analyte * on2_y)) / uptake
    factor1 = analyte if binds1 else 1.0
    factor2 = analyte if binds2 else 1.0
    slopes[0, 0] = on1_x * factor1 + binds1 * on1 * analyte_x - off1_x
    slopes[0, 1] = on1_y * factor1 + binds1 * on1 * analyte_y - off1_y
    slopes[0, 2] = binds1 * on1 * film / uptake
    slopes[1, 0] = on2_x * factor2 + binds2 * on2 * analyte_x - off2_x
    slopes[1, 1] = on2_y * factor2 + binds2 * on2 * analyte_y - off2_y
    slopes[1, 2] = binds2 * on2 * film / uptake
    return on1 * factor1 - off1, on2 * factor2 - off2


@compiled
def _step(
    rows: np.ndarray,
    film: float,
    level: float,
    level_rate: float,
    next_level: float,
    x: float,
    y: float,
    h: float,
    slopes: np.ndarray,
) -> tuple[float, float, float]:
    """Take a RODAS3 step of `h` seconds. Return the new extents, and the error as a share of what is allowed."""
    f, g = _rates(rows, film, level, x, y, slopes)
    f_change, g_change = h * slopes[0, 2] * level_rate, h * slopes[1, 2] * level_rate
    # Each stage multiplies by the inverse of 2 / h less the Jacobian, which is [[a, b], [c, d]].
    determinant = (2 / h - slopes[0, 0]) * (2 / h - slopes[1, 1]) - slopes[0, 1] * slopes[1, 0]
    if determinant <= 0:
        return x, y, math.inf
    a, b = (2 / h - slopes[1, 1]) / determinant, slopes[0, 1] / determinant
    c, d = slopes[1, 0] / determinant, (2 / h - slopes[0, 0]) / determinant

    u, v = f + f_change / 2, g + g_change / 2
    x1, y1 = a * u + b * v, c * u + d * v
    u, v = f + 4 * x1 / h + 1.5 * f_change, g + 4 * y1 / h + 1.5 * g_change
    x2, y2 = a * u + b * v, c * u + d * v
    f, g = _rates(rows, film, next_level, x + 2 * x1, y + 2 * y1, slopes)
    u, v = f + (x1 - x2) / h, g + (y1 - y2) / h
    x3, y3 = a * u + b * v, c * u + d * v
    f, g = _rates(rows, film, next_level, x + 2 * x1 + x3, y + 2 * y1 + y3, slopes)
    u, v = f + (x1 - x2 - 8 / 3 * x3) / h, g + (y1 - y2 - 8 / 3 * y3) / h
    x4, y4 = a * u + b * v, c * u + d * v

    new_x, new_y = x + 2 * x1 + x3 + x4, y + 2 * y1 + y3 + y4
    size = abs(x) + abs(y) + abs(new_x) + abs(new_y) + _FAINT_EXTENT
    return new_x, new_y, (abs(x4) + abs(y4)) / (_STEP_ERROR * size)


@compiled
def _march(
    times: np.ndarray,
    starts: np.ndarray,
    levels: np.ndarray,
    rise_time: float,
    rows: np.ndarray,
    film: float,
    out: np.ndarray,
) -> bool:
    """Fill `out` with the extents at `times`, as [time, extent], and return whether the steps got there.

    The inlet approaches `levels[k]` from `starts[k]` on, with the time constant `rise_time`.
    """
    slopes = np.zeros((2, 3))
    x, y, time, level, target, h = 0.0, 0.0, 0.0, 0.0, 0.0, math.inf
    segment, steps_left = 0, len(times) + _MOST_EXTRA_STEPS
    for row in range(len(times)):
        while time < times[row]:
            while segment < len(starts) and starts[segment] <= time:
                target = levels[segment]
                segment += 1
            stop = min(times[row], starts[segment]) if segment < len(starts) else times[row]
            length = min(h, stop - time)
            level_rate, next_level = 0.0, target
            if rise_time:
                level_rate = (target - level) / rise_time
                next_level = target + (level - target) * math.exp(-length / rise_time)
            else:
                level = target
            new_x, new_y, error = _step(rows, film, level, level_rate, next_level, x, y, length, slopes)
            steps_left -= 1
            if steps_left < 0 or length <= 0:
                return False
            # The error goes with the cube of the length.
            factor = _MOST_SHRINKING if not error < math.inf else _SAFETY / max(error, 1e-9) ** (1 / 3)
            if error <= 1:
                x, y, level = new_x, new_y, next_level
                time = stop if length == stop - time else time + length
            # A good step that an output cut short says nothing against a longer one.
            if length == h or factor < 1:
                h = length * min(max(factor, _MOST_SHRINKING), _MOST_GROWTH)
        out[row, 0], out[row, 1] = x, y
    return True

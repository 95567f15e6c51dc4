"""Tables of what the inlet brings to each wall node when no sensor takes any up, and their compiled look-up.

With these, a reduced system has to hold only the depletion that the sensors cause, and not the inlet's sharp fronts.
A *front* is the change of level that one switch of the inlet sends down the chamber. Its *age* is the time since then.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from ...model.case import Case
from ...model.protocol import Inlet, Program, timeline
from ...numerics.runtime.jit import compiled

#: The columns of `Arrivals.terms`.
_SOLUTE, _TABLE, _FROM, _UNTIL, _WEIGHT = range(5)
#: A table's rows for each doubling of the age, at a sharpness of 1. They trade its size against its accuracy.
_ROWS_PER_OCTAVE = 64
#: A front has passed once what is left of it is under this many times its passage's `negligible_share`. The margin is
#: empirical.
_GONE_MARGIN = 10
#: When the flow changes, this share of the inlet's level may still be on its way, and is dropped. It is empirical too.
_NEGLIGIBLE_SHARE = 1e-4


class Arrivals(NamedTuple):
    """A solute is at the level that the inlet aims for, plus a term for each switch that has not yet died away.

    A term's weight is the level before its switch less that after it. It multiplies a table of `Passage.decay`.
    A table has `rows` even steps in the age up to `first_age`, and as many again for each doubling of the age.
    """

    tables: np.ndarray  # [row, value / slope, node]: all the tables, end to end
    first_rows: np.ndarray  # [table, and one more]
    terms: np.ndarray  # [term, solute / table / from / until / weight], with times in s
    first_age: float  # in s
    rows: int  # 0 only in `NO_ARRIVALS`, so `if arrivals.rows` asks whether there are tables


#: For a system that carries the inlet's field itself.
NO_ARRIVALS = Arrivals(np.zeros((0, 2, 0)), np.zeros(1, np.int64), np.zeros((0, 5)), 1.0, 0)


class Passage(Protocol):
    """How a switch of the inlet reaches the wall under one steady flow."""

    earliest_arrival: float  # in s: before this age, next to nothing has arrived
    sharpness: float  # 1 or more: how crowded a table's rows must be
    negligible_share: float  # the least share of a switch that counts

    def decay(self, places: np.ndarray, ages: np.ndarray) -> np.ndarray:
        """Return what is left of a level of 1 after the inlet is switched to 0, as [age, value / slope, place]."""
        ...


class UnitProtocol(NamedTuple):
    """A run's protocol without its concentrations, so that runs which differ only in those can share their tables."""

    inlets: tuple[Inlet, ...]
    program: Program
    rise_time: float
    end: float

    @classmethod
    def of(cls, case: Case, end: float) -> "UnitProtocol":
        """Return a case's protocol, up to its own end or to `end`, in s, if that is later."""
        inlets = tuple(replace(inlet, concentration=1.0) for inlet in case.inlets)
        return cls(inlets, case.program, case.rise_time, max(end, case.end))


def tabulate_arrivals(passage_of: Callable[[int, int], Passage], course: UnitProtocol, places: np.ndarray) -> Arrivals:
    """Tabulate the arrivals at the wall nodes' `places`. `passage_of(solute, flow)` takes the numbers of those two.

    The result is `NO_ARRIVALS` if the flow changes while a front is on its way.
    """
    line = timeline(*course)
    # [segment, solute]: the level before the segment, less that in it.
    jumps = -np.diff(line.targets, axis=0, prepend=[[inlet.initial for inlet in course.inlets]])
    switches = np.argwhere(jumps).tolist()
    solutes_and_flows = sorted({(solute, int(line.flows[segment])) for segment, solute in switches})
    passages = [passage_of(solute, flow) for solute, flow in solutes_and_flows]

    terms = []
    for segment, solute in switches:
        start, flow, jump = line.starts[segment], int(line.flows[segment]), jumps[segment, solute]
        table = solutes_and_flows.index((solute, flow))
        until = course.end
        at_other_flows = np.flatnonzero((line.starts > start) & (line.flows != flow))
        if at_other_flows.size:
            until = line.starts[at_other_flows[0]]
            left = np.abs(jump * passages[table].decay(places, np.array([until - start]))[0, 0]).max()
            level = line.targets[at_other_flows[0] - 1, solute]
            if left > _GONE_MARGIN * passages[table].negligible_share + _NEGLIGIBLE_SHARE * level:
                return NO_ARRIVALS
        terms.append((solute, table, start, until, jump))

    first_age = float(min([course.end, *(passage.earliest_arrival for passage in passages)]))
    rows = round(_ROWS_PER_OCTAVE * max([1.0, *(passage.sharpness for passage in passages)]))
    octave_ends = first_age * 2.0 ** np.arange(1 + np.ceil(np.log2(course.end / first_age)))
    tables = [_table(passage, places, octave_ends, rows) for passage in passages]
    return Arrivals(
        tables=np.concatenate([np.zeros((0, 2, len(places))), *tables]),
        first_rows=np.cumsum([0, *map(len, tables)]),
        terms=np.reshape(terms, (-1, 5)),
        first_age=first_age,
        rows=rows,
    )


def _table(passage: Passage, places: np.ndarray, octave_ends: np.ndarray, rows: int) -> np.ndarray:
    """Tabulate a passage up to the end of the first octave by which its front has passed."""
    lasting = np.abs(passage.decay(places, octave_ends)[:, 0]).max(axis=1) > _GONE_MARGIN * passage.negligible_share
    # The running product counts the octaves before the first at whose end the front has passed.
    octaves = min(len(octave_ends), int(lasting.cumprod().sum()) + 1)
    positions = np.arange(rows * octaves + 1) / rows
    ages = np.interp(positions, np.arange(len(octave_ends) + 1), np.append(0.0, octave_ends))
    return passage.decay(places, ages)


@compiled
def look_up(arrivals: Arrivals, targets: np.ndarray, segment_start: float, time: float, out: np.ndarray) -> None:
    """Fill `out[node, solute]` with the level at each node at a time, in a segment whose inlet aims for `targets`."""
    tables, first_rows, terms, first_age, rows = arrivals
    for node in range(len(out)):
        for solute in range(len(targets)):
            out[node, solute] = targets[solute]
    for term in range(len(terms)):
        if not terms[term, _FROM] <= segment_start < terms[term, _UNTIL]:
            continue
        solute = int(terms[term, _SOLUTE])
        table = int(terms[term, _TABLE])

        # Find the row before this age, and the share x of the way to the next. Ages are in units of `first_age`.
        age = (time - terms[term, _FROM]) / first_age
        row = first_rows[table]
        spacing = 1.0 / rows
        if age > 1:
            octave = int(math.log2(age))
            octave_start = float(1 << octave)
            age -= octave_start
            spacing *= octave_start
            row += rows * (octave + 1)
        rows_passed = max(0, math.ceil(age / spacing) - 1)
        row += rows_passed
        x = age / spacing - rows_passed
        last_row = first_rows[table + 1] - 1
        if row >= last_row:
            # The front has passed, unless only rounding has put the age beyond the table.
            if x > 1e-6 or row > last_row:
                continue
            row -= 1
            x = 1.0

        # The weights of cubic Hermite interpolation. That of this row's value is 1 - next_value.
        next_value = x * x * (3 - 2 * x)
        this_slope = x * (1 - x) ** 2 * spacing * first_age
        next_slope = x * x * (x - 1) * spacing * first_age
        for node in range(len(out)):
            value = (1 - next_value) * tables[row, 0, node] + next_value * tables[row + 1, 0, node]
            value += this_slope * tables[row, 1, node] + next_slope * tables[row + 1, 1, node]
            out[node, solute] += terms[term, _WEIGHT] * value

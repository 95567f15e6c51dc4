"""A table of what the inlet brings to each wall node, as the time loop reads it."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from ...model.case import Case
from ...model.protocol import Inlet, Program, timeline
from ...numerics.runtime.jit import compiled


class Arrivals(NamedTuple):
    """A solute is at the level that the inlet aims for, plus a term for each switch that has not yet died away.

    A table has `rows` even steps in the age up to `first`, and as many for each doubling of it.
    """

    tables: np.ndarray  # [row, value / slope, node]
    starts: np.ndarray  # [table, and one more]: its first row
    terms: np.ndarray  # [term, solute / table / from / until / weight]
    first: float
    rows: int


#: For a system that carries the inlet's field itself.
NONE = Arrivals(np.zeros((0, 2, 0)), np.zeros(1, np.int64), np.zeros((0, 5)), 1.0, 0)


class Passage(Protocol):
    """How a switch of the inlet reaches the wall under one steady flow."""

    soonest: float  # in s: before this, next to nothing has
    sharpness: float  # 1 or more: how crowded a table's rows must be
    gone: float  # the least share that counts

    def decay(self, places: np.ndarray, ages: np.ndarray) -> np.ndarray:
        """[age, value / slope, place]: what is left of a level of 1, once the inlet has been switched to 0."""
        ...


class Course(NamedTuple):
    """A run's protocol, whatever its concentrations."""

    inlets: tuple[Inlet, ...]
    program: Program
    rise_time: float
    end: float

    @classmethod
    def of(cls, case: Case, end: float) -> "Course":
        inlets = tuple(replace(own, concentration=1.0) for own in case.inlets)
        return cls(inlets, case.program, case.rise_time, max(end, case.end))


def tabulated(passage: Callable[[int, int], Passage], course: Course, places: np.ndarray) -> Arrivals:
    """From the passage of each solute at each flow. It is `NONE` if the flow changes while a front is on its way."""
    line, end = timeline(*course), course.end
    jumps = -np.diff(line.targets, axis=0, prepend=[[own.initial for own in course.inlets]])
    switches = [(k, solute, int(line.flows[k])) for k, solute in np.argwhere(jumps).tolist()]
    passages = {pair: passage(*pair) for pair in sorted({own[1:] for own in switches})}
    first = float(min([end, *(own.soonest for own in passages.values())]))
    rows, terms, tables = round(64 * max([1.0, *(own.sharpness for own in passages.values())])), [], []
    for k, solute, flow in switches:
        later, own = np.flatnonzero((line.starts > line.starts[k]) & (line.flows != flow)), passages[solute, flow]
        until = line.starts[later[0]] if later.size else end
        if later.size:
            left = np.abs(jumps[k, solute] * own.decay(places, np.array([until - line.starts[k]]))[0, 0]).max()
            if left > 10 * own.gone + 1e-4 * line.targets[later[0] - 1, solute]:
                return NONE
        terms.append((solute, list(passages).index((solute, flow)), line.starts[k], until, jumps[k, solute]))
    ends = first * 2.0 ** np.arange(1 + np.ceil(np.log2(end / first)))
    for own in passages.values():
        lasting = np.abs(own.decay(places, ends)[:, 0]).max(axis=1) > 10 * own.gone
        count = min(len(ends), int(lasting.cumprod().sum()) + 1)
        ages = np.interp(np.arange(rows * count + 1) / rows, np.arange(len(ends) + 1), np.append(0.0, ends))
        tables.append(own.decay(places, ages))
    joined = np.concatenate([np.zeros((0, 2, len(places))), *tables])
    return Arrivals(joined, np.cumsum([0, *map(len, tables)]), np.reshape(terms, (-1, 5)), first, rows)


@compiled
def arrived(own: Arrivals, targets: np.ndarray, since: float, time: float, out: np.ndarray) -> None:
    """Fill `out[node, solute]`, at a time in the segment that has been under way `since` then."""
    tables, starts, terms, first, rows = own
    for node in range(len(out)):
        for solute in range(len(targets)):
            out[node, solute] = targets[solute]
    for term in range(len(terms)):
        if not terms[term, 2] <= since < terms[term, 3]:
            continue
        age, row, step = (time - terms[term, 2]) / first, 0, 1.0 / rows
        if age > 1:
            octave = int(math.log2(age))
            age, row, step = age - 2.0**octave, rows * (octave + 1), step * 2.0**octave
        whole = max(0, math.ceil(age / step) - 1)
        row, x = starts[int(terms[term, 1])] + row + whole, age / step - whole
        if row + 1 > starts[int(terms[term, 1]) + 1] - 1:
            if x > 1e-6 or row >= starts[int(terms[term, 1]) + 1]:
                continue
            row, x = row - 1, 1.0
        late, before, after = x * x * (3 - 2 * x), x * (1 - x) ** 2 * step * first, x * x * (x - 1) * step * first
        for node in range(len(out)):
            value = (1 - late) * tables[row, 0, node] + late * tables[row + 1, 0, node]
            value += before * tables[row, 1, node] + after * tables[row + 1, 1, node]
            out[node, int(terms[term, 0])] += terms[term, 4] * value

"""Compiled kernels against the same functions run by Python."""

import ctypes
import math
import os
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowsense.numerics.runtime.jit import compiled

LIMIT = 3
FLOATS = st.floats(-1e3, 1e3, allow_subnormal=False)


class Band(NamedTuple):
    values: np.ndarray
    places: np.ndarray
    scale: float


class Tally(ctypes.Structure):
    _fields_ = (("count", ctypes.c_int64), ("total", ctypes.c_double))


@compiled
def whole_numbers(a: int, b: int) -> tuple[int, int, int, bool]:
    return a // b, a % b, max(a, b, LIMIT) - min(a, -b), a < b <= LIMIT or not a


@compiled
def fractions(x: float, y: float) -> tuple[float, float, int, int, int]:
    rooted = math.sqrt(abs(x)) ** 3 if x > y else math.exp(-(y**2))
    return rooted, -x / (1 + y * y), int(x), round(x), math.ceil(x)


@compiled
def gather(band: Band, row: np.ndarray) -> float:
    total = 0.0
    for k in range(len(band.places) - 1, -1, -1):
        if band.places[k] == 1:
            continue
        if band.places[k] > 5:
            break
        total += band.scale * band.values[k] * row[band.places[k]]
    return total


@compiled
def sweep(band: Band, grid: np.ndarray, tally: Tally) -> None:
    rows, columns = grid.shape
    while tally.count < rows:
        scratch = np.zeros((2, columns))
        for k in range(columns):
            scratch[1, k] += grid[tally.count, k]
        grid[tally.count, 1:][0] = gather(band, scratch.reshape(2 * columns)[columns:])
        tally.total += grid[tally.count, 1]
        tally.count += 1


@compiled
def double(values: np.ndarray) -> None:
    for k in range(values.size):
        values[k] *= 2


@given(st.integers(-50, 50), st.integers(-9, 9).filter(bool))
def test_whole_numbers_are_pythons(a, b):
    assert whole_numbers(a, b) == whole_numbers.__wrapped__(a, b)


@given(FLOATS | st.sampled_from([0.5, 1.5, -2.5]), FLOATS)
def test_fractions_are_pythons(x, y):
    assert fractions(x, y) == pytest.approx(fractions.__wrapped__(x, y), rel=1e-14)


@given(st.integers(0, 1000))
def test_loops_slices_tuples_and_records_are_pythons(seed):
    random = np.random.default_rng(seed)
    band, grid = Band(random.normal(size=9), random.integers(0, 7, 9), 2), random.normal(size=(4, 7))
    (ours, our_tally), (theirs, their_tally) = ((grid.copy(), Tally(1, 0.5)) for _ in range(2))
    sweep(band, ours, our_tally)
    sweep.__wrapped__(band, theirs, their_tally)
    assert ours == pytest.approx(theirs, abs=1e-12)
    assert (our_tally.count, our_tally.total) == pytest.approx((4, their_tally.total), abs=1e-12)


@pytest.mark.parametrize("kind", [np.float64, np.float32, np.int64, np.int32, np.uint8])
@pytest.mark.parametrize("step", [1, 2, -1])
def test_any_array_is_changed_in_place(kind, step):
    values, expected = np.arange(6, dtype=kind), np.arange(6)
    double(values[::step])
    expected[::step] *= 2
    assert values.tolist() == expected.tolist()


def test_an_argument_of_the_wrong_kind_is_refused():
    with pytest.raises(TypeError, match="takes no list"):
        double([1.0])
    with pytest.raises(TypeError, match="not of the kinds"):
        whole_numbers(1.5, 2)


@compiled
def with_a_list(x: float) -> float:
    return [x][0]


@compiled
def with_a_change_of_kind(x: float) -> float:
    total = 0
    total += x
    return total


@compiled
def with_a_whole_row(x: float) -> None:
    np.zeros((2, 2))[0] = x


@compiled
def with_an_index_from_the_end(x: float) -> float:
    return np.zeros(2)[-1] + x


@pytest.mark.parametrize("kernel", [with_a_list, with_a_change_of_kind, with_a_whole_row, with_an_index_from_the_end])
def test_what_cannot_be_translated_is_refused_with_its_line(kernel):
    with pytest.raises(SyntaxError, match="cannot be compiled") as refusal:
        kernel(1.0)
    assert refusal.value.filename == __file__
    assert 2 <= refusal.value.lineno - kernel.__wrapped__.__code__.co_firstlineno <= 3


def test_stored_code_follows_a_constant(monkeypatch):
    assert compiled(whole_numbers.__wrapped__)(1, 1)[2] == 4
    monkeypatch.setitem(globals(), "LIMIT", 7)
    assert compiled(whole_numbers.__wrapped__)(1, 1)[2] == 8


@pytest.mark.parametrize("place", [-2, 3])
def test_debugging_stops_at_an_index_out_of_bounds(place):
    program = f"from test_native import *; gather(Band(np.ones(1), np.array([{place}]), 1), np.ones(3))"
    variables = os.environ | {"FLOWSENSE_DEBUG": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run([sys.executable, "-c", program], env=variables, capture_output=True, text=True)
    assert done.returncode and "out of bounds in gather, line" in done.stderr

"""Kernels: their arguments, and their cache as new processes find it."""

import ctypes
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from support import WASH, command

from flowsense.numerics.runtime.cache import cache_folder
from flowsense.numerics.runtime.clock import stopwatch
from flowsense.numerics.runtime.jit import compiled, jitable
from flowsense.numerics.runtime.kernel import KernelChoice


class Scale(NamedTuple):
    factor: float


class Shift(NamedTuple):
    amounts: np.ndarray


class Counter(ctypes.Structure):
    _fields_ = (("calls", ctypes.c_int64), ("total", ctypes.c_double))


@compiled
def multiply(values: np.ndarray, factor: int) -> None:
    for k in range(len(values)):
        values[k] *= factor


@compiled
def scaled(change: Scale, x: float) -> float:
    return change.factor * x


@compiled
def shifted(change: Shift, x: float) -> float:
    return change.amounts[0] + x


changed = KernelChoice({Scale: scaled, Shift: shifted})


@compiled
def count(counter: Counter, change: Scale | Shift) -> None:
    counter.calls += 1
    counter.total += changed(change, 10.0)


@pytest.mark.parametrize("kind", [np.float64, np.float32, np.int64, np.int32, np.uint8])
@pytest.mark.parametrize("step", [1, 2, -1])
def test_any_array_is_changed_in_place(kind, step):
    values, expected = np.arange(6, dtype=kind), np.arange(6)
    multiply(values[::step], 2)
    expected[::step] *= 2
    assert values.tolist() == expected.tolist()


def test_a_fraction_is_not_taken_for_a_whole_number():
    with pytest.raises(TypeError):
        multiply(np.ones(1), 1.5)
    multiply(np.ones(1), 2)
    with pytest.raises(TypeError):
        multiply(np.ones(1), 1.5)


def test_a_fraction_in_a_named_tuple_is_not_rounded_to_suit_an_earlier_call():
    assert [shifted(Shift(np.array([amount])), 1) for amount in (1, 0.5, 2)] == [2, 1.5, 3]


@jitable
def halved(x: float) -> float:
    return x / 2


@compiled
def quartered(x: float) -> float:
    return halved(halved(x))


def test_a_jitable_function_serves_both_python_and_kernels():
    assert halved(Fraction(1, 3)) == Fraction(1, 6)
    assert quartered(1.0) == 0.25


def test_a_choice_follows_the_type_and_a_structure_is_changed_in_place():
    counter = Counter()
    for change in (Scale(2), Shift(np.ones(1)), Scale(0.5)):
        count(counter, change)
    assert (counter.calls, counter.total) == (3, 20 + 11 + 5)
    assert changed(Scale(3.0), 2.0) == 6


def test_threads_share_a_first_call_and_the_stopwatch_leaves_it_out():
    salt = int.from_bytes(os.urandom(4))  # so that no cache has this kernel

    @compiled
    def add_salt(x: int) -> int:
        return x + salt

    def timed(x):
        with stopwatch() as elapsed:
            return add_salt(x), elapsed()

    with ThreadPoolExecutor(4) as pool:
        values, seconds = zip(*pool.map(timed, range(4)), strict=True)
    assert values == tuple(range(salt, salt + 4))
    assert min(seconds) < 0.01


CALLEE = """
from flowsense.numerics.runtime.jit import compiled
OFFSET = 100
@compiled
def pick(values, place: int):
    return 2 * values[place]
"""
PROGRAM = """
import logging, os, sys, numpy, callee
from flowsense.numerics.runtime.jit import compiled
logging.basicConfig(level=logging.INFO)
@compiled
def outer(values, place: int):
    return callee.pick(values, place) + callee.OFFSET
if os.environ["FLOWSENSE_ANY_CPU"]:  # This takes effect only if a kernel is the first to load numba.
    outer(numpy.arange(3), 0)
    assert sys.modules["numba"].config.CPU_NAME == "generic"
import numba
settings = {name: value for name, value in vars(numba.config).items() if name.isupper()}
print(outer(numpy.arange(5)[:3], int(sys.argv[1])))
assert settings.items() <= vars(numba.config).items()
"""


@pytest.fixture
def run():
    """Runs a program with a kernel in each of two files. Gives what it printed, and whether it compiled."""
    Path("callee.py").write_text(CALLEE)
    Path("program.py").write_text(PROGRAM)

    def run(place=1, folder=".", **variables):
        plain = {"FLOWSENSE_DEBUG": "", "FLOWSENSE_ANY_CPU": "", "FLOWSENSE_CACHE": "cache"}
        line = [sys.executable, "-B", "program.py", str(place)]
        done = subprocess.run(line, cwd=folder, env=os.environ | plain | variables, capture_output=True, text=True)
        return done.stderr.splitlines()[-1] if done.returncode else done.stdout.strip(), "Compiling" in done.stderr

    return run


def test_the_cache_follows_a_callee_and_a_constant_in_another_file(run):
    assert run() == ("102", True)
    assert run() == ("102", False)
    Path("callee.py").write_text(CALLEE.replace("2 *", "3 *"))
    assert run() == ("103", True)
    Path("callee.py").write_text(CALLEE.replace("100", "200"))
    assert run() == ("202", True)


def test_a_copied_cache_serves_copied_sources(run, tmp_path_factory):
    assert run() == ("102", True)
    elsewhere = shutil.copytree(".", tmp_path_factory.mktemp("copy") / "folder", copy_function=shutil.copyfile)
    assert run(folder=elsewhere) == ("102", False)


@pytest.mark.parametrize("pattern", ["*.nbc", "*.nbi"])
def test_a_damaged_kernel_is_compiled_again(run, pattern):
    assert run() == ("102", True)
    (path,) = Path("cache/kernels").glob(f"*/{pattern}")
    whole = path.read_bytes()
    middle = len(whole) // 2
    for damaged in (b"", whole[:middle], whole[:middle] + bytes([whole[middle] ^ 0xFF]) + whole[middle + 1 :]):
        path.write_bytes(damaged)
        assert run() == ("102", True)
    assert run() == ("102", False)


def test_processes_that_share_a_cold_cache_compile_once(run):
    with ThreadPoolExecutor(3) as pool:
        assert sorted(pool.map(run, [1, 1, 1])) == [("102", False), ("102", False), ("102", True)]


def test_a_kernel_runs_where_it_cannot_be_cached(run):
    Path("cache").mkdir()
    Path("cache/kernels").touch()
    assert run() == ("102", True)


def test_debugging_checks_indices_and_has_its_own_cache_entry(run):
    assert run(place=3) == ("106", True)
    assert run(place=3, FLOWSENSE_DEBUG="1") == ("IndexError: index is out of bounds", True)
    assert run(place=2, FLOWSENSE_DEBUG="1") == ("104", False)


def test_code_for_any_processor_has_its_own_cache_entry(run):
    assert run() == ("102", True)
    assert run(FLOWSENSE_ANY_CPU="1") == ("102", True)
    assert run(FLOWSENSE_ANY_CPU="1") == ("102", False)


def test_a_command_says_once_that_it_compiles_and_only_when_it_does(tmp_path):
    arguments = ("simulate", WASH, "--model", "projected", "--json", "--out")
    command(*arguments, "first")
    # Of the two kernels that this command needs, the larger stays, to save time.
    kernels = shutil.copytree(cache_folder() / "kernels", tmp_path / "cache" / "kernels")
    for path in kernels.glob("*/film_chain.*"):
        path.unlink()
    environment = os.environ | {"FLOWSENSE_CACHE": str(kernels.parent)}
    cold, warm = (command(*arguments, name, env=environment) for name in ("cold", "warm"))
    assert cold.stderr.count("Compiling") == 1 and "Compiling" not in cold.stdout
    assert "Compiling" not in warm.stderr


def test_reading_a_case_loads_no_numba():
    text = f"import sys, flowsense as fs; fs.load_case({str(WASH)!r}); fs.simulate; print('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", text], capture_output=True, text=True).stdout == "False\n"

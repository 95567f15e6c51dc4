"""The linear algebra of a step. It is chosen as the time loop is compiled, so no system waits for the other's code."""

from typing import Any

from numba.extending import overload

from ...numerics.runtime.jit import OPTIONS
from . import elimination
from . import wake_sweeps as sweeps
from .blocks import Blocks
from .elimination import factorise as factorise_blocks
from .elimination import solve as solve_blocks
from .wake_sweeps import factorise as factorise_wakes
from .wake_sweeps import solve as solve_wakes
from .wakes import Wakes

type System = Blocks | Wakes


def new_factors(system: System) -> Any:
    return elimination.new_factors(system) if isinstance(system, Blocks) else sweeps.new_factors(system)


def factorise(*arguments: Any) -> None:
    raise NotImplementedError


def solve(*arguments: Any) -> None:
    raise NotImplementedError


@overload(factorise, jit_options=OPTIONS, strict=False)
def _factorise(system: Any, *rest: Any) -> Any:
    return (factorise_blocks if system.instance_class is Blocks else factorise_wakes).py_func


@overload(solve, jit_options=OPTIONS, strict=False)
def _solve(system: Any, *rest: Any) -> Any:
    return (solve_blocks if system.instance_class is Blocks else solve_wakes).py_func

"""The linear algebra of a step. It is chosen as the time loop is compiled, so no system waits for the other's code."""

from typing import Any

import numpy as np

from ...numerics.runtime.jit import compiled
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


@compiled
def factorise(system: System, flow: int, c: float, robin: np.ndarray, factors: Any) -> None:
    if isinstance(system, Blocks):
        factorise_blocks(system, flow, c, robin, factors)
    else:
        factorise_wakes(system, flow, c, robin, factors)


@compiled
def solve(
    system: System,
    flow: int,
    factors: Any,
    c: float,
    robin: np.ndarray,
    base: np.ndarray,
    levels: np.ndarray,
    source: np.ndarray,
    x: np.ndarray,
    a: np.ndarray,
) -> None:
    if isinstance(system, Blocks):
        solve_blocks(system, flow, factors, c, robin, base, levels, source, x, a)
    else:
        solve_wakes(system, flow, factors, c, robin, base, levels, source, x, a)

"""The linear algebra of an implicit step, for every kind of reduced transport system.

The type of the factors selects the method as the time loop is compiled, so a run compiles only the one that it uses.
"""

from ...numerics.runtime.kernel import KernelChoice
from . import elimination, joint_elimination, wake_sweeps, woodbury
from .blocks import Blocks
from .elimination import ChainFactors
from .joint_elimination import JointFactors
from .wake_sweeps import WakeFactors
from .wakes import Wakes
from .woodbury import WoodburyFactors

type System = Blocks | Wakes
type Factors = ChainFactors | WoodburyFactors | JointFactors | WakeFactors

#: These take the arguments of their namesakes in `elimination`.
factorise = KernelChoice(
    {
        ChainFactors: elimination.factorise,
        WoodburyFactors: woodbury.factorise,
        JointFactors: joint_elimination.factorise,
        WakeFactors: wake_sweeps.factorise,
    }
)
solve = KernelChoice(
    {
        ChainFactors: elimination.solve,
        WoodburyFactors: woodbury.solve,
        JointFactors: joint_elimination.solve,
        WakeFactors: wake_sweeps.solve,
    }
)


def new_factors(system: System) -> Factors:
    """Choose the cheapest method for a system, and allocate the arrays that `factorise` fills and `solve` reads."""
    if isinstance(system, Wakes):
        return wake_sweeps.new_factors(system)
    fields, block_count, states = system.uniform.shape
    if fields == 1:
        return elimination.new_factors(system)
    # Woodbury's formula costs the cube of the number of nodes, and a joint chain the cube of the states for each block.
    wall_nodes = len(system.sensors)
    if 3 * block_count * states**3 < wall_nodes**3:
        return joint_elimination.new_factors(system)
    return woodbury.new_factors(system)

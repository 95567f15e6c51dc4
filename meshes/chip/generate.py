"""From a chip's drawing to its mesh."""

import numpy as np

from .boundary_layers import LayeredPlan, cut_layers, excess_at_sensor_edges, excess_at_walls
from .drawing import Drawing
from .duct_grid import duct_grid
from .extrusion import Extrusion, side_tags
from .free_plan import free_plan
from .quads import Quads
from .sizing import Sizes


def mesh_chip(drawing: Drawing, sizes: Sizes, always_pave: bool = False) -> Extrusion:
    """Mesh a drawing with cells of these sizes.

    Rectangles in a straight duct get a graded grid, whose cells may be slender, unless `always_pave` is set. Any other
    plan is paved by Gmsh, and then gets thin layers along its walls and its sensors' edges.

    It raises InputError if the plan would need too many cells, and SolveError if it cannot be meshed.
    """

    def tags(plan: Quads) -> np.ndarray:
        return side_tags(plan, drawing.openings, drawing.is_half)

    flow_plan = None if always_pave else duct_grid(drawing, sizes)
    if flow_plan is not None:
        # A grid is already graded toward the walls and the edges.
        layered = LayeredPlan(flow_plan)
    else:
        paved = free_plan(drawing, sizes)
        flow_plan = cut_layers(paved, lambda plan: excess_at_walls(plan, tags(plan), sizes)).quads()
        layered = cut_layers(flow_plan, lambda plan: excess_at_sensor_edges(plan, tags(plan), sizes))
    return Extrusion(
        plan=layered.quads(),
        levels=sizes.levels,
        coarse=flow_plan,
        parents=layered.parents,
        places=layered.places,
        flow_levels=sizes.flow_levels,
        ends=drawing.openings,
        placement=drawing.placement,
        drawn_as=drawing.drawn_as,
    )

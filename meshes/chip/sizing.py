"""How large a chip's cells are, in chamber heights.

The lengths come from the physics. The factors on them were set on random chips, for quadratic elements.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...model.case import Case
from ...model.geometry.channel import Channel
from ...model.geometry.chip import Layout
from ...numerics.forecast.forecast import Forecast
from ...numerics.grading import graded

#: `Sizes.coarse` at a grade of 0.01.
_PLAN = 1.4


@dataclass(frozen=True, eq=False)
class Sizes:
    """Sizes in the plan are those of Gmsh's cells, each of which is then halved both ways."""

    coarse: float  # sizes that nothing else sets go with it
    spots: np.ndarray  # [sensor]: on it and in its wake
    edges: np.ndarray  # [sensor]: the thickness of the cells along its edge
    wall: float  # and of those along side walls
    largest: float
    detail: float  # the narrowest opening or sensor
    levels: np.ndarray
    flow_levels: np.ndarray  # up to the middle

    def finer(self, factor: float) -> "Sizes":
        """In the plan."""
        return replace(self, coarse=self.coarse / factor, spots=self.spots / factor, largest=self.largest / factor)


def size_chip(case: Case, expected: Forecast, grade: float, refine: float = 1.0) -> Sizes:
    channel, chip = case.channel, case.chip
    assert chip and isinstance(chip.form, Layout)
    layout = chip.form
    height, slack = channel.height, grade / 1e-2 / expected.strictness
    needs = [
        _needs(steady, expected, solute, slack, solute > 0 and not case.inlets[solute].concentration)
        for solute, own in enumerate(case.channels)
        for steady in own.regimes
    ]
    spots, edges, first, largest = (np.min(own, axis=0) / height / refine for own in zip(*needs, strict=True))
    # Inertia thins the flow's own layers, and draws it out into jets.
    inflow = channel.flow_rate / chip.inlet_area * height * channel.liquid.density / channel.liquid.viscosity
    brisk = 1.0 if layout.is_straight else (1 + inflow / 20) ** 0.25
    coarse, walls = _PLAN * slack**0.2 / refine / brisk, {spot.wall for spot in layout.spots}
    floor, ceiling = ((float(first) * refine, 1.1) if wall in walls else None for wall in ("floor", "ceiling"))
    # The layers matter most. Their count rises steadily, so that a companion has fewer.
    levels = graded(0.0, 1.0, floor, ceiling, 0.5, refine * slack**-0.14)
    openings = np.linalg.norm(np.diff([layout.inlet, layout.outlet], axis=1), axis=2).min() / height
    # In a channel higher than it is wide, the floor's effect on the flow fades within a width.
    halves = graded(0.0, 0.5, (min(0.3, 0.4 * openings), 1.0), None, 0.4, refine * brisk * slack**-0.22)
    detail, wall = min(openings, min(chip.sizes) / height), 0.45 * coarse * min(1.0, openings / 2)
    return Sizes(coarse, spots, edges, wall, float(largest) / brisk, float(detail), levels, halves)


def _needs(
    channel: Channel, expected: Forecast, solute: int, slack: float, made: bool
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Of one solute at one flow, in m: sizes on sensors and at their edges, the first layer, and the largest."""
    assert channel.chip
    height, velocity, diffusivity = channel.height, channel.mean_velocity, channel.diffusivity
    sizes = np.array(channel.chip.sizes)
    # A signal that follows the analyte's arrival sees the shape of the front, until diffusion has blurred it.
    sharp = min(channel.arrivals.max(), 0.1 * height**2 / diffusivity)
    slack /= 1 + min(3.0, 4 * sharp / expected.response_time)
    coarse = _PLAN * slack**0.2

    # A small sensor draws on the liquid all round it, from about its own size away.
    layer = np.minimum(np.minimum(channel.depletion_thickness, height), 0.4 * sizes)
    reactive = diffusivity / max(expected.capture_velocity[solute], 1e-30)
    limited = layer / (layer + reactive)
    early = np.sqrt(diffusivity * expected.response_time)
    decay = velocity * height * (layer + reactive) / diffusivity
    decay += np.sqrt(decay * diffusivity / velocity)
    shortest = np.minimum(sizes, decay)

    edges = shortest * np.minimum(0.3, 0.03 * slack**0.7 / np.maximum(limited, 1e-3) ** 1.15)
    edges /= (1 + 4 / np.cbrt(channel.shear_peclet)) * (1 + 4 * made * limited**2)
    first = float(np.minimum(0.5 * np.minimum(layer, early), 3 * edges / slack**0.4).min())
    # A saturation front crosses each cell in turn.
    front = 1 + 0.7 * expected.saturation[solute] * limited**2
    travel = max(early, velocity * expected.response_time * min(1.0, 3 * layer.min() / height))
    largest = min(0.5 * max(channel.length, channel.width), max(travel, 0.15 * channel.arrivals.max() * velocity))
    return coarse * np.minimum(0.6 * sizes / front, 2 * decay), edges, first, coarse * largest

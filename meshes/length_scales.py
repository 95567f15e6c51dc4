"""The physical lengths and ratios from which the cells of both the rectangle and a chip are sized.

Each function takes a steady channel, which stands for one solute at one flow rate. Lengths are in m. The factors are
empirical, like those of the two `sizing` modules.
"""

import numpy as np

from ..model.case import Case
from ..model.geometry.channel import Channel
from ..model.response import STARVED
from ..numerics.forecast.forecast import Forecast

#: A cell at a sensor's edge shrinks with this power of `transport_share`, which counts as at least the minimum.
SINGULARITY_POWER, MIN_TRANSPORT_SHARE = 1.15, 1e-3
#: How much finer such a cell gets at a shear Peclet number of 1.
_SLOW_FLOW_REFINEMENT = 4

# A signal that is fast enough to follow the arriving front.
_FRONT_BLURRING_SHARE = 0.1  # of the time to diffuse across the gap: by then the front has lost its shape
_FRONT_STRICTNESS_SLOPE = 4  # what the strictness gains for each response time in which the front keeps its shape
_MAX_FRONT_STRICTNESS_GAIN = 3.0

#: In m/s. It keeps the reaction length finite for a solute that nothing captures.
_MIN_CAPTURE_VELOCITY = 1e-30


def is_made_on_sensors(case: Case, solute: int) -> bool:
    """Return whether a solute, by its place among the case's inlets, can only come from the sensors."""
    return solute > 0 and not case.inlets[solute].concentration


def front_strictness(steady: Channel, arrival: float, expected: Forecast) -> float:
    """Return the factor of 1 or more by which to divide the target error, for a front that arrives after `arrival` s.

    A signal that follows the analyte's arrival sees the shape of the front, until diffusion has blurred it.
    """
    sharp_time = min(arrival, _FRONT_BLURRING_SHARE * steady.height**2 / steady.diffusivity)
    return 1 + min(_MAX_FRONT_STRICTNESS_GAIN, _FRONT_STRICTNESS_SLOPE * sharp_time / expected.response_time)


def slow_flow_refinement(steady: Channel) -> float:
    """Return by what factor the cells at a sensor's edge shrink as diffusion along the flow comes to count."""
    return 1 + _SLOW_FLOW_REFINEMENT / np.cbrt(steady.shear_peclet)


def reaction_length(steady: Channel, expected: Forecast, solute: int) -> float:
    """Return the thickness of liquid that resists binding as much as the reaction does.

    That is the height over the Damkohler number.
    """
    return steady.diffusivity / max(expected.capture_velocity[solute], _MIN_CAPTURE_VELOCITY)


def transport_share[Length: (float, np.ndarray)](layer: Length, reaction_length: float) -> Length:
    """Return transport's share of the resistance to binding, from 0 to 1, under a depleted `layer` so thick."""
    return layer / (layer + reaction_length)


def decay_length[Length: (float, np.ndarray)](steady: Channel, layer: Length, reaction_length: float) -> Length:
    """Return about how far along a sensor the solute is used up. The rest of the sensor's length hardly counts."""
    by_flow = steady.mean_velocity * steady.height * (layer + reaction_length) / steady.diffusivity
    by_diffusion = np.sqrt(by_flow * steady.diffusivity / steady.mean_velocity)
    return by_flow + by_diffusion


def tail_length(steady: Channel, distance: float) -> float:
    """Return over what height a plume from one wall falls by a factor of e at the other, a `distance` downstream.

    After a time t it goes as exp(-z^2 / (4 D t)), which falls over 2 D t / z. The length is infinite if the plume is
    too faint there for any signal to be judged by it.
    """
    length = 2 * steady.diffusivity * distance / steady.mean_velocity / steady.height
    reaches_the_wall = length > 0 and np.exp(-steady.height / (2 * length)) > STARVED
    return length if reaches_the_wall else np.inf


def early_layer(steady: Channel, expected: Forecast) -> float:
    """Return how far the solute diffuses in a response time."""
    return np.sqrt(steady.diffusivity * expected.response_time)


def travel_length(steady: Channel, expected: Forecast, layer: float) -> float:
    """Return how far the solute in a depleted `layer` so thick goes along the floor in a response time."""
    # The wall's shear rate is 6 U / h, so a thin layer's mean velocity is 3 U layer / h.
    carried = steady.mean_velocity * expected.response_time * min(1.0, 3 * layer / steady.height)
    return max(early_layer(steady, expected), carried)

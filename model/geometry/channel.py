"""A chamber with its sensors and its flow: the 2-D rectangle, or the rectangle that stands in for a chip."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ..protocol import Program
from .chip import Chip, Liquid

#: From Leveque's solution for an absorbing strip in shear, as the paper has it in its formula for h0.
_LEVEQUE_FACTOR = 1.464


@dataclass(frozen=True)
class Channel:
    """The 2-D rectangle with its sensors and its flow: all that one solute's transport depends on. All is in SI.

    The paper writes h, w and l for the sizes, [y_i1, y_i2] for a sensor's span and gamma for the diffusivity. Under a
    flow `program`, the mean velocity and all that follows from it are those of the fastest step.

    `chip` is None here. A chip's channel is a `StandInChannel`.
    """

    height: float
    width: float
    length: float
    spans: tuple[tuple[float, float], ...]
    mean_velocity: float
    diffusivity: float
    program: Program = field(default_factory=Program)
    chip: Chip | None = field(default=None, init=False)
    liquid: Liquid = field(default_factory=Liquid)

    @property
    def dimensions(self) -> int:
        """In how many dimensions the chamber is solved."""
        return 2

    @property
    def inlet_area(self) -> float:
        """The inlet's cross-section in m^2."""
        return self.width * self.height

    @property
    def flow_rate(self) -> float:
        """In m^3/s."""
        return self.mean_velocity * self.width * self.height

    @property
    def flow_rates(self) -> list[float]:
        """The program's distinct flow rates, fastest first."""
        return [fraction * self.flow_rate for fraction in self.program.distinct]

    @property
    def is_steady(self) -> bool:
        """Whether the liquid flows, and at one rate."""
        return self.mean_velocity > 0 and len(self.program.starts) == 1

    @property
    def regimes(self) -> list[Self]:
        """A steady channel for each of `flow_rates`, from which to judge lengths and times.

        No velocity is under the speed at which diffusion crosses the chamber, so still liquid has finite times too.
        """
        if self.is_steady:
            return [self]
        diffusion_speed = self.diffusivity / self.length
        velocities = (max(fraction * self.mean_velocity, diffusion_speed) for fraction in self.program.distinct)
        return [replace(self, mean_velocity=velocity, program=Program()) for velocity in velocities]

    @property
    def peclet(self) -> float:
        """The Peclet number of the gap: the mean velocity times the height, over the diffusivity."""
        return self.mean_velocity * self.height / self.diffusivity

    @property
    def shear_peclet(self) -> float:
        """The wall shear rate times the square of the shortest sensor's length, over the diffusivity."""
        # Between two plates, the wall shear rate is 6 times the mean velocity over the height.
        return 6 * self.peclet * float(self.sensor_lengths.min() / self.height) ** 2

    @property
    def sensor_lengths(self) -> np.ndarray:
        """Each sensor's length along the flow, in m."""
        return np.diff(self.spans).ravel()

    @property
    def sensor_areas(self) -> np.ndarray:
        """Each sensor's wetted area, in m^2."""
        return self.sensor_lengths * self.width

    @property
    def arrivals(self) -> np.ndarray:
        """The paper's t_i: when the mean flow reaches the far end of each sensor."""
        return np.array(self.spans)[:, 1] / self.mean_velocity

    @property
    def transit_time(self) -> float:
        """About how long the analyte takes to reach all of the floor, which in a fast flow lags the mean."""
        lag = max(1.0, float(np.cbrt(self.peclet * self.height / self.length)) / 2)
        return lag * self.length / self.mean_velocity

    @property
    def depletion_thickness(self) -> np.ndarray:
        """The paper's h0, for each sensor: Leveque's mean thickness of the depleted layer."""
        return np.cbrt(self.diffusivity * self.height * self.sensor_lengths / self.mean_velocity) / _LEVEQUE_FACTOR

    @property
    def pass_fractions(self) -> np.ndarray:
        """The paper's alpha, for each sensor: the share of the arriving analyte that flows on past it."""
        supply = self.depletion_thickness * self.mean_velocity * self.height
        return 1 - 1.5 * self.diffusivity * self.sensor_lengths / supply


@dataclass(frozen=True)
class StandInChannel(Channel):
    """A chip, with the sizes of a rectangle like it.

    The rectangle has the chip's gap, volume and flow rate, and serves only to judge lengths and times. Nothing is
    solved on it, and its spans may overlap or be in any order. The areas and the dimensions are the chip's own.
    """

    chip: Chip = field(kw_only=True)

    @property
    def dimensions(self) -> int:
        """In how many dimensions the chip is solved."""
        return self.chip.dimensions

    @property
    def inlet_area(self) -> float:
        """The cross-section of the chip's inlet, in m^2."""
        return self.chip.inlet_area

    @property
    def sensor_areas(self) -> np.ndarray:
        """The wetted area of each of the chip's sensors, in m^2."""
        return np.array(self.chip.areas)

    def as_rectangle(self, spans: tuple[tuple[float, float], ...]) -> Channel:
        """A true 2-D rectangle of these sizes and this flow, with sensors at `spans`, and long enough to hold them."""
        length = max(self.length, spans[-1][1])
        return Channel(
            self.height, self.width, length, spans, self.mean_velocity, self.diffusivity, self.program, self.liquid
        )

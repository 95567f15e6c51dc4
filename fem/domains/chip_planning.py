"""The mesh of a chip for a grade, and the options that a chip cannot take."""

from functools import lru_cache
from typing import Any

import numpy as np

from ...model.case import Case
from ...model.errors import InputError
from ...model.geometry.chip import Layout
from ...numerics.forecast.forecast import Forecast
from ..options import FemOptions
from .chip_space import ChipMesh, Raised

MAX_DEGREE = 3


def check_options(case: Case, options: FemOptions) -> None:
    if not case.chip:
        return
    if options.scheme == "positive":
        raise InputError("--scheme positive keeps signs only on the 2-D rectangle's grid. Drop it for a chip.")
    if options.mesh:
        raise InputError("--mesh is for the 2-D rectangle. Name a chip's mesh in the case, as chamber.mesh.")
    if options.refine != 1 and not isinstance(case.chip.form, Layout):
        raise InputError("--refine acts on generated meshes only. Drop it, and make chamber.mesh finer.")


def chemistries(case: Case) -> tuple[int, ...]:
    """For each sensor, the first that has the same."""
    own = [case.network.sensors.get(k, {}) for k in range(case.sensor_count)]
    return tuple(map(own.index, own))


def chip_mesh(case: Case, grade: float, options: FemOptions, expected: Forecast) -> ChipMesh:
    assert case.chip
    if not isinstance(layout := case.chip.form, Layout):
        return Raised(2)
    # The rectangle need not wait for shapely.
    from ...meshes.chip.generate import mesh_chip
    from ...meshes.chip.sizing import size_chip

    drawing = _drawing(layout, case.channel.height, chemistries(case))
    return mesh_chip(drawing, size_chip(case, expected, grade, options.refine))


@lru_cache(maxsize=1)
def _drawing(layout: Layout, height: float, alike: tuple[int, ...]) -> Any:
    from ...meshes.chip.drawing import draw

    return draw(layout, height, np.array(alike))

"""What a measured solve tells the user: its estimates, and a warning for each way in which it falls short."""

from typing import Any

import numpy as np

from ...model.errors import warn
from ..domains.chip_space import ChipSpace, Raised
from .refinement import Measured

#: Under this share, an error in the flow counts only by what it does to the signals.
_FLOW_ERROR = 0.05


def findings(measured: Measured) -> dict[str, Any]:
    found = {"estimated_error": measured.error.tolist(), "refinements": measured.refinements}
    return found | ({"frame_error": measured.frame_error.tolist()} if measured.frame_error.size else {})


def warn_of_shortfalls(measured: Measured, tolerance: float) -> None:
    options, allowed = measured.solver.options, np.sqrt(tolerance)
    if options.scheme == "positive":
        mend = "The positive scheme is of first order, and is not refined. Use --refine, or --scheme supg."
    elif isinstance(chip := measured.solver.space, ChipSpace) and isinstance(chip.chosen, Raised):
        mend = f"Elements of degree {chip.chosen.degree} do no better on your mesh. Make it finer at the sensors."
    elif measured.fixed:
        mend = "A mesh that you chose is not refined. Use a finer one, or leave the mesh to flowsense."
    else:
        mend = f"Refinement stopped at {measured.response.info['unknowns']:,} unknowns. --refine goes further."
    if not measured.error.max() <= tolerance:
        warn(
            f"The estimated error, {measured.error.max():.1e} on sensor {measured.error.argmax() + 1}, is over the "
            f"tolerance of {tolerance:g}. {mend}"
        )
    if (off := measured.response.info.get("flow_error", 0.0)) > max(tolerance, _FLOW_ERROR):
        warn(f"The pressure drop or a wall shear is off by about {off:.0%}. A tighter --tolerance brings it closer.")
    if measured.frame_error.max(initial=0.0) > allowed:
        warn(
            f"The frame at {options.frame_times[measured.frame_error.argmax()]:g} s is off by about "
            f"{measured.frame_error.max():.2g} of the inlet level, where the tolerance allows {allowed:.2g}. {mend}"
        )
    cure = "A finer mesh lessens that." if measured.case.chip else "--scheme positive keeps the field non-negative."
    keep_signs = f"beside a front sharper than the mesh. {cure}"
    if measured.frame_lowest.min(initial=0.0) < -allowed:
        warn(
            f"In the frame at {options.frame_times[measured.frame_lowest.argmin()]:g} s the field undershot to "
            f"{measured.frame_lowest.min():.2g} of the inlet level, {keep_signs}"
        )
    if (touched := measured.sensor_undershoot).max() > tolerance:
        warn(
            f"On sensor {touched.argmax() + 1} the field undershot zero for long enough to move the signal by up to "
            f"{touched.max():.1e} of its swing, {keep_signs}"
        )

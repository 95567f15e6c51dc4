"""The chart of a simulated response."""

import numpy as np

from ...formats.data.signal_units import in_instrument_unit
from ...model.case import Case
from ...model.response import Response
from .charts.chart import Chart, Line, colours, lab_unit, sensor_labels
from .protocols import stack_over_protocol

# A response with this many values crowds its chart, and gets thinner lines.
_CROWDED = 20_000
# A signal's name lists its species, and may be longer than the axis.
_MAX_NAME_LENGTH = 40


def response_charts(case: Case, response: Response) -> list[list[Chart]]:
    """Return the rows of response.png: each sensor's signal against time, over the protocol if the case has one."""
    values, signal_unit = in_instrument_unit(case, response.values)
    unit_size, unit = lab_unit(float(np.abs(values).max()), signal_unit)
    count = values.shape[1]
    width = 1.5 if values.size < _CROWDED else 1.2
    lines = [
        Line(response.times, signal / unit_size, colour, width, label)
        for signal, colour, label in zip(values.T, colours(count), sensor_labels(count), strict=True)
    ]
    ylabel = f"{case.network.signal_name[:_MAX_NAME_LENGTH]} [{unit}]"
    title = f"Response by the {response.info['model']} model"
    return stack_over_protocol([Chart(lines, "time [s]", ylabel, title, height=330)], case)

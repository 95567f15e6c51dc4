"""A run's responses."""

import numpy as np

from ...formats.data.signal_units import shown_signal
from ...model.case import Case
from ...model.response import Response
from .charts.chart import MOST_LABELS, Chart, Line, colours, lab_unit
from .protocols import stacked


def response_charts(case: Case, response: Response) -> list[list[Chart]]:
    """In a long row only some sensors get a label."""
    values, unit = shown_signal(case, response.values)
    (size, unit), count = lab_unit(float(np.abs(values).max()), unit), values.shape[1]
    width, every = 1.5 if values.size < 20_000 else 1.2, -(-count // MOST_LABELS)
    lines = [
        Line(response.times, values[:, k] / size, colour, width, f"sensor {k + 1}" * (k % every == 0))
        for k, colour in enumerate(colours(count))
    ]
    title = f"Response by the {response.info['model']} model"
    return stacked([Chart(lines, "time [s]", f"{case.network.signal_name[:40]} [{unit}]", title, height=330)], case)

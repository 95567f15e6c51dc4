"""The 2-D rectangle of a case file, and sensors that are given as spans along the flow."""

from typing import NamedTuple

from ...model.geometry.channel import Channel
from .document import Table

MAX_SENSORS = 200
#: Bare floor after the last sensor, in m, when a case gives no chamber length.
RUN_OUT = 1e-3
#: The peak velocity over the mean, of flow between two plates.
PLANAR_PEAK_OVER_MEAN = 1.5
#: The keys of an evenly spaced row of sensors.
EVEN_ROW_KEYS = ("count", "start", "length", "spacing")
#: Edges that are this close, as a share of the row's length, differ only by rounding.
_SAME_EDGE = 1e-9

type Spans = list[tuple[float, float]]


class Chamber(NamedTuple):
    """A channel in which nothing flows yet, and its inflow's peak velocity over its mean, if that is known."""

    channel: Channel
    peak_over_mean: float | None


def read_rectangle(chamber: Table, sensors: Table) -> Chamber | None:
    """Read the [chamber] and [sensors] tables of the 2-D rectangle."""
    height = chamber.quantity("height", "m")
    width = chamber.quantity("width", "m")
    length = chamber.optional_quantity("length", "m")
    spans = read_spans(sensors, length)
    if not (height and width and spans):
        return None
    length = length or spans[-1][1] + RUN_OUT
    channel = Channel(height, width, length, tuple(spans), mean_velocity=0.0, diffusivity=0.0)
    return Chamber(channel, PLANAR_PEAK_OVER_MEAN)


def read_spans(sensors: Table, chamber_length: float | None) -> Spans:
    """Read where each sensor starts and ends along the flow, in m, from a list or an evenly spaced row."""
    listed = "spans" in sensors
    sensors.allow(("spans", *EVEN_ROW_KEYS, "spots", "grid"))
    if listed and any(key in sensors for key in EVEN_ROW_KEYS):
        sensors.fault("", "give either spans, or count, start, length and spacing")
    spans = _listed_spans(sensors) if listed else _even_spans(sensors)
    key = "spans" if listed else "count"

    slack = _SAME_EDGE * max((end for _, end in spans), default=0.0)
    for k, (start, end) in enumerate(spans):
        name = f"sensor {k + 1} ({start * 1e3:g} to {end * 1e3:g} mm)"
        previous_end = spans[k - 1][1] if k else 0.0
        if end <= start + slack:
            sensors.fault(key, f"{name} must end after it starts")
        elif start < previous_end - slack:
            sensors.fault(key, f"{name} overlaps or precedes sensor {k}; list separate spans in flow order")
        if chamber_length and end > chamber_length + slack:
            sensors.fault(key, f"{name} lies outside the chamber of {chamber_length * 1e3:g} mm; raise chamber.length")

        # Edges that differ only by rounding become one edge: a sliver of floor there would ruin the mesh.
        if abs(start - previous_end) <= slack:
            start = previous_end
        if chamber_length and abs(end - chamber_length) <= slack:
            end = chamber_length
        spans[k] = (start, end)
    return spans


def _even_spans(sensors: Table) -> Spans:
    count = sensors.count("count", 1, MAX_SENSORS)
    first_start = sensors.quantity("start", "m", zero=True)
    length = sensors.quantity("length", "m")
    spacing = 0.0 if count == 1 and "spacing" not in sensors else sensors.quantity("spacing", "m", zero=True)
    if count is None or first_start is None or length is None or spacing is None:
        return []
    starts = [first_start + k * (length + spacing) for k in range(count)]
    return [(start, start + length) for start in starts]


def _listed_spans(sensors: Table) -> Spans:
    example = '[["1 mm", "3 mm"]]'
    rows = sensors.get("spans", list, example)
    if rows is None:
        return []
    if not 0 < len(rows) <= MAX_SENSORS or not all(isinstance(row, list) and len(row) == 2 for row in rows):
        sensors.fault("spans", f"needs 1 to {MAX_SENSORS} pairs of start and end, like {example}")
        return []
    spans = []
    for k, row in enumerate(rows, 1):
        pair = Table({"start": row[0], "end": row[1]}, f"sensors.spans[{k}]", sensors.faults)
        start = pair.quantity("start", "m", zero=True)
        end = pair.quantity("end", "m")
        if start is not None and end is not None:
            spans.append((start, end))
    return spans

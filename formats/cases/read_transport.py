"""The [chamber], [sensors] and [flow] tables of a case file."""

from dataclasses import replace

from ...model.case import Film
from ...model.errors import needing
from ...model.geometry.channel import Channel
from ...model.geometry.chip import Liquid
from ...model.protocol import Program
from .document import Table
from .read_protocol import read_steps

MAX_SENSORS = 200
MAX_FLOW_STEPS = 100
#: Bare floor after the last sensor, in m, when a case gives no chamber length.
RUN_OUT = 1e-3
MEASURES = ("rate", "mean_velocity", "peak_velocity")
FLOW_KEYS = (*MEASURES, "program", "transport_coefficient")
_CHIP_KEYS = ("outline", "inlet", "outlet", "pillars", "mesh", "mesh_unit")
_LIQUID = {"viscosity": "Pa*s", "density": "kg/m^3"}

type Spans = list[tuple[float, float]]


def read_transport(root: Table, flow: Table, analyte: Table) -> Channel | Film | None:
    key = flow.allow((*FLOW_KEYS, "rise_time", *_LIQUID)).one_of(*FLOW_KEYS)
    if key == "transport_coefficient":
        coefficient = flow.quantity(key, "m/s")
        for table, unused in (
            (root, "chamber"),
            (root, "sensors"),
            (analyte, "diffusivity"),
            *((flow, own) for own in _LIQUID),
        ):
            if unused in table:
                table.fault(unused, "has no effect beside flow.transport_coefficient; remove one of the two")
        return Film(coefficient) if coefficient else None
    if key is None and "transport_coefficient" in flow and "chamber" not in root:
        return None

    channel, peak = _chamber(root.table("chamber"), root.table("sensors")) or (None, 1.5)
    diffusivity = analyte.quantity("diffusivity", "m^2/s")
    liquid = {name: own for name, unit in _LIQUID.items() if name in flow and (own := flow.quantity(name, unit))}

    def velocity(table: Table, measure: str | None) -> float | None:
        """The channel's mean. A chip's velocities are given at its inlet."""
        speed = table.quantity(measure, "m^3/s" if measure == "rate" else "m/s", zero=True) if measure else None
        if not (speed and channel):
            return speed
        section = channel.height * channel.width
        if measure == "rate":
            return speed / section
        if measure == "peak_velocity" and not peak:
            table.fault(measure, "is not known for a 3-D mesh's inlet; give rate or mean_velocity")
        speed *= channel.chip.inlet_area / section if channel.chip else 1.0
        return speed / (peak or 1.0) if measure == "peak_velocity" else speed

    def of_step(step: Table) -> float | None:
        return velocity(step, step.allow(("from", *MEASURES)).one_of(*MEASURES))

    if key == "program":
        starts, velocities = read_steps(flow, key, 'rate = "10 uL/min"', MAX_FLOW_STEPS, of_step)
    else:
        starts, velocities = [0.0], [] if (own := velocity(flow, key)) is None else [own]
    if not (channel and velocities and diffusivity):
        return None
    program = Program.from_rates(starts, velocities)
    return replace(
        channel, mean_velocity=max(velocities), diffusivity=diffusivity, program=program, liquid=Liquid(**liquid)
    )


def _chamber(chamber: Table, sensors: Table) -> tuple[Channel, float | None] | None:
    """With nothing flowing yet; and the inflow's peak velocity over its mean."""
    chamber.allow(("height", "width", "length", "dimensions", *_CHIP_KEYS))
    solid = chamber.entries.get("dimensions", 2) != 2 or "spots" in sensors or "grid" in sensors
    if solid or any(key in chamber for key in _CHIP_KEYS):
        with needing("shapely"):
            from .read_chip import read_chip
        return read_chip(chamber, sensors, lambda length: _spans(sensors, length), RUN_OUT)
    height, width = chamber.quantity("height", "m"), chamber.quantity("width", "m")
    length = chamber.quantity("length", "m") if "length" in chamber else None
    spans = _spans(sensors, length)
    if not (height and width and spans):
        return None
    return Channel(height, width, length or spans[-1][1] + RUN_OUT, tuple(spans), 0.0, 0.0), 1.5


def _spans(sensors: Table, chamber_length: float | None) -> Spans:
    listed = "spans" in sensors
    row = ("count", "start", "length", "spacing")
    sensors.allow(("spans", *row, "spots", "grid"))
    if listed and any(key in sensors for key in row):
        sensors.fault("", "give either spans, or count, start, length and spacing")
    spans = _listed(sensors) if listed else _even(sensors)
    key = "spans" if listed else "count"

    # Edges that differ only by rounding are one edge: a sliver of floor there would ruin the mesh.
    slack = 1e-9 * max((end for _, end in spans), default=0.0)
    for k, (start, end) in enumerate(spans):
        name = f"sensor {k + 1} ({start * 1e3:g} to {end * 1e3:g} mm)"
        previous = spans[k - 1][1] if k else 0.0
        if end <= start + slack:
            sensors.fault(key, f"{name} must end after it starts")
        elif start < previous - slack:
            sensors.fault(key, f"{name} overlaps or precedes sensor {k}; list separate spans in flow order")
        if chamber_length and end > chamber_length + slack:
            sensors.fault(key, f"{name} lies outside the chamber of {chamber_length * 1e3:g} mm; raise chamber.length")
        at_outlet = chamber_length and abs(end - chamber_length) <= slack
        spans[k] = (
            previous if abs(start - previous) <= slack else start,
            chamber_length if chamber_length and at_outlet else end,
        )
    return spans


def _even(sensors: Table) -> Spans:
    count = sensors.count("count", 1, MAX_SENSORS)
    start, length = sensors.quantity("start", "m", zero=True), sensors.quantity("length", "m")
    spacing = 0.0 if count == 1 and "spacing" not in sensors else sensors.quantity("spacing", "m", zero=True)
    if count is None or start is None or length is None or spacing is None:
        return []
    return [(left := start + k * (length + spacing), left + length) for k in range(count)]


def _listed(sensors: Table) -> Spans:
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
        start, end = pair.quantity("start", "m", zero=True), pair.quantity("end", "m")
        if start is not None and end is not None:
            spans.append((start, end))
    return spans

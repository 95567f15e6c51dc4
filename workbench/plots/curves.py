"""Measured curves and their fits, as charts."""

from collections.abc import Sequence

import numpy as np

from ...estimation.calibration.steady_state import SteadyState
from ...model.quantities import molar, molar_unit
from ...model.response import Curve
from .charts.chart import Chart, Line, lab_unit, ramp

_POINTS, _ALL_POINTS, _FEW = 500, 60_000, 60
LEGEND = 150


def _line(curve: Curve, values: np.ndarray, among: int, colour: str, label: str = "", width: float = 1.2) -> Line:
    """Thinned, and broken where samples are masked. Few samples show as dots."""
    stride = -(-len(values) // max(_FEW + 1, min(_POINTS, _ALL_POINTS // among)))
    times, values = curve.times[::stride], values[::stride]
    return Line(times, values, colour, width, label, dots=len(times) <= _FEW and colour != "black")


def _unit(curves: Sequence[Curve]) -> tuple[float, str]:
    return lab_unit(max(float(np.abs(own.values).max()) for own in curves), str(curves[0].unit))


def palette(measured: Sequence[Curve], levels: Sequence[float | None], named: bool) -> list[tuple[int, str, str]]:
    """Each curve's place, colour and label, from the highest concentration down. `named` tells replicates apart."""
    keys = [(level or 0.0, k if named else 0) for k, level in enumerate(levels)]
    distinct = sorted(set(keys), key=lambda own: (own[0], -own[1]))
    shades = dict(zip(distinct, ramp(len(distinct)), strict=True))
    order = sorted(range(len(keys)), key=lambda k: (-keys[k][0], k))
    return [(k, shades[keys[k]], measured[k].name if named else molar(keys[k][0]).replace("uM", "µM")) for k in order]


def fit_charts(
    measured: Sequence[Curve],
    fitted: Sequence[Curve],
    looks: list[tuple[int, str, str]],
    title: str,
    remarks: Sequence[str],
) -> list[Chart]:
    """Fits in black over the data, and the residuals under them."""
    (size, unit), count = _unit(measured), len(measured)
    # Noise in a wide line would hide the fit.
    top = measured[looks[0][0]].values
    width = 0.6 if len(top) > _FEW and np.ptp(top) < 25 * np.median(np.abs(np.diff(top))) else 2.0
    data = [_line(measured[k], measured[k].values / size, count, colour, label, width) for k, colour, label in looks]
    fits = [_line(own, own.values / size, count, "black", width=0.9) for own in fitted]
    left = [
        _line(measured[k], (measured[k].values - fitted[k].values) / size, count, colour, width=0.9)
        for k, colour, _ in looks
    ]
    zero = Line(np.array([min(own.x[0] for own in data), max(own.x[-1] for own in data)]), np.zeros(2), "black", 0.7)
    return [
        Chart([*data, *fits], "", f"response [{unit}]", title, remarks, height=310, margin=LEGEND),
        Chart([*left, zero], "time [s]", f"residual [{unit}]", height=140, margin=LEGEND),
    ]


def raw_chart(raw: Sequence[Curve], measured: Sequence[Curve], looks: list[tuple[int, str, str]]) -> Chart:
    """As read, with the references and blanks in grey."""
    shades, (size, unit) = {measured[k].name: colour for k, colour, _ in looks}, _unit(raw)
    ordered = sorted(raw, key=lambda own: own.name in shades)
    lines = [_line(own, own.values / size, len(raw), shades.get(own.name, "#a8adb5"), width=1.0) for own in ordered]
    title = "As read" + ", with subtracted curves in grey" * any(own.name not in shades for own in raw)
    return Chart(lines, "time [s]", f"response [{unit}]", title, width=340, height=225)


def steady_chart(found: SteadyState, title: str, remarks: Sequence[str] = ()) -> Chart:
    levels, responses = np.array(found.concentrations), np.array(found.responses)
    shown = levels > 0
    (scale, molarity), (size, unit) = (
        molar_unit(float(np.median(levels[shown]))),
        lab_unit(np.abs(responses).max(), found.Rmax.unit),
    )
    smooth = np.geomspace(levels[shown].min() / 2, levels.max() * 2, 100)
    lines = [
        Line(levels[shown] / scale, responses[shown] / size, "#0072B2", 1.6, dots=True),
        Line(smooth / scale, found.response(smooth) / size, "black", 0.9),
    ]
    width, height, margin = (620, 310, LEGEND) if remarks else (340, 225, 0)
    xlabel = f"concentration [{molarity.replace('u', 'µ')}]"
    return Chart(lines, xlabel, f"response [{unit}]", title, remarks, width, height, log_x=True, margin=margin)

"""Chips for the studies and the tests, as case documents. Lengths are in mm."""

from typing import Any

import numpy as np

import flowsense as fs

type Document = dict[str, Any]


def mm(*points: Any) -> list[list[str]]:
    """Write points, in mm, as a case gives them."""
    return [[f"{length:.10g} mm" for length in point] for point in points]


def disc(along: float, across: float, diameter: float, **more: str) -> Document:
    """Return a round spot or pillar."""
    return {"centre": mm((along, across))[0], "diameter": f"{diameter:.6g} mm", **more}


def patch(along: tuple[float, float], across: tuple[float, float], **more: str) -> Document:
    """Return a rectangular spot."""
    return dict(zip(("along", "across"), mm(along, across), strict=True)) | more


def duct(height: float, width: float, length: float) -> Document:
    """Return the [chamber] table of a straight duct."""
    return {"height": f"{height:.6g} mm", "width": f"{width:.6g} mm", "length": f"{length:.6g} mm"}


def outlined(height: float, corners: Any, outlet: int) -> Document:
    """Return the [chamber] table of an outline.

    The inlet runs from the last corner to the first, and the outlet from corner number `outlet` to the next.
    """
    points = mm(*corners)
    ends = {"inlet": [points[-1], points[0]], "outlet": points[outlet : outlet + 2]}
    return {"height": f"{height:.6g} mm", "outline": points, **ends}


def chip(chamber: Document, sensors: Document, flow: Document, ka: float = 5e6, level: float = 20.0) -> Document:
    """Return a whole case with one-to-one binding: an injection of `level` nM, and a wash."""
    inlet = [{"from": "0 s", "concentration": f"{level:.4g} nM"}, {"from": "180 s", "concentration": "0 nM"}]
    return {
        "format": 1,
        "chamber": chamber,
        "sensors": sensors,
        "flow": flow,
        "analyte": {"diffusivity": "1e-10 m^2/s", "inlet": inlet},
        "surface": {
            "preset": "langmuir",
            "ka": f"{ka:.4g} 1/(M*s)",
            "kd": "0.02 1/s",
            "initial": {"B": "2e-8 mol/m^2"},
        },
        "time": {"end": "300 s", "interval": "3 s"},
    }


def microarray(rows: int, columns: int) -> Document:
    """Return a case with a grid of round spots in a straight duct."""
    grid = {"rows": rows, "columns": columns, "pitch": "0.4 mm", "diameter": "0.2 mm"}
    grid["first"] = mm((0.5, -0.2 * (rows - 1)))[0]
    return chip(duct(0.05, 0.4 * rows + 0.2, 0.4 * columns + 0.6), {"grid": grid}, {"mean_velocity": "0.4 mm/s"})


def turned_spots(angle: float) -> Document:
    """Return the reference case `spots_3d` as an outline, turned by an angle in radians and moved."""

    def box(a: float, b: float, c: float, d: float) -> np.ndarray:
        corners = np.array([a + c * 1j, b + c * 1j, b + d * 1j, a + d * 1j]) * np.exp(1j * angle) + 3 + 1j
        return np.column_stack((corners.real, corners.imag))

    spots = [{"corners": mm(*box(*bounds))} for bounds in ((0.2, 0.6, -0.05, 0.05), (0.9, 1.3, -0.05, 0.15))]
    return chip(outlined(0.08, box(0, 1.6, -0.15, 0.15), 1), {"spots": spots}, {"rate": "1 uL/min"})


def random_chip(seed: int, grid: bool = False) -> fs.Case:
    """In turn a duct, a duct with pillars, a bend and a lozenge, with up to three spots of any shape or a `grid`."""
    rng = np.random.default_rng(seed)

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    height, width = between(0.03, 0.15), between(0.3, 0.8)
    length, half = width * rng.uniform(3, 4), width / 2
    chamber = [
        duct(height, width, length),
        duct(height, width, length),
        outlined(
            height,
            [
                (0, -half),
                (length, -half),
                (length, 2 * width),
                (length - width, 2 * width),
                (length - width, half),
                (0, half),
            ],
            2,
        ),
        outlined(
            height,
            [
                (0, -half / 2),
                (width, -half),
                (length, -half),
                (length, 0),
                (length - width, half),
                (width, half),
                (0, half / 2),
            ],
            2,
        ),
    ][seed % 4]
    if seed % 2:
        chamber["pillars"] = [disc(0.6 * width, rng.uniform(-0.1, 0.1) * width, rng.uniform(0.1, 0.25) * width)]
    spots = []
    for k in range(rng.integers(1, 4)):
        size, wall = width * rng.uniform(0.15, 0.45), {"wall": "ceiling"} if rng.random() < 0.15 else {}
        x, y = width * (1.1 + 0.55 * k), rng.uniform(-1, 1) * (0.8 * half - size / 2) * (rng.random() < 0.7)
        angles = rng.uniform(0, 7) + np.array([0, 2, 4.2])
        shapes = (
            disc(x, y, size),
            patch((x - size / 2, x + size / 2), (y - size / 3, y + size / 3)),
            {"corners": mm(*(np.column_stack((np.cos(angles), np.sin(angles))) * size / 2 + [x, y]))},
        )
        spots.append(shapes[rng.choice(3, p=[0.5, 0.35, 0.15])] | wall)
    flow = {"mean_velocity": f"{between(0.1, 30):.3g} mm/s"}
    sensors: Document = {"spots": spots}
    if grid:
        rows, pitch = int(rng.integers(2, 4)), 0.3 * width
        sizes = {"pitch": f"{pitch:.6g} mm", "diameter": f"{pitch * (0.45 + 0.1 * (seed % 3)):.6g} mm"}
        first = mm((1.1 * width, pitch * (1 - rows) / 2))[0]
        sensors = {"grid": {"rows": rows, "columns": 5 - rows, "first": first, **sizes}}
    document = chip(chamber, sensors, flow, between(1e5, 1e8), between(0.1, 300))
    document["analyte"]["diffusivity"] = f"{between(3e-11, 5e-10):.3g} m^2/s"
    return fs.load_case(document)

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from ...fem.options import FemOptions
from ..console import progress, show, show_table, tell
from .common import CaseFile, Json, ModelName, Out, SurrogateFile, Tolerance, show_json


def run(
    case: CaseFile,
    /,
    *,
    model: Annotated[
        ModelName | None, Parameter(help="The solver. By default fem, or projected with --surrogate.")
    ] = None,
    surrogate: SurrogateFile = None,
    tolerance: Tolerance = None,
    out: Out = Path("results/simulate"),
    json: Json = False,
    fem: Annotated[FemOptions | None, Parameter(name="*", group="FEM")] = None,
) -> None:
    """Compute each sensor's response. A FEM run that was stopped resumes when run again."""
    from ...formats.cases.read_case import load_case
    from ...formats.data.signal_units import shown_signal
    from ..api.simulate import simulate

    loaded, model = load_case(case), model or ("projected" if surrogate else "fem")
    with progress("Solving") as advance:
        response = simulate(loaded, model, tolerance=tolerance, fem=fem, out=out, progress=advance, surrogate=surrogate)
    info = response.info
    if "resumed_at" in info:
        tell(f"Resumed from the checkpoint at {info['resumed_at']:.6g} s.")
    frames = "fields, field.png, " * bool(fem and fem.fields)
    tell(f"Wrote {frames}response.csv, response.png and run.json to {out}")
    if json:
        show_json({**info, "times": response.times, "values": response.values})
        return

    values, unit = shown_signal(loaded, response.values)
    header = ["sensor", f"first [{unit}]", "last", "lowest", "highest"]
    rows = [[k, *(f"{x:.5g}" for x in (v[0], v[-1], v.min(), v.max()))] for k, v in enumerate(values.T, 1)]
    if "estimated_error" in info:
        header.append("estimated error")
        rows = [[*row, f"{error:.1e}"] for row, error in zip(rows, info["estimated_error"], strict=True)]
    if loaded.chip and model == "fem":
        header.append("wall shear [1/s]")
        rows = [[*row, f"{shear:.4g}"] for row, shear in zip(rows, info["wall_shear_rate"], strict=True)]
    show_table(header, rows)
    if loaded.chip and model == "fem":
        flow = {"exact": "Fully developed", "stokes": "Stokes", "navier_stokes": "Navier-Stokes"}[info["flow"]]
        show(
            f"{flow} flow at a Reynolds number of {info['reynolds']:.3g}; pressure drop {info['pressure_drop']:.4g} Pa"
        )
    detail = ""
    if model == "fem":
        detail = (
            f": {info['unknowns']:,} unknowns, {info['steps']} steps, mass balanced to {info['mass_balance_error']:.0e}"
        )
    show(f"Solved by {model} in {info['solve_seconds']:.2g} s{detail}")

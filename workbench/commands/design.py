from typing import TYPE_CHECKING

from ...model.quantities import MICROLITRES_A_MINUTE, molar
from ..console import progress, show, show_table
from .common import (
    Bounds,
    CaseFile,
    Json,
    Mask,
    ModelName,
    Offsets,
    OptionalOut,
    Seed,
    SurrogateFile,
    Tolerance,
    check_out,
    save,
    show_json,
)

if TYPE_CHECKING:
    from ...estimation.design.performance import Design


def run(
    case: CaseFile,
    /,
    *,
    snr_db: float,
    samples: int,
    model: ModelName = "projected",
    surrogate: SurrogateFile = None,
    interval: str = "1 s",
    sensors: int | None = None,
    flow_bounds: Bounds = None,
    spacing_bounds: Bounds = None,
    volume: str | None = None,
    fit_gain: bool = False,
    offsets: Offsets = None,
    mask: Mask = None,
    replicates: int = 0,
    seed: Seed = 0,
    tolerance: Tolerance = None,
    out: OptionalOut = None,
    json: Json = False,
) -> None:
    """Find the precision, detection limit and best settings of an array.

    Parameters
    ----------
    snr_db
        The signal-to-noise ratio in dB, against the first value, or the largest if the signal starts at zero.
    samples
        Readings of each sensor, from the moment the flow reaches it.
    interval
        The time between readings.
    sensors
        Shorten or extend the row to this many sensors.
    flow_bounds
        Find the best flow rate between these two, such as "1 uL/min" "100 uL/min".
    spacing_bounds
        Find the best spacing between these two, such as "0 mm" "3 mm".
    volume
        The sample's volume. In the search and the flow sweep, readings stop when it is spent. Buffer is free.
    fit_gain
        Allow for each sensor's gain being fitted, even where the case gives one.
    replicates
        Check the precision by Monte Carlo with this many replicates.
    """
    from ...formats.cases.read_case import load_case
    from ...formats.stored.results import plain, write_json
    from ..api.design import design
    from ..plots import designs, style

    loaded = load_case(case)
    check_out(out)
    with progress("Designing"):
        found = design(
            loaded,
            model,
            snr_db=snr_db,
            samples=samples,
            interval=interval,
            sensors=sensors,
            flow_bounds=flow_bounds,
            spacing_bounds=spacing_bounds,
            volume=volume,
            fit_gain=fit_gain,
            offsets=offsets,
            mask=mask,
            replicates=replicates,
            seed=seed,
            tolerance=tolerance,
            surrogate=surrogate,
        )
    result = {"model": model, **plain(found)}
    sweeps = {name: getattr(found, name) for name in ("by_duration", "by_flow_rate", "by_concentration")}
    save(
        out,
        {
            "design.json": lambda path: write_json(path, result | sweeps),
            "design.png": lambda path: style.save(designs.design_figure(found, loaded), path),
        },
    )
    if json:
        show_json(result)
    else:
        _describe(found)


def _describe(found: "Design") -> None:
    header, columns = ["sensors", "relative std"], [found.relative_std]
    if found.monte_carlo:
        header += ["simulated", "95% intervals cover"]
        columns += [found.monte_carlo.relative_std, found.monte_carlo.coverage]
    show_table(
        header,
        [
            (k, *(f"{100 * x:.3g}%" if x < float("inf") else "none" for x in row))
            for k, row in enumerate(zip(*columns, strict=True), 1)
        ],
    )
    if found.taken is not None:
        shares = found.information / (found.information.sum() or 1.0)
        rows = [
            (k, f"{share:.1%}", f"{taken:z.1%}")
            for k, (share, taken) in enumerate(zip(shares, found.taken, strict=True), 1)
        ]
        show("")
        show_table(("sensor", "share of the information", "lost to the other sensors"), rows)
        if found.taken.min() < -5e-3:
            show("A negative loss is a gain: the others keep that sensor from saturating.")
    show(
        f"N* = {found.n_star}: up to there, each sensor tells more than the one before."
        if found.n_star
        else found.n_star_note
    )
    if found.rising_range and found.rising_range.bounds:
        show(f"That holds for first sensors in the range [A^m, A^n]: {_span(found.rising_range.bounds)}")
    show(f"Limit of detection: {molar(found.detection_limit, 3) if found.detection_limit else 'none, at this noise'}")
    show(f"Working range (relative std under 20%): {_span(found.working_range) if found.working_range else 'none'}")
    if found.taken is not None and found.working_range and found.working_range[1]:
        show("Its upper end lies far past saturation, and is rough on a chip.")
    if best := found.best:
        spacing = "" if best.spacing is None else f", spacing {best.spacing * 1e3:.3g} mm"
        show(
            f"Best within the bounds: {best.flow_rate * MICROLITRES_A_MINUTE:.3g} uL/min{spacing}, "
            f"relative std {100 * best.relative_std:.3g}%"
        )


def _span(ends: tuple[float | None, float | None]) -> str:
    return " to ".join(
        molar(end, 3) if end else name for end, name in zip(ends, ("a blank", "saturation"), strict=True)
    )

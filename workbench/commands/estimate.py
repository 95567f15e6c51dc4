from pathlib import Path

from ...model.errors import InputError
from ..console import progress, show, show_table
from .common import (
    CaseFile,
    Json,
    Level,
    Mask,
    ModelName,
    Offsets,
    OptionalOut,
    Reading,
    Samples,
    SurrogateFile,
    Tolerance,
    Treating,
    check_out,
    command_line,
    names_in,
    options_of,
    save,
    show_json,
    tell_all,
)


def run(
    case: CaseFile,
    /,
    *data: Path,
    model: ModelName = "projected",
    surrogate: SurrogateFile = None,
    noise: float | None = None,
    noise_per_sensor: bool = False,
    fit_gain: bool = False,
    fit: list[str] | None = None,
    free: list[str] | None = None,
    diffusivity_error: float | None = None,
    samples: Samples = None,
    offsets: Offsets = None,
    mask: Mask = None,
    level: Level = 0.95,
    tolerance: Tolerance = None,
    out: OptionalOut = None,
    json: Json = False,
    treating: Treating = None,
    reading: Reading = None,
) -> None:
    """Estimate the inlet concentration of each injection in the data.

    Parameters
    ----------
    data
        Files, folders or archives of measured runs.
    noise
        The noise's standard deviation in the data's unit, if it is known.
    noise_per_sensor
        Estimate the noise for each sensor, and weight them by it.
    fit_gain
        Fit each curve's gain, even where the case gives one.
    fit
        Also fit each run's delay or rise_time, or none. The default is those among the case's fit.parameters.
    free
        Fit these too, such as ka kd B, from runs of one sample at two flow rates. That needs no standards.
    diffusivity_error
        The relative standard deviation of the diffusivity, such as 0.05, to take into the interval.
    """
    from ...formats.cases.read_case import load_case
    from ...formats.data.read_data import read_all
    from ...formats.stored.results import plain, write_json
    from ..api.estimate import estimate_each
    from ..reporting import summaries
    from ..reporting.exports import estimate_files

    if not data:
        raise InputError("Give a data file after the case: flowsense estimate CASE DATA.")
    loaded, read = load_case(case), read_all(data, reading)
    check_out(out)
    tell_all(read.notes, ())
    with progress("Estimating") as advance:
        found = estimate_each(
            loaded,
            read,
            model,
            noise=noise,
            noise_per_sensor=noise_per_sensor,
            fit_gain=fit_gain,
            fit=names_in(fit),
            free=names_in(free) or (),
            diffusivity_error=diffusivity_error,
            samples=samples,
            offsets=offsets,
            mask=mask,
            level=level,
            tolerance=tolerance,
            surrogate=surrogate,
            progress=advance,
            **options_of(treating),
        )
    single, shared = len(found) == 1, summaries.common([own.warnings for own in found])
    tell_all((note for own in found for note in own.notes), shared)
    tell_all((), (f"{own.name}: {warning}" for own in found for warning in own.warnings if warning not in shared))
    results = [{**plain(own), "statement": own.statement} for own in found]
    result = {"model": model, **(results[0] if single else {}), "results": results}
    files = estimate_files(found, loaded, command_line())
    save(out, {"estimate.json": lambda path: write_json(path, result)} | files)
    if json:
        show_json(result)
    elif single:
        show(found[0].statement)
        for line in summaries.along_with(found[0]):
            show(line)
    else:
        show_table(*summaries.estimates_table(found))

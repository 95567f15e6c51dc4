from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from ...model.errors import InputError
from ..console import progress, show, show_table
from .common import (
    CaseFile,
    Json,
    Level,
    Mask,
    ModelName,
    Offsets,
    Out,
    Reading,
    Samples,
    Seed,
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
    fit: list[str] | None = None,
    concentrations: tuple[str, ...] = (),
    samples: Samples = None,
    offsets: Offsets = None,
    mask: Mask = None,
    split: Annotated[bool | None, Parameter(negative="--no-split")] = None,
    starts: int = 4,
    seed: Seed = 0,
    level: Level = 0.95,
    tolerance: Tolerance = None,
    out: Out = Path("results/calibrate"),
    json: Json = False,
    treating: Treating = None,
    reading: Reading = None,
) -> None:
    """Fit a case's parameters to standards, and write the calibrated case.

    Parameters
    ----------
    data
        Files, folders or archives of runs at known concentrations, or a table of concentration against response.
    fit
        What to fit: rate constants, species (for their density), diffusivity, transport_coefficient, gain,
        delay, rise_time. The last two, named alone, add to the case's.
        sensor_2.ka is a sensor's own value, and I.diffusivity that of another solute or a mobile species.
        The default is the case's fit.parameters.
    concentrations
        Each run's concentration, in order, such as "2 nM" "4 nM". The default is to read the headers.
    split
        Fit each sample by itself, taking a run's name less its concentration for the sample where none is stated.
    starts
        How many starting points to try.
    """
    from ...formats.cases.read_case import load_case
    from ...formats.data.read_data import read_all
    from ...formats.stored.results import plain, write_json
    from ..api.calibrate import calibrate
    from ..reporting import summaries
    from ..reporting.exports import calibration_files, case_paths

    if not data:
        raise InputError("Give a data file after the case: flowsense calibrate CASE DATA.")
    loaded, read = load_case(case), read_all(data, reading)
    check_out(out)
    tell_all(read.notes, ())
    with progress("Calibrating") as advance:
        found = calibrate(
            loaded,
            read,
            model,
            fit=names_in(fit),
            concentrations=concentrations,
            samples=samples,
            offsets=offsets,
            mask=mask,
            split=split,
            starts=starts,
            seed=seed,
            level=level,
            tolerance=tolerance,
            surrogate=surrogate,
            progress=advance,
            **options_of(treating),
        )
    single = len(found.results) == 1
    tell_all(found.notes, found.warnings)
    for own in () if single else found.results:
        tell_all((), (f"{own.name}: {warning}" for warning in own.warnings))
    pairs = zip(found.results, case_paths(found), strict=True)
    results = [{**plain(own), "calibrated_case": path and out / path} for own, path in pairs]
    overall = results[0] if single else {"warnings": found.warnings, "notes": found.notes}
    result = {"model": model, **overall, "results": results}
    save(out, calibration_files(found, command_line()) | {"calibration.json": lambda path: write_json(path, result)})
    if json:
        show_json(result)
    elif single:
        show_table(*summaries.constants_table(found.results[0]))
        if found.results[0].local:
            show("")
            show_table(*summaries.local_table(found.results[0]))
        show(summaries.quality(found.results[0]))
    else:
        show_table(*summaries.plate_table(found.results, narrow=True))

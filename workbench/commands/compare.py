from functools import partial
from pathlib import Path

from ..console import progress, show_table, tell
from .common import CaseFile, Json, Out, Tolerance, check_out, save, show_json


def run(
    case: CaseFile,
    /,
    *,
    tolerance: Tolerance = None,
    out: Out = Path("results/compare"),
    json: Json = False,
) -> None:
    """Measure each reduced model against FEM; and for a chip in a straight duct, the 2-D model too."""
    from ...formats.cases.read_case import load_case
    from ...formats.stored.results import plain, write_json, write_response
    from ..api.compare import compare
    from ..plots import comparisons, style

    loaded = load_case(case)
    check_out(out)
    with progress("Comparing"):
        comparison = compare(loaded, tolerance=tolerance)
    solved = {"fem": comparison.truth} | {name: own.response for name, own in comparison.models.items() if own.response}
    save(
        out,
        {
            "comparison.json": partial(write_json, content=plain(comparison)),
            "comparison.png": lambda path: style.save(comparisons.comparison_figure(loaded, comparison), path),
            **{f"{name}.csv": partial(write_response, response=response) for name, response in solved.items()},
        },
    )
    rows = []
    for name, own in comparison.models.items():
        if own.error is None or own.normalized_error is None:
            tell(own.refusal, "warning")
            continue
        pairs = enumerate(zip(own.error, own.normalized_error, strict=True), 1)
        rows += [(name, k, f"{100 * error:.3g}%", f"{100 * normalized:.3g}%") for k, (error, normalized) in pairs]
    if json:
        show_json(plain(comparison))
    else:
        show_table(("model", "sensor", "error over swing", "normalized error"), rows)

"""The `init` command. The docstring of `run` is its help, and the late imports keep `--help` quick."""

from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

from ...formats.files import write_text
from ...model.errors import InputError
from ..console import tell
from ..ranks import run_on_root
from .common import Json, ReadingFlags, SampleSheet, show_json, tell_all

if TYPE_CHECKING:
    from ..from_data.draft import Draft

Template = Literal["ics", "langmuir", "custom", "sandwich", "stopped_flow", "electrodes", "campaign"]


def template_text(name: Template) -> str:
    """Return the text of one of the commented TOML files that come with the package."""
    return (files("flowsense.workbench") / "templates" / f"{name}.toml").read_text(encoding="utf-8")


def run(
    template: Template | None = None,
    /,
    *,
    sources: Annotated[tuple[Path, ...], Parameter(name="--from")] = (),
    concentrations: tuple[str, ...] = (),
    samples: SampleSheet = None,
    injections: tuple[str, ...] = (),
    exclude: tuple[str, ...] = (),
    cut: Annotated[tuple[tuple[str, str, str], ...], Parameter(allow_leading_hyphen=True, consume_multiple=False)] = (),
    out: Path | None = None,
    json: Json = False,
    reading: ReadingFlags = None,
) -> None:
    """Write a commented case file to start from.

    Parameters
    ----------
    template
        ics, the default, is the paper's array, langmuir one-to-one binding, and custom a network of your own.
        sandwich adds a detection antibody, stopped_flow an incubation, and electrodes is a generator and a collector.
        campaign is a sweep over case.toml.
    sources
        In place of a template: files or folders of measured runs, from which to write a one-to-one case.
    concentrations
        With --from, each run's concentration, or each injection's in a single cycle, if the data do not say.
    injections
        With --from, when each injection starts and ends, in pairs. Bare numbers are seconds. The default is to find
        them, and to draw them in a PNG file beside the case.
    exclude
        With --from, leave out the curves with any of these texts in their names.
    cut
        With --from, TEXT FROM TO: leave out that stretch of the curves with TEXT in their names. It may be repeated.
    out
        The file to write. The default is case.toml, or campaign.toml.
    """
    path = out or Path("campaign.toml" if template == "campaign" else "case.toml")

    def refuse_to_overwrite() -> None:
        if path.exists() and path.stat().st_size:
            raise InputError(f"{path}: already exists, and is left as it is. Name another file with --out.")

    if sources and template:
        raise InputError("Give a template or --from, not both.")
    if not sources and (concentrations or samples or injections or exclude or cut or reading):
        raise InputError("These flags say how to read data, so they need --from DATA.")
    run_on_root(refuse_to_overwrite)
    result: dict[str, object] = {"file": path}
    picture = None
    if sources:
        from ...formats.data.read_data import read_all
        from ..from_data.infer_case import draft_case
        from ..preprocessing.corrections import as_corrections

        draft = draft_case(
            read_all(sources, reading), concentrations, samples, injections, as_corrections(exclude, cut)
        )
        text = draft.text
        picture = _picture_path(path, draft) if draft.measured else None
        tell_all(draft.notes, draft.warnings)
        result |= {
            "picture": picture,
            "injections": [step._asdict() for step in draft.injections] if draft.measured else [],
            "notes": draft.notes,
            "warnings": draft.warnings,
        }
    else:
        text = template_text(template or "ics")

    def write() -> None:
        from ...formats.stored.folder_lock import holding

        with holding(path.parent):
            # Another run may have written it since.
            refuse_to_overwrite()
            if picture:
                from ..plots.injections import draw_injections

                draw_injections(draft, picture)
            write_text(path, text)

    run_on_root(write)
    if json:
        show_json(result)
    else:
        if picture:
            tell(f"Drew the injections in {picture}")
        tell(f"Wrote {path}")


def _picture_path(case_path: Path, draft: "Draft") -> Path:
    """Return where to draw a case's injections: under its name, or if another file has that, under a numbered one."""
    from ..plots.injections import may_draw_over

    usual = path = case_path.with_suffix(".png")
    number = 1
    while path == case_path or not may_draw_over(path):
        number += 1
        path = case_path.with_name(f"{case_path.stem}-{number}.png")
    if path != usual != case_path:
        draft.notes.append(f"{usual} is not a picture that init drew, and is left as it is.")
    return path

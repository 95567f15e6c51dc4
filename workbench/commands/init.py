"""The `init` command. The docstring of `run` is its help, and the late imports keep `--help` quick."""

from importlib.resources import files
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from ...formats.files import write_text
from ...model.errors import InputError
from ..console import tell
from ..ranks import run_on_root
from .common import Json, ReadingFlags, SampleSheet, show_json, tell_all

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
    out
        The file to write. The default is case.toml, or campaign.toml.
    """
    path = out or Path("campaign.toml" if template == "campaign" else "case.toml")

    def refuse_to_overwrite() -> None:
        if path.exists() and path.stat().st_size:
            raise InputError(f"{path}: already exists, and is left as it is. Name another file with --out.")

    if sources and template:
        raise InputError("Give a template or --from, not both.")
    if not sources and (concentrations or samples or reading):
        raise InputError("These flags say how to read data, so they need --from DATA.")
    run_on_root(refuse_to_overwrite)
    result: dict[str, object] = {"file": path}
    if sources:
        from ...formats.data.read_data import read_all
        from ..from_data.infer_case import draft_case

        draft = draft_case(read_all(sources, reading), concentrations, samples)
        tell_all(draft.notes, draft.warnings)
        text = draft.text
        result |= {"notes": draft.notes, "warnings": draft.warnings}
    else:
        text = template_text(template or "ics")

    def write() -> None:
        from ...formats.stored.folder_lock import holding

        with holding(path.parent):
            # Another run may have written it since.
            refuse_to_overwrite()
            write_text(path, text)

    run_on_root(write)
    if json:
        show_json(result)
    else:
        tell(f"Wrote {path}")

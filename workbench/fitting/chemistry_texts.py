"""What a user is told of a choice among chemistries."""

from collections.abc import Sequence
from dataclasses import replace

from ...estimation.calibration.result import Calibration, first_sentence
from ...estimation.chemistry.comparison import CLOSE_SCORES, Trial
from ...estimation.chemistry.starts import ONE_TO_ONE
from ...model.quantities import molar

_MEANINGS = {
    ONE_TO_ONE: "one-to-one binding",
    "two_site": "a second kind of site",
    "two_state": "a complex that changes its state",
    "bivalent": "an analyte that binds with two arms",
}
# What tells a chemistry from the others. Of two chemistries, the one that stands first here has the plainer test.
_EXPERIMENTS = {
    "two_state": (
        "inject a saturating sample for a short time and for a long one: two states dissociate more slowly after the "
        "long one"
    ),
    "bivalent": "repeat the run with far less ligand: a bivalent analyte then dissociates faster",
    "two_site": "add a sample ten times as strong, and a longer dissociation: a second site then shows in both",
}
# How the text of `misfit_warning` starts, by which that warning is found.
_MISFIT_OPENING = "The model does not fit"


def with_choice_explained(calibration: Calibration, ranked: Sequence[Trial]) -> Calibration:
    """Return the calibration of the first of the `ranked` trials, and say if others are close, and what to do then.

    That is a warning unless the choice is one-to-one, which is the rule until the data show otherwise.
    """
    chosen = ranked[0]
    close = [trial.name for trial in ranked[1:] if trial.score - chosen.score < CLOSE_SCORES]
    if not close:
        return calibration
    experiments = [text for name, text in _EXPERIMENTS.items() if name in (chosen.name, *close)][: len(close)]
    remark = (
        f"These runs hardly tell {chosen.name} from {' or '.join(close)}. "
        f"To tell them apart, {'. Also '.join(experiments)}."
    )
    if chosen.name == ONE_TO_ONE:
        return with_note(calibration, remark)
    return calibration.with_warning(remark)


def with_preset_explained(calibration: Calibration, trial: Trial) -> Calibration:
    """Return the calibration of a larger preset, with notes on what was fitted, and on how to read it."""
    fit = calibration.case.fit
    local = f" Each curve has its own {' and '.join(fit.local)}." if fit.local else ""
    notes = [f"{trial.name} takes the place of the case's reactions, and fits {', '.join(fit.parameters)}.{local}"]
    if trial.name == "two_site":
        notes.append("Site 1 is the one with the lower KD.")
    if trial.name == "two_state":
        ka1, kd1, ka2, kd2 = (calibration.case.network.constants[name] for name in ("ka1", "kd1", "ka2", "kd2"))
        overall = molar(kd1 / ka1 / (1 + ka2 / kd2), 3)
        notes.append(f"KD1 is of the first step alone. Both together have KD1 / (1 + ka2 / kd2), about {overall}.")
    if trial.score > 0:
        notes.append(f"These runs give no clear reason to prefer {trial.name} to one-to-one binding.")
    return with_note(calibration, *notes)


def with_chemistry_advised(calibration: Calibration, ranked: Sequence[Trial], rms_residual: float) -> Calibration:
    """Return a one-to-one calibration whose misfit is put down to the first of the `ranked` trials.

    `rms_residual` is what that preset leaves, in the data's unit. The comparison has allowed for drifts, jumps and bad
    curves, so this cause takes the place of any other that the misfit's warning gave.
    """
    best = ranked[0]
    advice = (
        f"The likely cause is {_MEANINGS[best.name]}, which brings the rms residual from "
        f"{calibration.rms_residual:.2g} to {rms_residual:.2g} {calibration.unit}: pass --chemistry {best.name}."
    )
    if ranked[1].score - best.score < CLOSE_SCORES:
        advice += f" The fit with {_MEANINGS[ranked[1].name]} is about as good, and --chemistry auto compares them."
    if not any(warning.startswith(_MISFIT_OPENING) for warning in calibration.warnings):
        return calibration.with_warning(f"One-to-one binding misses these curves. {advice}")
    warnings = (
        f"{first_sentence(warning)} {advice}" if warning.startswith(_MISFIT_OPENING) else warning
        for warning in calibration.warnings
    )
    return replace(calibration, warnings=tuple(warnings))


def with_note(calibration: Calibration, *notes: str) -> Calibration:
    """Return the calibration with these notes after its others."""
    return replace(calibration, notes=(*calibration.notes, *notes))

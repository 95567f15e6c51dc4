"""From the steps that a dipped sensor went through, to one curve for each sample that it saw."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ....model.errors import InputError
from ....model.response import Curve, Injection, Stated
from ..tables.headings import concentrations_in, without_concentration

type Kind = Literal["baseline", "loading", "association", "dissociation", "other"]
UNIT = "nm"


@dataclass(frozen=True, eq=False)
class Step:
    """A stay in one well, with its samples. Times are on the instrument's clock."""

    kind: Kind
    start: float
    stop: float
    times: np.ndarray
    values: np.ndarray
    content: str = ""
    concentration: str | None = None

    @property
    def amount(self) -> float | None:
        return None if self.concentration is None else float(self.concentration.split()[0])

    @property
    def name(self) -> str:
        """Operators often type the concentration into a well's name too."""
        try:
            typed = concentrations_in(self.content)[-1:]
        except InputError:
            return self.content
        repeated = typed and self.amount in (None, float(typed[0].split()[0]))
        return without_concentration(self.content) if repeated else self.content


def cycle_curves(
    probe: str, steps: Sequence[Step], zero: float | None, reference: bool = False, first: int = 1
) -> list[Curve]:
    """Each runs from the baseline before an injection to the end of its dissociation.

    Time 0 is the start of the injection, or `zero` on the instrument's clock. Cycles count from `first`.
    """
    curves, spans = [], list(_cycles(steps))
    for number, (start, stop) in enumerate(spans, first):
        own = steps[start - (start > 0 and steps[start - 1].kind == "baseline") : stop]
        injected = [step for step in own if step.kind == "association"]
        origin = injected[0].start if zero is None else zero
        loading = next((step for step in reversed(steps[:start]) if step.kind == "loading"), None)
        bare = reference or (loading is not None and loading.amount == 0)
        ligand = loading.name or None if loading else None
        top = max(injected, key=lambda step: step.amount or 0.0)
        level = top.concentration or next(iter(_typed(top.content)), None)
        words = [probe, f"cycle {number}" * (len(spans) > 1 or first > 1), "reference" * bare]
        words += [" - ".join(filter(None, (top.name, ligand))), level or ""]
        # The instrument keeps its clock in single precision.
        injections = [
            Injection(round(s.start - origin, 2), round(s.stop - origin, 2), s.concentration) for s in injected
        ]
        stated = Stated(number, top.name or None, level, ligand, probe, bare, tuple(injections), origin, tip=True)
        times, values = np.concatenate([s.times for s in own]) - origin, np.concatenate([s.values for s in own])
        if not (np.isfinite(times).all() and np.isfinite(values).all()) or (np.diff(times) < 0).any():
            raise InputError(f"cycle {number} has samples that are out of order, or no numbers. Export the run again.")
        curves.append(Curve(" ".join(filter(None, words)), times, values, UNIT, stated=stated))
    return curves


def _typed(content: str) -> list[str]:
    return found if len(found := concentrations_in(content)) == 1 else []


def _cycles(steps: Sequence[Step]) -> Iterator[tuple[int, int]]:
    """Injections of one sample with only buffer between them are one cycle, as in single-cycle kinetics."""
    start, stop = None, 0
    for k, step in enumerate(steps):
        if start is not None and step.kind == "dissociation" and k == stop:
            stop = k + 1
        elif step.kind == "association" and len(step.times):
            waited = all(own.kind in ("baseline", "dissociation") for own in steps[stop:k])
            if start is not None and not (waited and step.name == steps[start].name):
                yield start, stop
                start = None
            start, stop = k if start is None else start, k + 1
    if start is not None:
        yield start, stop

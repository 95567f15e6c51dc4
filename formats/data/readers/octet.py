"""The .frd file that an Octet writes for each sensor: XML, with each step's samples in base64."""

import base64
import re
from typing import Any

import numpy as np

from ....model.errors import InputError, needing
from ....model.response import Data
from ..read_options import ReadOptions
from ..source import NoCurvesError, Source
from ..tables.cells import clean
from ..tables.curves import naming, summary, time_zero
from ..tables.headings import concentration_unit
from .cycles import Kind, Step, cycle_curves

_KINDS: dict[str, Kind] = {
    "BASELINE": "baseline",
    "LOADING": "loading",
    "ASSOC": "association",
    "DISASSOC": "dissociation",
}


def owns(source: Source) -> bool:
    return source.head.lstrip().startswith("<") and bool(re.search(r"<(\w+:)?ExperimentResults[\s>]", source.head))


def read(source: Source, options: ReadOptions) -> Data:
    with naming(source.name):
        root = _parse(source)
        probe, role = _text(root, "SensorName") or source.path.stem, _text(root, "SensorRole").upper()
        elements, steps = root.findall(".//{*}Step"), list[Step]()
        # A quantitation has no types of step, and nothing but samples.
        quantitation = root.find(".//{*}KineticsData") is None
        for number, element in enumerate(elements, 1):
            with naming(f"step {number}"):
                if step := _step(element, quantitation):
                    steps.append(step)
        curves = cycle_curves(probe, steps, time_zero(options), "REF" in role)
        if not curves:
            raise NoCurvesError(
                f"has no association among its {len(elements)} steps. Set that step's type in the Octet software, "
                "or export the raw data as text."
            )
    notes = [
        summary(source.name, f"the Octet sensor {probe}", curves),
        "Took each association from the file's steps, with the baseline before it and the dissociation after it.",
    ]
    status = ((k, _text(own, "StepStatus")) for k, own in enumerate(elements, 1))
    notes += [f"{source.name}: the instrument marks step {k} as {own}." for k, own in status if own.upper() not in "OK"]
    return Data(source.name, tuple(curves), tuple(notes))


def _parse(source: Source) -> Any:
    with needing("defusedxml"):
        from defusedxml import DefusedXmlException, ElementTree
    # The text is decoded already, whatever the declaration says.
    text = re.sub(r"\A\s*<\?xml[^>]*\?>", "", source.decoded[0])
    try:
        return ElementTree.fromstring(text, forbid_dtd=True)
    except DefusedXmlException:
        raise InputError("declares a document type or entities, which no Octet file does. Export it again.") from None
    except ElementTree.ParseError as error:
        raise InputError(f"is damaged XML ({error}). Copy it from the instrument again.") from None


def _text(element: Any, tag: str) -> str:
    return " ".join(clean(element.findtext(f".//{{*}}{tag}") or "").split())


def _number(element: Any, tag: str) -> float | None:
    """The instrument writes -1 for a value that was not given."""
    text = _text(element, tag)
    try:
        value = float(text.replace(",", ".") or -1)
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        raise InputError(f"{tag} '{text[:40]}' is no number. Mend it in the Octet software.")
    return value if value >= 0 else None


def _samples(step: Any, tag: str) -> np.ndarray:
    if (element := step.find(f".//{{*}}{tag}")) is None:
        return np.empty(0)
    try:
        samples = np.frombuffer(base64.b64decode("".join((element.text or "").split()), validate=True), "<f4")
        if len(samples) != int(element.get("Points", len(samples))):
            raise ValueError(f"{len(samples)} samples in place of {element.get('Points')}")
    except ValueError as error:
        raise InputError(f"{tag} is damaged ({error}). Copy the file from the instrument again.") from None
    with np.errstate(invalid="ignore"):
        return samples.astype(float)


def _step(element: Any, quantitation: bool) -> Step | None:
    """None for a step that the run never reached."""
    kind: Kind = _KINDS.get(_text(element, "StepType").upper(), "other")
    if quantitation and kind == "other" and not re.search("REGEN|NEUTRAL", _text(element, "WellType").upper()):
        kind = "association"
    if kind == "other":
        return Step(kind, 0.0, 0.0, np.empty(0), np.empty(0))
    times, values = _samples(element, "AssayXData"), _samples(element, "AssayYData")
    if len(times) != len(values) or not np.isfinite(times).all():
        raise InputError(f"its {len(times)} times do not go with its {len(values)} values. Export the run again.")
    if not len(times):
        return None
    lasted = _number(element, "ActualTime") or _number(element, "AssayTime")
    stop = times[0] + lasted if lasted else times[-1]
    level = _concentration(element) if kind in ("association", "loading") else None
    return Step(kind, float(times[0]), float(stop), times, values, _text(element, "SampleID"), level)


def _concentration(step: Any) -> str | None:
    molar, mass, weight = (_number(step, tag) for tag in ("MolarConcentration", "Concentration", "MolecularWeight"))
    value, tag = (molar, "MolarConcUnits") if molar or (molar == 0 and not mass) else (mass, "ConcentrationUnits")
    if value is None:
        return "0 nM" if re.search("BUFFER|REF", _text(step, "WellType").upper()) else None
    unit = concentration_unit(written := _text(step, tag)) or written
    if weight and tag == "ConcentrationUnits" and unit in ("μg/ml", "ug/ml"):
        return f"{1e3 * value / weight:.6g} nM"  # the weight is in kDa
    return f"{value:g} {unit}".strip()

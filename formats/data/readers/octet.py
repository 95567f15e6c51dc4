"""Reads the .frd file that an Octet writes for each sensor. It is XML, with each step's samples in base64."""

import base64
import re
from typing import TYPE_CHECKING

import numpy as np

from ....model.errors import InputError, needing
from ....model.response import Data
from ..read_options import ReadOptions
from ..source import NoCurvesError, Source
from ..tables.cells import clean
from ..tables.curves import given_time_zero, prefixing_errors, summary_note
from ..tables.headings import concentration_unit
from .cycles import Step, StepKind, cycle_curves

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element

_STEP_KINDS: dict[str, StepKind] = {
    "BASELINE": "baseline",
    "LOADING": "loading",
    "ASSOC": "association",
    "DISASSOC": "dissociation",
}
# The file's root element, perhaps with a namespace's prefix: "<ExperimentResults>".
_ROOT_TAG = re.compile(r"<(\w+:)?ExperimentResults[\s>]")
# The declaration at the start: '<?xml version="1.0" encoding="UTF-8"?>'.
_XML_DECLARATION = re.compile(r"\A\s*<\?xml[^>]*\?>")
# The types of well, in upper case, that renew a sensor: "REGENERATION", "NEUTRALIZATION".
_REGENERATION_WELL = re.compile("REGEN|NEUTRAL")
# Those that hold no analyte: "BUFFER", "REFERENCE".
_BUFFER_WELL = re.compile("BUFFER|REF")
#: How many characters of a bad value a message quotes.
_MAX_QUOTED = 40


def recognises(source: Source) -> bool:
    """Return whether the file is XML with an Octet's root element."""
    return source.head.lstrip().startswith("<") and bool(_ROOT_TAG.search(source.head))


def read(source: Source, options: ReadOptions) -> Data:
    """Return a curve in nm for each of the sensor's cycles, with the sample, ligand and injections that it states."""
    with prefixing_errors(source.name):
        root = _parse_xml(source)
        probe = _text(root, "SensorName") or source.stem
        is_reference = "REF" in _text(root, "SensorRole").upper()
        # A quantitation has no types of step, and nothing but samples.
        is_quantitation = root.find(".//{*}KineticsData") is None
        step_elements = root.findall(".//{*}Step")
        steps = []
        for number, element in enumerate(step_elements, 1):
            with prefixing_errors(f"step {number}"):
                if step := _read_step(element, is_quantitation):
                    steps.append(step)
        curves = cycle_curves(probe, steps, given_time_zero(options), is_reference)
        if not curves:
            raise NoCurvesError(
                f"has no association among its {len(step_elements)} steps. Set that step's type in the Octet software, "
                "or export the raw data as text."
            )
    notes = [
        summary_note(source.name, f"the Octet sensor {probe}", curves),
        "Took each association from the file's steps, with the baseline before it and the dissociation after it.",
    ]
    for number, element in enumerate(step_elements, 1):
        status = _text(element, "StepStatus")
        if status.upper() not in ("", "OK"):
            notes.append(f"{source.name}: the instrument marks step {number} as {status}.")
    return Data(source.name, tuple(curves), tuple(notes))


def _parse_xml(source: Source) -> "Element":
    """Return the root element. A document type is refused, since its entities could expand without limit."""
    with needing("defusedxml"):
        from defusedxml import DefusedXmlException, ElementTree
    # The text is decoded already, whatever the declaration says.
    text = _XML_DECLARATION.sub("", source.text)
    try:
        return ElementTree.fromstring(text, forbid_dtd=True)
    except DefusedXmlException:
        raise InputError("declares a document type or entities, which no Octet file does. Export it again.") from None
    except ElementTree.ParseError as error:
        raise InputError(f"is damaged XML ({error}). Copy it from the instrument again.") from None


def _text(element: "Element", tag: str) -> str:
    """Return the tidied text of the first such tag within an element, in any namespace, or "" if there is none."""
    return " ".join(clean(element.findtext(f".//{{*}}{tag}") or "").split())


def _number(element: "Element", tag: str) -> float | None:
    """Return a tag's number, or None if it is absent or negative. The instrument writes -1 for one not given."""
    text = _text(element, tag)
    try:
        value = float(text.replace(",", ".") or -1)
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        raise InputError(f"{tag} '{text[:_MAX_QUOTED]}' is no number. Mend it in the Octet software.")
    return value if value >= 0 else None


def _samples(step: "Element", tag: str) -> np.ndarray:
    """Return the samples in a tag, which holds little-endian single-precision numbers in base64."""
    element = step.find(f".//{{*}}{tag}")
    if element is None:
        return np.empty(0)
    try:
        encoded = "".join((element.text or "").split())
        samples = np.frombuffer(base64.b64decode(encoded, validate=True), "<f4")
        if len(samples) != int(element.get("Points", len(samples))):
            raise ValueError(f"{len(samples)} samples in place of {element.get('Points')}")
    except ValueError as error:
        raise InputError(f"{tag} is damaged ({error}). Copy the file from the instrument again.") from None
    with np.errstate(invalid="ignore"):  # a NaN is refused later, with a better message
        return samples.astype(float)


def _read_step(element: "Element", is_quantitation: bool) -> Step | None:
    """Return a step with its samples, or None if the run never reached it."""
    kind: StepKind = _STEP_KINDS.get(_text(element, "StepType").upper(), "other")
    if is_quantitation and kind == "other" and not _REGENERATION_WELL.search(_text(element, "WellType").upper()):
        kind = "association"
    if kind == "other":
        # Such a step only ends a cycle, so its samples are not needed.
        return Step(kind, 0.0, 0.0, np.empty(0), np.empty(0))
    times = _samples(element, "AssayXData")
    values = _samples(element, "AssayYData")
    if len(times) != len(values) or not np.isfinite(times).all():
        raise InputError(f"its {len(times)} times do not go with its {len(values)} values. Export the run again.")
    if not len(times):
        return None
    duration = _number(element, "ActualTime") or _number(element, "AssayTime")
    stop = times[0] + duration if duration else times[-1]
    concentration = _concentration(element) if kind in ("association", "loading") else None
    return Step(kind, float(times[0]), float(stop), times, values, _text(element, "SampleID"), concentration)


def _concentration(step: "Element") -> str | None:
    """Return the concentration in a step's well as text, molar where the file allows, or None if it gives none."""
    molar = _number(step, "MolarConcentration")
    by_mass = _number(step, "Concentration")
    kilodaltons = _number(step, "MolecularWeight")
    if molar or (molar == 0 and not by_mass):
        return f"{molar:g} {_unit(step, 'MolarConcUnits')}".strip()
    if by_mass is None:
        return "0 nM" if _BUFFER_WELL.search(_text(step, "WellType").upper()) else None
    unit = _unit(step, "ConcentrationUnits")
    if kilodaltons and unit in ("μg/ml", "ug/ml"):
        return f"{1e3 * by_mass / kilodaltons:.6g} nM"  # 1 ug/mL of 1 kDa is 1000 nM
    return f"{by_mass:g} {unit}".strip()


def _unit(step: "Element", tag: str) -> str:
    written = _text(step, tag)
    return concentration_unit(written) or written

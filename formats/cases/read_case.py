"""Case files: from TOML to a checked `Case`."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...model.case import Case, Readout, Uncertainty
from ...model.errors import warn
from ...model.geometry.channel import Channel
from ...model.network import Network
from ...model.parameters import gain_unit, parameter_names
from ...model.quantities import DENSITY, FLUX, RATIO
from ..data.signal_units import resolve_unit
from ..units import factor, is_unit_of, to_si
from .document import Table, read_toml
from .read_fit import read_fit
from .read_protocol import SOLUTE_KEYS, read_inlet, read_molar_mass, read_solutes
from .read_surface import read_surface
from .read_transport import read_transport

FORMAT = 1
MAX_OUTPUT_VALUES = 10_000_000
_TABLES = ("chamber", "sensors", "flow", "analyte", "solutes", "surface", "time", "signal", "fit", "calibration")


def load_case(source: str | os.PathLike[str] | Mapping[str, Any]) -> Case:
    """Read a case from a TOML file, or from a dict of the same shape.

    Raises one InputError that lists every fault, by key.
    """
    if isinstance(source, Mapping):
        return parse_case(source, "case")
    return parse_case(read_case_file(Path(source)), str(source))


def read_case_file(path: Path) -> dict[str, Any]:
    """Its document, in which the files that it names no longer depend on its own place."""
    document = read_toml(path)
    if isinstance(chamber := document.get("chamber"), dict):
        for key in (key for key in ("mesh", "outline") if isinstance(chamber.get(key), str)):
            chamber[key] = str((path.parent / chamber[key]).absolute())
    return document


def parse_case(document: Mapping[str, Any], source: str) -> Case:
    root = Table(document).allow(("format", *_TABLES))
    root.check_format(FORMAT)
    analyte, flow, others = root.table("analyte").allow(SOLUTE_KEYS), root.table("flow"), root.table("solutes")
    molar_mass, film = read_molar_mass(analyte), "transport_coefficient" in flow
    transport = read_transport(root, flow, analyte)
    rise_time = flow.quantity("rise_time", "s", zero=True) if "rise_time" in flow else None
    inlet, solutes = read_inlet(analyte, molar_mass, film, needed=True), read_solutes(others, film)
    network = read_surface(root.table("surface"), molar_mass, others, transport)

    time = root.table("time").allow(("end", "interval"))
    end, interval = time.quantity("end", "s"), time.quantity("interval", "s")
    sensors = len(transport.spans) if isinstance(transport, Channel) else 1
    if end and interval and end / interval * sensors > MAX_OUTPUT_VALUES:
        time.fault("interval", f"gives more than the limit of {MAX_OUTPUT_VALUES:,} output values; raise it")

    readout = _readout(root.table("signal"), molar_mass, network)
    known = parameter_names(network, transport) if network and transport else None
    options = read_fit(root.table("fit"), known)
    uncertainty = _uncertainty(root.table("calibration"), known) if "calibration" in root else None

    root.raise_faults(source)
    assert transport and inlet and network and end and interval
    case = Case(transport, inlet, network, end, interval, molar_mass, readout, options, uncertainty, source)
    case = replace(case, solutes=solutes, rise_time=rise_time or 0.0)
    root.attempt("signal.unit", lambda: resolve_unit(case))
    root.raise_faults(source)
    _warn_of_idle_solutes(case, others)
    return case


def _warn_of_idle_solutes(case: Case, table: Table) -> None:
    """A level of zero that is spelt out is a control, and no slip."""
    directions = [own for reaction in case.network.reactions for own in reaction.directions]
    for solute, supplied in zip(case.solutes, case.timeline(case.end).targets.T[1:], strict=True):
        # What only comes off a sensor again must first have come to it.
        made = any(solute.name in own.products for own in case.network.reactions)
        given = supplied.any() if solute.inlet.concentration else bool(table.entries[solute.name].get("inlet"))
        if not any(solute.name in (*used, *products) for _, used, products in directions):
            warn(f"{case.source}: solutes.{solute.name} takes part in no reaction, and so has no effect.", 5)
        elif not (made or given or table.entries[solute.name].keys() & {"concentration", "initial"}):
            warn(f"{case.source}: solutes.{solute.name} is never supplied before time.end. Check its inlet.", 5)


def _readout(signal: Table, molar_mass: float | None, network: Network | None) -> Readout:
    own = FLUX if network and network.rate else DENSITY
    signal.allow(("unit", "gain", "offset"))
    unit = signal.get("unit", str, '"nA"') if signal.entries else None
    if unit is None or (unit != RATIO and not signal.attempt("unit", lambda: factor(unit, unit))):
        return Readout(own)
    if unit == RATIO or is_unit_of(unit, own, molar_mass):
        for key in ("gain", "offset"):
            if key in signal:
                signal.fault(key, f"has no place with a signal in {unit}, whose scale is known; remove it")
        return Readout(unit)

    def signed(key: str, target: str) -> float | None:
        return signal.attempt(key, lambda: to_si(signal.entries[key], target)) if key in signal else None

    # The gain's dimensions follow from the surface's signal.
    gain = signed("gain", gain_unit(unit, network)) if network else None
    if gain == 0:
        signal.fault("gain", "is zero; give the instrument's gain, or remove the key to have it fitted")
    return Readout(unit, gain, signed("offset", unit) or 0.0)


def _uncertainty(calibration: Table, known: list[str] | None) -> Uncertainty | None:
    names = calibration.allow(("parameters", "log_covariance")).names("parameters", known)
    try:
        matrix = np.array(calibration.entries.get("log_covariance"), float).reshape(len(names), len(names))
        valid = np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix).min() >= -1e-9 * matrix.max()
    except (ValueError, TypeError):
        valid = False
    if not valid:
        calibration.fault("log_covariance", "is no covariance of these parameters; run calibrate again")
        return None
    return Uncertainty(names, tuple(map(tuple, matrix.tolist())))

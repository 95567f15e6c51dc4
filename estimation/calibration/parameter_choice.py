"""Deciding which parameters a calibration fits, and readying the case for them."""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

from ...model.case import Case, Film, Readout
from ...model.errors import InputError
from ...model.parameters import TIMING, check_parameter, on_sensor, parameter_value, with_parameters
from ...model.readout import SignalUnit
from .run_residuals import with_sensor_values
from .variables import shortest_step

# Fits go by ratios, so a rise time of zero starts from this share of the protocol's shortest step. Empirical.
_FIRST_RISE_TIME_SHARE = 0.03


class ParameterChoice(NamedTuple):
    """The case to start from, the names of the parameters that all runs share, and notes on what was assumed."""

    case: Case
    shared: tuple[str, ...]
    notes: list[str]


def choose_parameters(case: Case, unit: SignalUnit, fits_concentration: bool) -> ParameterChoice:
    """Complete and check the parameters that `case.fit` names, for data in `unit`.

    If it names none, or only the timing, the rate constants are added. So is the gain, if it is unknown. With
    `fits_concentration` the first name is the analyte's, and no rate constants are added. A choice that cannot be
    fitted raises InputError.
    """
    names = list(dict.fromkeys(case.fit.parameters))
    local = case.fit.local
    notes = []
    names_to_check = names[1:] if fits_concentration else names
    for name in (*names_to_check, *local):
        check_parameter(case, name, name in local)
    if local and case.fit.carry_over:
        raise InputError("With --carry-over all runs are on one surface, so none has its own values. Drop --local.")

    if _needs_defaults(case) and not fits_concentration:
        defaults = _default_parameters(case)
        notes.append(f"No parameters were chosen, so these are fitted: {', '.join(defaults)}.")
        names = defaults + names

    fitted = [*names, *local]
    if "transport_coefficient" in fitted:
        notes.append("The flow is unknown, so one transport coefficient is fitted in its place.")
    if "gain" in fitted and unit.implied_gain(case) is not None:
        raise InputError(f"A signal in {unit.name} has no gain to fit. Fit the density of binding sites instead.")
    if "rise_time" in fitted and not parameter_value(case, "rise_time"):
        case = with_parameters(case, {"rise_time": _FIRST_RISE_TIME_SHARE * shortest_step(case)})

    if unit.gain_and_offset(case)[0] is None:
        case = replace(case, readout=Readout(unit.name))
        no_gain = f"The case gives no gain for {unit.name}"
        if any(case.network.densities.get(name) for name in local):
            notes.append(f"{no_gain}, so it is held at a first guess, and each curve's density follows it.")
        else:
            baselines = "" if case.fit.align else ", with a baseline for each curve"
            notes.append(f"{no_gain}, so it is fitted{baselines}.")
            if "gain" not in names:
                names.append("gain")

    case = with_sensor_values(case, local)
    shared = tuple(name for name in names if name not in local)
    if not shared:
        raise InputError("Every fitted parameter is local. Add one that the curves share to --fit.")
    listed_local = [name for name in case.fit.parameters if name in local]
    case = replace(case, fit=replace(case.fit, parameters=(*shared, *listed_local)))
    return ParameterChoice(case, shared, notes)


def held_coefficients(case: Case) -> list[str]:
    """Return the names of the transport coefficients behind a film that a calibration of this case would not fit."""
    fitted = {*case.fit.parameters, *case.fit.local}
    if _needs_defaults(case):
        fitted.update(_default_parameters(case))
    names = ["transport_coefficient", *(f"{solute.name}.transport_coefficient" for solute in case.solutes)]
    return [name for name in names if name not in fitted]


def _needs_defaults(case: Case) -> bool:
    """Return whether the case names no parameter to fit, or only the timing."""
    return set(case.fit.parameters) <= set(TIMING)


def _default_parameters(case: Case) -> list[str]:
    """Return the non-zero rate constants that act on some sensor, and the transport coefficient if there is one."""
    network = case.network
    constants = dict.fromkeys(
        on_sensor(sensor, name) if name in network.sensors.get(sensor, ()) else name
        for name, sensor in product(network.constants, range(case.sensor_count))
    )
    defaults = [name for name in constants if parameter_value(case, name)]
    if isinstance(case.transport, Film):
        defaults.append("transport_coefficient")
    return defaults

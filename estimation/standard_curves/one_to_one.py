"""A hyperbola as the constants of a case with one-to-one binding, and back.

Only KD and the capacity show at steady state. The capacity sets the density of sites, or the gain if that is unknown.
The case keeps its ka, and holds both rate constants as unknown. Earlier releases stored no more than that, and not the
standards.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...model.case import Case, Readout, Uncertainty
from ...model.errors import InputError
from ...model.network import Reaction
from ...model.parameters import with_parameters
from ...model.quantities import DENSITY
from ...model.readout import SignalUnit
from ..calibration.constants import Parameter, binding_reactions, binding_site, binding_weight
from ..calibration.steady_state import SteadyState
from ..statistics.confidence import squared_quantile
from .result import CurveEstimate
from .unknowns import SEARCH_FOLDS, Profile, Unknown, estimate_from_profile

# The standard deviation, in e-folds, of what the table does not show: a factor of about 1000. Stored cases hold it, and
# are recognised by it.
_UNKNOWN_DEVIATION = 7.0
# The sum of the squared occupancies of a usual series, such as eight standards in threefold steps around KD.
_USUAL_SQUARED_OCCUPANCY = 3.0


class OneToOne(NamedTuple):
    """A case that has an isotherm's constants, with the name and the value of the one that its capacity set."""

    case: Case
    amplitude_name: str
    amplitude: Parameter
    note: str


class StoredIsotherm(NamedTuple):
    """KD in mol/m^3, Rmax in `unit`, and the covariance of their logarithms, as a case holds them."""

    KD: float
    Rmax: float
    log_covariance: np.ndarray
    unit: str

    @property
    def likely_noise(self) -> float:
        """The scatter at which a usual series of standards would leave Rmax as uncertain as it is."""
        variance_at_known_affinity = 1 / np.linalg.inv(self.log_covariance)[1, 1]
        return abs(self.Rmax) * float(np.sqrt(_USUAL_SQUARED_OCCUPANCY * variance_at_known_affinity))


def one_to_one_reaction(case: Case) -> Reaction | None:
    """Return the case's reaction, if its signal at equilibrium is a hyperbola through zero."""
    reaction = binding_reactions(case).get("")  # only a lone binding has no suffix to its name
    if not reaction or case.network.rate or case.resting_signal or not binding_weight(case, reaction):
        return None
    return reaction


def with_isotherm(
    case: Case, isotherm: SteadyState, correlation: float, unit: SignalUnit, level: float
) -> OneToOne | None:
    """Return the case with an isotherm's constants and their uncertainty, or None if it cannot have them.

    It cannot if its binding is not one-to-one, or if the density of sites would be negative. `correlation` is that of
    KD with the size of Rmax, and `level` is that of their intervals.
    """
    reaction = one_to_one_reaction(case)
    if not reaction:
        return None
    weight = binding_weight(case, reaction)
    site = binding_site(reaction)
    gain = unit.gain_and_offset(case)[0]
    if gain is None:
        amplitude_name = "gain"
        amplitude = isotherm.Rmax.scaled(1 / (weight * case.network.density(site)), f"({unit.name})*m^2/mol")
        case = replace(case, readout=Readout(unit.name, offset=isotherm.baseline))
    else:
        amplitude_name = site
        amplitude = isotherm.Rmax.scaled(1 / (weight * gain), DENSITY)
        if amplitude.value <= 0:
            return None

    ka, kd = reaction.forward, str(reaction.reverse)
    case = with_parameters(case, {kd: isotherm.KD.value * case.network.constants[ka], amplitude_name: amplitude.value})
    affinity_deviation = _log_deviation(isotherm.KD, level)
    amplitude_deviation = _log_deviation(amplitude, level)
    # The columns are independent errors: of both rates together, of KD, and of the amplitude alone.
    cholesky_factor = np.array(
        [
            [_UNKNOWN_DEVIATION, 0, 0],
            [_UNKNOWN_DEVIATION, affinity_deviation, 0],
            [0, correlation * amplitude_deviation, np.sqrt(max(1 - correlation**2, 0.0)) * amplitude_deviation],
        ]
    )
    covariance = tuple(map(tuple, (cholesky_factor @ cholesky_factor.T).tolist()))
    note = f"A steady state shows no rates. The new case keeps {ka}, has {kd} = KD {ka}, and holds both as unknown."
    case = replace(case, uncertainty=Uncertainty((ka, kd, amplitude_name), covariance))
    return OneToOne(case, amplitude_name, amplitude, note)


def _log_deviation(parameter: Parameter, level: float) -> float:
    """Return the standard deviation of a parameter's logarithm that its interval implies."""
    low, high = parameter.interval
    if low and high and high / low > 0:
        return float(np.log(high / low) / 2 / np.sqrt(squared_quantile(level, None)))
    return _UNKNOWN_DEVIATION


def holds_isotherm(case: Case) -> bool:
    """Return whether a steady-state fit set the case's constants."""
    reaction = one_to_one_reaction(case)
    if not reaction or not case.uncertainty or len(case.uncertainty.parameters) != 3:
        return False
    has_both_rates = case.uncertainty.parameters[:2] == (reaction.forward, reaction.reverse)
    return has_both_rates and case.uncertainty.log_covariance[0][:2] == (_UNKNOWN_DEVIATION**2,) * 2


def stored_isotherm(case: Case, unit: SignalUnit) -> StoredIsotherm:
    """Return the isotherm of a case that `holds_isotherm`, in the unit of its readout.

    Raises InputError if that calibration left KD or Rmax unbounded.
    """
    reaction = one_to_one_reaction(case)
    assert reaction and case.uncertainty
    constants = case.network.constants
    affinity = constants[str(reaction.reverse)] / constants[reaction.forward]
    gain = unit.gain_and_offset(case)[0] or 0.0
    capacity = gain * binding_weight(case, reaction) * case.network.density(binding_site(reaction))
    # From the logarithms of ka, kd and the amplitude to those of KD and Rmax.
    from_rates = np.array([[-1.0, 1.0, 0.0], [0.0, 0.0, 1.0]])
    covariance = from_rates @ np.array(case.uncertainty.log_covariance) @ from_rates.T
    if not (affinity and capacity) or np.diag(covariance).max() > (_UNKNOWN_DEVIATION / 2) ** 2:
        raise InputError(
            f"{case.source}: its calibration did not bound KD and Rmax, and it does not keep the standards. "
            "Run calibrate on them again."
        )
    return StoredIsotherm(affinity, capacity, covariance, unit.name)


def read_off_isotherm(isotherm: StoredIsotherm, unknown: Unknown, level: float) -> CurveEstimate:
    """Return the concentration that a reading stands for, with the isotherm's uncertainty taken to first order."""
    from scipy import special

    noise = unknown.noise or isotherm.likely_noise
    centre = float(np.log(isotherm.KD))

    def variance_at(occupancy: float) -> float:
        gradient = isotherm.Rmax * occupancy * np.array([occupancy - 1, 1.0])
        return noise**2 + float(gradient @ isotherm.log_covariance @ gradient)

    def misfit(log_concentration: float, response: float) -> float:
        occupancy = float(special.expit(log_concentration - centre))
        miss = response - isotherm.Rmax * occupancy
        return miss**2 / variance_at(occupancy) / squared_quantile(level, None)

    share = float(np.clip(unknown.response / isotherm.Rmax, *special.expit([-SEARCH_FOLDS, SEARCH_FOLDS])))
    relative_error = float(np.sqrt(variance_at(share))) / abs(isotherm.Rmax * share * (1 - share))
    edges = centre - SEARCH_FOLDS, centre + SEARCH_FOLDS
    profile = Profile(misfit, isotherm.KD * share / (1 - share), isotherm.Rmax * share, relative_error, edges)
    return estimate_from_profile(profile, replace(unknown, noise=noise), isotherm.unit, level)

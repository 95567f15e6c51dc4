"""A case with a preset in place of its reactions, and all else as it was."""

from dataclasses import replace

from ...estimation.calibration.constants import binding_site
from ...estimation.calibration.run_residuals import is_proportional
from ...estimation.chemistry.starts import LARGER_PRESETS, ONE_TO_ONE
from ...estimation.statistics.misfit import is_dipped
from ...formats.cases.document import Table
from ...formats.cases.presets import PRESETS
from ...formats.cases.read_surface import read_surface
from ...model.case import Case, Film
from ...model.errors import InputError, suggest
from ...model.network import ANALYTE, Network, Reaction
from ...model.parameters import TIMING, check_parameter, is_chemical, with_parameters

#: The value of --chemistry that compares all presets.
AUTO = "auto"
_CHOICES = (ONE_TO_ONE, *LARGER_PRESETS, AUTO)
_OTHER_SITE = {"ka1": "ka2", "kd1": "kd2", "B1": "B2", "ka2": "ka1", "kd2": "kd1", "B2": "B1"}


def checked_chemistry(name: str) -> str:
    """Return a value of --chemistry as the presets spell it, or raise InputError."""
    spelt = str(name).strip().lower().replace("-", "_")
    if spelt in _CHOICES:
        return spelt
    if spelt in PRESETS:
        raise InputError(
            f"--chemistry cannot start {spelt} from a one-to-one fit, since it has too many constants. Write "
            f'preset = "{spelt}" under [surface] in the case, and name the few to fit with --fit.'
        )
    raise InputError(f"There is no chemistry '{name}'; {suggest(spelt, _CHOICES)}")


def why_not_swappable(case: Case) -> str | None:
    """Return why no preset can take the place of a case's reactions, as the end of a sentence, or else None."""
    network = case.network
    if case.solutes:
        return f"has solutes beside the analyte ({', '.join(network.solutes[1:])})"
    if network.rate:
        return "has a signal that is a rate"
    if network.sensors:
        return "gives some sensors a chemistry of their own"
    if network.mobile:
        return "has surface species that move"
    binding = _first_binding(network)
    if binding is None:
        return "has no reaction in which the analyte binds a free site"
    if network.resting_signal or not network.weights.get(binding.products[0]):
        return f"reads {network.signal_name}, which is not the bound analyte"
    return None


def _first_binding(network: Network) -> Reaction | None:
    """Return the first reaction in which the analyte and a site that is present make a complex."""
    for reaction in network.reactions:
        sites = [name for name in reaction.reactants if name != ANALYTE]
        is_binding = len(reaction.reactants) == 2 and len(sites) == len(reaction.products) == 1
        if is_binding and network.density(sites[0]) and network.constants[reaction.forward]:
            return reaction
    return None


def preset_network(name: str, case: Case) -> Network:
    """Return a preset's network at its round values, with the weight that `case` gives to the bound analyte."""
    network = read_surface(Table({"preset": name}), None, Table({}), None)
    binding = _first_binding(case.network)
    assert network and binding
    weight = case.network.weights[binding.products[0]]
    return network if weight == 1 else replace(network, signal=dict.fromkeys(network.weights, weight))


def check_swap(case: Case, chemistry: str) -> list[str]:
    """Raise InputError unless this chemistry can take the place of the case's, with its --fit and --local.

    Those may name the case's parameters or the preset's. Returns a warning if they would hold a rate constant.
    """
    if reason := why_not_swappable(case):
        raise InputError(
            f"--chemistry puts a preset of one analyte in place of the reactions, but {case.source} {reason}. "
            "Drop the flag, and change [surface] in the case."
        )
    names = (ONE_TO_ONE, *LARGER_PRESETS) if chemistry == AUTO else (chemistry,)
    networks = [case.network, *(preset_network(name, case) for name in names)]
    named = (*case.fit.parameters, *case.fit.local)
    for name in named:
        if not any(name in network.constants or name in network.densities for network in networks):
            check_parameter(replace(case, network=networks[-1]) if len(names) == 1 else case, name)
    for name in case.fit.local:
        if any(name in network.constants for network in networks):
            raise InputError(
                f"With --chemistry all curves share the rate constants, so {name} cannot be local. Drop it from "
                "--local here, and give it when you calibrate again from calibrated.toml."
            )
    if set(case.fit.parameters) <= set(TIMING) or any(set(network.constants) <= set(named) for network in networks):
        return []
    return [
        "With --chemistry all of the preset's rate constants are fitted, though --fit or the case names only some. "
        "To hold the others, calibrate again from calibrated.toml with --fit alone."
    ]


def as_one_to_one(case: Case) -> Case:
    """Return a swappable case with the one-to-one preset, at the constants of its first binding.

    It fits both rate constants. Its capacity is fitted, or local, if that of the case or of any preset was named so.
    """
    binding = _first_binding(case.network)
    assert binding
    network = preset_network(ONE_TO_ONE, case)
    constants = case.network.constants
    values = {
        "ka": constants[binding.forward],
        "kd": constants.get(str(binding.reverse)) or network.constants["kd"],
        "B": case.network.density(binding_site(binding)),
    }
    presets = [preset_network(name, case) for name in (ONE_TO_ONE, *LARGER_PRESETS)]
    densities = {name for each in (case.network, *presets) for name in each.densities}
    rates = {name for each in (case.network, *presets) for name in each.constants}

    def renamed(names: tuple[str, ...]) -> tuple[str, ...]:
        """Drop the rate constants, and call every density B."""
        return tuple(dict.fromkeys("B" if name in densities else name for name in names if name not in rates))

    others = renamed(case.fit.parameters)
    # A case that names nothing to fit has its film fitted too.
    if set(case.fit.parameters) <= set(TIMING) and isinstance(case.transport, Film):
        others = ("transport_coefficient", *others)
    fit = replace(case.fit, parameters=("ka", "kd", *others), local=renamed(case.fit.local))
    return with_parameters(replace(case, network=network, fit=fit, uncertainty=None), values)


def as_larger_preset(one_to_one: Case, trial: Case) -> Case:
    """Return the calibrated case `one_to_one` with the network of a `trial`, set to fit that network's constants.

    The densities of sites are fitted even if B was held, since one chemistry's capacity is not another's. If the gain
    was fitted in place of B, it still is, and the first site's density is held. Under two sites, dipped tips that each
    had their own B get their own gain instead: they carry the same ligand, so they share the ratio of the two sites.
    """
    network, fit = trial.network, one_to_one.fit
    sites = tuple(name for name, density in network.densities.items() if density)
    if len(sites) > 1 and fit.local == ("B",) and is_dipped(one_to_one) and is_proportional(one_to_one, "B"):
        fit = replace(fit, parameters=tuple(name for name in fit.parameters if name != "B"), local=("gain",))
    others = tuple(name for name in fit.parameters if not is_chemical(one_to_one, name))
    local = tuple(site for name in fit.local for site in (sites if name == "B" else (name,)))
    case = replace(one_to_one, network=network, uncertainty=None)
    if "transport_coefficient" in (*others, *local):
        case = replace(case, transport=trial.transport)
    named = {*fit.parameters, *fit.local}
    if "gain" in named and "B" not in named:
        case = _with_capacity_in_gain(case, one_to_one.network.density("B"))
        sites = sites[1:]
    return replace(case, fit=replace(fit, parameters=(*network.constants, *sites, *others), local=local))


def _with_capacity_in_gain(case: Case, capacity: float) -> Case:
    """Return a case with nearly the same signal, whose densities sum to `capacity`, and whose gain makes up for it."""
    network = case.network
    factor = capacity / float(network.initial.sum())
    values = {name: factor * network.density(name) for name in network.species}
    for name, value in network.constants.items():
        # Each rate has to scale as the densities do, so a constant between two surface species changes.
        surface_order = sum(molecule != ANALYTE for molecule in network.used_by(name))
        values[name] = value / factor ** (surface_order - 1)
    return with_parameters(case, values | {"gain": (case.readout.gain or 0.0) / factor})


def with_tighter_site_first(case: Case) -> Case:
    """Return a case of the two-site preset with the site of the lower KD as its first. It is `case` itself if so."""
    constants = case.network.constants
    if constants["kd1"] / constants["ka1"] <= constants["kd2"] / constants["ka2"]:
        return case
    values = constants | {name: case.network.density(name) for name in ("B1", "B2")}
    return replace(
        with_parameters(case, {_OTHER_SITE[name]: value for name, value in values.items()}), uncertainty=None
    )

"""A concentration with no standards: the kinetics are fitted too, and transport alone sets the scale.

Binding that is fast enough to wait for transport goes at a rate that the chamber, the flow and the diffusivity fix.
Runs at two flow rates show how far it waits.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...model.case import Case, Film, Uncertainty
from ...model.errors import InputError
from ...model.network import ANALYTE
from ...model.parameters import TIMING, parameter_value, surface_name, with_parameters
from ...model.readout import SignalUnit
from ...model.solver import SolverFactory
from ...numerics.forecast.forecast import film_coefficients, forecast
from ..calibration.calibrator import calibrate_case
from ..calibration.constants import Parameter, lab_constants
from ..calibration.result import Calibration
from ..data.run import Run
from ..statistics.confidence import threshold
from .joint_fit import as_solution
from .result import Estimate, Solution

#: An interval whose ends are further apart than this factor measures nothing.
WIDEST = 3.0
#: The share of the tolerance by which a solver's steps may bend a curve.
_BENDING = 0.02
#: Flow rates that are closer than this factor tell no more than one.
_APART = 1.5


def transport_name(case: Case) -> str:
    return "transport_coefficient" if isinstance(case.transport, Film) else "diffusivity"


def with_transport_error(case: Case, share: float) -> Case:
    """The analyte's diffusivity, or its transport coefficient, has this relative standard deviation of its own."""
    if not 0 <= share < 1:
        raise InputError(f"--diffusivity-error is a share from 0 to under 1, such as 0.05, and not {share:g}.")
    name, known = transport_name(case), case.uncertainty or Uncertainty((), ())
    kept = [k for k, own in enumerate(known.parameters) if own != name]
    matrix = np.pad(np.reshape(known.log_covariance, (len(known.parameters),) * 2)[np.ix_(kept, kept)], (0, 1))
    matrix[-1, -1] = share**2
    names = (*(known.parameters[k] for k in kept), name)
    return replace(case, uncertainty=Uncertainty(names, tuple(map(tuple, matrix.tolist()))))


@dataclass(frozen=True)
class CalibrationFree:
    """Estimates with the parameters `free` fitted too."""

    case: Case
    unit: SignalUnit
    make_solver: SolverFactory
    free: tuple[str, ...]
    tolerance: float
    level: float

    def __call__(self, name: str, runs: Sequence[Run]) -> Estimate:
        """From the runs of one sample. If they state concentrations that differ, those say how each was diluted."""
        if self.unit.gain_and_offset(self.case)[0] is None:
            raise InputError(
                f"{self.case.source}: --free needs to know how much is bound, and the case has no gain for "
                f"{self.unit.name}. Give signal.gain, or for RU analyte.molar_mass."
            )
        case = replace(self.case, fit=replace(self.case.fit, parameters=(ANALYTE, *self.free)))
        runs, notes = _diluted(case, runs)
        fit = calibrate_case(self._start(case, runs), runs, self.unit, self.make_solver, level=self.level)
        count, own = sum(len(curve.times) for curve in fit.measured), fit.parameters[ANALYTE]
        warnings = [text for text in fit.warnings if "not identifiable" not in text or not fit.binds]
        doubt = self._doubt(fit, count) if fit.binds else 0.0
        solution = as_solution(fit, doubt) if fit.binds else Solution(None, None, (None, None))
        (low, high), waits = solution.interval, _waiting(fit.case, runs)
        if fit.binds and not (low and high and high < WIDEST * low):
            # What cannot be told from no limit at all has no upper end.
            solution = Solution(None, None, (low, high if low and high and high < 30 * low else None))
            warnings.insert(
                0,
                "Binding is too little limited by transport to tell the concentration without standards. "
                "Check the runs' flow rates. Or use a denser surface, or rates that are slower and further apart."
                + " A tighter --tolerance would narrow the interval too."
                * (doubt > 0.3),
            )
        elif fit.binds:
            notes.append(f"At the slowest flow, transport takes {waits:.0%} off the first rate of binding.")
            notes += self._of_transport(fit, own.value)
        if max(rates := [rate or 0.0 for run in runs for rate in _rates(case, run)]) <= _APART * min(rates):
            warnings.append(
                "All runs are at about one flow rate, so the concentration rests on the curves' shape, and is wrong if "
                "the chemistry is. Add a run at another rate, with a sample sheet that has the column flow rate."
            )
        noise = float(np.sqrt(fit.chi_square or 0.0))
        return Estimate(
            name=name,
            status="measured" if solution.concentration else "undetermined",
            concentration=solution.concentration,
            standard_error=solution.standard_error,
            interval=solution.interval,
            level=self.level,
            noise=(noise,) * len(fit.measured),
            unit=self.unit.name,
            warnings=tuple(warnings),
            notes=(*notes, *(text for text in fit.notes if not text.startswith("The earlier calibration"))),
            measured=fit.measured,
            fitted=fit.fitted,
            solutions=(solution,),
            parameters=_following(fit, doubt),
        )

    def _start(self, case: Case, runs: Sequence[Run]) -> Case:
        """From the curves, since a case's own values may be decades off: binding that waits for half of its time."""
        gain, level, height = abs(self.unit.gain_and_offset(case)[0] or 1.0), 0.0, 0.0
        for run in runs:
            own = run.case(case)
            for curve in run.curves:
                count = min(len(curve.times), 30)
                times, values = (
                    [part.mean() for part in np.array_split(x, count)] for x in (curve.times, curve.values)
                )
                slope = np.max(np.abs(np.diff(values)) / np.maximum(np.diff(times), 1e-12), initial=0.0) / gain
                level = max(level, 2 * slope / _films(own)[curve.sensor or 0] / max(own.inlet.fractions))
                height = max(height, float(np.ptp(values)) / gain)
        network = case.network
        if network.rate or case.resting_signals.any() or not level:
            return case if case.concentration else case.with_concentration(1e-6)
        sites = [name for name in self.free if surface_name(name) in network.densities and parameter_value(case, name)]
        case = with_parameters(case, {ANALYTE: level, **dict.fromkeys(sites, 2 * height)})
        capture = forecast(case, case.end).capture_velocity[0]
        binding = {name for own in network.reactions for name, used, _ in own.directions if ANALYTE in used}
        factor = float(_films(runs[0].case(case)).max() / capture) if capture else 1.0
        speeds = {name: factor * parameter_value(case, name) for name in self.free if surface_name(name) in binding}
        return with_parameters(case, speeds)

    def _doubt(self, fit: Calibration, count: int) -> float:
        """Twice the standard deviation that the solver adds. A bend counts more where the data see less."""
        assert fit.case.uncertainty
        size = max(float(np.ptp(curve.values)) for curve in fit.fitted)
        own = fit.case.uncertainty.log_covariance[0][0] - self._inherited(fit) ** 2
        seen = max(fit.rms_residual / size, 1e-8) / np.sqrt(max(own, 1e-30) * count)
        return float(np.hypot(self.tolerance, min(2 * _BENDING * self.tolerance / seen, 10.0)))

    def _inherited(self, fit: Calibration) -> float:
        """The standard deviation of ln A that the transport's own brings."""
        assert fit.case.uncertainty
        names, matrix = fit.case.uncertainty.parameters, fit.case.uncertainty.log_covariance
        if (name := transport_name(self.case)) not in names or name in self.free:
            return 0.0
        return abs(matrix[0][k := names.index(name)]) / np.sqrt(matrix[k][k] or 1.0)

    def _of_transport(self, fit: Calibration, level: float) -> list[str]:
        name = transport_name(self.case).replace("_", " ")
        if share := self._inherited(fit):
            return [f"The {name}'s uncertainty adds {share:.1%} to the standard error."]
        each = "1%" if isinstance(self.case.transport, Film) else "about 0.7%"
        return [
            f"The {name} is taken as exact. Each 1% in it is {each} in the concentration (see --diffusivity-error)."
        ]


def _following(fit: Calibration, doubt: float) -> dict[str, Parameter]:
    """The other parameters. Each follows the concentration, and so has its part in the solver's `doubt` of that."""
    assert fit.case.uncertainty
    names, row = fit.case.uncertainty.parameters, np.array(fit.case.uncertainty.log_covariance[0])
    slopes = dict(zip(names, row / (row[0] or 1.0), strict=True))
    for name, product in lab_constants(fit.case, names, fit.unit, 1.0).items():
        slopes[name] = sum(power * slopes.get(key, 0.0) for key, power in product.powers.items())
    found, reach = {}, doubt * np.sqrt(threshold(fit.level, None)) / 2
    for name, own in (fit.parameters | fit.derived).items():
        if name != ANALYTE:
            found[name] = own if name in TIMING else own.widened(reach * abs(slopes.get(name, 0.0)))
    return found


def _rates(case: Case, run: Run) -> list[float | None]:
    return (
        [run.flow_rate or case.fit.flow_rate]
        if isinstance(case.transport, Film)
        else [*run.case(case).channel.flow_rates]
    )


def _films(case: Case) -> np.ndarray:
    return (
        np.array([case.transport.coefficient]) if isinstance(case.transport, Film) else film_coefficients(case.channel)
    )


def _waiting(case: Case, runs: Sequence[Run]) -> float:
    """Roughly, from the Damkohler number."""
    capture = forecast(case, case.end).capture_velocity[0]
    return float(capture / (capture + min(_films(run.case(case)).min() for run in runs)))


def _diluted(case: Case, runs: Sequence[Run]) -> tuple[list[Run], list[str]]:
    """With no concentrations, but with each one's inlet at its share of the strongest."""
    levels = [run.concentration for run in runs if run.concentration != 0]
    if not levels:
        raise InputError("Every run is stated to be a blank, so there is no concentration to estimate.")
    if None in levels and len(set(levels)) > 1:
        raise InputError(
            "Some runs of one sample state a concentration, and some none. With --free, stated ones say how each run "
            "was diluted: give all or none in a sample sheet."
        )
    top, found = max(own or 0.0 for own in levels), []
    for run in (run for run in runs if run.concentration != 0):
        inlet, share = run.inlet or case.inlet, run.concentration / top if run.concentration else 1.0
        inlet = replace(inlet, fractions=tuple(share * own for own in inlet.fractions), initial=share * inlet.initial)
        found.append(replace(run, concentration=None, inlet=inlet))
    notes = ["Took the stated concentrations for dilutions. The estimate is that of the strongest run."]
    return found, notes * (len(set(levels)) > 1) + ["Left out the blanks (see --blank)."] * (len(found) < len(runs))

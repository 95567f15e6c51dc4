"""A model's response, tabulated over x = ln(concentration).

With all else fixed, the response depends on x alone. A solver integrates its derivative by x along with it, so a few
solves give a cubic Hermite interpolant. Searches then run on that, and add solves only where they need them.

A solver's *step noise* is the small, irregular part of its error, which changes with the time steps that it takes.
"""

import copy
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...model.case import Case
from ...model.errors import SolveError
from ...model.geometry.channel import Channel
from ...model.solver import Solver
from ...numerics.forecast.forecast import forecast

#: A factor of ten in the concentration, as a step in x.
DECADE = float(np.log(10))
#: No search goes past these values of x: a thousandth of an attomolar, and one molar.
LOWEST = float(np.log(1e-18))
HIGHEST = float(np.log(1e3))

# The thresholds below are empirical. Each trades the number of solves against what the table could miss.

# The scan upward ends once a decade changes the response by less than this share.
_SATURATED_SHARE = 1e-2
# The scan downward ends once only this share of the response is left.
_BLANK_SHARE = 1e-6
# Under these shares of the resting signal and of a blank's response, a change is rounding, or the step noise of a
# surface that drifts by itself.
_ROUNDING_SHARE = 1e-11
_STEP_NOISE_SHARE = 1e-3
# A response counts as proportional to the concentration where it equals its own slope by x to this share.
_PROPORTIONAL_SHARE = 1e-4
# Past a plateau, a change under this share of the signal's range is no sign of anything.
_NEGLIGIBLE_SHARE = 1e-4
# A surface that fills within this share of the time in which the depleted layer forms sees only the analyte's front.
_FRONT_SHARE = 0.35
# Over an interval of x that is narrower than this, what differs from the interpolant is the solver's step noise.
_NARROWEST_REFINED = 0.2


class Node(NamedTuple):
    """The response at one x: its departure from the resting signal, and the derivative of that by x."""

    departure: np.ndarray
    slope: np.ndarray


#: Turns a case's response, as [time, sensor], into the samples that are tabulated.
type Picker = Callable[[Case, np.ndarray], np.ndarray]
#: A rough model of the response past saturation, as a function of x.
type SaturationModel = Callable[[float], Node]


class ResponseTable:
    """Cubic Hermite interpolation between solves, with slopes from the model's own sensitivities.

    The `case` is solved at `times`, and `pick` takes the samples from each response. The table starts empty, and
    `scan` fills it. Its values are in the model's own unit, before any gain or offset.

    Attributes:
        solver: The solver that serves wherever no other was chosen.
        nodes: The solved nodes, by their x.
        knots: Those values of x, in order.
        rough_from: Above this x, nodes come from a saturation model, unless a solver was chosen nearby.
    """

    def __init__(self, solver: Solver, case: Case, times: np.ndarray, pick: Picker) -> None:
        self.solver = solver
        self.nodes: dict[float, Node] = {}
        self.knots = np.empty(0)
        self.rough_from = np.inf
        self._case = case
        self._times = times
        self._pick = partial(pick, case)
        self._saturation_model: SaturationModel | None = None
        self._local_solvers: dict[float, Solver] = {}

    def copy(self) -> "ResponseTable":
        """Return a table to which nodes and solvers can be added without changing this one."""
        duplicate = copy.copy(self)
        duplicate.nodes = dict(self.nodes)
        duplicate._local_solvers = dict(self._local_solvers)
        return duplicate

    def solver_at(self, x: float) -> Solver | None:
        """Return the solver that was chosen within a decade of x, or else the table's own `solver`.

        Returns None where the saturation model serves.
        """
        nearest = min(self._local_solvers, key=lambda chosen_at: abs(chosen_at - x), default=np.inf)
        if abs(nearest - x) < DECADE:
            return self._local_solvers[nearest]
        return self.solver if x <= self.rough_from else None

    def _solve(self, solver: Solver, x: float) -> Node:
        response = solver.solve(self._case.with_concentration(np.exp(x)), self._times, sensitivity=True)
        assert response.sensitivity is not None
        return Node(self._pick(response.values - self._case.resting_signals), self._pick(response.sensitivity))

    def _store(self, x: float, node: Node) -> np.ndarray:
        self.nodes[x] = node
        self.knots = np.array(sorted(self.nodes))
        return node.departure

    def add(self, x: float) -> np.ndarray:
        """Solve at x, keep the result as a node, and return its departure."""
        if solver := self.solver_at(x):
            return self._store(x, self._solve(solver, x))
        assert self._saturation_model
        return self._store(x, self._saturation_model(x))

    def _knots_around(self, x: float) -> tuple[float, float]:
        """Return the ends of the interval that holds x, or of the outermost one if x is off the table."""
        k = min(max(int(self.knots.searchsorted(x)), 1), len(self.knots) - 1)
        return self.knots[k - 1], self.knots[k]

    def __call__(self, x: float) -> Node:
        """Interpolate the departure and its slope at x."""
        # With values g and slopes s at the ends of an interval of width h, and t running from 0 to 1 across it,
        # g(t) = g0 + h t (s0 + t (quadratic + t cubic)).
        left, right = self._knots_around(x)
        g0, s0 = self.nodes[left]
        g1, s1 = self.nodes[right]
        h = right - left
        t = (x - left) / h
        mean_slope = (g1 - g0) / h
        quadratic = 3 * mean_slope - 2 * s0 - s1
        cubic = s0 + s1 - 2 * mean_slope
        return Node(g0 + h * t * (s0 + t * (quadratic + t * cubic)), s0 + t * (2 * quadratic + 3 * t * cubic))

    def interpolation_errors(self, x: float) -> list[np.ndarray]:
        """Return two changes of the response whose norms add up to a generous guess at the interpolant's error at x.

        Each is how far the tangent at one end of the interval misses the other end, shaped like the error of a cubic
        Hermite interpolant, which goes with (t (1 - t))^2. The symbols are those of `__call__`.
        """
        left, right = self._knots_around(x)
        g0, s0 = self.nodes[left]
        g1, s1 = self.nodes[right]
        h = right - left
        t = (x - left) / h
        return [(h * slope - g1 + g0) * min(1.0, h**2 / 8) * 2 * (t * (1 - t)) ** 2 for slope in (s0, s1)]

    def grid(self, per_interval: int) -> np.ndarray:
        """Return values of x that cut each interval between knots into this many equal parts, with the knots."""
        interval_count = len(self.knots) - 1
        positions = np.linspace(0, interval_count, per_interval * interval_count + 1)
        return np.interp(positions, np.arange(len(self.knots)), self.knots)

    @property
    def signal_range(self) -> float:
        """The largest distance of any node's response from the weakest sample's. It need not be the strongest's."""
        weakest = self.nodes[self.knots[0]].departure
        return max(float(np.abs(node.departure - weakest).max()) for node in self.nodes.values())

    def scan(self) -> "ResponseTable":
        """Fill the table by decades from the case's concentration, up to a first saturation and down to a blank.

        Returns the table itself.
        """
        start = float(np.clip(np.log(self._case.concentration), LOWEST + DECADE, HIGHEST - DECADE))
        resting = self._case.resting_signals
        blank = self._pick(self.solver.solve(self._case.with_concentration(0.0), self._times).values - resting)
        resolution = _ROUNDING_SHARE * np.abs(resting).max() + _STEP_NOISE_SHARE * np.abs(blank).max()
        largest = self._scan_up(start, blank, resolution)
        self._scan_down(start, blank, resolution, largest)
        return self

    def _scan_up(self, start: float, blank: np.ndarray, resolution: float) -> float:
        """Add nodes from `start` up to a first saturation, and return their largest distance from the blank."""
        previous = self.add(start)
        largest = np.abs(previous - blank).max()
        x = start
        while (x := x + DECADE) <= HIGHEST:
            try:
                departure = self.add(x)
            except SolveError:
                # Far into saturation a solve can stall. The table then ends here, which gives an open end.
                if len(self.knots) == 1:
                    raise
                break
            height = np.abs(departure - blank).max()
            unchanged = np.abs(departure - previous).max() < _SATURATED_SHARE * largest
            no_higher = height < (1 + _SATURATED_SHARE) * largest
            previous = departure
            largest = max(largest, height)
            # A response that has not yet risen clear of the blank is flat too.
            has_risen = largest > 10 * resolution
            if has_risen and (unchanged or (no_higher and self._follows_the_front(x))):
                break
        return largest

    def _scan_down(self, start: float, blank: np.ndarray, resolution: float, largest: float) -> None:
        """Add nodes under `start`, until one cannot be told from the blank."""
        x = start
        while (x := x - DECADE) >= LOWEST:
            height = np.abs(self._add_weaker(x, blank) - blank).max()
            if height <= _BLANK_SHARE * largest + resolution:
                break
            largest = max(largest, height)

    def _add_weaker(self, x: float, blank: np.ndarray) -> np.ndarray:
        """Add a node under the lowest. Once the response is proportional to the concentration, that takes no solve."""
        departure, slope = self.nodes[self.knots[0]]
        if np.abs(departure - blank - slope).max() > _PROPORTIONAL_SHARE * np.abs(slope).max():
            return self.add(x)
        weaker_slope = slope * np.exp(x - self.knots[0])
        return self._store(x, Node(blank + weaker_slope, weaker_slope))

    def _follows_the_front(self, x: float) -> bool:
        """Tell whether the surface fills before the depleted layer above it has formed.

        Only the faint leading tail of the analyte then tells concentrations apart, and no solver resolves that.
        """
        channel = self._case.transport
        if not isinstance(channel, Channel):
            return False
        forming_time = float(channel.regimes[0].depletion_thickness.min()) ** 2 / channel.diffusivity
        filling_time = forecast(self._case.with_concentration(np.exp(x)), self._times[-1]).response_time
        return filling_time < _FRONT_SHARE * forming_time

    def extend(self, saturation_model: SaturationModel | None) -> "ResponseTable":
        """Go on to the highest concentration, since a plateau may end in a hook or in a weaker binding.

        The changes of the `saturation_model` are added to the last node. With no such model, the solver itself goes
        on. Nodes past the last real change are dropped again. Returns the table itself.
        """
        negligible = _NEGLIGIBLE_SHARE * self.signal_range
        x = last_change = float(self.knots[-1])
        try:
            if saturation_model:
                self._continue_with(saturation_model, x)
            while x < HIGHEST - 1e-9:
                previous, slope = self.nodes[x]
                is_flat = np.abs(slope).max() < 10 * negligible
                x = min(x + (2 * DECADE if is_flat else DECADE), HIGHEST)
                if np.abs(self.add(x) - previous).max() > negligible:
                    last_change = x
        except SolveError:
            pass  # As in the scan, the table ends where a solve stalls.
        self.nodes = {knot: node for knot, node in self.nodes.items() if knot <= last_change}
        self.knots = self.knots[self.knots <= last_change]
        return self

    def _continue_with(self, saturation_model: SaturationModel, last_knot: float) -> None:
        """Let the saturation model serve above the last knot, shifted so that it meets the node there."""
        shift = self.nodes[last_knot].departure - saturation_model(last_knot).departure

        def shifted(x: float) -> Node:
            departure, slope = saturation_model(x)
            return Node(departure + shift, slope)

        self.rough_from = last_knot
        self._saturation_model = shifted

    def refine(self, tolerance: float, within: tuple[float, float] = (LOWEST, HIGHEST)) -> float:
        """Halve the intervals `within` a range of x, until the table predicts new solves to `tolerance`.

        Errors are measured as a share of the local slope, which makes them relative errors of the concentration.
        Returns the largest among the checks that ended the halving.
        """
        # On a plateau the slope vanishes, and no error would be small enough.
        least_slope = 0.01 * self.signal_range
        worst = 0.0
        pending = [(left, right) for left, right in pairwise(self.knots) if right > within[0] and left < within[1]]
        while pending:
            left, right = pending.pop()
            middle = (left + right) / 2
            predicted, slope = self(middle)
            error = float(np.abs(self.add(middle) - predicted).max() / (np.abs(slope).max() + least_slope + 1e-300))
            if error > tolerance and right - left > _NARROWEST_REFINED:
                pending += [(left, middle), (middle, right)]
            else:
                worst = max(worst, error)
        return worst

    def use_solver_near(self, solver: Solver, x: float) -> bool:
        """Let another solver serve near x, and replace the nodes within one e-fold by three of its own.

        Returns False, and changes nothing, if it gives just what the solver before it did.
        """
        nearest = float(self.knots[np.abs(self.knots - x).argmin()])
        if self.solver_at(nearest):
            departure = self._solve(solver, nearest).departure
            if np.array_equal(departure, self.nodes[nearest].departure):
                return False
        new_nodes = {knot: self._solve(solver, knot) for knot in (x - 0.5, x, x + 0.5)}
        self._local_solvers[x] = solver
        self.nodes = {knot: node for knot, node in self.nodes.items() if abs(knot - x) >= 1} | new_nodes
        self.knots = np.array(sorted(self.nodes))
        return True

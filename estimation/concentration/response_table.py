"""A response tabulated over the logarithm of the concentration, on which it alone depends."""

import copy
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from ...model.case import Case
from ...model.errors import SolveError
from ...model.geometry.channel import Channel
from ...model.solver import Solver
from ...numerics.forecast.forecast import forecast

DECADE = float(np.log(10))
#: No search goes past these, in ln(mol/m^3): a thousandth of an attomolar, and one molar.
LOWEST, HIGHEST = float(np.log(1e-18)), float(np.log(1e3))
# A scan ends where a decade changes the response by this share, and where this share of it is left.
_SATURATED, _BLANK = 1e-2, 1e-6
# A change under this share of the whole is no sign of anything.
_QUIET = 1e-4

#: An entry, and its derivative by x = ln(concentration).
type Node = tuple[np.ndarray, np.ndarray]
type Picker = Callable[[Case, np.ndarray], np.ndarray]
type Source = Callable[[float], Node]


class Table:
    """Cubic Hermite interpolation between solves, with slopes from the model's own sensitivities.

    `pick` turns a case's response at `times` into a vector. Entries are departures from the resting signal.
    """

    def __init__(self, solver: Solver, case: Case, times: np.ndarray, pick: Picker) -> None:
        self.solver, self._case, self._times, self._pick = solver, case, times, partial(pick, case)
        self.nodes: dict[float, Node] = {}
        self.knots = np.empty(0)
        #: Above this, entries come from a scout, unless a solver was chosen nearby.
        self.scouted_from = np.inf
        self._scout: Source | None = None
        self._chosen: dict[float, Solver] = {}

    def copy(self) -> "Table":
        twin = copy.copy(self)
        twin.nodes, twin._chosen = dict(self.nodes), dict(self._chosen)
        return twin

    def solver_at(self, x: float) -> Solver | None:
        """The solver that was chosen nearby, or else the first one. None where only the scout has been."""
        nearest = min(self._chosen, key=lambda own: abs(own - x), default=np.inf)
        if abs(nearest - x) < DECADE:
            return self._chosen[nearest]
        return self.solver if x <= self.scouted_from else None

    def _solve(self, solver: Solver, x: float) -> Node:
        response = solver.solve(self._case.with_concentration(np.exp(x)), self._times, sensitivity=True)
        assert response.sensitivity is not None
        return self._pick(response.values - self._case.resting_signals), self._pick(response.sensitivity)

    def _store(self, x: float, node: Node) -> np.ndarray:
        self.nodes[x] = node
        self.knots = np.array(sorted(self.nodes))
        return node[0]

    def add(self, x: float) -> np.ndarray:
        if solver := self.solver_at(x):
            return self._store(x, self._solve(solver, x))
        assert self._scout
        return self._store(x, self._scout(x))

    def interval(self, x: float) -> tuple[float, float]:
        k = min(max(int(self.knots.searchsorted(x)), 1), len(self.knots) - 1)
        return self.knots[k - 1], self.knots[k]

    def __call__(self, x: float) -> Node:
        left, right = self.interval(x)
        (g0, s0), (g1, s1) = self.nodes[left], self.nodes[right]
        h, t = right - left, (x - left) / (right - left)
        mean_slope = (g1 - g0) / h
        square, cube = 3 * mean_slope - 2 * s0 - s1, s0 + s1 - 2 * mean_slope
        return g0 + h * t * (s0 + t * (square + t * cube)), s0 + t * (2 * square + 3 * t * cube)

    def doubts(self, x: float) -> list[np.ndarray]:
        """Changes whose sizes add up to a generous guess at the interpolation's error, from how its interval bends."""
        left, right = self.interval(x)
        (g0, s0), (g1, s1) = self.nodes[left], self.nodes[right]
        h, t = right - left, (x - left) / (right - left)
        return [(h * slope - g1 + g0) * min(1.0, h**2 / 8) * 2 * (t * (1 - t)) ** 2 for slope in (s0, s1)]

    def grid(self, per_interval: int) -> np.ndarray:
        return np.interp(
            np.linspace(0, len(self.knots) - 1, per_interval * (len(self.knots) - 1) + 1),
            np.arange(len(self.knots)),
            self.knots,
        )

    @property
    def reach(self) -> float:
        """The largest departure of any entry from that of the weakest sample. It need not be the strongest's."""
        lowest = self.nodes[self.knots[0]][0]
        return max(float(np.abs(entry - lowest).max()) for entry, _ in self.nodes.values())

    def scan(self) -> "Table":
        """Step by decades up to a first saturation and down to a blank, from the case's own concentration."""
        start = float(np.clip(np.log(self._case.concentration), LOWEST + DECADE, HIGHEST - DECADE))
        blank = self.solver.solve(self._case.with_concentration(0.0), self._times).values
        blank = self._pick(blank - self._case.resting_signals)
        # Less than this is rounding, or the step noise of a surface that drifts by itself.
        unseen = 1e-11 * np.abs(self._case.resting_signals).max() + 1e-3 * np.abs(blank).max()
        x, previous = start, self.add(start)
        top = np.abs(previous - blank).max()
        while (x := x + DECADE) <= HIGHEST:
            try:
                entry = self.add(x)
            except SolveError:
                # Far into saturation a solve can stall. The table then ends here, which gives an open end.
                if len(self.knots) == 1:
                    raise
                break
            departure = np.abs(entry - blank).max()
            flat, full = np.abs(entry - previous).max() < _SATURATED * top, departure < (1 + _SATURATED) * top
            previous, top = entry, max(top, departure)
            if top > 10 * unseen and (flat or (full and self._follows_the_front(x))):
                break
        x = start
        while (x := x - DECADE) >= LOWEST:
            departure = np.abs(self._add_weaker(x, blank) - blank).max()
            if departure <= _BLANK * top + unseen:
                break
            top = max(top, departure)
        return self

    def _add_weaker(self, x: float, blank: np.ndarray) -> np.ndarray:
        """A node under the lowest. Once the response is proportional to the concentration, that takes no solve."""
        entry, slope = self.nodes[self.knots[0]]
        if np.abs(entry - blank - slope).max() > 1e-4 * np.abs(slope).max():
            return self.add(x)
        weaker = slope * np.exp(x - self.knots[0])
        return self._store(x, (blank + weaker, weaker))

    def _follows_the_front(self, x: float) -> bool:
        """Whether the surface fills before the layer above it has formed.

        Only the faint leading tail of the analyte then tells concentrations apart, and no solver resolves that.
        """
        if not isinstance(channel := self._case.transport, Channel):
            return False
        forming = float(channel.regimes[0].depletion_thickness.min()) ** 2 / channel.diffusivity
        return forecast(self._case.with_concentration(np.exp(x)), self._times[-1]).response_time < 0.35 * forming

    def extend(self, scout: Source | None) -> "Table":
        """Go on to the highest concentration, since a plateau may end in a hook or in a weaker binding.

        A `scout` is a rough model whose changes are added to the last entry. With none, the solver itself goes on.
        """
        last, quiet = float(self.knots[-1]), _QUIET * self.reach
        x = informative = last
        try:
            if scout:
                shift = self.nodes[last][0] - scout(last)[0]
                self.scouted_from, self._scout = last, lambda x: ((node := scout(x))[0] + shift, node[1])
            while x < HIGHEST - 1e-9:
                before, slope = self.nodes[x]
                stride = 2 * DECADE if np.abs(slope).max() < 10 * quiet else DECADE
                x = min(x + stride, HIGHEST)
                if np.abs(self.add(x) - before).max() > quiet:
                    informative = x
        except SolveError:
            pass  # as in `scan`
        self.nodes = {own: node for own, node in self.nodes.items() if own <= informative}
        self.knots = self.knots[self.knots <= informative]
        return self

    def refine(self, tolerance: float, within: tuple[float, float] = (LOWEST, HIGHEST)) -> float:
        """Halve intervals until the table predicts new solves to `tolerance`, as a share of the local slope.

        Returns the largest such error among the checks that ended the halving, in the same measure.
        """
        worst, floor = 0.0, 0.01 * self.reach
        pending = [(a, b) for a, b in pairwise(self.knots) if b > within[0] and a < within[1]]
        while pending:
            left, right = pending.pop()
            guess, slope = self(middle := (left + right) / 2)
            error = float(np.abs(self.add(middle) - guess).max() / (np.abs(slope).max() + floor + 1e-300))
            # Under this width, what differs is the solver's own step noise.
            if error > tolerance and right - left > 0.2:
                pending += [(left, middle), (middle, right)]
            else:
                worst = max(worst, error)
        return worst

    def choose(self, solver: Solver, x: float) -> bool:
        """Let another solver serve near x. False if it gives just what the one before it did."""
        nearest = float(self.knots[np.abs(self.knots - x).argmin()])
        if self.solver_at(nearest) and np.array_equal(self._solve(solver, nearest)[0], self.nodes[nearest][0]):
            return False
        fresh = {own: self._solve(solver, own) for own in (x - 0.5, x, x + 0.5)}
        self._chosen[x] = solver
        self.nodes = {own: node for own, node in self.nodes.items() if abs(own - x) >= 1} | fresh
        self.knots = np.array(sorted(self.nodes))
        return True

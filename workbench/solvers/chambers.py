"""The reduced models that each kind of chamber has.

`chamber_of` is the one place where the solvers and the functions `compare` and `reduce` ask whether a case is in the
2-D rectangle, on a chip, or has no chamber. All that follows from the answer is in the `Chamber` that it returns.

A chip's modules are imported late, since they are slow to load and most commands need none of them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Protocol

from ...model.case import Case, Film
from ...model.errors import InputError
from ...model.solver import Solver, SolverFactory
from ...model.surrogate import Surrogate, ValidRange
from ...reduced.lumped.compartments import Compartments, TwoCompartments
from ...reduced.rectangle.model import ProjectedRectangle
from .flattening import Flattened, straight_duct

#: The rectangle's reduced models by name. Each is made from a case and a tolerance.
RECTANGLE_MODELS: dict[str, Callable[[Case, float], Solver]] = {
    "compartments": Compartments,
    "projected": ProjectedRectangle,
}
#: The name under which the rectangle's projected model is compared on a chip.
FLAT = "2-D"


class Chamber(Protocol):
    """A case's kind of chamber, which makes the reduced models of that case."""

    #: Whether the rectangle's models solve the case as it is. If not, they can at best stand in for it.
    is_flat: ClassVar[bool]

    def reduced_solver(self, model: str, tolerance: float, comm: Any, further_rates: tuple[float, ...]) -> Solver:
        """Make the named reduced model's solver, or raise `InputError` if the chamber does not have that model.

        A reduction is built on the ranks of `comm`, and also serves the `further_rates` of flow, in m^3/s.
        """
        ...

    def stored_solver(self, path: Path, tolerance: float) -> Solver:
        """Make the projected model's solver from a file, or raise `InputError` if that does not serve the case."""
        ...

    def make_surrogate(
        self, valid_range: ValidRange, tolerance: float, may_narrow: bool
    ) -> tuple[Surrogate, list[float]]:
        """Return the surrogate to store for `valid_range`, and its estimated error on each of the case's sensors.

        With `may_narrow`, the range may end at the case's own flow rate if a faster flow cannot be solved.
        """
        ...

    def comparable_models(self) -> tuple[str, ...]:
        """Return the names of the reduced models that can be compared with FEM."""
        ...

    def adapt_rectangle_model(self, make_solver: SolverFactory) -> SolverFactory:
        """Turn the factory of one of the rectangle's models into one that takes this chamber's cases."""
        ...


def chamber_of(case: Case) -> Chamber:
    """Return the kind of chamber that the case has."""
    if isinstance(case.transport, Film):
        return _NoChamber(case)
    if case.chip:
        return _Chip(case)
    return _Rectangle(case)


@dataclass(frozen=True)
class _Rectangle:
    """The 2-D rectangle. Its projected model needs no dolfinx, so a stored one holds no reduction."""

    case: Case
    is_flat: ClassVar[bool] = True

    def reduced_solver(self, model: str, tolerance: float, comm: Any, further_rates: tuple[float, ...]) -> Solver:
        return RECTANGLE_MODELS[model](self.case, tolerance)

    def stored_solver(self, path: Path, tolerance: float) -> Solver:
        from .surrogates import check_serves, load_surrogate

        check_serves(path, load_surrogate(path), self.case)
        return ProjectedRectangle(self.case, tolerance)

    def make_surrogate(
        self, valid_range: ValidRange, tolerance: float, may_narrow: bool
    ) -> tuple[Surrogate, list[float]]:
        from ...formats.stored.surrogate_file import chamber_keys

        surrogate = Surrogate(chamber_keys(self.case), valid_range, tolerance)
        response = ProjectedRectangle(self.case, tolerance).solve(self.case)
        return surrogate, response.info["estimated_error"]

    def comparable_models(self) -> tuple[str, ...]:
        return tuple(RECTANGLE_MODELS)

    def adapt_rectangle_model(self, make_solver: SolverFactory) -> SolverFactory:
        return make_solver


class _NoChamber(_Rectangle):
    """A sensor behind a transport coefficient. Jobs that need a chamber fail when they ask the case for its channel."""

    def reduced_solver(self, model: str, tolerance: float, comm: Any, further_rates: tuple[float, ...]) -> Solver:
        # With no chamber to reduce, both reduced models come to the same two compartments.
        return TwoCompartments(self.case, tolerance)


@dataclass(frozen=True)
class _Chip:
    """Any chamber but the rectangle. Its only reduced model is the projected one, which needs a surrogate."""

    case: Case
    is_flat: ClassVar[bool] = False

    def reduced_solver(self, model: str, tolerance: float, comm: Any, further_rates: tuple[float, ...]) -> Solver:
        if model != "projected":
            raise InputError(
                f"{self.case.source}: the {model} model is of the 2-D rectangle. For a chip, use --model projected; "
                "'flowsense compare' shows how far the others are off."
            )
        from .surrogates import CachedChipFactory

        return CachedChipFactory(tolerance, comm, further_rates)(self.case)

    def stored_solver(self, path: Path, tolerance: float) -> Solver:
        from .surrogates import chip_solver_from_file

        return chip_solver_from_file(path, self.case, tolerance)

    def make_surrogate(
        self, valid_range: ValidRange, tolerance: float, may_narrow: bool
    ) -> tuple[Surrogate, list[float]]:
        from .surrogates import CachedChipFactory

        surrogate, solver = CachedChipFactory(tolerance).surrogate_and_solver(self.case, valid_range, may_narrow)
        # One from the cache may serve more than was asked for, and a narrowed one less. Claim only the overlap.
        slowest, fastest = valid_range.flow_rates
        slowest_built, fastest_built = surrogate.valid_range.flow_rates
        served = replace(valid_range, flow_rates=(max(slowest, slowest_built), min(fastest, fastest_built)))
        return surrogate.with_range(served), solver.error.tolist()

    def comparable_models(self) -> tuple[str, ...]:
        return (FLAT, *RECTANGLE_MODELS) if straight_duct(self.case) else ("projected",)

    def adapt_rectangle_model(self, make_solver: SolverFactory) -> SolverFactory:
        return partial(Flattened, make_solver)

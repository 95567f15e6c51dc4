"""Making a chip's projected model, keeping it, and finding the one that serves a case."""

import hashlib
import json
import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ...formats.stored.surrogate_file import chamber_keys, read_surrogate, write_surrogate
from ...formats.version import VERSION
from ...model.case import Case
from ...model.errors import InputError, warn
from ...model.parameters import surface_name
from ...model.solver import Solver
from ...model.surrogate import Reach, Span, Surrogate
from ...numerics.runtime.cache import cache_folder, make_room
from ...numerics.runtime.mpi import on_root
from ...reduced.chip.model import ProjectedChip
from ...reduced.rectangle.model import Projected
from ..ranks import world
from .chip_reduction import build, can_refine

#: By what factors a reach goes past the case's flow rates and diffusivities, on each side.
FLOW_MARGIN, DIFFUSIVITY_MARGIN = 3.0, 2.0
#: Is raised when reductions that were cached before are no longer to be used.
_RECIPE = 2
_CACHE_BYTES = 4e9


def default_reach(case: Case, rates: Sequence[float] = ()) -> Reach:
    """With `rates`, the others at which the model will be asked."""
    channel, diffusivities = case.channel, [own.diffusivity for own in case.channels]
    flowing = [rate for rate in channel.flow_rates if rate] or [channel.regimes[0].flow_rate]
    low, high = min((*flowing, *rates)), max((*flowing, *rates))
    margin = max(1.25, FLOW_MARGIN / (high / low) ** 0.5)
    fitted = any(surface_name(name) == "diffusivity" for name in (*case.fit.parameters, *case.fit.local))
    spread = DIFFUSIVITY_MARGIN ** (1 + fitted)
    spans = (low / margin, high * margin), (min(diffusivities) / spread, max(diffusivities) * spread)
    return Reach(*spans, still=0 in channel.flow_rates)


def load(path: Path) -> Surrogate:
    """The same object for the same file, so that what is made from it is made once."""
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    return _load(path, path.absolute(), status.st_mtime_ns, status.st_size)


@lru_cache(maxsize=4)
def _load(path: Path, *_: object) -> Surrogate:
    return read_surrogate(path)


def check_serves(path: Path, own: Surrogate, case: Case) -> None:
    keys = chamber_keys(case)
    if others := sorted(key for key in keys.keys() | own.chamber.keys() if keys.get(key) != own.chamber.get(key)):
        raise InputError(
            f"{path}: is the model of another chip than {case.source}, from which it differs in {', '.join(others)}. "
            "Run 'flowsense reduce' on this case."
        )
    if lack := own.reach.lacks(case):
        fitted = "diffusivity" in lack and any("diffusivity" in name for name in case.fit.parameters)
        raise InputError(
            f"{path}: does not reach {case.source}, where {lack}{', or the fit has taken it there' * fitted}. "
            "Run 'flowsense reduce' with wider --flow-bounds or --diffusivity-bounds."
        )


def _doubt(solver: ProjectedChip, tolerance: float, mend: str) -> ProjectedChip:
    if not solver.error.max() <= tolerance:
        if solver.tails:
            mend = (
                "So far past saturation, the moments at which it fills and starts to empty rest on a front's faint "
                "ends, which are approximated on a chip. The level in between does not."
            )
        warn(
            f"The projected model stopped at an estimated error of {solver.error.max():.1e} on sensor "
            f"{solver.error.argmax() + 1}, against a tolerance of {tolerance:g}. {mend}"
        )
    return solver


def from_file(path: Path, tolerance: float, case: Case) -> Solver:
    check_serves(path, own := load(path), case)
    if not own.fine:
        return Projected(case, tolerance)
    mend = f"If that sensor matters, make {path} again from this case, or use --model fem."
    return _doubt(ProjectedChip(case, tolerance, own), tolerance, mend)


@dataclass(frozen=True)
class Cached:
    """Makes a chip's solver from a reduction in the cache, which it builds or refines if it must.

    All ranks of `comm` call it together. `rates` are flow rates that one reduction should also serve.
    """

    tolerance: float
    comm: Any = None
    rates: tuple[float, ...] = ()

    def __call__(self, case: Case) -> ProjectedChip:
        return self.judged(case)[1]

    def judged(self, case: Case, asked: Reach | None = None, insisted: bool = False) -> tuple[Surrogate, ProjectedChip]:
        """One that is measured on this case. Unless it is `insisted` on, the reach may end at the case's rate."""
        tolerance, reach = self.tolerance, asked or default_reach(case, self.rates)
        own = self._found(case, asked) or self._first(case, reach, insisted)
        while True:
            solver = ProjectedChip(case, tolerance, own)
            # Ranks may differ in the last bit.
            error, of_mesh = self._agreed(partial(np.max, (solver.error, solver.mesh_error), axis=1))
            worthwhile = tolerance / 2 < of_mesh < 5 * tolerance and error - of_mesh < 2 * tolerance
            if error <= tolerance or not worthwhile or not can_refine(case, own, tolerance):
                break
            try:
                own = self._kept(build(case, own.reach, tolerance, self.comm, own))
            except InputError:  # too large
                break
        return own, _doubt(solver, tolerance, "Use --model fem if that sensor matters.")

    def _first(self, case: Case, reach: Reach, insisted: bool) -> Surrogate:
        try:
            return self._kept(build(case, reach, self.tolerance, self.comm))
        except InputError:
            # The flow may be steady at the case's own rate, and not at a higher one.
            if insisted or not 0 < case.channel.flow_rate < reach.flow_rates[1]:
                raise
        slower: Span = default_reach(case).flow_rates[0], case.channel.flow_rate
        return self._kept(build(case, replace(reach, flow_rates=slower), self.tolerance, self.comm))

    def _agreed[T](self, work: Callable[[], T]) -> T:
        comm = self.comm or world()
        return comm.bcast(on_root(comm, work)) if comm and comm.size > 1 else work()

    def _found(self, case: Case, asked: Reach | None) -> Surrogate | None:
        """The finest of those that serve. A damaged one is left to be built again."""

        def search() -> Surrogate | None:
            serving = []
            for path in sorted(cache_folder().glob(f"surrogates/{_digest(chamber_keys(case))}-*.npz")):
                with suppress(InputError):
                    own = read_surrogate(path, whole=False)
                    if own.grade <= self.tolerance and (own.reach.holds(asked) if asked else not own.reach.lacks(case)):
                        serving.append((own.grade, path))
            for _, path in sorted(serving):
                with suppress(InputError):
                    return load(path)
            return None

        return self._agreed(search)

    def _kept(self, own: Surrogate) -> Surrogate:
        def keep() -> Surrogate:
            folder = cache_folder() / "surrogates"
            path = folder / f"{_digest(own.chamber)}-{_digest([own.grade, vars(own.reach)])}.npz"
            try:
                write_surrogate(path, own)
            except InputError as error:
                logging.getLogger("flowsense").info("The reduction was not cached: %s", error)
                return own
            make_room(path, _CACHE_BYTES)
            return load(path)

        return self._agreed(keep)


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps([VERSION, _RECIPE, content], sort_keys=True).encode()).hexdigest()[:16]

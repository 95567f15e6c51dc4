"""flowsense: simulate biosensor arrays in flow, and read concentrations from them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flowsense.data.options import ReadOptions
    from flowsense.data.reader import read_data
    from flowsense.fem.options import FemOptions
    from flowsense.fitting import calibrate, design, estimate, estimate_each
    from flowsense.model.case import Case
    from flowsense.model.errors import FlowsenseWarning, InputError, SolveError
    from flowsense.model.read_case import load_case
    from flowsense.model.response import Response
    from flowsense.simulation import compare, load_response, simulate
    from flowsense.storage import save_case

__version__ = "0.1.0"
__all__ = [
    "Case",
    "FemOptions",
    "FlowsenseWarning",
    "InputError",
    "ReadOptions",
    "Response",
    "SolveError",
    "calibrate",
    "compare",
    "design",
    "estimate",
    "estimate_each",
    "load_case",
    "load_response",
    "read_data",
    "save_case",
    "simulate",
]

# Names load on first use, so that `flowsense --help` does not wait for NumPy.
_HOMES = {
    "data.options": ("ReadOptions",),
    "data.reader": ("read_data",),
    "fem.options": ("FemOptions",),
    "fitting": ("calibrate", "design", "estimate", "estimate_each"),
    "model.case": ("Case",),
    "model.errors": ("FlowsenseWarning", "InputError", "SolveError"),
    "model.read_case": ("load_case",),
    "model.response": ("Response",),
    "simulation": ("compare", "load_response", "simulate"),
    "storage": ("save_case",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"flowsense.{module}"), name)
    raise AttributeError(f"module 'flowsense' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""What the positive scheme costs in accuracy, and how far SUPG undershoots."""

import warnings

from benchmarks.problems.cases import reference
from flowsense import FemOptions, FlowsenseWarning, simulate
from flowsense.model.response import range_error


def main() -> None:
    """Run the benchmark, and print its figures."""
    warnings.simplefilter("ignore", FlowsenseWarning)
    for name in ("ics_1e-8_10ul", "langmuir_wash"):
        case, curves = reference(name)
        for scheme, tolerance in (("supg", 1e-3), ("positive", 1e-3), ("positive", 1e-4)):
            response = simulate(case, tolerance=tolerance, fem=FemOptions(scheme=scheme))
            error, info = range_error(response.values, curves).max(), response.info
            print(
                f"{name:14} {scheme:9} tolerance {tolerance:g}: error {error:.1e}, "
                f"lowest {info['min_concentration']:.2g}, "
                f"{info['solve_seconds']:.2g} s, mass balance {info['mass_balance_error']:.0e}"
            )


if __name__ == "__main__":
    main()

"""Named surface chemistries, written as a case's [surface] table."""

from typing import Any

# The forward and reverse constants of the ion channel switch's three kinds of reaction.
_CAPTURE = ("4e6 1/(M*s)", "1.1e-4 1/s")
_CROSSLINK = ("5e-10 cm^2/(molecule*s)", "8e-3 1/s")
_DIMERISE = ("4e-10 cm^2/(molecule*s)", "1e-2 1/s")
_EMPTY = "0 mol/m^2"


def _two_steps(initial: dict[str, str], *steps: tuple[str, str, str]) -> dict[str, Any]:
    """Return a [surface] table from initial densities, and each step's equation, forward and reverse constant.

    Every species that starts at zero holds one molecule of analyte, so their sum is the bound mass.
    """
    bound = [name for name, density in initial.items() if density == _EMPTY]
    reactions = [
        {"equation": equation, "forward": forward, "reverse": reverse, "names": [f"ka{number}", f"kd{number}"]}
        for number, (equation, forward, reverse) in enumerate(steps, 1)
    ]
    return {"signal": dict.fromkeys(bound, 1), "initial": initial, "reactions": reactions}


PRESETS: dict[str, dict[str, Any]] = {
    # The paper gives no constants. These are fitted to its published tables, not measured.
    "ics": {
        "signal": "D",
        "initial": {
            "B": "1.6e11 molecule/cm^2",
            "C": "9e7 molecule/cm^2",
            "D": "equilibrium",
            "S": "1.5e7 molecule/cm^2",
            **dict.fromkeys(("W", "X", "Y", "Z"), _EMPTY),
        },
        "reactions": [
            {"equation": equation, "forward": forward, "reverse": reverse}
            for equation, (forward, reverse) in (
                ("A + B <-> W", _CAPTURE),
                ("A + C <-> X", _CAPTURE),
                ("W + C <-> Y", _CROSSLINK),
                ("X + B <-> Y", _CROSSLINK),
                ("C + S <-> D", _DIMERISE),
                ("A + D <-> Z", _CAPTURE),
                ("X + S <-> Z", _DIMERISE),
            )
        ],
    },
    # Round values of the size found for antibodies, there to be overridden or calibrated.
    "langmuir": {
        "signal": "W",
        "initial": {"B": "1e-8 mol/m^2", "W": _EMPTY},
        "reactions": [
            {
                "equation": "A + B <-> W",
                "forward": "1e6 1/(M*s)",
                "reverse": "1e-2 1/s",
                "names": ["ka", "kd"],
            }
        ],
    },
    "two_site": _two_steps(
        {"B1": "5e-9 mol/m^2", "B2": "5e-9 mol/m^2", "W1": _EMPTY, "W2": _EMPTY},
        ("A + B1 <-> W1", "1e6 1/(M*s)", "1e-2 1/s"),
        ("A + B2 <-> W2", "1e5 1/(M*s)", "1e-3 1/s"),
    ),
    "bivalent": _two_steps(
        {"B": "1e-8 mol/m^2", "W1": _EMPTY, "W2": _EMPTY},
        ("A + B <-> W1", "1e6 1/(M*s)", "1e-2 1/s"),
        ("W1 + B <-> W2", "1e6 m^2/(mol*s)", "1e-3 1/s"),
    ),
    "two_state": _two_steps(
        {"B": "1e-8 mol/m^2", "W1": _EMPTY, "W2": _EMPTY},
        ("A + B <-> W1", "1e6 1/(M*s)", "1e-2 1/s"),
        ("W1 <-> W2", "1e-2 1/s", "1e-3 1/s"),
    ),
}

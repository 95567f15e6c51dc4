"""Random assays with several solutes, changing flow, mobile species, currents and a chemistry for each sensor."""

from typing import Any

import numpy as np

from flowsense import Case, load_case

KINDS = ("competition", "sandwich", "incubation", "mobile", "electrodes", "rate")


def wide_case(seed: int) -> Case:
    """Seeds go through the kinds in turn. Any kind may have a rise time, and a second sensor of its own."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]

    def draw(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def pulse(start: float, stop: float, level: float) -> list[dict[str, str]]:
        return [{"from": f"{start} s", "concentration": f"{level} M"}, {"from": f"{stop} s", "concentration": "0 M"}]

    def binding(equation: str) -> dict[str, str]:
        return {"equation": equation, "forward": f"{draw(1e4, 1e7)} 1/(M*s)", "reverse": f"{draw(1e-4, 0.1)} 1/s"}

    def diffusivity() -> str:
        return f"{draw(3e-11, 5e-10)} m^2/s"

    length, end, rate = draw(0.05, 0.3) if kind in KINDS[3:5] else draw(0.3, 2), draw(100, 600), draw(3, 60)
    count, sites, empty = int(rng.integers(1, 4)), draw(1e-9, 4e-8), "0 mol/m^2"
    flow: dict[str, Any] = {"rate": f"{rate} uL/min"}
    analyte: dict[str, Any] = {"diffusivity": diffusivity(), "inlet": pulse(0, 0.5 * end, draw(1e-10, 3e-7))}
    surface: dict[str, Any] = {
        "signal": "W",
        "initial": {"B": f"{sites} mol/m^2", "W": empty, "V": empty},
        "reactions": [binding("A + B <-> W")],
    }
    solutes: dict[str, Any] = {}
    if kind == "competition":
        start = rng.choice([0, 0.3, 0.6]) * end
        solutes["I"] = {"diffusivity": diffusivity(), "inlet": pulse(start, start + 0.3 * end, draw(1e-9, 1e-6))}
        surface["reactions"].append(binding("I + B <-> V"))
        surface["signal"] = rng.choice(np.array(["V", {"W": 1, "V": draw(0.01, 1)}]))
    elif kind == "sandwich":
        solutes["L"] = {"diffusivity": diffusivity(), "inlet": pulse(0.55 * end, 0.85 * end, draw(3e-9, 3e-7))}
        surface["reactions"].append(binding("L + W <-> V"))
        surface["signal"] = rng.choice(np.array(["V", {"W": 1, "V": 4}]))
    elif kind == "incubation":
        steps = ((0, rate), (draw(0.03, 0.3), rate * rng.choice([0, 0, 0.05])), (rng.uniform(0.4, 0.7), draw(3, 100)))
        if full := rng.random() < 0.3:
            analyte["initial"] = analyte["inlet"][0]["concentration"]
        flow = {
            "program": [
                {"from": f"{share * end} s", "rate": f"{step_rate} uL/min"} for share, step_rate in steps[full:]
            ]
        }
    elif kind == "mobile":
        surface["diffusivity"] = {name: f"{draw(1e-13, 1e-10)} m^2/s" for name in ("B", "W")[: rng.integers(1, 3)]}
    elif kind == "electrodes":
        count, end = 2, draw(2, 30)
        analyte = {"diffusivity": f"{draw(3e-10, 2e-9)} m^2/s", "concentration": "1 mM"}
        analyte |= {"initial": "1 mM"} if rng.random() < 0.6 else {}
        solutes["P"] = {"diffusivity": f"{draw(3e-10, 2e-9)} m^2/s"}
        one_way = [{"equation": "A -> P + W", "forward": f"{draw(1e-5, 0.1)} m/s"}]
        surface["reactions"] = [*one_way, {"equation": "P -> A + W", "forward": "0 m/s"}]
        surface |= {"signal": {"rate": "W"}, "sensor_2": {"f1": "0 m/s", "f2": f"{draw(1e-5, 0.1)} m/s"}}
    else:
        surface["signal"] = {"rate": "W"}
    if rng.random() < 0.4:
        flow["rise_time"] = f"{end * draw(1e-3, 3e-2)} s"
    if count > 1 and kind != "electrodes" and rng.random() < 0.5:
        densities = {"B": f"{sites * draw(0.2, 5) * (rng.random() > 0.25)} mol/m^2"}
        surface["sensor_2"] = {"initial": densities, "f1": f"{draw(1e4, 1e7)} 1/(M*s)"}
    gap = length * draw(0.2, 1) * (rng.random() > 0.15)
    return load_case(
        {
            "format": 1,
            "chamber": {"height": f"{draw(30, 150)} um", "width": f"{draw(0.5, 2)} mm"},
            "sensors": {
                "count": count,
                "start": f"{draw(0.2, 1)} mm",
                "length": f"{length} mm",
                "spacing": f"{gap} mm",
            },
            "flow": flow,
            "analyte": analyte,
            "solutes": solutes,
            "surface": surface,
            "time": {"end": f"{end} s", "interval": f"{end / 100} s"},
        }
    )

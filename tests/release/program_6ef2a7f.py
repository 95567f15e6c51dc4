"""A program written against release 6ef2a7f, which uses every public name, argument and flag that it offered.

It runs all of program.py, and then what this release added. 6ef2a7f.json is its output under that release, so neither
is ever edited. Run it in an empty folder, with any of program.py's commands to skip.
"""

import contextlib
import json
import re
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
from program import columns, command, keys, use_commands, use_functions

import flowsense as fs

CHIP = """
format = 1
chamber = { height = "80 um", width = "0.3 mm", length = "0.6 mm" }
sensors = { spots = [{ along = ["0.2 mm", "0.4 mm"], across = ["-0.05 mm", "0.05 mm"] }] }
flow = { rate = "1 uL/min" }
analyte = { diffusivity = "1e-10 m^2/s", concentration = "20 nM" }
surface = { preset = "langmuir", ka = "2e5 1/(M*s)", kd = "0.02 1/s" }
time = { end = "120 s", interval = "2 s" }
"""
FILM = """
format = 1
flow = { transport_coefficient = "8e-6 m/s" }
surface = { preset = "langmuir", ka = "1e6 1/(M*s)", kd = "0.01 1/s", initial = { B = "1e-8 mol/m^2" } }
time = { end = "240 s", interval = "2 s" }
signal = { unit = "RU" }
fit = { flow_rate = "5 uL/min" }
[analyte]
molar_mass = "50 kDa"
inlet = [{ from = "0 s", concentration = "10 nM" }, { from = "120 s", concentration = "0 nM" }]
"""
RU = 5e10
TREATING = "--reference Fc1 --blank '0 nM' --window 0 230 --tolerance 0.01"
COMMANDS = {
    "init": [
        "--from wt.csv --out wt.toml",
        "--from one.csv --concentrations '10 nM' --time-column t --time-unit s --time-zero '0 s' --signal-unit RU "
        "--curves 1 --sensors 1 --decimal point --encoding utf-8 --out one.toml",
        "--from one.xlsx --sheet run --samples one_sheet.csv --out book.toml",
    ],
    "mesh": ["chip.toml --tolerance 0.1 --out chip.msh"],
    "reduce": [
        "chip.toml --out chip.npz --tolerance 0.1 --flow-bounds '0.5 uL/min' '2 uL/min' "
        "--diffusivity-bounds '8e-11 m^2/s' '1.2e-10 m^2/s'"
    ],
    "simulate": [
        "chip.toml --tolerance 0.1 --fields 60 --out chip_fem",
        "chip.toml --surrogate chip.npz --tolerance 0.1 --out chip_projected",
    ],
    "design": [
        "chip.toml --surrogate chip.npz --tolerance 0.1 --snr-db 30 --samples 50 --fit-gain --offsets baseline "
        "--mask '1 s' --out chip_design"
    ],
    "calibrate": [
        f"film.toml plate.csv --fit ka kd --starts 1 --split --local B --align --no-carry-over {TREATING} --out plate",
        "film.toml wt.csv --fit ka --starts 1 --no-split --no-align --carry-over --out carried",
        "chip.toml chip_projected/response.csv --surrogate chip.npz --tolerance 0.1 --fit ka --starts 1 --out chip_fit",
        "film.toml steady.csv --out steady",
    ],
    "estimate": [
        f"film.toml plate.csv --local B --align --no-carry-over {TREATING} --out unknowns",
        "film.toml wt.csv --carry-over --no-align",
        "film.toml rates.csv --samples rates_sheet.csv --free ka kd B --diffusivity-error 0.05 --out free",
        "chip.toml chip_projected/response.csv --surrogate chip.npz --tolerance 0.1 --fit delay",
    ],
}


def write_table(name, curves):
    times = np.arange(0, 241, 2.0)
    table = np.column_stack((times, *curves.values()))
    np.savetxt(name, table, delimiter=",", header=",".join(["time [s]", *curves]), comments="")


def write_files():
    Path("chip.toml").write_text(CHIP)
    Path("film.toml").write_text(FILM)
    film, rng = fs.load_case("film.toml"), np.random.default_rng(1)

    def curve(nanomolar, case=film):
        clean = fs.simulate(case.with_concentration(nanomolar * 1e-6), "projected").values[:, 0] * RU
        return clean + rng.normal(0, 0.1, len(clean))

    write_table("wt.csv", {f"wt {level} nM [RU]": curve(level) for level in (5, 40)})
    plate = {
        f"{sample} {cell} {level} nM [RU]": curve(level if cell == "Fc2" else 0)
        for sample in ("wt", "mutant")
        for cell in ("Fc1", "Fc2")
        for level in (0, 5, 40)
    }
    write_table("plate.csv", plate)
    fast = replace(film, transport=replace(film.transport, coefficient=8e-6 * np.cbrt(20)))
    write_table("rates.csv", {"slow [RU]": curve(10), "fast [RU]": curve(10, fast)})
    Path("rates_sheet.csv").write_text("curve,flow rate [uL/min]\nslow,5\nfast,100\n")
    steady = "".join(f"{level},{500 * level / (10 + level):.1f}\n" for level in (1, 3, 10, 30, 100))
    Path("steady.csv").write_text("concentration [nM],response [RU]\n" + steady)

    rows = np.column_stack((film.times, curve(10))).tolist()
    Path("one.csv").write_text("t,well\n" + "".join(f"{time},{value}\n" for time, value in rows))
    Path("one_sheet.csv").write_text("curve,concentration\nwell,10 nM\n")
    book = openpyxl.Workbook()
    book.active.title = "run"
    for row in (["time [s]", "well [RU]"], *rows):
        book.active.append(row)
    book.save("one.xlsx")


def use_added_commands(seen):
    for name, lines in COMMANDS.items():
        # The flags are those in the first column of the help, since its prose names other commands' too.
        rows = re.findall(r"(?m)^\W+(?:[A-Z-]+ )?((?:--[a-z][a-z-]+ +)+)", command(f"{name} --help"))
        seen.setdefault(f"{name} flags", set()).update(" ".join(rows).split())
        seen.setdefault(f"{name} flags used", {"--json"}).update(re.findall(r"--[a-z][a-z-]+", " ".join(lines)))
        for number, line in enumerate(lines, 1):
            seen[f"added: {name} --json, call {number}"] = keys(json.loads(command(f"{name} {line} --json")))
    for folder in (path for path in sorted(Path().rglob("*")) if path.is_dir()):
        seen[f"added: {folder}/"] = {path.name for path in folder.glob("[!.]*")}
    for path in sorted(Path().rglob("*.json")):
        seen[f"added: {path}"] = keys(json.loads(path.read_text()))
    for path in sorted(Path().glob("*/**/*.csv")):
        seen[f"added: {path}"] = columns(path)


def use_added_functions(seen):
    chip, film = fs.load_case("chip.toml"), fs.load_case("film.toml")
    bounds = {"flow_bounds": ("0.5 uL/min", "2 uL/min"), "diffusivity_bounds": ("8e-11 m^2/s", "1.2e-10 m^2/s")}
    results = {"reduce": fs.reduce(case=chip, out="api.npz", tolerance=0.1, **bounds)}
    stored = {"surrogate": "api.npz", "tolerance": 0.1}
    response = fs.simulate(chip, **stored)
    treating = {"reference": "Fc1", "blank": "0 nM", "window": (0, 230), "local": ["B"], "align": True}
    treating |= {"carry_over": False, "tolerance": 0.01}
    results |= {
        "simulate on a chip": response,
        "design on a chip": fs.design(
            chip, snr_db=30, samples=50, fit_gain=True, offsets=["baseline"], mask="1 s", **stored
        ),
        "estimate on a chip": fs.estimate(chip, response, fit=["delay"], **stored),
        "calibrate on a chip": fs.calibrate(chip, response, fit=["ka"], starts=1, **stored),
        "calibrate a plate": fs.calibrate(film, "plate.csv", fit=["ka", "kd"], starts=1, split=True, **treating),
        "estimate_each of a plate": fs.estimate_each(film, "plate.csv", **treating),
        "estimate without standards": fs.estimate(
            film, "rates.csv", samples="rates_sheet.csv", free=["ka", "kd", "B"], diffusivity_error=0.05
        ),
    }
    fs.save_report(result=results["calibrate a plate"], path="report.html", command="my script")
    assert "my script" in Path("report.html").read_text()
    by_sheet = fs.case_from_data(data="one.xlsx", samples="one_sheet.csv")
    by_list = fs.case_from_data(data="one.xlsx", concentrations=["10 nM"])
    assert abs(by_sheet.concentration / 1e-5 - 1) < 1e-9 and abs(by_list.concentration / 1e-5 - 1) < 1e-9
    assert abs(results["estimate on a chip"].concentration / 2e-5 - 1) < 0.02
    assert abs(results["estimate without standards"].concentration / 1e-5 - 1) < 0.05
    assert all(abs(sample.derived["KD"].value / 1e-5 - 1) < 0.2 for sample in results["calibrate a plate"].results)
    seen |= {f"added: {name} result": keys(result) for name, result in results.items()}


if __name__ == "__main__":
    found = {}
    use_commands(found, skipped=sys.argv[1:])
    use_functions(found)
    Path("added").mkdir()
    with contextlib.chdir("added"):
        write_files()
        use_added_commands(found)
        use_added_functions(found)
    lines = (f" {json.dumps(topic)}: {json.dumps(sorted(names))}" for topic, names in found.items())
    print("{\n" + ",\n".join(lines) + "\n}")

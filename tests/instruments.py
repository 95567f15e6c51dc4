"""Small runs of one-to-one binding in closed form, and the files that instruments would write for them."""

import base64
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np

FILES = Path(__file__).parent / "files"
KA, KD = 1e5, 1e-2


def occupancy(times, nanomolar, contact=120.0, ka=KA, kd=KD, start=0.0):
    """The share of sites that is bound, from the share `start` at time 0."""
    rate = ka * nanomolar * 1e-9 + kd
    full = 1 - kd / rate
    risen = full + (start - full) * np.exp(-rate * np.clip(times, 0, contact))
    return risen * np.exp(-kd * (np.maximum(times - contact, 0) + np.minimum(times, 0)))


def tip_steps(nanomolar, rng, capacity=1.0, sample="Ag", ligand="mAb", kd=KD, loaded=True):
    """(type, well, nM, times, values) of one cycle, with a loaded baseline, a drift and a jump at dissociation."""
    times = np.arange(0, 420, 0.5)
    values = loaded * (1.5 * np.clip((times - 20) / 40, 0, 1) + capacity * occupancy(times - 120, nanomolar, kd=kd))
    values += -2e-4 * times + 0.05 * (times >= 240) * (nanomolar > 0) + rng.normal(0, 1e-3, len(times))
    plan = (("BASELINE", "PBS", None), ("LOADING", ligand, 100 * loaded), ("BASELINE", "PBS", None))
    plan += (("ASSOC", sample, nanomolar), ("DISASSOC", "PBS", None))
    edges = np.searchsorted(times, [0, 20, 60, 120, 240, 420])
    return [(*step, times[a:b], values[a:b]) for step, a, b in zip(plan, edges, edges[1:], strict=False)]


def frd(sensor, cycles, role="LIGAND", by_mass=False):
    def samples(tag, values):
        text = base64.encodebytes(np.asarray(values, "<f4").tobytes()).decode()
        return f'<{tag} Points="{len(values)}">{text}</{tag}>'

    def step(kind, well, level, times, values, offset):
        mass, molar = (level, None) if by_mass else (None, level)
        return (
            f"<Step><CommonData><SampleID>{escape(well)}</SampleID>"
            f"<Concentration>{-1 if mass is None else mass}</Concentration>"
            "<ConcentrationUnits>µg/ml</ConcentrationUnits><MolecularWeight>-1</MolecularWeight>"
            f"<MolarConcentration>{-1 if molar is None else molar}</MolarConcentration>"
            f"<MolarConcUnits>nM</MolarConcUnits></CommonData><StepType>{kind}</StepType>"
            f"<ActualTime>{0.5 * len(times)}</ActualTime>"
            f"{samples('AssayXData', times + offset)}{samples('AssayYData', values)}</Step>"
        )

    steps = "\n".join(step(*stay, 420 * k) for k, cycle in enumerate(cycles) for stay in cycle)
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<ExperimentResults><ExperimentInfo>'
        f"<SensorName>{sensor}</SensorName><SensorRole>{role}</SensorRole></ExperimentInfo>"
        f"<KineticsData>{steps}</KineticsData></ExperimentResults>"
    )


def octet_folder(folder="octet", samples=(("Ag", KD),), by_mass=False):
    """Sensor D1 sees buffer. Capacities are 0.8, 1 and 1.2 nm."""
    (folder := Path(folder)).mkdir()
    rng = np.random.default_rng(0)
    for k, level in enumerate((400, 100, 25, 0)):
        cycles = [tip_steps(level, rng, 0.8 + 0.2 * k, sample, kd=kd) for sample, kd in samples]
        (folder / f"run_{k + 1:03}.frd").write_text(frd(f"{'ABCD'[k]}1", cycles, by_mass=by_mass), "utf-8")
    return folder


def gator_folder(folder="gator"):
    """Channel 4 sees buffer, and channel 5 has no ligand."""
    (folder := Path(folder)).mkdir()
    rng, wells = np.random.default_rng(1), {}
    for k, level in enumerate((400, 100, 25, 0, 400), 1):
        steps = tip_steps(level, rng, loaded=k < 5)
        times, values = (np.concatenate([step[n] for step in steps]) for n in (3, 4))
        rows = "".join(f"{y:.6f},{t:g},48000,False\n" for t, y in zip(times + 1e-3, values, strict=True))
        (folder / f"Assay_1_Channel{k}.csv").write_text("FinalValue,Time,SMax\n" + rows)
        wells |= {8 + k: f"5,{30 * (k < 5)},150,{200 * (k < 5)},,mAb", 24 + k: f"1,{level / 20},50,{level},,Ag"}
    lines = "".join(f"Well{n}={wells.get(n, '4,-1,-1,-1,,')}\n" for n in range(1, 97))
    (folder / "Setting.ini").write_text(f"[SampleKinetics]\n{lines}ConcentrationUnit=UgMl\nMolarConcentrationUnit=NM\n")
    steps = "Step1=0,0,20,0\nStep2=1,20,60,1\nStep3=2,60,120,0\nStep4=3,120,240,2\nStep5=2,240,420,3\n"
    (folder / "ExperimentStep.ini").write_text(f"[Experiment]\nNum=1\n[Experiment1]\n{steps}Num=5\n")
    return folder


def carterra_rows(spots, levels=(6.25, 25, 100, 400), spacing=3.0, seed=0):
    """A header and a row for each curve. Spot k has a kd of k / 500 per s."""
    rng, times = np.random.default_rng(seed), np.arange(-30, 300, spacing)
    rows = [["Label", *(f"{axis}{k + 1}" for k in range(len(times)) for axis in "XY")]]
    for spot in range(1, spots + 1):
        for level in levels:
            values = 100 * occupancy(times, level, kd=spot / 500) + rng.normal(0, 0.2, len(times))
            pairs = np.column_stack((times, values)).round(3).ravel().tolist()
            rows.append([f"[Spot {spot}-Ag {level} nM] [NotFitted]", *pairs])
    return rows


def write_rows(path, rows):
    Path(path).write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return path

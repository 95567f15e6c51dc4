"""Several single cycles in one Biacore export."""

import numpy as np
import pytest

import flowsense as fs
from benchmarks.studies.switches import bound

TIMES = np.arange(-20.0, 700, 2)
SPANS = [(0, 90), (150, 240), (300, 390)]
LEVELS = (10, 40, 160)  # nM


def calibrated(path, off_rates):
    """Calibrate an export with one cycle for each sample, given with its kd in 1/s. Each ka is 1e5 /(M s)."""
    rng = np.random.default_rng(0)
    injections = [(*span, level * 1e-9) for span, level in zip(SPANS, LEVELS, strict=True)]
    headings, columns = [], []
    for cycle, (sample, kd) in enumerate(off_rates, 3):
        headings += [f"Run 1; Fc 2-1; Cy {cycle}; {sample}; Conc 10 40 160 nM_{axis}" for axis in "XY"]
        columns += [TIMES, 50 * bound(TIMES, injections, 1e5, kd) + rng.normal(0, 0.1, len(TIMES))]
    np.savetxt(path, np.column_stack(columns), delimiter="\t", header="\t".join(headings), comments="")
    return fs.calibrate(fs.case_from_data(path, injections=SPANS), path, starts=1)


def test_each_named_sample_gets_its_constants(tmp_path):
    plate = calibrated(tmp_path / "run.txt", [("wt", 2e-3), ("mutant", 8e-3)])
    found = {sample.name: sample.derived["KD"].value for sample in plate.results}
    assert found == pytest.approx({"wt": 20e-6, "mutant": 80e-6}, rel=0.02)


def test_repeated_cycles_stay_together_and_list_their_levels(tmp_path):
    found = calibrated(tmp_path / "run.txt", [("wt", 2e-3), ("wt", 2e-3)])
    assert "Standards: 10 nM to 160 nM in 3 injections, 10 nM to 160 nM in 3 injections." in found.notes

"""Runs that share a folder of results keep each result whole, at once or in turn."""

import errno
import fcntl
import json
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import meshio
import numpy as np
import pytest
from support import RELEASED, WASH, command, command_line, make_case, wait_until

import flowsense as fs
from flowsense.formats.stored.earlier import new_result
from flowsense.formats.stored.folder_lock import holding
from flowsense.workbench.api.compare import COMPARABLE_MODELS
from flowsense.workbench.campaigns.plan import load_plan
from flowsense.workbench.campaigns.store import open_store
from flowsense.workbench.commands import init

OUT = Path("out")
# What each command writes, as the releases saw it.
KINDS = {
    name: sorted(RELEASED[f"{name}/"])
    for name in ("simulate", "projected", "calibrate", "added: plate", "added: steady", "estimate", "design", "demo")
} | {
    "reproduce": sorted(RELEASED["reproduce/"]),
    "campaign": sorted(RELEASED["campaign/"]),
    "compare": sorted(RELEASED["compare/"] | {f"{model}.csv" for model in COMPARABLE_MODELS}),
    "compare, refused": ["comparison.json", "comparison.png", "fem.csv"],
}


def write_result(names, label):
    with new_result(OUT, names):
        for name in names:
            (OUT / name).write_text(label)


def results_by_label():
    found = {}
    for path in OUT.rglob("*"):
        if path.is_file():
            found.setdefault(path.read_text(), set()).add(path)
    return found


def assert_whole(written):
    found = results_by_label()
    assert found.keys() == written.keys()
    for label, paths in found.items():
        assert sorted(path.name for path in paths) == written[label]
        assert len({path.parent for path in paths}) == 1


def without_locks(monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)


@pytest.mark.parametrize("seed", range(4))
def test_results_of_any_kinds_in_any_order_stay_whole(seed):
    kinds = np.random.default_rng(seed).choice(list(KINDS), 40)
    written = {f"{number} {kind}": KINDS[kind] for number, kind in enumerate(kinds)}
    for label, names in written.items():
        write_result(names, label)
    assert_whole(written)


def test_results_that_share_no_name_stand_together():
    for kind in ("demo", "projected", "design", "calibrate"):
        write_result(KINDS[kind], kind)
    assert not (OUT / "earlier").exists()


@pytest.mark.filterwarnings("error::UserWarning", "ignore::flowsense.FlowsenseWarning")
@pytest.mark.parametrize("failure", [None, errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_results_that_are_written_at_once_stay_whole_with_or_without_locks(failure, monkeypatch):
    if failure:
        without_locks(monkeypatch, failure)
    written = {f"{number} {kind}": KINDS[kind] for number in range(2) for kind in KINDS}
    with ThreadPoolExecutor(6) as threads:
        list(threads.map(write_result, written.values(), written))
    assert_whole(written)


@pytest.mark.parametrize("has_locks", [True, False])
def test_a_killed_holder_lets_go(has_locks, monkeypatch):
    program = f"""
import pathlib, time
from flowsense.formats.stored import folder_lock
folder_lock._has_locks = lambda folder: {has_locks}
with folder_lock.holding(pathlib.Path("out")):
    pathlib.Path("held").touch()
    time.sleep(100)
"""
    with subprocess.Popen([sys.executable, "-c", program]) as holder:
        try:
            wait_until(Path("held").exists, holder)
        finally:
            holder.kill()
    if not has_locks:
        without_locks(monkeypatch, errno.ENOLCK)
    with holding(OUT, refusal="still held"):
        pass
    assert list(OUT.iterdir()) == []


def test_a_move_that_fails_halfway_is_undone(monkeypatch):
    write_result(KINDS["calibrate"], "first")
    rename = Path.rename

    def failing_rename(path, target):
        if path.name == "curves.csv":
            raise PermissionError(errno.EACCES, "Permission denied")
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", failing_rename)
    with pytest.raises(fs.InputError, match="cannot be moved aside"):
        write_result(KINDS["calibrate"], "second")
    assert_whole({"first": KINDS["calibrate"]})


def at_level(nanomolar):
    return make_case(WASH, analyte={"diffusivity": "6e-11 m^2/s", "concentration": f"{nanomolar} nM"})


def assert_each_run_is_kept(count):
    folders = [path.parent for path in OUT.rglob("run.json")]
    stored = [fs.load_response(folder) for folder in folders]
    assert len({json.dumps(response.info["case"]) for response in stored}) == len(folders) == count
    for response in stored:
        again = fs.simulate(fs.load_case(response.info["case"]), "projected")
        assert np.abs(response.values - again.values).max() < 0.05 * np.ptp(again.values)
    return folders


def test_threads_that_simulate_into_one_folder():
    with ThreadPoolExecutor(3) as threads:
        list(threads.map(lambda level: fs.simulate(at_level(level), "projected", out=OUT), (1, 3, 9)))
    assert_each_run_is_kept(3)


def test_a_refused_run_leaves_no_folder():
    with pytest.raises(fs.InputError, match="--fields"):
        fs.simulate(at_level(1), fem=fs.FemOptions(fields=(1e9,)), out="new/out")
    assert list(Path().iterdir()) == []


@pytest.mark.slow
def test_fem_runs_at_once_keep_their_frames_on_one_rank_and_on_two():
    flags = ("--out", OUT, "--tolerance", 0.03, "--checkpoint-seconds", 0, "--fields")
    for level in (1, 9):
        fs.save_case(at_level(level), f"{level}.toml")
    with subprocess.Popen(command_line("simulate", "1.toml", *flags, 50)) as first:
        command("simulate", "9.toml", *flags, 50, ranks=2)
    assert first.returncode == 0
    for folder in assert_each_run_is_kept(2):
        level = fs.load_case(fs.load_response(folder).info["case"]).concentration
        frame = meshio.read(folder / "fields/bulk_0000.vtu")
        assert frame.point_data["A"].max() == pytest.approx(level, rel=0.1)
    assert not list(OUT.rglob(".*"))


def test_a_stored_model_is_kept_when_another_takes_its_name():
    fs.reduce(at_level(1), OUT / "model.npz")
    first = (OUT / "model.npz").read_bytes()
    fs.reduce(at_level(1), OUT / "model.npz", tolerance=0.01)
    assert (OUT / "earlier/1/model.npz").read_bytes() == first != (OUT / "model.npz").read_bytes()


def test_init_does_not_overwrite_what_appeared_while_it_worked(monkeypatch):
    def overtaken(_name):
        Path("case.toml").write_text("the other run's")
        return "ours"

    monkeypatch.setattr(init, "template_text", overtaken)
    with pytest.raises(fs.InputError, match="already exists"):
        init.run()
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("case.toml", "the other run's")]


@pytest.fixture
def plan():
    fs.save_case(at_level(1), "case.toml")
    Path("campaign.toml").write_text('format = 1\ncase = "case.toml"\n[grid]\nflow.rate = ["20 uL/min"]')
    return load_plan(Path("campaign.toml"))


def test_a_resumed_campaign_keeps_a_report_that_was_written_meanwhile(plan):
    with open_store(OUT, plan, restart=False) as store:
        store.write(0, {"status": "ok"})
    for label in ("first", "second"):
        write_result(KINDS["calibrate"], label)
    with open_store(OUT, plan, restart=False) as store:
        assert store.pending() == []
    assert results_by_label()["second"] == {OUT / "earlier/2" / name for name in KINDS["calibrate"]}


def test_a_running_campaign_refuses_another_and_makes_other_commands_wait(plan, caplog, monkeypatch):
    monkeypatch.setattr("flowsense.formats.stored.folder_lock._PATIENCE", 0.05)
    writer = threading.Thread(target=write_result, args=(KINDS["design"], "design"))
    with open_store(OUT, plan, restart=False):
        writer.start()
        with pytest.raises(fs.InputError, match="another campaign"), open_store(OUT, plan, restart=False):
            pass
        while "Waiting for another run" not in caplog.text:
            writer.join(0.01)
            assert writer.is_alive()
        assert not (OUT / "design.json").exists()
    writer.join()
    assert (OUT / "design.json").exists()

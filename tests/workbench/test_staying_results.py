"""What stays in a folder of results keeps its mesh, and a folder that comes and goes can still be held."""

from pathlib import Path

import pytest

import flowsense as fs
from flowsense.formats.stored import folder_lock
from flowsense.formats.stored.earlier import new_result
from flowsense.formats.stored.linked_files import links_in

OUT = Path("out")
CALIBRATION = ["calibration.json", "calibrated.toml", "report.html"]


def calibrate(mesh):
    with new_result(OUT, CALIBRATION):
        (OUT / "calibration.json").write_text("{}")
        (OUT / "calibrated.toml").write_text(f'[chamber]\nmesh = "{mesh}"\n')
        (OUT / "report.html").touch()


@pytest.mark.filterwarnings("ignore:Earlier results")
@pytest.mark.parametrize("mesh_moves", [False, True])
def test_a_case_that_stays_keeps_the_mesh_it_was_written_with(mesh_moves):
    OUT.mkdir()
    mesh = (OUT / "mesh.msh" if mesh_moves else Path("mesh.msh")).absolute()
    mesh.write_text("first")
    calibrate(mesh)
    mesh.write_text("second")
    names = ["mesh.msh"] if mesh_moves else ["estimate.json", "report.html"]
    with new_result(OUT, names, [] if mesh_moves else [OUT / "calibrated.toml"]):
        pass
    calibrate(mesh)
    (link,) = links_in(OUT / "earlier/2/calibrated.toml")
    assert link.target.read_text() == "first"


@pytest.mark.parametrize("error", [FileNotFoundError, FileExistsError])
def test_a_folder_that_another_run_removes_and_remakes_is_held(monkeypatch, error):
    errors = [error(), error()]

    def has_locks(folder):
        if errors:
            raise errors.pop()
        return True

    monkeypatch.setattr(folder_lock, "_has_locks", has_locks)
    with folder_lock.holding(OUT):
        assert OUT.is_dir()


def test_a_folder_that_can_never_be_made_is_refused():
    OUT.symlink_to("nowhere/at/all")
    with pytest.raises(fs.InputError, match="cannot be written"), folder_lock.holding(OUT):
        pass

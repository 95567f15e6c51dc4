"""A cache that cannot be written, in whole or in part, still serves, and machine code is kept by architecture."""

import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from flowsense.numerics.runtime import cache

PROGRAM = """
import logging, platform, sys
import ufl
from flowsense.fem.compilation import abstract_domain, compile_all
from flowsense.numerics.runtime.cache import remembered
from flowsense.numerics.runtime.jit import compiled
logging.getLogger("flowsense").setLevel(logging.INFO)
logging.getLogger("flowsense").addHandler(logging.StreamHandler())
FACTOR = int(sys.argv[1])
@compiled
def scale(value: float):
    return FACTOR * value
assert scale(1.0) == FACTOR
compile_all({"area": FACTOR * ufl.dx(abstract_domain("triangle"))})
for _ in range(2):
    assert remembered("numbers", str(FACTOR), lambda: print("made") or bytes(FACTOR)) == bytes(FACTOR)
"""
# Root gives up its right to write anywhere.
AS_A_USER = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"] if os.getuid() == 0 else []


@pytest.mark.slow
@pytest.mark.skipif(bool(AS_A_USER) and not shutil.which("setpriv"), reason="root can write anywhere")
def test_a_read_only_cache_serves_what_it_has_and_the_rest_is_made():
    Path("program.py").write_text(PROGRAM)
    Path("temporary").mkdir()

    def run(factor, **variables):
        environment = os.environ | {"FLOWSENSE_CACHE": "cache", "TMPDIR": str(Path("temporary").absolute())}
        line = [*AS_A_USER, sys.executable, "-B", "program.py", str(factor)]
        done = subprocess.run(line, env=environment | variables, capture_output=True, text=True, timeout=200)
        assert done.returncode == 0, done.stderr
        return done.stdout.count("made"), "Compiling" in done.stderr, done.stderr.count("temporary")

    assert run(2) == (1, True, 0)
    subprocess.run(["chmod", "-R", "a-w", "cache"], check=True)
    try:
        assert run(2, CC="false") == (0, False, 1)
        assert run(3) == (1, True, 1)
    finally:
        subprocess.run(["chmod", "-R", "u+w", "cache"], check=True)
    assert not list(Path("temporary").glob("flowsense*"))


def test_only_intact_entries_are_taken_from_a_folder_whose_lock_cannot_be_had(tmp_path):
    folder = tmp_path / "code"
    (folder / "lock").mkdir(parents=True)
    for entry in ("good", "bad"):
        (folder / f"{entry}.so").write_text("code")
        cache.seal(folder, entry)
    (folder / "bad.so").write_text("damaged")
    with cache.checked_folder(folder, lambda _: ("good", "bad")) as usable:
        assert [path.name for path in usable.glob("*.so")] == ["good.so"]
    assert (folder / "bad.so").read_text() == "damaged"


def test_an_entry_is_made_once_where_its_subfolder_cannot_be(monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path)
    (tmp_path / "shelf").touch()
    assert [cache.remembered("shelf", "key", lambda made=made: made) for made in (b"first", b"again")] == [b"first"] * 2


def test_machine_code_is_kept_by_architecture(monkeypatch, tmp_path):
    import ufl

    from flowsense.fem import compilation
    from flowsense.numerics.runtime import numba_backend
    from flowsense.numerics.runtime.jit import compiled

    @compiled
    def double(value: float):
        return 2 * value

    monkeypatch.setattr(compilation, "cache_folder", lambda: tmp_path)
    kernel_folders = set()
    for machine in (platform.machine(), "another"):
        monkeypatch.setattr(platform, "machine", lambda machine=machine: machine)
        kernel_folders.add(numba_backend._entry_folder(double, (1.0,)))
        compilation.compile_all({"area": 1 * ufl.dx(compilation.abstract_domain("triangle"))})
    assert len(kernel_folders) == len(list(tmp_path.glob("ffcx/*.so"))) == 2

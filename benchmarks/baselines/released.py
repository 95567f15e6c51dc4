"""The release, installed beside main from the git history."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

RELEASE = "9294cf1"
ROOT = Path(__file__).resolve().parents[2]


@contextmanager
def installed(main: bool = False) -> Iterator[dict[str, str]]:
    """Yields the variables under which this Python imports the release, or else main's last commit."""
    pins = subprocess.check_output(["git", "show", f"{RELEASE}:constraints.txt"], cwd=ROOT, text=True).split()
    # Only the release needs numba, and that needs its own llvmlite.
    more = [pin for pin in pins if pin.startswith(("numba==", "llvmlite==")) and not main]
    source = f"git+{ROOT.as_uri()}" + ("" if main else f"@{RELEASE}")
    with tempfile.TemporaryDirectory() as folder:
        install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", folder]
        subprocess.run([*install, source, *more], check=True, capture_output=True)
        yield os.environ | {"PYTHONPATH": folder}

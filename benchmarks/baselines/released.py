"""A commit of flowsense, installed from the git history beside the checkout."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

FIRST_RELEASE = "9294cf1"
LAST_RELEASE = "6ef2a7f"
ROOT = Path(__file__).resolve().parents[2]


@contextmanager
def installed(commit: str) -> Iterator[dict[str, str]]:
    """Yield the environment under which this Python imports that commit as flowsense, and today's benchmarks."""
    revision = subprocess.check_output(["git", "rev-parse", commit], cwd=ROOT, text=True).strip()
    with tempfile.TemporaryDirectory() as folder:
        install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", folder]
        subprocess.run([*install, f"git+{ROOT.as_uri()}@{revision}"], check=True, capture_output=True)
        # A safe path keeps the current folder, which may be the checkout, from coming first.
        yield os.environ | {"PYTHONPATH": f"{folder}{os.pathsep}{ROOT}", "PYTHONSAFEPATH": "1"}

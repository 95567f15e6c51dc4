"""The manual's commands and snippets, run as typed."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

import flowsense as fs
from flowsense.workbench.cli import app

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


NUMBER = re.compile(r"-?\d+(?:\.(\d+))?(?:e([-+]?\d+))?")


def shows(shown, printed):
    """Whether a printed line starts with the shown words, and with its numbers but for their last digits."""
    if not " ".join(NUMBER.sub("#", printed).split()).startswith(" ".join(NUMBER.sub("#", shown).split())):
        return False
    for ours, theirs in zip(NUMBER.finditer(shown), NUMBER.finditer(printed), strict=False):
        last = 10.0 ** (int(ours[2] or 0) - len(ours[1])) if ours[1] else 0
        if float(theirs[0]) != pytest.approx(float(ours[0]), rel=0.01, abs=5 * last):
            return False
    return True


def follow(text):
    """Run a page's blocks in order, and return what they print.

    A block of TOML is saved under the name above it. A block of text right under a command shows what that prints.
    """
    Path("examples").symlink_to(ROOT / "examples")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    printed = []
    for block in re.finditer(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        (kind, content), above = block.groups(), text[: block.start()].rstrip().rpartition("\n")[2]
        if kind == "toml":
            Path(re.findall(r"`(\S+\.toml)`", above)[-1]).write_text(content)
        elif kind in ("sh", "python"):
            # These tests run under make, in the environment that the first lines set up.
            content = re.sub(r"(?m)^make ", f"make --dry-run -C '{ROOT}' ", content)
            content = content.replace("source .venv/bin/activate", "")
            line = ["bash", "-ec", content] if kind == "sh" else [sys.executable, "-c", content]
            done = subprocess.run(line, env=environment, capture_output=True, text=True)
            printed.append(done.stdout + done.stderr)
            assert done.returncode == 0, content + printed[-1]
            assert "warning" not in done.stderr.lower()
        elif above == "```":
            for shown in content.splitlines():
                assert any(shows(shown, line) for line in printed[-1].splitlines()), f"{shown}\n{printed[-1]}"
    return "".join(printed)


def path_of_tutorial(heading):
    return (ROOT / "docs" / "tutorial.md").read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]


def test_readme():
    printed = follow((ROOT / "README.md").read_text())
    assert "flowsense demo" in printed
    low, high = map(float, re.search(r"95% interval ([\d.]+) pM to ([\d.]+) pM", printed).groups())
    assert low < 10 < high


def test_the_tutorial_designs_a_chip():
    follow(path_of_tutorial("Design a chip"))
    assert Path("results/simulate/field.png").exists()
    assert Path("results/design/design.png").exists()


def test_the_tutorial_fits_an_export():
    printed = follow(path_of_tutorial("Fit an export"))
    assert float(re.search(r"\ntight +5 +(\S+)", printed)[1]) == pytest.approx(5, rel=0.01)
    assert float(re.search(r"well B +([\d.]+) nM", printed)[1]) == pytest.approx(42, rel=0.01)
    assert Path("results/calibrate/report.html").exists()


def test_links_lead_somewhere():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name}: {name}"
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
                anchors = [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]
                assert anchor in anchors, f"{page.name}: {name}#{anchor}"


def test_every_flag_and_public_name_is_in_the_manual(capsys):
    manual = "".join(page.read_text() for page in PAGES)
    flags = set()
    for command in (name for name in app if not name.startswith("-")):
        app([command, "--help"], exit_on_error=False)
        flags |= set(re.findall(r"--[a-z][a-z-]+", capsys.readouterr().out))
    assert {"--snr-db", "--mesh-unit"} <= flags
    assert [name for name in (*sorted(flags), *fs.__all__) if name not in manual] == []


def test_every_module_that_the_architecture_names_exists():
    modules = [path.as_posix() for path in ROOT.glob("[!.]*/**/*.py")]
    named = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs" / "architecture.md").read_text())
    assert len(named) > 20
    assert [name for name in named if not any(module.endswith(f"/{name}") for module in modules)] == []

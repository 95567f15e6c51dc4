"""From an Octet's files to a report, against pykingenie's fits; and how a plate's cost grows with its curves.

The peer is installed into a scratch environment, unless its Python is given as the argument.
"""

import contextlib
import io
import statistics
import subprocess
import sys
import tempfile
import time
import venv
from pathlib import Path

from benchmarks.timing.measure import process, timed
from flowsense.workbench.cli import app

ROOT = Path(__file__).resolve().parents[2]
OCTET = ROOT.parent / "shared" / "measured" / "octet"
PEER = """
import sys, time, pathlib, pykingenie
tips = pykingenie.OctetExperiment("run")
tips.read_sensor_data(sorted(map(str, pathlib.Path(sys.argv[1]).glob("*.frd"))))
tips.align_association(tips.sensor_names)
tips.align_dissociation(tips.sensor_names)
tips.subtraction(tips.sensor_names[:7], tips.sensor_names[7])
fits = pykingenie.KineticsAnalyzer()
fits.add_experiment(tips, "run")
fits.merge_ligand_conc_df()
fits.init_fittings()
fits.generate_fittings(fits.combined_ligand_conc_df)
started = time.perf_counter()
fits.submit_steady_state_fitting()
fits.submit_kinetics_fitting()
print(time.perf_counter() - started)
"""


def run(*arguments: object) -> None:
    """Run a command in this process, silently."""
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        app(list(map(str, arguments)), exit_on_error=False)


def calibrate(folder: Path, case: Path, data: Path, *flags: str) -> None:
    """Run `calibrate`, with its results in a new folder."""
    run("calibrate", case, data, "--out", tempfile.mkdtemp(dir=folder), *flags)


def against_peer(folder: Path) -> None:
    """Time the way from the Octet's files to a report, beside pykingenie's fits."""
    python = Path(sys.argv[1]) if sys.argv[1:] else folder / "peer" / "bin" / "python"
    if not python.exists():
        venv.create(folder / "peer", with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "pykingenie==1.0.14"], check=True)
    run("init", "--from", OCTET, "--out", case := folder / "octet.toml")
    calibrate(folder, case, OCTET)
    rounds = []
    for _ in range(5):
        started = time.perf_counter()
        fits = float(subprocess.run([python, "-c", PEER, OCTET], capture_output=True, check=True).stdout.split()[-1])
        script, ours = time.perf_counter() - started, timed(lambda: calibrate(folder, case, OCTET), 1)[1]
        rounds.append((fits, script, ours, process("-m", "flowsense", "calibrate", case, OCTET)[1]))
    fits, script, ours, command = map(statistics.median, zip(*rounds, strict=True))
    print(f"Disk to report {ours:.2f} s, the peer's fits alone {fits:.2f} s: {ours / fits:.2f}")
    print(f"The whole command {command:.2f} s, the peer's whole script {script:.2f} s: {command / script:.2f}")


def plates(folder: Path) -> None:
    """Time plates of 38 curves and of 384."""
    sys.path.insert(0, str(ROOT / "tests"))
    from instruments import FILES, carterra_rows, write_rows

    rows = carterra_rows(48, (3.125, 6.25, 12.5, 25, 50, 100, 200, 400), spacing=1.0)
    alike = [
        rows[0],
        *(row for seed in range(48) for row in carterra_rows(1, (3, 6, 12, 25, 50, 100, 200, 400), 1.0, seed)[1:]),
    ]
    for name, table, flags in (("8 curves a sample", rows, ()), ("one sample, --local B", alike, ("--local", "B"))):
        seconds = []
        for count in (38, 384):
            data = write_rows(folder / f"{count}.csv", table[: count + 1])
            seconds.append(
                timed(lambda data=data, flags=flags: calibrate(folder, FILES / "case.toml", data, *flags))[1]
            )
        print(
            f"{name}: 38 curves {seconds[0]:.2f} s, 384 curves {seconds[1]:.2f} s: {seconds[1] / seconds[0]:.1f} times"
        )


def main() -> None:
    """Run the benchmark, and print its figures."""
    with tempfile.TemporaryDirectory() as scratch:
        if OCTET.exists():
            against_peer(Path(scratch))
        else:
            print("The public Octet run is not in ../shared/measured, so the peer is left out.")
        plates(Path(scratch))


if __name__ == "__main__":
    main()

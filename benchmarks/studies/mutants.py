"""Break `estimation` in one way at a time, and see that the tests notice. Exits with 1 if a break goes unnoticed.

Each break is made in memory, as its module loads. Run this from the checkout.
"""

import subprocess
import sys
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import CodeType

ROOT = Path(__file__).resolve().parents[2]
#: The module, the text that is replaced and its replacement, and words that choose the tests to run.
MUTANTS = [
    ("noise", "return max(self.plain, self.cov", "return self.plain or max(self.plain, self.cov", "hold_under_slow"),
    ("noise", "if len(starts) > 2:", "if False:", "all_sensors_share"),
    ("noise", "_TRIM = 0.055", "_TRIM = 1e-9", "pays_little"),
    ("noise", "np.log(stretch).sum(axis=0) + fitted", "np.log(stretch).sum(axis=0)", "dense_algebra"),
    (
        "covariance",
        "self._own = covariance(coloured)",
        "self._own = covariance(coloured := self._variance * np.eye(len(logs)))",
        "widen_for_drift",
    ),
    ("covariance", "if np.abs(path).max() < 0.01 or", "if half < WIDEST or", "only_from_below"),
    ("covariance", "if earlier and held:", "if False:", "second_calibration"),
    ("covariance", "np.vstack((-gains", "np.vstack((gains", "second_calibration"),
    ("search", "[origin, *_SCATTER * _scattered(starts - 1, len(origin), seed)]", "[origin]", "scattered_starts"),
    ("search", "(problem.natural(), _SCATTER), (", "(found.logs, 0), (", "however_poor"),
    ("calibrator", "if _doubtful(rough, found, case):", "if False:", "however_poor"),
    ("constants", "if value > 0 else (high, low)", "if value else (high, low)", "however_poor"),
    ("standards", "np.ptp(own.data.without_offsets(own.data.values))", "np.ptp(own.data.values)", "raw_baselines"),
    ("parameter_profile", "while others.size and", "while False and", "curved_valley"),
    ("ranges", "for x in minima[1:]:", "for x in ():", "both_sides"),
    ("ranges", "strict = 1 - (1 - self.level) / 10", "strict = self.level", "a_little_worse"),
    ("ranges", "off = 0.5 * self.tolerance", "off = 0 * self.tolerance", "models_tolerance"),
    ("ranges", "extra = variance_along(", "extra = 0 * variance_along(", "allows_for_a_calibration"),
    ("table", "while x < HIGHEST - 1e-9:", "while False:", "past_a_plateau"),
    ("table", "for entry, _ in self.nodes.values())", "for entry, _ in [self.nodes[self.knots[-1]]])", "hook"),
    ("valleys", "or self._doubt(x) < share * self._sigma", "or True", "both_sides"),
    ("concentration", "            stated = None\n", "", "stated_noise"),
    ("concentration", "gap @ gap > 100 *", "gap @ gap > 1e9 *", "both_sides"),
    ("levels", "tail = (1 + level) / 2", "tail = level", "pays_little"),
    ("observations", 'if name == "drift" else', "if False else", "free_drift"),
    ("misfit", "TOLERATED = 0.01", "TOLERATED = 0.001", "against_the_signal"),
    ("misfit", "likeliest = max(", "likeliest = min(", "likely_cause"),
    ("readings", "*gains, *self._offsets]", "*gains]", "predicts_what"),
    ("readings", "*gains, *self._offsets]", "*self._offsets]", "predicts_what"),
    ("readings", "injection_time(case, times) * case", "times * case", "buffer_does_not"),
    ("readings", " + ((products[1:] / information) ** 2).sum(axis=0)", "", "allows_for_a_calibration"),
    ("design", "(int(falls.argmax()) + 1,", "(99,", "stops_rising"),
    ("design", "DETECTION = 3.29", "DETECTION = 3.0", "closed_form"),
    ("paper", "return int(np.log(low / concentration) // np.log(self.alpha)) + 2", "return 99", "stops_rising"),
    ("flow_search", "    if flow_rates:\n        k, gap", "    if False:\n        k, gap", "beats_its_neighbours"),
    ("monte_carlo", "        errors += rng", "        0 * rng", "allows_for_a_calibration"),
]
FILES = [f"tests/test_{name}.py" for name in ("noise", "hook", "misfit", "calibration_intervals", "design")]


def run_broken(module: str, old: str, new: str, chosen: str) -> int:
    """pytest's exit code, in this process."""
    import pytest

    path, get_code = ROOT / "estimation" / f"{module}.py", SourceFileLoader.get_code
    if path.read_text().count(old) != 1:
        raise ValueError(f"{path.name} no longer has one '{old}'. Bring the mutant up to date.")
    broken = compile(path.read_text().replace(old, new), path, "exec")

    def load(loader: SourceFileLoader, name: str) -> CodeType | None:
        return broken if Path(loader.path).resolve() == path else get_code(loader, name)

    SourceFileLoader.get_code = load
    return pytest.main(["-x", "-q", "--tb=no", "-k", chosen, *(str(ROOT / name) for name in FILES)])


def main() -> None:
    if sys.argv[1:2] == ["--one"]:
        # Python's own exit code for an exception is pytest's for a failed test.
        sys.exit(10 + run_broken(*MUTANTS[int(sys.argv[2])]))
    chosen, missed = [int(own) for own in sys.argv[1:]] or range(len(MUTANTS)), 0
    for number in chosen:
        done = subprocess.run([sys.executable, __file__, "--one", str(number)], capture_output=True, text=True)
        verdict = {11: "caught", 10: "MISSED"}.get(done.returncode, f"BROKEN: {(done.stdout + done.stderr)[-300:]}")
        missed += verdict != "caught"
        print(
            f"{number:2} {MUTANTS[number][0]:18} {' '.join(MUTANTS[number][1].split())[:60]:60} {verdict}", flush=True
        )
    print(f"{len(chosen) - missed} of {len(chosen)} breaks were caught.")
    sys.exit(missed > 0)


if __name__ == "__main__":
    main()

"""The closed-form binding that scores protocols, and the schedules that it is fitted under."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from flowsense.estimation.data.run import Run
from flowsense.estimation.protocol.binding import filled_share
from flowsense.estimation.protocol.schedule import Schedule
from flowsense.estimation.protocol.sensorgrams import bin_runs
from flowsense.model.response import Curve


@pytest.mark.parametrize("seed", range(6))
def test_the_closed_form_follows_the_rate_equation(seed):
    rng = np.random.default_rng(seed)
    edges, times = np.array([0.0, 10, 70, 100, 160]), np.linspace(0, 300, 151)
    on_rates = np.array([0, 0.1, 0, 1, 0]) * 10 ** rng.uniform(-2, 0.5)
    kd, damkohler, initial = 10 ** rng.uniform(-3, -0.5), [0, 0.1, 1, 3, 10, 30][seed], rng.uniform(0, 0.5)

    def rate(time, filled):
        on_rate = on_rates[np.searchsorted(edges, time, "right") - 1]
        return (on_rate * (1 - filled) - kd * filled) / (1 + damkohler * (1 - filled))

    exact = solve_ivp(rate, (0, 300), [initial], t_eval=times, rtol=1e-8, atol=1e-10, max_step=5).y[0]
    numbers = np.array([damkohler]) if damkohler else None
    found = filled_share(times, edges[None], on_rates[None, None], np.array([[kd]]), numbers, initial)
    assert found[0, 0] == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize(
    ("switches", "periodic", "contacts", "settings"),
    [
        ([5, 65, 124, 184, 243, 303], True, "equal", [5, 119, 60]),
        ([0, 1, 10, 12, 20, 24], True, "free", [0, 10, 1, 2, 4]),
        ([200, 260, 260, 320, 320], True, "stairs", [200, 60]),
        ([0, 30, 100, 130, 400, 430], False, "equal", [0, 100, 400, 30]),
    ],
)
def test_a_schedule_has_only_the_settings_that_an_operator_chose(switches, periodic, contacts, settings):
    schedule = Schedule.through(switches, periodic, contacts)
    assert schedule.settings == pytest.approx(settings, abs=1e-9)
    assert schedule.switches == pytest.approx(switches, abs=1e-9)


def test_only_the_gaps_of_most_curves_count_and_a_slower_clock_makes_none():
    times = np.concatenate((np.arange(0, 100, 0.5), np.arange(100, 600, 5.0)))

    def run(*gaps):
        kept = times[~np.any([(times > first) & (times < last) for first, last in gaps], axis=0)]
        return Run("run", (Curve("run", kept, np.sin(kept / 50)),))

    runs = [run((19, 22), (59, 62)), run((19, 22), (59, 62), (80, 90)), run((19, 22), (59, 62))]
    assert bin_runs(runs).gaps.tolist() == [[19, 22], [59, 62]]

"""Advancing a reduced model from where another run ended."""

import numpy as np
import pytest
from support import WASH, error, make_case

from flowsense.numerics.forecast.forecast import forecast
from flowsense.reduced.engine.blocks import one_compartment
from flowsense.reduced.engine.integrate import Integrator


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_two_parts_equal_the_whole(share):
    case = make_case(WASH)
    integrator = Integrator(one_compartment([1e-5], [2e-6]), case, forecast(case, case.end), 1e-6, sensitivity=True)
    times, cut = case.times, int(share * len(case.times))
    whole = integrator.advance(integrator.start, times)
    first = integrator.advance(integrator.start, times[:cut])
    second = integrator.advance(first.end, times[cut:], keep_steps=True)

    assert (first.end.time, second.end.time) == (times[cut - 1], times[-1])
    for parts, expected in zip(np.concatenate((first.signals, second.signals), axis=1), whole.signals, strict=True):
        assert error(parts, expected) < 1e-4
    assert error(second.trace.at(times[cut:]), second.signals[0]) < 1e-9
    # A state is not used up.
    assert np.array_equal(integrator.advance(first.end, times[cut:]).signals, second.signals)

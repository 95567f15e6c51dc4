import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from flowsense.estimation.scalar import minimum, root
from flowsense.reduced.rectangle.elements import splines

SHAPES = [lambda x: x, lambda x: x**3, math.expm1, lambda x: math.tanh(50 * x), np.sign, np.cbrt]


def counted(function, calls):
    return lambda x: calls.append(x) or function(x)


@given(st.sampled_from(SHAPES), st.floats(-2, 3), st.sampled_from([(-2, 3), (3, -2)]))
def test_a_root_is_found_in_no_more_steps_than_twice_bisections(shape, place, ends):
    found = root(counted(lambda x: shape(x - place), calls := []), *ends, 1e-8)
    assert found == pytest.approx(place, abs=1.1e-8) and len(calls) < 60


@given(st.sampled_from([abs, np.square, lambda x: x**4, lambda x: math.expm1(x) ** 2]), st.floats(-3, 4))
def test_a_minimum_is_found_inside_or_at_an_end(shape, place):
    value, found = minimum(counted(lambda x: shape(x - place), calls := []), -2, 3, 1e-8)
    assert found == pytest.approx(np.clip(place, -2, 3), abs=2e-7) and value == shape(found - place)
    assert len(calls) < 90 and -2 < min(calls) < max(calls) < 3


def test_smooth_functions_take_few_steps():
    root(counted(math.cos, calls := []), 0, 2, 1e-8)
    minimum(counted(math.cos, more := []), 2, 4, 1e-8)
    assert len(calls) < 10 and len(more) < 12


def test_splines_are_scipys():
    knots, places = np.array([0, 0, 0, 0, 0, 0.01, 0.3, 0.5, 1, 1, 1, 1, 1]), np.linspace(0, 0.999, 50)
    theirs = BSpline(knots, np.eye(8), 4)
    assert splines(knots, 4, places) == pytest.approx(np.array([theirs(places), theirs(places, nu=1)]), abs=1e-11)

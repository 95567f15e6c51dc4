import numpy as np
import pytest
from scipy.interpolate import BSpline

from flowsense.reduced.rectangle.elements import splines


def test_splines_are_scipys():
    knots, places = np.array([0, 0, 0, 0, 0, 0.01, 0.3, 0.5, 1, 1, 1, 1, 1]), np.linspace(0, 0.999, 50)
    theirs = BSpline(knots, np.eye(8), 4)
    assert splines(knots, 4, places) == pytest.approx(np.array([theirs(places), theirs(places, nu=1)]), abs=1e-11)

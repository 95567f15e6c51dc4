import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import kinetics_of, make_case

from flowsense.numerics.grading import graded_nodes
from flowsense.numerics.kinetics import dense
from flowsense.numerics.kinetics import mass_action as kinetics
from flowsense.numerics.stepping import bdf


@given(st.integers(1, 12), st.integers(0, 1000))
def test_inversion_with_pivoting(size, seed):
    matrix = np.random.default_rng(seed).normal(size=(size, size))
    matrix[0, 0] *= size == 1
    inverse = matrix.copy()
    dense.invert(inverse)
    assert inverse @ matrix == pytest.approx(np.eye(size), abs=1e-9)


def test_jacobians_match_differences():
    network = kinetics_of(make_case().network, units=[1e-8], length=1e-4)
    state = np.random.default_rng(0).uniform(0.5, 2, 9)

    def rates(x):
        kinetics.rates(network, x[None, :8].copy(), x[None, 8:].copy(), out := np.empty((1, 9)))
        return out[0]

    differences = [(rates(state + h) - rates(state - h)) / 2e-4 for h in 1e-4 * np.eye(9)]
    kinetics.jacobians(network, state[None, :8], state[None, 8:], exact := np.empty((1, 9, 9)))
    assert exact[0] == pytest.approx(np.array(differences), abs=1e-11)


@given(st.integers(1, 5), st.floats(0.2, 10))
def test_a_rescaled_history_holds_the_same_polynomial(order, factor):
    polynomial = np.polynomial.Polynomial(np.arange(1, order + 2))

    def differences(step):
        values = polynomial(step * np.arange(-order, 1))
        return np.array([[np.diff(values, k)[-1]] for k in range(order + 1)])

    history = differences(0.1)
    bdf.rescale(history, order, factor)
    assert history == pytest.approx(differences(0.1 * factor), rel=1e-8, abs=1e-11)


@given(st.floats(1e-5, 0.1), st.floats(0.2, 2), st.floats(0.02, 2))
def test_grids_keep_their_ends_and_sizes(first, growth, largest):
    nodes = graded_nodes(2.0, 3.0, (first, growth), None, largest)
    sizes = np.diff(nodes)
    assert (nodes[0], nodes[-1]) == (2.0, 3.0)
    assert 0 < sizes[0] < 1.25 * first
    assert sizes.min() > 0 and sizes.max() < 1.15 * largest

"""The bookkeeping of variable-order, variable-step BDF, shared by the PDE and the reduced models.

A history holds backward differences at a constant step h: row j is the j-th difference of the state.
A step of order k solves y = base + c f(y), with c = h / harmonic(k). `policy` chooses h and k.
"""

import numpy as np

from ..runtime.jit import compiled

MAX_ORDER = 5
ROWS = MAX_ORDER + 3


@compiled
def harmonic(order: int) -> float:
    total = 0.0
    for j in range(order):
        total += 1 / (j + 1)
    return total


@compiled
def predict(history: np.ndarray, order: int, predicted: np.ndarray, base: np.ndarray) -> None:
    for i in range(len(base)):
        predicted[i] = base[i] = history[0, i]
    for j in range(1, order + 1):
        weight = 1.0 - harmonic(j) / harmonic(order)
        for i in range(len(base)):
            predicted[i] += history[j, i]
            base[i] += weight * history[j, i]


@compiled
def accept(history: np.ndarray, order: int, predicted: np.ndarray, state: np.ndarray) -> None:
    for i in range(len(state)):
        correction = state[i] - predicted[i]
        history[order + 2, i] = correction - history[order + 1, i]
        history[order + 1, i] = correction
    for j in range(order, 0, -1):
        for i in range(len(state)):
            history[j, i] += history[j + 1, i]
    for i in range(len(state)):
        history[0, i] = state[i]


@compiled
def interpolation_weights(order: int, offset: float, out: np.ndarray) -> None:
    """The weights of the history's rows for the state `offset` steps after the newest one."""
    out[0] = 1.0
    for j in range(1, order + 1):
        out[j] = out[j - 1] * (offset + j - 1) / j


@compiled
def sample(
    rows: np.ndarray, order: int, time: float, step: float, times: np.ndarray, done: int, out: np.ndarray
) -> int:
    """Interpolate the history `rows` to each of `times[done:]` up to `time`. Returns how many are now done."""
    weights = np.zeros(ROWS)
    while done < len(times) and times[done] <= time:
        interpolation_weights(order, (times[done] - time) / step, weights)
        for i in range(out.shape[1]):
            out[done, i] = 0.0
            for j in range(order + 1):
                out[done, i] += weights[j] * rows[j, i]
        done += 1
    return done


@compiled
def rescale(history: np.ndarray, order: int, factor: float) -> None:
    """Re-express the history at a step `factor` times as long."""
    # Row m starts as the interpolant m new steps back, and is then differenced into the m-th difference.
    change = np.zeros((order + 1, order + 1))
    for m in range(order + 1):
        interpolation_weights(order, -m * factor, change[m])
    for level in range(1, order + 1):
        for m in range(order, level - 1, -1):
            for j in range(order + 1):
                change[m, j] = change[m - 1, j] - change[m, j]
    # The m-th difference draws only on rows m and up, so this can go in place.
    for m in range(1, order + 1):
        for i in range(history.shape[1]):
            history[m, i] *= change[m, m]
        for j in range(m + 1, order + 1):
            for i in range(history.shape[1]):
                history[m, i] += change[m, j] * history[j, i]


@compiled
def distance(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> float:
    """The weighted sum of squares of x - y, over the entries that have a weight."""
    total = 0.0
    for i in range(len(weights)):
        total += ((x[i] - y[i]) * weights[i]) ** 2
    return total


@compiled
def _squared_error(history: np.ndarray, row: int, weights: np.ndarray) -> float:
    total = 0.0
    for i in range(len(weights)):
        total += (history[row, i] * weights[i]) ** 2
    return total / row**2


@compiled
def neighbour_errors(history: np.ndarray, order: int, weights: np.ndarray) -> tuple[float, float, float]:
    """Squared local errors of the last step, had it been of one order less, the same, and one more."""
    return (
        _squared_error(history, order, weights),
        _squared_error(history, order + 1, weights),
        _squared_error(history, order + 2, weights),
    )

"""The bookkeeping of variable-order, variable-step BDF, shared by FEM and the reduced models.

A history is an array [row, entry of the state]. It holds backward differences at a constant step h: row j is the j-th
difference of the state, so row 0 is the state itself. A step of order k solves y = base + c f(y), with
c = h / harmonic(k). `step_control` chooses h and k.
"""

import numpy as np

from ..runtime.jit import compiled

#: BDF of order 6 is stable in too narrow a wedge to be of use, and higher orders are unstable.
MAX_ORDER = 5
#: The rows of a history: differences 0 to the order, and two more that estimate this order's error and the next one's.
ROWS = MAX_ORDER + 3


@compiled
def harmonic(order: int) -> float:
    """Return 1 + 1/2 + ... + 1/order."""
    total = 0.0
    for j in range(order):
        total += 1 / (j + 1)
    return total


@compiled
def predict(history: np.ndarray, order: int, predicted: np.ndarray, base: np.ndarray) -> None:
    """Fill `predicted` with the state extrapolated by one step, and `base` with the known part of that step."""
    for i in range(len(base)):
        predicted[i] = base[i] = history[0, i]
    for j in range(1, order + 1):
        weight = 1.0 - harmonic(j) / harmonic(order)
        for i in range(len(base)):
            predicted[i] += history[j, i]
            base[i] += weight * history[j, i]


@compiled
def accept(history: np.ndarray, order: int, predicted: np.ndarray, state: np.ndarray) -> None:
    """Move the history on by one step, which was `predicted` and then solved to give `state`."""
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
    """Fill `out[:order + 1]` with the weights of the history's rows for the state `offset` steps after the newest."""
    out[0] = 1.0
    for j in range(1, order + 1):
        out[j] = out[j - 1] * (offset + j - 1) / j


@compiled
def sample(
    history: np.ndarray, order: int, time: float, step: float, times: np.ndarray, done: int, out: np.ndarray
) -> int:
    """Interpolate a history that ends at `time` to each of `times[done:]` that it has reached.

    The values go into the matching rows of `out`, which is [time, entry]. Returns how many rows are now filled.
    """
    while done < len(times) and times[done] <= time:
        offset = (times[done] - time) / step
        for i in range(out.shape[1]):
            out[done, i] = history[0, i]
        weight = 1.0
        for j in range(1, order + 1):
            weight = weight * (offset + j - 1) / j
            for i in range(out.shape[1]):
                out[done, i] += weight * history[j, i]
        done += 1
    return done


@compiled
def rescale(history: np.ndarray, order: int, factor: float) -> None:
    """Re-express the history, in place, at a step `factor` times as long."""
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
def squared_distance(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> float:
    """Return the sum of squares of (first - second) * weights. Entries past the end of `weights` do not count."""
    total = 0.0
    for i in range(len(weights)):
        term = (first[i] - second[i]) * weights[i]
        total += term * term
    return total


@compiled
def _squared_error(history: np.ndarray, row: int, weights: np.ndarray) -> float:
    """Return the squared local error of the order `row - 1`, which is the row's difference divided by `row`."""
    total = 0.0
    for i in range(len(weights)):
        term = history[row, i] * weights[i]
        total += term * term
    return total / (row * row)


@compiled
def neighbour_errors(history: np.ndarray, order: int, weights: np.ndarray) -> tuple[float, float, float]:
    """Return the squared local errors of the last step, had it been of one order less, the same, and one more."""
    return (
        _squared_error(history, order, weights),
        _squared_error(history, order + 1, weights),
        _squared_error(history, order + 2, weights),
    )

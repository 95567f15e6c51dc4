"""Small dense matrices in compiled code. At these sizes a LAPACK call costs more than the work."""

import numpy as np

from ..runtime.jit import compiled


@compiled
def copy(source: np.ndarray, out: np.ndarray) -> None:
    given, flat = source.reshape(source.size), out.reshape(out.size)
    for i in range(len(flat)):
        flat[i] = given[i]


@compiled
def multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """Four rows of `right` at a time, since it is the traffic to `out` that takes the time."""
    inner, width = right.shape
    for i in range(len(out)):
        row = out[i]
        for j in range(width):
            row[j] = 0.0
        for k in range(0, inner - 3, 4):
            a, b, c, d = left[i, k], left[i, k + 1], left[i, k + 2], left[i, k + 3]
            for j in range(width):
                row[j] += a * right[k, j] + b * right[k + 1, j] + c * right[k + 2, j] + d * right[k + 3, j]
        for k in range(inner - inner % 4, inner):
            a = left[i, k]
            for j in range(width):
                row[j] += a * right[k, j]


@compiled
def invert(matrix: np.ndarray) -> None:
    """Gauss-Jordan with row pivoting, in place."""
    n = len(matrix)
    swaps = np.zeros(n, np.int64)
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if abs(matrix[i, k]) > abs(matrix[best, k]):
                best = i
        swaps[k] = best
        pivot, matrix[best, k] = 1.0 / matrix[best, k], 1.0
        row = matrix[k]
        for j in range(n):
            row[j], matrix[best, j] = matrix[best, j], row[j]
        for j in range(n):
            row[j] *= pivot
        for i in range(n):
            weight = matrix[i, k]
            if i != k and weight != 0.0:
                other = matrix[i]
                other[k] = 0.0
                for j in range(n):
                    other[j] -= weight * row[j]
    for k in range(n - 1, -1, -1):
        for i in range(n):
            matrix[i, k], matrix[i, swaps[k]] = matrix[i, swaps[k]], matrix[i, k]

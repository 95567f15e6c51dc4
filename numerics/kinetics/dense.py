"""Small dense matrices in compiled code. At these sizes a LAPACK call costs more than the work."""

import numpy as np

from ..runtime.jit import compiled


@compiled
def copy(source: np.ndarray, out: np.ndarray) -> None:
    """Copy an array into another of the same size, whatever their shapes. It compiles far sooner than `out[:] =`."""
    for i in range(out.size):
        out.flat[i] = source.flat[i]


@compiled
def multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with the matrix product of `left` and `right`."""
    inner, width = right.shape
    for i in range(len(out)):
        for j in range(width):
            out[i, j] = 0.0
        # Four rows of `right` at a time, since it is the traffic to `out` that takes the time.
        for k in range(0, inner - 3, 4):
            w0, w1, w2, w3 = left[i, k], left[i, k + 1], left[i, k + 2], left[i, k + 3]
            for j in range(width):
                out[i, j] += w0 * right[k, j] + w1 * right[k + 1, j] + w2 * right[k + 2, j] + w3 * right[k + 3, j]
        for k in range(inner - inner % 4, inner):
            weight = left[i, k]
            for j in range(width):
                out[i, j] += weight * right[k, j]


@compiled
def invert(matrix: np.ndarray) -> None:
    """Replace a square matrix by its inverse, by Gauss-Jordan elimination with row pivoting."""
    size = len(matrix)
    pivot_rows = np.empty(size, np.int64)
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if abs(matrix[i, k]) > abs(matrix[best, k]):
                best = i
        pivot_rows[k] = best
        reciprocal = 1.0 / matrix[best, k]
        matrix[best, k] = 1.0
        if best != k:
            for j in range(size):
                matrix[k, j], matrix[best, j] = matrix[best, j], matrix[k, j]
        for j in range(size):
            matrix[k, j] *= reciprocal
        for i in range(size):
            weight = matrix[i, k]
            if i != k and weight != 0.0:
                matrix[i, k] = 0.0
                for j in range(size):
                    matrix[i, j] -= weight * matrix[k, j]
    # Swapping the matrix's rows has swapped the inverse's columns.
    for k in range(size - 1, -1, -1):
        best = pivot_rows[k]
        for i in range(size):
            matrix[i, k], matrix[i, best] = matrix[i, best], matrix[i, k]

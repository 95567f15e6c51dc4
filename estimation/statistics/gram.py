"""Least squares on many small Gram matrices at once."""

import numpy as np


def eliminate(gram: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Fit the last `count` columns out of Gram matrices, given as [row, column, ...].

    Returns the Gram matrices of what is left, and the log determinants of the part that went. A column that
    the others already span is passed over.
    """
    sizes, log_determinant = np.einsum("ii...->i...", gram), np.zeros(gram.shape[2:])
    for k in range(len(gram) - 1, len(gram) - 1 - count, -1):
        useful = gram[k, k] > 1e-11 * sizes[k]
        pivot = np.where(useful, gram[k, k], 1.0)
        gram = gram[:k, :k] - gram[:k, k, None] * (gram[k, :k] * (useful / pivot))
        log_determinant += np.log(pivot)
    return gram, log_determinant

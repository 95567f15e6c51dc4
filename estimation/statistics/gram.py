"""Linear least squares on many small Gram matrices at once.

The Gram matrix of columns X is X'X. Regressing the other columns on the last one, and keeping their residuals, turns
it into its Schur complement. So nuisance terms can be fitted out with no further pass over the samples.
"""

import numpy as np

# A column with less than this share of its squared norm left is rounding error: the others already span it.
_DEPENDENT_SHARE = 1e-11


def eliminate(gram: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Fit the last `count` columns out of Gram matrices, given as [row, column, ...].

    Returns the Gram matrices of the remaining columns' residuals, and as [...] the log determinants of the eliminated
    block. A column that those eliminated before it already span is passed over.
    """
    squared_norms = np.einsum("ii...->i...", gram)
    log_determinant = np.zeros(gram.shape[2:])
    for k in reversed(range(len(gram) - count, len(gram))):
        independent = gram[k, k] > _DEPENDENT_SHARE * squared_norms[k]
        pivot = np.where(independent, gram[k, k], 1.0)
        inverse_pivot = np.where(independent, 1 / pivot, 0.0)
        gram = gram[:k, :k] - gram[:k, k, None] * (gram[k, :k] * inverse_pivot)
        log_determinant += np.log(pivot)
    return gram, log_determinant

"""The matrices that a reduction is handed, and solves with them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ...numerics.transport import Matrix

#: Takes right-hand sides as columns, and may spend them.
type Solve = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Tridiagonal:
    """A `Matrix` of dense blocks, on which BLAS beats a sparse format. Each band is [cell, row, column]."""

    below: np.ndarray
    own: np.ndarray
    above: np.ndarray

    def __matmul__(self, columns: np.ndarray) -> np.ndarray:
        x = columns.reshape(*self.own.shape[:2], -1)
        image = self.own @ x
        image[1:] += self.below[1:] @ x[:-1]
        image[:-1] += self.above[:-1] @ x[1:]
        return image.reshape(columns.shape)

    def __add__(self, diagonal: sparse.csr_array) -> "Tridiagonal":
        cells, size, _ = self.own.shape
        entries = diagonal.diagonal()
        assert np.count_nonzero(diagonal.data) == np.count_nonzero(entries)
        return replace(self, own=self.own + entries.reshape(cells, size, 1) * np.eye(size))

    def __getitem__(self, square: tuple[slice, slice]) -> "Tridiagonal":
        """The part within a range of whole cells."""
        assert square[0] == square[1]
        cells = slice(square[0].start // self.own.shape[1], square[0].stop // self.own.shape[1])
        return Tridiagonal(self.below[cells], self.own[cells], self.above[cells])


def factorised(matrix: Matrix) -> Solve:
    """On one rank: block elimination, or else SuperLU."""
    if isinstance(matrix, Tiled):
        return _eliminated(matrix)
    if not isinstance(matrix, Tridiagonal):
        return sparse.linalg.splu(matrix.tocsc()).solve
    inverses, couplings = np.empty_like(matrix.own), np.zeros_like(matrix.own)
    for cell in range(len(inverses)):
        inverses[cell] = np.linalg.inv(matrix.own[cell] - matrix.below[cell] @ couplings[cell - 1])
        couplings[cell] = inverses[cell] @ matrix.above[cell]

    def solve(columns: np.ndarray) -> np.ndarray:
        x = columns.reshape(*inverses.shape[:2], -1)
        for cell in range(len(x)):
            x[cell] = inverses[cell] @ (x[cell] - matrix.below[cell] @ x[cell - 1])
        for cell in range(len(x) - 2, -1, -1):
            x[cell] -= couplings[cell] @ x[cell + 1]
        return x.reshape(columns.shape)

    return solve


@dataclass(frozen=True, eq=False)
class Tiled:
    """A `Matrix` with a dense block for each of the `pairs` of regions. Sums are of matrices with the same pairs."""

    pairs: np.ndarray
    blocks: np.ndarray

    def __mul__(self, factor: complex) -> "Tiled":
        return Tiled(self.pairs, self.blocks * factor)

    def __add__(self, other: "Tiled") -> "Tiled":
        return Tiled(self.pairs, self.blocks + other.blocks)

    @property
    def T(self) -> "Tiled":
        return Tiled(self.pairs[:, ::-1], self.blocks.transpose(0, 2, 1))

    def __matmul__(self, columns: np.ndarray) -> np.ndarray:
        x = columns.reshape(-1, self.blocks.shape[1], columns[0].size)
        image = np.zeros(x.shape, np.result_type(x, self.blocks))
        for (row, column), block in zip(self.pairs.tolist(), self.blocks, strict=True):
            image[row] += block @ x[column]
        return image.reshape(columns.shape)


def _eliminated(matrix: Tiled) -> Solve:
    """Block elimination, which takes the region with the fewest neighbours first."""
    rows: dict[int, dict[int, np.ndarray]] = {}
    for (row, column), block in zip(matrix.pairs.tolist(), matrix.blocks, strict=True):
        rows.setdefault(row, {})[column] = block
    steps = []
    while rows:
        own = rows.pop(k := min(rows, key=lambda row: len(rows[row])))
        inverse = np.linalg.inv(own.pop(k))
        right, below = {j: inverse @ block for j, block in own.items()}, {i: rows[i].pop(k) for i in own}
        for i, left in below.items():
            for j, block in right.items():
                rows[i][j] = rows[i].get(j, 0.0) - left @ block
        steps.append((k, inverse, below, right))

    def solve(columns: np.ndarray) -> np.ndarray:
        x = columns.reshape(len(steps), matrix.blocks.shape[1], -1).astype(matrix.blocks.dtype)
        for k, inverse, below, _ in steps:
            if x[k].any():
                x[k] = inverse @ x[k]
                for i, block in below.items():
                    x[i] -= block @ x[k]
        for k, _, _, right in reversed(steps):
            for j, block in right.items():
                x[k] -= block @ x[j]
        return x.reshape(columns.shape)

    return solve

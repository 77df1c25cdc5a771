"""Small dense factorisations, written out so that they neither allocate nor fail."""

import math

import numpy as np

from afcec._arrays import Array
from afcec.kernels.jit import inline, inner, reordered

_JACOBI_SWEEPS = 30


@reordered
def regress(matrix: Array, inverse: Array, row: int, start: int, end: int) -> float:
    """Regress one column of a covariance matrix on the columns `start` to `end`.

    This is one row of a Cholesky factorisation. Those columns' rows of `matrix` must hold their
    factor L, and those of `inverse` its inverse, where a row of zeros takes a column out. The row
    `row` of each is filled in, up to a scale, and the variance left over is returned.
    """
    # Unsigned indices spare numba's check for negative ones, and let the loops be vectorised.
    at, first, one = np.uintp(row), np.uintp(start), np.uintp(1)
    variance = matrix[at, at]
    for i in range(first, np.uintp(end)):
        total = matrix[at, i]
        for j in range(first, i):
            total -= matrix[at, j] * matrix[i, j]
        matrix[at, i] = entry = total * inverse[i, i]
        variance -= entry * entry
        inverse[at, i] = 0.0
        for j in range(first, i + one):
            inverse[at, j] -= entry * inverse[i, j]
    inverse[row, row] = 1.0
    return variance  # type: ignore[no-any-return]


@inline
def scale_row(matrix: Array, row: int, start: int, factor: float) -> None:
    """Multiply a row of a lower triangle, from column `start` on."""
    for j in range(start, row + 1):
        matrix[row, j] *= factor


@inner
def _rotate(matrix: Array, a: int, b: int, cos: float, sin: float, size: int) -> None:
    for i in range(size):
        x, y = matrix[a, i], matrix[b, i]
        matrix[a, i], matrix[b, i] = cos * x - sin * y, sin * x + cos * y


@inner
def _diagonalise(matrix: Array, vectors: Array, size: int) -> None:
    """Jacobi's method: leave the eigenvalues on the diagonal, and the eigenvectors in rows."""
    for a in range(size):
        for b in range(size):
            vectors[a, b] = 1.0 if a == b else 0.0
    for _ in range(_JACOBI_SWEEPS):
        settled = True
        for a in range(size):
            for b in range(a):
                aa, ab, bb = matrix[a, a], matrix[a, b], matrix[b, b]
                if ab * ab <= 1e-32 * max(aa, 1.0) * max(bb, 1.0):
                    continue
                settled = False
                theta = (bb - aa) / (2 * ab)
                tan = math.copysign(1.0, theta) / (abs(theta) + math.sqrt(1 + theta * theta))
                cos = 1 / math.sqrt(1 + tan * tan)
                _rotate(vectors, a, b, cos, tan * cos, size)
                _rotate(matrix, a, b, cos, tan * cos, size)
                for i in range(size):
                    matrix[i, a], matrix[i, b] = matrix[a, i], matrix[b, i]
                matrix[a, a], matrix[b, b] = aa - tan * ab, bb + tan * ab
                matrix[a, b] = matrix[b, a] = 0.0
        if settled:
            break


@inner
def clamp(matrix: Array, size: int, eigenvalues: Array, vectors: Array) -> float:
    """Raise every eigenvalue of a lower triangle to at least one. Returns the trace added."""
    for i in range(size):
        for j in range(i + 1):
            eigenvalues[i, j] = eigenvalues[j, i] = matrix[i, j]
    _diagonalise(eigenvalues, vectors, size)
    added = 0.0
    for e in range(size):
        deficit = max(1 - eigenvalues[e, e], 0.0)
        added += min(deficit, 1.0)  # Rounding can leave an eigenvalue below zero.
        for i in range(size):
            for j in range(i + 1):
                matrix[i, j] += deficit * vectors[e, i] * vectors[e, j]
    return added

"""Stable weighted least squares with a free constant."""

from typing import NamedTuple

import numpy as np

from afcec._arrays import Array, centred, triangular_factor

# A column is redundant when what the earlier ones leave of it is below these shares of it.
_SHARE_OF_SPREAD = 1e-10
_SHARE_OF_SIZE = 1e-14
_UNDERFLOW = 1e-150


class Solution(NamedTuple):
    """The least-squares fit of r targets on m columns and a constant."""

    coefficients: Array  # (m, r), zero for a redundant column
    intercept: Array  # (r,)
    degrees_of_freedom: float  # of one target, the constant included


def solve(design: Array, targets: Array, weights: Array, roughness: Array | None = None) -> Solution:
    """Regress `targets` (n, r) on `design` (n, m) and a constant, by QR.

    With `roughness` D, |D b|² is added to the weighted sum of squares.

    Redundant columns are dropped from left to right, as the moments path drops them, so that
    the two agree on how a rank-deficient fit extends beyond its points.
    """
    width = design.shape[1]
    table, mean = centred(np.concatenate([design.T, targets.T]).T, weights)
    table *= np.sqrt(weights / weights.sum())[:, None]
    if roughness is not None:
        roughness = roughness / np.sqrt(weights.sum())
        table = np.vstack([table, np.pad(roughness, [(0, 0), (0, targets.shape[1])])])
    factor = triangular_factor(table)
    spread = np.hypot.reduce(factor[:, :width], axis=0)
    negligible = _SHARE_OF_SPREAD * spread + _SHARE_OF_SIZE * np.abs(mean[:width]) + _UNDERFLOW

    kept = np.arange(width)
    while (redundant := np.abs(factor.diagonal()[: len(kept)]) <= negligible[kept]).any():
        # Out goes the first, and with it every later column that the same earlier ones explain.
        first = redundant.argmax()
        left = np.hypot.reduce(factor[first:, : len(kept)], axis=0)
        dropped = np.union1d(first, first + np.flatnonzero(left[first:] <= negligible[kept[first:]]))
        kept, factor = np.delete(kept, dropped), triangular_factor(np.delete(factor, dropped, axis=1))

    rank = len(kept)
    coefficients = np.zeros((width, targets.shape[1]))
    coefficients[kept] = np.linalg.solve(factor[:rank, :rank], factor[:rank, rank:])
    freedom: float = rank + 1
    if roughness is not None:  # The trace of the hat matrix.
        freedom -= float(np.sum(np.linalg.solve(factor[:rank, :rank].T, roughness[:, kept].T) ** 2))
    return Solution(coefficients, mean[width:] - mean[:width] @ coefficients, freedom)

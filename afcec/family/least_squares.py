"""Stable weighted least squares, from points or from their moments, and within bounds."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np

from afcec._arrays import (
    BLOCK,
    MANY_ROWS,
    Array,
    Indices,
    blocks,
    by_value,
    centred,
    frozen_array,
    triangular_factor,
)

# A column is redundant when what the earlier ones leave of it is below these shares of it.
_SHARE_OF_SPREAD = 1e-10
_SHARE_OF_SIZE = 1e-14
# The coefficient of a smaller column could overflow.
SMALLEST_COLUMN = 1e-280

Bounds = tuple[Array, Array]


@attrs.frozen
class Moments:
    """The weight, the mean and a root of the scatter of some rows.

    In this form they add up without squaring the condition number.
    """

    size: float
    mean: Array = attrs.field(converter=frozen_array, eq=by_value)
    root: Array = attrs.field(converter=frozen_array, eq=by_value)

    @classmethod
    def of(cls, rows: Array, weights: Array) -> Moments | None:
        """The moments of the rows that are finite, or None if there are none."""
        if not np.isfinite(rows).all():
            defined = np.isfinite(rows).all(axis=1)
            rows, weights = rows[defined], weights[defined]
        if not len(rows):
            return None
        spread, mean = centred(rows, weights)
        return cls(float(weights.sum()), mean, triangular_factor(spread * np.sqrt(weights)[:, None]))

    @property
    def covariance_root(self) -> Array:
        """R, for which the covariance is ``R.T @ R``."""
        return self.root / np.sqrt(self.size)  # type: ignore[no-any-return]

    def faded(self, factor: float) -> Moments:
        """The moments with every weight multiplied by a factor."""
        return Moments(self.size * factor, self.mean, self.root * np.sqrt(factor))


def pooled(a: Moments | None, b: Moments | None) -> Moments | None:
    """The moments of two sets of rows, either of which may be empty."""
    if a is None or b is None:
        return a or b
    size, gap = a.size + b.size, b.mean - a.mean
    root = triangular_factor(np.vstack([a.root, b.root, gap * np.sqrt(a.size * b.size / size)]))
    return Moments(size, a.mean + gap * (b.size / size), root)


class LinearFit(NamedTuple):
    """The least-squares fit of r targets on m columns."""

    coefficients: Array  # (m, r), zero for a redundant column
    intercept: Array  # (r,)
    degrees_of_freedom: float  # of one target, the constant included


def solve(
    design: Array,
    targets: Array,
    weights: Array,
    roughness: Array | None = None,
    *,
    has_intercept: bool = True,
    bounds: Bounds | None = None,
) -> LinearFit:
    """Regress `targets` (n, r) on `design` (n, m), by QR.

    With `roughness` D, |D b|² is added to the weighted sum of squares. `bounds` are the lowest and
    the highest coefficients.
    """
    table, mean = centred(np.concatenate([design.T, targets.T]).T, weights)
    table *= np.sqrt(weights / weights.sum())[:, None]
    roughness = None if roughness is None else roughness / np.sqrt(weights.sum())
    return solve_moments(mean, table, targets.shape[1], roughness, has_intercept=has_intercept, bounds=bounds)


def solve_rows(
    system: Callable[[slice], tuple[Array, Array]],
    weights: Array,
    roughness: Array | None = None,
    **options: Any,
) -> LinearFit | None:
    """Least squares on the design and the targets that `system` gives for any rows.

    Rows that are not finite are left out. If there are no others, the result is None.
    """
    if len(weights) <= MANY_ROWS:
        design, targets = system(slice(None))
        if np.isfinite(design).all() and np.isfinite(targets).all():
            return solve(design, targets, weights, roughness, **options)
    total = None
    for rows in blocks(len(weights), BLOCK):
        design, targets = system(rows)
        total = pooled(total, Moments.of(np.concatenate([design.T, targets.T]).T, weights[rows]))
    if total is None:
        return None
    roughness = None if roughness is None else roughness / np.sqrt(total.size)
    return solve_moments(total.mean, total.covariance_root, targets.shape[1], roughness, **options)


def solve_moments(
    mean: Array,
    root: Array,
    n_targets: int,
    roughness: Array | None = None,
    *,
    has_intercept: bool = True,
    bounds: Bounds | None = None,
) -> LinearFit:
    """Least squares from the mean of the columns, targets last, and a root R of their covariance RᵀR."""
    width = len(mean) - n_targets
    if roughness is not None:
        root = np.vstack([root, np.pad(roughness, [(0, 0), (0, n_targets)])])
    whole = triangular_factor(root)
    spread = np.hypot.reduce(whole[:, :width], axis=0)
    if not has_intercept:
        # The mean must be fitted too. Its row goes first, which keeps QR accurate far from the origin.
        whole = triangular_factor(np.vstack([mean, whole]))
    negligible = _SHARE_OF_SPREAD * spread + _SHARE_OF_SIZE * np.abs(mean[:width]) + SMALLEST_COLUMN
    kept, factor = _without_redundant_columns(whole, negligible)

    rank = len(kept)
    coefficients = np.zeros((width, n_targets))
    coefficients[kept] = np.linalg.solve(factor[:rank, :rank], factor[:rank, rank:])
    if bounds is not None:
        for output, column in enumerate(coefficients.T):
            if (column.clip(*bounds) != column).any():
                column[:] = _bounded(whole[:, :width], whole[:, width + output], bounds)
    freedom: float = rank + has_intercept
    if roughness is not None:  # The trace of the hat matrix.
        freedom -= float(np.sum(np.linalg.solve(factor[:rank, :rank].T, roughness[:, kept].T) ** 2))
    intercept = mean[width:] - mean[:width] @ coefficients if has_intercept else np.zeros(n_targets)
    return LinearFit(coefficients, intercept, freedom)


def spans_constant(design: Array) -> bool:
    """Whether some combination of the columns is the same in every row, and is not zero."""
    design = design[np.isfinite(design).all(axis=1)]
    if not design.size:
        return False
    ones = np.ones(len(design))
    fit = solve(design, ones[:, None], ones, has_intercept=False)
    return bool(np.abs(design @ fit.coefficients - 1).max() < 1e-9)


def _without_redundant_columns(factor: Array, negligible: Array) -> tuple[Indices, Array]:
    """The columns that are kept, and the triangular factor of those and the targets.

    Columns are dropped from left to right, as the moments path drops them, so that the two agree
    on how a rank-deficient fit extends beyond its points.
    """
    kept = np.arange(len(negligible))
    while (redundant := np.abs(factor.diagonal()[: len(kept)]) <= negligible[kept]).any():
        # Out goes the first, and with it every later column that the same earlier ones explain.
        first = redundant.argmax()
        left = np.hypot.reduce(factor[first:, : len(kept)], axis=0)
        dropped = np.union1d(first, first + np.flatnonzero(left[first:] <= negligible[kept[first:]]))
        kept, factor = np.delete(kept, dropped), triangular_factor(np.delete(factor, dropped, axis=1))
    return kept, factor


def _bounded(design: Array, target: Array, bounds: Bounds) -> Array:
    from scipy.optimize import lsq_linear

    # scipy's tolerance is absolute, so the columns and the target are brought to a length of one.
    lengths, unit = np.hypot.reduce(design, axis=0), np.hypot.reduce(target) or 1.0
    lengths = np.where(lengths > SMALLEST_COLUMN, lengths, unit)
    with np.errstate(over="ignore"):
        low, high = (bound * lengths / unit for bound in bounds)
    high = np.maximum(high, np.nextafter(low, np.inf))
    scaled = lsq_linear(design / lengths, target / unit, (low, high), "bvls", tol=1e-14).x
    return np.clip(scaled * unit / lengths, *bounds)  # type: ignore[no-any-return]

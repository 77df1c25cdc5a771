"""The least variance that a cluster may have in each column.

The floor stops a search from collapsing a cluster. It is not a measurement, so the clusters that a fit ends
with are let below it if their points show a thinner scatter.
"""

from collections.abc import Iterator

import numpy as np

from afcec._arrays import Array, spread_evenly

SAMPLE = 4096
# Off a grid, the least deviation is this share of the gap between neighbouring values.
_SHARE_OF_GAP = 0.01
# As shares of a value: differences that are rounding, and residuals that a fit's own arithmetic may leave.
_EPSILON = 4 * np.finfo(np.float64).eps
_ARITHMETIC_ERROR = 15 * _EPSILON
# For data that is all one point, and so has no scale at all.
_LAST_RESORT = 1e-12
# Longer gaps, in steps, cannot confirm a grid, as the error of the step adds up in them.
_LONGEST_GAP = 200
# In nats a point. Chance can leave rounded values a little thinner than their rounding, but not this much.
_BEYOND_ROUNDING = 1.0


def variance_floor(X: Array, requested: float | None = None) -> Array:
    """One floor for each column: `requested`, or else one that follows the column's units."""
    columns = _sorted_columns(X)
    if requested is None:
        floor = np.array([_column_floor(column) for column in columns])
        floor[floor == 0] = floor[floor > 0].min() if floor.any() else _LAST_RESORT
    else:
        floor = np.full(X.shape[1], requested)
    # Whatever was asked for, nothing is thinner than the floats that hold it.
    magnitude = np.array([_typical_magnitude(_distinct(column)) for column in columns])
    return np.maximum(floor, (_EPSILON * magnitude) ** 2)  # type: ignore[no-any-return]


def rounding_variance(X: Array) -> Array:
    """h²/12 for each column that lies exactly on a grid of step h, and zero for the others."""
    return np.array([_exact_step(_distinct(column)) ** 2 / 12 for column in _sorted_columns(X)])


def arithmetic_floor(X: Array) -> Array:
    """The variance in each column below which these points fit a model exactly."""
    return (_ARITHMETIC_ERROR * np.maximum(np.abs(X).max(axis=0), _LAST_RESORT)) ** 2  # type: ignore[no-any-return]


def lower_floors(points: Array, rounding: Array) -> Iterator[tuple[Array, float]]:
    """Floors to try on a cluster that the automatic one holds, each with the gain that it must bring."""
    exact = arithmetic_floor(points)
    yield np.maximum(rounding, exact), 0.0
    # A column such as x = 1, 2, 3 may be set and not rounded. It shows in a cluster that runs across the
    # grid, and is far thinner than rounding would leave it. Only the finest column then limits the cluster.
    variances = points.var(axis=0)
    if rounding.any() and (variances > rounding).all():
        yield np.maximum(variances * (rounding / variances).min(), exact), _BEYOND_ROUNDING


def _sorted_columns(X: Array) -> Array:
    return np.sort(X[spread_evenly(len(X), SAMPLE)].T, axis=1)


def _distinct(ordered: Array) -> Array:
    is_new = np.diff(ordered) > _EPSILON * np.abs(ordered[1:])
    return ordered[np.concatenate([[True], is_new])]  # type: ignore[no-any-return]


def _typical_magnitude(values: Array) -> float:
    middle_half = values[len(values) // 4 : len(values) * 3 // 4 + 1]
    return float(np.abs(middle_half).max()) or _LAST_RESORT


def _column_floor(ordered: Array) -> float:
    """Judged by the gaps between distinct values, which neither an outlier nor a distant group moves."""
    values = _distinct(ordered)
    gaps = np.sort(np.diff(values))
    if not _show_spacing(gaps):
        return 0.0
    # Values that repeat are on a grid even if they were printed with few digits, or a few are off it.
    has_repeats = 2 * len(values) <= len(ordered)
    step = _grid_step(gaps, tolerance=0.01, least_share=0.9) if has_repeats else _exact_step(values)
    return step**2 / 12 if step else float(_SHARE_OF_GAP * gaps[len(gaps) // 4]) ** 2


def _show_spacing(gaps: Array) -> bool:
    """Two values show none, unless they are a flag such as 0 and 1."""
    return len(gaps) > 1 or gaps.tolist() == [1]


def _exact_step(values: Array) -> float:
    """The step of a grid that holds all these values, to single precision. Zero if there is none."""
    gaps = np.sort(np.diff(values))
    if not _show_spacing(gaps):
        return 0.0
    error = 4 * np.finfo(np.float32).eps * _typical_magnitude(values) / gaps[len(gaps) // 2]
    return _grid_step(gaps, tolerance=min(float(error), 0.01), least_share=1)


def _grid_step(gaps: Array, tolerance: float, least_share: float) -> float:
    """A step of which a share of some sorted gaps are whole multiples. Zero if there is none."""
    for step in gaps[len(gaps) // 2], gaps[len(gaps) // 4], gaps[0]:
        lengths = gaps[gaps < _LONGEST_GAP * step] / step
        nearest = np.maximum(lengths.round(), 1)
        is_whole = np.abs(lengths - nearest) < np.minimum(tolerance * nearest, 0.01)
        if 2 * len(lengths) >= len(gaps) and is_whole.mean() >= least_share:
            return float(step)
    return 0.0

"""The least variance that a cluster may have in each column."""

import numpy as np

from afcec._arrays import Array, spread_evenly

SAMPLE = 4096
# Off a grid, the least deviation is this share of the gap between neighbouring values.
_SHARE_OF_GAP = 0.01
# Differences below this share of a value are rounding.
_RESOLUTION = 4 * np.finfo(np.float64).eps
# For data that is all one point, and so has no scale at all.
_LAST_RESORT = 1e-12


def variance_floor(X: Array, requested: float | None = None) -> Array:
    """One floor for each column: `requested`, or else one that follows the column's units."""
    columns = np.sort(X[spread_evenly(len(X), SAMPLE)].T, axis=1)
    distinct = [_distinct(column) for column in columns]
    if requested is None:
        floor = np.array([_column_floor(values) for values in distinct])
        floor[floor == 0] = floor[floor > 0].min() if floor.any() else _LAST_RESORT
    else:
        floor = np.full(X.shape[1], requested)
    # Whatever was asked for, nothing is thinner than the floats that hold it.
    magnitude = np.array(
        [np.abs(values[len(values) // 4 : len(values) * 3 // 4 + 1]).max() for values in distinct]
    )
    return np.maximum(floor, (_RESOLUTION * np.where(magnitude > 0, magnitude, _LAST_RESORT)) ** 2)  # type: ignore[no-any-return]


def _distinct(ordered: Array) -> Array:
    is_new = np.diff(ordered) > _RESOLUTION * np.abs(ordered[1:])
    return ordered[np.concatenate([[True], is_new])]  # type: ignore[no-any-return]


def _column_floor(values: Array) -> float:
    """Judged by the gaps between distinct values, which neither an outlier nor a distant group moves."""
    gaps = np.sort(np.diff(values))
    if not len(gaps):
        return 0.0
    if len(gaps) == 1 and gaps[0] != 1:
        return 0.0  # Two values show no spacing, unless they are a flag such as 0 and 1.
    for step in gaps[len(gaps) // 2], gaps[len(gaps) // 4], gaps[0]:
        if _is_grid(gaps / step):
            return float(step**2 / 12)
    return float(_SHARE_OF_GAP * gaps[len(gaps) // 4]) ** 2


def _is_grid(steps: Array) -> bool:
    """Whether nearly all gaps are whole steps. Long gaps cannot tell, as rounding adds up in them."""
    short = steps[steps < 200]
    whole = np.abs(short - np.maximum(short.round(), 1)) < 0.01
    return bool(2 * len(short) >= len(steps) and whole.sum() >= 0.9 * len(short))

"""Array types and the small array tools that every layer shares."""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[np.float64]
Labels: TypeAlias = NDArray[np.int32]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

# The rows that are scored at once, which stay in cache.
BLOCK = 8192
# More rows than these are fitted in blocks, or on a sample, so that memory does not grow with them.
MANY_ROWS = 32_768
_QR_ROWS = 2048


def frozen_array(values: ArrayLike) -> Array:
    """A read-only copy, so that a value which holds it is truly immutable."""
    array = np.array(values, dtype=np.float64)
    array.flags.writeable = False
    return array


def by_value(array: Array) -> tuple[tuple[int, ...], bytes]:
    """The key by which attrs compares and hashes an array."""
    return array.shape, array.tobytes()


def finite(values: Array) -> Array:
    """With zero in place of NaN and infinity. It is several times quicker than `nan_to_num`."""
    return np.where(np.isfinite(values), values, 0)


def default_names(count: int) -> list[str]:
    """What columns are called if they have no names."""
    return list("xyz"[:count]) if count <= 3 else [f"x{i}" for i in range(count)]


def blocks(n_rows: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` rows."""
    return [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]


def spread_evenly(n_rows: int, most: int) -> Indices:
    """At most `most` row numbers from all over the data, the same on every call."""
    if n_rows <= most:
        return np.arange(n_rows)
    # Steps of the golden ratio: unlike a fixed stride, they cannot lock on to periodic data.
    return np.sort((np.arange(most) * 0.6180339887498949 % 1 * n_rows).astype(np.intp))


def centred(rows: Array, weights: Array) -> tuple[Array, Array]:
    """The rows less their weighted mean, and that mean."""
    # Measuring from the first row keeps a constant column exactly zero.
    shifted = rows - rows[0]
    shift = np.einsum("i,ij->j", weights, shifted) / weights.sum()
    shifted -= shift
    return shifted, rows[0] + shift


def triangular_factor(rows: Array) -> Array:
    """The square R of the QR decomposition, computed in blocks that stay in cache."""
    n_rows, width = rows.shape
    size = max(_QR_ROWS, 4 * width)
    if n_rows > size:
        return triangular_factor(np.vstack([triangular_factor(rows[part]) for part in blocks(n_rows, size)]))
    factor = np.zeros((width, width))
    factor[:n_rows] = np.linalg.qr(rows, mode="r")
    return factor


def covariance_root(errors: Array, weights: Array) -> Array:
    """A square R for which ``R.T @ R`` is the weighted mean of e eᵀ over the rows."""
    shares = weights / weights.sum()
    if errors.shape[1] == 1:
        return np.sqrt(np.einsum("i,ij,ij->j", shares, errors, errors))[None]  # type: ignore[no-any-return]
    return triangular_factor(errors * np.sqrt(shares)[:, None])


def log_sum(logs: Array) -> Array:
    """Ln Σ exp down each column, without overflow."""
    peak = logs.max(axis=0)
    shifted = logs - np.where(np.isfinite(peak), peak, 0)
    # The limit keeps exp away from underflow, where it is many times slower.
    return np.log(np.exp(np.maximum(shifted, -100, out=shifted), out=shifted).sum(axis=0)) + peak  # type: ignore[no-any-return]


def rows_by_group(groups: Indices, count: int = 0) -> list[Indices]:
    """The ascending rows of each group, for at least so many groups that are numbered from 0."""
    return np.split(groups.argsort(kind="stable"), np.bincount(groups, minlength=count).cumsum()[:-1])


def coarsened(extent: Array) -> Array:
    """The least and the greatest values (2, d), rounded inwards, so that they are no row's own."""
    step = 10 ** np.floor(np.log10(np.maximum(np.ptp(extent, axis=0), 1e-100)) - 3)
    return np.clip(np.array([np.ceil(extent[0] / step), np.floor(extent[1] / step)]) * step, *extent)  # type: ignore[no-any-return]


def neighbourhoods(X: Array, rows: Indices, least: int) -> list[Indices]:
    """Halve some rows across their widest column, for as long as each part keeps `least` of them."""
    if len(rows) < 2 * least:
        return [rows]
    ordered = rows[X[rows, np.ptp(X[rows], axis=0).argmax()].argsort(kind="stable")]
    middle = len(rows) // least // 2 * len(rows) // (len(rows) // least)
    return neighbourhoods(X, ordered[:middle], least) + neighbourhoods(X, ordered[middle:], least)


def sum_by_group(table: Array, groups: Indices) -> Array:
    """Add up the columns of a table (k, n) that share a group. Groups are numbered from 0, without gaps."""
    return np.array([np.bincount(groups, row) for row in table])

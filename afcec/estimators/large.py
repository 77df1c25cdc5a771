"""Inputs that are never loaded whole: memory-mapped arrays and Dask collections."""

import math
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import attrs
import numpy as np

from afcec._arrays import Array, blocks
from afcec._columns import as_numbers
from afcec.engine.sources import DaskSource, DiskSource, Parcel, Source, Survey, is_lazy, is_mapped
from afcec.engine.workers import Workers
from afcec.estimators.inputs import check_points, learn_times

# A smaller mapped array is simply read.
MOST_ROWS_LOADED = 500_000


@attrs.frozen(eq=False)
class SideBySide:
    """Two arrays as one table. Only the rows that are asked for are read."""

    left: Any
    right: Any

    def __len__(self) -> int:
        return len(self.left)

    def __getitem__(self, rows: slice) -> Array:
        return np.hstack([self.left[rows], self.right[rows]])


def is_large(X: Any) -> bool:
    """Whether `X` is to be visited a block at a time."""
    if is_lazy(X) or isinstance(X, SideBySide):
        return True
    if not hasattr(X, "ndim") or X.ndim != 2 or X.shape[0] <= MOST_ROWS_LOADED:
        return False
    return is_mapped(X.iloc[:, 0].to_numpy() if hasattr(X, "iloc") else X)


def as_array(estimator: Any, X: Any, *, reset: bool) -> Any:
    """Check the columns of a large input, and return it as a Dask or a mapped array."""
    if X.ndim != 2:
        raise ValueError(f"X must have one row for each point, and so two dimensions; it has {X.ndim}.")
    given, X = X._meta if is_lazy(X) else X, as_numbers(X)
    if hasattr(X, "columns"):
        empty, d = X._meta if is_lazy(X) else X.iloc[:0], len(X.columns)
        if others := list(empty.select_dtypes(exclude=["number", "bool"]).columns):
            raise ValueError(f"X must be numeric, but these columns are not: {others}. Drop or convert them.")
        check_points(estimator, type(empty)(np.zeros((d, d)), columns=X.columns), reset=reset)
        X = X.astype(np.float64).to_dask_array() if is_lazy(X) else X.to_numpy()
    else:
        check_points(estimator, np.zeros((X.shape[1], X.shape[1]), X.dtype), reset=reset)
    if reset:
        learn_times(estimator, given)
    return X


def as_source(X: Any, weights: Any, workers: Workers, tick: Callable[[], None]) -> Source:
    """The blocks of an array from `as_array`, with their weights."""
    weights = as_numbers(weights, "sample_weight")
    weights = weights.to_dask_array() if hasattr(weights, "to_dask_array") else weights
    if is_lazy(X):
        return DaskSource(X, weights)
    if weights is not None and np.shape(weights) != (len(X),):
        raise ValueError(
            f"sample_weight must have shape ({len(X)},), one weight a row; got {np.shape(weights)}."
        )
    return DiskSource(X, None if weights is None else np.asarray(weights), workers, tick)


def weighted(source: Source) -> tuple[Source, Survey]:
    """Check a source, and put its weights in units of one point, as `check_weights` does."""
    if not source.n_rows:
        raise ValueError("X has no rows.")
    if (survey := source.survey()) is None:
        raise ValueError("Every sample_weight is zero. At least one weight must be positive.")
    scale = 1.0 if survey.is_whole else survey.n_weighted / survey.weight
    return source.scaled(scale), survey._replace(weight=survey.weight * scale)


def lazily(function: Callable[[Array], Any], X: Any) -> Any:
    """A Dask array of what `function` gives for each row."""
    like, X = function(np.zeros((1, X.shape[1])))[:0], X.rechunk({1: -1})
    shape: dict[str, Any] = {"drop_axis": 1} if like.ndim == 1 else {"chunks": (X.chunks[0], like.shape[1:])}
    return X.map_blocks(_apply, parcel=Parcel(function), like=like, dtype=like.dtype, meta=like, **shape)


def _apply(X: Any, parcel: Parcel, like: Any) -> Any:
    return parcel.open()(X) if len(X) else like


@contextmanager
def needing_room() -> Iterator[None]:
    """Say what to do if a temporary file cannot grow."""
    try:
        yield
    except OSError as error:
        advice = "Make room there, or set TMPDIR to another folder."
        raise OSError(error.errno, f"{error.strerror}. {advice}", tempfile.gettempdir()) from None


def on_disk(shape: tuple[int, ...], dtype: Any) -> Any:
    """An array in a temporary file, which goes when the array does."""
    with tempfile.TemporaryFile() as file:
        # A mapped page for which the disk has no room would kill the process, so the room is taken now.
        size = math.prod(shape) * np.dtype(dtype).itemsize
        with needing_room():
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, max(size, 1))
            else:
                file.writelines(bytes(part.stop - part.start) for part in blocks(size, 2**20))
                file.flush()
        return np.memmap(file, dtype, "w+", shape=shape)

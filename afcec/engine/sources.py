"""Data that is visited a block at a time: on disk, or spread over Dask workers.

A pass runs one function on every block, and adds up results whose size does not depend on the block's.
"""

from __future__ import annotations

import copy
import math
import mmap
import operator
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from afcec._arrays import Array, Indices, Mask, blocks
from afcec.engine.workers import Workers

Result = TypeVar("Result")
# Takes a block, its weights or None, and the number of its first row.
Task = Callable[[Any, Any, int], Any]
RowTest = Callable[[Array], Mask]

# However large a block is, this many of its rows are worked on at once.
ROWS = 131_072


class Survey(NamedTuple):
    """What a look at every row shows."""

    low: Array
    high: Array
    weight: float
    n_weighted: int  # rows of positive weight
    is_whole: bool  # whether every weight is a whole number

    @classmethod
    def of(cls, X: Array, weights: Array) -> Survey:
        """The survey of some rows of positive weight."""
        columns, is_whole = np.ascontiguousarray(X.T), bool((weights == weights.round()).all())
        return cls(columns.min(axis=1), columns.max(axis=1), float(weights.sum()), len(X), is_whole)

    def plus(self, other: Survey) -> Survey:
        """The survey of two sets of rows."""
        return Survey(
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            self.weight + other.weight,
            self.n_weighted + other.n_weighted,
            self.is_whole and other.is_whole,
        )


class Source(ABC):
    """Rows of points, and perhaps of weights."""

    n_rows: int
    _scale = 1.0
    _tests: tuple[RowTest, ...] = ()

    @abstractmethod
    def _results(self, task: Task) -> Iterable[Any]:
        """In the order of the blocks, so that no schedule can change a sum."""

    def scaled(self, factor: float) -> Self:
        """The same rows, with their weights times a factor."""
        twin = copy.copy(self)
        twin._scale = factor
        return twin

    def passing(self, test: RowTest) -> Self:
        """The same rows, with no weight on those that fail a test."""
        twin = copy.copy(self)
        twin._tests = (*self._tests, test)
        return twin

    def total(self, compute: Callable[[Array, Array], Result], add: Any = operator.add) -> Result:
        """Make a pass over the rows of positive weight."""
        return self._pass(partial(_on_weighted_rows, compute), add)  # type: ignore[no-any-return]

    def survey(self) -> Survey | None:
        """Check every row, and measure those of positive weight, if there are any."""
        return self._pass(_survey, Survey.plus)  # type: ignore[no-any-return]

    def take(self, rows: Indices) -> tuple[Array, Array]:
        """The points and the weights at these sorted row numbers."""
        table = np.concatenate(self._pass(partial(_take, rows), operator.add))
        return np.ascontiguousarray(table[:, :-1]), table[:, -1].copy()

    def _pass(self, compute: Task, add: Any) -> Any:
        return _sum(add, self._results(partial(_on_block, compute, add, self._scale, self._tests)))


def _sum(add: Any, results: Iterable[Any]) -> Any:
    present = (result for result in results if result is not None)
    return reduce(add, present, next(present, None))


def _on_block(
    compute: Task, add: Any, scale: float, tests: Iterable[RowTest], X: Any, weights: Any, start: int
) -> Any:
    def on(rows: slice) -> Any:
        points = np.ascontiguousarray(X[rows], np.float64)
        own = (
            np.full(len(points), scale) if weights is None else scale * np.asarray(weights[rows], np.float64)
        )
        return compute(points, math.prod((test(points) for test in tests), start=own), start + rows.start)

    return _sum(add, map(on, blocks(len(X), ROWS)))


def _on_weighted_rows(compute: Callable[[Array, Array], Any], X: Array, weights: Array, start: int) -> Any:
    if not weights.all():
        X, weights = X[weights > 0], weights[weights > 0]
    return compute(X, weights) if len(X) else None


def _survey(X: Array, weights: Array, start: int) -> Survey | None:
    if not np.isfinite(X).all():
        row, column = np.argwhere(~np.isfinite(X))[0]
        what = "NaN" if np.isnan(X[row, column]) else "infinity"
        raise ValueError(
            f"X contains {what} at row {start + row} of column {column}. Drop such rows, or fill them in."
        )
    if not (np.isfinite(weights).all() and weights.min() >= 0):
        raise ValueError("sample_weight must be finite and not negative.")
    return _on_weighted_rows(Survey.of, X, weights, start)  # type: ignore[no-any-return]


def _take(rows: Indices, X: Array, weights: Array, start: int) -> list[Array]:
    here = rows[rows.searchsorted(start) : rows.searchsorted(start + len(X))] - start
    return [np.column_stack([X[here], weights[here]])]


class DiskSource(Source):
    """A memory-mapped array, read by a pool of threads."""

    def __init__(self, X: Any, weights: Any, workers: Workers, tick: Callable[[], None]) -> None:
        self.n_rows, self._X, self._weights, self._workers, self._tick = len(X), X, weights, workers, tick

    def _results(self, task: Task) -> Iterator[Any]:
        def run(rows: slice) -> Any:
            return task(self._X[rows], None if self._weights is None else self._weights[rows], rows.start)

        for result in self._workers.map(run, blocks(self.n_rows, 2 * ROWS)):
            self._tick()
            yield result


class DaskSource(Source):
    """A Dask array, computed by whichever scheduler is active."""

    def __init__(self, X: Any, weights: Any) -> None:
        import dask.array

        X = with_known_chunks(X).rechunk({1: -1})
        self.n_rows, self._blocks = X.shape[0], X.to_delayed().ravel()
        self._starts = np.cumsum([0, *X.chunks[0][:-1]]).tolist()
        self._weights = [None] * len(self._blocks)
        if weights is not None:
            weights = with_known_chunks(dask.array.asarray(weights))
            if weights.shape != (self.n_rows,):
                raise ValueError(f"sample_weight must have shape ({self.n_rows},); got {weights.shape}.")
            self._weights = weights.rechunk((X.chunks[0],)).to_delayed()

    def _results(self, task: Task) -> Iterator[Any]:
        import dask

        run, parcel = dask.delayed(_run, pure=False), Parcel(task)
        return iter(  # type: ignore[no-any-return]
            dask.compute(*map(run, [parcel] * len(self._blocks), self._blocks, self._weights, self._starts))
        )


def with_known_chunks(array: Any) -> Any:
    """A Dask array whose number of rows is known."""
    return array.copy().compute_chunk_sizes() if np.isnan(array.shape[0]) else array


def _run(parcel: Parcel, X: Any, weights: Any, start: int) -> Any:
    return parcel.open()(X, weights, start)


class Parcel:
    """A value that a worker unpickles inside its task, where a missing plugin can be explained."""

    def __init__(self, value: Any) -> None:
        import cloudpickle

        self._pickled = cloudpickle.dumps(value)

    def open(self) -> Any:
        """The value."""
        import cloudpickle

        try:
            return cloudpickle.loads(self._pickled)
        except (ImportError, AttributeError) as error:
            raise ImportError(
                f"A Dask worker cannot load this model's family ({error}). "
                "Install its plugin on every worker."
            ) from None


def is_lazy(X: Any) -> bool:
    """Whether `X` is a Dask collection. If Dask has not been imported, it cannot be."""
    return "dask" in sys.modules and sys.modules["dask"].is_dask_collection(X)


def is_mapped(array: Any) -> bool:
    """Whether an array is a view of a file."""
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)

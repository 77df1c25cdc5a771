"""Where blocks come from. A pass runs one function on every block, and gets small results back."""

from __future__ import annotations

import mmap
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, Generic, TypeVar

import attrs
import numpy as np

from afcec._arrays import Array, blocks
from afcec.engine.workers import Workers

Result = TypeVar("Result")

# However large a block is, this many of its rows are worked on at once.
ROWS = 131_072


@attrs.frozen
class Pass(Generic[Result]):
    """What to compute from some rows, their weights and the number of the first; and how results add up."""

    compute: Callable[[Array, Array, int], Result]
    add: Callable[[Result, Result], Result]

    def on(self, X: Any, weights: Any, start: int) -> Result | None:
        """The result for one block, or None if it is empty."""
        results = (
            self.compute(
                np.ascontiguousarray(X[rows], np.float64),
                np.ones(rows.stop - rows.start) if weights is None else np.asarray(weights[rows], np.float64),
                start + rows.start,
            )
            for rows in blocks(len(X), ROWS)
        )
        return reduce(self.add, results) if len(X) else None


class Source(ABC):
    """Rows of points, and perhaps of weights."""

    n_rows: int

    @abstractmethod
    def _results(self, task: Pass[Result]) -> Iterator[Result | None]: ...

    def total(self, task: Pass[Result]) -> Result:
        """Run a pass. Results are added in the order of the blocks, so no schedule can change the sum."""
        return reduce(task.add, (result for result in self._results(task) if result is not None))


class DiskSource(Source):
    """A memory-mapped array, read by a pool of threads."""

    def __init__(self, X: Any, weights: Any, workers: Workers, tick: Callable[[], None]) -> None:
        self.n_rows, self._X, self._weights, self._workers, self._tick = len(X), X, weights, workers, tick

    def _results(self, task: Pass[Result]) -> Iterator[Result | None]:
        def run(rows: slice) -> Result | None:
            return task.on(self._X[rows], None if self._weights is None else self._weights[rows], rows.start)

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

    def _results(self, task: Pass[Result]) -> Iterator[Result | None]:
        import dask

        run, parcel = dask.delayed(_run, pure=False), Parcel(task)
        return iter(  # type: ignore[no-any-return]
            dask.compute(*map(run, [parcel] * len(self._blocks), self._blocks, self._weights, self._starts))
        )


def with_known_chunks(array: Any) -> Any:
    """A Dask array whose number of rows is known."""
    return array.copy().compute_chunk_sizes() if np.isnan(array.shape[0]) else array


def _run(parcel: Parcel, X: Any, weights: Any, start: int) -> Any:
    return parcel.open().on(X, weights, start)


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

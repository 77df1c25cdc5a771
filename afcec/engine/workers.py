"""A thread pool whose results do not depend on its size."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Self, TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")


class Workers:
    """Runs tasks on up to `n_threads` threads, and yields their results in order.

    Callers cut the work by the size of the data alone, so sums come out the same to the last bit
    for any number of threads. numba's own `parallel=True` is avoided: its fallback threading
    layer aborts the process when two threads enter it, as happens under joblib and Dask.
    """

    def __init__(self, n_threads: int = 1) -> None:
        self._pool = ThreadPoolExecutor(n_threads, "afcec") if n_threads > 1 else None

    def map(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        """Apply `function` to each task."""
        if self._pool is None or len(tasks) < 2:
            return map(function, tasks)
        return self._pool.map(function, tasks)

    def run(self, function: Callable[[Task], object], tasks: Sequence[Task]) -> None:
        """Apply `function` to each task, for its effect."""
        for _ in self.map(function, tasks):
            pass

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)

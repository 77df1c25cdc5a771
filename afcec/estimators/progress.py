"""Showing a fit's progress: a bar on standard error, and the user's callback."""

import sys
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

from numpy.typing import ArrayLike

from afcec._arrays import Array, Indices
from afcec._columns import as_rows
from afcec.density import Density, Mixture
from afcec.engine.steps.descent import Observer
from afcec.engine.storage.partition import Partition
from afcec.estimators import noise


def _progress_bar(stage: str) -> Any:
    """A bar on standard error, if that is a terminal or a notebook. A log has no use for one."""
    from tqdm import tqdm

    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return tqdm(desc=stage, unit=" steps", disable=False if is_notebook else None)


class Progress:
    """The state of a fit, as a callback sees it.

    Attributes
    ----------
    stage : str
        ``"start 1"``, ``"start 2"`` and so on, then ``"search"``, and for a large input ``"all rows"``.
        A regression has ``"rivals"`` too, where other error distributions try its curves.
        For `partial_fit` it is ``"batch"``.
    iteration : int
        The step within the stage. In the search, each accepted move is a step, and in a stream each batch.
    cost : float
    n_clusters : int
    """

    def __init__(self, stage: str, iteration: int, partition: Partition) -> None:
        self.stage, self.iteration, self.cost = stage, iteration, partition.cost
        self._slots = partition.clusters().tolist()
        self.n_clusters = len(self._slots)
        self._partition = partition.copy()
        self._names = partition.problem.feature_names

    @classmethod
    def _after_batch(cls, number: int, mixture: Mixture, cost: float, names: tuple[str, ...]) -> Self:
        progress = cls.__new__(cls)
        progress.stage, progress.iteration, progress.cost = "batch", number, cost
        progress.n_clusters = len(noise.clusters(mixture)[1])
        vars(progress).update(_mixture=mixture, _names=names)
        return progress

    def __repr__(self) -> str:
        return f"<{self.stage}, iteration {self.iteration}: {self.n_clusters} clusters, cost {self.cost:.6f}>"

    @cached_property
    def _mixture(self) -> Mixture:
        return self._partition.mixture()

    @property
    def components(self) -> tuple[Density, ...]:
        """The clusters at this step. They are fitted on first use, so other callbacks stay cheap."""
        return noise.clusters(self._mixture)[1]

    @property
    def weights(self) -> Array:
        """The clusters' shares at this step."""
        return noise.clusters(self._mixture)[0]

    def predict(self, X: ArrayLike) -> Indices:
        """Give each point to its likeliest cluster at this step."""
        return noise.labels(self._mixture, as_rows(X, self._names))


class Reporter(Observer):
    """Passes the engine's news to a progress bar and a callback, either of which may be absent."""

    def __init__(self, verbose: bool, callback: Callable[[Progress], object] | None) -> None:
        self._callback, self._stage, self._iteration = callback, "", 0
        self._verbose = verbose
        self._bar: Any = None

    def begin(self, stage: str) -> None:
        # A start reports its initial state, as iteration 0.
        self._stage, self._iteration = stage, -1 if stage.startswith("start") else 0
        if self._verbose and self._bar is None:  # Only now, so that bad input gets its message alone.
            self._bar = _progress_bar(stage)
        if self._bar is not None:
            self._bar.set_description_str(stage, refresh=False)

    def expect(self, steps: int) -> None:
        if self._bar is not None:
            self._bar.total = self._bar.n + steps if steps else None

    def tick(self) -> None:
        if self._bar is not None:
            if self._bar.total is not None and self._bar.n >= self._bar.total:
                self._bar.total = None
            self._bar.update()

    def improved(self, partition: Partition) -> None:
        self._iteration += 1
        if self._bar is not None:
            count = len(partition.clusters())
            self._bar.set_postfix(clusters=count, cost=f"{partition.cost:.5f}", refresh=False)
        if self._callback:
            self._callback(Progress(self._stage, self._iteration, partition))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if self._bar is not None:
            self._bar.total = self._bar.total if failure else self._bar.n
            if self._bar.disable and not failure:  # A log gets one plain line in place of the bar.
                print(f"afcec: {self._stage}: 100%", file=sys.stderr)
            self._bar.close()

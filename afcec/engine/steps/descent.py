"""A partition on its way down, and the settings that steer it."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import Generic, NamedTuple, TypeVar

import attrs

from afcec._arrays import Labels
from afcec.engine.seeding import Seeder
from afcec.engine.steps.lloyd import hartigan, lloyd
from afcec.engine.storage.partition import Partition

P = TypeVar("P", bound=Partition)

# With more points to a parameter, one point hardly moves a fit, and Hartigan's moves gain nothing.
_HARTIGAN_POINTS_PER_PARAMETER = 40
# A single cluster with fewer than these is reason enough for them.
_TINY_POINTS_PER_PARAMETER = 8
# In nats a point. A descent slows to a crawl at its end, so only the winner of a search is taken past this.
_ROUGH_TOL = 1e-4


class Observer:
    """Is told how a fit is going. This one ignores it."""

    def begin(self, stage: str) -> None:
        """A start, the search or the finish has begun."""

    def expect(self, steps: int) -> None:
        """About this many steps are left."""

    def tick(self) -> None:
        """An iteration or a proposal is over."""

    def improved(self, partition: Partition) -> None:
        """The partition has gone through an iteration, or has been replaced by a better one."""


@attrs.frozen(eq=False)
class Strategy:
    """How to look for the best partition."""

    starts: tuple[int, ...] | Labels  # how many clusters each start has, or the labels of the only one
    seeder: Seeder
    max_clusters: int
    method: str  # "hartigan", or "auto" for Hartigan's moves wherever they pay; any other makes none
    n_moves: int | None  # None to search for as long as it pays
    max_iter: int
    tol: float
    observer: Observer = attrs.field(factory=Observer)
    budget_scale: float = 1.0  # a factor on the search's budget
    initial_budget: float = 1.0  # the share of that which it starts with

    @property
    def has_given_start(self) -> bool:
        """Whether `starts` holds labels."""
        return not isinstance(self.starts, tuple)

    @property
    def is_warm_started(self) -> bool:
        """Whether those labels come from a search of their own."""
        return self.initial_budget < 1

    def capped(self, max_clusters: int) -> Strategy:
        """The strategy with at most so many clusters."""
        return attrs.evolve(self, max_clusters=min(self.max_clusters, max_clusters))

    def iterations(self, partition: Partition, spent: int = 0) -> Iterator[bool]:
        """Improve a partition in place. After each iteration, yield whether it has converged."""
        method = hartigan if partition.can_sweep and self._wants_hartigan(partition) else lloyd
        return islice(method(partition, self.tol), max(self.max_iter - spent, 0))

    def quiet(self) -> Strategy:
        """The strategy for a side search, of which the observer hears nothing."""
        return attrs.evolve(self, observer=Observer(), initial_budget=1.0)

    def rough(self) -> Strategy:
        """The strategy in which a descent stops where it starts to crawl."""
        return attrs.evolve(self, tol=max(self.tol, _ROUGH_TOL))

    def _wants_hartigan(self, partition: Partition) -> bool:
        if self.method != "auto":
            return self.method == "hartigan"
        n_parameters = partition.problem.simplest.n_parameters
        mean_size = partition.problem.total_weight / max(len(partition.clusters()), 1)
        if mean_size < _HARTIGAN_POINTS_PER_PARAMETER * n_parameters:
            return True
        return bool(partition.sizes().min() < _TINY_POINTS_PER_PARAMETER * n_parameters)


class ForgoneGain(NamedTuple):
    """What a cluster below the least size would have gained, in nats a point, and its share of the data."""

    gain: float = 0.0
    share: float = 0.0


@attrs.define(eq=False)
class Descent(Generic[P]):
    """A partition, and the costs that it has passed."""

    partition: P
    history: list[float] = attrs.Factory(lambda self: [self.partition.cost], takes_self=True)
    n_iter: int = 0
    converged: bool = False
    forgone: ForgoneGain = attrs.Factory(ForgoneGain)

    def run(self, strategy: Strategy) -> Descent[P]:
        """Iterate until convergence, or until the iterations are used up."""
        self.converged = False
        for converged in strategy.iterations(self.partition, self.n_iter):
            self.n_iter += 1
            self.advance(self.partition, converged, strategy.observer)
            strategy.observer.tick()
        return self

    def advance(self, partition: P, converged: bool, observer: Observer) -> None:
        """Record a step."""
        self.partition, self.converged = partition, converged
        self.history.append(partition.cost)
        observer.improved(partition)

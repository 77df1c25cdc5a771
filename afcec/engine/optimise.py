"""A whole fit: choose a path, run the starts, and check the winner with a stable solver."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Generic, TypeVar

import attrs
import numpy as np

from afcec._arrays import Indices, Labels
from afcec.density import Mixture
from afcec.engine.general import GeneralPartition
from afcec.engine.lift import Lift
from afcec.engine.lloyd import lloyd, too_small
from afcec.engine.moments import LiftedProblem, MomentsPartition
from afcec.engine.partition import Partition
from afcec.engine.problem import Problem, undefined_error
from afcec.engine.seeding import SEEDERS, nearest_centre

# How far, in nats per point, the moments may be from the stable refit: within the first they
# agree, and within the second the general path can take over from where they stopped.
_AGREES = 1e-8
_USABLE = 1e-3

P = TypeVar("P", bound=Partition)


@attrs.frozen(eq=False)
class Strategy:
    """How to look for the best partition."""

    n_clusters: int
    init: str | Labels  # the name of a seeder, or the starting labels
    n_init: int
    max_iter: int
    tol: float
    report: Callable[[str, int, float], None]


@attrs.frozen(eq=False)
class Solution:
    """The best partition found, and how."""

    mixture: Mixture
    labels: Indices
    history: list[float]
    converged: bool
    path: str


@attrs.define(eq=False)
class Descent(Generic[P]):
    """A partition on its way down, and the costs that it has passed."""

    partition: P
    history: list[float]
    converged: bool = False

    def run(self, strategy: Strategy, stage: str) -> Descent[P]:
        """Iterate until convergence, or until the iterations are used up."""
        self.converged = False
        for converged in lloyd(self.partition, strategy.max_iter + 1 - len(self.history), strategy.tol):
            self.converged = converged
            self.history.append(self.partition.cost)
            strategy.report(stage, len(self.history) - 1, self.partition.cost)
        return self


def optimise(problem: Problem, strategy: Strategy, seed: int) -> Solution:
    """Find a partition of low cost."""
    if lifted := LiftedProblem.of(problem, Lift.plan(problem)):
        descent = _best_start(problem, partial(MomentsPartition, lifted), strategy, seed)
        exact = descent.partition.exact()
        if abs(exact.cost - descent.partition.cost) <= _USABLE:
            return _finish(descent, exact, strategy, "moments")
        # Some cluster is too small, for its distance from the others, to be told by its moments.
    general = _best_start(problem, partial(GeneralPartition, problem), strategy, seed)
    return _finish(general, general.partition, strategy, "general")


def _best_start(problem: Problem, start: Callable[[Labels], P], strategy: Strategy, seed: int) -> Descent[P]:
    def descents() -> Iterator[Descent[P]]:
        for number, labels in enumerate(_starting_labels(problem, strategy, seed), 1):
            partition = start(labels)
            yield Descent(partition, [partition.cost]).run(strategy, f"start {number}")

    return min(descents(), key=lambda descent: descent.partition.objective)


def _starting_labels(problem: Problem, strategy: Strategy, seed: int) -> Iterator[Labels]:
    if not isinstance(strategy.init, str):
        yield strategy.init
        return
    rng, n_clusters = np.random.default_rng(seed), min(strategy.n_clusters, problem.capacity)
    for _ in range(strategy.n_init if n_clusters > 1 else 1):
        yield nearest_centre(problem.X, SEEDERS[strategy.init](problem.X, problem.weights, n_clusters, rng))


def _finish(descent: Descent[Any], exact: GeneralPartition, strategy: Strategy, path: str) -> Solution:
    """Hand over to the stable refit, and make the labels those that the model predicts."""
    agrees = abs(exact.cost - descent.partition.cost) <= _AGREES
    history = [exact.cost if cost == descent.partition.cost else cost for cost in descent.history]
    descent = Descent(exact, history, descent.converged)
    if descent.converged and not agrees:
        descent.run(strategy, "finish")
    while descent.converged:
        exact.settle()
        if too_small(exact) is None:
            history[-1] = exact.cost
            break
        exact.refit()
        descent.run(strategy, "finish")
    if not math.isfinite(exact.cost):
        raise undefined_error([candidate.family for candidate in exact.problem.candidates])
    return Solution(exact.mixture(), exact.compact_labels(), history, descent.converged, path)

"""A whole fit: choose a path, start, search, and check the winner with a stable solver."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import attrs
import numpy as np

from afcec._arrays import Indices, Labels
from afcec.density import Mixture
from afcec.engine.descent import Descent, Strategy
from afcec.engine.general import GeneralPartition
from afcec.engine.lift import Lift
from afcec.engine.lloyd import too_small
from afcec.engine.moments import LiftedProblem, MomentsPartition
from afcec.engine.partition import P
from afcec.engine.problem import Problem, undefined_error
from afcec.engine.search import search
from afcec.engine.seeding import nearest_centre

# How far, in nats per point, the moments may be from the stable refit: within the first they
# agree, and within the second the general path can take over from where they stopped.
_AGREES = 1e-8
_USABLE = 1e-3

# The search sees this many rows, or more if there may be many clusters with many coefficients.
_SAMPLE = 12_000
_SAMPLE_FOR_EACH_COEFFICIENT = 20


@attrs.frozen(eq=False)
class Solution:
    """The best partition found, and how."""

    mixture: Mixture
    labels: Indices
    history: list[float]
    n_iter: int
    converged: bool
    path: str


def optimise(problem: Problem, strategy: Strategy, seed: int) -> Solution:
    """Find a partition of low cost."""
    strategy = attrs.evolve(strategy, max_clusters=min(strategy.max_clusters, problem.capacity))
    sample, on_sample = _sample(problem, strategy, seed)
    # With many points to a cluster, one point hardly changes its fit, and Lloyd loses nothing.
    on_all = attrs.evolve(strategy, method="lloyd") if strategy.method == "auto" else strategy

    lift = Lift.plan(sample)
    lifted_sample = LiftedProblem.of(sample, lift)
    lifted = lifted_sample if sample is problem else LiftedProblem.of(problem, lift)
    if lifted and lifted_sample:
        fast = _explore(sample, partial(MomentsPartition, lifted_sample), on_sample, seed)
        if sample is not problem:
            strategy.observer.begin("all rows")
            fast = Descent(fast.partition.extended_to(lifted)).run(on_all)
        exact = fast.partition.exact()
        if abs(exact.cost - fast.partition.cost) <= _USABLE:
            return _finish(fast, exact, strategy, "moments")
        # Some cluster is too small, for its distance from the others, to be told by its moments.

    general = _explore(sample, partial(GeneralPartition, sample), on_sample, seed)
    if sample is not problem:
        strategy.observer.begin("all rows")
        general = Descent(general.partition.extended_to(problem)).run(on_all)
    return _finish(general, general.partition, strategy, "general")


def _sample(problem: Problem, strategy: Strategy, seed: int) -> tuple[Problem, Strategy]:
    """The problem to search on. Without a search, a given start or Algorithm 1 sees every row."""
    size = max(
        _SAMPLE, _SAMPLE_FOR_EACH_COEFFICIENT * problem.candidates[-1].min_size * strategy.max_clusters
    )
    is_given = not isinstance(strategy.starts, tuple)
    is_plain = strategy.n_moves == 0 and (is_given or strategy.method == "lloyd")
    if len(problem.X) <= 2 * size or is_plain:
        return problem, strategy
    sample, rows = problem.sample(size, np.random.default_rng([seed, 1]))
    return sample, attrs.evolve(strategy, starts=np.asarray(strategy.starts)[rows]) if is_given else strategy


def _explore(problem: Problem, start: Callable[[Labels], P], strategy: Strategy, seed: int) -> Descent[P]:
    rng = np.random.default_rng(seed)

    def descents() -> Iterator[Descent[P]]:
        for number, labels in enumerate(_starting_labels(problem, strategy, rng), 1):
            strategy.observer.begin(f"start {number}")
            descent = Descent(start(labels))
            strategy.observer.improved(descent.partition)
            yield descent.run(strategy)

    best = min(descents(), key=lambda descent: descent.partition.criterion())
    if strategy.n_moves != 0:
        strategy.observer.begin("search")
        search(best, strategy, rng)
    return best


def _starting_labels(problem: Problem, strategy: Strategy, rng: np.random.Generator) -> Iterator[Labels]:
    if not isinstance(strategy.starts, tuple):
        yield strategy.starts
        return
    for count in strategy.starts if strategy.max_clusters > 1 else [1]:
        points = problem.scaled_points
        yield nearest_centre(
            points, strategy.seeder(points, problem.weights, min(count, strategy.max_clusters), rng)
        )


def _finish(before: Descent[Any], exact: GeneralPartition, strategy: Strategy, path: str) -> Solution:
    """Hand over to the stable refit, and make the labels those that the model predicts."""
    history = [exact.cost if cost == before.partition.cost else cost for cost in before.history]
    descent = Descent(exact, history, before.n_iter, before.converged)
    if descent.converged and abs(exact.cost - before.partition.cost) > _AGREES:
        descent.run(strategy)
    while descent.converged:
        exact.settle()
        if too_small(exact) is None:
            history[-1] = exact.cost
            break
        exact.refit()
        history[-1] = exact.cost
        descent.run(strategy)
    if not math.isfinite(exact.cost):
        raise undefined_error([candidate.family for candidate in exact.problem.candidates])
    return Solution(exact.mixture(), exact.compact_labels(), history, descent.n_iter, descent.converged, path)

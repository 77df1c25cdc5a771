"""A whole fit: choose a path, start, search, and check the winner with a stable solver."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial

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
USABLE = 1e-3

# The search sees this many rows, or more if there may be many clusters with many coefficients.
_SAMPLE = 8000
_SAMPLE_FOR_EACH_COEFFICIENT = 20


@attrs.frozen(eq=False)
class Solution:
    """The best partition found, and how."""

    mixture: Mixture
    history: list[float]
    n_iter: int
    converged: bool
    path: str
    # Both are empty after a fit over blocks, which keeps no labels.
    labels: Indices = attrs.Factory(lambda: np.zeros(0, np.intp))  # as users see them
    slots: Labels = attrs.Factory(lambda: np.zeros(0, np.int32))


@attrs.frozen(eq=False)
class _Handover:
    """All that the general path needs from the moments path, so that the lifted points can be freed."""

    labels: Labels
    predicted: Labels
    candidates: dict[int, int]
    history: list[float]
    n_iter: int
    converged: bool


def optimise(problem: Problem, strategy: Strategy, seed: int) -> Solution:
    """Find a partition of low cost."""
    strategy = attrs.evolve(strategy, max_clusters=min(strategy.max_clusters, problem.capacity))
    sample, on_sample = _sample(problem, strategy, seed)
    if (fast := _by_moments(problem, sample, on_sample, seed)) and (
        solution := _verify(problem, fast, strategy)
    ):
        return solution
    descent = _explore(sample, partial(GeneralPartition, sample), on_sample, seed)
    if sample is not problem:
        strategy.observer.begin("all rows")
        descent = Descent(descent.partition.extended_to(problem)).run(strategy)
    return _finish(descent, strategy, "general")


def _by_moments(problem: Problem, sample: Problem, strategy: Strategy, seed: int) -> _Handover | None:
    lift = Lift.plan(sample)
    lifted_sample = LiftedProblem.of(sample, lift)
    lifted = lifted_sample if sample is problem else LiftedProblem.of(problem, lift)
    if not (lifted and lifted_sample):
        return None
    descent = _explore(sample, partial(MomentsPartition, lifted_sample), strategy, seed)
    if sample is not problem:
        strategy.observer.begin("all rows")
        descent = Descent(descent.partition.extended_to(lifted)).run(strategy)
    partition = descent.partition
    labels, candidates = partition.labels.copy(), partition.sure_candidates()
    partition.reassign()
    return _Handover(labels, partition.labels, candidates, descent.history, descent.n_iter, descent.converged)


def _verify(problem: Problem, fast: _Handover, strategy: Strategy) -> Solution | None:
    """Refit by a stable solver. Returns None if that shows that moments cannot describe the data."""
    exact = GeneralPartition(problem, fast.labels, fast.candidates)
    error = abs(exact.cost - fast.history[-1])
    if not error <= USABLE:
        return None
    history = [exact.cost if cost == fast.history[-1] else cost for cost in fast.history]
    descent = Descent(exact, history, fast.n_iter, fast.converged)
    if error > _AGREES and descent.converged:
        return _finish(descent.run(strategy), strategy, "moments")
    # Moments break an exact tie by their own rounding, so they stand in only where that saves time.
    suspects = np.flatnonzero(fast.predicted != fast.labels) if len(problem.X) > _SAMPLE else None
    return _finish(descent, strategy, "moments", suspects)


def _sample(problem: Problem, strategy: Strategy, seed: int) -> tuple[Problem, Strategy]:
    """The problem to search on. Without a search, a given start or Algorithm 1 sees every row."""
    size = max(_SAMPLE, _SAMPLE_FOR_EACH_COEFFICIENT * problem.most_coefficients * strategy.max_clusters)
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
        yield problem.slots_for(
            nearest_centre(
                points, strategy.seeder(points, problem.weights, min(count, strategy.max_clusters), rng)
            )
        )


def _finish(
    descent: Descent[GeneralPartition], strategy: Strategy, path: str, suspects: Indices | None = None
) -> Solution:
    """Make the labels those that the model predicts."""
    exact, history = descent.partition, descent.history
    if exact.polish():
        gain, history[-1], suspects = history[-1] - exact.cost, exact.cost, None
        if descent.converged and gain > strategy.tol:
            descent.run(strategy)
    while descent.converged:
        exact.settle(suspects)
        suspects = None
        if too_small(exact) is None:
            history[-1] = exact.cost
            break
        exact.refit()
        history[-1] = exact.cost
        descent.run(strategy)
    if not math.isfinite(exact.cost):
        raise undefined_error()
    mixture = exact.mixture()
    labels = exact.compact_labels() - mixture.n_noise
    mixture = exact.problem.with_noise(mixture)
    return Solution(mixture, history, descent.n_iter, descent.converged, path, labels, exact.labels)

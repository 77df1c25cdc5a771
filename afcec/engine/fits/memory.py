"""A whole fit in memory: choose a path, start, search, and check the winner with a stable solver."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import attrs
import numpy as np

from afcec._arrays import Indices, Labels
from afcec.density import Mixture
from afcec.engine import settings
from afcec.engine.problem import Problem, undefined_error
from afcec.engine.search.rounds import search
from afcec.engine.search.seeding import nearest_centre, starting_slots
from afcec.engine.search.stand_ins import stand_in_for
from afcec.engine.steps.descent import Blocked, Descent, Observer, Strategy
from afcec.engine.steps.lloyd import too_small
from afcec.engine.storage.labelled import L
from afcec.engine.storage.lift import Lift
from afcec.engine.storage.lifted import LiftedPartition, LiftedProblem
from afcec.engine.storage.points import PointPartition

# How far, in nats per point, the moments may be from the stable refit: within the first they
# agree, and within the second the general path can take over from where they stopped.
_AGREES = 1e-8
USABLE = 1e-3


@attrs.frozen(eq=False)
class Solution:
    """The best partition found, and how."""

    mixture: Mixture
    history: list[float]
    n_iter: int
    converged: bool
    path: str
    # Both are empty after a fit over blocks, which keeps no labels.
    positions: Indices = attrs.Factory(lambda: np.zeros(0, np.intp))  # of each point's component
    slots: Labels = attrs.Factory(lambda: np.zeros(0, np.int32))
    blocked: Blocked = attrs.Factory(Blocked)
    floored: tuple[int, ...] = ()  # the positions of the components whose thickness is the floor's


def optimise(problem: Problem, strategy: Strategy, seed: int) -> Solution:
    """Find a partition of low cost."""
    strategy = attrs.evolve(strategy, max_clusters=min(strategy.max_clusters, problem.capacity))
    sample, on_sample = _sample(problem, strategy, seed)
    if solution := _by_moments(problem, sample, on_sample, seed):
        return solution
    if (labels := _by_stand_ins(sample, on_sample, seed)) is None:
        descent = explore(sample, partial(PointPartition, sample), on_sample, seed)
    else:
        started = attrs.evolve(
            on_sample, starts=labels, effort=settings.EFFORT_AFTER_STAND_INS[problem.counts_clusters]
        )
        descent = explore(sample, partial(PointPartition, sample), started, seed)
    if sample is not problem:
        descent = on_all_rows(descent, problem, strategy, seed)
    return finish(descent, strategy, "general")


def _by_moments(problem: Problem, sample: Problem, strategy: Strategy, seed: int) -> Solution | None:
    """Returns None if moments cannot describe the data, as a stable refit may show only at the end."""
    lift = Lift.plan(sample)
    lifted_sample = LiftedProblem.of(sample, lift)
    lifted = lifted_sample if sample is problem else LiftedProblem.of(problem, lift)
    if not (lifted and lifted_sample):
        return None
    fast = explore(sample, partial(LiftedPartition, lifted_sample), strategy, seed)
    if sample is not problem:
        fast = on_all_rows(fast, lifted, strategy, seed)
    found, history, n_iter, converged, blocked = attrs.astuple(fast, recurse=False)
    labels, responsibilities, candidates = (
        found.labels.copy(),
        found.responsibilities,
        found.sure_candidates(),
    )
    # Moments break an exact tie by their own rounding, so they stand in only where that saves time.
    found.reassign()
    suspects = np.flatnonzero(found.labels != labels) if len(labels) > settings.SAMPLE_ROWS else None
    del fast, found, lifted, lifted_sample  # The lifted points take more memory than the input.

    exact = PointPartition(problem, labels, responsibilities, candidates)
    error = abs(exact.cost - history[-1])
    if not error <= USABLE:
        return None
    descent = Descent(
        exact, [exact.cost if cost == history[-1] else cost for cost in history], n_iter, converged, blocked
    )
    if error > _AGREES and converged:
        return finish(descent.run(strategy), strategy, "moments")
    return finish(descent, strategy, "moments", suspects)


def _by_stand_ins(problem: Problem, strategy: Strategy, seed: int) -> Labels | None:
    """A start for the general path, from a whole search on the moments path."""
    if strategy.n_moves == 0 or strategy.max_clusters == 1 or not isinstance(strategy.starts, tuple):
        return None
    if all(c.layout for c in problem.candidates) or not (
        like := stand_in_for(problem, np.random.default_rng([seed, 4]))
    ):
        return None
    if not (lifted := LiftedProblem.of(like, Lift.plan(like))):
        return None
    quiet = attrs.evolve(strategy, observer=Observer(), method="auto")
    return explore(like, partial(LiftedPartition, lifted), quiet, seed).partition.labels


def on_all_rows(
    descent: Descent[Any], whole: Problem | LiftedProblem, strategy: Strategy, seed: int
) -> Descent[Any]:
    """Carry a sample's clusters over to all the rows, converge there, and look again at what fits badly."""
    strategy.observer.begin("all rows")
    wider = Descent(descent.partition.extended_to(whole), blocked=descent.blocked).run(strategy)
    if strategy.n_moves != 0:
        before, rough = wider.partition, strategy.rough()
        search(wider, rough, np.random.default_rng([seed, 3]), is_glance=True)
        if wider.partition is not before:
            wider.run(strategy)
    return wider


def _sample(problem: Problem, strategy: Strategy, seed: int) -> tuple[Problem, Strategy]:
    """The problem to search on. Without a search, a given start or Algorithm 1 sees every row."""
    size = max(
        settings.SAMPLE_ROWS,
        settings.SAMPLE_ROWS_PER_COEFFICIENT * problem.min_points * strategy.max_clusters,
    )
    is_given = not isinstance(strategy.starts, tuple)
    is_plain = strategy.n_moves == 0 and (is_given or strategy.method == "lloyd")
    if len(problem.X) <= 2 * size or is_plain:
        return problem, strategy
    sample, rows = problem.sample(size, np.random.default_rng([seed, 1]))
    starts = np.asarray(strategy.starts)[rows] if is_given else strategy.starts
    # Hartigan's moves would only suit the clusters to the sample's own noise.
    method = "lloyd" if strategy.method == "auto" else strategy.method
    scale = min(settings.AFFORDABLE_COEFFICIENTS / problem.min_points, 1) ** 2
    return sample, attrs.evolve(strategy, starts=starts, method=method, scale=scale)


def explore(problem: Problem, start: Callable[[Labels], L], strategy: Strategy, seed: int) -> Descent[L]:
    """The best of the starts, improved by the search."""
    rng = np.random.default_rng(seed)
    is_rough = problem.is_soft or strategy.n_moves != 0
    rough = strategy.rough() if is_rough else strategy

    def descents() -> Iterator[Descent[L]]:
        for number, labels in enumerate(_starting_labels(problem, strategy, rng), 1):
            strategy.observer.begin(f"start {number}")
            descent = Descent(start(labels))
            strategy.observer.improved(descent.partition)
            if (
                strategy.n_moves != 0 and not descent.partition.has_moments
            ):  # Weighing every candidate can wait.
                descent.partition.approximate = True
                descent.run(rough).partition.refit_exactly()
            yield descent.run(rough)

    best = min(descents(), key=lambda descent: descent.partition.criterion())
    if strategy.n_moves != 0:
        strategy.observer.begin("search")
        search(best, rough, rng)
    return best.run(strategy) if rough.tol > strategy.tol else best


def _starting_labels(problem: Problem, strategy: Strategy, rng: np.random.Generator) -> Iterator[Labels]:
    if not isinstance(strategy.starts, tuple):
        yield strategy.starts
        return
    points = problem.scaled_points
    for count in strategy.starts if strategy.max_clusters > 1 else [1]:
        centres = strategy.seeder(points, problem.weights, min(count, strategy.max_clusters), rng)
        yield starting_slots(nearest_centre(points, centres), problem.n_background)


def finish(descent: Descent[Any], strategy: Strategy, path: str, suspects: Indices | None = None) -> Solution:
    """Give the clusters their final fits, and make the labels those that the model predicts."""
    exact, history, rough = descent.partition, descent.history, descent.partition.objective
    if any(candidate.is_rough for candidate in exact.problem.candidates):
        exact.polish()
        history[-1], suspects = exact.cost, None
        if descent.converged and rough - exact.objective > strategy.tol:
            descent.run(strategy)
    if exact.release_floor():
        history[-1], suspects = exact.cost, None
    while descent.converged:
        exact.settle(suspects)
        suspects, history[-1] = None, exact.cost
        if too_small(exact) is None:
            break
        exact.refit()
        history[-1] = exact.cost
        descent.run(strategy)
    if exact.problem.is_soft and not descent.converged:
        exact.settle()  # Its cost is that of the predicted labels at every step.
    if not math.isfinite(exact.cost):
        raise undefined_error()
    return Solution(
        exact.mixture(),
        history,
        descent.n_iter,
        descent.converged,
        path,
        exact.positions(),
        exact.labels,
        descent.blocked,
        exact.floored(),
    )

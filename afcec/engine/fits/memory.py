"""A whole fit in memory: choose a path, start, search, and check the winner with a stable solver."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np

from afcec._arrays import Indices, Labels
from afcec.density import Mixture
from afcec.engine.candidates.policy import SAMPLE_ROWS
from afcec.engine.problem import Problem, undefined_error
from afcec.engine.search.joins import join_parts, simplify
from afcec.engine.search.loop import search
from afcec.engine.search.neighbourhoods import CAPACITY, most_at_once, search_neighbourhoods, zoomed
from afcec.engine.search.proposals import proposed_start
from afcec.engine.search.surrogates import surrogate_for
from afcec.engine.seeding import nearest_centre, starting_slots
from afcec.engine.steps.descent import Descent, ForgoneGain, Strategy
from afcec.engine.steps.lloyd import too_small
from afcec.engine.storage.lifting import Lift
from afcec.engine.storage.moments import LiftedPartition, LiftedProblem
from afcec.engine.storage.partition import L
from afcec.engine.storage.points import PointPartition

# In nats a point: how far the moments may be from the stable refit and still agree with it, and how far they
# may be for the general path to take over from where they stopped.
_AGREEING_ERROR = 1e-8
USABLE_ERROR = 1e-3

# A proposal costs the square of the coefficients, so past this many the search of a sample gets less budget.
_AFFORDABLE_COEFFICIENTS = 26
# The share of its budget that a search has after one of surrogates. They are close to the real clusters if
# the count is given, and they bend as those do.
_BUDGET_AFTER_SURROGATES = 0.5
_BUDGET_AFTER_CLOSE_SURROGATES = 0.15


@attrs.frozen(eq=False)
class Solution:
    """The best partition found, and how."""

    problem: Problem
    mixture: Mixture
    history: list[float]
    n_iter: int
    converged: bool
    path: str
    floored: tuple[int, ...] = ()  # the positions of the components whose thickness is the floor's
    forgone: ForgoneGain = attrs.Factory(ForgoneGain)
    # Both are None after a fit over blocks, which keeps no labels.
    positions: Indices | None = None  # of each point's component
    slots: Labels | None = None


def optimise(problem: Problem, strategy: Strategy, seed: int) -> Solution:
    """Find a partition of low cost."""
    strategy = strategy.capped(problem.capacity)
    sample, on_sample = subsample(problem, strategy, seed)
    if solution := _by_moments(problem, sample, on_sample, seed):
        return solution
    descent = explore(sample, PointPartition, _after_surrogates(sample, on_sample, seed), seed)
    if sample is not problem:
        descent = on_all_rows(descent, problem, strategy, seed)
    while problem.counts_clusters and strategy.n_moves != 0 and join_parts(descent.partition):
        descent.run(strategy)
    return finish(descent, strategy, "general")


def sample_size(problem: Problem, strategy: Strategy) -> int | None:
    """The rows to search on, or None for all. Without a search, a given start or Algorithm 1 sees all."""
    policy = problem.policy
    count = min(strategy.max_clusters, 3 * CAPACITY) if problem.counts_clusters else strategy.max_clusters
    size = max(policy.sample_rows, policy.rows_per_coefficient * problem.min_points * count)
    is_plain = strategy.n_moves == 0 and (strategy.has_given_start or strategy.method == "lloyd")
    # A sample could miss the few rows whose clusters are known.
    return None if len(problem.X) <= 2 * size or is_plain or problem.known is not None else size


def subsample(problem: Problem, strategy: Strategy, seed: int) -> tuple[Problem, Strategy]:
    """The problem and the strategy to search with: on a sample, if the rows are many."""
    if (size := sample_size(problem, strategy)) is None:
        return problem, strategy
    sample, rows = problem.sample(size, np.random.default_rng([seed, 1]))
    starts = np.asarray(strategy.starts)[rows] if strategy.has_given_start else strategy.starts
    # Hartigan's moves would only suit the clusters to the sample's own noise.
    method = "lloyd" if strategy.method == "auto" else strategy.method
    return sample, attrs.evolve(affordable(strategy, problem.min_points), starts=starts, method=method)


def affordable(strategy: Strategy, n_coefficients: int, most: float = 1) -> Strategy:
    """With less budget if the clusters have many coefficients, and at `most` so many times the usual."""
    return attrs.evolve(strategy, budget_scale=min((_AFFORDABLE_COEFFICIENTS / n_coefficients) ** 2, most))


def explore(problem: Any, storage: Callable[[Any, Labels], L], strategy: Strategy, seed: int) -> Descent[L]:
    """The best of the starts, improved by the search. The problem is in the form that its storage takes."""
    rng = np.random.default_rng(seed)
    plain: Problem = problem.problem if isinstance(problem, LiftedProblem) else problem
    is_searched = strategy.n_moves != 0
    rough = strategy.rough() if is_searched or plain.is_soft else strategy

    def descents() -> Iterator[Descent[Any]]:
        if plain.policy.is_proposed and not strategy.has_given_start:
            strategy.observer.begin("start 1")
            if start := proposed_start(plain, strategy.max_clusters, rng):
                yield Descent(PointPartition(plain, start[0], starts=start[1])).run(rough)
                return
        for number, labels in enumerate(_starting_labels(plain, strategy, rng), 1):
            strategy.observer.begin(f"start {number}")
            descent = Descent(storage(problem, labels))
            strategy.observer.improved(descent.partition)
            yield descent.run(rough)

    best = min(descents(), key=lambda descent: descent.partition.criterion())
    if is_searched and strategy.max_clusters + plain.n_background > 1:
        strategy.observer.begin("search")
        search(best, rough, rng, stop_at=most_at_once(plain, strategy))
        search_neighbourhoods(best, rough, rng)
    return best.run(strategy) if rough.tol > strategy.tol else best


def _starting_labels(problem: Problem, strategy: Strategy, rng: np.random.Generator) -> Iterator[Labels]:
    if not isinstance(strategy.starts, tuple):
        yield strategy.starts
        return
    points = problem.policy.seeding_points(problem)
    for count in strategy.starts if strategy.max_clusters > 1 else [1]:
        centres = strategy.seeder(points, problem.weights, min(count, strategy.max_clusters), rng)
        yield starting_slots(nearest_centre(points, centres), problem.n_background)


def _by_moments(problem: Problem, sample: Problem, strategy: Strategy, seed: int) -> Solution | None:
    """Returns None if moments cannot describe the data, as a stable refit may show only at the end."""
    lift = Lift.plan(sample)
    lifted_sample = LiftedProblem.of(sample, lift)
    lifted = lifted_sample if sample is problem else LiftedProblem.of(problem, lift)
    if not (lifted and lifted_sample):
        return None
    descent: Descent[Any] = explore(lifted_sample, LiftedPartition, strategy, seed)
    if sample is not problem:
        descent = on_all_rows(descent, lifted, strategy, seed)
    fast = descent.partition
    labels, responsibilities, candidates = fast.labels.copy(), fast.responsibilities, fast.sure_candidates()
    # The kernels say which points will move at the end, but break ties otherwise: small inputs do without.
    fast.reassign()
    suspects = np.flatnonzero(fast.labels != labels) if len(labels) > SAMPLE_ROWS else None
    del fast, descent.partition, lifted, lifted_sample  # The lifted points take more memory than the input.

    descent.partition = exact = PointPartition(problem, labels, responsibilities, candidates)
    fast_cost = descent.history[-1]
    error = abs(exact.cost - fast_cost)
    if not error <= USABLE_ERROR:
        return None
    descent.history = [exact.cost if cost == fast_cost else cost for cost in descent.history]
    if error > _AGREEING_ERROR and descent.converged:
        return finish(descent.run(strategy), strategy, "moments")
    return finish(descent, strategy, "moments", suspects)


def _after_surrogates(problem: Problem, strategy: Strategy, seed: int) -> Strategy:
    """Start the general path from a whole search on the moments path, if a like problem allows one."""
    is_searched = strategy.n_moves != 0 and strategy.max_clusters > 1
    if not is_searched or strategy.has_given_start or all(c.layout for c in problem.candidates):
        return strategy
    if problem.counts_clusters and any(c.policy.has_partial_surrogates for c in problem.candidates):
        return strategy
    surrogate = surrogate_for(problem, np.random.default_rng([seed, 4]))
    lifted = LiftedProblem.of(surrogate, Lift.plan(surrogate)) if surrogate else None
    if lifted is None:
        return strategy
    starts = (strategy.max_clusters,) if problem.policy.starts else strategy.starts
    quiet = attrs.evolve(strategy.quiet(), starts=starts, method="auto")
    labels = explore(lifted, LiftedPartition, quiet, seed).partition.labels
    is_close = not (problem.counts_clusters or problem.policy.starts)
    budget = _BUDGET_AFTER_CLOSE_SURROGATES if is_close else _BUDGET_AFTER_SURROGATES
    return attrs.evolve(strategy, starts=labels, initial_budget=budget)


def on_all_rows(descent: Descent[Any], whole: Any, strategy: Strategy, seed: int) -> Descent[Any]:
    """Carry a sample's clusters over to all the rows, converge there, and look again at what fits badly."""
    strategy.observer.begin("all rows")
    wider = Descent(descent.partition.extended_to(whole), forgone=descent.forgone).run(strategy)
    if strategy.n_moves != 0:
        before, rng = wider.partition, np.random.default_rng([seed, 3])
        if (finer := zoomed(before, strategy.rough(), rng)) is not before:
            wider = Descent(finer).run(strategy.rough())
        search(
            wider, strategy.rough(), rng, is_final_pass=True, stop_at=most_at_once(before.problem, strategy)
        )
        search_neighbourhoods(wider, strategy.rough(), rng)
        if wider.partition is not before:
            wider.run(strategy)
    return wider


def finish(
    descent: Descent[PointPartition], strategy: Strategy, path: str, suspects: Indices | None = None
) -> Solution:
    """Give the clusters their final fits, and make the labels those that the model predicts."""
    found, history = descent.partition, descent.history
    if any(candidate.is_rough for candidate in found.problem.candidates):
        before = found.objective
        is_final = found.polish()
        if is_final:  # The rough costs were estimates, and may all have been too low.
            history[:] = [cost + max(found.cost - history[-1], 0) for cost in history]
        history[-1], suspects = found.cost, None
        if descent.converged and not is_final and before - found.objective > strategy.tol:
            descent.run(strategy)
    # With no iterations, the cost is that of a given partition, and must be its least.
    if (strategy.max_iter > 0 and simplify(found) | found.turn_along_points()) | found.release_floor():
        history[-1], suspects = found.cost, None
    while descent.converged:
        found.settle(suspects)
        history[-1], suspects = found.cost, None
        if too_small(found) is None:
            break
        found.refit()
        history[-1] = found.cost
        descent.run(strategy)
    if found.problem.is_soft and not descent.converged:
        found.settle()  # Its cost is that of the predicted labels at every step.
    if not math.isfinite(found.cost):
        raise undefined_error()
    return Solution(
        found.problem,
        found.mixture(),
        history,
        descent.n_iter,
        descent.converged,
        path,
        found.floored(),
        descent.forgone,
        found.positions(),
        found.labels,
    )

"""A fit that sees each batch once, in constant memory.

Every point goes into its cluster's running moments. A fixed-size random sample of the stream is kept
too, since moments cannot be split: when the model stops suiting that sample, the search runs on it.
"""

from __future__ import annotations

from collections.abc import Callable

import attrs
import numpy as np

from afcec._arrays import Array, by_value, frozen_array
from afcec.density import Density, Mixture
from afcec.density.mixture import Expectation, memberships
from afcec.engine.candidates import Candidate, Fit, Layout
from afcec.engine.fits.memory import Solution, optimise
from afcec.engine.problem import Problem
from afcec.engine.steps.descent import Strategy
from afcec.engine.storage.points import floored_among
from afcec.family.least_squares import Moments, pooled

RESERVOIR = 8000
# In nats a point. A smaller change in the cost on the sample may be chance.
_NOTABLE = 0.03


@attrs.frozen
class Reservoir:
    """A priority sample: the rows with the highest weight / uniform draw, of all that have been offered."""

    X: Array = attrs.field(converter=frozen_array, eq=by_value)
    weights: Array = attrs.field(converter=frozen_array, eq=by_value)
    priorities: Array = attrs.field(converter=frozen_array, eq=by_value)
    threshold: float = 0.0  # the highest priority that has been turned away

    def offered(self, X: Array, weights: Array, fading: float, rng: np.random.Generator) -> Reservoir:
        """The sample once the earlier rows have faded and these have come."""
        priorities = np.append(self.priorities * fading, weights / (1 - rng.random(len(X))))
        order = np.argsort(-priorities, kind="stable")
        kept, turned_away = np.sort(order[:RESERVOIR]), order[RESERVOIR:]
        threshold = priorities[turned_away].max(initial=self.threshold * fading)
        kept = kept[priorities[kept] > 1e-12 * priorities.max()]
        all_weights = np.append(self.weights * fading, weights)
        return Reservoir(np.vstack([self.X, X])[kept], all_weights[kept], priorities[kept], float(threshold))

    @property
    def shares(self) -> Array:
        """How much of the stream each row stands for, scaled to average one."""
        estimates = np.maximum(self.weights, self.threshold)
        return estimates / estimates.mean()  # type: ignore[no-any-return]


@attrs.frozen
class Stream:
    """All that a fit carries from one batch to the next, besides its model."""

    seed: int
    reservoir: Reservoir
    # The least and the greatest of each column.
    extent: Array = attrs.field(converter=frozen_array, eq=by_value)
    n_batches: int = 0
    weight: float = 0.0  # of the stream so far, after fading
    tallies: tuple[Moments | None, ...] = ()  # None where a cluster's fit cannot be summed
    reviewed_cost: float = 0.0  # on the sample, at the last review
    unreviewed: float = 1.0  # the share of the weight that has come since

    @classmethod
    def after(cls, X: Array, weights: Array, seed: int) -> Stream:
        """The state after a fit whose points these weighted rows stand for. There may be none."""
        reservoir = Reservoir(X[:0], np.zeros(0), np.zeros(0))
        extent = np.outer([np.inf, -np.inf], np.ones(X.shape[1]))
        if len(X):
            reservoir = reservoir.offered(X, weights, 1, np.random.default_rng([seed, 0, 1]))
            extent = _widened(extent, X)
        return cls(seed, reservoir, extent, weight=float(weights.sum()))


def _widened(extent: Array, X: Array) -> Array:
    return np.array([np.minimum(extent[0], X.min(axis=0)), np.maximum(extent[1], X.max(axis=0))])


Setup = Callable[[Array, Array, Array], tuple[Problem, Strategy]]


def absorb(
    stream: Stream, mixture: Mixture | None, X: Array, weights: Array, fading: float, setup: Setup
) -> tuple[Stream, Solution]:
    """Take in one batch. Returns the new state, and the model with its cost on the sample.

    `setup` gives the problem and the strategy for some weighted rows, and the extent of all.
    """
    rng = np.random.default_rng([stream.seed, stream.n_batches])
    old, weight = stream.weight * fading, stream.weight * fading + float(weights.sum())
    stream = attrs.evolve(
        stream,
        reservoir=stream.reservoir.offered(X, weights, fading, rng),
        extent=_widened(stream.extent, X),
        n_batches=stream.n_batches + 1,
        weight=weight,
        unreviewed=1 - (1 - stream.unreviewed) * old / weight,
    )
    problem, strategy = setup(stream.reservoir.X, stream.reservoir.shares, stream.extent)
    if mixture is None or _is_outdated(mixture, stream, problem, strategy):
        return _review(stream, None, problem, strategy, rng, may_stay=False)
    if not stream.tallies:
        return _review(stream, mixture, problem, strategy, rng, may_stay=False)

    sizes, fresh = _statistics_of(problem, mixture, X, weights)
    tallies = [
        earlier and pooled(earlier.faded(fading), new)
        for earlier, new in zip(stream.tallies, fresh, strict=True)
    ]
    fits = [_refit(problem, *pair) for pair in zip(mixture.components, tallies, strict=True)]
    components = [fit.component if fit else old for fit, old in zip(fits, mixture.components, strict=True)]
    # A background's box grows with the stream, even while it has no points.
    components[: problem.n_background] = [fit.component for fit in problem.empty_backgrounds()]
    stream = attrs.evolve(stream, tallies=tuple(tallies))
    mixture = Mixture((old * mixture.weights + sizes) / weight, tuple(components))

    smallest = mixture.weights[problem.n_background :].min(initial=1) * problem.total_weight
    has_faded = smallest < problem.min_size and len(components) > 1
    cost = _measured(problem, mixture).cost
    if has_faded or not abs(cost - stream.reviewed_cost) <= _NOTABLE or stream.unreviewed >= 0.5:
        may_stay = not has_faded and all(tallies[problem.n_background :])
        return _review(stream, mixture, problem, strategy, rng, may_stay)
    return stream, _solution(stream, mixture, problem, cost)


def _is_outdated(mixture: Mixture, stream: Stream, problem: Problem, strategy: Strategy) -> bool:
    """Whether the estimator's parameters have changed so that it could not have made this model."""
    summed = (
        component for component, moments in zip(mixture.components, stream.tallies, strict=False) if moments
    )
    return (
        not all(_maker(problem, component) for component in summed)
        or mixture.n_background != problem.n_background
        or len(mixture.components) - problem.n_background > strategy.max_clusters
    )


def _review(
    stream: Stream,
    mixture: Mixture | None,
    problem: Problem,
    strategy: Strategy,
    rng: np.random.Generator,
    may_stay: bool,
) -> tuple[Stream, Solution]:
    """Search on the sample. The running moments know more, so a small gain does not replace them."""
    if mixture is not None and problem.has_free_slots:
        strategy = attrs.evolve(strategy, starts=mixture.labels(problem.X).astype(np.int32))
    searched = optimise(problem, strategy, int(rng.integers(2**31)))
    found = searched.mixture
    # Twice what a model gains, on average, by being fitted to the very points that judge it.
    overfit = found.n_parameters / len(problem.X)
    if mixture is None or not may_stay or _objective(problem, found) < _objective(problem, mixture) - overfit:
        # They weigh what the sample does, not the stream, so that later batches soon outweigh its errors.
        weights = problem.weights * min(1, stream.weight / problem.total_weight)
        stream, mixture = (
            attrs.evolve(stream, tallies=_statistics_of(problem, found, problem.X, weights)[1]),
            found,
        )
    cost = _measured(problem, mixture).cost
    stream = attrs.evolve(stream, reviewed_cost=cost, unreviewed=0.0)
    solution = _solution(stream, mixture, problem, cost)
    return stream, attrs.evolve(solution, floored=searched.floored) if mixture is found else solution


def _solution(stream: Stream, mixture: Mixture, problem: Problem, cost: float) -> Solution:
    fits = [_refit(problem, *pair) for pair in zip(mixture.components, stream.tallies, strict=True)]
    path = "moments" if all(stream.tallies) else "general"
    return Solution(problem, mixture, [cost], stream.n_batches, False, path, floored_among(fits))


def _measured(problem: Problem, mixture: Mixture) -> Expectation:
    """A model's cost and loss on a problem's points, in nats a point."""
    return mixture.expectation(problem.X, problem.weights / problem.total_weight)


def _objective(problem: Problem, mixture: Mixture) -> float:
    _, cost, loss = _measured(problem, mixture)
    penalty = sum(problem.penalty(c.n_parameters + 1) for c in mixture.components[problem.n_background :])
    return (loss if problem.is_soft else cost) + penalty / problem.total_weight


def _maker(problem: Problem, component: Density) -> tuple[Candidate, Layout] | None:
    """The candidate that made a component from moments, and the layout of those."""
    return next(((c, layout) for c in problem.candidates if (layout := c.layout_of(component))), None)


def _statistics_of(
    problem: Problem, mixture: Mixture, X: Array, weights: Array
) -> tuple[Array, tuple[Moments | None, ...]]:
    """The weight that each component gets of some points, and their moments if it has a use for those."""
    shares, tallies = memberships(mixture.log_odds(X), problem.is_soft), []
    for component, own in zip(mixture.components, shares, strict=True):
        maker = _maker(problem, component)
        tallies.append(maker and maker[1].moments(X, weights, own))
    return shares @ weights, tuple(tallies)


def _refit(problem: Problem, component: Density, moments: Moments | None) -> Fit | None:
    if moments and (maker := _maker(problem, component)):
        return maker[0].fit_moments(moments, maker[1], problem)
    return None

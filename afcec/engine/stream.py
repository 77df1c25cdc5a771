"""A fit that sees each batch once, in constant memory.

Every point goes into its cluster's running moments. A fixed-size random sample of the stream is kept
too, since moments cannot be split: when the model stops suiting that sample, the search runs on it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from afcec._arrays import Array, by_value, frozen_array
from afcec.density import Mixture
from afcec.density.uniform import Uniform
from afcec.engine.candidates.base import Layout
from afcec.engine.descent import Strategy
from afcec.engine.optimise import optimise
from afcec.engine.problem import Problem
from afcec.engine.tally import Tally, total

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
        kept, threshold = (
            np.sort(order[:RESERVOIR]),
            priorities[order[RESERVOIR:][:1]].max(initial=self.threshold * fading),
        )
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
    extent: Array = attrs.field(
        converter=frozen_array, eq=by_value
    )  # the least and the greatest of each column
    n_batches: int = 0
    weight: float = 0.0  # of the stream so far, after fading
    tallies: tuple[Tally | None, ...] = ()  # None where a cluster's fit cannot be summed
    reviewed_cost: float = 0.0  # on the sample, at the last review
    unreviewed: float = 1.0  # the share of the weight that has come since

    @classmethod
    def empty(cls, d: int, seed: int) -> Stream:
        """Before the first batch."""
        return cls(
            seed,
            Reservoir(np.zeros((0, d)), np.zeros(0), np.zeros(0)),
            np.outer([np.inf, -np.inf], np.ones(d)),
        )

    def standing_for(self, mixture: Mixture, weight: float) -> Stream:
        """After a fit whose points are gone: a sample of its model takes their place."""
        rng, count = np.random.default_rng(self.seed), int(np.clip(weight, 1, RESERVOIR))
        X, weights = mixture.sample(count, rng)[0], np.full(count, weight / count)
        return attrs.evolve(
            self,
            reservoir=self.reservoir.offered(X, weights, 1, rng),
            extent=_widened(self.extent, X),
            weight=weight,
        )


def _widened(extent: Array, X: Array) -> Array:
    return np.array([np.minimum(extent[0], X.min(axis=0)), np.maximum(extent[1], X.max(axis=0))])


Setup = Callable[[Array, Array, Array], tuple[Problem, Strategy]]


def absorb(
    stream: Stream, mixture: Mixture | None, X: Array, weights: Array, fading: float, setup: Setup
) -> tuple[Stream, Mixture, float]:
    """Take in one batch. Returns the new state, the model and its cost on the sample.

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
    if mixture is not None and _is_outdated(mixture, stream, problem, strategy):
        mixture = None
    if mixture is not None and stream.tallies:
        labels = mixture.labels(X)
        shares = (old * mixture.weights + np.bincount(labels, weights, len(mixture.weights))) / weight
        tallies = tuple(
            earlier and total(earlier.faded(fading), fresh)
            for earlier, fresh in zip(
                stream.tallies, _tallies(problem, mixture, X, weights, labels), strict=True
            )
        )
        components = tuple(
            _refitted(problem, *pair) for pair in zip(mixture.components, tallies, strict=True)
        )
        stream, mixture = attrs.evolve(stream, tallies=tallies), Mixture(shares, components)
        is_faded = (
            shares[mixture.n_noise :].min(initial=1) * problem.total_weight < problem.min_size
            and len(components) > 1
        )
        cost = _cost_on(problem, mixture)
        has_changed = not abs(cost - stream.reviewed_cost) <= _NOTABLE
        if not (is_faded or has_changed or stream.unreviewed >= 0.5):
            return stream, mixture, cost
        return _review(
            stream, mixture, problem, strategy, rng, may_stay=not is_faded and all(tallies[mixture.n_noise :])
        )
    return _review(stream, mixture, problem, strategy, rng, may_stay=False)


def _is_outdated(mixture: Mixture, stream: Stream, problem: Problem, strategy: Strategy) -> bool:
    """Whether the estimator's parameters have changed so that it could not have made this model."""
    is_foreign = any(
        t and not _layout(problem, c) for t, c in zip(stream.tallies, mixture.components, strict=False)
    )
    return (
        is_foreign
        or mixture.n_noise != problem.n_reserved
        or len(mixture.components) - mixture.n_noise > strategy.max_clusters
    )


def _review(
    stream: Stream,
    mixture: Mixture | None,
    problem: Problem,
    strategy: Strategy,
    rng: np.random.Generator,
    may_stay: bool,
) -> tuple[Stream, Mixture, float]:
    """Search on the sample. The running moments know more, so a small gain does not replace them."""
    if mixture is not None and not problem.is_assigned:
        strategy = attrs.evolve(strategy, starts=mixture.labels(problem.X).astype(np.int32))
    found = optimise(problem, strategy, int(rng.integers(2**31))).mixture
    if (
        mixture is None
        or not may_stay
        or _objective(problem, found) < _objective(problem, mixture) - _overfit(problem, found)
    ):
        # They weigh what the sample does, not the stream, so that later batches soon outweigh its errors.
        weights = problem.weights * min(1, stream.weight / problem.total_weight)
        stream, mixture = (
            attrs.evolve(
                stream, tallies=_tallies(problem, found, problem.X, weights, found.labels(problem.X))
            ),
            found,
        )
    cost = _cost_on(problem, mixture)
    return attrs.evolve(stream, reviewed_cost=cost, unreviewed=0.0), mixture, cost


def _cost_on(problem: Problem, mixture: Mixture) -> float:
    """The cost of a problem's points when a model labels them."""
    return -float(problem.weights @ mixture.log_joint(problem.X).max(axis=0)) / problem.total_weight


def _objective(problem: Problem, mixture: Mixture) -> float:
    return (
        _cost_on(problem, mixture)
        + sum(problem.penalty(c.n_parameters + 1) for c in mixture.components) / problem.total_weight
    )


def _overfit(problem: Problem, mixture: Mixture) -> float:
    """Twice what a model gains, on average, by being fitted to the very points that judge it."""
    return mixture.n_parameters / len(problem.X)


def _layout(problem: Problem, component: Any) -> tuple[Any, Layout] | None:
    """The candidate that made a component, and its layout in that component's own frame."""
    return next(((c, layout) for c in problem.candidates if (layout := c.layout_of(component))), None)


def _tallies(
    problem: Problem, mixture: Mixture, X: Array, weights: Array, labels: Any
) -> tuple[Tally | None, ...]:
    made = (_layout(problem, component) for component in mixture.components)
    return tuple(
        pair and Tally.of(pair[1], X[labels == i], weights[labels == i]) for i, pair in enumerate(made)
    )


def _refitted(problem: Problem, component: Any, tally: Tally | None) -> Any:
    if isinstance(component, Uniform):  # Its box grows with the stream, even while it has no points.
        return problem.candidates[-1].density  # type: ignore[attr-defined]
    made = _layout(problem, component)
    return tally.fit(*made, problem).component if tally and made else component

"""Fitting one cluster from its points, through the family's own methods."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import reduce

import attrs
import numpy as np

from afcec._arrays import Array, Indices, centred
from afcec.density import Component, Gaussian
from afcec.engine.problem import TIE, Candidate, Problem
from afcec.family import FitError, FittedFunction


@attrs.frozen(eq=False)
class Cluster:
    """A component fitted to some points, and what it costs."""

    component: Component
    candidate: int
    size: float
    entropy: float
    penalty: float
    uncovered: int  # points where its function is undefined; `entropy` leaves them out
    functions: Mapping[int, FittedFunction] = attrs.field(factory=dict)  # by candidate, to start from

    @property
    def length(self) -> float:
        """N (H - ln n): the cluster's part of the cost."""
        return math.inf if self.uncovered else self.size * (self.entropy - math.log(self.size))

    def beats(self, other: Cluster) -> bool:
        """Whether it covers more of the same points, or as many at a lower cost."""
        if self.uncovered != other.uncovered:
            return self.uncovered < other.uncovered
        return self.entropy + self.penalty / self.size < other.entropy + other.penalty / other.size - TIE


def fit_cluster(
    problem: Problem, rows: Indices, previous: Cluster | None = None, among: Iterable[int] | None = None
) -> Cluster | None:
    """The best fit to these rows among the numbered candidates, or None if no family covers any row."""
    X, weights = np.asfortranarray(problem.X.take(rows, axis=0)), problem.weights[rows]
    if among is None:
        size = weights.sum()
        among = [i for i, candidate in enumerate(problem.candidates) if candidate.min_size <= size] or [0]

    best, functions = None, dict(previous.functions) if previous else {}
    for index in among:
        fits = [
            _bend(problem, index, f, X, weights)
            for f in _functions(problem.candidates[index], X, weights, functions.get(index))
        ]
        if winner := reduce(_better, fits, None):
            best, functions[index] = _better(best, winner), winner.component.function
    return best and attrs.evolve(best, functions=functions)


def _better(first: Cluster | None, second: Cluster | None) -> Cluster | None:
    return second if second and (first is None or second.beats(first)) else first


def _functions(
    candidate: Candidate, X: Array, weights: Array, earlier: FittedFunction | None
) -> Iterator[FittedFunction]:
    family, u, y = candidate.family, X[:, candidate.explanatory_axes], X[:, candidate.dependent_axes]
    y = y[:, 0] if y.shape[1] == 1 else y
    with suppress(FitError, np.linalg.LinAlgError):
        yield family.fit(u, y, weights) if earlier is None else family.refit(earlier, u, y, weights)
    # A fit that is not an exact minimiser may be worse than the last one. Descent needs the better.
    if earlier is not None and not family.has_fixed_span:
        yield earlier


def _bend(problem: Problem, index: int, function: FittedFunction, X: Array, weights: Array) -> Cluster | None:
    """The best Gaussian along a given function."""
    candidate = problem.candidates[index]
    along, across = list(candidate.explanatory_axes), list(candidate.dependent_axes)
    u, y = X[:, along], X[:, across]
    size, residuals = float(weights.sum()), y - function(u).reshape(y.shape)
    # A residual whose square would overflow is as good as undefined.
    covered = (np.abs(residuals) < 1e150 * np.sqrt(np.minimum(problem.floor[across], 1))).all(axis=1)
    uncovered = len(X) - int(np.count_nonzero(covered))
    if uncovered == len(X):
        return None
    if uncovered:
        u, residuals, weights = u[covered], residuals[covered], weights[covered]

    spread, mean = centred(u, weights)
    explanatory, h_along = Gaussian.around(mean, spread, weights, problem.floor[along])
    residual, h_across = Gaussian.around(np.zeros(len(across)), residuals, weights, problem.floor[across])
    component = Component(
        candidate.family, candidate.dependent_axes, function, explanatory, residual, problem.feature_names
    )
    return Cluster(
        component, index, size, h_along + h_across, problem.penalty(component.n_parameters + 1), uncovered
    )

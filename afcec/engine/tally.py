"""A cluster's moments in square-root form, which add up without squaring the condition number."""

from __future__ import annotations

import attrs
import numpy as np

from afcec._arrays import Array, by_value, centred, frozen_array, triangular_factor
from afcec.engine.candidates import Candidate, Fit, Members
from afcec.engine.candidates.base import Layout, Summary
from afcec.engine.problem import Problem
from afcec.family.contract import linear_system


@attrs.frozen
class Tally:
    """The weight, the mean and a root of the scatter of some points, in a layout's columns."""

    size: float
    mean: Array = attrs.field(converter=frozen_array, eq=by_value)
    root: Array = attrs.field(converter=frozen_array, eq=by_value)

    @classmethod
    def of(cls, layout: Layout, X: Array, weights: Array) -> Tally | None:
        """Tally points in the columns of an adapted layout. None if it is defined at none of them."""
        u, y = X[:, layout.explanatory_axes], X[:, layout.dependent_axes]
        table = np.concatenate([part.T for part in (u, *linear_system(layout.family, u, y))]).T
        if not np.isfinite(table).all():
            defined = np.isfinite(table).all(axis=1)
            table, weights = table[defined], weights[defined]
        if not len(table):
            return None
        spread, mean = centred(table, weights)
        return cls(float(weights.sum()), mean, triangular_factor(spread * np.sqrt(weights)[:, None]))

    def plus(self, other: Tally | None) -> Tally:
        """The tally of both sets of points."""
        if other is None:
            return self
        size, gap = self.size + other.size, other.mean - self.mean
        between = gap * np.sqrt(self.size * other.size / size)
        root = triangular_factor(np.vstack([self.root, other.root, between]))
        return Tally(size, self.mean + gap * (other.size / size), root)

    def faded(self, factor: float) -> Tally:
        """The tally with every weight multiplied by a factor."""
        return Tally(self.size * factor, self.mean, self.root * np.sqrt(factor))

    def fit(self, candidate: Candidate, layout: Layout, problem: Problem) -> Fit:
        """The candidate's best component for the tallied points."""
        # These rows have the same mean and covariance, and so give the same least squares.
        steps = self.root * np.sqrt(len(self.root) / self.size)
        rows = self.mean + np.vstack([steps, -steps, np.zeros_like(self.mean)])
        weights = np.append(
            np.full(2 * len(steps), self.size / 2 / max(len(steps), 1)), self.size * (not len(steps))
        )
        q, r = len(layout.explanatory_axes), len(layout.dependent_axes)
        summary = Summary(layout.family, *np.split(rows, [q, len(self.mean) - r], axis=1))
        return candidate.fit_summary(
            summary, Members(rows, weights, problem.floor, problem.feature_names, problem.penalty)
        )


def total(first: Tally | None, second: Tally | None) -> Tally | None:
    """The sum of two tallies, either of which may be of nothing."""
    return first.plus(second) if first else second

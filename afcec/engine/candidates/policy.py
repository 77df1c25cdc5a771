"""How to search for one kind of cluster. A candidate hands this over, so the engine need know no kind."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import attrs
import numpy as np

from afcec._arrays import Array
from afcec.engine.floor import rounding_variance

if TYPE_CHECKING:
    from afcec.engine.problem import Problem
    from afcec.engine.storage.partition import Partition

# A problem with over twice these rows is searched on a sample of at least as many.
SAMPLE_ROWS = 8000
# The moves that any cluster can make, and those that make new clusters by cutting up old ones.
COMMON_MOVES = dict.fromkeys(
    ["ransac", "merge", "dissolve", "release", "swap_tails", "resplit", "exchange"], 1
)
CUTS = dict.fromkeys(["split", "shatter", "uncross"], 1)


@attrs.frozen
class SearchPolicy:
    """The defaults suit a density over all the columns that is quick to fit."""

    # The methods of `Proposer` that may be tried, each with a factor on its prior.
    moves: Mapping[str, float] = COMMON_MOVES | CUTS | {"extend": 1, "regroup": 1}
    first_move: str | None = None  # tried on each new cluster, if there is a background and no room for more
    starts: tuple[int, ...] | None = None  # the counts that a search starts from, if it must not seed freely
    sample_rows: int = SAMPLE_ROWS
    rows_per_coefficient: int = 10  # that a sample has at least, for each cluster that there may be
    slack: float = (
        150.0  # in nats: what a trial may yet gain by a sudden change, which its steps do not foretell
    )
    spare_points: int = 4  # that a cluster needs beyond its least if it is sought in clutter, to beat chance
    is_local: bool = True  # whether neighbouring points tend to share a cluster
    shares_rows: bool = False  # whether all clusters are fitted in one batch, each with a weight on every row
    is_proposed: bool = False  # whether its clusters all come from the candidate's `propose`
    has_shapes: bool = False  # whether clusters are shapes, whose parts are joined at the end
    has_partial_surrogates: bool = False  # if so they are of use only when the count is given
    # RANSAC's, for the candidate that makes the hypotheses.
    n_refits: int = 1  # of the best ones, to their inliers
    needs_distinct_rows: bool = False  # in a minimal sample
    least_promise: float = 0.0  # the share of its price that one must gain, before any descent

    def places(self, problem: Problem) -> Array:
        """Where the points lie, in the problem's units."""
        columns = slice(len(problem.feature_names))
        return np.divide(problem.X[:, columns], problem.units[columns], order="F")

    def seeding_points(self, problem: Problem) -> Array:
        """What a start shares out among its centres."""
        return problem.scaled_points

    def rounding(self, problem: Problem) -> Array:
        """The variance in each column that a cluster's scatter must exceed to be believed."""
        return rounding_variance(problem.X)

    def label_cost(self, partition: Partition) -> float:
        """What the criterion charges for the doubt in the labels, in nats a point."""
        return 0.0

    def correction(self, partition: Partition) -> float:
        """Among many points a few always lie on one curve, and BIC's price is too low to stop a search there.

        So a cluster of n distinct points and c coefficients pays n / (n - c) times that price, or the
        correction of AICc if that is more. A point informs several parameters, so that has its pole near c.
        """
        problem = partition.problem
        p, c = problem.simplest.n_parameters, problem.simplest.min_size - 1
        price = problem.penalty(p) / problem.repetition
        if not price:
            return 0.0
        n = partition.sizes() / problem.repetition
        small_sample = np.maximum(price * c / np.maximum(n - c, 1), p * (c + 1) / np.maximum(n - c - 1, 1))
        return float(small_sample.sum())

"""What is to be minimised: the data, the ways to model a cluster, and the limits."""

import math
from functools import cached_property
from typing import Self

import attrs
import numpy as np

from afcec._arrays import Array, Indices, spread_evenly
from afcec.engine.candidates import Candidate, Fit, Members
from afcec.engine.candidates.policy import SAMPLE_ROWS, SearchPolicy
from afcec.engine.workers import Workers

_PILOT = 1024
_DISTINCT_SAMPLE = 16_000
# A sample of grouped rows has at least this many groups.
_SAMPLE_GROUPS = 400
# A column that is this many times wider than another would hide it when points are compared by distance.
_MOST_ASPECT = 30


def undefined_error() -> ValueError:
    """The error for data that no cluster can give a density."""
    return ValueError(
        "The family is undefined at some of the points, whichever axis is dependent. "
        "Shift the data into the family's domain, remove those points, or use another family."
    )


def units_of(X: Array) -> Array:
    """The length that counts as one in each column, when points are compared by distance.

    The user's units stand, unless a column is so much wider that it would hide the others.
    """
    ordered = np.sort(X[spread_evenly(len(X), _PILOT)], axis=0)
    spread = ordered[len(ordered) * 9 // 10] - ordered[len(ordered) // 10]
    aspect = spread / spread[spread > 0].min(initial=np.inf)
    return np.where(aspect > _MOST_ASPECT, aspect, 1.0)


@attrs.frozen(eq=False)
class Problem:
    """Weighted points to be partitioned.

    If `is_penalised`, the objective is the cost plus a price for each cluster's parameters beyond
    `free_parameters`, in nats per point. A cluster's size is its weight. If `is_soft`, the objective has
    minus the mixture's log-likelihood in place of the cost.

    Clusters live in numbered slots. Each of the first `n_tied` slots is tied to the candidate of its own
    number, and any others choose among the remaining candidates.
    """

    X: Array
    weights: Array  # positive
    feature_names: tuple[str, ...]
    candidates: tuple[Candidate, ...]  # any background, then other tied ones, then the rest, simplest first
    floor: Array
    requested_min_size: float
    is_penalised: bool = False
    free_parameters: float = 0.0
    workers: Workers = attrs.field(factory=Workers)
    n_tied: int = 0
    is_soft: bool = False
    is_floor_given: bool = False  # by the user, so that it holds whatever the points show
    has_chance_ties: bool = False  # as counts have, so that equal rows are no copies of one another
    groups: Indices | None = None  # numbered from 0, without gaps; the rows of one stay in one cluster
    known: Indices | None = None  # the slot that each row must stay in, or -1; only if it `is_soft`
    has_own_units: bool = False  # whether each column is measured by its spread, as those of a table must be
    whole: "Problem | None" = None  # of which this is a part, and whose prices and units it keeps

    def choices(self, slot: int) -> range:
        """The candidates that the cluster in a slot may use."""
        if slot >= self.n_tied and self.has_free_slots:
            return range(self.n_tied, len(self.candidates))
        # Within a move a cluster may lie beyond the tied slots, and borrows a candidate.
        n_clusters = self.n_tied - self.n_background
        candidate = slot if slot < self.n_tied else self.n_background + (slot - self.n_tied) % n_clusters
        return range(candidate, candidate + 1)

    def members(self, X: Array, weights: Array) -> Members:
        """Some points as a cluster to fit."""
        return Members(X, weights, self.floor, self.feature_names, self.penalty)

    @property
    def is_large(self) -> bool:
        """Whether a pass over the rows is costly."""
        return len(self.X) > 2 * SAMPLE_ROWS

    @cached_property
    def policy(self) -> SearchPolicy:
        """The policy that all the clusters' candidates hand over or, if they differ, the default."""
        first, *others = (candidate.policy for candidate in self.candidates[self.n_background :])
        return first if all(policy is first for policy in others) else Candidate.policy

    @cached_property
    def X_by_column(self) -> Array:
        """The points in the order that densities read fastest."""
        return np.asfortranarray(self.X)

    @property
    def has_free_slots(self) -> bool:
        """Whether there can be clusters besides the tied ones."""
        return self.n_tied < len(self.candidates)

    @cached_property
    def n_background(self) -> int:
        """The number of leading slots that are never removed, and do not count as clusters."""
        return sum(candidate.is_background for candidate in self.candidates)

    def empty_backgrounds(self) -> list[Fit]:
        """Each background's fit to no points."""
        nobody = self.members(self.X[:0], self.weights[:0])
        return [fit for c in self.candidates[: self.n_background] if (fit := c.fit(nobody, None))]

    @property
    def simplest(self) -> Candidate:
        """The candidate by which a typical cluster is judged."""
        return self.candidates[self.n_background]

    @cached_property
    def generators(self) -> list[Candidate]:
        """The candidates that make hypotheses from minimal samples."""
        return [generator for candidate in self.candidates for generator in candidate.generators]

    @cached_property
    def is_flexible(self) -> bool:
        """Whether a shape has more freedom than a parabola in each column, so that two may cross often."""
        d = len(self.feature_names)
        return d > 1 and any(generator.minimal_sample_sizes[0] >= 2 * d for generator in self.generators)

    @cached_property
    def counts_clusters(self) -> bool:
        """Whether a cluster has a price, so that their number is to be found."""
        return self.penalty(self.simplest.n_parameters) > 0

    @cached_property
    def votes(self) -> Array:
        """What each row counts for in its cluster's share. A group counts once."""
        return self.weights if self.groups is None else 1 / np.bincount(self.groups)[self.groups]

    def whole_groups(self, rows: Indices) -> Indices:
        """The rows of the groups that have most of their rows among these, and may move."""
        rows = rows if self.known is None else rows[self.known[rows] < 0]
        if self.groups is None:
            return rows
        shares = np.bincount(self.groups[rows], self.votes[rows], self.groups.max() + 1)
        return np.flatnonzero(shares[self.groups] > 0.5 + 1e-9)

    @cached_property
    def min_points(self) -> int:
        """The points that the most demanding candidate needs."""
        return max(candidate.min_size for candidate in self.candidates)

    @cached_property
    def total_weight(self) -> float:
        """The number of points that the rows stand for."""
        return float(self.weights.sum())

    @cached_property
    def repetition(self) -> float:
        """The weight of an average distinct point. A copy of a point is no fresh evidence for a cluster."""
        if self.has_chance_ties:
            return 1.0
        rows = spread_evenly(len(self.X), _DISTINCT_SAMPLE)
        points = np.ascontiguousarray(self.X[rows])
        counts = np.unique(points.view(f"V{points[0].nbytes}"), return_counts=True)[1]
        # By Good and Turing, the rows beyond the sample are new as often as its own are single.
        n_distinct = len(counts) + np.sum(counts == 1) * (len(self.X) / len(rows) - 1)
        return float(self.total_weight / n_distinct)

    @cached_property
    def parameter_price(self) -> float:
        """In nats: BIC's price on the distinct points, or nothing."""
        if self.whole or not self.is_penalised:
            return self.whole.parameter_price if self.whole else 0.0
        return self.repetition * math.log(max(self.total_weight / self.repetition, 1)) / 2

    @cached_property
    def units(self) -> Array:
        if self.whole:
            return self.whole.units
        return np.sqrt(self.X.var(axis=0) + self.floor) if self.has_own_units else units_of(self.X)

    @cached_property
    def scaled_points(self) -> Array:
        """Where the points lie, in those units and stored by column."""
        return self.policy.places(self)

    def sample(self, size: int, rng: np.random.Generator) -> tuple[Self, Indices]:
        """The same problem on about `size` random rows, and those rows."""
        if self.groups is not None:
            return self._sample_groups(self.groups, size, rng)
        if self.weights.min() == self.weights.max():
            rows, counts = np.sort(rng.choice(len(self.X), size, replace=False)), np.ones(size)
        else:
            drawn = self.weights.cumsum().searchsorted(rng.random(size) * self.total_weight * (1 - 1e-9))
            rows, repeats = np.unique(drawn, return_counts=True)
            counts = repeats.astype(np.float64)
        least = self.requested_min_size * size / self.total_weight
        return attrs.evolve(self, X=self.X[rows], weights=counts, requested_min_size=least), rows

    def _sample_groups(self, groups: Indices, size: int, rng: np.random.Generator) -> tuple[Self, Indices]:
        """Whole groups. If they are long, enough of them are thinned instead."""
        count = max(size * (groups.max() + 1) // len(groups), _SAMPLE_GROUPS)
        rows = np.flatnonzero(rng.permutation(groups.max() + 1)[groups] < count)
        rows = np.sort(rng.choice(rows, size, replace=False)) if len(rows) > 2 * size else rows
        weights, numbers = self.weights[rows], np.unique(groups[rows], return_inverse=True)[1]
        least = self.requested_min_size * weights.sum() / self.total_weight
        sample = attrs.evolve(self, X=self.X[rows], weights=weights, requested_min_size=least, groups=numbers)
        return sample, rows

    @cached_property
    def min_size(self) -> float:
        """Smaller clusters are removed."""
        needed: float = max(candidate.min_size for candidate in self.candidates[: self.n_tied + 1])
        if self.counts_clusters:
            needed = (needed + self.policy.spare_points * self.n_background) * self.repetition
        # The margin keeps a cluster of exactly the least size, whatever rounding did to its weight.
        return max(self.requested_min_size, needed) * (1 - 1e-12)

    @property
    def capacity(self) -> int:
        """The most clusters that the data can hold."""
        return int(np.clip(self.total_weight / self.min_size, 1, len(self.X)))

    def penalty(self, n_parameters: float) -> float:
        """The price, in nats, of a cluster with this many parameters."""
        return self.parameter_price * (n_parameters - self.free_parameters)

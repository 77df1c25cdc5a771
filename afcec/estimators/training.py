"""The rows that a fit works on: all or a sample of an input, less any that are too far out for a cluster."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, Self

import attrs
import numpy as np

from afcec._arrays import Array, Mask, blocks, spread_evenly
from afcec._notes import Note
from afcec.engine.floor import SAMPLE, variance_floor
from afcec.engine.sources import RowTest, Source, Survey, is_lazy
from afcec.estimators.large import weighted

Box = tuple[Array, Array]  # the lowest and the highest value in each column

# In widths of the bulk of the data.
FAR = 100

_SAMPLE = 4096
_FEWEST_ROWS = 20
# The rows that are drawn for the search, and for any fit that cannot be summed.
SAMPLE_ROWS = 100_000
# A source with no more rows is simply fitted in memory.
FEW_ROWS = 16_000

# The least size of a cluster, for a total weight. Given one, points that are too far out are left out.
MinSize = Callable[[float], float] | None


def reach(X: Array, floor: Array, share: float) -> Box:
    """The box beyond which a point is an outlier, if fewer than `share` of the rows may be outliers.

    An outlier is too lonely for a cluster of its own, and would stretch any other until that lost its
    points and was removed. Then it would do the same to the next.
    """
    ordered = np.sort(X[spread_evenly(len(X), _SAMPLE)], axis=0)
    if len(ordered) < _FEWEST_ROWS:
        return np.full(X.shape[1], -np.inf), np.full(X.shape[1], np.inf)
    trimmed = int(np.clip(np.ceil(share * len(ordered)) - 1, 1, len(ordered) // 10))
    low, high = ordered[trimmed], ordered[-1 - trimmed]
    margin = FAR * np.maximum(high - low, FAR * np.sqrt(floor))
    return low - margin, high + margin


def within(X: Array, box: Box) -> Mask:
    """Which rows lie in a box."""
    inside = np.ones(len(X), bool)
    if X.size and (X.min() < box[0].max() or X.max() > box[1].min()):
        for rows in blocks(len(X), 65_536):
            inside[rows] = ((X[rows] >= box[0]) & (X[rows] <= box[1])).all(axis=1)
    return inside


@attrs.frozen(eq=False)
class Training:
    """Rows of positive weight, and what holds for the whole input."""

    X: Array
    weights: Array
    rows: Any  # where they are in the input, as an index
    n_rows: int  # of the input
    n_outliers: int
    pilot: Array  # the rows that the variance floor is taken from
    survey: Survey | None = None  # None if the input is in memory
    source: Source | None = None  # None if `X` holds every row that counts
    box: Box | None = None  # beyond which the outliers lie

    @classmethod
    def in_memory(cls, X: Array, weights: Array, min_size: MinSize) -> Self:
        """All the rows that count."""
        counts = weights > 0
        n_weighted, box = int(np.count_nonzero(counts)), None
        if min_size:
            total = float(weights.sum())
            box = _box(X if counts.all() else X[counts], min_size(total) / total, n_weighted)
            counts &= within(X, box)
        rows = slice(None) if counts.all() else counts
        own = X[rows]
        return cls(own, weights[rows], rows, len(X), n_weighted - len(own), own, box=box)

    @classmethod
    def drawn(cls, source: Source, min_size: MinSize, seed: int) -> Self:
        """Rows from all over a source, since real files are sorted by place."""
        source, survey = weighted(source)
        n_rows, n_weighted = source.n_rows, survey.n_weighted
        even = spread_evenly(n_rows, SAMPLE)
        # Rows of no weight are drawn in vain, so more are drawn.
        size = min(n_rows, SAMPLE_ROWS * min(n_rows // n_weighted, 20))
        rows = np.union1d(np.random.default_rng([seed, 2]).choice(n_rows, size, replace=False), even)
        X, weights = source.take(rows)
        counts = weights > 0
        pilot = X[np.isin(rows, even)] if counts.all() else X[counts]
        if not len(pilot):
            raise ValueError("Too few rows have any weight for a sample to find them. Filter the others out.")
        box = _box(pilot, min_size(survey.weight) / survey.weight, n_weighted) if min_size else None
        if box and not within(np.array([survey.low, survey.high]), box).all():
            source = source.passing(partial(within, box=box))
            survey = source.survey() or survey
            counts &= within(X, box)
        is_whole = np.count_nonzero(counts) == survey.n_weighted <= FEW_ROWS
        n_outliers, rest = n_weighted - survey.n_weighted, None if is_whole else source
        return cls(X[counts], weights[counts], rows[counts], n_rows, n_outliers, pilot, survey, rest, box)

    def passing(self, test: RowTest) -> Self:
        """Without the rows that fail a test."""
        passes = test(self.X)
        rows = np.arange(self.n_rows)[self.rows] if self.survey is None else self.rows
        X, weights = self.X[passes], self.weights[passes]
        source = self.source.passing(test) if self.source else None
        survey = source.survey() if source else None
        return attrs.evolve(self, X=X, weights=weights, rows=rows[passes], survey=survey, source=source)

    @property
    def inlier_box(self) -> Box | None:
        """The box of the rows that count, if any lay beyond it."""
        return self.box if self.n_outliers else None

    def notes(self) -> Iterator[Note]:
        """That some points were left out."""
        if self.n_outliers:
            text = f"{self.n_outliers} point(s) lie over {FAR} times the data's width from the rest."
            fate = "They are labelled, but were left out of the fit, which they would ruin."
            yield Note("outliers", f"{text} {fate}")

    @cached_property
    def total_weight(self) -> float:
        """The weight of the whole input."""
        return self.survey.weight if self.survey else float(self.weights.sum())

    @property
    def extent(self) -> Array:
        """The least and the greatest of each column, in the whole input."""
        return np.array(self.survey[:2] if self.survey else [self.X.min(axis=0), self.X.max(axis=0)])

    def own(self, init: Any) -> Any:
        """If `init` has a label for each row of the input, those of these rows. Otherwise it is unchanged."""
        if np.ndim(init) != 1:
            return init
        if len(init) != self.n_rows:
            raise ValueError(
                f"init must be whole-number labels of shape ({self.n_rows},), or centres of shape "
                f"(n_clusters, {self.X.shape[1]}); got an array of shape {np.shape(init)}."
            )
        return np.asarray((init if is_lazy(init) else np.asarray(init))[self.rows])


def _box(sample: Array, least_share: float, n_rows: int) -> Box:
    """The box outside which points are too far out to join a cluster, and too few to form one."""
    return reach(sample, variance_floor(sample), max(least_share, (sample.shape[1] + 2) / n_rows))

"""The first passes over blocks: checking them, and drawing rows from all over them."""

from __future__ import annotations

import operator
from functools import partial
from typing import NamedTuple

import attrs
import numpy as np

from afcec._arrays import Array, Indices
from afcec.engine.blockwise.sources import Pass, Source
from afcec.engine.outliers import within


class Survey(NamedTuple):
    """What a look at every row shows."""

    low: Array
    high: Array
    weight: float
    n_weighted: int  # rows of positive weight
    is_whole: bool  # whether every weight is a whole number

    def plus(self, other: Survey) -> Survey:
        return Survey(
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            self.weight + other.weight,
            self.n_weighted + other.n_weighted,
            self.is_whole and other.is_whole,
        )


@attrs.frozen(eq=False)
class Weighing:
    """Turns the user's weights into the engine's: in units of one point, and zero for a stray."""

    scale: float = 1.0
    box: tuple[Array, Array] | None = None

    def __call__(self, X: Array, weights: Array) -> Array:
        return weights * self.scale if self.box is None else weights * self.scale * within(X, self.box)

    def counted(self, X: Array, weights: Array) -> tuple[Array, Array]:
        """The rows that take part, and their weights."""
        weights = self(X, weights)
        return (X, weights) if weights.all() else (X[weights > 0], weights[weights > 0])


def survey(source: Source, weighing: Weighing) -> Survey:
    """Check every row, and measure those that count."""
    return source.total(Pass(partial(_survey, weighing), Survey.plus))


def _survey(weighing: Weighing, X: Array, weights: Array, start: int) -> Survey:
    if not np.isfinite(X).all():
        row, column = np.argwhere(~np.isfinite(X))[0]
        what = "NaN" if np.isnan(X[row, column]) else "infinity"
        raise ValueError(
            f"X contains {what} at row {start + row} of column {column}. Drop such rows, or fill them in."
        )
    if not (np.isfinite(weights).all() and weights.min() >= 0):
        raise ValueError("sample_weight must be finite and not negative.")
    X, weights = weighing.counted(X, weights)
    columns = np.ascontiguousarray(X.T)
    low, high = columns.min(axis=1, initial=np.inf), columns.max(axis=1, initial=-np.inf)
    return Survey(low, high, float(weights.sum()), columns.shape[1], bool((weights == weights.round()).all()))


def take(source: Source, rows: Indices) -> tuple[Array, Array]:
    """The points and weights at these sorted row numbers."""
    table = np.concatenate(source.total(Pass(partial(_take, rows), operator.add)))
    return np.ascontiguousarray(table[:, :-1]), table[:, -1].copy()


def _take(rows: Indices, X: Array, weights: Array, start: int) -> list[Array]:
    here = rows[rows.searchsorted(start) : rows.searchsorted(start + len(X))] - start
    return [np.column_stack([X[here], weights[here]])]

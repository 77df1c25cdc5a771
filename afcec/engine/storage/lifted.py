"""The moments path for points in memory, where a point that moves updates two clusters' sums."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Self

import attrs
import numpy as np

from afcec._arrays import Array, Indices, Labels, blocks
from afcec.density import Mixture
from afcec.engine.kernels.assign import EVERY_CLUSTER, assign, fill_log_joint
from afcec.engine.kernels.hartigan import sweep
from afcec.engine.kernels.lanes import WIDTH
from afcec.engine.kernels.merge import price_merges
from afcec.engine.kernels.sums import add_points, add_shares, mend_drift, move_points
from afcec.engine.kernels.tables import DOUBTFUL, SIZE, Candidates, Fits, Points, SumTable
from afcec.engine.problem import Problem
from afcec.engine.storage.labelled import LabelledPartition
from afcec.engine.storage.lift import Lift
from afcec.engine.storage.points import PointPartition
from afcec.engine.storage.sums import SummedPartition

_LEAST_CHUNK_TILES = 512
_MOST_CHUNKS = 32


@attrs.frozen(eq=False)
class LiftedProblem:
    """A problem with its points lifted, which every start shares."""

    problem: Problem
    lift: Lift
    points: Points  # in no cluster
    chunks: list[slice]  # of tiles, for the threads

    @classmethod
    def of(cls, problem: Problem, lift: Lift | None) -> LiftedProblem | None:
        """Lift the points, or return None if they must take the general path."""
        if lift is None or (points := lift.points(problem.X, problem.weights, problem.workers)) is None:
            return None
        n_tiles = len(points.tiles)
        return cls(
            problem, lift, points, blocks(n_tiles, max(_LEAST_CHUNK_TILES, -(-n_tiles // _MOST_CHUNKS)))
        )


def log_joint(points: Points, n: int, candidates: Candidates, fits: Fits) -> tuple[Indices, Array]:
    """The slots that have a fit, and ln(share * density) of n lifted points under each of them."""
    slots = np.flatnonzero(fits.candidate >= 0)
    joint = np.empty((len(slots), len(points.tiles) * WIDTH))
    fill_log_joint(points.tiles, candidates, fits, slots, joint)
    joint -= np.log(fits.facts[slots, SIZE].sum())
    return slots, joint[:, :n]


@cache
def _pairs_among(count: int) -> Indices:
    return np.column_stack(np.triu_indices(count, 1))


class LiftedPartition(SummedPartition, LabelledPartition):
    """A partition whose clusters are fitted from their moments."""

    def __init__(self, lifted: LiftedProblem, labels: Labels) -> None:
        super().__init__(lifted.lift, int(labels.max()) + 1)
        self._take(lifted, lifted.points)
        members = np.zeros(len(self._fits.candidate), np.intp)
        members[labels] = np.arange(len(labels))
        for slot, member in enumerate(members.tolist()):
            self._open(slot, self._points.at(member))
        add_points(self._points, self._table, labels)
        self.refit()

    def _take(self, lifted: LiftedProblem, points: Points) -> None:
        self.problem, self._lifted = lifted.problem, lifted
        self._points = Points(points.tiles, points.weights, points.labels.copy())
        self.labels = self._points.labels[: len(self.problem.X)]

    def copy(self) -> Self:
        twin = super().copy()
        twin._take(self._lifted, self._points)
        return twin

    def extended_to(self, lifted: LiftedProblem) -> LiftedPartition:
        """The partition that these clusters make of other points, lifted in the same way."""
        wider = self.copy()
        wider._take(lifted, lifted.points)
        wider._table.sums[:], wider._expectation = 0, None
        wider._forget_fits()
        wider.reassign()
        wider.refit()
        return wider

    def _weights(self) -> Array:
        return (
            super()._weights()
            if self.responsibilities is None
            else self._weights_of(list(self._slots_in_use()))
        )

    def _slots_in_use(self) -> set[int]:
        return {slot for slot, candidate in enumerate(self._fits.candidate.tolist()) if candidate >= 0}

    def _fit_clusters(self) -> tuple[float, float]:
        if self.responsibilities is None:
            mend_drift(self._points, self._table, self._fits)
        else:
            self._sum_afresh(self._shared_sums)
        return super()._fit_clusters()

    def _shared_sums(self, origin: Array) -> Array:
        def add(points: Points, table: SumTable, rows: slice) -> int:
            add_shares(points, table, np.ascontiguousarray(shares[:, rows]))
            return 0

        shares, table = np.asarray(self.responsibilities), SumTable.about(origin)
        self._by_chunks(add, table)
        return table.sums

    def refit_exactly(self) -> None:
        self.approximate = False
        self._forget_fits()
        self.refit()

    def _assign(self, source: int | None = None) -> bool:
        def update(points: Points, table: SumTable, _: slice) -> int:
            return assign(
                points, self._candidates, self._fits, table, EVERY_CLUSTER if source is None else source
            )

        return self._by_chunks(update, self._table) > 0

    def _log_joint(self) -> tuple[Indices, Array]:
        return log_joint(self._points, len(self.labels), self._candidates, self._fits)

    def surprise(self) -> Array:
        tiles = blocks(len(self._points.tiles), _LEAST_CHUNK_TILES)
        parts = (self._points.part(chunk) for chunk in tiles)
        joints = (log_joint(part, len(part.labels), self._candidates, self._fits)[1] for part in parts)
        return -np.concatenate([joint.max(axis=0) for joint in joints])[: len(self.labels)]

    def _by_chunks(self, update: Callable[[Points, SumTable, slice], int], table: SumTable) -> int:
        """Run a kernel that adds some rows to a table on every core, and add up its counts."""
        if len(self._lifted.chunks) == 1:
            return update(self._points, table, slice(None))

        def changes_in(chunk: slice) -> tuple[int, Array]:
            changes, rows = SumTable.about(table.origin), slice(chunk.start * WIDTH, chunk.stop * WIDTH)
            return update(self._points.part(chunk), changes, rows), changes.sums

        total = 0
        for count, changes in self.problem.workers.map(changes_in, self._lifted.chunks):
            total += count
            table.sums[:] += changes
        return total

    @property
    def can_sweep(self) -> bool:
        return not (self._lift.is_constrained or self.problem.is_soft)

    def sweep(self) -> int:
        # In turn, since each move changes the next one's price, but in chunks, to let Ctrl-C through.
        tables = self._candidates, self._table, self._fits, self._scratch
        return sum(
            sweep(self._points.part(chunk), *tables, self.problem.min_size) for chunk in self._lifted.chunks
        )

    def _relabel(self, rows: Indices, slot: int) -> None:
        if len(rows) and (slot >= len(self._fits.candidate) or self._fits.candidate[slot] < 0):
            self._open(slot, self._points.at(rows[0]))
        if self.responsibilities is None:
            move_points(self._points, self._table, rows, slot)
        else:
            self.labels[rows] = slot

    def merge_order(self) -> Indices:
        clusters = self.clusters()
        pairs = clusters.take(_pairs_among(len(clusters)))
        union = SumTable.empty(1, self._lift.n_columns), Fits.empty(1, self._candidates.columns.shape[1])
        prices = np.empty(len(pairs))
        price_merges(self._candidates, self._table, self._fits, self._scratch, *union, pairs, prices)
        return pairs[prices.argsort(kind="stable")]

    def residuals(self, cluster: int, rows: Indices) -> Array:
        candidate = self._fits.candidate[cluster]
        q, b, p = self._candidates.ends[candidate].tolist()
        used, across = (slice(q, p), slice(b, p)) if q < p else (slice(p), slice(p))
        whitener, columns = self._fits.whitener[cluster, across], self._candidates.columns[candidate, used]
        # The kernels leave rubbish above the diagonal.
        lower = whitener[:, used] * (np.arange(p)[used] <= np.arange(p)[across, None])
        return self._points.at(rows)[:, columns] @ lower.T + whitener[:, -1]

    def mixture(self) -> Mixture:
        return PointPartition(
            self.problem, self.labels, self.responsibilities, self.sure_candidates()
        ).mixture()

    def sure_candidates(self) -> dict[int, int]:
        """The best candidate of each slot, except where rounding may have misled the choice."""
        is_sure = (self._fits.candidate >= 0) & (self._fits.facts[:, DOUBTFUL] == 0)
        return {int(slot): int(self._fits.candidate[slot]) for slot in np.flatnonzero(is_sure)}

"""The moments path: a cluster is a small matrix of sums, which compiled kernels update and fit."""

import copy
import math
from collections.abc import Callable
from functools import cache
from typing import Self

import attrs
import numpy as np

from afcec._arrays import Array, Indices, Labels, blocks
from afcec.density import Mixture
from afcec.engine.problem import Problem
from afcec.engine.storage.lifting import Lift
from afcec.engine.storage.partition import LabelledPartition, Partition
from afcec.engine.storage.points import PointPartition
from afcec.kernels.assign import EVERY_CLUSTER, assign, fill_log_joint
from afcec.kernels.fit import refit, scratch_for
from afcec.kernels.hartigan import price_merges, sweep
from afcec.kernels.lanes import WIDTH
from afcec.kernels.sums import MOST_TURNOVER, add_points, add_shares, mend_drift, move_points
from afcec.kernels.tables import (
    ENTROPY,
    ILL_CONDITIONED,
    LEAST_SCORE,
    SIZE,
    TURNOVER,
    Fits,
    Points,
    SumTable,
)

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
    def of(cls, problem: Problem, lift: Lift | None) -> Self | None:
        """Lift the points, or return None if they must take the general path."""
        if lift is None or (points := lift.points(problem.X, problem.weights, problem.workers)) is None:
            return None
        n_tiles = len(points.tiles)
        chunk_size = max(_LEAST_CHUNK_TILES, math.ceil(n_tiles / _MOST_CHUNKS))
        return cls(problem, lift, points, blocks(n_tiles, chunk_size))


def log_joint(points: Points, n: int, lift: Lift, fits: Fits) -> tuple[Indices, Array]:
    """The slots that have a fit, and ln(share * density) of n lifted points under each of them."""
    slots = np.flatnonzero(fits.candidate >= 0)
    joint = np.empty((len(slots), len(points.tiles) * WIDTH))
    fill_log_joint(points.tiles, lift.candidates, fits, slots, joint)
    joint -= np.log(fits.facts[slots, SIZE].sum())
    return slots, joint[:, :n]


@cache
def _pairs_among(count: int) -> Indices:
    return np.column_stack(np.triu_indices(count, 1))


class SummedPartition(Partition):
    """The sums and the fit of each slot. A subclass says where the points are."""

    has_moments = True

    def __init__(self, lift: Lift, n_slots: int) -> None:
        self._lift, self._candidates, self._scratch = lift, lift.candidates, scratch_for(lift.candidates)
        self._table = SumTable.empty(n_slots, lift.n_columns)
        self._fits = Fits.empty(n_slots, lift.candidates.columns.shape[1])

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._take_slots(np.arange(len(self._fits.candidate)))
        return twin

    def _take_slots(self, slots: Indices) -> None:
        self._table, self._fits = self._table.take(slots), self._fits.take(slots)

    def _open(self, slot: int, member: Array) -> None:
        """Start an empty cluster, measured from a member, which keeps a constant column exactly zero."""
        if slot >= (n_slots := len(self._fits.candidate)):
            self._take_slots(np.arange(slot + 1) % n_slots)
            self._fits.candidate[n_slots:] = -1
        choices = self.problem.choices(slot)
        self._fits.candidate[slot], self._fits.choices[slot] = choices.start, (choices.start, choices.stop)
        self._table.origin[slot], self._table.sums[slot], self._fits.facts[slot] = member, 0, -1

    def _close(self, slot: int) -> None:
        self._fits.candidate[slot] = -1

    def _weights(self) -> Array:
        weights = self._table.sums[:, -2, -1].copy()
        weights[self._fits.candidate < 0] = np.inf
        return weights

    def _entropies(self) -> Array:
        return self._fits.facts[self._fits.candidate >= 0, ENTROPY]

    def _forget_fits(self) -> None:
        self._fits.facts[:, TURNOVER] = -1

    def _sum_afresh(self, total: Callable[[Array], Array], known: Array | None = None) -> None:
        """Take all sums anew, as `total(origin)` unless they are `known`. Origins that prove far off move."""
        origin, sums = self._table.origin, self._table.sums
        sums[:] = total(origin.copy()) if known is None else known
        shift = sums[:, -2, :-1] / np.maximum(sums[:, -2, -1:], 1e-300)
        scatter = sums[:, -1, :-1] - shift * sums[:, -2, :-1]
        if (has_drifted := (sums[:, -1, :-1] > MOST_TURNOVER * scatter).any(axis=1)).any():
            origin[has_drifted] += shift[has_drifted]
            sums[:] = total(origin.copy())
        self._forget_fits()

    def _fit_clusters(self) -> tuple[float, float]:
        tables = self._candidates, self._table, self._fits, self._scratch
        if self._lift.is_constrained:
            changed = self._fits.facts[:, TURNOVER] != self._table.sums[:, -1, -1]
            refit(*tables, self.approximate)
            for slot in np.flatnonzero(changed & (self._fits.candidate >= 0)).tolist():
                self._constrain(slot)
        return refit(*tables, self.approximate)

    def _constrain(self, slot: int) -> None:
        """Replace a slot's full Gaussian, which the kernels fit, by the one that its candidate allows."""
        problem, fits, d = self.problem, self._fits, self.problem.X.shape[1]
        if (layout := problem.candidates[fits.candidate[slot]].layout) is None or layout.constrain is None:
            return
        sums, facts = self._table.sums[slot] / fits.facts[slot, SIZE], fits.facts[slot]
        shift = sums[-2, :d]
        covariance = sums[:d, :d] - np.outer(shift, shift)  # Only its lower triangle is right, or read.
        scale = np.sqrt(np.maximum(covariance.diagonal(), problem.floor))
        variances, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
        mean = self._table.origin[slot, :d] + shift
        root = np.sqrt(variances.clip(0))[:, None] * axes.T * scale
        gaussian = layout.constrain(mean, root, problem.floor)

        whitener = gaussian.lower_whitening
        fits.whitener[slot, :d, :d], fits.whitener[slot, :d, -1] = whitener, -whitener @ gaussian.mean
        facts[ENTROPY] = gaussian.cross_entropy(mean, root)
        facts[LEAST_SCORE] = gaussian.log_normaliser - math.log(facts[SIZE])


class LiftedPartition(SummedPartition, LabelledPartition):
    """Points in memory, where one that moves updates two clusters' sums."""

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

    def relabelled(self, labels: Labels, starts: object) -> Self:
        return type(self)(self._lifted, labels)

    def extended_to(self, lifted: LiftedProblem) -> Self:
        """The partition that these clusters make of other points, lifted in the same way."""
        wider = self.copy()
        wider._take(lifted, lifted.points)
        wider._candidates = self._candidates._replace(parameter_price=float(lifted.problem.parameter_price))
        wider._table.sums[:], wider._expectation = 0, None
        wider._forget_fits()
        wider.reassign()
        wider.refit()
        return wider

    def _weights(self) -> Array:
        if self.responsibilities is None:
            return super()._weights()
        return self._weights_of(list(self._slots_in_use()))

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
            return assign(points, self._candidates, self._fits, table, movable)

        movable = EVERY_CLUSTER if source is None else source
        return self._by_chunks(update, self._table) > 0

    def _log_joint(self) -> tuple[Indices, Array]:
        return log_joint(self._points, len(self.labels), self._lift, self._fits)

    def point_costs(self) -> Array:
        tiles = blocks(len(self._points.tiles), _LEAST_CHUNK_TILES)
        parts = (self._points.part(chunk) for chunk in tiles)
        joints = (log_joint(part, len(part.labels), self._lift, self._fits)[1] for part in parts)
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
        is_sure = (self._fits.candidate >= 0) & (self._fits.facts[:, ILL_CONDITIONED] == 0)
        return {int(slot): int(self._fits.candidate[slot]) for slot in np.flatnonzero(is_sure)}

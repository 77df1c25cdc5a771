"""Changes to a partition that are too large for single points to make."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import islice
from typing import Any, Generic

import numpy as np

from afcec._arrays import Array, Indices, Mask
from afcec.engine import settings
from afcec.engine.search.humps import best_parting, stretches
from afcec.engine.search.seeding import nearest_centre, spread_centres, squared_distances
from afcec.engine.search.sketches import sketched_rows
from afcec.engine.steps.lloyd import lloyd
from afcec.engine.storage.labelled import L

Move = Callable[[Any, Any, int], bool]


class Proposer(Generic[L]):
    """Makes random variations on one partition.

    Each move edits `trial` about the cluster in one slot, and says whether it could.
    """

    def __init__(self, partition: L, max_clusters: int, rng: np.random.Generator) -> None:
        self.partition, self.max_clusters, self.rng = partition, max_clusters, rng
        self.problem, self.clusters = partition.problem, partition.clusters()

    def moves(self, slot: int) -> dict[Move, float]:
        """The moves that apply about a slot, and how promising each is before any has been tried."""
        problem, k, room = self.problem, len(self.clusters), self.max_clusters - len(self.clusters)
        if slot < problem.n_background:
            return {Proposer.sketch if problem.sketchers else Proposer.seed: 1}
        is_spatial, has_moments = not problem.is_conditional, self.partition.has_moments
        has_company, pays_for_clusters = (
            k + problem.n_background > 1,
            problem.counts_clusters or problem.n_background,
        )
        hopes: dict[Move, Any] = {
            Proposer.sketch: bool(problem.sketchers and (room or has_company)),
            Proposer.split: room > 0,
            Proposer.seed: room > 0 and is_spatial and not problem.counts_clusters,
            Proposer.shatter: room > 1,
            Proposer.merge: k > 1 and (1 if pays_for_clusters else settings.FREE_MERGE_HOPE),
            Proposer.dissolve: bool(has_company and pays_for_clusters),
            Proposer.release: problem.n_background,
            Proposer.extend: has_company and is_spatial and (problem.n_background or not has_moments),
            Proposer.swap_tails: k > 1 and (1 if is_spatial else settings.CURVE_SWAP_HOPE),
            Proposer.resplit: k > 1,
            Proposer.regroup: k > 1
            and is_spatial
            and (settings.REGROUP_HOPE[not room] if has_moments else 1),
            Proposer.exchange: k > 1 and not problem.has_free_slots,
        }
        return {move: hope for move, hope in hopes.items() if hope}

    def propose(self, move: Move, slot: int) -> L | None:
        """A fitted copy of the partition after a move, or None if that does not apply."""
        trial = self.partition.copy()
        trial.approximate = not trial.has_moments or len(self.problem.candidates) > settings.FEW_CANDIDATES
        if not move(self, trial, slot):
            return None
        trial.refit()
        return trial

    def within_limits(self, trial: L) -> bool:
        """Bring a trial down to the clusters that are allowed. Returns whether that could be done."""
        if len(trial.clusters()) > self.max_clusters and not self._shrink(trial, self.max_clusters):
            return False
        return self.problem.has_free_slots or self._return_to_tied_slots(trial)

    def _shrink(self, trial: L, count: int) -> bool:
        """Let new clusters settle, and then make room for them by the cheapest merges."""
        for _ in islice(lloyd(trial, 0), settings.SETTLING_ITERATIONS):
            pass
        while (excess := len(trial.clusters()) - count) > 0:
            pairs, merged = trial.merge_order()[: 2 * count + excess].tolist(), set[int]()
            # Pairs that share no cluster do not change one another's price.
            while pairs and len(merged) < 2 * excess:
                kept, other = pairs.pop(self._early(len(pairs)))
                trial.move(trial.members(other), kept)
                merged |= {kept, other}
                pairs = [pair for pair in pairs if merged.isdisjoint(pair)]
            trial.refit()
            if len(trial.clusters()) >= count + excess:
                return False
        return True

    def _return_to_tied_slots(self, trial: L) -> bool:
        """Move any cluster that lies beyond the tied slots into an empty one of those."""
        used, n_slots = trial.clusters(), self.problem.n_tied
        extra, free = used[used >= n_slots], self.rng.permutation(np.setdiff1d(range(n_slots), used))
        for cluster, slot in zip(extra.tolist(), free.tolist(), strict=False):
            trial.move(trial.members(cluster), slot)
        trial.refit()
        return len(extra) <= len(free)

    def sketch(self, trial: L, slot: int) -> bool:
        """Start a cluster along a shape through some of the points that are explained worst."""
        if (rows := sketched_rows(self.problem, self._worst, self._surprise, self.rng)) is None:
            return False
        trial.plant(rows)
        return True

    def seed(self, trial: L, slot: int) -> bool:
        """Start a cluster on a neighbourhood, whose size is drawn on a logarithmic scale."""
        n, least = len(self._points), self.problem.min_size / self.problem.total_weight
        most = max(0.5 / (len(self.clusters) + 1), least)
        count = int(n * least * (most / least) ** self.rng.random()) + 2
        return _set_apart(trial, np.arange(n), self._distances_from(slot), count)

    def part_humps(self, trial: L, slot: int) -> bool:
        """Split a cluster between the humps of its residuals or, if there is room, at every gap along it."""
        rows, least = trial.members(slot), 2 * self.problem.simplest.min_size
        if len(rows) < 2 * least or self.max_clusters == 1:
            return False
        gain, side = best_parting(self._residuals(slot, rows), least)
        parts = [rows[side]] if gain > 0 and not side.all() else []
        if not parts and len(self.clusters) < self.max_clusters and not self.problem.is_conditional:
            columns = (self.problem.X[rows] / self.problem.units).T
            parts = [rows[part] for part in stretches(columns[np.ptp(columns, axis=1).argmax()], least)[1:]]
        for part in parts:
            trial.move(part)
        return bool(parts)

    def split(self, trial: L, slot: int) -> bool:
        """Cut a cluster in two, across its curve or along it."""
        if not self.problem.is_conditional and self.rng.random() > settings.ALONG_CHANCE:
            return self._cut_across(trial, slot)
        if len(rows := trial.members(slot)) < 2:
            return False
        residuals = self._residuals(slot, rows)
        order = residuals @ self.rng.standard_normal(residuals.shape[1])
        if (choice := self.rng.random()) < 1 / 3:  # A sharp core, and what lies about it.
            order = np.abs(order)
        elif choice < 2 / 3:  # Two curves that cross change sides there.
            order *= np.where(self._beyond(rows, rows[self._rank(len(rows))]), -1, 1)
        return _set_apart(trial, rows, order, self._part_of(rows))

    def _cut_across(self, trial: L, slot: int) -> bool:
        if len(rows := trial.members(slot)) < 2:
            return False
        columns = self._points.T.take(rows, axis=1)
        way = columns[:, self._rank(len(rows))] - columns[:, self._rank(len(rows))]
        return _set_apart(trial, rows, way @ columns, self._part_of(rows))

    def shatter(self, trial: L, slot: int) -> bool:
        """Cut a cluster into several, by place or in layers. Halving a row of like things gains nothing."""
        rows, room = trial.members(slot), self.max_clusters - len(self.clusters) + 1
        if (most := min(settings.MOST_PIECES, len(rows) // (2 * self.problem.min_points), room)) < 3:
            return False
        count = int(3 * ((most + 1) / 3) ** self.rng.random())
        points = self._points[rows]
        if self.problem.is_conditional or self.rng.random() < settings.ALONG_CHANCE:
            points = self._residuals(slot, rows)
        parts = nearest_centre(points, spread_centres(points, self.problem.weights[rows], count, self.rng))
        for part in np.unique(parts)[1:]:
            trial.move(rows[parts == part])
        return True

    def merge(self, trial: L, slot: int) -> bool:
        """Join a cluster with a close rival, or several. A blob in four pieces gains little from one join."""
        kept, *others = self._pair_of(slot)
        for _ in range(min(self.rng.geometric(1 / settings.MEAN_JOINS), len(self.clusters) - 1) - 1):
            is_in = np.isin(self._pairs, [kept, *others])
            others += self._pairs[~is_in & is_in[:, ::-1]][:1].tolist()
        for other in others:
            trial.move(trial.members(other), kept)
        return True

    def dissolve(self, trial: L, slot: int) -> bool:
        """Hand a cluster's points to the others."""
        if can := trial.can_dissolve(slot):
            trial.dissolve(slot)
        return can

    def release(self, trial: L, slot: int) -> bool:
        """Give the background every point that it would explain nearly as well, if it had them all."""
        entropy = self.problem.empty_backgrounds()[0].entropy
        trial.move(np.flatnonzero(self._surprise > entropy - self.rng.exponential()), 0)
        return True

    def extend(self, trial: L, slot: int) -> bool:
        """Give a cluster the points along its curve, however far beyond its own they lie."""
        across = np.abs(self._residuals(slot, np.arange(len(self._points)))).sum(axis=1)
        own = across[trial.members(slot)]
        trial.move(np.flatnonzero(across * len(own) < settings.EXTEND_REACH * own.sum()), slot)
        return True

    def swap_tails(self, trial: L, slot: int) -> bool:
        """Let two curves exchange their points beyond a place where they come close."""
        a, b = self._pair_of(slot)
        if not len(rows := np.append(trial.members(a), trial.members(b))):
            return False
        order = (
            np.abs(self._residuals(a, rows)).sum(axis=1) + np.abs(self._residuals(b, rows)).sum(axis=1)
        ).argsort()
        rows = rows[self._beyond(rows, rows[order[int(len(rows) * self.rng.random() ** 4)]])]
        is_ours = trial.labels[rows] == a
        trial.move(rows[is_ours], b)
        trial.move(rows[~is_ours], a)
        if self.problem.counts_clusters and len(self.clusters) > 2 and self.rng.random() < 1 / 3:
            trial.refit()  # A third cluster may have been patching the wrong turn.
            return self._shrink(trial, len(self.clusters) - 1)
        return True

    def resplit(self, trial: L, slot: int) -> bool:
        """Join two clusters, and part them anew."""
        kept, other = self._pair_of(slot)
        trial.move(trial.members(other), kept)
        return self.split(trial, kept)

    def regroup(self, trial: L, slot: int) -> bool:
        """Cut a few neighbouring clusters, let the pieces settle, and join them up in the best way."""
        for cluster in self._neighbours(slot):
            self._cut_across(trial, cluster)
        trial.refit()
        return self._shrink(trial, len(self.clusters))

    def exchange(self, trial: L, slot: int) -> bool:
        """Swap the points of two clusters, and so the candidates that they are tied to."""
        other = int(self.rng.choice(self.clusters[self.clusters != slot]))
        trial.move(self.partition.members(slot), other)
        trial.move(self.partition.members(other), slot)
        return True

    def _neighbours(self, slot: int) -> list[int]:
        """A few clusters near one of a cluster's points."""
        nearest = np.full(max(self.partition.labels.max(), self.clusters.max()) + 1, np.inf)
        np.minimum.at(nearest, self.partition.labels, self._distances_from(slot))
        count = min(self.rng.integers(*settings.NEIGHBOURS), len(self.clusters))
        return self.clusters[nearest[self.clusters].argsort()[:count]].tolist()  # type: ignore[no-any-return]

    def _pair_of(self, slot: int) -> list[int]:
        """A cluster and a close rival, with the one to keep first."""
        own = self._pairs[(self._pairs == slot).any(axis=1)]
        pairs = own if len(own) else self._pairs
        return pairs[self._early(len(pairs))].tolist()  # type: ignore[no-any-return]

    def _rank(self, count: int) -> int:
        return int(self.rng.random() * count)  # Several times quicker than `integers`.

    def _early(self, count: int) -> int:
        """One of the first few of so many ranks."""
        return int(self.rng.exponential(settings.MERGE_RANK)) % count

    def _residuals(self, slot: int, rows: Indices) -> Array:
        """A point where the cluster is undefined counts as far out."""
        return np.fmax(np.fmin(self.partition.residuals(slot, rows), 1e9), -1e9)

    def _beyond(self, rows: Indices, row: int) -> Mask:
        """Which of some points lie past one of them, along a random column."""
        column = self._points[:, self.rng.integers(self._points.shape[1])]
        return column[rows] > column[row]  # type: ignore[no-any-return]

    def _part_of(self, rows: Indices) -> int:
        return int(len(rows) * (settings.LEAST_PART + self.rng.random() * (1 - 2 * settings.LEAST_PART)))

    def _distances_from(self, slot: int) -> Array:
        """The squared distance of every point from a random one in a slot."""
        rows = self.partition.members(slot)
        row = rows[self._rank(len(rows))] if len(rows) else self._rank(len(self._points))
        return squared_distances(self._points, self._points[row])

    @property
    def _points(self) -> Array:
        return self.problem.scaled_points

    @cached_property
    def _pairs(self) -> Indices:
        return self.partition.merge_order()

    @cached_property
    def _surprise(self) -> Array:
        return self.partition.surprise()

    @cached_property
    def _worst(self) -> Indices:
        """Every row, or of a large input those that are explained worst."""
        count = min(len(self._surprise), settings.MOST_POOL)
        return (-self._surprise).argpartition(count - 1)[:count]


def _set_apart(trial: L, rows: Indices, order: Array, count: int) -> bool:
    """Make a new cluster of the `count` rows that come first."""
    if not 0 < count < len(rows):
        return False
    trial.move(rows[order.argpartition(count)[:count]])
    return True

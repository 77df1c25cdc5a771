"""Changes to a partition that are too large for single points to make."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import islice
from typing import Any, Generic

import numpy as np

from afcec._arrays import Array, Indices, Mask
from afcec.engine import settings
from afcec.engine.search.seeding import draw, nearest_centre, spread_centres, squared_distances
from afcec.engine.search.sketches import plant_sketch
from afcec.engine.steps.lloyd import lloyd
from afcec.engine.storage.labelled import L


class Proposer(Generic[L]):
    """Makes random variations on one partition. Each step edits `trial`, and says whether it could."""

    def __init__(self, partition: L, rng: np.random.Generator) -> None:
        self.partition, self.rng, self.problem = partition, rng, partition.problem
        self.clusters = partition.clusters()
        self.sizes = partition.sizes()[self.clusters]

    def propose(self, move: Move) -> L | None:
        """A fitted copy of the partition with these steps applied, or None if one does not apply."""
        trial = self.partition.copy()
        trial.approximate = not trial.has_moments or len(self.problem.candidates) > settings.FEW_CANDIDATES
        self._merged: int | None = None
        if not all(step(self, trial) for step in move):
            return None
        trial.refit()
        return trial if self.problem.has_free_slots or self._return_to_tied_slots(trial) else None

    def _return_to_tied_slots(self, trial: L) -> bool:
        """Move any cluster that lies beyond the tied slots into an empty one of those."""
        used, n_slots = trial.clusters(), self.problem.n_tied
        extra, free = used[used >= n_slots], self.rng.permutation(np.setdiff1d(range(n_slots), used))
        for cluster, slot in zip(extra.tolist(), free.tolist(), strict=False):
            trial.move(trial.members(cluster), slot)
        trial.refit()
        return len(extra) <= len(free)

    def exchange(self, trial: L) -> bool:
        """Swap the points of two clusters, and so the candidates that they are tied to."""
        a, b = self.rng.permutation(self.clusters)[:2].tolist()
        trial.move(self.partition.members(a), b)
        trial.move(self.partition.members(b), a)
        return True

    def merge(self, trial: L) -> bool:
        """Join two clusters, most often a pair that costs little to join."""
        if len(self.clusters) < 2:
            return False
        self._merged = self._join(trial, self._pairs, settings.MERGE_RANK * len(self.clusters))
        return True

    def dissolve(self, trial: L) -> bool:
        """Hand a cluster's points to the others, most often a small cluster's."""
        if not trial.can_dissolve(cluster := self._pick(1 / self.sizes)):
            return False
        trial.dissolve(cluster)
        return True

    def split(self, trial: L) -> bool:
        """Cut a cluster in two, most often a large one."""
        return self._cut(trial, self._pick(self.sizes))

    def shatter(self, trial: L) -> bool:
        """Cut a cluster into several. A row of separate blobs gains nothing from being halved."""
        rows = trial.members(self._pick(self.sizes))
        count = min(int(self.rng.integers(*settings.SHATTER_PIECES)), len(rows))
        if count < 2:
            return False
        points = self._points[rows]
        parts = nearest_centre(points, spread_centres(points, self.problem.weights[rows], count, self.rng))
        for part in np.unique(parts)[1:]:
            trial.move(rows[parts == part])
        return True

    def cleave(self, trial: L) -> bool:
        """Part a cluster's points by their residuals, as if it lay between two curves."""
        rows = trial.members(cluster := self._pick(self.sizes) if self._merged is None else self._merged)
        if len(rows) < 2:
            return False
        residuals = np.nan_to_num(self.partition.residuals(cluster, rows)).clip(-1e9, 1e9)
        if self.rng.random() < 0.4:  # Curves that cross change sides there.
            residuals *= np.where(self._beyond(rows[self.rng.integers(len(rows))])[rows], -1, 1)
        count = _widest_gap(residuals) if self.rng.random() < 0.5 else int(np.sum(residuals < 0))
        return _set_apart(trial, rows, residuals, count)

    def slice(self, trial: L) -> bool:
        """Part a cluster's points into several layers, as if it lay across a sheaf of curves."""
        rows = trial.members(cluster := self._pick(self.sizes))
        order = rows[self.partition.residuals(cluster, rows).argsort()]
        for layer in np.array_split(order, self.rng.integers(*settings.SHATTER_PIECES))[1:]:
            trial.move(layer)
        return True

    def swap_tails(self, trial: L) -> bool:
        """Let two curves exchange their points beyond a place where they come close."""
        a, b = self._pairs[int(self.rng.exponential(len(self.clusters))) % len(self._pairs)].tolist()
        ours, theirs = trial.members(a), trial.members(b)
        if not len(rows := np.append(ours, theirs)):
            return False
        distances = np.abs(self.partition.residuals(a, rows)) + np.abs(self.partition.residuals(b, rows))
        is_beyond = self._beyond(rows[distances.argsort()[int(len(rows) * self.rng.random() ** 4)]])
        trial.move(ours[is_beyond[ours]], b)
        trial.move(theirs[is_beyond[theirs]], a)
        return True

    def sketch(self, trial: Any) -> bool:
        """Start a cluster along a curve through some of the points that are explained worst."""
        return plant_sketch(trial, self.rng)

    def _beyond(self, row: int) -> Mask:
        """Which points lie past a given one, along some explanatory column."""
        U = self.problem.X[:, :-1]
        column = U[:, self.rng.integers(U.shape[1])]
        return column > column[row]  # type: ignore[no-any-return]

    def recut(self, trial: L) -> bool:
        """Cut the cluster that was just merged, in a new place."""
        return self._merged is not None and self._cut(trial, self._merged)

    def seed(self, trial: L) -> bool:
        """Start a cluster on the neighbourhood of a random point."""
        # Its size is drawn on a logarithmic scale, between the least and half of an average cluster.
        n = len(self._points)
        least = settings.LEAST_SEED * self.problem.min_size * n / self.problem.total_weight
        most = max(n / max(len(self.clusters), 1) / 2, least)
        count = int(least * (most / least) ** self.rng.random()) + 1
        return _set_apart(trial, np.arange(n), self._distances_from_a_point(), count)

    def extend(self, trial: L) -> bool:
        """Give a cluster the points along its curve, however far beyond its own they lie."""
        cluster = self._pick(np.ones(len(self.clusters)))
        across = np.abs(self.partition.residuals(cluster, np.arange(len(self._points))))
        own = np.nan_to_num(across[trial.members(cluster)])
        trial.move(np.flatnonzero(across * len(own) < settings.EXTEND_REACH * own.sum()), cluster)
        return True

    def release(self, trial: L) -> bool:
        """Give the background a cluster's furthest points, or all of its points, or every point."""
        cluster, choice = self._pick(self.sizes), self.rng.random()
        rows = (
            trial.members(cluster) if choice > settings.RELEASE_CHANCES[0] else np.arange(len(self._points))
        )
        if choice > settings.RELEASE_CHANCES[1]:
            rows = rows[np.abs(self.partition.residuals(cluster, rows)).argsort()[self._part_of(rows) :]]
        trial.move(rows, 0)
        return True

    def regroup(self, trial: L) -> bool:
        """Cut a few neighbouring clusters, let the pieces settle, and join them up in the best way."""
        for cluster in self._neighbours():
            self._cut_across(trial, trial.members(cluster))
        trial.refit()
        for _ in islice(lloyd(trial, 0), settings.SETTLING_ITERATIONS):
            pass
        for _ in range(len(trial.clusters()) - len(self.clusters)):
            if len(trial.clusters()) <= len(self.clusters):
                break
            self._join(trial, trial.merge_order(), settings.REGROUP_RANK)
            trial.refit()
        return True

    def retrace(self, trial: L) -> bool:
        """Pool a few neighbouring clusters, and pull curves out of the pool one by one.

        Each is fitted to a random handful, and then again and again to the points nearest to it.
        This finds curves that cross one another all along their length.
        """
        pool, *others = self._neighbours()
        for cluster in others:
            trial.move(trial.members(cluster), pool)
        share = len(trial.members(pool)) // (len(others) + 1)
        handful = min(share, settings.RETRACE_POINTS * self.problem.min_points)
        if not share:
            return False
        for _ in others:
            rows = trial.members(pool)
            curve = trial.move(self.rng.permutation(rows)[:handful])
            for _ in range(settings.SETTLING_ITERATIONS):
                trial.refit()
                if curve not in trial.clusters():
                    return False
                order = np.abs(trial.residuals(curve, rows)).argpartition(share)
                trial.move(rows[order[share:]], pool)
                trial.move(rows[order[:share]], curve)
        trial.move(trial.members(pool))  # A new cluster, so that nothing is warm-started from the pool.
        return True

    def _neighbours(self) -> list[int]:
        """Three or four clusters near a random point."""
        nearest = np.full(max(self.partition.labels.max(), self.clusters.max()) + 1, np.inf)
        np.minimum.at(nearest, self.partition.labels, self._distances_from_a_point())
        count = min(self.rng.integers(*settings.NEIGHBOURS), len(self.clusters))
        return self.clusters[nearest[self.clusters].argsort()[:count]].tolist()  # type: ignore[no-any-return]

    def _join(self, trial: L, pairs: Indices, typical_rank: float) -> int:
        kept, other = pairs[int(self.rng.exponential(typical_rank)) % len(pairs)].tolist()
        trial.move(trial.members(other), kept)
        return int(kept)

    def _cut(self, trial: L, cluster: int) -> bool:
        rows, choice = trial.members(cluster), self.rng.random()
        if choice > settings.CUT_CHANCES[1] or not len(rows):
            return self._cut_across(trial, rows)
        # One side of the curve from the other, or else the points on it from those off it.
        residuals = self.partition.residuals(cluster, rows)
        order = residuals if choice < settings.CUT_CHANCES[0] else np.abs(residuals)
        return _set_apart(trial, rows, order, self._part_of(rows))

    def _cut_across(self, trial: L, rows: Indices) -> bool:
        if len(rows) < 2:
            return False
        points = self._points[rows]
        a, b = points[self.rng.integers(len(rows))], points[self.rng.integers(len(rows))]
        return _set_apart(trial, rows, (points - a) @ (b - a), self._part_of(rows))

    def _part_of(self, rows: Indices) -> int:
        return int(len(rows) * self.rng.uniform(*settings.CUT_SHARES))

    def _distances_from_a_point(self) -> Array:
        return squared_distances(self._points, self._points[self.rng.integers(len(self._points))])

    def _pick(self, odds: Array) -> int:
        return int(self.clusters[draw(odds, self.rng)])

    @property
    def _points(self) -> Array:
        return self.problem.scaled_points

    @cached_property
    def _pairs(self) -> Indices:
        return self.partition.merge_order()


def _set_apart(trial: L, rows: Indices, order: Array, count: int) -> bool:
    """Make a new cluster of the `count` rows that come first."""
    if not 0 < count < len(rows):
        return False
    trial.move(rows[order.argpartition(count)[:count]])
    return True


def _widest_gap(values: Array) -> int:
    """How many of the lowest values to set apart, so that the two parts' means differ most tellingly."""
    below = np.arange(1, len(values))
    sums = np.sort(values - values.mean()).cumsum()[:-1]
    return int((sums**2 / (below * below[::-1])).argmax()) + 1


Move = tuple[Callable[[Any, Any], bool], ...]

SEED: Move = (Proposer.seed,)
SHATTER: Move = (Proposer.shatter,)
RELEASE: Move = (Proposer.release,)
GROW: tuple[Move, ...] = ((Proposer.split,), SEED)
SHRINK: tuple[Move, ...] = ((Proposer.merge,), (Proposer.dissolve,))
SWAP: tuple[Move, ...] = (
    *(a + b for a in SHRINK for b in GROW),
    (Proposer.merge, Proposer.recut),
    (Proposer.extend,),
)
REGROUP: Move = (Proposer.regroup,)
EXCHANGE: Move = (Proposer.exchange,)
RETRACE: Move = (Proposer.retrace,)


def for_curves(k: int, can_grow: bool, has_background: bool) -> list[Move]:
    """The moves that apply to k regressions, each as often as it should be drawn."""
    P = Proposer
    moves: list[Move] = []
    moves += [(P.sketch,)] * 2 * can_grow
    if k and can_grow:
        moves += [(P.cleave,)] * 3 + [(P.slice,)]
    if k and has_background:
        moves += [(P.release,), (P.dissolve,)]
    if k > 1:
        moves += [
            (P.merge,),
            (P.dissolve,),
            (P.merge, P.cleave),
            (P.dissolve, P.sketch),
            *[(P.swap_tails,)] * 2,
        ]
    return moves

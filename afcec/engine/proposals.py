"""Changes to a partition that are too large for single points to make."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import islice
from typing import Any, Generic

import numpy as np

from afcec._arrays import Array, Indices
from afcec.engine.lloyd import lloyd
from afcec.engine.partition import P
from afcec.engine.seeding import draw, nearest_centre, spread_centres, squared_distances

_SETTLING_ITERATIONS = 5
_FEW_CANDIDATES = 4  # From moments, so few are quickly tried at every refit.
_HANDFUL = 12  # points for each coefficient


class Proposer(Generic[P]):
    """Makes random variations on one partition. Each step edits `trial`, and says whether it could."""

    def __init__(self, partition: P, rng: np.random.Generator) -> None:
        self.partition, self.rng, self.problem = partition, rng, partition.problem
        self.clusters = partition.clusters()
        self.sizes = partition.sizes()[self.clusters]

    def propose(self, move: Move) -> P | None:
        """A fitted copy of the partition with these steps applied, or None if one does not apply."""
        trial = self.partition.copy()
        trial.is_hasty = not trial.has_moments or len(self.problem.candidates) > _FEW_CANDIDATES
        self._merged: int | None = None
        if not all(step(self, trial) for step in move):
            return None
        trial.refit()
        if self.problem.is_assigned and not self._return_to_slots(trial):
            return None
        return trial

    def _return_to_slots(self, trial: P) -> bool:
        """Where each slot has its own candidate, move any cluster beyond them into a free one."""
        used, n_slots = trial.clusters(), len(self.problem.candidates)
        extra, free = used[used >= n_slots], self.rng.permutation(np.setdiff1d(range(n_slots), used))
        for cluster, slot in zip(extra.tolist(), free.tolist(), strict=False):
            trial.move(trial.members(cluster), slot)
        trial.refit()
        return len(extra) <= len(free)

    def exchange(self, trial: P) -> bool:
        """Swap the points of two clusters, and so the candidates that they are assigned."""
        a, b = self.rng.permutation(self.clusters)[:2].tolist()
        trial.move(self.partition.members(a), b)
        trial.move(self.partition.members(b), a)
        return True

    def merge(self, trial: P) -> bool:
        """Join two clusters, most often a pair that costs little to join."""
        if len(self.clusters) < 2:
            return False
        self._merged = self._join(trial, self._pairs, 0.4 * len(self.clusters))
        return True

    def dissolve(self, trial: P) -> bool:
        """Hand a cluster's points to the others, most often a small cluster's."""
        if trial.n_occupied() < 2:
            return False
        trial.dissolve(self._pick(1 / self.sizes))
        return True

    def split(self, trial: P) -> bool:
        """Cut a cluster in two, most often a large one."""
        return self._cut(trial, self._pick(self.sizes))

    def shatter(self, trial: P) -> bool:
        """Cut a cluster into several. A row of separate blobs gains nothing from being halved."""
        rows = trial.members(self._pick(self.sizes))
        count = min(int(self.rng.integers(3, 9)), len(rows))
        points = self._points[rows]
        parts = nearest_centre(points, spread_centres(points, self.problem.weights[rows], count, self.rng))
        for part in np.unique(parts)[1:]:
            trial.move(rows[parts == part])
        return True

    def recut(self, trial: P) -> bool:
        """Cut the cluster that was just merged, in a new place."""
        return self._merged is not None and self._cut(trial, self._merged)

    def seed(self, trial: P) -> bool:
        """Start a cluster on the neighbourhood of a random point."""
        n, least = (
            len(self._points),
            1.3 * self.problem.min_size * len(self._points) / self.problem.total_weight,
        )
        count = int(least * max(n / max(len(self.clusters), 1) / 2 / least, 1) ** self.rng.random()) + 1
        return _set_apart(trial, np.arange(n), self._distances_from_a_point(), count)

    def extend(self, trial: P) -> bool:
        """Give a cluster the points along its curve, however far beyond its own they lie."""
        cluster = self._pick(np.ones(len(self.clusters)))
        across = np.abs(self.partition.residuals(cluster, np.arange(len(self._points))))
        trial.move(np.flatnonzero(across < 2 * np.nan_to_num(across[trial.members(cluster)]).mean()), cluster)
        return True

    def release(self, trial: P) -> bool:
        """Give the noise a cluster's furthest points, or all of its points, or every point."""
        cluster, choice = self._pick(self.sizes), self.rng.random()
        rows = trial.members(cluster) if choice > 0.2 else np.arange(len(self._points))
        if choice > 0.5:
            rows = rows[np.abs(self.partition.residuals(cluster, rows)).argsort()[self._part_of(rows) :]]
        trial.move(rows, 0)
        return True

    def regroup(self, trial: P) -> bool:
        """Cut a few neighbouring clusters, let the pieces settle, and join them up in the best way."""
        for cluster in self._neighbours():
            self._cut_across(trial, trial.members(cluster))
        trial.refit()
        for _ in islice(lloyd(trial, 0), _SETTLING_ITERATIONS):
            pass
        while len(trial.clusters()) > len(self.clusters):
            self._join(trial, trial.merge_order(), 0.7)
            trial.refit()
        return True

    def retrace(self, trial: P) -> bool:
        """Pool a few neighbouring clusters, and pull curves out of the pool one by one.

        Each is fitted to a random handful, and then again and again to the points nearest to it.
        This finds curves that cross one another all along their length.
        """
        pool, *others = self._neighbours()
        for cluster in others:
            trial.move(trial.members(cluster), pool)
        share = len(trial.members(pool)) // (len(others) + 1)
        handful = min(share, _HANDFUL * self.problem.most_coefficients)
        for _ in others:
            rows = trial.members(pool)
            curve = trial.move(self.rng.permutation(rows)[:handful])
            for _ in range(_SETTLING_ITERATIONS):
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
        nearest = np.full(self.partition.labels.max() + 1, np.inf)
        np.minimum.at(nearest, self.partition.labels, self._distances_from_a_point())
        count = min(self.rng.integers(3, 5), len(self.clusters))
        return self.clusters[nearest[self.clusters].argsort()[:count]].tolist()  # type: ignore[no-any-return]

    def _join(self, trial: P, pairs: Indices, typical_rank: float) -> int:
        kept, other = pairs[int(self.rng.exponential(typical_rank)) % len(pairs)].tolist()
        trial.move(trial.members(other), kept)
        return int(kept)

    def _cut(self, trial: P, cluster: int) -> bool:
        rows, choice = trial.members(cluster), self.rng.random()
        if choice > 0.35 or not len(rows):
            return self._cut_across(trial, rows)
        # One side of the curve from the other, or else the points on it from those off it.
        residuals = self.partition.residuals(cluster, rows)
        return _set_apart(trial, rows, residuals if choice < 0.2 else np.abs(residuals), self._part_of(rows))

    def _cut_across(self, trial: P, rows: Indices) -> bool:
        if len(rows) < 2:
            return False
        points = self._points[rows]
        a, b = points[self.rng.integers(len(rows))], points[self.rng.integers(len(rows))]
        return _set_apart(trial, rows, (points - a) @ (b - a), self._part_of(rows))

    def _part_of(self, rows: Indices) -> int:
        return int(len(rows) * self.rng.uniform(0.25, 0.75))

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


def _set_apart(trial: P, rows: Indices, order: Array, count: int) -> bool:
    """Make a new cluster of the `count` rows that come first."""
    if not 0 < count < len(rows):
        return False
    trial.move(rows[order.argpartition(count)[:count]])
    return True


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

"""The same search on the mixture's likelihood, where clusters share the points that they both explain.

A hard partition pays for every overlap, so it would rather give a busy crossing to one fat cluster
than let two curves run through it. Whole manifolds need the curves.
"""

from __future__ import annotations

import attrs
import numpy as np

from afcec._arrays import Array, Indices, Labels
from afcec.engine.descent import Descent, Strategy
from afcec.engine.kernels.fit import refit
from afcec.engine.kernels.tables import LEAST_SCORE, TURNOVER
from afcec.engine.lift import Lift
from afcec.engine.moments import LiftedProblem, MomentsPartition
from afcec.engine.problem import Problem
from afcec.engine.search import search

# In nats a point: the uncertainty of the labels below which sharing would change little.
_LEAST_OVERLAP = 0.03
_MOVES_FOR_EACH_CLUSTER = 16
_TOL = 1e-4
# Past this, the products of the lifted columns would take too much memory.
_MOST_COLUMNS = 40


def untangle(problem: Problem, strategy: Strategy, slots: Labels, seed: int) -> Labels:
    """Improve a partition whose clusters overlap. Any other, or one without moments, comes back as it is."""
    lifted = LiftedProblem.of(problem, Lift.plan(problem))
    if not lifted or lifted.lift.n_columns > _MOST_COLUMNS or not strategy.max_iter or strategy.n_moves == 0:
        return slots
    partition = SoftPartition(lifted, slots)
    is_accurate = abs(partition.cost - MomentsPartition(lifted, slots).cost) < 1e-6
    partition.reassign()
    if not is_accurate or partition.uncertainty < _LEAST_OVERLAP * problem.total_weight:
        return slots
    partition.refit()
    n_moves = strategy.n_moves or _MOVES_FOR_EACH_CLUSTER * len(partition.clusters())
    strategy = attrs.evolve(strategy, n_moves=n_moves, tol=max(strategy.tol, _TOL))
    descent = Descent(partition).run(strategy)
    search(descent, strategy, np.random.default_rng(seed))
    return descent.partition.labels


class SoftPartition(MomentsPartition):
    """Each cluster has a claim on each point, which makes Lloyd's iteration EM."""

    def __init__(self, lifted: LiftedProblem, labels: Labels) -> None:
        n = len(labels)
        self._z = np.vstack(
            [lifted.tiles.swapaxes(0, 1).reshape(lifted.lift.n_columns, -1)[:, :n], np.ones(n)]
        )
        # One origin for all, so that every cluster's sums are one matrix product.
        self._origin = np.median(self._z[:-1], axis=1)
        self._triangle = rows, columns = np.tril_indices(len(self._z))
        centred = self._z - np.append(self._origin, 0)[:, None]
        self._products = np.ascontiguousarray((centred[rows] * centred[columns] * lifted.problem.weights).T)
        self._claims, self.uncertainty = (
            (labels == np.arange(labels.max() + 1)[:, None]).astype(np.float64),
            0.0,
        )
        super().__init__(lifted, labels)

    @property
    def can_sweep(self) -> bool:
        return False

    def _weights(self) -> Array:
        return np.where(self._fits.candidate < 0, np.inf, self._claims @ self.problem.weights)

    def refit(self) -> None:
        origin, sums = self._moments
        origin[:], sums[:] = self._origin, 0
        sums[:, *self._triangle] = self._claims @ self._products
        sums[:, -1, -1], self._fits.facts[:, TURNOVER] = sums[:, -2, -1], -1
        self._fits.candidate[sums[:, -2, -1] < 1e-3] = -1
        no_points = self._points.part(slice(0, 0))
        length, penalty = refit(no_points, self._candidates, self._moments, self._fits, self._scratch, False)
        self._record(length - self.uncertainty, penalty)

    def _assign(self, source: int) -> int:
        live, d = np.flatnonzero(self._fits.candidate >= 0), self.problem.X.shape[1]
        standard = (np.vstack([self._whitener(slot) for slot in live.tolist()]) @ self._z).reshape(
            len(live), d, -1
        )
        log_odds = (
            -0.5 * np.einsum("kdn,kdn->kn", standard, standard) - self._fits.facts[live, LEAST_SCORE, None]
        )
        # Single precision is plenty for a claim, and makes the exponential several times quicker.
        log_odds = np.maximum(log_odds - log_odds.max(axis=0), -40).astype(np.float32)
        odds = np.exp(log_odds)
        totals = odds.sum(axis=0)
        odds /= totals
        self.uncertainty = float(
            self.problem.weights @ (np.log(totals) - np.einsum("kn,kn->n", odds, log_odds))
        )
        self._claims = np.zeros((len(self._fits.candidate), len(totals)))
        self._claims[live], self.labels[:] = odds, live[log_odds.argmax(axis=0)]
        return len(totals)

    def _whitener(self, slot: int) -> Array:
        """The d rows that standardise a cluster, over all the lifted columns and the constant."""
        candidate, dense = self._fits.candidate[slot], np.zeros((self.problem.X.shape[1], len(self._z)))
        (q, b, p), columns = self._candidates.ends[candidate], self._candidates.columns[candidate]
        for row, i in zip(dense, [*range(q), *range(b, p)], strict=False):
            used = slice(0 if i < q else q, i + 1)
            row[:] = np.bincount(columns[used], self._fits.whitener[slot, i, used], len(row))
            row[-1] = self._fits.whitener[slot, i, -1]
        return dense

    def move(self, rows: Indices, cluster: int | None = None) -> int:
        sources = np.unique(self.labels[rows])
        cluster = super().move(rows, cluster)
        claims = np.pad(self._claims, [(0, len(self._fits.candidate) - len(self._claims)), (0, 0)])
        for source in sources[sources != cluster]:
            if not (self.labels == source).any():  # A cluster that is absorbed brings its lesser claims too.
                claims[cluster], claims[source] = claims[cluster] + claims[source], 0
        claims[:, rows], claims[cluster, rows] = 0, 1
        self._claims, self.uncertainty = claims, 0.0
        return cluster

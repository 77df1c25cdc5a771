"""The general path: it serves every family, and is the reference for the moments path."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Mapping
from typing import Self

import numpy as np

from afcec._arrays import Array, Indices, Labels, blocks
from afcec.density import Mixture
from afcec.engine.candidates import LITTLE
from afcec.engine.cluster import Cluster, final_cluster, fit_cluster, only
from afcec.engine.partition import Partition
from afcec.engine.problem import Problem, undefined_error

BLOCK = 8192


class GeneralPartition(Partition):
    """A partition whose clusters are fitted and scored by calling their families.

    `known` names the best candidate of any slots for which it is known already.
    """

    def __init__(self, problem: Problem, labels: Labels, known: Mapping[int, int] | None = None) -> None:
        self.problem, self._labels = problem, labels.astype(np.int32)
        self._clusters: dict[int, Cluster] = {}
        self._changed = set(np.flatnonzero(np.bincount(labels)).tolist())
        self._refit(known or {})

    @property
    def labels(self) -> Labels:
        return self._labels

    def _weights(self) -> Array:
        sizes = np.full(max(self._clusters) + 1, np.inf)
        slots = list(self._clusters)
        sizes[slots] = np.bincount(self._labels, self.problem.weights, len(sizes))[slots]
        return sizes

    def refit(self) -> None:
        self._refit({})

    def reconsider(self) -> None:
        self.is_hasty = False
        self._changed.update(self._clusters)
        self.refit()

    def _refit(self, known: Mapping[int, int]) -> None:
        def fit(slot: int) -> Cluster | None:
            rows, previous = self.members(slot), self._clusters.get(slot)
            if not len(rows):
                return None
            if (
                self.is_hasty
                and previous
                and abs(self.problem.weights[rows].sum() / previous.fit.size - 1) < LITTLE
            ):
                return fit_cluster(self.problem, rows, only(previous.candidate), previous, is_hasty=True)
            among = only(known[slot]) if slot in known else self.problem.choices(slot)
            return fit_cluster(self.problem, rows, among, previous)

        slots = sorted(self._changed)
        run = self.problem.workers.map if len(self._labels) > BLOCK else map
        fitted = {**self._clusters, **dict(zip(slots, run(fit, slots), strict=True))}
        self._clusters = {slot: cluster for slot, cluster in sorted(fitted.items()) if cluster}
        if not self._clusters:
            raise undefined_error()
        # Points may be left in a slot that no function covers, until they are next reassigned.
        self._changed = {slot for slot in slots if slot not in self._clusters and slot in self._labels}
        self._price()

    def polish(self) -> bool:
        """Give each cluster its final fit. Returns whether that changed any."""
        rough = self._clusters
        self._clusters = {
            slot: final_cluster(self.problem, self.members(slot), c) for slot, c in rough.items()
        }
        self._price()
        return any(self._clusters[slot] is not cluster for slot, cluster in rough.items())

    def _price(self) -> None:
        length = math.inf if self._changed else sum(cluster.fit.length for cluster in self._clusters.values())
        self._record(length, sum(cluster.fit.penalty for cluster in self._clusters.values()))

    def reassign(self) -> int:
        return sum(self.problem.workers.map(self._assign, blocks(len(self._labels), BLOCK)))

    def dissolve(self, cluster: int) -> None:
        del self._clusters[cluster]
        rows = np.flatnonzero(self._labels == cluster)
        self.problem.workers.run(self._assign, [rows[part] for part in blocks(len(rows), BLOCK)])

    def _assign(self, rows: slice | Indices) -> int:
        old = self._labels[rows]
        if not len(old):
            return 0
        new = np.array(list(self._clusters))[self.mixture().labels(self.problem.X[rows])]
        moved = new != old
        self._changed.update(np.unique([old[moved], new[moved]]).tolist())
        self._labels[rows] = new
        return int(np.count_nonzero(moved))

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._labels, twin._clusters, twin._changed = (
            self._labels.copy(),
            dict(self._clusters),
            set(self._changed),
        )
        return twin

    def move(self, rows: Indices, cluster: int | None = None) -> int:
        if cluster is None:
            cluster = next(
                slot
                for slot in itertools.count(self.problem.n_reserved)
                if slot not in self._clusters.keys() | self._changed
            )
        self._changed.update(np.unique(self._labels[rows]).tolist(), [cluster])
        self._labels[rows] = cluster
        return cluster

    def merge_order(self) -> Indices:
        # Fitting every union would be slow, so only the pairs that compete most for points are tried.
        claims = np.sqrt(self.mixture().probabilities(self.problem.X)[:, -len(self.clusters()) :])
        overlap = claims.T @ claims
        overlap /= np.sqrt(np.outer(overlap.diagonal(), overlap.diagonal())) + 1e-300
        a, b = np.triu_indices(len(overlap), 1)
        rivals = (-overlap[a, b]).argsort(kind="stable")[: 2 * len(overlap)]
        pairs = sorted(
            self._merge_price(*pair) for pair in self.clusters()[np.column_stack([a, b])[rivals]].tolist()
        )
        return np.array([pair for _, *pair in pairs], np.intp)

    def _merge_price(self, a: int, b: int) -> tuple[float, int, int]:
        """What a merge adds to the objective, and the two slots, with the one to keep first."""
        a, b = sorted([a, b], key=lambda slot: -self._clusters[slot].fit.size)
        larger, rows = self._clusters[a], np.flatnonzero((self._labels == a) | (self._labels == b))
        union = fit_cluster(self.problem, rows, only(larger.candidate), larger, is_hasty=True)
        if union is None or union.fit.uncovered:
            return math.inf, a, b
        apart = sum(fit.length + fit.penalty for fit in (larger.fit, self._clusters[b].fit))
        return union.fit.length + union.fit.penalty - apart, a, b

    def residuals(self, cluster: int, rows: Indices) -> Array:
        return self._clusters[cluster].fit.component.to_standard(self.problem.X[rows])[:, -1]  # type: ignore[no-any-return]

    def extended_to(self, problem: Problem) -> GeneralPartition:
        """The partition that these clusters make of other points."""
        wider = self.copy()
        wider.problem, wider._labels = problem, np.full(len(problem.X), min(self._clusters), np.int32)
        wider._changed = set(self._clusters)
        wider.reassign()
        wider.refit()
        return wider

    def settle(self, suspects: Indices | None = None) -> None:
        """Reassign without refitting, so that the labels and their cost are the model's own.

        If `suspects` is given, no other point will move.
        """
        before = self._labels.copy()
        if suspects is None:
            self.reassign()
        else:
            self._assign(suspects)
        rows = np.flatnonzero(self._labels != before)
        if math.isfinite(self.cost) and len(rows):
            joint = self.mixture().log_joint(self.problem.X[rows])
            left = joint[np.searchsorted(list(self._clusters), before[rows]), np.arange(len(rows))]
            self.cost -= (
                float(self.problem.weights[rows] @ (joint.max(axis=0) - left)) / self.problem.total_weight
            )

    def mixture(self) -> Mixture:
        sizes = np.array([cluster.fit.size for cluster in self._clusters.values()])
        return Mixture(
            sizes / sizes.sum(), tuple(cluster.fit.component for cluster in self._clusters.values())
        )

    def compact_labels(self) -> Indices:
        """The labels as positions in `mixture`."""
        positions = np.zeros(max(self._clusters) + 1, np.intp)
        positions[list(self._clusters)] = np.arange(len(self._clusters))
        return positions[self._labels]

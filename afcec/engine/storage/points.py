"""The general path: it serves every candidate, and is the reference for the moments path."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from typing import Self

import attrs
import numpy as np

from afcec._arrays import BLOCK, MANY_ROWS, Array, Indices, Labels, blocks, spread_evenly
from afcec.density import Mixture
from afcec.density.base import across
from afcec.density.mixture import normalised
from afcec.engine import settings
from afcec.engine.candidates import Fit, Members
from afcec.engine.floor import rounding_variance
from afcec.engine.kernels.fit import has_changed_little
from afcec.engine.problem import Problem, undefined_error
from afcec.engine.steps.expectation import claimed
from afcec.engine.storage.cluster import Cluster, below_floor, final_cluster, fit_cluster
from afcec.engine.storage.labelled import LabelledPartition


class PointPartition(LabelledPartition):
    """A partition whose clusters are fitted and scored by calling their candidates on their points.

    `known` names the best candidate of any slots for which it is known already.
    """

    def __init__(
        self,
        problem: Problem,
        labels: Labels,
        responsibilities: Array | None = None,
        known: Mapping[int, int] | None = None,
    ) -> None:
        self.problem, self.labels, self.responsibilities = problem, labels.astype(np.int32), responsibilities
        self._clusters: dict[int, Cluster] = {}
        n_slots = labels.max() + 1 if responsibilities is None else len(responsibilities)
        self._changed = set(range(max(n_slots, problem.n_background)))
        self._record(*self._fit_clusters(known or {}))

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.labels, twin._clusters, twin._changed = (
            self.labels.copy(),
            dict(self._clusters),
            set(self._changed),
        )
        return twin

    def _weights(self) -> Array:
        return self._weights_of(list(self._clusters))

    def _entropies(self) -> Array:
        return np.array([cluster.fit.entropy for cluster in self._clusters.values()])

    def _slots_in_use(self) -> set[int]:
        return self._clusters.keys() | self._changed

    def _members(self, *slots: int, approximate: bool = False) -> Members:
        """The points of some slots together."""
        problem = self.problem
        if self.responsibilities is None:
            rows = np.flatnonzero(np.logical_or.reduce([self.labels == slot for slot in slots]))
            weights = problem.weights[rows]
        else:
            rows, weights = claimed(self.responsibilities[list(slots)].sum(axis=0), problem.weights)
        X = np.empty((len(rows), problem.X.shape[1]), order="F")
        for part in blocks(len(rows), MANY_ROWS):
            X[part] = problem.X.take(rows[part], axis=0)
        return Members(X, weights, problem.floor, problem.feature_names, problem.penalty, approximate)

    def _fit_clusters(self, known: Mapping[int, int] = {}) -> tuple[float, float]:
        def fit(slot: int) -> tuple[Cluster | None, bool]:
            members, previous = self._members(slot), self._clusters.get(slot)
            if not len(members.X) and slot >= self.problem.n_background:
                return None, False
            among = [known[slot]] if slot in known else list(self.problem.choices(slot))
            if self.approximate and previous and has_changed_little(members.size, previous.fit.size):
                members, among = attrs.evolve(members, approximate=True), [previous.candidate]
            cluster = fit_cluster(self.problem, members, among, previous)
            return cluster, cluster is None

        # Each thread holds a cluster's copy and its temporaries, so huge clusters take turns.
        slots = sorted(self._changed)
        is_parallel = len(self.labels) > BLOCK and (bool(known) or len(self.labels) < settings.PARALLEL_ROWS)
        results = dict(
            zip(slots, (self.problem.workers.map if is_parallel else map)(fit, slots), strict=True)
        )
        fitted = self._clusters | {slot: cluster for slot, (cluster, _) in results.items()}
        self._clusters = {slot: cluster for slot, cluster in sorted(fitted.items()) if cluster}
        if not any(cluster.fit.size for cluster in self._clusters.values()):
            raise undefined_error()
        # Points may be left in a slot that nothing covers, until they are next reassigned.
        self._changed = {slot for slot, (_, is_stranded) in results.items() if is_stranded}
        return self._totals()

    def _totals(self) -> tuple[float, float]:
        fits = [cluster.fit for cluster in self._clusters.values()]
        return math.inf if self._changed else sum(fit.length for fit in fits), sum(
            fit.penalty for fit in fits
        )

    def refit_exactly(self) -> None:
        self.approximate = False
        self._changed.update(slot for slot, cluster in self._clusters.items() if cluster.is_approximate)
        self.refit()

    def polish(self) -> None:
        """Give each cluster its final fit."""
        if self.problem.is_soft:  # The likelihood is sure to rise only under fresh responsibilities.
            self.reassign()
            self.refit()
        self._clusters = {
            s: final_cluster(self.problem, self._members(s), c) for s, c in self._clusters.items()
        }
        self._record(*self._totals())

    def release_floor(self) -> bool:
        """Let clusters below the automatic floor if their points show a scatter. Returns whether any went."""
        problem, before = self.problem, self.floored()
        if problem.is_floor_given or not before:
            return False
        rounding = rounding_variance(problem.X)
        for slot, cluster in self._clusters.items():
            if cluster.fit.is_floored and len(rows := self.members(slot)):
                own = problem.X[rows], problem.weights[rows]
                members = Members(*own, problem.floor, problem.feature_names, problem.penalty)
                self._clusters[slot] = below_floor(problem, members, cluster, rounding)
        self._record(*self._totals())
        return self.floored() != before

    def floored(self) -> tuple[int, ...]:
        """The positions in `mixture` of the clusters that the floor holds."""
        return floored_among([cluster.fit for cluster in self._clusters.values()])

    def _close(self, slot: int) -> None:
        del self._clusters[slot]

    def _assign(self, source: int | None = None) -> bool:
        return self._assign_rows(None if source is None else self.members(source))

    def _assign_rows(self, rows: Indices | None) -> bool:
        """Give some rows, or by default all, to their likeliest clusters."""
        slots, mixture = np.array(list(self._clusters), np.int32), self.mixture()

        def assign(part: slice) -> bool:
            own = part if rows is None else rows[part]
            old, new = self.labels[own], slots[mixture.mended(self._joint(mixture, own)).argmax(axis=0)]
            has_moved = new != old
            self._changed.update(old[has_moved].tolist(), new[has_moved].tolist())
            self.labels[own] = new
            return bool(has_moved.any())

        return any(
            list(self.problem.workers.map(assign, blocks(len(self.labels if rows is None else rows), BLOCK)))
        )

    def _joint(self, mixture: Mixture, rows: Indices | slice) -> Array:
        """ln(share * density) of some rows. On a small problem a cluster is scored only when it changes."""
        X = self.problem.X
        if len(X) > 2 * settings.SAMPLE_ROWS:
            return mixture.log_joint(X[rows])
        return (
            np.array([cluster.log_density(X) for cluster in self._clusters.values()])[:, rows]
            + mixture.log_weights[:, None]
        )

    def surprise(self) -> Array:
        mixture, parts = self.mixture(), blocks(len(self.labels), BLOCK)
        return -np.concatenate([self._joint(mixture, rows).max(axis=0) for rows in parts])

    def _log_joint(self) -> tuple[Indices, Array]:
        mixture, X = self.mixture(), self.problem.X
        parts = self.problem.workers.map(lambda rows: self._joint(mixture, rows), blocks(len(X), BLOCK))
        return np.array(list(self._clusters)), np.hstack(list(parts))

    def _adopt(self, shares: Array) -> None:
        super()._adopt(shares)
        self._changed = set(self._clusters)

    def _relabel(self, rows: Indices, slot: int) -> None:
        self._changed.update(np.unique(self.labels[rows]).tolist(), [slot])
        self.labels[rows] = slot

    def merge_order(self) -> Indices:
        # Fitting every union would be slow. Tried are the pairs that compete most for points, and those in
        # which one's manifold, if it were longer, would pass closest to the other's points.
        mixture, rows, slots = self.mixture(), spread_evenly(len(self.labels), BLOCK), self.clusters()
        claims = np.sqrt(normalised(mixture.mended(self._joint(mixture, rows)))[self.problem.n_background :])
        overlap = claims @ claims.T
        overlap /= np.sqrt(np.outer(overlap.diagonal(), overlap.diagonal())) + 1e-300
        members = self.labels[rows] == slots[:, None]
        misses = np.log(
            np.fmin([np.abs(self.residuals(slot, rows)).sum(axis=1) for slot in slots], 1e100) + 1e-100
        )
        misses = misses @ (members / np.maximum(members.sum(axis=1, keepdims=True), 1)).T
        misses -= misses.diagonal()[:, None]
        a, b = np.triu_indices(len(slots), 1)
        rankings = (
            (-overlap[a, b]).argsort(kind="stable"),
            np.minimum(misses, misses.T)[a, b].argsort(kind="stable"),
        )
        rivals = np.union1d(*(ranking[: len(slots) // 2 + 2] for ranking in rankings))
        pairs = sorted(self._merge_price(*pair) for pair in slots[np.column_stack([a, b])[rivals]].tolist())
        return np.array([pair for _, *pair in pairs], np.intp).reshape(-1, 2)

    def _merge_price(self, a: int, b: int) -> tuple[float, int, int]:
        """What a merge adds to the objective, and the two slots, with the one to keep first."""
        a, b = sorted([a, b], key=lambda slot: -self._clusters[slot].fit.size)
        larger = self._clusters[a]
        union = fit_cluster(self.problem, self._members(a, b, approximate=True), [larger.candidate], larger)
        if union is None:
            return math.inf, a, b
        apart = sum(fit.length + fit.penalty for fit in (larger.fit, self._clusters[b].fit))
        return union.fit.length + union.fit.penalty - apart, a, b

    def residuals(self, cluster: int, rows: Indices) -> Array:
        return across(self._clusters[cluster].fit.component, self.problem.X[rows])

    def extended_to(self, problem: Problem) -> PointPartition:
        """The partition that these clusters make of other points."""
        wider = self.copy()
        wider.problem, wider.labels = problem, np.full(len(problem.X), min(self._clusters), np.int32)
        wider._changed, wider._expectation = set(self._clusters), None
        wider.reassign()
        wider.refit()
        return wider

    def settle(self, suspects: Indices | None = None) -> None:
        """Reassign without refitting, so that the labels and their cost are the model's own.

        If `suspects` is given, no other point will move.
        """
        before = self.positions()
        if suspects is None or self.problem.is_soft:
            self.reassign()
        else:
            self._assign_rows(suspects)
        if math.isfinite(self.cost) and not self.problem.is_soft:  # A soft cost is measured so already.
            rows = np.flatnonzero(self.positions() != before)
            gains = self.mixture().regrets(self.problem.X[rows], before[rows])
            self.cost -= float(self.problem.weights[rows] @ gains) / self.problem.total_weight

    def mixture(self) -> Mixture:
        return mixture_of([cluster.fit for cluster in self._clusters.values()])

    def positions(self) -> Indices:
        """The labels as positions in `mixture`."""
        positions = np.zeros(max(*self._clusters, self.labels.max()) + 1, np.intp)
        positions[list(self._clusters)] = np.arange(len(self._clusters))
        return positions[self.labels]


def mixture_of(fits: list[Fit]) -> Mixture:
    """The mixture in which each fit has the share of its size."""
    sizes = np.array([fit.size for fit in fits])
    return Mixture(sizes / sizes.sum(), tuple(fit.component for fit in fits))


def floored_among(fits: list[Fit]) -> tuple[int, ...]:
    """The positions of the fits that the floor holds."""
    return tuple(position for position, fit in enumerate(fits) if fit.is_floored)

"""The general path: it serves every candidate, and is the reference for the moments path."""

import copy
import math
from collections.abc import Iterable, Mapping
from typing import Any, Self

import attrs
import numpy as np

from afcec._arrays import BLOCK, MANY_ROWS, Array, Indices, Labels, blocks, spread_evenly
from afcec.density import Mixture
from afcec.density.base import across
from afcec.density.mixture import Expectation, e_step_by_group, log_shares, restricted
from afcec.engine.candidates import Fit, Members
from afcec.engine.problem import Problem, undefined_error
from afcec.engine.storage.cluster import (
    Cluster,
    Task,
    along_its_points,
    below_floor,
    final_cluster,
    fit_clusters,
)
from afcec.engine.storage.partition import LabelledPartition
from afcec.kernels.fit import has_changed_little
from afcec.kernels.sums import NEGLIGIBLE

# Each thread holds a cluster's copy and its temporaries, so with more rows the clusters take turns.
_MOST_PARALLEL_ROWS = 250_000
# Clusters start on the rows that are known to be theirs. The others count for this much.
_UNLABELLED_WEIGHT = 1e-3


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
        starts: Mapping[int, Mapping[int, Any]] = {},
    ) -> None:
        self.problem, self.labels, self.responsibilities = problem, labels.astype(np.int32), responsibilities
        if problem.known is not None and responsibilities is None:
            weights = np.where((problem.known < 0) & (labels >= problem.n_background), _UNLABELLED_WEIGHT, 1)
            self.responsibilities = (labels == np.arange(labels.max() + 1)[:, None]) * weights
        self._clusters: dict[int, Cluster] = {}
        self._starts = starts  # for the next refit, by slot
        n_slots = labels.max() + 1 if responsibilities is None else len(responsibilities)
        self._changed = set(range(max(n_slots, problem.n_background)))
        self._record(*self._fit_clusters(known or {}))

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.labels, twin._clusters = self.labels.copy(), dict(self._clusters)
        twin._changed = set(self._changed)
        return twin

    def relabelled(self, labels: Labels, starts: Mapping[int, Any]) -> Self:
        return type(self)(self.problem, labels, starts=starts)

    @property
    def starts(self) -> Mapping[int, Mapping[int, Any]]:
        return {slot: cluster.components for slot, cluster in self._clusters.items()}

    def extended_to(self, problem: Problem) -> Self:
        """The partition that these clusters make of other points."""
        wider = self.copy()
        wider.problem, wider.labels = problem, np.full(len(problem.X), min(self._clusters), np.int32)
        wider._changed, wider._expectation = set(self._clusters), None
        wider.reassign()
        wider.refit()
        return wider

    # Fitting.

    def _members(self, *slots: int) -> Members:
        """The points of some slots together."""
        problem = self.problem
        if self.responsibilities is None:
            is_member = np.logical_or.reduce([self.labels == slot for slot in slots])
            weights = problem.weights
        else:
            shares = sum((self.responsibilities[slot] for slot in slots[1:]), self.responsibilities[slots[0]])
            is_member, weights = shares > NEGLIGIBLE, shares * problem.weights
        if problem.policy.shares_rows:
            return problem.members(problem.X_by_column, weights * is_member)
        rows = np.flatnonzero(is_member)
        X = np.empty((len(rows), problem.X.shape[1]), order="F")
        for part in blocks(len(rows), MANY_ROWS):
            X[part] = problem.X.take(rows[part], axis=0)
        return problem.members(X, weights[rows])

    def _task(self, slot: int, known: Mapping[int, int]) -> Task:
        members, previous = self._members(slot), self._clusters.get(slot)
        if self.approximate and previous and has_changed_little(members.size, previous.fit.size):
            members.approximate = True
            return Task(members, [previous.candidate], previous.components)
        choices = [known[slot]] if slot in known else self.problem.choices(slot)
        return Task(members, choices, previous.components if previous else self._starts.get(slot, {}))

    def _fit_clusters(self, known: Mapping[int, int] = {}) -> tuple[float, float]:
        problem = self.problem

        def fit(slots: list[int]) -> dict[int, Cluster | None]:
            tasks = {slot: self._task(slot, known) for slot in slots}
            occupied = [slot for slot in slots if tasks[slot].members.size or slot < problem.n_background]
            return dict(zip(occupied, fit_clusters(problem, [tasks[slot] for slot in occupied]), strict=True))

        changed = sorted(self._changed.union(self._clusters if problem.simplest.n_shared else ()))
        n = len(self.labels)
        batches = [changed] if problem.policy.shares_rows else [[slot] for slot in changed]
        is_parallel = n > BLOCK and (bool(known) or n < _MOST_PARALLEL_ROWS)
        results = problem.workers.map(fit, batches) if is_parallel else map(fit, batches)
        fitted = {slot: cluster for result in results for slot, cluster in result.items()}
        self._starts = {}
        every = self._clusters | dict.fromkeys(changed) | fitted
        self._clusters = {slot: cluster for slot, cluster in sorted(every.items()) if cluster}
        if not any(cluster.fit.size for cluster in self._clusters.values()):
            raise undefined_error()
        # Points may be left in a slot that nothing covers, until they are next reassigned.
        self._changed = {slot for slot in fitted if not fitted[slot]}
        if problem.groups is not None:
            self._group_counts = self._totals_by_slot(problem.votes, max(self._clusters) + 1)
        return self._totals()

    def _fits(self) -> list[Fit]:
        return [cluster.fit for cluster in self._clusters.values()]

    def _totals(self) -> tuple[float, float]:
        length = math.inf if self._changed else sum(fit.length for fit in self._fits())
        return length, sum(fit.penalty for fit in self._fits())

    def refit_exactly(self) -> None:
        self.approximate = False
        self._changed.update(slot for slot, cluster in self._clusters.items() if cluster.is_approximate)
        self.refit()

    def polish(self) -> bool:
        """Give each cluster its final fit. Returns whether a rough refit must not replace one of those."""
        if self.problem.is_soft:  # The likelihood is sure to rise only under fresh responsibilities.
            self.reassign()
            self.refit()
        for slot, cluster in self._clusters.items():
            self._clusters[slot] = final_cluster(self.problem, self._members(slot), cluster)
        self._record(*self._totals())
        return any(fit.is_final for fit in self._fits())

    def turn_along_points(self) -> bool:
        """Refit the clusters whose shapes cut across their points. Returns whether there were any."""
        problem, before = self.problem, dict(self._clusters)
        for slot, cluster in before.items():
            if problem.candidates[cluster.candidate].stands_across(cluster.fit.component):
                members = self._members(slot)
                if members.size:
                    self._clusters[slot] = along_its_points(problem, members, cluster, problem.choices(slot))
        if has_turned := self._clusters != before:
            self._record(*self._totals())
        return has_turned

    def replace(self, clusters: Mapping[int, Cluster]) -> bool:
        """Give some slots other fits to the same points. Returns whether there were any."""
        for slot, new in clusters.items():  # Under EM a share is not that of the labelled points.
            self._clusters[slot] = attrs.evolve(
                new, fit=attrs.evolve(new.fit, size=self._clusters[slot].fit.size)
            )
        if clusters:
            self._record(*self._totals())
        return bool(clusters)

    def release_floor(self) -> bool:
        """Let clusters below the automatic floor if their points show a scatter. Returns whether any went."""
        problem, before = self.problem, self.floored()
        if problem.is_floor_given or not before:
            return False
        rounding = problem.policy.rounding(problem)
        for slot, cluster in self._clusters.items():
            if cluster.fit.is_floored and len(rows := self.members(slot)):
                members = problem.members(problem.X[rows], problem.weights[rows])
                self._clusters[slot] = below_floor(problem, members, cluster, rounding)
        self._record(*self._totals())
        return self.floored() != before

    # The fitted clusters.

    def _slots_in_use(self) -> set[int]:
        return self._clusters.keys() | self._changed

    def _weights(self) -> Array:
        return self._weights_of(list(self._clusters))

    def _entropies(self) -> Array:
        return np.array([fit.entropy for fit in self._fits()])

    def _shares(self) -> Array:
        """Each cluster's share of the points, or of the groups."""
        if self.problem.groups is None:
            sizes = np.array([fit.size for fit in self._fits()])
        else:
            sizes = self._group_counts[list(self._clusters)]
        # An empty background may be all that is left, until it takes the points.
        return sizes / sizes.sum() if sizes.any() else np.ones(len(sizes))

    @property
    def fitted(self) -> Mapping[int, Cluster]:
        """The cluster in each slot."""
        return self._clusters

    @property
    def components(self) -> list[Any]:
        """What the candidates have fitted, in the order of the slots."""
        return [fit.component for fit in self._fits()]

    def mixture(self) -> Mixture:
        candidates, clusters = self.problem.candidates, self._clusters.values()
        return Mixture(self._shares(), tuple(candidates[c.candidate].result(c.fit) for c in clusters))

    def floored(self) -> tuple[int, ...]:
        """The positions in `mixture` of the clusters that the floor holds."""
        return floored_among(self._fits())

    def positions(self) -> Indices:
        """The labels as positions in `mixture`."""
        positions = np.zeros(max(*self._clusters, self.labels.max()) + 1, np.intp)
        positions[list(self._clusters)] = np.arange(len(self._clusters))
        return positions[self.labels]

    def residuals(self, cluster: int, rows: Indices) -> Array:
        return across(self._clusters[cluster].fit.component, self.problem.X[rows])

    # Scoring and assigning.

    def _log_densities(self) -> Array:
        """The log-densities (k, n). A cluster is scored only when it changes."""
        log_densities = np.array(
            [each.log_density(self.problem.X_by_column) for each in self._clusters.values()]
        )
        return restricted(log_densities, np.array(list(self._clusters)), self.problem.known)

    def _log_shares(self, rows: Indices | slice = slice(None)) -> Array:
        with np.errstate(divide="ignore"):  # A background may have no points.
            return log_shares(np.log(self._shares()), self.components, self.problem.X[rows])

    def _joint(self, rows: Indices | slice) -> Array:
        """ln(share * density) of some rows. A large problem keeps no scores, to spare memory."""
        if self.problem.is_large:
            return self.mixture().log_joint(self.problem.X[rows])
        return self._log_densities()[:, rows] + self._log_shares(rows)

    def _log_joint(self) -> tuple[Indices, Array]:
        slots, problem = np.array(list(self._clusters)), self.problem
        if problem.policy.shares_rows or not problem.is_large:
            return slots, self._log_densities() + self._log_shares()
        return slots, np.hstack(list(problem.workers.map(self._joint, blocks(len(problem.X), BLOCK))))

    def point_costs(self) -> Array:
        return -np.concatenate([self._joint(rows).max(axis=0) for rows in blocks(len(self.labels), BLOCK)])

    def _e_step(self) -> Expectation:
        if (groups := self.problem.groups) is None:
            return super()._e_step()
        expectation = e_step_by_group(self._log_densities(), self._log_shares(), self.problem.weights, groups)
        return expectation.in_rows(np.array(list(self._clusters)))

    def _adopt(self, responsibilities: Array) -> None:
        super()._adopt(responsibilities)
        self._changed = set(self._clusters)

    def _close(self, slot: int) -> None:
        del self._clusters[slot]

    def _assign(self, source: int | None = None) -> bool:
        return self._assign_rows(None if source is None else self.members(source))

    def _assign_rows(self, rows: Indices | None) -> bool:
        """Give some rows, or by default all, to their likeliest clusters."""
        slots, mixture = np.array(list(self._clusters), np.int32), self.mixture()

        def assign(part: slice) -> bool:
            own = part if rows is None else rows[part]
            old, new = self.labels[own], slots[mixture.mended(self._joint(own)).argmax(axis=0)]
            has_moved = new != old
            self._changed.update(old[has_moved].tolist(), new[has_moved].tolist())
            self.labels[own] = new
            return bool(has_moved.any())

        parts = blocks(len(self.labels if rows is None else rows), BLOCK)
        return any(list(self.problem.workers.map(assign, parts)))

    def settle(self, suspects: Indices | None = None) -> None:
        """Reassign without refitting, so that the labels and their cost are the model's own.

        If `suspects` is given, no other point will move.
        """
        if self.problem.is_soft:  # Its cost is measured so already.
            self.reassign()
            return
        before = self.positions()
        self._assign_rows(suspects)
        if math.isfinite(self.cost):
            rows = np.flatnonzero(self.positions() != before)
            gains = self.mixture().regrets(self.problem.X[rows], before[rows])
            self.cost -= float(self.problem.weights[rows] @ gains) / self.problem.total_weight

    # Moves.

    def suggest(self, cluster: int, starts: Mapping[int, Any]) -> None:
        self._starts = {**self._starts, cluster: starts}

    def _relabel(self, rows: Indices, slot: int) -> None:
        self._changed.update(np.unique(self.labels[rows]).tolist(), [slot])
        self.labels[rows] = slot

    def merge_order(self) -> Indices:
        # Fitting every union would be slow, so only the pairs that lie nearest to one manifold are priced.
        slots, rows = self.clusters(), spread_evenly(len(self.labels), BLOCK)
        a, b = np.triu_indices(len(slots), 1)
        shortlist = self._separations(slots, rows)[a, b].argsort(kind="stable")[: len(slots) // 2 + 2]
        pairs = slots[np.column_stack([a, b])[shortlist]].tolist()
        for pair in pairs:  # The larger is kept, unless the other must be.
            pair.sort(key=lambda slot: (self.can_dissolve(slot), -self._clusters[slot].fit.size))
        ranked = sorted(zip(self._merge_prices(pairs), pairs, strict=True))
        return np.array([pair for _, pair in ranked], np.intp).reshape(-1, 2)

    def _separations(self, slots: Indices, rows: Indices) -> Array:
        """By how much one cluster's manifold, if it were longer, would miss another's points."""
        distances = np.array([np.abs(self.residuals(slot, rows)).sum(axis=1) for slot in slots])
        is_member = self.labels[rows] == slots[:, None]
        averaging = is_member / np.maximum(is_member.sum(axis=1, keepdims=True), 1)
        misses = np.log(np.fmin(distances, 1e100) + 1e-100) @ averaging.T
        misses -= misses.diagonal()[:, None]
        return np.minimum(misses, misses.T)  # type: ignore[no-any-return]

    def _merge_prices(self, pairs: list[list[int]]) -> list[float]:
        """What merging each pair adds to the objective, under the candidate of the first."""
        tasks = [
            Task(self._members(a, b), [self._clusters[a].candidate], self._clusters[a].components)
            for a, b in pairs
        ]
        for task in tasks:
            task.members.approximate = True
        prices = []
        for pair, union in zip(pairs, fit_clusters(self.problem, tasks), strict=True):
            apart = sum(self._clusters[slot].fit.objective for slot in pair)
            prices.append(union.fit.objective - apart if union else math.inf)
        return prices


def floored_among(fits: Iterable[Fit | None]) -> tuple[int, ...]:
    """The positions of the fits that the floor holds."""
    return tuple(position for position, fit in enumerate(fits) if fit and fit.is_floored)

"""What a descent and a search ask of a partition, however its clusters are held."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from afcec._arrays import Array, Indices, Labels
from afcec.density import Mixture
from afcec.density.mixture import Expectation, e_step
from afcec.engine.problem import Problem


class Partition(ABC):
    """A share of the points, and a fitted density, for each cluster.

    Clusters live in numbered slots. A removed cluster leaves its slot empty, so the others keep
    their numbers. `cost` and `objective` describe the last `refit`.
    """

    problem: Problem
    cost: float
    loss: float  # the cost, or under EM minus the log-likelihood
    objective: float  # what a descent lowers: the loss, plus penalties
    has_moments: ClassVar[bool] = False
    # Set during a trial, when a cluster that has changed little keeps its candidate.
    approximate: bool = False
    # Under EM, the E-step that measured the last refit. The next reassignment adopts it.
    _expectation: Expectation | None = None

    def refit(self) -> None:
        """Fit each cluster to its points, with the candidate that costs least."""
        self._record(*self._fit_clusters())

    def reassign(self) -> bool:
        """Give each point to its likeliest cluster, or share it among all. Returns whether any moved."""
        if not self.problem.is_soft:
            return self._assign()
        self._adopt((self._expectation or self._e_step()).responsibilities)
        self._expectation = None
        return True

    def dissolve(self, cluster: int) -> None:
        """Remove a cluster, and hand its points to the others."""
        self._close(cluster)
        if self.problem.is_soft:
            self._expectation = None
            self.reassign()
        else:
            self._assign(cluster)

    def _record(self, length: float, penalty: float) -> None:
        """Set the cost from the sums over clusters of n (H - ln n) and of the penalties."""
        total = self.problem.total_weight
        self.cost = self.loss = length / total + math.log(total)
        if self.problem.is_soft:
            self._expectation = self._e_step()
            self.cost, self.loss = self._expectation.cost / total, self._expectation.loss / total
        self.objective = self.loss + penalty / total

    @abstractmethod
    def _weights(self) -> Array:
        """The weight now in each slot, and infinity for an empty slot."""

    @abstractmethod
    def _fit_clusters(self) -> tuple[float, float]:
        """Fit the clusters that have changed. Returns the sums of n (H - ln n) and of the penalties."""

    @abstractmethod
    def _entropies(self) -> Array:
        """The cross-entropy of each fit, with any background's first."""

    @abstractmethod
    def _assign(self, source: int | None = None) -> bool:
        """Give each point, or each of a slot's, to its likeliest cluster. Returns whether any moved."""

    @abstractmethod
    def _e_step(self) -> Expectation:
        """The E-step of the clusters as they are fitted. It changes nothing."""

    @abstractmethod
    def _adopt(self, responsibilities: Array) -> None:
        """Share the points out as an E-step says."""

    @abstractmethod
    def _close(self, slot: int) -> None:
        """Forget a slot's fit."""

    @abstractmethod
    def copy(self) -> Self:
        """A partition that can change without affecting this one."""

    @abstractmethod
    def mixture(self) -> Mixture:
        """The model of the last refit, with its clusters in the order of their slots."""

    @property
    def can_sweep(self) -> bool:
        """Whether single-point moves can be priced."""
        return False

    def sweep(self) -> int:
        """Make Hartigan's single-point moves, if it `can_sweep`. Returns how many."""
        raise NotImplementedError

    def sizes(self) -> Array:
        """The weight of the cluster in each slot. Infinity marks an empty slot, and a background's."""
        sizes = self._weights()
        sizes[: self.problem.n_background] = math.inf
        return sizes

    def clusters(self) -> Indices:
        """The slots that hold clusters."""
        return (self.sizes() < math.inf).nonzero()[0]

    def can_dissolve(self, cluster: int) -> bool:
        """Whether any other slot could take a cluster's points."""
        if self.problem.known is not None and cluster in self.problem.known:
            return False
        weights = self._weights()
        weights[cluster] = 0
        return bool(((weights > 0) & (weights < math.inf)).any())

    def criterion(self) -> float:
        """The objective, with corrections for what a search could exploit. Partitions are compared by it."""
        problem = self.problem
        correction = problem.policy.correction(self) * problem.repetition / problem.total_weight
        return self.objective + self.label_cost + correction

    @property
    def label_cost(self) -> float:
        """The part of the criterion that pays for doubtful labels."""
        return self.problem.policy.label_cost(self)

    def precision_cost(self) -> float:
        """The nats needed to state one coefficient of each cluster more precisely than the widest's."""
        entropies = self._entropies()
        return float(np.sum(entropies.max() - entropies))


class LabelledPartition(Partition):
    """A partition of points in memory, which a search can move."""

    labels: Labels  # the slot of each point, or the one that is most responsible for it
    # Of shape (slots, n), once an E-step has shared the points out. Copies share it, so it is never edited.
    responsibilities: Array | None = None

    @abstractmethod
    def _log_joint(self) -> tuple[Indices, Array]:
        """The slots that have a fit, and ln(share * density) of each point under each of them."""

    @abstractmethod
    def _relabel(self, rows: Indices, slot: int) -> None:
        """Label some points with a slot, which may be empty so far."""

    @abstractmethod
    def _slots_in_use(self) -> set[int]:
        """The slots that have a fit, or points that wait for one."""

    @abstractmethod
    def relabelled(self, labels: Labels, starts: Mapping[int, Any]) -> Self:
        """Another partition of the same points, fitted from some `starts`."""

    @property
    def starts(self) -> Mapping[int, Mapping[int, Any]]:
        """For each slot, where its candidates would start their next fits, if that matters."""
        return {}

    @abstractmethod
    def refit_exactly(self) -> None:
        """Stop being `approximate`, and refit every cluster."""

    @abstractmethod
    def merge_order(self) -> Indices:
        """Pairs of clusters, of shape (any, 2), with the most promising to merge first."""

    @abstractmethod
    def residuals(self, cluster: int, rows: Indices) -> Array:
        """How far these points lie across a cluster, of shape (len(rows), any), in any unit."""

    @abstractmethod
    def point_costs(self) -> Array:
        """Minus the logarithm of share * density, for each point under its likeliest cluster."""

    def members(self, cluster: int) -> Indices:
        """The rows that are labelled with a cluster."""
        return (self.labels == cluster).nonzero()[0]  # type: ignore[no-any-return]

    def least_useful(self) -> int:
        """The cluster whose points would lose least by going to their second choices."""
        slots, log_joint = self._log_joint()
        second, best = np.sort(np.fmax(log_joint, -1e100), axis=0)[-2:]
        losses = np.bincount(log_joint.argmax(axis=0), self.problem.weights * (best - second), len(slots))
        losses[: self.problem.n_background] = math.inf
        return int(slots[losses.argmin()])

    def move(self, rows: Indices, cluster: int | None = None) -> int:
        """Move some points to a cluster, or by default to a new one. Returns its slot."""
        rows = self.problem.whole_groups(rows)
        if cluster is None:
            used, cluster = self._slots_in_use(), self.problem.n_background
            while cluster in used:
                cluster += 1
        if self.responsibilities is not None:
            self.responsibilities = self._responsibilities_after(self.responsibilities, rows, cluster)
            self._expectation = None
        self._relabel(rows, cluster)
        return cluster

    def suggest(self, cluster: int, starts: Mapping[int, Any]) -> None:
        """Say where some candidates should start, when a new cluster is first fitted."""

    def _responsibilities_after(self, before: Array, rows: Indices, cluster: int) -> Array:
        after = np.zeros((max(cluster + 1, len(before)), before.shape[1]))
        after[: len(before)] = before
        held = np.bincount(self.labels, minlength=len(after))
        leaving = np.bincount(self.labels[rows], minlength=len(after))
        for source in np.flatnonzero((leaving == held) & (held > 0)):
            if source != cluster:  # A cluster that is absorbed brings its shares of other points too.
                after[cluster] += after[source]
                after[source] = 0
        after[:, rows] = 0
        after[cluster, rows] = 1
        return after

    def _e_step(self) -> Expectation:
        slots, log_joint = self._log_joint()
        return e_step(log_joint, self.problem.weights).in_rows(slots)

    def _adopt(self, responsibilities: Array) -> None:
        self.responsibilities = responsibilities
        self.labels[:] = responsibilities.argmax(axis=0)

    def _totals_by_slot(self, values: Array, length: int) -> Array:
        """The sum of a value over the points of each of at least so many slots."""
        if self.responsibilities is None:
            return np.bincount(self.labels, values, length).astype(np.float64)
        return np.append(self.responsibilities @ values, np.zeros(length))

    def _weights_of(self, slots: list[int]) -> Array:
        """`_weights`, counted from the points, if these are the slots in use."""
        weights = np.full(max(slots) + 1, math.inf)
        weights[slots] = self._totals_by_slot(self.problem.weights, len(weights))[slots]
        return weights


L = TypeVar("L", bound=LabelledPartition)

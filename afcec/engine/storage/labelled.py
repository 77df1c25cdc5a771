"""What the search asks of a partition: its points are at hand, and can be moved."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import TypeVar

import numpy as np

from afcec._arrays import Array, Indices, Labels
from afcec.engine.steps.expectation import Expectation
from afcec.engine.storage.partition import Partition


class LabelledPartition(Partition):
    """A partition of points in memory."""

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
    def refit_exactly(self) -> None:
        """Stop being `approximate`, and refit every cluster."""

    @abstractmethod
    def merge_order(self) -> Indices:
        """Pairs of clusters, of shape (any, 2), with the most promising to merge first."""

    @abstractmethod
    def residuals(self, cluster: int, rows: Indices) -> Array:
        """How far these points lie across a cluster, of shape (len(rows), any), in any unit."""

    def surprise(self) -> Array:
        """The cost of each point under its likeliest cluster."""
        return -self._log_joint()[1].max(axis=0)  # type: ignore[no-any-return]

    def plant(self, rows: Indices) -> int:
        """Make a new cluster of some points, which owes nothing to their earlier fits. Returns its slot."""
        return self.move(rows)

    def members(self, cluster: int) -> Indices:
        """The rows that are labelled with a cluster."""
        return (self.labels == cluster).nonzero()[0]  # type: ignore[no-any-return]

    def move(self, rows: Indices, cluster: int | None = None) -> int:
        """Move some points to a cluster, or by default to a new one. Returns its slot."""
        if cluster is None:
            used, cluster = self._slots_in_use(), self.problem.n_background
            while cluster in used:
                cluster += 1
        if self.responsibilities is not None:
            self.responsibilities = self._responsibilities_after(self.responsibilities, rows, cluster)
        self._relabel(rows, cluster)
        return cluster

    def _responsibilities_after(self, before: Array, rows: Indices, cluster: int) -> Array:
        after = np.pad(before, [(0, max(cluster + 1 - len(before), 0)), (0, 0)])
        held, leaving = (
            np.bincount(labels, minlength=len(after)) for labels in (self.labels, self.labels[rows])
        )
        for source in np.flatnonzero((leaving == held) & (held > 0)):
            if source != cluster:  # A cluster that is absorbed brings its lesser claims too.
                after[cluster], after[source] = after[cluster] + after[source], 0
        after[:, rows], after[cluster, rows] = 0, 1
        self._expectation = None
        return after

    def _expect(self) -> Expectation:
        return Expectation.by_slot(*self._log_joint(), self.problem.weights)

    def _adopt(self, shares: Array) -> None:
        self.responsibilities, self.labels[:] = shares, shares.argmax(axis=0)

    def _weights_of(self, slots: list[int]) -> Array:
        """`_weights`, counted from the points, if these are the slots in use."""
        weights, length = np.full(max(slots) + 1, math.inf), max(slots) + 1
        if self.responsibilities is None:
            weights[slots] = np.bincount(self.labels, self.problem.weights, length)[slots]
        else:
            weights[slots] = np.append(self.responsibilities @ self.problem.weights, np.zeros(length))[slots]
        return weights


L = TypeVar("L", bound=LabelledPartition)

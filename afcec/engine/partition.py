"""What the algorithms ask of a partition, whichever path computes it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import ClassVar, Self, TypeVar

import numpy as np

from afcec._arrays import Array, Indices, Labels
from afcec.density import Mixture
from afcec.engine.problem import Problem


class Partition(ABC):
    """Labels, and a fitted density for each cluster.

    Clusters live in numbered slots. A removed cluster leaves its slot empty, so the others keep
    their numbers. `cost` and `objective` describe the last `refit`.
    """

    problem: Problem
    cost: float
    objective: float
    has_moments: ClassVar[bool] = False
    # While a proposal is on trial, a cluster that has changed little may keep its candidate unexamined.
    is_hasty: bool = False

    @property
    @abstractmethod
    def labels(self) -> Labels:
        """The slot of each point."""

    @abstractmethod
    def _weights(self) -> Array:
        """The weight now in each slot, and infinity for an empty slot."""

    def sizes(self) -> Array:
        """The weight of the cluster in each slot. Infinity marks an empty slot, and the noise's."""
        sizes = self._weights()
        sizes[: self.problem.n_reserved] = math.inf
        return sizes

    @abstractmethod
    def refit(self) -> None:
        """Fit each cluster to its points, with the candidate that costs least."""

    @abstractmethod
    def reconsider(self) -> None:
        """Stop being hasty, and refit every cluster."""

    @abstractmethod
    def reassign(self) -> int:
        """Give each point to the cluster with the highest share * density. Returns how many moved."""

    @abstractmethod
    def dissolve(self, cluster: int) -> None:
        """Remove a cluster, and give each of its points to the best remaining one."""

    @property
    def can_sweep(self) -> bool:
        """Whether single-point moves can be priced."""
        return False

    def sweep(self) -> int:
        """Make Hartigan's single-point moves, if it `can_sweep`. Returns how many."""
        raise NotImplementedError

    @abstractmethod
    def copy(self) -> Self:
        """A partition that can change without affecting this one."""

    @abstractmethod
    def move(self, rows: Indices, cluster: int | None = None) -> int:
        """Move some points to a cluster, or by default to a new one. Returns its slot."""

    @abstractmethod
    def merge_order(self) -> Indices:
        """Pairs of clusters, of shape (any, 2), with the most promising to merge first."""

    @abstractmethod
    def residuals(self, cluster: int, rows: Indices) -> Array:
        """How far these points lie across a cluster, in the last of its standard coordinates."""

    @abstractmethod
    def mixture(self) -> Mixture:
        """The model of the last refit, with its clusters in the order of their slots."""

    def criterion(self) -> float:
        """The objective, corrected for small clusters. Starts and proposals are compared by it.

        Among many points a few always happen to lie on one curve, and BIC's price is too low to
        stop a search from finding them. So a cluster of n distinct points and c coefficients pays
        n / (n - c) times that price.
        """
        simplest = self.problem.candidates[0]
        if not (price := self.problem.penalty(simplest.n_parameters)):
            return self.objective
        c = simplest.min_size - 1
        return (
            self.objective
            + price
            * float(np.sum(c / np.maximum(self.sizes() / self.problem.repetition - c, 1)))
            / self.problem.total_weight
        )

    def clusters(self) -> Indices:
        """The slots in use, without the noise's."""
        return np.flatnonzero(self.sizes() < math.inf)

    def n_occupied(self) -> int:
        """The number of slots in use, the noise's included."""
        return int(np.isfinite(self._weights()).sum())

    def members(self, cluster: int) -> Indices:
        """The rows in a cluster."""
        return (self.labels == cluster).nonzero()[0]  # type: ignore[no-any-return]

    def _record(self, length: float, penalty: float) -> None:
        """Set the cost from the sums over clusters of n (H - ln n) and of the penalties."""
        total = self.problem.total_weight
        self.cost = length / total + math.log(total)
        self.objective = self.cost + penalty / total


P = TypeVar("P", bound=Partition)

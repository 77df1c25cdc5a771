"""What a descent asks of a partition, however its clusters are held."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import ClassVar, Self

import numpy as np

from afcec._arrays import Array, Indices
from afcec.density import Mixture
from afcec.engine import settings
from afcec.engine.problem import Problem
from afcec.engine.steps.expectation import Expectation


class Partition(ABC):
    """A share of the points, and a fitted density, for each cluster.

    Clusters live in numbered slots. A removed cluster leaves its slot empty, so the others keep
    their numbers. `cost` and `objective` describe the last `refit`.
    """

    problem: Problem
    cost: float
    objective: float
    has_moments: ClassVar[bool] = False
    # While a proposal is on trial, a cluster that has changed little keeps its candidate.
    approximate: bool = False
    # On a soft problem, the E-step that measured the last refit. The next reassignment adopts it.
    _expectation: Expectation | None = None

    def refit(self) -> None:
        """Fit each cluster to its points, with the candidate that costs least."""
        self._record(*self._fit_clusters())

    def reassign(self) -> bool:
        """Give each point to its likeliest cluster, or share it among all. Returns whether any moved."""
        if not self.problem.is_soft:
            return self._assign()
        self._adopt((self._expectation or self._expect()).shares)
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
        self.cost = loss = length / total + math.log(total)
        if self.problem.is_soft:
            self._expectation = self._expect()
            self.cost, loss = self._expectation.cost / total, self._expectation.loss / total
        self._loss, self.objective = loss, loss + penalty / total

    @abstractmethod
    def _weights(self) -> Array:
        """The weight now in each slot, and infinity for an empty slot."""

    @abstractmethod
    def _fit_clusters(self) -> tuple[float, float]:
        """Fit the clusters that have changed. Returns the sums of n (H - ln n) and of the penalties."""

    @abstractmethod
    def _entropies(self) -> Array:
        """The cross-entropy of each fit."""

    def _assign(self, source: int | None = None) -> bool:
        """On a hard problem, give each point, or each of a slot's, to its likeliest cluster.

        Returns whether any moved.
        """
        raise NotImplementedError

    @abstractmethod
    def _expect(self) -> Expectation:
        """The E-step of the clusters as they are fitted. It changes nothing."""

    @abstractmethod
    def _adopt(self, shares: Array) -> None:
        """Take on the shares of an E-step."""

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
        weights = self._weights()
        weights[cluster] = 0
        return bool(((weights > 0) & (weights < math.inf)).any())

    @property
    def ambiguity(self) -> float:
        """What the criterion adds for points that could belong to several clusters."""
        return 0.0

    def criterion(self) -> float:
        """The objective, corrected for small clusters. Starts and proposals are compared by it.

        Among many points a few always happen to lie on one curve, and BIC's price is too low to stop a
        search from finding them. So a cluster of n distinct points and c coefficients pays n / (n - c) times
        that price, or the correction of AICc if that is more. Unless there is a background, each coefficient
        also pays for being stated more precisely than those of the widest cluster.
        """
        problem = self.problem
        if not (price := problem.penalty(p := problem.simplest.n_parameters) / problem.repetition):
            return self.objective
        c, n = problem.simplest.min_size - 1, self.sizes() / problem.repetition
        # A point informs several parameters at once, so AICc's pole lies near the coefficients, not at p.
        pole = min(p + 1, c + settings.SPARE_POINTS)
        surcharge = np.maximum(price * c / np.maximum(n - c, 1), p * pole / np.maximum(n - pole, 1)).sum()
        if not problem.n_background:
            entropies = self._entropies()
            surcharge += c * np.sum(entropies.max() - entropies)
        return self.objective + float(surcharge) * problem.repetition / problem.total_weight

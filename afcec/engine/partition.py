"""What the algorithms ask of a partition, whichever path computes it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

from afcec._arrays import Array, Labels
from afcec.engine.problem import Problem


class Partition(ABC):
    """Labels, and a fitted density for each cluster.

    Clusters live in numbered slots. A removed cluster leaves its slot empty, so the others keep
    their numbers. `cost` and `objective` describe the last `refit`.
    """

    problem: Problem
    cost: float
    objective: float

    @property
    @abstractmethod
    def labels(self) -> Labels:
        """The slot of each point."""

    @abstractmethod
    def sizes(self) -> Array:
        """The weight now in each slot, and infinity for an empty slot."""

    @abstractmethod
    def refit(self) -> None:
        """Fit each cluster to its points, with the candidate that costs least."""

    @abstractmethod
    def reassign(self) -> int:
        """Give each point to the cluster with the highest share * density. Returns how many moved."""

    @abstractmethod
    def dissolve(self, cluster: int) -> None:
        """Remove a cluster, and give each of its points to the best remaining one."""

    def _record(self, length: float, penalty: float) -> None:
        """Set the cost from the sums over clusters of n (H - ln n) and of the penalties."""
        total = self.problem.total_weight
        self.cost = length / total + math.log(total)
        self.objective = self.cost + penalty / total

"""What is to be minimised: the data, the ways to model a cluster, and the limits."""

from __future__ import annotations

import math
from functools import cached_property

import attrs
import numpy as np

from afcec._arrays import Array, Indices, Labels, spread_evenly
from afcec.density import Mixture
from afcec.engine.candidates import Candidate
from afcec.engine.candidates.noise import Noise
from afcec.engine.workers import Workers

_PILOT = 1024
_DISTINCT_SAMPLE = 16_000
_MOST_ASPECT = 30


def undefined_error() -> ValueError:
    """The error for data that no cluster can give a density."""
    return ValueError(
        "The family is undefined at some of the points, whichever axis is dependent. "
        "Shift the data into the family's domain, remove those points, or use another family."
    )


@attrs.frozen(eq=False)
class Problem:
    """Weighted points to be partitioned.

    If `is_penalised`, the objective is the cost plus a price for each cluster's parameters beyond
    `free_parameters`, in nats per point. A cluster's size is its weight.
    """

    X: Array
    weights: Array  # positive
    feature_names: tuple[str, ...]
    candidates: tuple[Candidate, ...]  # the simplest first, unless `is_assigned`
    floor: Array
    requested_min_size: float
    is_penalised: bool = False
    free_parameters: float = 0.0
    workers: Workers = attrs.field(factory=Workers)
    is_assigned: bool = False  # whether there is one cluster for each candidate, and no choice

    n_reserved: int = 0  # 1 if the first slot, and the last candidate, are for noise

    def choices(self, slot: int) -> range:
        """The candidates that the cluster in a slot may use."""
        if self.is_assigned:
            return range(slot % len(self.candidates), slot % len(self.candidates) + 1)
        n_open = len(self.candidates) - self.n_reserved
        return range(n_open, len(self.candidates)) if slot < self.n_reserved else range(n_open)

    def with_noise(self, mixture: Mixture) -> Mixture:
        """The mixture, with its noise put back if that had lost all its points."""
        if not isinstance(noise := self.candidates[-1], Noise) or mixture.n_noise:
            return mixture
        return Mixture([0, *mixture.weights], (noise.density, *mixture.components))

    def slots_for(self, labels: Labels) -> Labels:
        """Starting slots for labels from 0. Noise starts with an even scatter of the points."""
        return (
            np.where(np.arange(len(labels)) % 7 == 6, 0, labels + 1).astype(np.int32)
            if self.n_reserved
            else labels
        )

    @cached_property
    def most_coefficients(self) -> int:
        """The points that the most demanding candidate needs."""
        return max(candidate.min_size for candidate in self.candidates)

    @cached_property
    def total_weight(self) -> float:
        """The number of points that the rows stand for."""
        return float(self.weights.sum())

    @cached_property
    def repetition(self) -> float:
        """The weight of an average distinct point. A copy of a point is no fresh evidence for a cluster."""
        rows = spread_evenly(len(self.X), _DISTINCT_SAMPLE)
        points = np.ascontiguousarray(self.X[rows])
        return float(self.weights[rows].sum()) / len(np.unique(points.view(f"V{points[0].nbytes}")))

    @cached_property
    def parameter_price(self) -> float:
        """In nats: BIC's price on the distinct points, or nothing."""
        if not self.is_penalised:
            return 0.0
        return self.repetition * math.log(max(self.total_weight / self.repetition, 1)) / 2

    @cached_property
    def units(self) -> Array:
        """The length that counts as one in each column, when points are compared by distance.

        The user's units stand, unless a column is so much wider that it would hide the others.
        """
        ordered = np.sort(self.X[spread_evenly(len(self.X), _PILOT)], axis=0)
        spread = ordered[len(ordered) * 9 // 10] - ordered[len(ordered) // 10]
        aspect = spread / spread[spread > 0].min(initial=np.inf)
        return np.where(aspect > _MOST_ASPECT, aspect, 1.0)

    @cached_property
    def scaled_points(self) -> Array:
        """The points in those units, stored by column."""
        return np.divide(self.X, self.units, order="F")

    def sample(self, size: int, rng: np.random.Generator) -> tuple[Problem, Indices]:
        """The same problem on about `size` random rows, and those rows."""
        if self.weights.min() == self.weights.max():
            rows, counts = np.sort(rng.choice(len(self.X), size, replace=False)), np.ones(size)
        else:
            drawn = self.weights.cumsum().searchsorted(rng.random(size) * self.total_weight * (1 - 1e-9))
            rows, repeats = np.unique(drawn, return_counts=True)
            counts = repeats.astype(np.float64)
        least = self.requested_min_size * size / self.total_weight
        return attrs.evolve(self, X=self.X[rows], weights=counts, requested_min_size=least), rows

    @cached_property
    def min_size(self) -> float:
        """Smaller clusters are removed."""
        needed = self.most_coefficients if self.is_assigned else self.candidates[0].min_size
        # The margin keeps a cluster of exactly the least size, whatever rounding did to its weight.
        return max(self.requested_min_size, needed) * (1 - 1e-12)

    @property
    def capacity(self) -> int:
        """The most clusters that the data can hold."""
        return int(np.clip(self.total_weight / self.min_size, 1, len(self.X)))

    def penalty(self, n_parameters: float) -> float:
        """The price, in nats, of a cluster with this many parameters."""
        return self.parameter_price * (n_parameters - self.free_parameters)

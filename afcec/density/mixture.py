"""A weighted mixture of components, and its E-step."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from afcec._arrays import Array, Indices, by_value, frozen_array, log_sum, sum_by_group
from afcec.density.base import Density
from afcec.density.uniform import Uniform

_MOST_REDRAWS = 200


@attrs.frozen
class Gate:
    """Where a component lies in the first columns, which its density takes as given. It prevails there."""

    mean: Array = attrs.field(converter=frozen_array, eq=by_value)
    deviation: Array = attrs.field(converter=frozen_array, eq=by_value)

    @property
    def n_parameters(self) -> int:
        return len(self.mean)


def log_shares(log_weights: Array, components: Sequence[Any], X: Array) -> Array:
    """Each component's share (k, 1) or, if they have gates, its share (k, n) at each row."""
    if not isinstance(getattr(components[0], "gate", None), Gate):
        return log_weights[:, None]
    means, deviations = np.array([(own.gate.mean, own.gate.deviation) for own in components]).swapaxes(0, 1)
    # One variance for all makes the shares logistic. With its own, the widest would prevail at both ends.
    variance = np.average(deviations**2, axis=0, weights=np.exp(log_weights))
    squares = (X[:, : len(variance)] - means[:, None]) ** 2 / variance
    odds = log_weights[:, None] - squares.sum(axis=2) / 2
    return odds - log_sum(odds.copy())  # type: ignore[no-any-return]


@attrs.frozen
class Mixture:
    """Components and their shares, with any background first. Its methods take a block of rows."""

    weights: Array = attrs.field(converter=frozen_array, eq=by_value)
    components: tuple[Density, ...]

    @property
    def n_background(self) -> int:
        """The number of leading components that are not clusters."""
        return int(isinstance(self.components[0], Uniform))

    @property
    def is_gated(self) -> bool:
        """Whether the shares differ from place to place."""
        return isinstance(getattr(self.components[0], "gate", None), Gate)

    @property
    def log_weights(self) -> Array:
        with np.errstate(divide="ignore"):  # A background may have no points.
            return np.log(self.weights)

    @property
    def n_parameters(self) -> float:
        """The number of free parameters; the weights sum to one."""
        return sum(component.n_parameters + 1 for component in self.components) - 1

    def log_joint(self, X: Array) -> Array:
        """ln(weight * density), of shape (k, n)."""
        X = np.asfortranarray(X, dtype=np.float64)
        joint = np.empty((len(self.components), len(X)))
        with np.errstate(all="ignore"):
            shares = log_shares(self.log_weights, self.components, X)
            for row, log_share, component in zip(joint, shares, self.components, strict=True):
                np.add(component.log_density(X), log_share, out=row)
        return np.fmax(joint, -np.inf, out=joint)  # fmax turns NaN into minus infinity

    def log_density(self, X: Array) -> Array:
        return log_sum(self.log_joint(X))

    def mended(self, joint: Array) -> Array:
        """Edit the result of `log_joint`, so that every point has a component to go to."""
        if isinstance(box := self.components[0], Uniform):  # A point beyond it is noise all the more.
            joint[0, np.isneginf(joint[0])] = self.log_weights[0] - box.log_volume
        # A point that no component reaches tells nothing, so it gets the prior.
        joint[:, np.isneginf(joint.max(axis=0))] = self.log_weights[:, None]
        return joint

    def log_odds(self, X: Array) -> Array:
        """`log_joint`, in which every point has a component to go to."""
        return self.mended(self.log_joint(X))

    def labels(self, X: Array) -> Indices:
        """The likeliest component of each row."""
        if len(self.weights) == 1:
            return np.zeros(len(X), np.intp)
        return self.log_odds(X).argmax(axis=0)  # type: ignore[no-any-return]

    def probabilities(self, X: Array) -> Array:
        """The probability of each component for each row, of shape (n, k)."""
        return e_step(self.log_odds(X)).responsibilities.T

    def expectation(
        self, X: Array, weights: Array, groups: Indices | None = None, known: Indices | None = None
    ) -> Expectation:
        """The E-step. The rows of a group have the same responsibilities. `known` is as for `restricted`."""
        positions = np.arange(len(self.weights))
        if groups is None:
            return e_step(restricted(self.log_joint(X), positions, known), weights)
        log_densities = restricted(
            Mixture(np.ones(len(positions)), self.components).log_joint(X), positions, known
        )
        return e_step_by_group(log_densities, self.log_weights[:, None], weights, groups)

    def responsibilities(
        self, X: Array, weights: Array, groups: Indices | None, known: Indices | None
    ) -> Array:
        """The responsibilities (k, n). A lone component needs no E-step."""
        if len(self.weights) == 1:
            return np.ones((1, len(X)))
        return self.expectation(X, weights, groups, known).responsibilities

    def regrets(self, X: Array, labels: Indices) -> Array:
        """What the cost of each row would fall by, if it went from its label to its likeliest component."""
        if not len(X):  # Not every plugin can take no points.
            return np.zeros(0)
        joint = self.log_joint(X)
        return joint.max(axis=0) - joint[labels, np.arange(len(X))]  # type: ignore[no-any-return]

    def sample(self, n_samples: int, d: int, rng: np.random.Generator) -> tuple[Array, Indices]:
        """Random points in d dimensions, and the component of each."""
        labels, X = rng.choice(len(self.weights), size=n_samples, p=self.weights), np.empty((n_samples, d))
        for label, component in enumerate(self.components):
            rows = np.flatnonzero(labels == label)
            # A draw that falls where the function is undefined is drawn again.
            for _ in range(_MOST_REDRAWS):
                X[rows] = component.sample(len(rows), rng)
                rows = rows[~np.isfinite(X[rows]).all(axis=1)]
                if not len(rows):
                    break
            else:
                raise ValueError(f"Cannot sample {component!r}: it is undefined almost everywhere.")
        return X, labels


class Expectation(NamedTuple):
    """What a fitted mixture makes of some weighted points."""

    responsibilities: Array  # (k, n): the probability of each component for each point
    cost: float  # the sum of -ln(share * density) under each point's likeliest component
    loss: float  # minus the log-likelihood

    def in_rows(self, rows: Indices) -> Expectation:
        """The expectation with its components in these ascending rows, and zeros in any between them."""
        if rows[-1] < len(rows):
            return self
        responsibilities = np.zeros((rows[-1] + 1, self.responsibilities.shape[1]))
        responsibilities[rows] = self.responsibilities
        return self._replace(responsibilities=responsibilities)

    def plus(self, other: Expectation) -> Expectation:
        """The expectation of two sets of points, if each holds sums in place of its responsibilities."""
        return Expectation._make(map(operator.add, self, other))


def restricted(log_densities: Array, positions: Indices, known: Indices | None) -> Array:
    """Log-densities (k, n), with minus infinity off each row's `known` position, unless that is -1."""
    if known is None:
        return log_densities
    return np.where((known < 0) | (known == positions[:, None]), log_densities, -np.inf)


def e_step(log_joint: Array, weights: Array | None = None) -> Expectation:
    """From ln(share * density) of shape (k, n), which is overwritten.

    Given weights, it is part of a fit, and odds below e⁻¹⁰⁰ are raised: near underflow exp is far slower.
    """
    peak = log_joint.max(axis=0)
    log_joint -= np.maximum(peak, -1e300)
    if weights is None:
        weights = np.ones(len(peak))
    else:
        np.maximum(log_joint, -100, out=log_joint)
    odds = np.exp(log_joint, out=log_joint)
    if (is_uncovered := peak == -np.inf).any():  # Such a point is every component's to cover.
        odds[:, is_uncovered] = 1
    totals = odds.sum(axis=0)
    odds /= totals
    cost = -float(weights @ peak)
    return Expectation(odds, cost, cost - float(weights @ np.log(totals)))


def e_step_by_group(log_densities: Array, log_shares: Array, weights: Array, groups: Indices) -> Expectation:
    """The E-step if all the rows of a group come from one component. The shares have the shape (k, 1)."""
    counted = np.where(weights > 0, log_densities, 0) * weights
    expectation = e_step(sum_by_group(counted, groups) + log_shares)
    return expectation._replace(responsibilities=expectation.responsibilities[:, groups])


def memberships(log_joint: Array, is_soft: bool) -> Array:
    """Each component's share (k, n) of each point: its responsibility, or else zero or one."""
    if is_soft:
        return e_step(log_joint).responsibilities
    return (log_joint.argmax(axis=0) == np.arange(len(log_joint))[:, None]).astype(np.float64)  # type: ignore[no-any-return]

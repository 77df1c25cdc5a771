"""EM's E-step. With it in place of a hard assignment, Lloyd's iteration maximises the likelihood."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from afcec._arrays import Array, Indices
from afcec.engine.kernels.sums import NEGLIGIBLE


class Expectation(NamedTuple):
    """What a fitted mixture makes of some weighted points. Expectations of separate points add up."""

    shares: Array  # the responsibilities (k, n), or the sums that they give
    cost: float  # the sum of -ln(share * density) under each point's likeliest cluster
    loss: float  # minus the log-likelihood

    @classmethod
    def of(cls, log_joint: Array, weights: Array) -> Expectation:
        """From ln(share * density) of shape (k, n), which is overwritten."""
        peak = log_joint.max(axis=0)
        if (is_uncovered := peak == -np.inf).any():  # Such a point is every cluster's to cover.
            log_joint[:, is_uncovered] = 0
        log_joint -= np.where(is_uncovered, 0, peak)
        # The limit keeps exp away from underflow, where it is many times slower.
        odds = np.exp(np.maximum(log_joint, -100, out=log_joint), out=log_joint)
        totals = odds.sum(axis=0)
        odds /= totals
        cost = -float(weights @ peak)
        return cls(odds, cost, cost - float(weights @ np.log(totals)))

    @classmethod
    def by_slot(cls, slots: Indices, log_joint: Array, weights: Array) -> Expectation:
        """The same for the clusters in these slots, with a row of zeros for each slot between them."""
        expectation = cls.of(log_joint, weights)
        if slots[-1] < len(slots):
            return expectation
        shares = np.zeros((slots[-1] + 1, len(weights)))
        shares[slots] = expectation.shares
        return expectation._replace(shares=shares)

    def plus(self, other: Expectation) -> Expectation:
        """The expectation of two sets of points, if `shares` holds sums."""
        return Expectation(self.shares + other.shares, self.cost + other.cost, self.loss + other.loss)


def claimed(responsibilities: Array, weights: Array) -> tuple[Indices, Array]:
    """The rows that one cluster has a claim on, and the weights of its claims."""
    rows = np.flatnonzero(responsibilities > NEGLIGIBLE)
    return rows, responsibilities[rows] * weights[rows]


def shared_out(log_joint: Array, is_soft: bool) -> Array:
    """The responsibilities (k, n) for ln(share * density): probabilities, or else zeros and ones."""
    if is_soft:
        return Expectation.of(log_joint, np.ones(log_joint.shape[1])).shares
    return (log_joint.argmax(axis=0) == np.arange(len(log_joint))[:, None]).astype(np.float64)  # type: ignore[no-any-return]

"""What a worker does with a block. Each result has a size that does not depend on the block's."""

from __future__ import annotations

import attrs
import numpy as np

from afcec._arrays import BLOCK, Array, Labels, blocks
from afcec.density import Mixture
from afcec.engine.blockwise.survey import Weighing
from afcec.engine.candidates import Layout
from afcec.engine.kernels.assign import EVERY_CLUSTER, assign
from afcec.engine.kernels.sums import add_points, add_shares
from afcec.engine.kernels.tables import Fits, Points, SumTable
from afcec.engine.search.seeding import nearest_centre
from afcec.engine.steps.expectation import Expectation, claimed, shared_out
from afcec.engine.storage.lift import Lift
from afcec.engine.storage.lifted import log_joint
from afcec.engine.workers import Workers
from afcec.family.moments import Moments


class UnliftableError(Exception):
    """The basis is undefined at some point, so moments cannot serve."""


@attrs.frozen(eq=False)
class Assignment:
    """A rule that shares out any block: by some fitted clusters, or to the nearest centre."""

    weighing: Weighing
    lift: Lift
    origin: Array
    rule: Fits | Array
    is_soft: bool = False

    def _lifted(self, X: Array, weights: Array) -> tuple[Array, Array, Points]:
        X, weights = self.weighing.counted(X, weights)
        if (points := self.lift.points(X, weights, Workers())) is None:
            raise UnliftableError
        return X, weights, points

    def _labelled(self, X: Array, points: Points) -> tuple[Labels, Array]:
        """The slot of each row, and each cluster's sums."""
        table, labels = SumTable.about(self.origin), points.labels[: len(X)]
        if isinstance(self.rule, Fits):
            assign(points, self.lift.candidates, self.rule, table, EVERY_CLUSTER)
        else:
            add_points(points, table, nearest_centre(X, self.rule))
        return labels, table.sums

    def _shared(self, weights: Array, points: Points) -> Expectation:
        assert isinstance(self.rule, Fits)
        return Expectation.by_slot(*log_joint(points, len(weights), self.lift.candidates, self.rule), weights)

    def labels(self, X: Array, weights: Array) -> Labels:
        """The likeliest slot of each row that counts."""
        X, _, points = self._lifted(X, weights)
        return self._labelled(X, points)[0]

    def sums(self, X: Array, weights: Array, start: int) -> Expectation:
        """Each cluster's sums: one iteration's worth of work. Only a soft rule measures its cost too."""
        X, weights, points = self._lifted(X, weights)
        if not self.is_soft:
            return Expectation(self._labelled(X, points)[1], 0, 0)
        expectation, table = self._shared(weights, points), SumTable.about(self.origin)
        add_shares(points, table, expectation.shares)
        return expectation._replace(shares=table.sums)

    def moments(
        self, layouts: dict[int, Layout], X: Array, weights: Array, start: int
    ) -> list[Moments | None]:
        """Each listed cluster's moments in its own layout, for the stable refit."""
        X, weights, points = self._lifted(X, weights)
        if self.is_soft:
            shares = list(self._shared(weights, points).shares[list(layouts)])
        else:
            shares = list(self._labelled(X, points)[0] == np.array(list(layouts))[:, None])
        claims = (claimed(own, weights) for own in shares)
        return [
            layout.moments(X.take(rows, axis=0), w)
            for layout, (rows, w) in zip(layouts.values(), claims, strict=True)
        ]

    def regret(
        self, final: Fits, slots: list[int], mixture: Mixture, X: Array, weights: Array, start: int
    ) -> float:
        """What the cost falls by, in nats, when the final model of these slots reassigns the points."""
        before, after = (rule.labels(X, weights) for rule in (self, attrs.evolve(self, rule=final)))
        (X, weights), rows = self.weighing.counted(X, weights), np.flatnonzero(before != after)
        return float(weights[rows] @ mixture.regrets(X[rows], np.searchsorted(slots, before[rows])))


def census(
    weighing: Weighing, mixture: Mixture, is_soft: bool, X: Array, weights: Array, start: int
) -> Array:
    """For any family: each cluster's weight, the weight labelled with it, and their -ln(share * density)."""
    (X, weights), k = weighing.counted(X, weights), len(mixture.weights)
    result = np.zeros((3, k))
    for rows in blocks(len(X), BLOCK):
        joint, w = mixture.log_joint(X[rows]), weights[rows]
        labels = joint.argmax(axis=0)
        result[1:] += np.bincount(labels, w, k), np.bincount(labels, -w * joint.max(axis=0), k)
        result[0] += shared_out(joint, is_soft) @ w
    return result

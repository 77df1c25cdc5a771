"""What a worker does with a block. Each result has a size that does not depend on the block's."""

from __future__ import annotations

import attrs
import numpy as np

from afcec._arrays import Array, Labels, blocks
from afcec.density import Mixture
from afcec.engine.blockwise.survey import Weighing
from afcec.engine.candidates.base import Layout
from afcec.engine.general import BLOCK
from afcec.engine.kernels.assign import EVERY_CLUSTER, assign
from afcec.engine.kernels.lanes import WIDTH
from afcec.engine.kernels.sums import add_points
from afcec.engine.kernels.tables import NOWHERE, PADDING, Fits, Moments, Points
from afcec.engine.lift import Lift
from afcec.engine.seeding import nearest_centre
from afcec.engine.tally import Tally
from afcec.engine.workers import Workers


class UnliftableError(Exception):
    """The basis is undefined at some point, so moments cannot serve."""


@attrs.frozen(eq=False)
class Assignment:
    """A rule that labels any block: by the best of some fitted clusters, or by the nearest centre."""

    weighing: Weighing
    lift: Lift
    origin: Array
    rule: Fits | Array

    def _apply(self, X: Array, weights: Array) -> tuple[Array, Array, Labels, Array]:
        """The rows that count, their weights, their labels, and each cluster's sums."""
        weights = self.weighing(X, weights)
        if not weights.all():
            X, weights = X[weights > 0], weights[weights > 0]
        if (tiles := self.lift.tiles(X, Workers())) is None:
            raise UnliftableError
        points = Points(
            tiles, np.pad(weights, (0, -len(X) % WIDTH)), np.full(len(tiles) * WIDTH, PADDING, np.int32)
        )
        moments, labels = (
            Moments(self.origin, Moments.empty(*self.origin.shape).sums),
            points.labels[: len(X)],
        )
        if isinstance(self.rule, Fits):
            labels[:] = NOWHERE
            assign(points, self.lift.candidates, self.rule, moments, EVERY_CLUSTER)
        else:
            labels[:] = nearest_centre(X, self.rule)
            add_points(points, moments)
        return X, weights, labels, moments.sums

    def labels(self, X: Array) -> Labels:
        """The slot of each row. None may be a stray."""
        return self._apply(X, np.ones(len(X)))[2]

    def sums(self, X: Array, weights: Array, start: int) -> Array:
        """Each cluster's moments: one Lloyd step's worth of work."""
        return self._apply(X, weights)[3]

    def tallies(self, layouts: dict[int, Layout], X: Array, weights: Array, start: int) -> list[Tally | None]:
        """Each listed cluster's moments in its own frame, for the stable refit."""
        X, weights, labels, _ = self._apply(X, weights)
        members = ((layout, np.flatnonzero(labels == slot)) for slot, layout in layouts.items())
        return [Tally.of(layout, X.take(rows, axis=0), weights[rows]) for layout, rows in members]

    def saving(self, final: Fits, mixture: Mixture, X: Array, weights: Array, start: int) -> float:
        """What the cost falls by, in nats, when the final model reassigns the points."""
        after = attrs.evolve(self, rule=final)._apply(X, weights)[2]
        X, weights, before, _ = self._apply(X, weights)
        rows = np.flatnonzero(before != after)
        joint = mixture.log_joint(X[rows])
        left = joint[np.flatnonzero(final.candidate >= 0).searchsorted(before[rows]), np.arange(len(rows))]
        return float(weights[rows] @ (joint.max(axis=0) - left))


def census(weighing: Weighing, mixture: Mixture, X: Array, weights: Array, start: int) -> Array:
    """Each cluster's weight, and its sum of -ln(share * density), for any family."""
    k, weights = len(mixture.weights), weighing(X, weights)
    result = np.zeros((2, k))
    for rows in blocks(len(X), BLOCK):
        counted = weights[rows] > 0
        joint, w = mixture.log_joint(X[rows][counted]), weights[rows][counted]
        labels = joint.argmax(axis=0)
        result += np.bincount(labels, w, k), np.bincount(labels, -w * joint.max(axis=0), k)
    return result

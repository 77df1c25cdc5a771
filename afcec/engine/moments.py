"""The moments path: a cluster is a small matrix of sums, and compiled kernels do the work."""

from __future__ import annotations

import attrs
import numpy as np

from afcec._arrays import Array, Labels, blocks
from afcec.engine.general import GeneralPartition
from afcec.engine.kernels.assign import EVERY_CLUSTER, assign
from afcec.engine.kernels.fit import refit, scratch_for
from afcec.engine.kernels.lanes import WIDTH
from afcec.engine.kernels.tables import DOUBTFUL, TURNOVER, Fits, Moments, Points
from afcec.engine.lift import Lift
from afcec.engine.partition import Partition
from afcec.engine.problem import Problem

_LEAST_CHUNK_TILES = 512
_MOST_CHUNKS = 32


@attrs.frozen(eq=False)
class LiftedProblem:
    """A problem with its points lifted, which every start shares."""

    problem: Problem
    lift: Lift
    tiles: Array
    weights: Array
    chunks: list[slice]

    @classmethod
    def of(cls, problem: Problem, lift: Lift | None) -> LiftedProblem | None:
        """Lift the points, or return None if they must take the general path."""
        tiles = lift.tiles(problem) if lift else None
        if lift is None or tiles is None:
            return None
        # Kernels never read the weight of the padding, but numba compiles anew for a read-only array.
        weights = np.require(problem.weights, requirements=["C", "W"])
        chunks = blocks(len(tiles), max(_LEAST_CHUNK_TILES, -(-len(tiles) // _MOST_CHUNKS)))
        return cls(problem, lift, tiles, weights, chunks)


class MomentsPartition(Partition):
    """A partition whose clusters are fitted from their moments."""

    def __init__(self, lifted: LiftedProblem, labels: Labels) -> None:
        self.problem, self._lifted, self._candidates = lifted.problem, lifted, lifted.lift.candidates
        self._points = Points(lifted.tiles, lifted.weights, np.full(len(lifted.tiles) * WIDTH, -1, np.int32))
        self.labels[:] = labels
        n_slots = int(labels.max()) + 1
        self._moments = Moments.empty(n_slots, lifted.lift.n_columns)
        self._fits = Fits.empty(n_slots, self._candidates.columns.shape[1])
        self._fits.candidate[:], self._fits.facts[:, TURNOVER] = 0, -1
        self._scratch = scratch_for(self._candidates)
        self.refit()

    @property
    def labels(self) -> Labels:
        return self._points.labels[: len(self.problem.X)]

    def sizes(self) -> Array:
        return np.where(self._fits.candidate < 0, np.inf, self._moments.sums[:, -2, -1])

    def refit(self) -> None:
        self._record(*refit(self._points, self._candidates, self._moments, self._fits, self._scratch))

    def reassign(self) -> int:
        return self._assign(EVERY_CLUSTER)

    def dissolve(self, cluster: int) -> None:
        self._fits.candidate[cluster] = -1
        self._assign(cluster)

    def _assign(self, source: int) -> int:
        if len(self._lifted.chunks) == 1:
            return assign(self._points, self._candidates, self._fits, self._moments, source)

        def changes_in(chunk: slice) -> tuple[int, Array]:
            rows = slice(chunk.start * WIDTH, chunk.stop * WIDTH)
            points = Points(self._points.tiles[chunk], self._points.weights[rows], self._points.labels[rows])
            changes = Moments(self._moments.origin, np.zeros_like(self._moments.sums))
            return assign(points, self._candidates, self._fits, changes, source), changes.sums

        total = 0
        for moved, changes in self.problem.workers.map(changes_in, self._lifted.chunks):
            total += moved
            self._moments.sums[:] += changes
        return total

    def exact(self) -> GeneralPartition:
        """The same partition, refitted from its points by a stable solver."""
        is_sure = (self._fits.candidate >= 0) & (self._fits.facts[:, DOUBTFUL] == 0)
        known = {int(slot): int(self._fits.candidate[slot]) for slot in np.flatnonzero(is_sure)}
        return GeneralPartition(self.problem, self.labels, known)

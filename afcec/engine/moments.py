"""The moments path: a cluster is a small matrix of sums, and compiled kernels do the work."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self

import attrs
import numpy as np

from afcec._arrays import Array, Indices, Labels, blocks
from afcec.density import Mixture
from afcec.engine.constrained import constrain
from afcec.engine.general import GeneralPartition
from afcec.engine.kernels.assign import EVERY_CLUSTER, assign
from afcec.engine.kernels.fit import refit, scratch_for
from afcec.engine.kernels.hartigan import sweep
from afcec.engine.kernels.lanes import WIDTH
from afcec.engine.kernels.merge import price_merges
from afcec.engine.kernels.sums import add_points, move_points
from afcec.engine.kernels.tables import DOUBTFUL, NOWHERE, PADDING, TURNOVER, Fits, Moments, Points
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
        tiles = lift.tiles(problem.X, problem.workers) if lift else None
        if lift is None or tiles is None:
            return None
        weights = np.append(problem.weights, np.zeros(-len(problem.X) % WIDTH))
        chunks = blocks(len(tiles), max(_LEAST_CHUNK_TILES, -(-len(tiles) // _MOST_CHUNKS)))
        return cls(problem, lift, tiles, weights, chunks)

    def point(self, row: int) -> Array:
        """One lifted point."""
        return self.tiles[row // WIDTH, :, row % WIDTH]


class MomentsPartition(Partition):
    """A partition whose clusters are fitted from their moments."""

    has_moments = True

    def __init__(self, lifted: LiftedProblem, labels: Labels) -> None:
        n_slots = int(labels.max()) + 1
        self._moments = Moments.empty(n_slots, lifted.lift.n_columns)
        self._fits = Fits.empty(n_slots, lifted.lift.candidates.columns.shape[1])
        self._take(lifted)
        self.labels[:] = labels
        members = np.zeros(n_slots, np.intp)
        members[labels] = np.arange(len(labels))
        for slot, member in enumerate(members.tolist()):
            self._open(slot, lifted.point(member))
        self._by_chunks(add_points)
        self.refit()

    def _take(self, lifted: LiftedProblem) -> None:
        """Take on a set of points that are in no cluster yet."""
        self.problem, self._lifted, self._candidates = lifted.problem, lifted, lifted.lift.candidates
        self._points = Points(lifted.tiles, lifted.weights, np.full(len(lifted.weights), PADDING, np.int32))
        self.labels[:] = NOWHERE
        self._moments.sums[:], self._fits.facts[:, TURNOVER] = 0, -1
        self._scratch = scratch_for(self._candidates)

    def extended_to(self, lifted: LiftedProblem) -> MomentsPartition:
        """The partition that these clusters make of other points, lifted in the same way."""
        wider = self.copy()
        wider._take(lifted)
        wider.reassign()
        wider.refit()
        return wider

    @property
    def labels(self) -> Labels:
        return self._points.labels[: len(self.problem.X)]

    def _weights(self) -> Array:
        return np.where(self._fits.candidate < 0, np.inf, self._moments.sums[:, -2, -1])

    def refit(self) -> None:
        tables = self._points, self._candidates, self._moments, self._fits, self._scratch
        if self._lifted.lift.is_constrained:
            changed = self._fits.facts[:, TURNOVER] != self._moments.sums[:, -1, -1]
            refit(*tables, self.is_hasty)
            for slot in np.flatnonzero(changed & (self._fits.candidate >= 0)).tolist():
                constrain(self.problem, self._moments, self._fits, slot)
        self._record(*refit(*tables, self.is_hasty))

    def reconsider(self) -> None:
        self.is_hasty = False
        self._fits.facts[:, TURNOVER] = -1
        self.refit()

    def reassign(self) -> int:
        return self._assign(EVERY_CLUSTER)

    def dissolve(self, cluster: int) -> None:
        self._fits.candidate[cluster] = -1
        self._assign(cluster)

    def _assign(self, source: int) -> int:
        return self._by_chunks(
            lambda points, moments: assign(points, self._candidates, self._fits, moments, source)
        )

    def _by_chunks(self, update: Callable[[Points, Moments], int]) -> int:
        """Run a kernel that updates the moments on every core, and add up its counts."""
        if len(self._lifted.chunks) == 1:
            return update(self._points, self._moments)

        def changes_in(chunk: slice) -> tuple[int, Array]:
            changes = Moments(self._moments.origin, np.zeros_like(self._moments.sums))
            return update(self._points.part(chunk), changes), changes.sums

        total = 0
        for count, changes in self.problem.workers.map(changes_in, self._lifted.chunks):
            total += count
            self._moments.sums[:] += changes
        return total

    @property
    def can_sweep(self) -> bool:
        return not self._lifted.lift.is_constrained

    def sweep(self) -> int:
        # In turn, since each move changes the next one's price, but in chunks, to let Ctrl-C through.
        tables = self._candidates, self._moments, self._fits, self._scratch
        return sum(
            sweep(self._points.part(chunk), *tables, self.problem.min_size) for chunk in self._lifted.chunks
        )

    def copy(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        twin._points = Points(self._points.tiles, self._points.weights, self._points.labels.copy())
        twin._take_slots(np.arange(len(self._fits.candidate)))
        return twin

    def _take_slots(self, slots: Indices) -> None:
        self._moments, self._fits = self._moments.take(slots), self._fits.take(slots)

    def move(self, rows: Indices, cluster: int | None = None) -> int:
        if cluster is None:
            cluster = next(
                (
                    s
                    for s, c in enumerate(self._fits.candidate.tolist())
                    if c < 0 and s >= self.problem.n_reserved
                ),
                len(self._fits.candidate),
            )
        if cluster >= len(self._fits.candidate):
            n_slots = len(self._fits.candidate)
            self._take_slots(np.arange(cluster + 1) % n_slots)
            self._fits.candidate[n_slots:] = -1
        if self._fits.candidate[cluster] < 0 and len(rows):
            self._open(cluster, self._lifted.point(rows[0]))
        move_points(self._points, self._moments, rows, cluster)
        return cluster

    def _open(self, slot: int, member: Array) -> None:
        """Empty a slot, and measure it from a member, which keeps a constant column exactly zero."""
        choices = self.problem.choices(slot)
        self._fits.candidate[slot], self._fits.choices[slot] = choices.start, (choices.start, choices.stop)
        self._moments.origin[slot] = member
        self._moments.sums[slot], self._fits.facts[slot] = 0, -1

    def merge_order(self) -> Indices:
        clusters = self.clusters()
        pairs = clusters[np.argwhere(clusters[:, None] < clusters)].copy()
        union = (
            Moments.empty(1, self._lifted.lift.n_columns),
            Fits.empty(1, self._candidates.columns.shape[1]),
        )
        prices = np.empty(len(pairs))
        price_merges(self._candidates, self._moments, self._fits, self._scratch, *union, pairs, prices)
        return pairs[prices.argsort(kind="stable")]

    def residuals(self, cluster: int, rows: Indices) -> Array:
        candidate = self._fits.candidate[cluster]
        q, _, p = self._candidates.ends[candidate]
        used = slice(q if q < p else 0, p)
        row, columns = self._fits.whitener[cluster, p - 1], self._candidates.columns[candidate, used]
        return self._points.tiles[rows // WIDTH, :, rows % WIDTH][:, columns] @ row[used] + row[-1]  # type: ignore[no-any-return]

    def mixture(self) -> Mixture:
        return GeneralPartition(self.problem, self.labels, self.sure_candidates()).mixture()

    def sure_candidates(self) -> dict[int, int]:
        """The best candidate of each slot, except where rounding may have misled the choice."""
        is_sure = (self._fits.candidate >= 0) & (self._fits.facts[:, DOUBTFUL] == 0)
        return {int(slot): int(self._fits.candidate[slot]) for slot in np.flatnonzero(is_sure)}

"""Deciding which move to try next and where, and when to stop."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np

from afcec.engine import settings
from afcec.engine.search.proposals import Move, Proposer
from afcec.engine.search.seeding import draw
from afcec.engine.steps.descent import Strategy
from afcec.engine.storage.labelled import LabelledPartition


class Budget:
    """Each cluster has credit for a few proposals, and earns more when it changes for the better.

    A kind of move is drawn by what it has lately won for its work. A `glance` is only at what a sample may
    have missed: humps, and sketches through the worst points.
    """

    def __init__(
        self, partition: LabelledPartition, rng: np.random.Generator, strategy: Strategy, is_glance: bool
    ) -> None:
        self._rng, self._is_glance, self._max_clusters = rng, is_glance, strategy.max_clusters
        self._scale, self._is_sequel = strategy.scale, strategy.effort < 1
        self._wins, self._tries = defaultdict[Move, float](float), defaultdict[Move, float](float)
        self._credit: dict[int, float] = {}
        self._fewest = len(partition.clusters())
        self._unseen: list[int] = []  # the clusters whose residuals are yet to be looked at
        self._grant(partition, partition.clusters().tolist(), strategy.effort)

    @property
    def left(self) -> int:
        """The proposals that remain, if none pays."""
        return max(round(sum(self._credit.values())), 0) + len(self._unseen)

    def next(self, proposer: Proposer[Any]) -> tuple[Move | None, int]:
        """A move, if any applies, and the slot to make it about."""
        if self._unseen:
            return Proposer.part_humps, self._unseen.pop()
        slot = list(self._credit)[draw(np.maximum([*self._credit.values()], 1e-9), self._rng)]
        self._credit[slot] = max(self._credit[slot], 0) - 1  # A fraction of a proposal is overdrawn.
        hopes = {
            m: hope for m, hope in proposer.moves(slot).items() if m is Proposer.sketch or not self._is_glance
        }
        if self._is_sequel:  # The search before this one has regrouped the clusters, at far less expense.
            hopes.pop(Proposer.regroup, None)
        # Beside a descent, a sketch is dear with moments. Without them, pricing a regroup's merges is.
        moves, dear = list(hopes), Proposer.sketch if proposer.partition.has_moments else Proposer.regroup
        odds = [
            (self._wins[move] + hopes[move] / 2)
            / (self._tries[move] * (settings.DEAR_WORK if move is dear else 1) + settings.PRIOR_TRIES)
            for move in moves
        ]
        return moves[draw(np.array(odds), self._rng)] if moves else None, slot

    def record(self, move: Move, before: LabelledPartition, after: LabelledPartition | None) -> None:
        """Learn from a proposal, which led to `after` if it was kept."""
        self._tries[move] = self._tries[move] * settings.MEMORY + 1
        self._wins[move] *= settings.MEMORY
        if after is None:
            return
        in_all, for_each = settings.FULL_GAIN
        worth = min(
            (before.criterion() - after.criterion()) / max(in_all / after.problem.total_weight, for_each), 1
        )
        self._wins[move] += worth
        if not after.problem.counts_clusters and len(after.clusters()) < self._fewest:
            self._fewest = len(after.clusters())  # Fewer clusters did better, which opens up every move.
            self._grant(after, after.clusters().tolist(), 1)
            return
        clusters, has_moved = after.clusters(), before.labels != after.labels
        length = max(before.labels.max(), after.labels.max(), *clusters) + 1
        changes = sum(np.bincount(each.labels[has_moved], minlength=length) for each in (before, after))
        has_changed = changes >= settings.NOTABLE_CHANGE * np.bincount(after.labels, minlength=length)
        self._grant(after, clusters[has_changed[clusters]].tolist(), worth * settings.RENEWAL)

    def _grant(self, partition: LabelledPartition, changed: list[int], share: float) -> None:
        """Give a share of their full credit to some clusters, and to any background."""
        clusters, backgrounds = partition.clusters().tolist(), range(partition.problem.n_background)
        shared, own = settings.CREDIT if partition.has_moments else settings.CREDIT_WITHOUT_MOMENTS
        if partition.problem.counts_clusters:
            own += settings.COUNTING_CREDIT
        elif partition.has_moments:
            shared += settings.SPARE_CREDIT * min(self._max_clusters - len(clusters), 2 * len(clusters))
        if self._is_glance:
            shared, own = settings.GLANCE_CREDIT, 0
        full = dict.fromkeys(backgrounds, settings.BACKGROUND_CREDIT) | {
            slot: self._scale * (own + shared / len(clusters)) for slot in clusters
        }
        self._credit = {
            slot: min(
                self._credit.get(slot, 0) + share * most * (slot in changed or slot in backgrounds), most
            )
            for slot, most in full.items()
        }
        self._unseen = [slot for slot in clusters if slot in changed or slot in self._unseen]

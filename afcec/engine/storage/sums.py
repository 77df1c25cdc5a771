"""The moments path: a cluster is a small matrix of sums, and compiled kernels fit it."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Self

import numpy as np

from afcec._arrays import Array, Indices
from afcec.engine.kernels.fit import refit, scratch_for
from afcec.engine.kernels.sums import MOST_TURNOVER
from afcec.engine.kernels.tables import ENTROPY, LEAST_SCORE, SIZE, TURNOVER, Fits, SumTable
from afcec.engine.storage.lift import Lift
from afcec.engine.storage.partition import Partition


class SummedPartition(Partition):
    """The sums and the fit of each slot. A subclass says where the points are."""

    has_moments = True

    def __init__(self, lift: Lift, n_slots: int) -> None:
        self._lift, self._candidates, self._scratch = lift, lift.candidates, scratch_for(lift.candidates)
        self._table = SumTable.empty(n_slots, lift.n_columns)
        self._fits = Fits.empty(n_slots, lift.candidates.columns.shape[1])

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._take_slots(np.arange(len(self._fits.candidate)))
        return twin

    def _take_slots(self, slots: Indices) -> None:
        self._table, self._fits = self._table.take(slots), self._fits.take(slots)

    def _open(self, slot: int, member: Array) -> None:
        """Start an empty cluster, measured from a member, which keeps a constant column exactly zero."""
        if slot >= (n_slots := len(self._fits.candidate)):
            self._take_slots(np.arange(slot + 1) % n_slots)
            self._fits.candidate[n_slots:] = -1
        choices = self.problem.choices(slot)
        self._fits.candidate[slot], self._fits.choices[slot] = choices.start, (choices.start, choices.stop)
        self._table.origin[slot], self._table.sums[slot], self._fits.facts[slot] = member, 0, -1

    def _close(self, slot: int) -> None:
        self._fits.candidate[slot] = -1

    def _weights(self) -> Array:
        weights = self._table.sums[:, -2, -1].copy()
        weights[self._fits.candidate < 0] = np.inf
        return weights

    def _entropies(self) -> Array:
        return self._fits.facts[self._fits.candidate >= 0, ENTROPY]

    def _forget_fits(self) -> None:
        self._fits.facts[:, TURNOVER] = -1

    def _sum_afresh(self, total: Callable[[Array], Array], known: Array | None = None) -> None:
        """Take all sums anew, as `total(origin)` unless they are `known`. Origins that prove far off move."""
        origin, sums = self._table
        sums[:] = total(origin.copy()) if known is None else known
        shift = sums[:, -2, :-1] / np.maximum(sums[:, -2, -1:], 1e-300)
        scatter = sums[:, -1, :-1] - shift * sums[:, -2, :-1]
        if (has_drifted := (sums[:, -1, :-1] > MOST_TURNOVER * scatter).any(axis=1)).any():
            origin[has_drifted] += shift[has_drifted]
            sums[:] = total(origin.copy())
        self._forget_fits()

    def _fit_clusters(self) -> tuple[float, float]:
        tables = self._candidates, self._table, self._fits, self._scratch
        if self._lift.is_constrained:
            changed = self._fits.facts[:, TURNOVER] != self._table.sums[:, -1, -1]
            refit(*tables, self.approximate)
            for slot in np.flatnonzero(changed & (self._fits.candidate >= 0)).tolist():
                self._constrain(slot)
        return refit(*tables, self.approximate)

    def _constrain(self, slot: int) -> None:
        """Replace a slot's full Gaussian, which the kernels fit, by the one that its candidate allows."""
        problem, fits, d = self.problem, self._fits, self.problem.X.shape[1]
        if (layout := problem.candidates[fits.candidate[slot]].layout) is None or layout.constrain is None:
            return
        sums, facts = self._table.sums[slot] / fits.facts[slot, SIZE], fits.facts[slot]
        shift = sums[-2, :d]
        covariance = sums[:d, :d] - np.outer(shift, shift)  # Only its lower triangle is right, or read.
        scale = np.sqrt(np.maximum(covariance.diagonal(), problem.floor))
        variances, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
        mean, root = (
            self._table.origin[slot, :d] + shift,
            np.sqrt(variances.clip(0))[:, None] * axes.T * scale,
        )
        gaussian = layout.constrain(mean, root, problem.floor)

        whitener = gaussian.lower_whitening
        fits.whitener[slot, :d, :d], fits.whitener[slot, :d, -1] = whitener, -whitener @ gaussian.mean
        facts[ENTROPY] = gaussian.cross_entropy(mean, root)
        facts[LEAST_SCORE] = gaussian.log_normaliser - math.log(facts[SIZE])

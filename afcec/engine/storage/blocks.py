"""The moments path over blocks. It holds no labels, only the rule that gives them."""

from __future__ import annotations

import operator
from functools import partial

import numpy as np

from afcec._arrays import Array
from afcec.density import Mixture
from afcec.engine.blockwise.sources import Pass, Source
from afcec.engine.blockwise.survey import Weighing
from afcec.engine.candidates import Fit
from afcec.engine.kernels.tables import Fits
from afcec.engine.steps.expectation import Expectation
from afcec.engine.storage.lifted import LiftedPartition
from afcec.engine.storage.passes import Assignment
from afcec.engine.storage.points import mixture_of
from afcec.engine.storage.sums import SummedPartition
from afcec.family.moments import Moments, pooled


class BlockPartition(SummedPartition):
    """Sums that come from a pass over a source.

    It starts from a partition of a sample that weighs as much as all the rows, or else from `centres`.
    """

    def __init__(
        self, start: LiftedPartition, source: Source, weighing: Weighing, centres: Array | None
    ) -> None:
        super().__init__(start._lift, 1)
        self.problem, self._table, self._fits = start.problem, start._table, start._fits
        self._source, self._weighing = source, weighing
        for slot in set(range(0 if centres is None else len(centres))) - start._slots_in_use():
            self._open(slot, self._table.origin[0])  # A centre that the sample missed may yet have points.
        self._gather(self._rule() if centres is None else centres)
        self.refit()

    def _rule(self) -> Fits:
        return self._fits.take(np.arange(len(self._fits.candidate)))

    def _assigning(self, rule: Fits | Array, origin: Array) -> Assignment:
        is_soft = self.problem.is_soft and isinstance(rule, Fits)
        return Assignment(self._weighing, self._lift, origin, rule, is_soft)

    def _pass(self, rule: Fits | Array, origin: Array) -> Expectation:
        return self._source.total(Pass(self._assigning(rule, origin).sums, Expectation.plus))

    def _gather(self, rule: Fits | Array, known: Array | None = None) -> None:
        """Take the sums that a rule gives. They may be `known` already, about the present origins."""
        self._sum_afresh(lambda origin: self._pass(rule, origin).shares, known)
        self._assignment = self._assigning(rule, self._table.origin.copy())

    def _assign(self, source: int | None = None) -> bool:
        # Handing out one cluster's points is a whole reassignment too: the others stay where they are.
        before = self._table.sums.copy()
        self._gather(self._rule())
        return not np.array_equal(before, self._table.sums)

    def _expect(self) -> Expectation:
        return self._pass(self._rule(), self._table.origin.copy())

    def _adopt(self, shares: Array) -> None:
        self._gather(self._rule(), shares)

    def _fit_clusters(self) -> tuple[float, float]:
        self.length, penalty = super()._fit_clusters()
        return self.length, penalty

    def mixture(self) -> Mixture:
        return mixture_of(list(self.stable_fits().values()))

    def stable_fits(self) -> dict[int, Fit]:
        """Refit each slot by one more pass, with its basis adapted to its own points."""
        problem, labels = self.problem, self._assignment.labels(self.problem.X, self.problem.weights)
        chosen = {slot: c for slot, c in enumerate(self._fits.candidate.tolist()) if c >= 0}
        layouts = {}
        for slot, candidate in chosen.items():
            own = problem.X[labels == slot] if (labels == slot).any() else problem.X
            layouts[slot] = problem.candidates[candidate].adapted_layout(own)
        totals = self._source.total(Pass(partial(self._assignment.moments, layouts), _pool_each))
        fits = dict(enumerate(problem.empty_backgrounds()))
        for (slot, candidate), moments in zip(chosen.items(), totals, strict=True):
            if moments:
                fits[slot] = problem.candidates[candidate].fit_moments(moments, layouts[slot], problem)
        return fits

    def regret(self, fits: dict[int, Fit]) -> float:
        """What the cost falls by when the stable fits reassign the points."""
        compute = partial(self._assignment.regret, self._rule(), list(fits), mixture_of(list(fits.values())))
        return self._source.total(Pass[float](compute, operator.add)) / self.problem.total_weight


def _pool_each(first: list[Moments | None], second: list[Moments | None]) -> list[Moments | None]:
    return list(map(pooled, first, second))

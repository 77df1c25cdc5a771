"""Lloyd's partition over blocks: it holds no labels, only the rule that gives them."""

from __future__ import annotations

from functools import partial

import numpy as np

from afcec._arrays import Array, Labels
from afcec.density import Mixture
from afcec.engine.blockwise.passes import Assignment
from afcec.engine.blockwise.sources import Pass, Source
from afcec.engine.blockwise.survey import Weighing
from afcec.engine.kernels.sums import MOST_TURNOVER
from afcec.engine.kernels.tables import TURNOVER, Fits
from afcec.engine.moments import LiftedProblem, MomentsPartition
from afcec.engine.tally import Tally, total


class BlockPartition(MomentsPartition):
    """Moments that come from a pass over a source. Its own points are a sample, and weigh as much as all."""

    def __init__(
        self, sample: LiftedProblem, labels: Labels, source: Source, weighing: Weighing, centres: Array | None
    ) -> None:
        self._source, self._weighing = source, weighing
        super().__init__(sample, labels)
        # The refit must never sum a cluster afresh from the sample, so it is given no points.
        self._points = self._points.part(slice(0, 0))
        if centres is not None:  # A centre that the sample missed may yet have points.
            self._take_slots(np.arange(len(centres)) % len(self._fits.candidate))
            for slot in np.setdiff1d(range(len(centres)), labels).tolist():
                self._open(slot, sample.point(0))
        self._gather(self._rule() if centres is None else centres)
        self.refit()

    @property
    def can_sweep(self) -> bool:
        return False

    def _rule(self) -> Fits:
        return self._fits.take(np.arange(len(self._fits.candidate)))

    def _assign(self, source: int) -> int:
        # Handing out one cluster's points is a whole reassignment too: the others stay where they are.
        before = self._moments.sums.copy()
        self._gather(self._rule())
        return int(not np.array_equal(before, self._moments.sums))

    def _gather(self, rule: Fits | Array) -> None:
        origin, sums = self._moments
        for is_last_try in False, True:
            self._assignment = Assignment(self._weighing, self._lifted.lift, origin.copy(), rule)
            sums[:] = self._source.total(Pass(self._assignment.sums, np.add))
            shift = sums[:, -2, :-1] / np.maximum(sums[:, -2, -1:], 1e-300)
            scatter = sums[:, -1, :-1] - shift * sums[:, -2, :-1]
            has_drifted = (sums[:, -1, :-1] > MOST_TURNOVER / 2 * scatter).any(axis=1)
            if is_last_try or not has_drifted.any():
                break
            origin[has_drifted] += shift[has_drifted]
        # What is still out of proportion is a column that is constant to within rounding.
        sums[:, -1, :-1] = np.minimum(sums[:, -1, :-1], MOST_TURNOVER / 2 * scatter.clip(0))
        self._fits.facts[:, TURNOVER] = -1

    def mixture(self) -> Mixture:
        """The model, refitted stably by one more pass."""
        return self.refitted()[0]

    def refitted(self) -> tuple[Mixture, float]:
        """The stable refit of each cluster in a frame of its own, and its cost."""
        problem, slots = self.problem, np.flatnonzero(self._fits.candidate >= 0).tolist()
        candidates, layouts = [problem.candidates[self._fits.candidate[slot]] for slot in slots], {}
        labels = self._assignment.labels(problem.X)
        for slot, candidate in zip(slots, candidates, strict=True):
            own = problem.X[labels == slot] if (labels == slot).any() else problem.X
            layouts[slot] = candidate.adapted_layout(own)
        tallies = self._source.total(Pass(partial(self._assignment.tallies, layouts), _add_tallies))
        fits = [
            t.fit(c, layout, problem)
            for t, c, layout in zip(tallies, candidates, layouts.values(), strict=True)
            if t
        ]
        sizes = np.array([fit.size for fit in fits])
        cost = sum(fit.length for fit in fits) / sizes.sum() + np.log(sizes.sum())
        return Mixture(sizes / sizes.sum(), tuple(fit.component for fit in fits)), float(cost)

    def saving(self, mixture: Mixture) -> float:
        """What the cost falls by when the refitted model reassigns the points."""
        task = Pass(partial(self._assignment.saving, self._rule(), mixture), float.__add__)
        return self._source.total(task) / self.problem.total_weight


def _add_tallies(first: list[Tally | None], second: list[Tally | None]) -> list[Tally | None]:
    return list(map(total, first, second))

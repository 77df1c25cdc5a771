"""Choosing a cluster's explanatory axes one at a time, where there are too many subsets to try."""

from collections.abc import Sequence

import attrs

from afcec.density import Component
from afcec.engine.candidates.base import Candidate, Fit, Members, best_of
from afcec.engine.candidates.bent import Bent


@attrs.frozen(eq=False)
class Greedy(Candidate):
    """Forward selection: keep adding the axis that lowers the cost most."""

    simplest: Bent  # a candidate of the family with the fewest explanatory axes allowed
    most_axes: int
    d: int
    free: tuple[int, ...]  # the axes that may be explanatory

    @property
    def min_size(self) -> int:
        return self.simplest.min_size

    @property
    def n_parameters(self) -> int:
        return self.simplest.n_parameters

    @property
    def generators(self) -> Sequence[Candidate]:
        return [self.simplest]

    def _with(self, explanatory: tuple[int, ...]) -> Bent:
        dependent = tuple(axis for axis in range(self.d) if axis not in explanatory)
        return attrs.evolve(
            self.simplest, explanatory_axes=tuple(sorted(explanatory)), dependent_axes=dependent
        )

    def fit(self, members: Members, earlier: Component | None) -> Fit | None:
        kept = self._with(earlier.explanatory_axes).fit(members, earlier) if earlier else None
        if kept and members.approximate:
            return kept
        chosen: tuple[int, ...] = ()
        best, fewest = None, len(self.simplest.explanatory_axes)
        while len(chosen) < self.most_axes:
            step = best_of(
                self._try((*chosen, axis), members) for axis in reversed(self.free) if axis not in chosen
            )
            if step is None or not step.beats(best):
                break
            chosen = step.component.explanatory_axes
            best = step if len(chosen) >= fewest else None
        return best_of([kept, best])

    @property
    def is_rough(self) -> bool:
        return self.simplest.is_rough

    def final_fit(self, members: Members, earlier: Component) -> Fit | None:
        return self._with(earlier.explanatory_axes).final_fit(members, earlier)

    def _try(self, explanatory: tuple[int, ...], members: Members) -> Fit | None:
        fit = self._with(explanatory).fit(members, None)
        if fit is None or len(explanatory) <= len(self.simplest.explanatory_axes):
            return fit
        # More axes bring more coefficients, and the cluster must have the points for them.
        n_dependent = self.d - len(explanatory)
        needed = fit.component.function.n_parameters / n_dependent + n_dependent
        return fit if members.size >= needed else None

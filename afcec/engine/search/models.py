"""The models of a regression that compete: a law of errors, and the parameters that vary between groups."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import attrs

from afcec.engine.problem import Problem

# With more effects, their correlations are tried only among those that pay by themselves.
_FEW_EFFECTS = 3


class Model(NamedTuple):
    """A law goes by its number."""

    law: int
    varying: tuple[str, ...] = ()
    is_correlated: bool = False


@attrs.frozen(eq=False)
class Models:
    """Each is made into a problem when it is first wanted. Law 0 is the plainest."""

    build: Callable[[Model], Problem]
    nests: Sequence[Sequence[int]]  # of laws; the last of each contains the others as special cases
    checks: Sequence[int]  # laws that are measured, but cannot win
    varying: tuple[str, ...]
    selects_varying: bool  # whether any of those may vary, or else all must
    _problems: dict[Model, Problem] = attrs.field(factory=dict, init=False)

    def __getitem__(self, model: Model) -> Problem:
        if model not in self._problems:
            self._problems[model] = self.build(model)
        return self._problems[model]

    def model_of(self, problem: Problem) -> Model:
        """The inverse of indexing."""
        return next(model for model, own in self._problems.items() if own is problem)

    @property
    def plainest(self) -> Problem:
        """Where a search starts."""
        return self[Model(0, () if self.selects_varying else self.varying)]

    def with_law(self, problem: Problem, law: int) -> Problem:
        """The same effects under another law."""
        return self[self.model_of(problem)._replace(law=law)]

    def wider(self, problem: Problem, n_clusters: int) -> Iterator[Problem]:
        """The widest models with other effects or another law, among those that have points enough."""
        model = self.model_of(problem)
        options = [[model._replace(law=law) for law in nest] for nest in self.nests]
        if self.varying:
            options.insert(0, [Model(model.law, self.varying)])
        together = self.varying if model.varying and len(self.varying) <= _FEW_EFFECTS else model.varying
        if len(together) > 1:
            options.append([Model(model.law, together, is_correlated=True)])
        for nest in options:
            problems = (self[model] for model in reversed(nest))
            if widest := next((p for p in problems if p.total_weight >= n_clusters * p.min_size), None):
                yield widest

    def special_cases(self, problem: Problem) -> list[Problem]:
        """Those with a narrower law of its nest, if its own is the widest, or with one effect fewer."""
        law, varying, is_correlated = model = self.model_of(problem)
        cases = [model._replace(law=own) for nest in self.nests if law == nest[-1] for own in nest[:-1]]
        if is_correlated:
            cases.append(Model(law, varying))
        elif self.selects_varying:
            cases += [Model(law, tuple(name for name in varying if name != left_out)) for left_out in varying]
        return [self[case] for case in cases]

    def fewest_parameters(self, problem: Problem) -> int:
        """Of a cluster in this model, or in any that has just one of its effects."""
        n_optional = max(len(self.model_of(problem).varying) - 1, 0) * self.selects_varying
        return problem.simplest.n_parameters - n_optional

    def is_check(self, problem: Problem) -> bool:
        """Whether it cannot win."""
        return self.model_of(problem).law in self.checks

    def is_in_first_nest(self, problem: Problem) -> bool:
        """Whether its law contains the plainest, or is that."""
        return self.model_of(problem).law in self.nests[0]

    def handicap(self, problem: Problem) -> int:
        """In parameters: one for leaving the plainest law, one for its nest, and one for correlations."""
        model = self.model_of(problem)
        return (model.law != 0) + (model.law not in self.nests[0]) + model.is_correlated

"""What the contest of laws and counts says about its winner."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

from afcec.density.errors import Errors
from afcec.engine.candidates.regression import Regression
from afcec.engine.problem import Problem
from afcec.engine.search.rivals import Standing

# In nats: a lead that leaves no doubt.
_CLEAR = 10.0


def errors_of(problem: Problem) -> Errors:
    """Those of a problem of regressions."""
    return cast(Regression, problem.simplest).errors


class Verdict(NamedTuple):
    """The standings of the models that could win, and of those that only check them."""

    entrants: Sequence[Standing]
    checks: Sequence[Standing]

    @classmethod
    def of(cls, standings: Sequence[Standing]) -> Verdict:
        """Each in order, the best first."""
        ranked = sorted(standings, key=lambda standing: standing.criterion)
        return cls([s for s in ranked if not s.is_check], [s for s in ranked if s.is_check])

    def margin(self, count: int) -> float | None:
        """The nats by which so many curves beat the best explanation with fewer, if one was tried."""
        own = next((s for s in self.entrants if s.n_clusters == count), None)
        fewer = next((s for s in self.entrants if s.n_clusters < count), None)
        return fewer.criterion - own.criterion if own and fewer else None

    def doubts(self, count: int) -> Iterator[str]:
        """That the count is a close call, or that a law which was not allowed would fit better."""
        if not (own := next((s for s in self.entrants if s.n_clusters == count), None)):
            return
        runner_up = next((s for s in self.entrants if s.n_clusters != count), None)
        if runner_up and runner_up.criterion < own.criterion + _CLEAR and own.problem.counts_clusters:
            yield (
                f"The count is a close call: {_in_words(runner_up)} would explain the data about as well. "
                f"Compare with n_clusters={runner_up.n_clusters}, or gather more data."
            )
        if self.checks and (lead := own.criterion - self.checks[0].criterion) > _CLEAR:
            law = errors_of(own.problem).law
            yield (
                f"The residuals contradict {law.name} errors: {_in_words(self.checks[0])} would fit better, "
                f"by {lead:.0f} nats. The count and the standard errors may be wrong. Try errors='auto'."
            )


def _in_words(standing: Standing) -> str:
    k = standing.n_clusters
    return f"{k} curve{'s' * (k != 1)} with {errors_of(standing.problem).law.name} errors"

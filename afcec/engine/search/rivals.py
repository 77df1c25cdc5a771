"""Choosing among several models of the same points, such as one for each law of errors.

Whatever a model lacks comes back as extra clusters. So the clusters that one model finds are handed to each
of its rivals, which tries to do with fewer. Each model counts its clusters by its own criterion, and the
best of each are then compared.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from afcec.engine.problem import Problem
from afcec.engine.search.loop import descend_while_promising
from afcec.engine.steps.descent import Strategy
from afcec.engine.storage.points import PointPartition

# Models of which the last contains the others as special cases, the plainest first.
Nest = Sequence[Problem]

# In nats, odds of a thousand to one: the best of the many clusters that a search tries must win by this.
_DECISIVE = 7.0
# The share of ICL's cost of labels that counts between models. With all of it, one wide cluster of a poor
# model beats two that overlap. With none, on many points, a mixture beats any model that is slightly off.
_LABEL_SHARE = 0.5
# In standard errors: the lead that displaces the plainest model.
_SURE = 2.0


class Standing(NamedTuple):
    """How one model did with some number of clusters."""

    problem: Problem
    n_clusters: int
    criterion: float  # in nats, with every parameter paid for
    is_check: bool


class Contest:
    """The first model of the first nest is the plainest. `checks` are measured too, but cannot win."""

    def __init__(self, nests: Sequence[Nest], checks: Sequence[Problem], strategy: Strategy) -> None:
        self._nests, self._checks, self._strategy = nests, checks, strategy.rough()
        self._trials: list[PointPartition] = []
        self._best_of: dict[Problem, PointPartition] = {}

    def challenge(self, found: PointPartition) -> PointPartition:
        """The best so far, once each model has tried these clusters, and fewer."""
        self._enter(found)
        for nest in self._nests:
            self._try_nest(nest, found)
        leader = min(self._entrants(), key=self._criterion)
        if found.problem.counts_clusters:  # A further cluster must win decisively.
            to_beat = self._to_beat
            close = [trial for trial in self._eligible() if self._criterion(trial) <= to_beat]
            close = [trial for trial in close if trial.problem not in self._checks] or [leader]
            leader = min(close, key=lambda trial: (len(trial.clusters()), self._criterion(trial)))
        plainest = self._best_of[self._nests[0][0]]
        return plainest if self._leads_by_chance(leader, plainest) else leader

    def check(self, found: PointPartition) -> None:
        """Let the checks try them."""
        for problem in self._checks:
            self._try_nest([problem], found)

    @property
    def standings(self) -> list[Standing]:
        """Of the trials that could have won, and of the checks."""
        return [
            Standing(
                trial.problem, len(trial.clusters()), self._criterion(trial), trial.problem in self._checks
            )
            for trial in self._eligible()
        ]

    def _eligible(self) -> list[PointPartition]:
        """The trials that have no more clusters than their own model chose."""
        return [t for t in self._trials if len(t.clusters()) <= len(self._best_of[t.problem].clusters())]

    def _leads_by_chance(self, leader: PointPartition, plainest: PointPartition) -> bool:
        """Vuong's test: if both models are wrong, chance can set them apart by far more than BIC's price."""
        problem = leader.problem
        if problem not in self._nests[0] or len(leader.clusters()) != len(plainest.clusters()):
            return False
        gains = leader.mixture().log_density(problem.X) - plainest.mixture().log_density(problem.X)
        # Only the losses measure chance, since a large gain at one outlier is real.
        deviation = math.sqrt(2 * problem.weights @ np.fmin(gains, 0) ** 2)
        return self._criterion(plainest) - self._criterion(leader) < _SURE * deviation

    def _entrants(self) -> list[PointPartition]:
        return [best for problem, best in self._best_of.items() if problem not in self._checks]

    @property
    def _to_beat(self) -> float:
        return min(map(self._criterion, self._entrants()), default=math.inf) + _DECISIVE

    def _try_nest(self, nest: Nest, found: PointPartition) -> None:
        *narrower, widest = nest
        if found.problem is widest:
            start = found
        elif len(found.clusters()) <= widest.capacity and widest.total_weight >= widest.min_size:
            start = self._converged(found.extended_to(widest))
        else:  # There are too few points for so many parameters.
            return self._try_nest(narrower, found) if narrower else None
        for wide in [start, *self._fewer(start)]:
            # No special case is likelier than the model that contains it, so most need not be fitted.
            for problem in narrower:
                is_known = problem is found.problem and wide is start
                if not is_known and self._bound(wide, problem, len(wide.clusters())) < self._to_beat:
                    self._converged(wide.extended_to(problem))
        return None

    def _fewer(self, found: PointPartition) -> Iterator[PointPartition]:
        """Take clusters away for as long as that pays, and then try a single one."""
        problem, is_paying = found.problem, True
        if not problem.counts_clusters:
            return
        # The first nest always gives the margin over one cluster fewer.
        if problem not in self._nests[0] and self._bound(found, problem, 1) > self._to_beat:
            return
        while is_paying and len(found.clusters()) > 1:
            before, found = (
                found,
                min(map(self._converged, _without_one(found)), key=PointPartition.criterion),
            )
            is_paying = found.criterion() < before.criterion()
            yield found
        if len(found.clusters()) > 1 and self._bound(found, problem, 1) < self._to_beat:
            yield self._converged(
                _merged(found, sorted(found.clusters(), key=lambda slot: -found.sizes()[slot]))
            )

    def _converged(self, trial: PointPartition) -> PointPartition:
        descend_while_promising(trial, self._to_beat / trial.problem.total_weight, self._strategy)
        self._strategy.observer.tick()
        self._enter(trial)
        return trial

    def _enter(self, trial: PointPartition) -> None:
        problem = trial.problem
        self._trials.append(trial)
        self._best_of[problem] = min(trial, self._best_of.get(problem, trial), key=PointPartition.criterion)

    def _criterion(self, trial: PointPartition) -> float:
        problem = trial.problem
        unpaid = len(trial.clusters()) * problem.free_parameters + self._handicap(problem)
        per_point = trial.criterion() - (1 - _LABEL_SHARE) * trial.label_cost
        return per_point * problem.total_weight + unpaid * problem.parameter_price

    def _bound(self, wide: PointPartition, problem: Problem, n_clusters: int) -> float:
        """The least criterion that a special case of a fitted model could have, with so many clusters."""
        n_parameters = n_clusters * problem.simplest.n_parameters + self._handicap(problem)
        loss = wide.loss + _LABEL_SHARE * wide.label_cost * (n_clusters == len(wide.clusters()))
        return loss * problem.total_weight + n_parameters * problem.parameter_price

    def _handicap(self, problem: Problem) -> int:
        """In parameters: leaving the plainest model costs one, and leaving its nest another."""
        return (problem is not self._nests[0][0]) + (problem not in self._nests[0])


def _without_one(found: PointPartition) -> Iterator[PointPartition]:
    """With the closest pair joined, and with the smallest cluster handed to the others."""
    yield _merged(found, found.merge_order()[0])
    if len(found.clusters()) > 2:
        trial = found.copy()
        trial.dissolve(int(found.sizes().argmin()))
        trial.refit()
        yield trial


def _merged(found: PointPartition, slots: Iterable[int]) -> PointPartition:
    trial, (kept, *others) = found.copy(), slots
    for other in others:
        trial.move(trial.members(other), int(kept))
    trial.refit()
    return trial

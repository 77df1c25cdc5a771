"""Choosing among several models of the same points, such as one for each law of errors.

Whatever a model lacks comes back as extra clusters. So the clusters that one model finds are handed to each
of its rivals, which tries to do with fewer. Each model counts its clusters by its own criterion, and the
best of each are then compared.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from afcec.engine.problem import Problem
from afcec.engine.search.loop import descend_while_promising
from afcec.engine.search.models import Models
from afcec.engine.steps.descent import Strategy
from afcec.engine.storage.points import PointPartition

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
    """The clusters that each of some models has made of the points so far."""

    def __init__(self, models: Models, strategy: Strategy) -> None:
        self._models, self._strategy = models, strategy.rough()
        self._trials: list[PointPartition] = []
        self._best_of: dict[Problem, PointPartition] = {}

    def challenge(self, found: PointPartition) -> PointPartition:
        """The best so far, once the models about each leader have tried its clusters, and fewer."""
        self._enter(found)
        tried = set[Problem]()
        while wider := [
            p for p in self._models.wider(found.problem, len(found.clusters())) if p not in tried
        ]:
            tried.add(wider[0])
            self._try(wider[0], found)
            leader = self._leader()
            # Every law gets the same clusters, but other effects change what the laws have to explain.
            found = leader if not wider[1:] or self._has_other_effects(leader, found) else found
        return found

    def check(self, found: PointPartition) -> None:
        """Let the models that cannot win try them."""
        for law in self._models.checks:
            problem = self._models.with_law(found.problem, law)
            if problem.total_weight >= len(found.clusters()) * problem.min_size:
                self._try(problem, found)

    @property
    def standings(self) -> list[Standing]:
        """Of the trials that could have won, and of the checks."""
        return [
            Standing(
                trial.problem, _count(trial), self._criterion(trial), self._models.is_check(trial.problem)
            )
            for trial in self._eligible()
        ]

    # Trying models.

    def _try(self, problem: Problem, found: PointPartition) -> None:
        start = found if problem is found.problem else self._converged(found.extended_to(problem))
        for wide in [start, *self._fewer(start)]:
            self._try_special_cases(wide, found)

    def _try_special_cases(self, wide: PointPartition, found: PointPartition) -> None:
        """Backward elimination. No special case is likelier than its model, so most need not be fitted."""
        trials = [
            found
            if problem is found.problem and _count(wide) == _count(found)
            else self._converged(wide.extended_to(problem))
            for problem in self._models.special_cases(wide.problem)
            if self._bound(wide, problem, _count(wide)) < self._to_beat
        ]
        best = min([wide, *trials], key=self._criterion)
        if best is not wide and best is not found:
            self._try_special_cases(best, found)

    def _fewer(self, found: PointPartition) -> Iterator[PointPartition]:
        """Take clusters away for as long as that pays, and then try a single one."""
        problem, is_paying = found.problem, True
        if not problem.counts_clusters:
            return
        # The first nest always gives the margin over one cluster fewer.
        if not self._models.is_in_first_nest(problem) and self._bound(found, problem, 1) > self._to_beat:
            return
        while is_paying and _count(found) > 1:
            before = found
            found = min(map(self._converged, _without_one(before)), key=PointPartition.criterion)
            is_paying = _count(found) < _count(before) and found.criterion() < before.criterion()
            yield found
        if _count(found) > 1 and problem.known is None and self._bound(found, problem, 1) < self._to_beat:
            by_size = sorted(found.clusters(), key=lambda slot: -found.sizes()[slot])
            yield self._converged(_merged(found, by_size))

    def _converged(self, trial: PointPartition) -> PointPartition:
        descend_while_promising(trial, self._to_beat / trial.problem.total_weight, self._strategy)
        self._strategy.observer.tick()
        self._enter(trial)
        return trial

    def _enter(self, trial: PointPartition) -> None:
        problem = trial.problem
        self._trials.append(trial)
        self._best_of[problem] = min(trial, self._best_of.get(problem, trial), key=PointPartition.criterion)

    # Judging them.

    def _leader(self) -> PointPartition:
        """The fewest clusters that come close to the best, since a further one must win clearly."""
        leader = min(self._entrants(), key=self._criterion)
        if leader.problem.counts_clusters:
            to_beat = self._criterion(leader) + _DECISIVE * _free_share(leader.problem)
            close = [trial for trial in self._eligible() if self._criterion(trial) <= to_beat]
            close = [trial for trial in close if not self._models.is_check(trial.problem)]
            leader = min([leader, *close], key=lambda trial: (_count(trial), self._criterion(trial)))
        plainer = self._best_of.get(self._models.with_law(leader.problem, 0), leader)
        return plainer if self._leads_by_chance(leader, plainer) else leader

    def _leads_by_chance(self, leader: PointPartition, plainer: PointPartition) -> bool:
        """Vuong's test: if both models are wrong, chance can set them apart by far more than BIC's price."""
        problem = leader.problem
        if (
            leader is plainer
            or _count(leader) != _count(plainer)
            or not self._models.is_in_first_nest(problem)
        ):
            return False
        gains = leader.mixture().log_density(problem.X) - plainer.mixture().log_density(problem.X)
        # Only the losses measure chance, since a large gain at one outlier is real.
        deviation = math.sqrt(2 * problem.weights @ np.fmin(gains, 0) ** 2)
        return self._criterion(plainer) - self._criterion(leader) < _SURE * deviation

    def _has_other_effects(self, ours: PointPartition, theirs: PointPartition) -> bool:
        return self._models.with_law(ours.problem, 0) is not self._models.with_law(theirs.problem, 0)

    def _eligible(self) -> list[PointPartition]:
        """The trials that have no more clusters than their own model chose."""
        return [trial for trial in self._trials if _count(trial) <= _count(self._best_of[trial.problem])]

    def _entrants(self) -> list[PointPartition]:
        return [best for problem, best in self._best_of.items() if not self._models.is_check(problem)]

    @property
    def _to_beat(self) -> float:
        margin = _DECISIVE if self._models.plainest.counts_clusters else 0
        return min(map(self._criterion, self._entrants()), default=math.inf) + margin

    def _criterion(self, trial: PointPartition) -> float:
        problem = trial.problem
        unpaid = _count(trial) * problem.free_parameters + self._overhead(problem)
        per_point = trial.criterion() - (1 - _LABEL_SHARE) * trial.label_cost
        return per_point * problem.total_weight + unpaid * problem.parameter_price

    def _bound(self, wide: PointPartition, problem: Problem, n_clusters: int) -> float:
        """The least criterion that a special case of a fitted model could have, with so many clusters."""
        n_parameters = n_clusters * self._models.fewest_parameters(problem) + self._overhead(problem)
        loss = wide.loss + _LABEL_SHARE * wide.label_cost * (n_clusters == _count(wide))
        return loss * problem.total_weight + n_parameters * problem.parameter_price

    def _overhead(self, problem: Problem) -> int:
        """The parameters that a model pays for once, however many clusters it has."""
        return problem.simplest.n_shared + self._models.handicap(problem)


def _count(partition: PointPartition) -> int:
    return len(partition.clusters())


def _free_share(problem: Problem) -> float:
    """The labels for each point. Groups leave a search fewer to choose, and so less to find by chance."""
    return 1.0 if problem.groups is None else float(problem.groups.max() + 1) / len(problem.groups)


def _without_one(found: PointPartition) -> Iterator[PointPartition]:
    """With the closest pair joined, and with the smallest cluster handed to the others."""
    yield _merged(found, found.merge_order()[0])
    if _count(found) > 2 and found.can_dissolve(smallest := int(found.sizes().argmin())):
        trial = found.copy()
        trial.dissolve(smallest)
        trial.refit()
        yield trial


def _merged(found: PointPartition, slots: Iterable[int]) -> PointPartition:
    trial, (kept, *others) = found.copy(), slots
    for other in others:
        trial.move(trial.members(other), int(kept))
    trial.refit()
    return trial

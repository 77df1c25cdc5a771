"""Model selection: choosing among several models of the same points, such as one for each error distribution.

Whatever a model lacks comes back as extra clusters. So the clusters that one model finds are handed to each
of the other models, which tries to do with fewer. Each model counts its clusters by its own criterion, and
the best of each are then compared.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import attrs
import numpy as np

from afcec._notes import Note
from afcec.engine.fits.memory import Solution, explore, finish, on_all_rows, subsample
from afcec.engine.problem import Problem
from afcec.engine.search.loop import descend_while_promising, search
from afcec.engine.steps.descent import Descent, ForgoneGain, Strategy
from afcec.engine.storage.points import PointPartition
from afcec.regression.candidate import Regression, errors_of
from afcec.regression.models import Models

# In nats, odds of a thousand to one: the best of the many clusters that a search tries must win by this.
_DECISIVE = 7.0
# The share of ICL's cost of labels that counts between models. With all of it, one wide cluster of a poor
# model beats two that overlap. With none, on many points, a mixture beats any model that is slightly off.
_LABEL_SHARE = 0.5
# In standard errors: the lead that displaces the null model.
_SURE = 2.0
# In nats: a search that gains less has found only the clusters that the other models have already tried.
_LEAST_NEW_GAIN = 1.0
# Under a wrong model a search goes on cutting clusters up, so at this many the others get their turn.
_FIRST_CAP = 4
# In nats: a lead that leaves no doubt.
_CLEAR = 10.0


def optimise_among(models: Models, strategy: Strategy, seed: int) -> tuple[Solution, list[ModelScore]]:
    """Solve the best of several models of the same points."""
    strategy = strategy.capped(models.null_model.capacity)
    on_sample = subsample(models.null_model, strategy, seed)[1]
    sampled = attrs.evolve(models, build=lambda model: subsample(models[model], strategy, seed)[0])
    selection = ModelSelection(sampled, on_sample)
    descent = _search_and_select(sampled.null_model, selection, on_sample, seed)
    whole = models[sampled.model_of(descent.partition.problem)]
    if whole is not descent.partition.problem:
        count = len(descent.partition.clusters())
        descent = on_all_rows(descent, whole, strategy, seed)
        if len(descent.partition.clusters()) != count:  # The new clusters must meet the other models too.
            selection = ModelSelection(models, strategy)
            descent = Descent(selection.challenge(descent.partition), forgone=descent.forgone).run(strategy)
            selection.check(descent.partition)
    return finish(descent, strategy, "general"), selection.scores


def _search_and_select(
    first: Problem, selection: ModelSelection, strategy: Strategy, seed: int
) -> Descent[PointPartition]:
    """Search under whichever model leads, until it beats the other models with room to spare."""
    is_counting = first.counts_clusters and strategy.n_moves != 0 and not strategy.has_given_start
    cap = max(_FIRST_CAP, *np.ravel(strategy.starts)) if is_counting else strategy.max_clusters
    descent = explore(first, PointPartition, strategy.capped(cap), seed)
    converged, searched, rng = descent.partition, {first}, np.random.default_rng([seed, 5])
    while strategy.max_iter:
        strategy.observer.begin("rivals")
        best = selection.challenge(descent.partition)
        if best.problem is not descent.partition.problem:
            descent.forgone = ForgoneGain()  # It may only have made up for the other model's faults.
        if best is not descent.partition:
            descent.advance(best, True, strategy.observer)
        count = len(best.clusters())
        is_held_back = cap <= count < strategy.max_clusters
        if strategy.n_moves == 0 or (best.problem in searched and not is_held_back):
            break
        cap = max(cap, 2 * count + 2)
        searched.add(best.problem)
        strategy.observer.begin("search")
        search(descent, strategy.rough().capped(min(cap, best.problem.capacity)), rng)
        gain = (best.criterion() - descent.partition.criterion()) * best.problem.total_weight
        if gain < _LEAST_NEW_GAIN and len(descent.partition.clusters()) == count:
            break
    selection.check(descent.partition)
    return descent if descent.partition is converged else descent.run(strategy)


class ModelScore(NamedTuple):
    """How one model did with some number of clusters."""

    problem: Problem
    n_clusters: int
    criterion: float  # in nats, with every parameter paid for
    is_check: bool
    log_likelihood: float


class ModelSelection:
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
            # A law's parameters can be judged only by residuals that well outnumber them.
            simplest = cast(Regression, problem.simplest)
            needed = max(problem.min_size, simplest.n_coefficients + 2 * simplest.errors.n_parameters)
            if problem.total_weight >= len(found.clusters()) * needed:
                self._try(problem, found)

    @property
    def scores(self) -> list[ModelScore]:
        """The scores of the trials that could have won, and of the checks."""
        return [
            ModelScore(
                trial.problem,
                _count(trial),
                self._criterion(trial),
                self._models.is_check(trial.problem),
                -trial.loss * trial.problem.total_weight,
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
        best = min([wide, *trials], key=self._criterion) if trials else wide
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
        if len(self._trials) == 1:
            return self._trials[0]
        leader = min(self._entrants(), key=self._criterion)
        if leader.problem.counts_clusters:
            to_beat = self._criterion(leader) + _DECISIVE * _free_share(leader.problem)
            close = [trial for trial in self._eligible() if self._criterion(trial) <= to_beat]
            close = [trial for trial in close if not self._models.is_check(trial.problem)]
            leader = min([leader, *close], key=lambda trial: (_count(trial), self._criterion(trial)))
        null = self._best_of.get(self._models.with_law(leader.problem, 0), leader)
        return null if self._leads_by_chance(leader, null) else leader

    def _leads_by_chance(self, leader: PointPartition, null: PointPartition) -> bool:
        """Vuong's test: if both models are wrong, chance can set them apart by far more than BIC's price."""
        problem, is_rival = leader.problem, leader is not null and _count(leader) == _count(null)
        if not (is_rival and self._models.is_in_first_nest(problem)):
            return False
        gains = leader.mixture().log_density(problem.X) - null.mixture().log_density(problem.X)
        # Only the losses measure chance, since a large gain at one outlier is real.
        deviation = math.sqrt(2 * problem.weights @ np.fmin(gains, 0) ** 2)
        return self._criterion(null) - self._criterion(leader) < _SURE * deviation

    def _has_other_effects(self, ours: PointPartition, theirs: PointPartition) -> bool:
        return self._models.with_law(ours.problem, 0) is not self._models.with_law(theirs.problem, 0)

    def _eligible(self) -> list[PointPartition]:
        """The trials that have no more clusters than their own model chose."""
        return [trial for trial in self._trials if _count(trial) <= _count(self._best_of[trial.problem])]

    def _entrants(self) -> list[PointPartition]:
        return [best for problem, best in self._best_of.items() if not self._models.is_check(problem)]

    @property
    def _to_beat(self) -> float:
        margin = _DECISIVE if self._models.null_model.counts_clusters else 0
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
        return problem.simplest.n_shared + self._models.extra_penalty(problem)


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


class Ranking(NamedTuple):
    """The scores of the models that could win, and of those that only check them."""

    entrants: Sequence[ModelScore]
    checks: Sequence[ModelScore]

    @classmethod
    def of(cls, scores: Sequence[ModelScore]) -> Ranking:
        """Sort some scores, the best first."""
        ranked = sorted(scores, key=lambda score: score.criterion)
        return cls([s for s in ranked if not s.is_check], [s for s in ranked if s.is_check])

    def columns(self) -> dict[str, Any]:
        """The table of the best trial of each count, distribution and set of effects."""
        best: dict[tuple[Any, ...], ModelScore] = {}
        for score in self.entrants:
            kind = score.problem.simplest
            effects = ", ".join(getattr(kind, "varying", ())) + " (correlated)" * getattr(
                kind, "is_correlated", 0
            )
            best.setdefault((score.n_clusters, errors_of(score.problem).law.name, effects), score)
        rows = [(*key, score.log_likelihood, score.criterion) for key, score in best.items()]
        headings = "n_clusters", "errors", "varying", "log_likelihood", "criterion"
        return {name: [row[i] for row in rows] for i, name in enumerate(headings)}

    def margin(self, count: int) -> float | None:
        """The nats by which so many curves beat the best explanation with fewer, if one was tried."""
        own = next((s for s in self.entrants if s.n_clusters == count), None)
        fewer = next((s for s in self.entrants if s.n_clusters < count), None)
        return fewer.criterion - own.criterion if own and fewer else None

    def notes(self, count: int) -> Iterator[Note]:
        """That the count is a close call, or that a law which was not allowed would fit better."""
        if not (own := next((s for s in self.entrants if s.n_clusters == count), None)):
            return
        runner_up = next((s for s in self.entrants if s.n_clusters != count), None)
        if runner_up and runner_up.criterion < own.criterion + _CLEAR and own.problem.counts_clusters:
            text = (
                f"The count is a close call: {_in_words(runner_up)} would explain the data about as well. "
                f"Compare with n_clusters={runner_up.n_clusters}, or gather more data."
            )
            yield Note("close-call", text)
        if self.checks and (lead := own.criterion - self.checks[0].criterion) > _CLEAR:
            law = errors_of(own.problem).law
            text = (
                f"The residuals contradict {law.name} errors: {_in_words(self.checks[0])} would fit better, "
                f"by {lead:.0f} in penalised log-likelihood. The count and the standard errors may be wrong. "
                "Try errors='auto'."
            )
            yield Note("errors", text)


def _in_words(score: ModelScore) -> str:
    k = score.n_clusters
    return f"{k} curve{'s' * (k != 1)} with {errors_of(score.problem).law.name} errors"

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
from afcec.regression.candidate import Regression, errors_of, scatter_gain
from afcec.regression.gating import flexible, joint_start
from afcec.regression.models import Models
from afcec.regression.neighbours import gated_rival, serial_rival

# In nats, odds of a thousand to one: what a further curve, or another distribution, must win by.
DECISIVE = 7.0
# The share of ICL's cost of labels that counts between models. With all of it, one wide cluster of a poor
# model beats two that overlap. With none, on many points, a mixture beats any model that is slightly off.
_LABEL_SHARE = 0.5
# In nats: a search that gains less has found only the clusters that the other models have already tried.
_LEAST_NEW_GAIN = 1.0
# Under a wrong model a search goes on cutting clusters up, so at this many the others get their turn.
_FIRST_CAP = 4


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
        # New clusters must meet the other models too, and a sample hides the correlation of neighbours.
        if len(descent.partition.clusters()) != count or serial_rival(models, descent.partition):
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
        self._has_tried_blobs = False

    def challenge(self, found: PointPartition) -> PointPartition:
        """The best so far, once the models about each leader have tried its clusters, and fewer."""
        self._enter(found)
        tried = set[Problem]()
        found = self._from_blobs(found)
        while wider := self._untried(found, tried):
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
            if self._models.can_judge(problem, _count(found)):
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

    def _untried(self, found: PointPartition, tried: set[Problem]) -> list[Problem]:
        models = self._models
        wider = [problem for problem in models.wider(found.problem, _count(found)) if problem not in tried]
        rivals = wider or serial_rival(models, found) + gated_rival(models, found)
        return [problem for problem in rivals if problem not in tried]

    def _from_blobs(self, found: PointPartition) -> PointPartition:
        """The leader after a start from the joint density. No move finds lines that each have their own x."""
        problem, strategy = found.problem, self._strategy
        is_free = strategy.n_moves != 0 and not strategy.has_given_start and problem.groups is None
        if self._has_tried_blobs or not is_free or min(strategy.max_clusters, problem.capacity) < 2:
            return found
        self._has_tried_blobs, problem = True, self._models.variant(problem, is_gated=self._models.may_gate)
        counts = range(2 if problem.counts_clusters else strategy.max_clusters, strategy.max_clusters + 1)
        if (labels := joint_start(problem, counts, found.objective)) is None:
            return found
        self._try(problem, self._converged(PointPartition(problem, labels)))
        return self._leader()

    def _try(self, problem: Problem, found: PointPartition) -> None:
        start = found if problem is found.problem else self._converged(found.extended_to(problem))
        ungated = self._models.variant(problem, is_gated=False)
        for wide in [start, *self._fewer(start)]:
            if wide in self._trials:
                self._try_special_cases(wide, found)
            elif self._may_matter(wide, ungated, _count(wide)):  # Its gate was refused, but not its law.
                self._try_special_cases(self._converged(wide.extended_to(ungated)), found)

    def _try_special_cases(self, wide: PointPartition, found: PointPartition) -> None:
        """Backward elimination. No special case is likelier than its model, so most need not be fitted."""
        trials = [
            found
            if problem is found.problem and _count(wide) == _count(found)
            else self._converged(wide.extended_to(problem))
            for problem in self._models.special_cases(wide.problem, _count(wide))
            if self._may_matter(wide, problem, _count(wide))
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
        if not (self._models.is_in_first_nest(problem) or self._may_matter(found, problem, 1)):
            return
        while is_paying and _count(found) > 1:
            before = found
            found = min(map(self._converged, _without_one(before)), key=PointPartition.criterion)
            is_paying = _count(found) < _count(before) and found.criterion() < before.criterion()
            yield found
        if _count(found) > 1 and problem.known is None and self._may_matter(found, problem, 1):
            by_size = sorted(found.clusters(), key=lambda slot: -found.sizes()[slot])
            yield self._converged(_merged(found, by_size))

    def _converged(self, trial: PointPartition) -> PointPartition:
        to_beat = self._to_beat(trial.problem, 0) - self._unpaid(trial) * trial.problem.counts_clusters
        descend_while_promising(trial, to_beat / trial.problem.total_weight, self._strategy)
        self._strategy.observer.tick()
        self._enter(trial)
        return trial

    def _enter(self, trial: PointPartition) -> None:
        problem = trial.problem
        if cast(Regression, problem.simplest).is_gated and not self._are_apart(trial):
            return
        self._trials.append(trial)
        self._best_of[problem] = min(trial, self._best_of.get(problem, trial), key=PointPartition.criterion)

    # Judging them.

    def _leader(self) -> PointPartition:
        """The simplest trial that comes close to the best: by its count of curves, and then by its law."""
        if len(self._trials) == 1:
            return self._trials[0]
        trials = [trial for trial in self._eligible() if not self._models.is_check(trial.problem)]
        if trials[0].problem.counts_clusters:
            to_beat = min(map(self._criterion, trials)) + DECISIVE
            count = min(_count(trial) for trial in trials if self._criterion(trial) <= to_beat)
            trials = [trial for trial in trials if _count(trial) == count]

        def criterion(trial: PointPartition) -> float:
            """Once the count is settled, each curve's own scatter counts again, and so does its price."""
            problem, model = trial.problem, self._models.model_of(trial.problem)
            n_unpaid = (_count(trial) - 1) * cast(Regression, problem.simplest).n_unpaid
            own_scatters = n_unpaid * problem.parameter_price - scatter_gain(trial) * problem.repetition
            return self._criterion(trial) + own_scatters + DECISIVE * (bool(model.law) + model.is_gated)

        return min(trials, key=criterion)

    def _are_apart(self, gated: PointPartition) -> bool:
        """Two curves that each have their own x may be only the pieces of one that bends."""
        problem, count = gated.problem, _count(gated)
        if not problem.counts_clusters:
            return True
        if count == 1 or self._criterion(gated) > self._to_beat(problem, count):
            return False
        for pair in gated.merge_order():
            rows = np.isin(gated.labels, pair)
            own, is_second = (
                attrs.evolve(problem, X=problem.X[rows], weights=problem.weights[rows]),
                gated.labels[rows] == pair[1],
            )
            if is_second.all() or not is_second.any():
                return False
            starts = PointPartition(own, 1 * is_second), PointPartition(flexible(own), 0 * is_second)
            two, one = (Descent(start).run(self._strategy).partition for start in starts)
            if _count(two) < 2 or self._criterion(two) > self._criterion(one):
                return False
        return True

    def _has_other_effects(self, ours: PointPartition, theirs: PointPartition) -> bool:
        return self._models.with_law(ours.problem, 0) is not self._models.with_law(theirs.problem, 0)

    def _eligible(self) -> list[PointPartition]:
        """The trials that have no more clusters than their own model chose."""
        return [trial for trial in self._trials if _count(trial) <= _count(self._best_of[trial.problem])]

    def _entrants(self) -> list[PointPartition]:
        return [best for problem, best in self._best_of.items() if not self._models.is_check(problem)]

    def _to_beat(self, problem: Problem, n_clusters: int) -> float:
        """The criterion that a trial needs to matter. A simpler one than the best need only come close."""
        if not (best := min(self._entrants(), key=self._criterion, default=None)):
            return math.inf
        laws = [self._models.model_of(own).law for own in (problem, best.problem)]
        return self._criterion(best) + DECISIVE * (
            (n_clusters, bool(laws[0])) < (_count(best), bool(laws[1]))
        )

    def _criterion(self, trial: PointPartition) -> float:
        per_point = trial.criterion() - (1 - _LABEL_SHARE) * trial.label_cost
        return per_point * trial.problem.total_weight + self._unpaid(trial)

    def _unpaid(self, trial: PointPartition) -> float:
        """The nats that its own criterion leaves out."""
        problem = trial.problem
        return (_count(trial) * problem.free_parameters + self._overhead(problem)) * problem.parameter_price

    def _may_matter(self, wide: PointPartition, problem: Problem, n_clusters: int) -> bool:
        """By the least criterion that a special case of a fitted model could have, with so many clusters."""
        n_parameters = n_clusters * self._models.fewest_parameters(problem) + self._overhead(problem)
        loss = wide.loss + _LABEL_SHARE * wide.label_cost * (n_clusters == _count(wide))
        least = loss * problem.total_weight + n_parameters * problem.parameter_price
        return least < self._to_beat(problem, n_clusters)

    def _overhead(self, problem: Problem) -> float:
        """The parameters that a model pays for once, however many clusters it has."""
        kind = cast(Regression, problem.simplest)
        return kind.n_shared + kind.n_unpaid - kind.n_of_gate  # Only the differences between gates count.


def _count(partition: PointPartition) -> int:
    return len(partition.clusters())


def _without_one(found: PointPartition) -> Iterator[PointPartition]:
    """With the closest pair joined, and with the smallest cluster handed to the others."""
    yield _merged(found, found.merge_order()[0])
    smallest = int(found.sizes().argmin())
    if (_count(found) > 2 or not len(found.members(smallest))) and found.can_dissolve(smallest):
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

    def columns(self, chosen: Problem, count: int) -> dict[str, Any]:
        """The table of the best trial of each count and model, of which one was chosen."""
        best: dict[tuple[Any, ...], ModelScore] = {}
        for score in self.entrants:
            best.setdefault((score.n_clusters, *_described(score.problem)), score)
        # The models of a screen were tried on only some of its curves.
        own = min((key[0] for key in best), key=lambda tried: abs(tried - count), default=count)
        rows = [
            (*key, score.log_likelihood, score.criterion, key == (own, *_described(chosen)))
            for key, score in best.items()
        ]
        headings = "n_clusters", "errors", "varying", "along_x", "log_likelihood", "criterion", "chosen"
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
        if runner_up and runner_up.criterion < own.criterion + DECISIVE and own.problem.counts_clusters:
            text = (
                f"The count is a close call: {_in_words(runner_up)} would explain the data about as well. "
                f"Compare with n_clusters={runner_up.n_clusters}, or gather more data."
            )
            yield Note("close-call", text)
        if self.checks and (lead := own.criterion - self.checks[0].criterion) > DECISIVE:
            law = errors_of(own.problem).law
            text = (
                f"The residuals contradict {law.name} errors: {_in_words(self.checks[0])} would fit better, "
                f"by {lead:.0f} in penalised log-likelihood. The count and the standard errors may be wrong. "
                "Try errors='auto'."
            )
            yield Note("errors", text)


def _described(problem: Problem) -> tuple[str, str, str]:
    kind: Any = problem.simplest
    effects = ", ".join(getattr(kind, "varying", ())) + " (correlated)" * getattr(kind, "is_correlated", 0)
    is_serial = getattr(kind, "series_axis", None) is not None
    return kind.errors.law.name, effects, "errors" * is_serial + "shares" * kind.is_gated


def _in_words(score: ModelScore) -> str:
    k = score.n_clusters
    return f"{k} curve{'s' * (k != 1)} with {errors_of(score.problem).law.name} errors"

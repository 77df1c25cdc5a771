"""Escaping local optima: propose a move, descend from it, and keep it if the criterion fell."""

from collections import defaultdict
from typing import Any

import numpy as np

from afcec._arrays import Indices
from afcec.engine.search.hypotheses import LEAST_GAIN_ON_ALL_ROWS
from afcec.engine.search.moves import Move, Proposer
from afcec.engine.seeding import draw
from afcec.engine.steps.descent import Descent, ForgoneGain, Strategy
from afcec.engine.steps.lloyd import too_small
from afcec.engine.storage.partition import L, LabelledPartition

# A trial is abandoned if this many more iterations like its last would still leave it behind.
_LOOK_AHEAD = 25
# In nats a point: a smaller gain may be rounding.
_LEAST_GAIN = 1e-6
# So many of the trials that had too small a cluster are tried again on the result.
_UNDERSIZED_TRIALS = 2

# Budget, in proposals: what the clusters share, and what each has besides. Without moments they cost more.
_SHARED_BUDGET = 30
_OWN_BUDGET = 2
_SHARED_BUDGET_WITHOUT_MOMENTS = 24
_OWN_BUDGET_WITHOUT_MOMENTS = 4
# What each has besides while their number is being found, as more kinds of move apply.
_COUNTING_BUDGET = 4
# For each cluster that is allowed, free and unused. What optima remain then lie behind plateaus.
_UNUSED_CLUSTER_BUDGET = 40
_BACKGROUND_BUDGET = 24
_FINAL_PASS_BUDGET = 6

# A gain earns a full reward from this many nats, and this many a point.
_FULL_GAIN = 10
_FULL_GAIN_PER_POINT = 1e-3
# The clusters in which it changed this share of the points then get this share of their budget back.
_NOTABLE_CHANGE = 0.2
_RENEWAL = 0.7
# A move's record starts with this many tries, and is discounted by this factor at each try.
_PRIOR_TRIES = 3
_DISCOUNT = 0.95
# A try of the most expensive move counts as this many.
_EXPENSIVE_MOVE_COST = 6


def search(
    descent: Descent[L],
    strategy: Strategy,
    rng: np.random.Generator,
    *,
    is_final_pass: bool = False,
    stop_at: float = np.inf,
) -> None:
    """Improve a descent in place. A final pass looks only for what a search on a sample may have missed."""
    budget = _Budget(descent.partition, rng, strategy, is_final_pass)
    proposer = Proposer(descent.partition, strategy.max_clusters, rng)
    to_beat = descent.partition.criterion()
    n_moves = None if is_final_pass else strategy.n_moves
    undersized_trials: list[tuple[float, list[Indices]]] = []
    while remaining := budget.remaining if n_moves is None else n_moves:
        if len(proposer.clusters) >= stop_at:
            break
        strategy.observer.expect(remaining)
        move, slot = budget.next(proposer)
        trial = proposer.propose(move, slot) if move else None
        if n_moves and (trial or move is not Proposer.split_modes):  # A look at the residuals is free.
            n_moves -= 1
        if trial and trial.objective < to_beat and (small := _undersized(trial)):
            undersized_trials.append((to_beat - trial.objective, small))
        if trial and is_final_pass and not _is_far_ahead(trial, to_beat):
            trial = None
        accepted = _descend(trial, to_beat, strategy) if trial and proposer.within_limits(trial) else None
        if move:
            budget.record(move, descent.partition, accepted.partition if accepted else None)
        if accepted:
            descent.advance(accepted.partition, accepted.converged, strategy.observer)
            to_beat = descent.partition.criterion()
            proposer = Proposer(descent.partition, strategy.max_clusters, rng)
        strategy.observer.tick()

    undersized_trials.sort(key=lambda trial: -trial[0])
    for _, small in undersized_trials[:_UNDERSIZED_TRIALS]:
        descent.forgone = max(descent.forgone, _forgone_gain(descent.partition, small))


def descend_while_promising(trial: LabelledPartition, to_beat: float, strategy: Strategy) -> bool:
    """Iterate for as long as a trial may yet beat a criterion. Returns whether it still might at the end."""
    slack = trial.problem.policy.slack / trial.problem.total_weight
    before, earlier_gain = trial.objective, 0.0
    for _ in strategy.iterations(trial):
        gain = before - trial.objective
        best_case = trial.objective + trial.label_cost - _LOOK_AHEAD * gain - slack
        # A rise means a removal, and a growing gain a cluster that is taking hold. Neither predicts the rest.
        if 0 <= gain <= earlier_gain and best_case > to_beat:
            return False
        before, earlier_gain = trial.objective, gain
    return True


def _descend(trial: L, to_beat: float, strategy: Strategy) -> Descent[L] | None:
    """The trial at the end of its descent, or None if it loses."""
    if not (descend_while_promising(trial, to_beat, strategy) and trial.criterion() < to_beat - _LEAST_GAIN):
        return None
    trial.refit_exactly()
    converged = any(strategy.iterations(trial))
    return Descent(trial, converged=converged) if trial.criterion() < to_beat - _LEAST_GAIN else None


def _is_far_ahead(trial: LabelledPartition, to_beat: float) -> bool:
    """Whether a trial gains much before any descent, with clusters that are large enough to stay."""
    gain = (to_beat - trial.objective) * trial.problem.total_weight / trial.problem.repetition
    return gain > LEAST_GAIN_ON_ALL_ROWS and too_small(trial) is None


def _undersized(trial: LabelledPartition) -> list[Indices]:
    """The rows of each cluster that only the requested least size forbids."""
    sizes, problem = trial.sizes(), trial.problem
    slots = ((sizes >= 2 * problem.simplest.min_size) & (sizes < problem.requested_min_size)).nonzero()[0]
    return [trial.members(slot) for slot in slots.tolist()]


def _forgone_gain(found: LabelledPartition, small: list[Indices]) -> ForgoneGain:
    """What the best partition would gain by setting these points apart."""
    trial, problem = found.copy(), found.problem
    for rows in small:
        trial.move(rows)
    trial.refit()
    share = max(problem.weights[rows].sum() for rows in small) / problem.total_weight
    return ForgoneGain(found.criterion() - trial.criterion(), float(share))


class _Budget:
    """Decides which move to try next and where, and when to stop.

    Each cluster has budget for a few proposals, and earns more when it changes for the better. The kind of
    move is drawn as in a multi-armed bandit, by its recent reward for each try.
    """

    def __init__(
        self, partition: LabelledPartition, rng: np.random.Generator, strategy: Strategy, is_final_pass: bool
    ) -> None:
        self._rng, self._strategy, self._is_final_pass = rng, strategy, is_final_pass
        self._rewards, self._tries = defaultdict[Move, float](float), defaultdict[Move, float](float)
        self._budgets: dict[int, float] = {}
        self._pending: list[tuple[Move, int]] = []  # first moves, which take no budget
        self._may_agglomerate = False
        self._grant(partition, partition.clusters().tolist(), strategy.initial_budget)

    @property
    def remaining(self) -> int:
        """The proposals that are left, if none pays."""
        return self._total_budget + len(self._pending) + self._may_agglomerate

    @property
    def _total_budget(self) -> int:
        return max(round(sum(self._budgets.values())), 0)

    def next(self, proposer: Proposer[Any]) -> tuple[Move | None, int]:
        """A move, if any applies, and the slot to make it about."""
        if self._pending:
            return self._pending.pop()
        if self._may_agglomerate and not self._total_budget:
            self._may_agglomerate = False
            return Proposer.agglomerate, 0
        slot = list(self._budgets)[draw(np.maximum([*self._budgets.values()], 1e-9), self._rng)]
        self._budgets[slot] = max(self._budgets[slot], 0) - 1  # Budget may go below zero.
        priors = proposer.priors(slot)
        if self._is_final_pass:
            priors = {move: prior for move, prior in priors.items() if move is Proposer.ransac}
        if self._strategy.is_warm_started:  # The search before this one has regrouped, at far less expense.
            priors.pop(Proposer.regroup, None)
        if not priors:
            return None, slot
        # With moments a descent is cheap beside RANSAC. Without them, pricing a regroup's merges costs most.
        expensive = Proposer.ransac if proposer.partition.has_moments else Proposer.regroup
        odds = []
        for move, prior in priors.items():
            work = self._tries[move] * (_EXPENSIVE_MOVE_COST if move is expensive else 1)
            odds.append((self._rewards[move] + prior / 2) / (work + _PRIOR_TRIES))
        return list(priors)[draw(np.array(odds), self._rng)], slot

    def record(self, move: Move, before: LabelledPartition, after: LabelledPartition | None) -> None:
        """Learn from a proposal, which led to `after` if it was kept."""
        self._tries[move] = self._tries[move] * _DISCOUNT + 1
        self._rewards[move] *= _DISCOUNT
        if after is None:
            return
        full_gain = max(_FULL_GAIN / after.problem.total_weight, _FULL_GAIN_PER_POINT)
        reward = min((before.criterion() - after.criterion()) / full_gain, 1)
        self._rewards[move] += reward
        clusters = after.clusters()
        has_moved = before.labels != after.labels
        length = max(before.labels.max(), after.labels.max(), *clusters) + 1
        changes = sum(np.bincount(each.labels[has_moved], minlength=length) for each in (before, after))
        has_changed = changes >= _NOTABLE_CHANGE * np.bincount(after.labels, minlength=length)
        self._grant(after, clusters[has_changed[clusters]].tolist(), reward * _RENEWAL)

    def _grant(self, partition: LabelledPartition, changed: list[int], share: float) -> None:
        """Give a share of their full budget to some clusters, and to any background."""
        clusters, backgrounds = partition.clusters().tolist(), list(range(partition.problem.n_background))
        full = dict.fromkeys(backgrounds, _BACKGROUND_BUDGET * self._strategy.budget_scale)
        full |= self._full_budgets(partition)
        earned = {slot: share * full[slot] for slot in backgrounds + changed}
        # A move may carry a cluster to another slot, and the search must not end for that.
        left = sum(budget for slot, budget in self._budgets.items() if slot not in full)
        inherited = left / max(len(full.keys() - self._budgets.keys()), 1)
        self._budgets = {
            slot: min(self._budgets.get(slot, inherited) + earned.get(slot, 0), full[slot]) for slot in full
        }
        # Where moments make it cheap, a search ends by agglomerating.
        self._may_agglomerate = partition.has_moments and not self._is_final_pass
        moves = self._first_moves(partition)
        self._pending = [
            (move, slot)
            for slot in clusters
            for move in moves
            if slot in changed or (move, slot) in self._pending
        ]

    def _first_moves(self, partition: LabelledPartition) -> list[Move]:
        """The moves that are tried once on every cluster that is new, or has changed much."""
        problem, is_full = partition.problem, len(partition.clusters()) >= self._strategy.max_clusters
        if problem.policy.is_proposed:
            return []
        if is_full and problem.policy.first_move and problem.n_background:
            return [getattr(Proposer, problem.policy.first_move)]
        if is_full and self._strategy.is_warm_started:  # A real shape may reach further than its surrogate.
            return [Proposer.extend, Proposer.split_modes]
        return [Proposer.split_modes]

    def _full_budgets(self, partition: LabelledPartition) -> dict[int, float]:
        """The proposals that each cluster starts with."""
        clusters = partition.clusters()
        if self._is_final_pass:
            shared, own = _FINAL_PASS_BUDGET, 0
        elif partition.has_moments:
            shared, own = _SHARED_BUDGET, _OWN_BUDGET
        else:
            shared, own = _SHARED_BUDGET_WITHOUT_MOMENTS, _OWN_BUDGET_WITHOUT_MOMENTS
        budget = np.full(len(clusters), own + shared / max(len(clusters), 1))
        if partition.problem.counts_clusters and not self._is_final_pass:
            budget += _COUNTING_BUDGET
        elif partition.has_moments and not self._is_final_pass:
            # A cluster that is missing most often hides in a large one.
            n_unused = min(self._strategy.max_clusters - len(clusters), 2 * len(clusters))
            odds = partition.sizes()[clusters] ** 2
            budget += _UNUSED_CLUSTER_BUDGET * n_unused * odds / odds.sum()
        budget *= self._strategy.budget_scale * partition.problem.simplest.effort
        return dict(zip(clusters.tolist(), budget.tolist(), strict=True))

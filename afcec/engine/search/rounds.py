"""Escaping local optima: propose a change, descend from it, and keep it if the objective fell."""

from __future__ import annotations

import numpy as np

from afcec._arrays import Indices
from afcec.engine import settings
from afcec.engine.search.budget import Budget
from afcec.engine.search.proposals import Proposer
from afcec.engine.steps.descent import Blocked, Descent, Strategy
from afcec.engine.steps.lloyd import too_small
from afcec.engine.storage.labelled import L, LabelledPartition


def search(
    descent: Descent[L], strategy: Strategy, rng: np.random.Generator, *, is_glance: bool = False
) -> None:
    """Improve a descent in place. A glance looks only for what a search on a sample may have missed."""
    budget, proposer = (
        Budget(descent.partition, rng, strategy, is_glance),
        Proposer(descent.partition, strategy.max_clusters, rng),
    )
    to_beat, left = descent.partition.criterion(), None if is_glance else strategy.n_moves
    temptations: list[tuple[float, list[Indices]]] = []
    while steps := budget.left if left is None else left:
        strategy.observer.expect(steps)
        move, slot = budget.next(proposer)
        trial = proposer.propose(move, slot) if move else None
        if trial and trial.objective < to_beat and (small := _undersized(trial)):
            temptations.append((to_beat - trial.objective, small))
        if is_glance and trial and not _is_worth_a_pass(trial, to_beat):
            trial = None
        converged = _race(trial, to_beat, strategy) if trial and proposer.within_limits(trial) else None
        if move:
            budget.record(move, descent.partition, None if converged is None else trial)
        if trial and converged is not None:
            descent.advance(trial, converged, strategy.observer)
            to_beat, proposer = trial.criterion(), Proposer(trial, strategy.max_clusters, rng)
        if left and (trial or move is not Proposer.part_humps):
            left -= 1
        strategy.observer.tick()
    for _, small in sorted(temptations, key=lambda pair: -pair[0])[: settings.TEMPTATIONS]:
        descent.blocked = max(descent.blocked, _blocked(descent.partition, small))


def _undersized(trial: LabelledPartition) -> list[Indices]:
    """The rows of each cluster that only the requested least size forbids."""
    sizes, problem = trial.sizes(), trial.problem
    slots = ((sizes >= 2 * problem.simplest.min_size) & (sizes < problem.requested_min_size)).nonzero()[0]
    return [trial.members(slot) for slot in slots.tolist()]


def _is_worth_a_pass(trial: LabelledPartition, to_beat: float) -> bool:
    """Whether a trial on many rows is well ahead before any descent, with clusters that may stay."""
    gain = (to_beat - trial.objective) * trial.problem.total_weight / trial.problem.repetition
    return gain > settings.WORTH_A_LARGE_TRIAL and too_small(trial) is None


def _blocked(found: LabelledPartition, small: list[Indices]) -> Blocked:
    """What the best partition would gain by setting these points apart."""
    trial, problem = found.copy(), found.problem
    for rows in small:
        trial.plant(rows)
    trial.refit()
    share = max(problem.weights[rows].sum() for rows in small) / problem.total_weight
    return Blocked(found.criterion() - trial.criterion(), float(share))


def _race(trial: LabelledPartition, to_beat: float, strategy: Strategy) -> bool | None:
    """Descend while there is hope. Returns None if the trial loses, and otherwise whether it converged."""
    slack = settings.SLACK / trial.problem.total_weight
    before, earlier_gain = trial.objective, 0.0
    for _ in strategy.iterations(trial):
        gain, before = before - trial.objective, trial.objective
        # A rise means a removal, and a growing gain a cluster that is catching on: judge neither.
        hope = trial.objective + trial.ambiguity - settings.LOOK_AHEAD * gain - slack
        if 0 <= gain <= earlier_gain and hope > to_beat:
            return None
        earlier_gain = gain
    to_beat -= settings.LEAST_GAIN
    if not trial.criterion() < to_beat:
        return None
    trial.refit_exactly()
    converged = any(strategy.iterations(trial))
    return converged if trial.criterion() < to_beat else None

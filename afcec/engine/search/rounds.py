"""Escaping local optima: propose a change, descend from it, and keep it if the objective fell."""

from __future__ import annotations

import attrs
import numpy as np

from afcec.engine import settings
from afcec.engine.search import proposals
from afcec.engine.search.proposals import Move, Proposer
from afcec.engine.steps.descent import Descent, Strategy
from afcec.engine.storage.labelled import L, LabelledPartition


def search(descent: Descent[L], strategy: Strategy, rng: np.random.Generator) -> None:
    """Improve a descent in place."""
    _round(descent, strategy, rng, settings.SLACK)
    found = descent.partition
    has_spare = 2 * len(found.clusters()) <= strategy.max_clusters and not found.problem.counts_clusters
    if strategy.n_moves is None and found.has_moments and has_spare:
        patient = attrs.evolve(strategy, n_moves=settings.PATIENT_BUDGET * _budget(found))
        _round(descent, patient, rng, settings.PATIENT_SLACK)


def _round(descent: Descent[L], strategy: Strategy, rng: np.random.Generator, slack: float) -> None:
    proposer, to_beat, move = Proposer(descent.partition, rng), descent.partition.criterion(), None
    counts_seen, is_automatic = {len(proposer.clusters)}, strategy.n_moves is None
    left = strategy.n_moves or _budget(descent.partition)
    while left > 0 and (moves := _moves(proposer, strategy)):
        strategy.observer.expect(left)
        left -= 1
        # What has just worked often works again: there may be many clusters to add or to remove.
        move = move if move and move in moves else moves[rng.integers(len(moves))]
        trial = proposer.propose(move)
        converged = None if trial is None else _race(trial, to_beat, strategy, slack)
        if trial is None or converged is None or len(trial.clusters()) > strategy.max_clusters:
            move = None
        else:
            descent.advance(trial, converged, strategy.observer)
            gain, to_beat, proposer = to_beat - trial.criterion(), trial.criterion(), Proposer(trial, rng)
            if is_automatic and trial.problem.counts_clusters and len(proposer.clusters) not in counts_seen:
                left = _budget(trial)
            elif is_automatic and gain > settings.LARGE_GAIN:
                left = max(left, settings.BUDGET_AFTER_GAIN)
            counts_seen.add(len(proposer.clusters))
        strategy.observer.tick()


def _budget(partition: LabelledPartition) -> int:
    """The number of proposals that ``n_moves="auto"`` starts with."""
    k, least = len(partition.clusters()), 0
    if partition.problem.is_conditional:
        base, each = settings.BUDGET_FOR_CURVES
    elif not partition.has_moments:
        base, each = settings.BUDGET_WITHOUT_MOMENTS
    elif partition.problem.counts_clusters:
        base, each = settings.BUDGET_WHILE_COUNTING
    else:
        (base, each), least = (
            settings.BUDGET,
            min(settings.SHARED_BUDGET // max(k, 1), settings.MOST_SHARED_BUDGET),
        )
    return max(base + each * k, least)


def _moves(proposer: Proposer[L], strategy: Strategy) -> list[Move]:
    """The moves that apply, each as often as it should be drawn."""
    problem, k = proposer.problem, len(proposer.clusters)
    moves: list[Move] = []
    if problem.is_conditional:
        return proposals.for_curves(k, k < strategy.max_clusters, bool(problem.n_background))
    if not k:
        return [proposals.SEED]
    if k < strategy.max_clusters:
        moves += settings.GROW_ODDS * proposals.GROW
        moves += settings.SHATTER_ODDS * problem.counts_clusters * [proposals.SHATTER]
    if problem.n_background:
        moves += [*settings.RELEASE_ODDS * [proposals.RELEASE], *proposals.SHRINK]
    if k > 1:
        # Where clusters are free, having fewer seldom helps.
        moves += proposals.SHRINK if problem.counts_clusters else proposals.SHRINK[:1]
        regroup, retrace = (
            settings.DEEP_ODDS if proposer.partition.has_moments else settings.DEEP_ODDS_WITHOUT_MOMENTS
        )
        moves += [*proposals.SWAP, *regroup * [proposals.REGROUP], *retrace * [proposals.RETRACE]]
        moves += settings.EXCHANGE_ODDS * (not problem.has_free_slots) * [proposals.EXCHANGE]
    return moves


def _race(trial: LabelledPartition, to_beat: float, strategy: Strategy, slack: float) -> bool | None:
    """Descend while there is hope. Returns None if the trial loses, and otherwise whether it converged."""
    slack /= trial.problem.total_weight
    before, earlier_gain = trial.objective, 0.0
    for _ in strategy.iterations(trial):
        gain, before = before - trial.objective, trial.objective
        # A rise means a removal, and a growing gain a cluster that is catching on: judge neither.
        hope = trial.objective + trial.ambiguity - settings.LOOK_AHEAD * gain - slack
        if 0 <= gain <= earlier_gain and hope > to_beat:
            return None
        earlier_gain = gain
    to_beat -= max(strategy.tol, 1e-9)
    if not trial.criterion() < to_beat:
        return None
    trial.refit_exactly()
    converged = any(strategy.iterations(trial))
    return converged if trial.criterion() < to_beat else None

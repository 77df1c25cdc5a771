"""Escaping local optima: propose a change, descend from it, and keep it if the objective fell."""

from __future__ import annotations

import attrs
import numpy as np

from afcec.engine.descent import Descent, Strategy
from afcec.engine.partition import P, Partition
from afcec.engine.proposals import (
    EXCHANGE,
    GROW,
    REGROUP,
    RELEASE,
    RETRACE,
    SEED,
    SHATTER,
    SHRINK,
    SWAP,
    Move,
    Proposer,
)

# The automatic budget is renewed by a new number of clusters, and topped up by a large gain.
_LEAST_PATIENCE, _LARGE_GAIN = 25, 0.02
# A trial is dropped once this many more iterations like its last would leave it behind, even with
# a few nats from Hartigan's moves.
_LOOK_AHEAD, _SLACK, _PATIENT_SLACK = 12, 20.0, 200.0


def search(descent: Descent[P], strategy: Strategy, rng: np.random.Generator) -> None:
    """Improve a descent in place."""
    _round(descent, strategy, rng, _SLACK)
    found = descent.partition
    # Many unused clusters mean that the coarse structure is found. The finer optima that remain
    # lie behind plateaus, which only a patient trial crosses.
    has_spare = 2 * len(found.clusters()) <= strategy.max_clusters and not _counts_clusters(found)
    if strategy.n_moves is None and found.has_moments and has_spare:
        _round(descent, attrs.evolve(strategy, n_moves=3 * _patience(found)), rng, _PATIENT_SLACK)


def _round(descent: Descent[P], strategy: Strategy, rng: np.random.Generator, slack: float) -> None:
    proposer, to_beat, move = Proposer(descent.partition, rng), descent.partition.criterion(), None
    counts_seen = {len(proposer.clusters)}
    left = _patience(descent.partition) if strategy.n_moves is None else strategy.n_moves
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
            if (
                strategy.n_moves is None
                and _counts_clusters(trial)
                and len(proposer.clusters) not in counts_seen
            ):
                left = _patience(trial)
            elif strategy.n_moves is None and gain > _LARGE_GAIN:
                left = max(left, _LEAST_PATIENCE)
            counts_seen.add(len(proposer.clusters))
        strategy.observer.tick()


def _patience(partition: Partition) -> int:
    """The automatic budget. A proposal costs a hundred times more without moments, so fewer are made."""
    k = len(partition.clusters())
    if not partition.has_moments:
        return _LEAST_PATIENCE + 3 * k
    if _counts_clusters(partition):
        return 50 + 10 * k
    # With few clusters, each must serve several parts of the data, and one wrong pairing costs the most.
    return max(45 + 3 * k, 480 // max(k, 4))


def _counts_clusters(partition: Partition) -> bool:
    """Whether a cluster has a price, so that their number is to be found."""
    return partition.problem.penalty(partition.problem.candidates[0].n_parameters) > 0


def _moves(proposer: Proposer[P], strategy: Strategy) -> tuple[Move, ...]:
    """The moves that apply, each as often as it should be drawn."""
    grow = 2 * GROW if len(proposer.clusters) < strategy.max_clusters else ()
    if grow and _counts_clusters(proposer.partition):
        grow += 2 * (SHATTER,)
    if not len(proposer.clusters):
        return (SEED,)
    grow += proposer.problem.n_reserved * (RELEASE, RELEASE, *SHRINK)
    if len(proposer.clusters) == 1:
        return grow
    # Regrouping gains the most for its time, but prices many merges, which is cheap only with moments.
    deep = 6 * (REGROUP,) + (RETRACE,) if proposer.partition.has_moments else (REGROUP,) + 4 * (RETRACE,)
    # Where clusters are free, having fewer seldom helps.
    shrink = SHRINK if _counts_clusters(proposer.partition) else SHRINK[:1]
    return grow + shrink + SWAP + deep + 3 * proposer.problem.is_assigned * (EXCHANGE,)


def _race(trial: Partition, to_beat: float, strategy: Strategy, slack: float) -> bool | None:
    """Descend while there is hope. Returns None if the trial loses, and otherwise whether it converged."""
    slack /= trial.problem.total_weight
    before, earlier_gain = trial.objective, 0.0
    for _ in strategy.iterations(trial):
        gain, before = before - trial.objective, trial.objective
        # A rise means a removal, and a growing gain a cluster that is catching on: judge neither.
        if 0 <= gain <= earlier_gain and trial.objective - _LOOK_AHEAD * gain - slack > to_beat:
            return None
        earlier_gain = gain
    to_beat -= max(strategy.tol, 1e-9)
    if not trial.criterion() < to_beat:
        return None
    trial.reconsider()
    converged = any(strategy.iterations(trial))
    return converged if trial.criterion() < to_beat else None

"""Searching among many clusters, a few at a time, so that a move costs only what its neighbourhood holds.

The cost is a sum over clusters, so the points of a few make a problem of their own.
"""

import math
from collections.abc import Mapping
from typing import Any, cast

import attrs
import numpy as np

from afcec._arrays import Indices, Labels, Mask, rows_by_group
from afcec.engine.candidates.plain import Background
from afcec.engine.problem import Problem
from afcec.engine.search.loop import search
from afcec.engine.seeding import draw, nearest_centre, spread_centres, squared_distances, starting_slots
from afcec.engine.steps.descent import Descent, Strategy
from afcec.engine.storage.lifting import Lift
from afcec.engine.storage.moments import LiftedPartition, LiftedProblem
from afcec.engine.storage.partition import L, LabelledPartition
from afcec.engine.storage.points import PointPartition

# The clusters at which one search stops. A neighbourhood has a third of those, of its rows and of its budget.
CAPACITY, _PARTS = 30, 3
# In nats a point: what a patch must gain on all its rows, beyond what it gains by having edges of its own.
_HIDDEN_GAIN = 0.15


def most_at_once(problem: Problem, strategy: Strategy) -> float:
    """The clusters at which a search of the whole problem stops, to go on by neighbourhoods."""
    policy = problem.policy
    is_divisible = (
        problem.counts_clusters
        and not (policy.shares_rows or policy.is_proposed)
        and strategy.n_moves is None
    )
    return CAPACITY if is_divisible and strategy.max_clusters > CAPACITY else math.inf


def search_neighbourhoods(descent: Descent[L], strategy: Strategy, rng: np.random.Generator) -> None:
    """Sweep over clusters that are many, and again wherever that has gained."""
    is_crowded = len(descent.partition.clusters()) >= most_at_once(descent.partition.problem, strategy)
    is_unsettled = np.full(len(descent.partition.labels), is_crowded)
    while is_unsettled.any():
        swept, is_unsettled = _swept(descent.partition, is_unsettled, strategy, rng)
        trial = Descent(swept).run(strategy.quiet())
        if not trial.partition.criterion() < descent.partition.criterion():
            break
        descent.advance(trial.partition, trial.converged, strategy.observer)


def zoomed(partition: L, strategy: Strategy, rng: np.random.Generator) -> L:
    """A far finer start, if all the rows of one patch show structure that a sample has hidden."""
    problem = partition.problem
    if most_at_once(problem, strategy) == math.inf:
        return partition
    points, n_copies = problem.scaled_points, problem.repetition / problem.weights.mean()
    if (size := int(n_copies * problem.policy.sample_rows) // (2 * _PARTS)) > len(points) // _PARTS:
        return partition  # The sample has seen most of the distinct points.
    rows = squared_distances(points, points[draw(problem.weights, rng)]).argpartition(size)[:size]
    patch = _part(problem, rows, rows[:0], rows[:0])[0]
    found = _searched(patch, _cells(patch, CAPACITY // _PARTS, rng), {}, strategy, rng)[0]
    share = patch.total_weight / problem.total_weight
    before = np.average(partition.point_costs()[rows], weights=patch.weights) + math.log(share)
    # A patch of one shape gains too, by a window and a background of its own.
    if len(found.clusters()) <= _PARTS or not before - found.criterion() > _HIDDEN_GAIN:
        return partition
    count = min(int(len(found.clusters()) / share), strategy.max_clusters)
    return partition.relabelled(_cells(problem, count, rng), {})


def _cells(problem: Problem, count: int, rng: np.random.Generator) -> Labels:
    centres = spread_centres(problem.scaled_points, problem.weights, max(count, 1), rng)
    return starting_slots(nearest_centre(problem.scaled_points, centres), problem.n_background)


def _swept(partition: L, is_unsettled: Mask, strategy: Strategy, rng: np.random.Generator) -> tuple[L, Mask]:
    """The partition after a search about each unsettled cluster, and the rows where that gained much."""
    from scipy.spatial import KDTree

    problem, labels, starts = partition.problem, partition.labels.copy(), dict(partition.starts)
    points, first, has_gained = problem.scaled_points, problem.n_background, np.zeros(len(labels), bool)
    members = {
        slot: rows
        for slot, rows in enumerate(rows_by_group(labels.astype(np.intp)))
        if slot >= first and len(rows)
    }
    centres = {slot: points[rows].mean(axis=0) for slot, rows in members.items()}
    # Each point of the background is searched along with the nearest cluster.
    spare, held = np.flatnonzero(labels < first), np.flatnonzero(labels >= first)
    hosts = labels[held[KDTree(points[held]).query(points[spare])[1]]] if len(spare) else spare
    waiting = {slot for slot, rows in members.items() if is_unsettled[rows].mean() > 0.5}
    while waiting:
        strategy.observer.expect(len(waiting))
        distances = squared_distances(np.array(list(centres.values())), centres[waiting.pop()])
        near = np.array(list(centres))[distances.argsort()[: CAPACITY // _PARTS]].tolist()
        waiting.difference_update(near)
        inside = np.concatenate([members.pop(slot) for slot in near])
        part, rows = _part(problem, inside, spare[np.isin(hosts, near)], np.flatnonzero(labels < first))
        numbers = np.zeros(max(near) + 1, np.int32)
        numbers[near] = first + np.arange(len(near))
        own, room = (
            {int(numbers[slot]): starts.get(slot, {}) for slot in near},
            strategy.max_clusters - len(members),
        )
        found, gain = _searched(part, numbers[labels[rows]], own, strategy.capped(room), rng)
        has_gained[rows] |= gain > 2 * problem.penalty(problem.simplest.n_parameters)

        labels[rows], centres = 0, {slot: centres[slot] for slot in members}
        free = (slot for slot in range(first, len(labels)) if slot not in members)
        for cluster in found.clusters().tolist():
            if len(own_rows := rows[found.members(cluster)]):
                slot = labels[own_rows] = next(free)
                members[slot], centres[slot] = own_rows, points[own_rows].mean(axis=0)
                starts[slot] = found.starts.get(cluster, {})
        strategy.observer.tick()
    return partition.relabelled(labels, starts), has_gained


def _part(problem: Problem, rows: Indices, nearby: Indices, spare: Indices) -> tuple[Problem, Indices]:
    """The problem of some rows, and of the `spare` ones in the box about those and the `nearby` ones."""
    candidates, X = problem.candidates, problem.X
    if problem.n_background:
        background = cast(Background, candidates[0]).within(X[np.append(rows, nearby)], problem.floor)
        rows = np.append(rows, spare[background.density.log_density(X[spare]) > -np.inf])
        candidates = (background, *candidates[1:])
    part = attrs.evolve(
        problem, X=X[rows], weights=problem.weights[rows], candidates=candidates, whole=problem
    )
    return part, rows


def _searched(
    part: Problem, labels: Labels, starts: Mapping[int, Any], strategy: Strategy, rng: np.random.Generator
) -> tuple[LabelledPartition, float]:
    """With its gain in nats. Each part has its own sample, so the rows in view grow with the clusters."""
    size, strategy = (
        part.policy.sample_rows // _PARTS,
        attrs.evolve(strategy.quiet(), budget_scale=1 / _PARTS),
    )
    sample, rows = part.sample(size, rng) if len(labels) > 2 * size else (part, np.arange(len(labels)))
    lifted = LiftedProblem.of(part, lift := Lift.plan(sample))
    few = LiftedProblem.of(sample, lift) if lifted and sample is not part else lifted
    start = LiftedPartition(few, labels[rows]) if few else PointPartition(sample, labels[rows], starts=starts)
    descent: Descent[Any] = Descent(start).run(strategy)
    before = descent.partition.criterion()
    search(descent, strategy, rng, stop_at=CAPACITY)
    gain = (before - descent.partition.criterion()) * sample.total_weight
    return descent.partition if sample is part else descent.partition.extended_to(lifted or part), gain

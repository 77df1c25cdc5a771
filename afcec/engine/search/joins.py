"""Whole shapes, from the clusters that a search has found.

A density counts each residual as independent evidence, and has a window along its shape. So it gains by
cutting a shape that is out of true, or where its points crowd. Here the points lie along a shape as they
like, and only their offsets from it are judged, as form error plus noise.
"""

import math
from collections.abc import Mapping

import numpy as np

from afcec._arrays import Array, Indices, Mask, spread_evenly
from afcec.density.form import MOST_ROWS, SLIGHT, Form, Offsets
from afcec.engine.problem import Problem
from afcec.engine.storage.cluster import Cluster, Task, fit_clusters
from afcec.engine.storage.points import PointPartition
from afcec.family.base import implements

# The points that stand for a cluster, or that show how two mingle at one place.
_FEW = 16
# A flexible family can pass through any two patches. So across a gap, one's shape must already come this near
# to the other's points, in the offsets that they would have from a joint shape.
_NEAR = 7
# In nats a point: what an unbroken shape may lose, since its noise is seldom the same all along it.
_LENIENCY = 0.05


@np.errstate(all="ignore")
def join_parts(partition: PointPartition) -> bool:
    """Join the pairs of clusters that one shape explains better than two. Returns whether any changed."""
    rows = _shapes(partition)
    gains = {pair: gain for pair in _near_pairs(partition, rows) if (gain := _gain(partition, *pair)) > 0}
    wanted = set[int]()
    for kept, part in sorted(gains, key=lambda pair: -gains[pair]):
        if wanted.isdisjoint([kept, part]):
            partition.move(rows[part], kept)
        wanted |= {kept, part}
    for slot in (clutter := [] if gains else _clutter(partition, rows)):
        partition.move(rows[slot], 0)
    if gains or clutter:
        partition.refit()
    return bool(gains or clutter)


@np.errstate(all="ignore")
def simplify(partition: PointPartition) -> bool:
    """Give each shape the simplest family that explains it as well. Returns whether any changed."""
    problem, simpler = partition.problem, dict[int, Cluster]()
    for slot, rows in _shapes(partition).items():
        own, members = partition.fitted[slot], problem.members(problem.X[rows], problem.weights[rows])
        X, weights = _sample(problem, rows)[1:]
        tasks = [Task(members, [c], own.components) for c in problem.choices(slot) if c < own.candidate]
        rivals = [c for c in fit_clusters(problem, tasks) if c and implements(c.fit.component, "residuals")]
        if rivals:
            units = _units(problem, own)
            each = [Offsets.of(rival.fit.component, X, units) for rival in (own, *rivals)]
            costs = [
                _cost(problem, offsets, weights, units, SLIGHT * 2) + _tilt(offsets, each[0].normals, weights)
                for offsets in each
            ]
            costs = np.add(costs, [_price(rival, len(X)) for rival in (own, *rivals)]).tolist()
            best = (own, *rivals)[np.fmin(costs, np.inf).argmin()]
            simpler |= {slot: best} if best is not own else {}
    return partition.replace(simpler)


def _shapes(partition: PointPartition) -> dict[int, Indices]:
    """The rows of each cluster that has residuals, if the clusters are shapes."""
    if not any(candidate.policy.has_shapes for candidate in partition.problem.candidates):
        return {}
    slots = [
        s for s in partition.clusters().tolist() if implements(partition.fitted[s].fit.component, "residuals")
    ]
    return {slot: rows for slot in slots if len(rows := partition.members(slot))}


def _near_pairs(partition: PointPartition, rows: Mapping[int, Indices]) -> list[tuple[int, int]]:
    """Each cluster with the few whose shapes pass nearest to it. The larger of a pair comes first."""
    slots = sorted(rows, key=lambda slot: -len(rows[slot]))
    if len(slots) < 2:
        return []
    few = np.array([np.resize(rows[slot][spread_evenly(len(rows[slot]), _FEW)], _FEW) for slot in slots])
    residuals = (
        partition.fitted[slot].fit.component.residuals(partition.problem.X[few.ravel()]) for slot in slots
    )
    misses = np.array(
        [np.median(np.abs(own).reshape(*few.shape, -1).sum(axis=2), axis=1) for own in residuals]
    )
    np.fill_diagonal(misses, np.nan)
    nearest = np.fmin(misses, misses.T).argsort()[:, : min(2, len(slots) - 1)]
    pairs = {(min(a, b), max(a, b)) for a, own in enumerate(nearest.tolist()) for b in own if a != b}
    return [(slots[a], slots[b]) for a, b in sorted(pairs)]


def _gain(partition: PointPartition, kept: int, part: int) -> float:
    """In nats: what one shape saves over the shapes of two clusters."""
    problem, pair = partition.problem, (partition.fitted[kept], partition.fitted[part])
    rows, X, weights = _sample(problem, np.append(partition.members(kept), partition.members(part)))
    is_part = partition.labels[rows] == part
    task = Task(problem.members(X, problem.weights[rows]), [pair[0].candidate], pair[0].components)
    if is_part.all() or not is_part.any() or not (union := fit_clusters(problem, [task])[0]):
        return -math.inf
    units, sides = _units(problem, union), (~is_part, is_part)
    whole = Offsets.of(union.fit.component, X, units)
    misses = (Offsets.of(own.fit.component, X[~side], units) for own, side in zip(pair, sides, strict=True))
    apart, do_touch = _label_cost(whole.feet, is_part, weights)
    reach = _NEAR * max(whole.typical, _thinnest(problem, units))
    if not (do_touch or any(miss.typical <= reach for miss in misses)):
        return -math.inf
    for own, side in zip(pair, sides, strict=True):
        offsets = Offsets.of(own.fit.component, X[side], units)
        apart += _cost(problem, offsets, weights[side], units, SLIGHT * 2) + _price(own, len(X))
        apart += _tilt(offsets, whole.normals[side], weights[side]) * do_touch
    # Nothing in a gap shows that a deviation runs smoothly across it.
    most, leniency = (SLIGHT * 2, _LENIENCY * len(X)) if do_touch else (SLIGHT / 2, 0)
    return apart + leniency - _cost(problem, whole, weights, units, most) - _price(union, len(X))


def _cost(problem: Problem, offsets: Offsets, weights: Array, units: Array, most: float) -> float:
    return Form.of(offsets.feet, offsets.residuals, weights, _thinnest(problem, units), most).cost


def _price(cluster: Cluster, n: int) -> float:
    return float(cluster.fit.component.n_parameters + 1) * math.log(n) / 2


def _tilt(offsets: Offsets, normals: Array, weights: Array) -> float:
    """What some offsets cost besides, along another shape's normals. NaN if its dimension differs."""
    if offsets.normals.shape != normals.shape:
        return math.nan
    cosines = np.abs(np.linalg.det(offsets.normals @ normals.mT))
    return -float(weights @ np.log(cosines.clip(1e-3)))


def _label_cost(feet: Array, is_part: Mask, weights: Array) -> tuple[float, bool]:
    """The nats that tell two clusters' points apart, given their places along a shape, and if they meet."""
    from scipy.spatial import KDTree

    k = min(_FEW, len(feet) - 1)
    is_alike = is_part[KDTree(feet).query(feet, np.arange(2, k + 2))[1]] == is_part[:, None]
    shares = np.where(is_part, is_part.mean(), 1 - is_part.mean())
    cost = -max(weights @ np.log((is_alike.sum(axis=1) + 0.1 * shares) / (k + 0.1)), weights @ np.log(shares))
    return float(cost), not any(is_alike[side, : k // 3].all() for side in (is_part, ~is_part))


def _clutter(partition: PointPartition, rows: Mapping[int, Indices]) -> list[int]:
    """Clutter is seldom even. Its clumps are far smaller than the shapes beside them, and less slender."""
    problem, found = partition.problem, []
    sizes = partition.sizes()
    for slot in rows if problem.n_background else ():
        if 3 * sizes[slot] < np.median(sizes[list(rows)]):
            cluster = partition.fitted[slot]
            offsets = Offsets.of(cluster.fit.component, problem.X[rows[slot]], _units(problem, cluster))
            found += [slot] * bool(
                offsets.residuals.std() > SLIGHT * np.linalg.norm(offsets.feet.std(axis=0))
            )
    return found


def _sample(problem: Problem, rows: Indices) -> tuple[Indices, Array, Array]:
    """Enough distinct rows, their points, and weights that count each as one piece of evidence."""
    rows = rows[spread_evenly(len(rows), MOST_ROWS)]
    rows = rows[np.sort(np.unique(problem.X[rows], axis=0, return_index=True)[1])]
    return rows, problem.X[rows], problem.weights[rows] / problem.weights[rows].mean()


def _units(problem: Problem, cluster: Cluster) -> Array:
    return cluster.fit.component._error_units(len(problem.floor))  # type: ignore[no-any-return]


def _thinnest(problem: Problem, units: Array) -> float:
    return float(np.min(np.sqrt(problem.floor) / units))

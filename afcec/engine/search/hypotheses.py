"""RANSAC: many shapes through a few points each, judged by the likelihood that their inliers would gain."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from afcec._arrays import Array, Indices, Mask, sum_by_group
from afcec.engine.candidates import Candidate, Hypotheses
from afcec.engine.problem import Problem
from afcec.engine.seeding import squared_distances
from afcec.family import FitError

# Hypotheses are first judged on this many points. So many of the best are then refitted to their inliers.
_FIRST_ROWS = 256
_REFITTED = 6
# They are drawn from a pool of points, which are at most this many nats better explained than a bad one.
_POOL_MARGIN = 1.5
_LEAST_POOL = 100
# A sample of neighbours has the nearest one in about this many random points.
_NEAR_DRAWS = 12
# The slabs that are tried about a shape hold counts of points that grow by this factor.
_SLAB_GROWTH = 1.7
# In nats: what a shape must promise before it is tried on all the rows of a large input.
LEAST_GAIN_ON_ALL_ROWS = 30


class Consensus(NamedTuple):
    """The inliers of a shape, and any start for fitting them, under the number of its candidate."""

    rows: Indices
    starts: dict[int, Any]


def consensus(
    problem: Problem, costs: Array, rng: np.random.Generator, among: Indices | None = None
) -> Consensus | None:
    """The most promising shape among some rows, or by default among those whose present `costs` are high."""
    generator = problem.generators[rng.integers(len(problem.generators))]
    pool = (
        _pool(problem, costs, rng) if among is None else rng.permutation(among)[: problem.policy.sample_rows]
    )
    first, least = pool[:_FIRST_ROWS], generator.min_size + generator.minimal_sample_sizes[0]
    if len(first) <= least:
        return None

    price = generator.policy.least_promise * problem.penalty(generator.n_parameters)
    least_gain = max(problem.is_large * LEAST_GAIN_ON_ALL_ROWS, price / problem.repetition)

    def judge(rows: Indices, inliers: Mask, shapes: Sequence[Any]) -> tuple[Array, Mask, Sequence[Any]]:
        found = generator.hypothesise(problem.X[rows], problem.units, inliers, shapes)
        if problem.groups is not None:
            found = _by_group(found, problem.groups[rows])
        share = problem.weights[pool].sum() / len(rows) / problem.total_weight
        return *_best_slabs(found, costs[rows], share, least, problem.floor.min() ** 0.5), found.shapes

    try:
        with np.errstate(all="ignore"):
            gains, inliers, shapes = judge(first, _minimal_samples(problem, first, generator, rng), ())
            best, per_hypothesis = (-gains).argsort()[:_REFITTED], len(shapes) // len(gains)
            if not gains[best[0]] > 0:
                return None
            shapes = [shapes[i * per_hypothesis + j] for i in best for j in range(per_hypothesis)]
            inliers = np.hstack([inliers[best], np.zeros((len(best), len(pool) - len(first)), bool)])
            for _ in range(generator.policy.n_refits):
                gains, inliers, shapes = judge(pool, inliers, shapes)
                if not np.fmax.reduce(gains) > least_gain:
                    return None
    except (FitError, np.linalg.LinAlgError):
        return None
    winner = (-gains).argsort()[0]
    start = generator.start_from(shapes[winner * per_hypothesis :][:per_hypothesis])
    starts = {} if start is None else {problem.candidates.index(generator): start}
    return Consensus(pool[inliers[winner]], starts)


def _pool(problem: Problem, costs: Array, rng: np.random.Generator) -> Indices:
    """Points that are explained about as badly as a random bad one, and may lie near it, shuffled."""
    count = min(len(costs), problem.policy.sample_rows)
    worst = (-costs).argpartition(count - 1)[:count]
    rank = int(count * rng.random() ** 2)
    centre = worst[(-costs[worst]).argpartition(rank)[rank]]
    pool = worst[costs[worst] >= costs[centre] - _POOL_MARGIN]
    if problem.groups is not None:  # The rows of a group stay side by side.
        pool = problem.whole_groups(pool)
        return pool[rng.permutation(problem.groups.max() + 1)[problem.groups[pool]].argsort()]
    if problem.policy.is_local and rng.random() < 0.5 and len(pool) > _LEAST_POOL:
        size = int(_LEAST_POOL * (len(pool) / _LEAST_POOL) ** rng.random())
        distances = squared_distances(problem.X[pool] / problem.units, problem.X[centre] / problem.units)
        pool = pool[distances.argpartition(size - 1)[:size]]
    return rng.permutation(pool)


def _minimal_samples(problem: Problem, rows: Indices, generator: Candidate, rng: np.random.Generator) -> Mask:
    """A few of the rows for each hypothesis. Neighbours more often share a shape, but fix it less well."""
    g, sizes, n = generator.n_hypotheses, generator.minimal_sample_sizes, len(rows)
    picks = rng.integers(n, size=(g, _NEAR_DRAWS * sizes[-1]))
    if problem.groups is not None:  # Consecutive rows, which are mostly of one group.
        picks = (picks[:, :1] + np.arange(sizes[-1])) % n
    elif problem.policy.is_local:  # Every other sample favours the neighbours of its first point.
        points = (problem.X[rows] / problem.units)[picks[::2]]
        keys = np.sum((points - points[:, :1]) ** 2, axis=2) * rng.standard_exponential(points.shape[:2])
        picks[::2] = np.take_along_axis(picks[::2], keys.argsort(axis=1), axis=1)
    if generator.policy.needs_distinct_rows:
        picks = np.take_along_axis(picks, _is_repeat(picks).argsort(axis=1, kind="stable"), axis=1)
    is_taken = np.arange(sizes[-1]) < rng.integers(sizes.start, sizes.stop, (g, 1))
    inliers = np.zeros((g, n), bool)
    inliers[np.arange(g)[:, None], np.where(is_taken, picks[:, : sizes[-1]], picks[:, :1])] = True
    return inliers


def _is_repeat(picks: Indices) -> Mask:
    """Whether each entry has come earlier in its row."""
    keys = picks + (picks.max() + 1) * np.arange(len(picks))[:, None]
    first = np.empty(keys.max() + 1, np.intp)
    positions = np.arange(keys.size)
    first[keys.ravel()[::-1]] = positions[::-1]
    return first[keys] != positions.reshape(keys.shape)  # type: ignore[no-any-return]


def _by_group(found: Hypotheses, groups: Indices) -> Hypotheses:
    """The rows of a group are on a shape together, or not at all."""
    numbers = np.unique(groups, return_inverse=True)[1]
    means = sum_by_group(found.distances**2, numbers) / np.bincount(numbers)
    return found._replace(distances=np.sqrt(means)[:, numbers])


def _best_slabs(
    found: Hypotheses, costs: Array, share: float, least: int, thinnest: float
) -> tuple[Array, Mask]:
    """For each shape, the gain in nats of the best slab about it, and which points that holds.

    Each point is this `share` of the data. The gain is that of finding so many where the model expects fewer.
    """
    n = len(costs)
    thinnest *= math.exp(-np.max(found.log_unit) / (found.n_across + found.n_along))
    exponents = np.arange(math.log(n / least, _SLAB_GROWTH) + 1)
    counts = np.minimum(least * _SLAB_GROWTH**exponents, n).astype(np.intp)
    distances = (found.distances / thinnest).astype(np.float32)
    widths = np.sort(distances, axis=1)[:, counts - 1]
    slabs = distances[:, None] <= widths[:, :, None]

    # One product gives each slab's mean cost, and the moments of where its points lie.
    places = found.places - found.places.mean(axis=0)
    columns = [np.ones(n), np.fmin(costs, 1e3) - found.log_unit, np.sum(places**2, axis=1), *places.T]
    sums = slabs.reshape(-1, n).astype(np.float32) @ np.array(columns, np.float32).T
    means = (sums[:, 1:] / sums[:, :1]).reshape(*widths.shape, -1)
    mean_cost, mean_square, mean_place = means[..., 0], means[..., 1], means[..., 2:]

    # As a cluster, a slab would be even across the shape and normal along it.
    entropies = found.n_across * (np.log(np.maximum(widths, 1)) + math.log(2 * thinnest))
    if found.n_along:
        variance = np.maximum(mean_square - np.sum(mean_place**2, axis=2), 1e-5 * mean_square)
        entropies += found.n_along / 2 * np.log(2 * math.pi * math.e * variance / found.n_along)
    log_density_ratio = np.fmin(np.fmax(np.log(counts * share) - entropies + mean_cost, 0), 50)
    # Poisson's likelihood ratio. The minimal sample, about half of the least count, is there by design.
    gains = (counts - least / 2) * (log_density_ratio - 1 + np.exp(-log_density_ratio))
    best = np.arange(len(gains)), gains.argmax(axis=1)
    return gains[best], slabs[best]

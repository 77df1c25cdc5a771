"""Seeds from minimal samples: many shapes through a few points each, judged by what they would explain."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from afcec._arrays import Array, Indices, Mask, sum_by_group
from afcec.engine import settings
from afcec.engine.candidates import Candidate
from afcec.engine.candidates.sketches import Sketches
from afcec.engine.problem import Problem
from afcec.engine.search.seeding import squared_distances
from afcec.family import FitError


def sketched_rows(
    problem: Problem, among: Indices, surprise: Array, rng: np.random.Generator
) -> Indices | None:
    """The points along the most promising shape, among some whose `surprise` is high."""
    sketcher = problem.sketchers[rng.integers(len(problem.sketchers))]
    pool = _pool(problem, among, surprise[among], rng)
    n, least = min(len(pool), settings.SKETCH_ROWS), sketcher.min_size + sketcher.sketch_sizes[0]
    if n <= least:
        return None
    inliers = _minimal_samples(problem, pool[:n], sketcher, rng)
    is_large = len(problem.X) > 2 * settings.SAMPLE_ROWS
    shapes: Sequence[Any] = ()
    # The best few are refitted to their own points, and shown the whole pool.
    for keep, rows in (settings.REFINED_SKETCHES, pool[:n]), (1, pool):
        inliers = np.hstack([inliers, np.zeros((len(inliers), len(rows) - n), bool)])
        share = problem.weights[pool].sum() / len(rows) / problem.total_weight
        try:
            with np.errstate(all="ignore"):
                found = sketcher.sketch(problem.X[rows], problem.units, inliers, shapes)
                found = _by_group(found, None if problem.groups is None else problem.groups[rows])
                gains, inliers = _best_slabs(found, surprise[rows], share, least, problem.floor.min() ** 0.5)
        except (FitError, np.linalg.LinAlgError):
            return None
        best, r = (-gains).argsort()[:keep], len(found.shapes) // len(gains)
        if not gains[best[0]] > (settings.WORTH_A_LARGE_TRIAL if is_large and keep == 1 else 0):
            return None
        inliers, shapes = inliers[best], [found.shapes[i * r + j] for i in best for j in range(r)]
    return pool[inliers[0]]  # type: ignore[no-any-return]


def _pool(problem: Problem, among: Indices, surprise: Array, rng: np.random.Generator) -> Indices:
    """Points that are explained about as badly as a random bad one, and lie near it. They are shuffled."""
    rank = int(len(surprise) * rng.random() ** 2)
    centre = (-surprise).argpartition(rank)[rank]
    pool, centre = among[surprise >= surprise[centre] - settings.POOL_MARGIN], among[centre]
    if problem.groups is not None:
        pool = problem.whole_groups(pool)
        return pool[rng.permutation(problem.groups.max() + 1)[problem.groups[pool]].argsort()]
    if not problem.is_conditional and rng.random() < 0.5 and len(pool) > settings.LEAST_POOL:
        size = int(settings.LEAST_POOL * (len(pool) / settings.LEAST_POOL) ** rng.random())
        points = problem.X[pool] / problem.units
        pool = pool[
            squared_distances(points, problem.X[centre] / problem.units).argpartition(size - 1)[:size]
        ]
    return rng.permutation(pool)


def _minimal_samples(problem: Problem, rows: Indices, sketcher: Candidate, rng: np.random.Generator) -> Mask:
    """A few of the rows for each sketch. Neighbours more often share a shape, but fix it less well."""
    g, n, most = (
        settings.SKETCHES if sketcher.layout else settings.SLOW_SKETCHES,
        len(rows),
        sketcher.sketch_sizes[-1],
    )
    picks = rng.integers(n, size=(g, settings.NEAR_DRAWS * most))
    if problem.groups is not None:  # The rows of a group lie side by side.
        picks = (picks[:, :1] + np.arange(most)) % n
    elif not problem.is_conditional:
        points = (problem.X[rows] / problem.units)[picks[::2]]
        keys = np.sum((points - points[:, :1]) ** 2, axis=2) * rng.standard_exponential(points.shape[:2])
        picks[::2] = np.take_along_axis(picks[::2], keys.argsort(axis=1), axis=1)
    is_taken = np.arange(most) < rng.integers(sketcher.sketch_sizes[0], most + 1, (g, 1))
    inliers = np.zeros((g, n), bool)
    inliers[np.arange(g)[:, None], np.where(is_taken, picks[:, :most], picks[:, :1])] = True
    return inliers


def _by_group(found: Sketches, groups: Indices | None) -> Sketches:
    """The rows of a group are on a shape together, or not at all."""
    if groups is None:
        return found
    numbers = np.unique(groups, return_inverse=True)[1]
    means = sum_by_group(found.distances**2, numbers) / np.bincount(numbers)
    return found._replace(distances=np.sqrt(means)[:, numbers])


def _best_slabs(
    found: Sketches, surprise: Array, share: float, least: int, thinnest: float
) -> tuple[Array, Mask]:
    """For each sketch, the gain in nats of the best slab about it, and which points that holds.

    Each point is this `share` of the data. The gain is that of finding so many where the model expects fewer.
    """
    n, growth = len(surprise), settings.SLAB_GROWTH
    thinnest *= math.exp(-np.max(found.log_unit) / (found.n_across + found.n_along))
    counts = np.minimum(least * growth ** np.arange(math.log(n / least, growth) + 1), n).astype(np.intp)
    distances = (found.distances / thinnest).astype(np.float32)
    widths = np.sort(distances, axis=1)[:, counts - 1]
    slabs = distances[:, None] <= widths[:, :, None]
    places = found.places - found.places.mean(axis=0)
    facts = [np.ones(n), np.fmin(surprise, 1e3) - found.log_unit, np.sum(places**2, axis=1), *places.T]
    sums = slabs.reshape(-1, n).astype(np.float32) @ np.array(facts, np.float32).T
    means = (sums[:, 1:] / sums[:, :1]).reshape(*widths.shape, -1)
    entropies = found.n_across * (np.log(np.maximum(widths, 1)) + math.log(2 * thinnest))
    if found.n_along:
        spread = np.maximum(means[..., 1] - np.sum(means[..., 2:] ** 2, axis=2), 1e-5 * means[..., 1])
        entropies += found.n_along / 2 * np.log(2 * math.pi * math.e * spread / found.n_along)
    # The logarithm of how many times denser a slab is than the model. Half of the least are there by design.
    excess = np.fmin(np.fmax(np.log(counts * share) - entropies + means[..., 0], 0), 50)
    gains = (counts - least / 2) * (excess - 1 + np.exp(-excess))
    best = np.arange(len(gains)), gains.argmax(axis=1)
    return gains[best], slabs[best]

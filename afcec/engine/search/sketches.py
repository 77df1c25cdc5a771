"""Seeds from minimal samples: many curves through a few points each, judged by what they would explain."""

from __future__ import annotations

import numpy as np

from afcec._arrays import Array, Indices, log_sum, sum_by_group
from afcec.engine import settings
from afcec.engine.candidates.regression import Fitter
from afcec.engine.storage.curves import CurvePartition


def best_slabs(
    distances: Array, surprise: Array, share: float, spent: int, least: int
) -> tuple[Array, Array]:
    """For each of g curves, the gain in nats of the best slab about it, and that slab's half width.

    `distances` (g, n) are the points' from each curve, and `surprise` (n,) is minus their log-density so far.
    Each point is this `share` of the data. A slab holds at least `least` points, of which the curve has been
    made to pass through `spent`. The gain is that of finding so many points where the model expects fewer.
    """
    order, counts = distances.argsort(axis=1), np.arange(1, distances.shape[1] + 1)
    widths = np.take_along_axis(distances, order, axis=1)
    excess = np.log(counts * share / (2 * widths)) + surprise[order].cumsum(axis=1) / counts
    excess = np.fmax(excess, 0)  # The logarithm of how many times denser the slab is than the model.
    gains = (counts - spent) * (excess - 1 + np.exp(-excess))
    gains[:, : min(least, len(counts)) - 1] = -1
    best = np.arange(len(gains)), gains.argmax(axis=1)
    return gains[best], widths[best]


def plant_sketch(trial: CurvePartition, rng: np.random.Generator) -> bool:
    """Add a cluster along the most promising curve. Returns whether there was one."""
    problem, whole = trial.problem, trial.fitters[rng.integers(len(trial.fitters))]
    units = whole.law.units(np.zeros((1, whole.law.n_parameters)), whole.y[None]) * np.ones(whole.y.shape)
    surprise = np.minimum(-log_sum(trial._log_joint()[1]) - np.log(units).sum(axis=-2).ravel(), 1e3)
    spent, least = whole.candidate.n_coefficients, whole.candidate.min_size + whole.candidate.n_coefficients
    size = max(int(len(surprise) * settings.LEAST_POOL ** rng.random()), 4 * least)
    pool = (-surprise).argsort()[:size]
    rows = rng.permutation(pool)[: settings.SKETCH_ROWS]
    if problem.groups is not None:
        rows = np.flatnonzero(
            np.isin(
                problem.groups,
                problem.groups[rows[: max(len(rows) * problem.groups.max() // len(surprise), 4)]],
            )
        )
        rows = rng.permutation(rows)[: 4 * settings.SKETCH_ROWS]
    if len(rows) < least:
        return False

    def distances(values: Array, rows: Indices | slice) -> Array:
        errors = (whole.y[:, rows] - values.reshape(-1, len(whole.y), values.shape[-1])) / units[..., rows]
        squares = np.fmin((errors**2).sum(axis=1), np.inf)
        if problem.groups is not None:
            numbers = np.unique(problem.groups[rows], return_inverse=True)[1]
            squares = (sum_by_group(squares, numbers) / np.bincount(numbers))[:, numbers]
        return np.sqrt(squares + (whole.law.least[0] / units[..., rows].max()) ** 2)  # type: ignore[no-any-return]

    with np.errstate(all="ignore"):
        part, r = Fitter(whole.candidate, problem.X[rows]), len(whole.y)
        number = trial.fitters.index(whole)
        starts = [c for slot in trial.clusters() if (c := trial._clusters[slot].curves.get(number))]
        if not starts or (not whole.candidate.family.has_fixed_span and rng.random() < 0.5):
            starts += [c for c in [part.fresh(np.ones(len(rows)))] if c] * max(len(starts), 1)
        if not starts:
            return False
        chosen = [starts[i] for i in rng.integers(len(starts), size=settings.SKETCHES)]
        functions = [f for curve in chosen for f in curve.functions]
        keys = rng.random((len(chosen), len(rows)))
        if problem.groups is not None:
            keys += rng.integers(1000, size=(len(chosen), problem.groups.max() + 1))[:, problem.groups[rows]]
        inliers = keys <= np.partition(keys, spent - 1, axis=1)[:, spent - 1, None]
        weights, share = 1 / units[..., rows].reshape(r, -1) ** 2, len(pool) / len(rows) / len(surprise)
        for keep in settings.REFINED_SKETCHES, settings.REFINED_SKETCHES, 1:
            targets = np.tile(part.y, (len(inliers), 1))
            claims = (inliers[:, None] * weights).reshape(targets.shape)
            functions, values = part.batch.refit(functions, targets, claims, settings.NEW_STEPS)
            apart = distances(values, rows)
            gains, widths = best_slabs(apart, surprise[rows], share, spent, least)
            best = (-gains).argsort()[:keep]
            inliers = apart[best] <= widths[best, None]
            functions = [f for i in best for f in functions[i * r : (i + 1) * r]]
        if not gains[best[0]] > 0:
            return False
        curve = whole.curve(functions, starts[0].scatter)
        members = np.flatnonzero(distances(curve.values, slice(None))[0] <= widths[best[0]])
        if not 0 < len(members) < len(surprise) + problem.n_background:
            return False
        claims = np.bincount(members, problem.weights[members], len(surprise)).astype(np.float64)
        trial.plant(members, whole, whole.through(functions, curve.scatter, claims))
    return True

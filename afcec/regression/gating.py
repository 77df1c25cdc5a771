"""Curves whose shares depend on x: where they start, and the one flexible curve that they must beat."""

from collections.abc import Iterator
from functools import partial
from typing import cast

import attrs
import numpy as np

from afcec._arrays import Array, Labels, finite, spread_evenly
from afcec.engine.problem import Problem
from afcec.engine.seeding import nearest_centre, spread_centres, starting_slots
from afcec.family import FittedFunction, FunctionFamily
from afcec.family.links import Linked
from afcec.regression.candidate import Regression

# The counts of clusters that a start may have, the rows that judge it, and its rounds of k-means.
_COUNTS, _ROWS, _ROUNDS = (2, 3, 5, 8), 400, 3
# The flexible curve takes the best of these numbers of knots in each column.
_KNOTS = 0, 2, 5, 12, 30


@np.errstate(all="ignore")
def joint_start(problem: Problem, counts: range, loss: float) -> Labels | None:
    """Blobs of x and y together, if a line through each would lose less than this, in nats a point."""
    points, r = problem.X[:, : len(problem.feature_names)], cast(Regression, problem.simplest).n_responses
    units = points.std(axis=0) + 1e-300
    points = (points - points.mean(axis=0)) / units
    sample, rng = points[spread_evenly(len(points), _ROWS)], np.random.default_rng(0)
    price = problem.penalty(problem.simplest.n_parameters) / problem.total_weight
    tried = [count for count in sorted({counts[0], *_COUNTS}) if count in counts]
    best, seeds = None, spread_centres(sample, np.ones(len(sample)), tried[-1], rng)
    for count in tried:
        centres = seeds[:count]
        for _ in range(_ROUNDS):
            is_member = nearest_centre(sample, centres) == np.arange(count)[:, None]
            sizes = np.maximum(is_member.sum(axis=1), 1)
            centres = is_member @ sample / sizes[:, None]
        offsets = (sample - centres[:, None]) * is_member[..., None]
        covariances = offsets.mT @ offsets / sizes[:, None, None] + 1e-9 * np.eye(points.shape[1])
        log_scales = np.log(np.linalg.cholesky(covariances).diagonal(axis1=1, axis2=2)[:, -r:] * units[-r:])
        entropies = np.sum(log_scales + np.log(2 * np.pi * np.e) / 2, axis=1)
        own = np.average(entropies, weights=sizes * (sizes >= problem.min_points) + 1e-9) + count * price
        if own < loss:
            best, loss = centres, own
    return None if best is None else starting_slots(nearest_centre(points, best), problem.n_background)


def flexible(problem: Problem) -> Problem:
    """The problem of one curve under the same errors, which is the family's own plus a cubic spline."""
    kind = cast(Regression, problem.simplest)
    U, y = problem.X[:, : kind.pilot.n_axes], problem.X[:, kind.pilot.n_axes]

    def candidates() -> Iterator[Regression]:
        for count in _KNOTS:
            knots = np.quantile(U, np.linspace(0, 1, count + 2), axis=0)
            family = FunctionFamily.from_basis(
                partial(_spline_basis, pilot=kind.pilot, knots=knots), "spline"
            )
            family = attrs.evolve(kind.family, linear=family) if isinstance(kind.family, Linked) else family
            yield Regression(family, kind.errors, family.fit(U, y), kind.feature_names, kind.censored_length)

    return attrs.evolve(problem, candidates=tuple(candidates()), n_tied=0, free_parameters=0)


def _spline_basis(U: Array, pilot: FittedFunction, knots: Array) -> Array:
    offsets = (U - knots[:-1, None]) / (knots[-1] - knots[0] + 1e-300)
    return np.column_stack([finite(pilot(U)), offsets[0], offsets[0] ** 2, *offsets.clip(0) ** 3])

"""What known labels ask of a fit, and the labels and the order that its clusters get."""

from collections.abc import Iterator

import attrs
import numpy as np

from afcec._arrays import Indices, spread_evenly
from afcec._notes import Note
from afcec.density import Mixture
from afcec.engine.problem import Problem
from afcec.engine.seeding import starting_slots
from afcec.engine.steps.descent import Strategy
from afcec.estimators import noise
from afcec.regression.rows import Rows


def count_of(rows: Rows, given: int | None, most: int | None) -> int | None:
    """The number of curves, or None if it is to be found. The arguments are the user's."""
    n_classes = len(rows.class_names)
    for name, limit in ("n_clusters", given), ("max_clusters", most):
        if limit is not None and limit < n_classes:
            raise ValueError(f"The labels name {n_classes} curves, but {name} is {limit}.")
    if rows.is_labelled and (given or 0) > n_classes:
        raise ValueError(
            f"n_clusters is {given}, but the labels put every row on one of {n_classes} curve(s). "
            "Give the label -1 to the rows that are to be clustered."
        )
    return n_classes if rows.is_labelled else given


def with_labels(rows: Rows, problem: Problem) -> Problem:
    """The problem in which labelled rows stay where they are."""
    if rows.classes is None:
        return problem
    problem = attrs.evolve(problem, known=rows.slots(problem.n_background))
    if not rows.is_labelled:
        return problem
    return attrs.evolve(problem, requested_min_size=0, free_parameters=problem.simplest.n_parameters)


def on_unlabelled(rows: Rows) -> Iterator[Note]:
    """How many rows were left to the fit, since -1 may have been meant as a name."""
    if rows.classes is not None and not rows.is_labelled:
        n_free, n_rows = np.count_nonzero(rows.classes < 0), len(rows.classes)
        text = f"{n_free} of the {n_rows} rows have no label, or the label -1, and were clustered."
        yield Note("unlabelled", text, warns=False)


def from_labels(strategy: Strategy, problem: Problem) -> Strategy:
    """Start from the labelled rows, and search only if there may be further curves."""
    assert problem.known is not None
    if strategy.has_given_start:
        raise ValueError("labels cannot be combined with an array for init: the fit starts from the labels.")
    n_classes = problem.known.max() + 1 - problem.n_background
    unlabelled = starting_slots(np.zeros(len(problem.X), np.int32), problem.n_background)
    starts = np.where(problem.known < 0, unlabelled, problem.known)
    most = n_classes if problem.known.min() >= 0 else strategy.max_clusters
    n_moves = 0 if most == n_classes else strategy.n_moves
    return attrs.evolve(strategy, starts=starts, max_clusters=most, n_moves=n_moves)


def drawn_labels(mixture: Mixture, problem: Problem) -> Indices:
    """Drawn by the responsibilities, since the likeliest would cut off residuals where curves overlap."""
    if problem.known is not None and problem.known.min() >= 0:
        return problem.known - mixture.n_background
    shares = mixture.responsibilities(problem.X, problem.weights, problem.groups, problem.known)
    chances = np.random.default_rng(0).random(len(problem.X))
    chances = chances if problem.groups is None else chances[problem.groups]
    return noise.as_labels(mixture, (shares.cumsum(axis=0)[:-1] < chances).sum(axis=0))


def order_of(mixture: Mixture, problem: Problem) -> Indices:
    """The order in which users see the components.

    After any noise and any labelled curves, the largest comes first. Of two that hold equally many points,
    the one with the lower curve does.
    """
    first = mixture.n_background if problem.known is None else problem.known.max() + 1
    if len(mixture.weights) <= first + 1:
        return np.arange(len(mixture.weights))
    some_rows = problem.X[spread_evenly(len(problem.X), 1000)]
    shares = mixture.responsibilities(problem.X, problem.weights, problem.groups, problem.known)
    sizes = np.bincount(shares.argmax(axis=0), problem.weights, len(mixture.weights))[first:]
    heights = [-np.nanmedian(curve.residuals(some_rows)[:, 0]) for curve in mixture.components[first:]]
    return np.append(np.arange(first), first + np.lexsort(np.array([heights, -sizes.round(6)])))

"""What is known of the rows' clusters before a fit: which stay together, and which have labels."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from afcec._arrays import Indices, spread_evenly
from afcec._frames import as_pandas
from afcec.density import Mixture
from afcec.engine.problem import Problem
from afcec.engine.seeding import starting_slots
from afcec.engine.steps.descent import Strategy
from afcec.estimators import noise


@attrs.frozen(eq=False)
class Memberships:
    """For each row, the number of its group, and that of its class or -1. Either may be absent."""

    groups: Indices | None = None
    group_names: tuple[Any, ...] = ()
    classes: Indices | None = None
    class_names: tuple[Any, ...] = ()

    @classmethod
    def read(cls, n_rows: int, groups: Any, labels: Any = None) -> Memberships:
        """From a user's arguments. A label on one row of a group holds for all of it."""
        numbers, group_names = (None, ()) if groups is None else _groups(groups, n_rows)
        classes, class_names = (None, ()) if labels is None else _classes(labels, n_rows)
        if numbers is not None and classes is not None:
            of_group = np.full(len(group_names), -1)
            np.maximum.at(of_group, numbers, classes)
            if (disagrees := (classes >= 0) & (classes != of_group[numbers])).any():
                row = disagrees.argmax()
                raise ValueError(
                    f"The group {group_names[numbers[row]]!r} has two labels, {class_names[classes[row]]!r} "
                    f"and {class_names[of_group[numbers[row]]]!r}, but a group stays on one curve. "
                    "Make a group of its rows under each label."
                )
            classes = of_group[numbers]
        return cls(numbers, group_names, classes, class_names)

    @property
    def is_empty(self) -> bool:
        """Whether nothing is known."""
        return self.groups is None and self.classes is None

    @property
    def is_complete(self) -> bool:
        """Whether every row has a label."""
        return self.classes is not None and bool(self.classes.min() >= 0)

    def count(self, given: int | None, most: int | None) -> int | None:
        """The number of curves, or None if it is to be found. The arguments are the user's."""
        n_classes = len(self.class_names)
        for name, limit in ("n_clusters", given), ("max_clusters", most):
            if limit is not None and limit < n_classes:
                raise ValueError(f"The labels name {n_classes} curves, but {name} is {limit}.")
        if self.is_complete and (given or 0) > n_classes:
            raise ValueError(
                f"n_clusters is {given}, but the labels put every row on one of {n_classes} curve(s). "
                "Give the label -1 to the rows that are to be clustered."
            )
        return n_classes if self.is_complete else given

    def imposed_on(self, problem: Problem) -> Problem:
        """The problem in which labelled rows stay where they are."""
        if self.classes is None:
            return problem
        problem = attrs.evolve(problem, known=self.slots(problem.n_background))
        if not self.is_complete:
            return problem
        return attrs.evolve(problem, requested_min_size=0, free_parameters=problem.simplest.n_parameters)

    def notes(self) -> Iterator[str]:
        """How many rows were left to the fit, since -1 may have been meant as a name."""
        if self.classes is not None and not self.is_complete:
            n_free, n_rows = np.count_nonzero(self.classes < 0), len(self.classes)
            yield f"{n_free} of the {n_rows} rows have no label, or the label -1, and were clustered."

    def slots(self, n_background: int) -> Indices | None:
        """As `Problem.known` has them."""
        return None if self.classes is None else np.where(self.classes < 0, -1, self.classes + n_background)

    def take(self, rows: Any) -> Memberships:
        """Those of some rows, with the groups numbered afresh."""
        taken = attrs.evolve(self, classes=None if self.classes is None else self.classes[rows])
        if self.groups is None:
            return taken
        kept, numbers = np.unique(self.groups[rows], return_inverse=True)
        return attrs.evolve(taken, groups=numbers, group_names=tuple(self.group_names[i] for i in kept))


def _column(name: str, given: Any, n_rows: int) -> NDArray[Any]:
    given = as_pandas(given)
    column = np.asarray(given, None if hasattr(given, "dtype") else object)
    column = column[:, 0] if column.shape[1:] == (1,) else column
    if column.shape != (n_rows,):
        raise ValueError(f"{name} must have shape ({n_rows},), one name or number a row; got {column.shape}.")
    return column


def _groups(groups: Any, n_rows: int) -> tuple[Indices, tuple[Any, ...]]:
    import pandas as pd

    numbers, names = pd.factorize(_column("groups", groups, n_rows))
    if numbers.min() < 0:
        raise ValueError(
            f"groups has a missing value, first at row {numbers.argmin()}. Give that row a group, or drop it."
        )
    return numbers, _plain(names)


def _classes(labels: Any, n_rows: int) -> tuple[Indices | None, tuple[Any, ...]]:
    """In sorted order, so that the labels 0, 1, ... are the clusters' own numbers."""
    import pandas as pd

    numbers, found = pd.factorize(_column("labels", labels, n_rows))
    found = [int(name) if isinstance(name, float) and name.is_integer() else name for name in _plain(found)]
    names = sorted(set(found) - {-1, ""}, key=lambda name: (isinstance(name, str), name))
    places = {name: place for place, name in enumerate(names)}
    classes = np.array([*(places.get(name, -1) for name in found), -1])[numbers]
    return (classes if names else None), tuple(names)


def _plain(names: Iterable[Any]) -> tuple[Any, ...]:
    """As numbers or text, which a model file can hold."""
    items = (
        name.item() if isinstance(name, np.generic) and name.dtype.kind in "biufU" else name for name in names
    )
    return tuple(name if isinstance(name, int | float | str) else str(name) for name in items)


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
    some_rows = problem.X[spread_evenly(len(problem.X), 1000)]
    shares = mixture.responsibilities(problem.X, problem.weights, problem.groups, problem.known)
    sizes = np.bincount(shares.argmax(axis=0), problem.weights, len(mixture.weights))[first:]
    heights = [-np.nanmedian(curve.residuals(some_rows)[:, 0]) for curve in mixture.components[first:]]
    return np.append(np.arange(first), first + np.lexsort(np.array([heights, -sizes.round(6)])))

"""Listing the candidates for AfCEC's options."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from itertools import chain, combinations, groupby

from afcec._arrays import Array, default_names
from afcec.density import ManifoldFamily
from afcec.engine.candidates.base import Candidate
from afcec.engine.candidates.bent import Bent
from afcec.engine.candidates.greedy import Greedy
from afcec.engine.candidates.implicit import Implicit
from afcec.engine.candidates.manifold import Manifold
from afcec.engine.candidates.tilted import Tilted
from afcec.family import Family, FitError, FunctionFamily
from afcec.family.precision import OriginError
from afcec.implicit import DistanceFamily

# Every choice of axes is tried if there are no more than this, or no more than columns.
MOST_SUBSETS = 64


def list_candidates(
    X: Array,
    names: Sequence[str] | None,
    families: Sequence[Family],
    dims: range,
    pinned: tuple[int, ...],
    rotate: bool,
) -> list[Candidate]:
    """The ways to model a cluster as a manifold of one of these dimensions, the simplest first.

    The `pinned` axes are dependent in all of them.
    """
    d = X.shape[1]
    groups: list[Sequence[Candidate]] = []
    manifolds: list[Candidate] = []
    for family in families:
        if isinstance(family, ManifoldFamily):
            try:
                kind = Implicit if type(family).fit is DistanceFamily.fit else Manifold
                manifolds.append(kind.on(X, family.for_columns(d, names)))
            except FitError as refusal:
                raise ValueError(f"The family {family.name!r} does not suit this data. {refusal}") from None
            continue
        assert isinstance(family, FunctionFamily)
        dependent = _with_own_axis(family, names, d, pinned, dims[0])
        # The last columns first, so that a tie gives the familiar y = f(x).
        free = tuple(axis for axis in reversed(range(d)) if axis not in dependent)
        sizes = [q for q in dims if q <= len(free)]
        if sum(math.comb(len(free), q) for q in sizes) > max(MOST_SUBSETS, d):
            windows = [free[:start] + free[start + dims[0] :] for start in range(len(free) - dims[0] + 1)]
            groups.append([Greedy(_usable(X, None, family, dependent, windows)[0], sizes[-1], d, free)])
        else:
            subsets = [axes for q in sizes for axes in combinations(free, len(free) - q)]
            usable = _usable(X, names, family, dependent, subsets)
            groups += [list(same) for _, same in groupby(usable, lambda bent: len(bent.dependent_axes))]
    if rotate and d > 1:
        groups = [[Tilted(tuple(group), d)] for group in groups]
    return sorted(chain(*groups, manifolds), key=lambda candidate: candidate.n_parameters)


def _with_own_axis(
    family: FunctionFamily, names: Sequence[str] | None, d: int, pinned: tuple[int, ...], n_explanatory: int
) -> tuple[int, ...]:
    """The pinned axes, and the column that the family itself predicts, if it names one."""
    positions = {name: axis for axis, name in enumerate(default_names(d) if names is None else names)}
    if names is None:
        positions["y"] = d - 1
    axis = positions.get(family.dependent_column)  # type: ignore[arg-type]
    if axis is None or axis in pinned:
        return pinned
    if d - len(pinned) > n_explanatory:
        return (*pinned, axis)
    warnings.warn(
        f"{family!r} predicts {family.dependent_column!r}, but dependent_axis names another column, "
        "which is used instead.",
        stacklevel=2,
    )
    return pinned


def _usable(
    X: Array,
    names: Sequence[str] | None,
    family: FunctionFamily,
    pinned: tuple[int, ...],
    subsets: Sequence[tuple[int, ...]],
) -> list[Bent]:
    """A candidate for each set of further dependent axes that the family can serve. There must be one."""
    usable, refusals = [], []
    for axes in subsets:
        try:
            usable.append(Bent.on(X, family, sorted([*pinned, *axes]), names))
        except FitError as refusal:
            refusals.append(refusal)
    if not usable:
        raise ValueError(
            f"The family {family.name!r} does not suit this data, whichever axis is dependent. {refusals[0]}"
        )
    if overflow := next((refusal for refusal in refusals if isinstance(refusal, OriginError)), None):
        warnings.warn(f"Not every column could be tried as the dependent one. {overflow}", stacklevel=2)
    return usable

"""Listing the candidates for AfCEC's options."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import chain, combinations, groupby

from afcec._arrays import Array
from afcec.engine.candidates.base import Candidate
from afcec.engine.candidates.bent import Bent
from afcec.engine.candidates.greedy import Greedy
from afcec.engine.candidates.tilted import Tilted
from afcec.family import FitError, FunctionFamily

# Every choice of axes is tried if there are no more than this, or no more than columns.
MOST_SUBSETS = 64


def list_candidates(
    X: Array,
    names: Sequence[str] | None,
    families: Sequence[FunctionFamily],
    dims: range,
    pinned: tuple[int, ...],
    rotate: bool,
) -> list[Candidate]:
    """The ways to model a cluster as a manifold of one of these dimensions, the simplest first.

    The `pinned` axes are dependent in all of them.
    """
    d = X.shape[1]
    # The last columns first, so that a tie gives the familiar y = f(x).
    free = tuple(axis for axis in reversed(range(d)) if axis not in pinned)
    is_greedy = sum(math.comb(len(free), q) for q in dims) > max(MOST_SUBSETS, d)
    groups: list[Sequence[Candidate]] = []
    for family in families:
        if is_greedy:
            windows = [free[:start] + free[start + dims[0] :] for start in range(len(free) - dims[0] + 1)]
            groups.append([Greedy(_usable(X, None, family, pinned, windows)[0], dims[-1], d, free)])
        else:
            subsets = [axes for q in dims for axes in combinations(free, len(free) - q)]
            usable = _usable(X, names, family, pinned, subsets)
            groups += [list(same) for _, same in groupby(usable, lambda bent: len(bent.dependent_axes))]
    if rotate and d > 1:
        groups = [[Tilted(tuple(group), d)] for group in groups]
    return sorted(chain(*groups), key=lambda candidate: candidate.n_parameters)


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
    return usable

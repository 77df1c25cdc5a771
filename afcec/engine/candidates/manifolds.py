"""Listing the candidates for AfCEC's options."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations

from afcec._arrays import Array
from afcec.engine.candidates.base import Candidate
from afcec.engine.candidates.bent import Bent
from afcec.engine.candidates.greedy import Greedy
from afcec.engine.candidates.tilted import Tilted
from afcec.family import FunctionFamily

# Every choice of axes is tried if there are no more than this, or no more than columns.
MOST_SUBSETS = 64


def list_candidates(
    X: Array, families: Sequence[FunctionFamily], dims: range, pinned: tuple[int, ...], rotate: bool
) -> list[Candidate]:
    """The ways to model a cluster as a manifold of one of these dimensions, the simplest first.

    The `pinned` axes are dependent in all of them.
    """
    d = X.shape[1]
    # The last columns first, so that a tie gives the familiar y = f(x).
    free = [axis for axis in reversed(range(d)) if axis not in pinned]
    is_greedy = sum(math.comb(len(free), q) for q in dims) > max(MOST_SUBSETS, d)
    groups: list[list[Candidate | None]] = []
    for family in families:
        if is_greedy:
            groups.append([Greedy.on(X, family, dims, free)])
            continue
        for q in dims:
            others = combinations(free, len(free) - q)
            groups.append([Bent.on(X, family, sorted([*pinned, *axes])) for axes in others])
    upright = [tuple(filter(None, group)) for group in groups]
    candidates = [Tilted(group, d) for group in upright if group] if rotate and d > 1 else [*sum(upright, ())]
    return sorted(candidates, key=lambda candidate: candidate.n_parameters)

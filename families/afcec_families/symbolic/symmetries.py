"""Shapes that may give the same curve, so that a fit can report the one that people expect."""

from __future__ import annotations

from collections.abc import Collection
from functools import lru_cache
from itertools import combinations, product

import numpy as np
import sympy

from afcec_families._support import Array
from afcec_families.symbolic.analysis import Formula
from afcec_families.symbolic.guessing import PERIODIC

# Every pattern of signs is tried for this many parameters. More are changed one at a time.
_MOST_SIGNS = 6


def equivalents(formula: Formula, shape: Array, pinned: Collection[str]) -> Array:
    """Other signs, phases and orders. Positive values come first, and then those that ascend."""
    free = [i for i, parameter in enumerate(formula.shape) if parameter.name not in pinned]
    phases = [i for i in free if formula.shape[i] in _phases(formula)]
    signs = np.ones((2 ** len(free) if len(free) <= _MOST_SIGNS else len(free) + 1, len(shape)))
    if len(free) <= _MOST_SIGNS:
        signs[:, free] = list(product([1, -1], repeat=len(free)))
    else:
        signs[:, free] = 1 - 2 * np.eye(len(free) + 1, len(free))
    options = [signs * shape]
    for i in phases[:2]:
        options += [option + np.pi * (np.arange(len(shape)) == i) for option in options]
    for a, b in combinations(free[:_MOST_SIGNS], 2):
        options.append(shape[None].copy())
        options[-1][0, [a, b]] = shape[[b, a]]
    shapes = np.vstack(options)
    shapes[:, phases] = np.pi - (np.pi - shapes[:, phases]) % (2 * np.pi)
    if phases:  # For a phase whose bounds keep it positive.
        shapes = np.vstack([shapes, shapes])
        shapes[len(shapes) // 2 :, phases] %= 2 * np.pi
    negatives = (np.delete(shapes, phases, axis=1) < 0).sum(axis=1)
    return shapes[np.lexsort([*shapes.T[::-1], negatives])]


@lru_cache(maxsize=256)
def _phases(formula: Formula) -> set[sympy.Symbol]:
    """The parameters that are added to the argument of a periodic function."""
    terms = (t for wave in formula.expression.atoms(*PERIODIC) for t in sympy.Add.make_args(wave.args[0]))
    return {symbol for term in terms for symbol in (term, -term) if symbol.is_Symbol}

"""Shapes that may give the same curve, so that a fit can report the one that people expect."""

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


def folded(formula: Formula, X: Array, shape: Array, pinned: Collection[str]) -> Array:
    """With each frequency or period below Nyquist's limit, if the points lie on a grid."""
    shape, waves = shape.copy(), formula.expression.atoms(*PERIODIC)
    gaps = np.diff(np.unique(X)) if waves and X.shape[1] == 1 else np.zeros(0)
    if not len(gaps) or not np.allclose(gaps / gaps.min(), np.round(gaps / gaps.min()), 0, 1e-6):
        return shape
    for wave, i in product(sorted(waves, key=str), range(len(shape))):
        angle, doubled = formula.compile(wave.args[0]), shape * (1 + (np.arange(len(shape)) == i))
        step, other = (np.ptp(angle([X.min() + np.array([0, gaps.min()]), *own])) for own in (shape, doubled))
        if step > np.pi and abs(power := np.log2(other / step)) > 0.5 and formula.shape[i].name not in pinned:
            shape[i] *= (np.arccos(np.cos(step)) / step) ** (1 / power)
    return shape


@lru_cache(maxsize=256)
def _phases(formula: Formula) -> set[sympy.Symbol]:
    """The parameters that are added to the argument of a periodic function."""
    terms = (t for wave in formula.expression.atoms(*PERIODIC) for t in sympy.Add.make_args(wave.args[0]))
    return {symbol for term in terms for symbol in (term, -term) if symbol.is_Symbol}

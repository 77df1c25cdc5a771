"""Shapes that may give the same curve, so that a fit can report the one that people expect."""

from collections.abc import Collection
from functools import lru_cache
from itertools import combinations, product
from typing import Any

import numpy as np
import sympy

from afcec_families._support import Array
from afcec_families.symbolic.analysis import Formula

# Every pattern of signs is tried for this many parameters. More are changed one at a time.
_MOST_SIGNS = 6


def equivalents(formula: Formula, shape: Array, pinned: Collection[str]) -> Array:
    """Other signs, phases and orders. Positive values come first, and then those that ascend."""
    orders, signs, shifts, is_phase = _changes(formula, frozenset(pinned))
    shapes = shape[orders] * signs + shifts
    if formula.waves:  # The second form is for a phase whose bounds keep it positive.
        wrapped = np.pi - (np.pi - shapes) % (2 * np.pi)
        forms = wrapped, wrapped % (2 * np.pi)
        shapes = np.vstack([np.where(is_phase, phases, shapes) for phases in forms])
    return shapes[np.lexsort([*shapes.T[::-1], (shapes < 0) @ (1 - is_phase)])]  # type: ignore[no-any-return]


@lru_cache(maxsize=256)
def _changes(formula: Formula, pinned: frozenset[str]) -> tuple[Any, ...]:
    """Rows of an order, of signs and of shifts for the shape, and which of its parameters are phases."""
    terms = {term for wave in formula.waves for term in sympy.Add.make_args(wave.args[0])}
    free = [i for i, parameter in enumerate(formula.shape) if parameter.name not in pinned]
    is_phase = np.array([i in free and (p in terms or -p in terms) for i, p in enumerate(formula.shape)])
    places, (t, f) = np.arange(len(is_phase)), (len(is_phase), len(free))
    signs = np.ones((2**f if f <= _MOST_SIGNS else f + 1, t))
    signs[:, free] = list(product([1, -1], repeat=f)) if f <= _MOST_SIGNS else 1 - 2 * np.eye(f + 1, f)
    shifts = [np.zeros(t)]
    for i in places[is_phase][:2]:
        shifts += [shift + np.pi * (places == i) for shift in shifts]
    changes = [(places, own, shift) for shift in shifts for own in signs]
    for a, b in combinations(free[:_MOST_SIGNS], 2):
        changes.append((np.select([places == a, places == b], [b, a], places), np.ones(t), shifts[0]))
    return *map(np.array, zip(*changes, strict=True)), is_phase


def folded(formula: Formula, X: Array, shape: Array, pinned: Collection[str]) -> Array:
    """With each frequency or period below Nyquist's limit, if the points lie on a grid."""
    shape, waves = shape.copy(), formula.waves
    gaps = np.diff(np.unique(X)) if waves and X.shape[1] == 1 else np.zeros(0)
    if not len(gaps) or not np.allclose(gaps / gaps.min(), np.round(gaps / gaps.min()), 0, 1e-6):
        return shape
    for wave, i in product(waves, range(len(shape))):
        angle, doubled = formula.compile(wave.args[0]), shape * (1 + (np.arange(len(shape)) == i))
        step, other = (np.ptp(angle([X.min() + np.array([0, gaps.min()]), *own])) for own in (shape, doubled))
        if step > np.pi and abs(power := np.log2(other / step)) > 0.5 and formula.shape[i].name not in pinned:
            shape[i] *= (np.arccos(np.cos(step)) / step) ** (1 / power)
    return shape

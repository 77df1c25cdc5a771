"""Of the values that give one shape, those that a person would write."""

from collections.abc import Callable
from itertools import combinations, product

import numpy as np

from afcec._arrays import Array, Mask

# Every pattern of signs is tried for this many parameters. Of more, two at a time are changed.
_MOST_SIGNS = 10


def canonical(
    parameters: Array,
    are_same: Callable[[Array], Mask],
    is_angle: Mask,
    low: Array,
    high: Array,
    groups: Mask,
    n_turns: int = 2,
) -> Array:
    """With positive values where possible, and small angles. Each of the `groups` may change sign as one.

    The first angle is tried at so many turns, for a shape that is the same after a part of one.
    """
    t = len(parameters)
    options = parameters * _sign_patterns(t, groups)
    for angle, count in zip(np.eye(t)[is_angle], (n_turns, 2), strict=False):
        options = np.vstack([options + 2 * np.pi * i / count * angle for i in range(count)])
    lowest = np.where(np.isfinite(low), low, np.minimum(high - 2 * np.pi, -np.pi))
    options = np.where(is_angle, lowest + (options - lowest) % (2 * np.pi), options)
    options = options[are_same(options) & ((low <= options) & (options <= high)).all(axis=1)]
    keys = [np.abs(options[:, is_angle]).sum(axis=1), *(options[:, ~is_angle] < 0).T[::-1]]
    return options[np.lexsort(keys)[0]] if len(options) else parameters


def _sign_patterns(t: int, groups: Mask) -> Array:
    if t <= _MOST_SIGNS:
        return np.array(list(product([1.0, -1.0], repeat=t)))
    flips = 1 - 2 * np.vstack([np.zeros((2, t)), np.eye(t), groups])
    return np.array([first * second for first, second in combinations(flips, 2)])

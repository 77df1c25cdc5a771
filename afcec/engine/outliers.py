"""Points so far out that no cluster can take them in."""

import numpy as np

from afcec._arrays import Array, Mask, blocks, spread_evenly

Box = tuple[Array, Array]  # the lowest and the highest value in each column

# In widths of the bulk of the data.
FAR = 100

_SAMPLE = 4096
_FEWEST_ROWS = 20


def reach(X: Array, floor: Array, share: float) -> Box:
    """The box beyond which a point is a stray, if fewer than `share` of the rows may be strays.

    A stray is too lonely for a cluster of its own, and would stretch any other until that lost its
    points and was removed. Then it would do the same to the next.
    """
    ordered = np.sort(X[spread_evenly(len(X), _SAMPLE)], axis=0)
    if len(ordered) < _FEWEST_ROWS:
        return np.full(X.shape[1], -np.inf), np.full(X.shape[1], np.inf)
    trimmed = int(np.clip(np.ceil(share * len(ordered)) - 1, 1, len(ordered) // 10))
    low, high = ordered[trimmed], ordered[-1 - trimmed]
    margin = FAR * np.maximum(high - low, FAR * np.sqrt(floor))
    return low - margin, high + margin


def within(X: Array, box: Box) -> Mask:
    """Which rows lie in a box."""
    inside = np.ones(len(X), bool)
    if X.size and (X.min() < box[0].max() or X.max() > box[1].min()):
        for rows in blocks(len(X), 65_536):
            inside[rows] = ((X[rows] >= box[0]) & (X[rows] <= box[1])).all(axis=1)
    return inside

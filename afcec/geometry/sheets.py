"""Telling surfaces from curves by the points alone. A scanner samples a surface along lines."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from afcec._arrays import Array, Mask

# Wires side by side look like a sheet at one of these numbers of neighbours, but not at all three.
_SCALES = 16, 32, 128
# In variances: a sheet is at least this wide for its length, and at most this thick for its width.
_WIDE, _FLAT = 0.25, 0.1


def is_on_sheet(X: Array) -> Mask:
    """Which points in space have neighbours all round them in a plane."""
    if X.shape[1] != 3 or len(X) < _SCALES[-1]:
        return np.zeros(len(X), bool)
    neighbours = X[KDTree(X).query(X, _SCALES[-1])[1]]
    centred = (neighbours[:, :k] - neighbours[:, :k].mean(axis=1, keepdims=True) for k in _SCALES)
    thickness, width, length = np.linalg.eigvalsh([own.mT @ own for own in centred]).transpose(2, 0, 1)
    return (width > _WIDE * length).all(axis=0) & (thickness[1] < _FLAT * width[1])  # type: ignore[no-any-return]

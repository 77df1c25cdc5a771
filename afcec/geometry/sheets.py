"""Telling surfaces from curves by the points alone. A scanner samples a surface along lines."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from afcec._arrays import Array, Mask

# The neighbours that give a tangent plane, and so many that a few wires side by side are a strip among them.
_NEAR, _FAR = 32, 128
# In variances: a sheet is at least this wide for its length, and at most this thick for its width.
_WIDE, _FLAT = 0.25, 0.1


def is_on_sheet(X: Array) -> Mask:
    """Which points in space have neighbours all round them in a plane."""
    if X.shape[1] != 3 or len(X) < _FAR:
        return np.zeros(len(X), bool)
    neighbours = X[KDTree(X).query(X, _FAR)[1]]
    thickness, width, length = _principal_variances(neighbours[:, :_NEAR])
    _, far_width, far_length = _principal_variances(neighbours)
    return (thickness < _FLAT * width) & (width > _WIDE * length) & (far_width > _WIDE * far_length)  # type: ignore[no-any-return]


def _principal_variances(neighbours: Array) -> Array:
    centred = neighbours - neighbours.mean(axis=1, keepdims=True)
    return np.linalg.eigvalsh(centred.swapaxes(1, 2) @ centred).T  # type: ignore[return-value]

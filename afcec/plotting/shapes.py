"""The geometry to draw for a cluster: its curve, its surface and its contour."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from afcec._arrays import Array, spread_evenly
from afcec.density import Density

_SAMPLE = 3000


def _along(component: Density, own: Array) -> Array:
    along = component.to_standard(own[spread_evenly(len(own), _SAMPLE)])[:, : component.manifold_dim]
    return along[np.isfinite(along).all(axis=1)]


def on_manifold(component: Density, own: Array, steps: int) -> Array:
    """A grid on the curve or surface, of shape (steps, ..., d), with NaN away from its own points."""
    along, q, d = _along(component, own), component.manifold_dim, own.shape[1]
    if len(along) < 2:
        return np.full((*[steps] * q, d), np.nan)
    grid = np.stack(
        np.meshgrid(*np.linspace(along.min(axis=0), along.max(axis=0), steps).T), axis=-1
    ).reshape(-1, q)
    points = component.from_standard(np.pad(grid, [(0, 0), (0, d - q)]))
    # Standard coordinates have unit spread, so one reach suits every cluster. It widens for sparse ones.
    reach = max(0.2 * q, 4 / len(along) ** (1 / q))
    points[KDTree(along).query(grid)[0] > reach] = np.nan
    # Where the function is steep, a short step along it leads far from them.
    low, high = own.min(axis=0), own.max(axis=0)
    is_outside = (np.abs(points - (low + high) / 2) > 0.55 * (high - low)) & (high > low)
    points[is_outside.any(axis=1)] = np.nan
    return points.reshape(*[steps] * q, d)


def contour(component: Density, level: float) -> Array:
    """The closed line in the plane that holds this share of the cluster's probability."""
    angle = np.linspace(0, 2 * np.pi, 1200)
    return component.from_standard(
        np.sqrt(-2 * np.log1p(-level)) * np.column_stack([np.cos(angle), np.sin(angle)])
    )

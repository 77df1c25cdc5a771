"""The geometry to draw for a cluster: its curve, its surface and its contour."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from afcec._arrays import Array, spread_evenly
from afcec.density import Density
from afcec.density.base import MappedNormal

_SAMPLE = 3000
# The steps along a curve, across a surface, and across the grid on which a contour is traced.
_STEPS, _CONTOUR_STEPS = {1: 400, 2: 36}, 600


def manifold(component: Density, own: Array) -> Array | None:
    """A grid of shape (m, d) on a cluster's curve or (m, n, d) on its surface, or None if it has neither."""
    if not isinstance(component, MappedNormal):
        return component.mesh()
    return (
        _on_manifold(component, own, _STEPS[component.manifold_dim])
        if component.manifold_dim in _STEPS
        else None
    )


def _along(component: MappedNormal, own: Array) -> Array:
    along = component.to_standard(own[spread_evenly(len(own), _SAMPLE)])[:, : component.manifold_dim]
    return along[np.isfinite(along).all(axis=1)]


def _on_manifold(component: MappedNormal, own: Array, steps: int) -> Array:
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


def contours(component: Density, own: Array, level: float) -> list[Array]:
    """The closed lines in the plane that hold this share of a cluster's probability, or of its points."""
    if isinstance(component, MappedNormal):
        angle = np.linspace(0, 2 * np.pi, 1200)
        return [
            component.from_standard(
                np.sqrt(-2 * np.log1p(-level)) * np.column_stack([np.cos(angle), np.sin(angle)])
            )
        ]
    if len(own) < 2 or not np.ptp(own, axis=0).all():
        return []
    from contourpy import contour_generator

    margin = 0.25 * np.ptp(own, axis=0)
    x, y = np.meshgrid(*np.linspace(own.min(axis=0) - margin, own.max(axis=0) + margin, _CONTOUR_STEPS).T)
    with np.errstate(all="ignore"):
        height = np.quantile(
            component.log_density(own[spread_evenly(len(own), _SAMPLE)]), 1 - level, method="lower"
        )
        values = component.log_density(np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape)
    # A low rim closes the lines that would run off the grid.
    values = np.pad(np.fmax(values, height - 50)[1:-1, 1:-1], 1, constant_values=height - 50)
    return list(contour_generator(x, y, values).lines(height))  # type: ignore[arg-type]

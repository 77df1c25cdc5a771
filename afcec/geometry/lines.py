"""A curve as an ordered line of vertices, and the nearest points on curves and surfaces."""

from __future__ import annotations

from functools import cached_property

import attrs
import numpy as np

from afcec._arrays import Array
from afcec.density import Component, Density
from afcec.density.base import offers

VERTICES = 2000
# Where a cluster's extent is unknown, its line runs for this many deviations about their mean.
_ASSUMED_REACH = 2
_NEWTON_STEPS = 12


@attrs.frozen(eq=False)
class Line:
    """Vertices (m, d) in order. A closed line ends where it began."""

    vertices: Array

    @classmethod
    def of(cls, density: Density) -> Line | None:
        """A cluster's own curve, over the extent of its points, or None if it is not a curve."""
        if not isinstance(density, Component):
            mesh = density.mesh()
            is_one_line = mesh is not None and np.ndim(mesh) == 2 and np.isfinite(mesh).all()
            return cls(np.asarray(mesh, np.float64)) if is_one_line else None
        if density.manifold_dim != 1:
            return None
        ends = (
            density._explanatory.to_standard(density._extent)[:, 0] if density._extent is not None else None
        )
        standard = np.zeros((VERTICES, len(density.feature_names)))
        low, high = (-_ASSUMED_REACH, _ASSUMED_REACH) if ends is None else ends
        standard[:, 0] = np.linspace(low, high, VERTICES)
        vertices = density.from_standard(standard)
        vertices = vertices[(np.abs(vertices) < 1e150).all(axis=1)]
        return cls(vertices) if len(vertices) > 1 else None

    @cached_property
    def positions(self) -> Array:
        """The arc length at each vertex."""
        return np.append(0, np.linalg.norm(np.diff(self.vertices, axis=0), axis=1).cumsum())

    @property
    def length(self) -> float:
        """The arc length of the whole."""
        return float(self.positions[-1])

    def at(self, positions: Array) -> Array:
        """The points at some arc lengths."""
        return np.column_stack([np.interp(positions, self.positions, column) for column in self.vertices.T])

    def nearest(self, X: Array, units: Array) -> Array:
        """The arc length at which each point is closest, with each column divided by its unit."""
        from scipy.spatial import KDTree

        scaled = Line(self.vertices / units)
        stops = np.linspace(0, scaled.length, VERTICES)
        fine, X = scaled.at(stops), X / units
        closest, options = KDTree(fine).query(X)[1], []
        for first in (closest - 1).clip(0), closest.clip(max=VERTICES - 2):
            step, offsets = fine[first + 1] - fine[first], X - fine[first]
            share = (np.sum(offsets * step, axis=1) / (np.sum(step**2, axis=1) + 1e-300)).clip(0, 1)
            options.append(
                (np.sum((offsets - share[:, None] * step) ** 2, axis=1), stops[first] + share * stops[1])
            )
        (before, behind), (after, ahead) = options
        return np.interp(np.where(before < after, behind, ahead), scaled.positions, self.positions)  # type: ignore[no-any-return]


def feet_on(density: Density, X: Array, units: Array) -> Array:
    """The nearest points at which a cluster's residuals vanish, or NaN if it has none."""
    if not offers(density, "residuals"):
        return np.full(X.shape, np.nan)

    def residuals(points: Array) -> Array:
        return np.reshape(density.residuals(points), (len(X), -1))

    feet, size = X, float(np.abs(residuals(X) / units.max()).mean()) or 1.0
    step = 1e-4 * size + 1e-11 * np.abs(X / units).max()
    for number in range(_NEWTON_STEPS):
        here = residuals(feet)
        slopes = np.stack([residuals(feet + step * unit) - here for unit in np.diag(units)], axis=2) / step
        # The least move from the point itself that reaches the surface, as it is near the present foot.
        missing = here + np.einsum("nrd,nd->nr", slopes, (X - feet) / units)
        target = X - np.einsum("ndr,nr->nd", np.linalg.pinv(np.nan_to_num(slopes)), missing) * units
        feet = target if not number or number > _NEWTON_STEPS - 3 else (feet + target) / 2
    return feet

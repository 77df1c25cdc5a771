"""A curve as an ordered line of vertices, and the nearest points on curves and surfaces."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from afcec._arrays import Array, Indices
from afcec.density import Component, Density
from afcec.family.base import implements
from afcec.kernels.jit import kernel

VERTICES = 2000
# Where a cluster's extent is unknown, its line runs for this many deviations about their mean.
_ASSUMED_REACH = 2


class Projection(NamedTuple):
    """Where some points lie beside a line, which runs on straight past its ends."""

    positions: Array  # arc lengths
    squares: Array  # of the distances across; infinite for a point that is out of reach

    def of(self, rows: Indices) -> Projection:
        return Projection(self.positions[rows], self.squares[rows])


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
        low, high = -_ASSUMED_REACH, _ASSUMED_REACH
        if density._extent is not None:
            low, high = density._explanatory.to_standard(density._extent)[:, 0]
        standard = np.zeros((VERTICES, len(density.feature_names)))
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
        return float(self.positions[-1])

    def at(self, positions: Array) -> Array:
        """The points at some arc lengths."""
        return np.column_stack([np.interp(positions, self.positions, column) for column in self.vertices.T])

    @cached_property
    def is_closed(self) -> bool:
        return bool((self.vertices[0] == self.vertices[-1]).all())

    def tangents_at(self, positions: Array) -> Array:
        """The unit vectors along it at some arc lengths."""
        segments = self.positions[1:-1].searchsorted(positions)
        chords = self.vertices[segments + 1] - self.vertices[segments]
        return chords / np.linalg.norm(chords, axis=1, keepdims=True).clip(1e-300)  # type: ignore[no-any-return]

    def between(self, start: float, stop: float) -> Line:
        """The part from one arc length to a greater one."""
        is_inside = (start < self.positions) & (self.positions < stop)
        first, last = self.at(np.array([start, stop]))
        return Line(np.vstack([first, self.vertices[is_inside], last]))

    def project(self, X: Array, reach: float = np.inf) -> Projection:
        """Find the nearest place to each point that is within some reach."""
        found = np.empty((3, len(X)))
        vertices, X = (np.array(array, np.float64, order="C") for array in (self.vertices, X))
        _project(vertices, self.positions, X, float(reach), found)
        positions, squares, overshoots = found
        overshoots *= not self.is_closed
        return Projection(positions + overshoots, np.maximum(squares - overshoots**2, 0))

    def distances(self, X: Array) -> Array:
        """How far each point is from its nearest place."""
        return np.linalg.norm(X - self.at(self.project(X).positions), axis=1)  # type: ignore[no-any-return]

    def nearest(self, X: Array, units: Array) -> Array:
        """The arc length at which each point is closest, with each column divided by its unit."""
        scaled = Line(self.vertices / units)
        return np.interp(scaled.project(X / units).positions, scaled.positions, self.positions)


@kernel
def _project(vertices: Array, positions: Array, X: Array, reach: float, found: Array) -> None:
    """For each point: the nearest arc length, the squared distance, and the overshoot beyond an end."""
    last, stride = len(vertices) - 2, int(math.sqrt(len(vertices))) + 1
    for i in range(len(X)):
        best, place, overshoot, segment = reach, 0.0, 0.0, 0
        if reach == math.inf:  # A few vertices give a bound, without which nothing could be skipped.
            for vertex in range(0, len(vertices), stride):
                square = 0.0
                for axis in range(X.shape[1]):
                    square += (X[i, axis] - vertices[vertex, axis]) ** 2
                best = min(best, 1.001 * math.sqrt(square))
        while segment <= last:
            length = positions[segment + 1] - positions[segment]
            square = along = 0.0
            for axis in range(X.shape[1]):
                offset = X[i, axis] - vertices[segment, axis]
                square += offset * offset
                along += offset * (vertices[segment + 1, axis] - vertices[segment, axis])
            along = along / length if length else 0.0
            foot = min(max(along, 0.0), length)
            distance = math.sqrt(max(square - along * along, 0.0) + (along - foot) ** 2)
            if distance <= best:
                best, place = distance, positions[segment] + foot
                is_beyond = (segment == 0 and along < 0) or (segment == last and along > length)
                overshoot = along - foot if is_beyond else 0.0
            # By the triangle inequality, no place before this one can be nearer.
            skip_to = positions[segment] + foot + distance - best
            segment, beyond = segment + 1, last + 1
            while segment < beyond and positions[segment + 1] < skip_to:
                middle = (segment + beyond + 1) // 2
                if positions[middle] < skip_to:
                    segment = middle
                else:
                    segment, beyond = segment + 1, middle - 1
        found[0, i], found[2, i] = place, overshoot
        found[1, i] = best * best if best < reach else math.inf


def nearest_among(lines: Sequence[Line], X: Array, units: Array) -> tuple[Indices, Array, Array]:
    """For each point: the nearest of some lines, the arc length along that, and the place there."""
    positions = np.array([line.nearest(X, units) for line in lines])
    feet = np.array([line.at(own) for line, own in zip(lines, positions, strict=True)])
    best, rows = np.linalg.norm((X - feet) / units, axis=2).argmin(axis=0), np.arange(len(X))
    return best, positions[best, rows], feet[best, rows]


def feet_on(density: Density, X: Array, units: Array, n_steps: int = 12) -> Array:
    """The nearest points at which a cluster's residuals vanish, or NaN if it has none."""
    if not implements(density, "residuals"):
        return np.full(X.shape, np.nan)

    def residuals(points: Array) -> Array:
        return np.reshape(density.residuals(points), (len(X), -1))

    # Each point has a step of its own, so that a far one does not coarsen those of the rest.
    misses = np.abs(residuals(X) / units.max()).mean(axis=1, keepdims=True)
    rounding = 1e-11 * np.abs(X / units).max(axis=1, keepdims=True)
    steps = 1e-4 * (misses + (np.median(misses) or 1.0)) + rounding
    feet = X
    for number in range(n_steps):
        here = residuals(feet)
        differences = [residuals(feet + steps * unit) - here for unit in np.diag(units)]
        derivatives = np.stack(differences, axis=2) / steps[..., None]
        # The least move from the point itself that reaches the surface, as it is near the present foot.
        missing = here + np.einsum("nrd,nd->nr", derivatives, (X - feet) / units)
        target = X - np.einsum("ndr,nr->nd", np.linalg.pinv(np.nan_to_num(derivatives)), missing) * units
        is_damped = 0 < number < n_steps - 2
        feet = (feet + target) / 2 if is_damped else target
    return feet

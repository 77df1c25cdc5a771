"""Equations F(x; θ) = 0 at many points for many shapes at once, and Sampson's distance from them.

Arrays run over r equations, d columns, t parameters, g shapes and n points.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple, Protocol, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import Array
from afcec.family import FitError
from afcec.family.solver import finite_differences

# The step of a finite difference, as a share of a typical size. Rounding needs that to be at least this
# share of the value.
_STEP, LEAST_SIZE = 2e-8, 0.005
# With this many points, a call for each shape is quicker than repeating its parameters.
_LONG_CALL = 1000


class DistanceSource(Protocol):
    """The members of a `DistanceFamily` that give its equations."""

    @property
    def name(self) -> str: ...
    @property
    def distances(self) -> Callable[..., Any]: ...
    def origin(self, n_columns: int) -> ArrayLike: ...
    def point_gradients(self, coordinates: Array, parameters: Array) -> Sequence[Sequence[Any]] | None: ...
    def parameter_gradients(
        self, coordinates: Array, parameters: Array
    ) -> Sequence[Sequence[Any]] | None: ...


@attrs.frozen(eq=False)
class Equations:
    """A family's equations in d columns. Callers silence numpy's warnings."""

    source: DistanceSource
    is_elementwise: bool  # whether `distances` takes parameters with a value for each row
    has_gradients: bool
    origin: Array  # (d, 1, 1): points are given about this

    @classmethod
    def of(cls, source: DistanceSource, points: Array, parameters: Array) -> Self:
        """Find out, on some points (d, 1, n) and two shapes, how a family can be called."""
        has_gradients = source.point_gradients(points, parameters.T[..., None]) is not None
        origin = np.asarray(source.origin(len(points)), np.float64).reshape(-1, 1, 1)
        one_by_one, together = (cls(source, flag, has_gradients, origin) for flag in (False, True))
        try:
            expected = one_by_one.values(points, parameters)
        except (TypeError, IndexError) as error:
            raise FitError(
                f"Its distances failed on {len(points)} columns, with a number for each parameter: {error}"
            ) from error
        try:
            found = together.values(points, parameters)
        except (ValueError, TypeError, IndexError):
            return one_by_one
        return together if np.allclose(found, expected, equal_nan=True) else one_by_one

    def values(self, points: Array, parameters: Array) -> Array:
        """F (r, g, n), for points (d, g or 1, n) and shapes (g, t)."""
        g, n, points = len(parameters), points.shape[2], points + self.origin
        if rows := self.source.point_gradients(points, parameters.T[..., None]):
            return _table([row[:1] for row in rows], (g, n))[:, 0]
        points = np.broadcast_to(points, (len(points), g, n))
        if self.is_elementwise and n < _LONG_CALL:
            return self._call(points.reshape(-1, g * n), parameters.T.repeat(n, axis=1)).reshape(-1, g, n)
        return np.stack([self._call(points[:, i], parameters[i]) for i in range(g)], axis=1)

    def in_points(self, points: Array, parameters: Array, sizes: Array) -> tuple[Array, Array]:
        """F, and its gradient in x (r, d, g, n). `sizes` (g, d) are typical lengths in each column."""
        if rows := self.source.point_gradients(points + self.origin, parameters.T[..., None]):
            table = _table(rows, (len(parameters), points.shape[2]))
            return table[:, 0], table[:, 1:]
        count = len(points) + 1
        repeated, own = repeat_points(points, count), parameters.repeat(count, axis=0)
        derivatives = _differences(
            lambda shifts: self.values(repeated + shifts.T[..., None], own), 0 * sizes, sizes, points.shape[2]
        )
        return self.values(points, parameters), derivatives

    def in_parameters(self, points: Array, parameters: Array, scales: Array) -> Array:
        """The gradient of F in θ, (r, t, g, n). `scales` (g, t) are the parameters' typical sizes."""
        if rows := self.source.parameter_gradients(points + self.origin, parameters.T[..., None]):
            return _table(rows, (len(parameters), points.shape[2]))
        repeated = repeat_points(points, parameters.shape[1] + 1)
        sizes = scales + LEAST_SIZE * np.abs(parameters)
        return _differences(partial(self.values, repeated), parameters, sizes, points.shape[2])

    def _call(self, points: Array, values: Array) -> Array:
        n, given = points.shape[1], self.source.distances(points.T, *values)
        table = np.asarray(given, np.float64)
        table = table if isinstance(given, list | tuple) else table.T
        if table.shape[-1:] != (n,) or table.ndim > 2:
            raise FitError(
                f"The distances of the family {self.source.name!r} must have shape (n,) or (n, r); for "
                f"{n} points they have shape {np.shape(given)}."
            )
        return table.reshape(-1, n)


class Sampson(NamedTuple):
    """The first-order distance L⁻¹F, where LLᵀ = ∇F ∇Fᵀ. It is free of the scale of the equations."""

    residuals: Array  # (r, g, n)
    normals: Array  # (r, d, g, n), orthonormal in the metric
    factor: list[list[Array]]  # the rows of L

    @classmethod
    def of(cls, values: Array, gradients: Array, metric: Array) -> Self:
        """By Gram-Schmidt orthogonalisation of the gradients."""
        normals, factor = gradients * metric, []
        for k, normal in enumerate(normals):
            row = []
            for earlier in normals[:k]:
                row.append(np.einsum("d...,d...->...", normal, earlier))
                normal -= row[-1] * earlier
            length = np.sqrt(np.einsum("d...,d...->...", normal, normal))
            row.append(np.where(length < np.inf, length, np.nan))  # An overflow must not pass for a fit.
            normal /= row[-1]
            factor.append(row)
        return cls(_forward_substitution(factor, values), normals, factor)

    def whiten(self, table: Array) -> Array:
        """L⁻¹ times an array with a row for each equation."""
        return _forward_substitution(self.factor, table)

    @property
    def squares(self) -> Array:
        """The squared distances (g, n). Where the equations are undefined, they are vast."""
        return np.fmin(np.einsum("r...,r...->...", self.residuals, self.residuals), 1e100)  # type: ignore[no-any-return]

    @property
    def volumes(self) -> Array:
        """Det L, of shape (g, n)."""
        return reduce(np.multiply, [row[-1] for row in self.factor])

    @property
    def offsets(self) -> Array:
        """From the shape to each point, (d, g, n), in the metric."""
        return np.einsum("r...,rd...->d...", self.residuals, self.normals)  # type: ignore[no-any-return]


def _forward_substitution(factor: list[list[Array]], table: Array) -> Array:
    result = np.empty_like(table)
    for k, (*earlier, diagonal) in enumerate(factor):
        rest = table[k]
        for entry, solved in zip(earlier, result, strict=False):
            rest = rest - entry * solved
        np.divide(rest, diagonal, out=result[k])
    return result


def _table(rows: Sequence[Sequence[Any]], shape: tuple[int, ...]) -> Array:
    table = np.empty((len(rows), len(rows[0]), *shape))
    for k, row in enumerate(rows):
        for j, entry in enumerate(row):
            table[k, j] = entry
    return table


def repeat_points(points: Array, count: int) -> Array:
    """Points (d, g or 1, n) for so many consecutive variants of each shape."""
    return points.repeat(count, axis=1) if points.shape[1] > 1 else points


def _differences(function: Callable[[Array], Array], at: Array, sizes: Array, n: int) -> Array:
    """The derivatives (r, k, g, n) at rows (g, k), of a function that maps m rows to (r, m, n)."""
    derivatives = finite_differences(lambda rows: function(rows).swapaxes(0, 1), at, _STEP * sizes)
    return derivatives.reshape(*at.shape, -1, n).transpose(2, 1, 0, 3)

"""Variable projection: least squares in a family's shape alone, for many shapes at once.

For each shape the linear coefficients are solved in closed form. Arrays run over g shapes, t
parameters of a shape, m linear coefficients and n points. A `family` is a `NonlinearFamily`, which is
built on this module. Callers silence numpy's warnings.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from afcec._arrays import Array, Indices, Mask, blocks
from afcec.family import least_squares
from afcec.family.base import FitError
from afcec.family.contract import FittedFunction
from afcec.family.solver import LeastSquares, Trials

# Past these a value counts as undefined. A column may be the larger, as its coefficient scales it down.
_LARGEST_COLUMN, _LARGEST_VALUE = 1e280, 1e140
# A column is redundant if the earlier ones leave less than this share of it.
_LEAST_SHARE = 1e-9
# A scan works on this many values at a time, which stay in cache.
_SCAN_BLOCK = 32_768


@dataclass
class ShapeTrials(Trials):
    """Trials of the shape, each with its best linear coefficients. The residuals are weighted."""

    linear: Array  # (g, m), followed by the intercept if there is one
    directions: Array  # (g, m, n): an orthonormal basis for what the linear coefficients can absorb
    roots: Array  # (g, n): the roots of the weights, and zero where the shape is undefined


class VariableProjection(LeastSquares[ShapeTrials]):
    """The least-squares problem of one family on some points.

    `y` and `weights` are of shape (n,), or (g, n) if each shape has its own.
    """

    def __init__(self, family: Any, X: Array, y: Array, weights: Array) -> None:
        self.family, self.X, self.y, self.weights = family, np.asfortranarray(X), y, weights
        self.low, self.high = family._shape_limits()
        self._linear_bounds = family.coefficient_bounds()
        # Errors below this are rounding, and no shape is better for lowering them.
        self.least_error = 1e-28 * np.einsum("...n,...n,...n->...", weights, y, y)

    @cached_property
    def _roots(self) -> Array:
        return np.sqrt(self.weights)

    def on(self, rows: Indices) -> VariableProjection:
        """The same problem on some of the points."""
        return VariableProjection(self.family, self.X[rows], self.y[rows], self.weights[rows])

    def _rows(self, table: Array, problems: Any) -> Array:
        return table[problems] if self.y.ndim > 1 else table

    def _least_errors(self, problems: Any) -> Array:
        return self._rows(self.least_error, problems)

    def at(self, parameters: Array, problems: Any = slice(None)) -> ShapeTrials:
        """Solve for the linear coefficients of each shape."""
        shapes = np.minimum(np.maximum(parameters, self.low), self.high)
        table = parts_table(self.family, self.X, shapes.T[:, :, None], with_ones=self.family.has_intercept)
        roots, missed = np.empty(table.shape[1:]), np.zeros(len(shapes), int)
        roots[:] = self._rows(self._roots, problems)
        if not np.abs(table).max(initial=0) < _LARGEST_VALUE:
            undefined = ~is_defined(table)
            missed = np.count_nonzero(undefined * roots, axis=1)
            table[:, undefined] = roots[undefined] = 0
        table[0] = self._rows(self.y, problems) - table[0]
        table *= roots
        sizes = np.abs(table[1:]).max(axis=2)
        sizes[sizes < least_squares.SMALLEST_COLUMN] = np.inf
        table[1:] /= sizes[:, :, None]
        if self._linear_bounds is None:
            scaled = _orthogonalise(table)
        else:
            scaled = _orthogonalise_within(table, *self._scaled_bounds(sizes))
        errors = np.fmin(np.einsum("gn,gn->g", table[0], table[0]), np.inf)  # fmin turns NaN into infinity
        missed[~np.isfinite(shapes).all(axis=1)] = len(self.X)
        errors = np.maximum(errors, self._least_errors(problems))
        return ShapeTrials(
            shapes, table[0], missed, errors, (scaled / sizes).T, table[1:].swapaxes(0, 1), roots
        )

    def _scaled_bounds(self, sizes: Array) -> tuple[Array, Array]:
        assert self._linear_bounds is not None
        low, high = np.full_like(sizes, -np.inf), np.full_like(sizes, np.inf)
        own = slice(len(sizes) - self.family.has_intercept)
        low[own], high[own] = (np.reshape(bound, (-1, 1)) * sizes[own] for bound in self._linear_bounds)
        return np.where(sizes < np.inf, low, -np.inf), np.where(sizes < np.inf, high, np.inf)

    def ranking(self, shapes: Array) -> Indices:
        """The order of any number of shapes, the best first."""
        parts = blocks(len(shapes), _SCAN_BLOCK // len(self.y) + 1)
        trials = (self.at(shapes[part]) for part in parts)
        return np.lexsort(np.hstack([(each.errors, each.missed) for each in trials]))

    def _derivatives(self, trials: ShapeTrials, problems: Indices) -> Array:
        """Kaufman's Jacobian: the gradient, less what the linear coefficients can absorb."""
        linear = trials.linear[:, :-1] if self.family.has_intercept else trials.linear
        gradients = self.family.gradients(self.X, np.concatenate([trials.parameters, linear], axis=1))
        derivatives: Array = gradients * trials.roots[:, None]
        derivatives[~np.isfinite(derivatives)] = 0
        derivatives -= derivatives @ trials.directions.swapaxes(1, 2) @ trials.directions
        return derivatives

    def function(self, shape: Array) -> FittedFunction:
        """The best function with this shape, solved by QR."""

        def system(rows: slice) -> tuple[Array, Array]:
            table = parts_table(self.family, self.X[rows], shape)
            return table[1:].T, np.where(is_defined(table), self.y[rows] - table[0], np.nan)[:, None]

        options = {"has_intercept": self.family.has_intercept, "bounds": self._linear_bounds}
        if (found := least_squares.solve_rows(system, self.weights, None, **options)) is None:
            raise FitError(f"The family {self.family.name!r} is undefined at every point. Shift the data.")
        linear, intercept, freedom = found
        coefficients = [*shape, *linear[:, 0]]
        return FittedFunction(self.family, coefficients, intercept[0], len(shape) + freedom, self.X.shape[1])


def parts_table(family: Any, X: Array, shape: Any, *, with_ones: bool = False) -> Array:
    """A family's parts as one array: (1 + m, n), or (1 + m, g, n) for g shapes."""
    parts = [*family.parts(X, shape), *[1.0] * with_ones]
    table = np.empty((len(parts), *np.shape(shape)[1:2], len(X)), X.dtype if X.dtype == object else None)
    for row, part in zip(table, parts, strict=True):
        row[...] = part
    return table


def is_defined(table: Array) -> Mask:
    """Where every part of a table is a number that can be worked with."""
    return (np.abs(table[0]) < _LARGEST_VALUE) & (np.abs(table[1:]) < _LARGEST_COLUMN).all(axis=0)  # type: ignore[no-any-return]


def _orthogonalise(table: Array) -> Array:
    """Regress row 0 on the other rows by Gram-Schmidt, and return the coefficients (m, g).

    Row 0 is left holding the residuals, and the others an orthonormal basis. The last goes first,
    so that an intercept centres the rest.
    """
    m = len(table) - 1
    overlaps = np.zeros((m + 1, m + 1, table.shape[1]))
    for i in range(m, 0, -1):
        length = np.sqrt(np.einsum("gn,gn->g", table[i], table[i]))
        length[~(length > _LEAST_SHARE)] = np.inf
        table[i] /= length[:, None]
        overlaps[i, :i], overlaps[i, i] = np.einsum("mgn,gn->mg", table[:i], table[i]), length
        table[:i] -= overlaps[i, :i, :, None] * table[i]
    coefficients = overlaps[:, 0]
    for i in range(1, m + 1):
        coefficients[i] /= overlaps[i, i]
        coefficients[i + 1 :] -= overlaps[i + 1 :, i] * coefficients[i]
    return coefficients[1:]


def _orthogonalise_within(table: Array, low: Array, high: Array) -> Array:
    """`_orthogonalise` within bounds, by an active set: a coefficient at a bound has no direction."""
    target, columns = table[0].copy(), table[1:].copy()
    is_held, coefficients = np.zeros(low.shape, bool), np.zeros(low.shape)
    for _ in range(2 * len(low) + 1):
        held = np.where(is_held, coefficients, 0)
        table[0], table[1:] = target - np.einsum("mg,mgn->gn", held, columns), columns * ~is_held[:, :, None]
        free = held + _orthogonalise(table)
        coefficients, gradient = free.clip(low, high), np.einsum("mgn,gn->mg", columns, table[0])
        is_pressed = np.where(gradient < 0, coefficients == low, coefficients == high)
        to_hold = np.where(is_held, is_pressed, coefficients != free)
        if (to_hold == is_held).all():
            break
        is_held = to_hold
    # Should the set fail to settle, the residuals must still be those of coefficients within bounds.
    table[0] += np.einsum("mg,mgn->gn", free - coefficients, columns)
    return coefficients

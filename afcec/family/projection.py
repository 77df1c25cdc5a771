"""Variable projection: least squares in a family's shape alone, for many shapes at once.

For each shape the linear coefficients are solved in closed form. Arrays run over g shapes, t
parameters of a shape, m linear coefficients and n points. Callers silence numpy's warnings, since
a shape on trial may well overflow.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from afcec._arrays import Array, Indices, Mask, blocks
from afcec.family import least_squares
from afcec.family.base import FitError
from afcec.family.bounds import shape_limits
from afcec.family.function import FittedFunction

if TYPE_CHECKING:
    from afcec.family.nonlinear import NonlinearFamily

# Past these a value counts as undefined. A column may be the larger, as its coefficient scales it down.
_LARGEST_COLUMN, _LARGEST_VALUE = 1e280, 1e140
# A column is redundant if the earlier ones leave less than this share of it.
_LEAST_SHARE = 1e-9
# A scan works on this many values at a time, which stay in cache.
_SCAN_BLOCK = 32_768
# The dampings from which a step takes the least that keeps it within its trust region.
_DAMPINGS = np.append(0, np.geomspace(1e-24, 1e8, 65))[:, None]
# A parameter that would change by more than this share of itself is also tried on a logarithmic scale.
_LARGE_CHANGE = 0.2


class Trials(NamedTuple):
    """Some shapes, each with its best linear coefficients. Every array has a row for each shape."""

    shapes: Array  # (g, t)
    linear: Array  # (g, m), followed by the intercept if there is one
    residuals: Array  # (g, n), weighted
    directions: Array  # (g, m, n): an orthonormal basis for what the linear coefficients can absorb
    roots: Array  # (g, n): the roots of the weights, and zero where the shape is undefined
    missed: Array  # (g,): the number of points where it is undefined
    errors: Array  # (g,): the weighted sum of squares

    def take(self, rows: Any) -> Trials:
        """Some of the trials."""
        return Trials(*[table[rows] for table in self])

    def ranking(self) -> Indices:
        """The best first: a shape must not win by being undefined at some points."""
        return np.lexsort([self.errors, self.missed])

    def beat(self, others: Trials, share: float = 0.0) -> Mask:
        """Which are better than their rivals, by more than a share of the error."""
        is_lower = self.errors < others.errors * (1 - share)
        return (self.missed < others.missed) | ((self.missed == others.missed) & is_lower)  # type: ignore[no-any-return]

    def improve(self, rows: Indices, rivals: Trials) -> Mask:
        """Replace the trials in `rows` by their rivals wherever those are better, and say where."""
        wins = rivals.beat(self._replace(missed=self.missed[rows], errors=self.errors[rows]))
        if count := np.count_nonzero(wins):
            rows, winners = (rows, rivals) if count == len(rows) else (rows[wins], rivals.take(wins))
            for table, winner in zip(self, winners, strict=True):
                table[rows] = winner
        return wins


class Projection:
    """The least-squares problem of one family on some points.

    `y` and `weights` are of shape (n,), or (g, n) if each shape has its own.
    """

    def __init__(self, family: NonlinearFamily, X: Array, y: Array, weights: Array) -> None:
        self.family, self.X, self.y, self.weights = family, np.asfortranarray(X), y, weights
        self.low, self.high = shape_limits(family)
        self._linear_bounds = family.coefficient_bounds()
        # Errors below this are rounding, and no shape is better for lowering them.
        self.least_error = 1e-28 * np.einsum("...n,...n,...n->...", weights, y, y)

    @cached_property
    def _roots(self) -> Array:
        return np.sqrt(self.weights)

    def on(self, rows: Indices) -> Projection:
        """The same problem on some of the points."""
        return Projection(self.family, self.X[rows], self.y[rows], self.weights[rows])

    def _rows(self, table: Array, among: Any) -> Array:
        return table[among] if self.y.ndim > 1 else table

    def at(self, shapes: Array, among: Any = slice(None)) -> Trials:
        """Solve for the linear coefficients of each shape. `among` picks the rows of `y` that they have."""
        shapes = np.minimum(np.maximum(shapes, self.low), self.high)
        table = parts_table(self.family, self.X, shapes.T[:, :, None], with_ones=self.family.has_intercept)
        roots, missed = np.empty(table.shape[1:]), np.zeros(len(shapes), int)
        roots[:] = self._rows(self._roots, among)
        if not np.abs(table).max(initial=0) < _LARGEST_VALUE:
            undefined = ~is_defined(table)
            missed = np.count_nonzero(undefined * roots, axis=1)
            table[:, undefined] = roots[undefined] = 0
        table[0] = self._rows(self.y, among) - table[0]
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
        return Trials(
            shapes,
            (scaled / sizes).T,
            table[0],
            table[1:].swapaxes(0, 1),
            roots,
            missed,
            np.maximum(errors, self._rows(self.least_error, among)),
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
        missed, errors = np.hstack([self.at(shapes[part])[-2:] for part in parts])
        return np.lexsort([errors, missed])

    def descend(self, shapes: Array, steps: int, tol: float, *, just_one: bool = False) -> Trials:
        """Take Levenberg-Marquardt steps from each shape, until under `tol` of its error can be gained.

        With `just_one`, a shape stops at its first step that succeeds.
        """
        best = self.at(shapes)
        moving = np.flatnonzero(best.errors < np.inf)
        radii, units = np.full(len(shapes), np.inf), np.full(shapes.shape, 1e-300)
        for _ in range(steps if shapes.size else 0):
            if not len(moving):
                break
            here = best if len(moving) == len(shapes) else best.take(moving)
            slopes = self._slopes(here)
            # As in MINPACK, a parameter is measured by the largest effect that it has had.
            units[moving] = unit = np.maximum(units[moving], np.abs(slopes).max(axis=2))
            step, gains = _damped_steps(slopes / unit[:, :, None], here.residuals, radii[moving])
            has_hope = gains > tol * here.errors + self._rows(self.least_error, moving)
            if not has_hope.any():
                break
            moving, start, step = moving[has_hope], here.shapes[has_hope], step[has_hope]
            change = step / units[moving]
            wins = best.improve(moving, self.at(start + change, moving))
            if not wins.all():
                # The A of A*exp(r*x) must change by decades as r moves, which no straight step follows.
                is_large = (np.abs(change) > _LARGE_CHANGE * np.abs(start)) & (start != 0)
                if (again := ~wins & is_large.any(axis=1)).any():
                    curved = np.where(is_large, start * np.exp(change / start), start + change)
                    wins[again] = best.improve(moving[again], self.at(curved[again], moving[again]))
            radii[moving] = np.hypot.reduce(np.abs(step), axis=1) * np.where(wins, 3, 0.25)
            moving = moving[~wins] if just_one else moving
        return best

    def _slopes(self, trials: Trials) -> Array:
        """Kaufman's Jacobian (g, t, n): the gradient, less what the linear coefficients can absorb."""
        linear = trials.linear[:, :-1] if self.family.has_intercept else trials.linear
        slopes = self.family.gradients(self.X, np.concatenate([trials.shapes, linear], axis=1))
        slopes = slopes * trials.roots[:, None]
        slopes[~np.isfinite(slopes)] = 0
        slopes -= slopes @ trials.directions.swapaxes(1, 2) @ trials.directions
        pull = np.einsum("gtn,gn->gt", slopes, trials.residuals)
        is_held = np.where(pull < 0, trials.shapes <= self.low, trials.shapes >= self.high)
        slopes[is_held | ~np.isfinite(pull)] = 0
        return slopes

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


def parts_table(family: NonlinearFamily, X: Array, shape: Any, *, with_ones: bool = False) -> Array:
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
    """The same within bounds, by an active set: a coefficient that is held at a bound has no direction."""
    target, columns = table[0].copy(), table[1:].copy()
    is_held, coefficients = np.zeros(low.shape, bool), np.zeros(low.shape)
    for _ in range(2 * len(low) + 1):
        held = np.where(is_held, coefficients, 0)
        table[0], table[1:] = target - np.einsum("mg,mgn->gn", held, columns), columns * ~is_held[:, :, None]
        free = held + _orthogonalise(table)
        coefficients, pull = free.clip(low, high), np.einsum("mgn,gn->mg", columns, table[0])
        is_pressed = np.where(pull < 0, coefficients == low, coefficients == high)
        to_hold = np.where(is_held, is_pressed, coefficients != free)
        if (to_hold == is_held).all():
            break
        is_held = to_hold
    # Should the set fail to settle, the residuals must still be those of coefficients within bounds.
    table[0] += np.einsum("mg,mgn->gn", free - coefficients, columns)
    return coefficients


def _damped_steps(slopes: Array, residuals: Array, radii: Array) -> tuple[Array, Array]:
    """The best linearised step within each radius, and what it should take off the error."""
    if slopes.shape[1] == 1:  # Along a line, the undamped step is just cut short.
        pull, curvature = (np.einsum("gn,gn->g", slopes[:, 0], other) for other in (residuals, slopes[:, 0]))
        length = np.minimum(np.abs(pull) / np.maximum(curvature, 1e-300), radii)
        return np.copysign(length, pull)[:, None], length * (2 * np.abs(pull) - length * curvature)
    left, singular, right = np.linalg.svd(slopes.swapaxes(1, 2), full_matrices=False)
    singular = np.where(singular > 1e-13 * singular[:, :1], singular, 0)[:, None]
    reach = residuals[:, None] @ left
    options = singular * reach / np.maximum(singular**2 + _DAMPINGS * singular[..., :1] ** 2, 1e-300)
    too_long = (np.linalg.norm(options, axis=2) > radii[:, None]).sum(axis=1)
    step = options[np.arange(len(radii)), np.minimum(too_long, len(_DAMPINGS) - 1), None]
    taken = singular * step
    return (step @ right)[:, 0], (taken * (2 * reach - taken)).sum(axis=(1, 2))

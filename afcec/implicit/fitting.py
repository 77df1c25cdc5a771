"""Fitting many shapes at once, each to its own points, by least squares on Sampson's distance.

Arrays run over d columns, t parameters, g shapes and n points.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from afcec._arrays import Array, Mask
from afcec.family import FitError
from afcec.implicit.density import robust_weights
from afcec.implicit.equations import LEAST_SIZE, Sampson, repeat_points
from afcec.implicit.structure import Structure

# A step tries all of these dampings in one call, since on few points a call costs more than its arithmetic.
# A final fit has more, which a curved valley needs.
DAMPINGS, FINE_DAMPINGS = np.array([1e-13, 1e-3, 0.05, 2]), np.append(1e-13, np.geomspace(1e-8, 2, 9))
# A shape starts from the best of this many guesses, and takes this many steps.
_GUESSES, _STEPS = 12, 5
# The iterations for a scatter, and the points that hold its ratios between columns as they were.
_SCATTER_STEPS, _INERTIA = 3, 3.0
# The points on which a shape's distance is checked.
_CHECKED_ROWS = 12


class Shapes(NamedTuple):
    """Each shape is written about an origin near its points, so that it keeps its digits on a map."""

    origins: Array  # (g, d)
    parameters: Array  # (g, t)
    scales: Array  # (g, t): their typical sizes
    sizes: Array  # (g, d): a typical length in each column
    metrics: Array  # (g, d): the length that counts as one in each column

    def take(self, rows: Any) -> Shapes:
        """Some of them."""
        return Shapes(*(table[rows] for table in self))

    def local(self, points: Array) -> Array:
        """Points (d, g or 1, n), about the origins."""
        return points - self.origins.T[..., None]

    def sampson(self, structure: Structure, points: Array) -> Sampson:
        """The distances of points (d, g or 1, n)."""
        return Sampson.of(*self.gradients(structure, points), self.metrics.T[..., None])

    def gradients(self, structure: Structure, points: Array) -> tuple[Array, Array]:
        """F and its gradient at points (d, g or 1, n)."""
        return structure.equations.in_points(self.local(points), self.parameters, self.sizes)

    def feet(self, structure: Structure, points: Array, steps: int = 5) -> Array:
        """Points (d, n) moved onto a single shape by Newton's method, and NaN where that fails."""
        for _ in range(steps):
            here = self.sampson(structure, points[:, None])
            points = points - self.metrics.T * here.offsets[:, 0]
        return np.where(here.squares < 1, points, np.nan)


def started(
    structure: Structure,
    points: Array,
    weights: Array,
    metrics: Array,
    minimal_fit: Callable[[Array], Any] | None,
    rng: np.random.Generator,
) -> Shapes:
    """A shape through each set of points (d, g, n), with no start given."""
    shares = weights / weights.sum(axis=1, keepdims=True)
    means = np.einsum("dgn,gn->gd", points, shares)
    sizes = np.sqrt(np.einsum("dgn,gn->gd", (points - means.T[..., None]) ** 2, shares))
    sizes = np.maximum(sizes, 1e-3 * metrics * (sizes / metrics).max(axis=1, keepdims=True))
    base = structure.equations.origin.ravel()
    # Not the mean itself: ax + by = 1 has no line through its origin.
    origins = np.where(structure.is_shifted, means + 0.3 * sizes * rng.standard_normal(means.shape), base)
    scales = structure.scales(np.where(structure.is_movable, sizes, np.hypot(sizes, means - base)))
    centres = (means - origins) @ structure.locations.T
    shapes = Shapes(origins, centres, scales, sizes + LEAST_SIZE * np.abs(means - origins + base), metrics)
    if minimal_fit:
        own = zip(shapes.local(points).transpose(1, 2, 0), weights > 0, strict=True)
        found = np.full(centres.shape, np.nan)
        for row, (X, is_own) in zip(found, own, strict=True):
            with suppress(FitError, np.linalg.LinAlgError):
                row[:] = minimal_fit(X) if is_own.all() else np.nan
        return shapes._replace(parameters=found.clip(structure.low, structure.high))
    if structure.is_linear:
        shapes = _solved(structure, points, weights, _guessed(structure, shapes, rng))
        if not np.isfinite([structure.low, structure.high]).any():
            return shapes
    else:
        shapes = _best_guesses(structure, points, weights, shapes, rng)
    for _ in range(_STEPS):
        shapes = improved(structure, points, weights, shapes, shapes.sampson(structure, points))
    return shapes


def grown(structure: Structure, points: Array, weights: Array, shapes: Shapes, steps: int) -> Shapes:
    """Steps on the likelihood of Student's t. The metrics keep their ratios, and become the scatter."""
    for _ in range(steps):
        here = shapes.sampson(structure, points)
        variances, robust = scatter(here, weights)
        shapes = improved(structure, points, robust, shapes, here)
        shapes = shapes._replace(metrics=shapes.metrics * np.sqrt(variances))
    return shapes


def scatter(here: Sampson, weights: Array) -> tuple[Array, Array]:
    """The squared scale of Student's t (g, 1), and the weights (g, n) that the points then have."""
    squares, r = here.squares, len(here.residuals)
    variances = np.ones((len(squares), 1))
    for _ in range(_SCATTER_STEPS):
        robust = weights * robust_weights(squares / variances, r)
        variances = (np.einsum("gn,gn->g", robust, squares) / robust.sum(axis=1) / r)[:, None] + 1e-30
    return variances, weights * robust_weights(squares / variances, r)


def column_ratios(here: Sampson, robust: Array, variances: Array) -> Array:
    """How each column's variance compares with the metric's, (g, d), where the normals show it."""
    observed = np.einsum("dgn,gn->gd", np.nan_to_num(here.offsets) ** 2, robust) / variances
    expected = np.einsum("dgn,gn->gd", np.nan_to_num(here.normals**2).sum(axis=0), robust)
    return (observed + _INERTIA) / (expected + _INERTIA)  # type: ignore[no-any-return]


def crowding(structure: Structure, points: Array, shapes: Shapes) -> Array:
    """How many times (g,) more room each shape takes near its points than one smooth sheet would.

    The metrics are the points' extent. A step of that length along a normal should lead as far from a shape.
    It does not for a short wave, or for two equations that say the same. Such a shape seems
    near any point by chance.
    """
    points = points[..., :_CHECKED_ROWS]
    normals, ratios = shapes.sampson(structure, points).normals, []
    steps = np.linspace(0.5, 1.5, points.shape[2])
    for normal in normals:
        moved = points + shapes.metrics.T[..., None] * normal * steps
        gained = np.sqrt(shapes.sampson(structure, moved).squares) / steps
        ratios.append(np.exp(np.log(np.clip(gained, 1e-6, 1)).mean(axis=1)))
    return 1 / np.prod(ratios, axis=0)  # type: ignore[no-any-return]


def is_reached(structure: Structure, points: Array, shapes: Shapes, here: Sampson) -> Mask:
    """Whether Newton's method closes in on each shape, from the nearest of some points at known distances.

    It does not on a steep exponential, whose distance to first order is small everywhere.
    """
    few = slice(4 * _CHECKED_ROWS)
    here = here._replace(residuals=here.residuals[..., few], normals=here.normals[..., few])
    feet, before = points[..., few] - shapes.metrics.T[..., None] * here.offsets, here.squares
    if before.shape[1] > _CHECKED_ROWS:
        rows = before.argsort(axis=1)[:, :_CHECKED_ROWS]
        feet, before = np.take_along_axis(feet, rows[None], axis=2), np.take_along_axis(before, rows, axis=1)
    return np.asarray(np.mean(shapes.sampson(structure, feet).squares < before / 2 + 1e-20, axis=1) >= 0.5)


def improved(
    structure: Structure,
    points: Array,
    weights: Array,
    shapes: Shapes,
    here: Sampson,
    dampings: Array = DAMPINGS,
) -> Shapes:
    """One Levenberg-Marquardt step for each shape, if it gains. `here` has the present distances."""
    derivatives = jacobian(structure, points, shapes, here)
    steps = _damped_steps(structure, shapes.parameters, derivatives, here.residuals, weights, dampings)
    g, count, t = steps.shape
    options = (shapes.parameters[:, None] + steps).clip(structure.low, structure.high)
    trials = shapes.take(np.arange(g).repeat(count))._replace(parameters=options.reshape(-1, t))
    errors = _errors(structure, points, weights, trials)
    best = np.arange(g), errors.argmin(axis=1)
    has_gained = errors[best] < np.einsum("gn,gn->g", here.squares, weights)
    return shapes._replace(parameters=np.where(has_gained[:, None], options[best], shapes.parameters))


def jacobian(structure: Structure, points: Array, shapes: Shapes, here: Sampson) -> Array:
    """The residuals' derivatives (r, t, g, n). Taken at the nearest points, they allow for L's change."""
    feet = shapes.local(points) - shapes.metrics.T[..., None] * here.offsets
    return here.whiten(structure.equations.in_parameters(feet, shapes.parameters, shapes.scales))


def normal_matrix(derivatives: Array, weights: Array) -> tuple[Array, Array]:
    """JᵀWJ (g, t, t), and WJ with a row for each parameter (g, t, r·n). Undefined points are left out."""
    r, t, g, n = derivatives.shape
    rows = derivatives.transpose(2, 1, 0, 3).reshape(g, t, r * n)
    rows = np.where(np.abs(rows) < 1e100, rows, 0)
    weighted = rows * np.tile(weights, r)[:, None]
    return weighted @ rows.swapaxes(1, 2), weighted


def principal_axes(normal: Array, rank: int) -> tuple[Array, Array]:
    """The eigenvalues (g, rank) and axes (g, t, rank) of JᵀWJ at a unit diagonal, less redundant ones."""
    lengths = np.sqrt(np.einsum("gtt->gt", normal)) + 1e-150
    values, axes = np.linalg.eigh(normal / lengths[:, None] / lengths[..., None])
    kept = slice(normal.shape[1] - rank, None)
    return np.maximum(values[:, kept], 0), (axes / lengths[..., None])[..., kept]


def _damped_steps(
    structure: Structure,
    parameters: Array,
    derivatives: Array,
    residuals: Array,
    weights: Array,
    dampings: Array,
) -> Array:
    """The step (g, any, t) for each shape and each damping."""
    normal, weighted = normal_matrix(derivatives, weights)
    residuals = np.where(np.abs(residuals) < 1e50, residuals, 0).swapaxes(0, 1)
    gradient = -(weighted @ residuals.reshape(len(normal), -1, 1))[..., 0]
    is_held = np.where(gradient < 0, parameters <= structure.low, parameters >= structure.high)
    if is_held.any():
        is_free = ~is_held
        normal *= (is_free[:, None] & is_free[..., None]) | np.eye(len(structure.low), dtype=bool)
        gradient *= is_free
    values, axes = principal_axes(normal, structure.rank)
    return (gradient[:, None] @ axes) / (values[:, None] + dampings[:, None]) @ axes.swapaxes(1, 2)


def _solved(structure: Structure, points: Array, weights: Array, guesses: Shapes) -> Shapes:
    """Least squares on F itself, which one step reaches if F is linear in its parameters."""
    local, parameters = guesses.local(points), guesses.parameters
    values = structure.equations.values(local, parameters)
    derivatives = structure.equations.in_parameters(local, parameters, guesses.scales)
    step = _damped_steps(structure, parameters, derivatives, values, weights, DAMPINGS[:1])[:, 0]
    return guesses._replace(parameters=(parameters + step).clip(structure.low, structure.high))


def _best_guesses(
    structure: Structure, points: Array, weights: Array, shapes: Shapes, rng: np.random.Generator
) -> Shapes:
    """For each set of points, the nearest of several guesses."""
    numbers, repeated = np.arange(len(weights)), repeat_points(points, _GUESSES)
    guesses = _guessed(structure, shapes.take(numbers.repeat(_GUESSES)), rng)
    here = guesses.sampson(structure, repeated)
    errors = np.sum(here.squares * weights.repeat(_GUESSES, axis=0), axis=1)
    is_false = ~is_reached(structure, repeated, guesses, here)
    best = np.lexsort([errors.reshape(-1, _GUESSES), is_false.reshape(-1, _GUESSES)])[:, 0]
    return guesses.take(numbers * _GUESSES + best)


def _guessed(structure: Structure, shapes: Shapes, rng: np.random.Generator) -> Shapes:
    """Random parameters of the typical sizes, about the present ones."""
    size, low, high = shapes.parameters.shape, structure.low, structure.high
    values = shapes.parameters + shapes.scales * rng.standard_normal(size) * rng.lognormal(0.4, 0.6, size)
    inside = np.where(np.isfinite(low), low + np.abs(values), high - np.abs(values))
    inside = np.where(np.isfinite(high - low), low + (high - low) * rng.random(size), inside)
    values = np.where((low <= values) & (values <= high), values, inside)
    return shapes._replace(parameters=np.where(np.isnan(structure.initial), values, structure.initial))


def _errors(structure: Structure, points: Array, weights: Array, trials: Shapes) -> Array:
    """The sums of squares (g, any) of several consecutive trials for each set of points."""
    count = len(trials.parameters) // len(weights)
    squares = trials.sampson(structure, repeat_points(points, count)).squares
    return np.einsum("gkn,gn->gk", squares.reshape(len(weights), count, -1), weights)  # type: ignore[no-any-return]

"""Fitting many shapes at once, each to its own points, by least squares on Sampson's distance.

Arrays run over d columns, t parameters, g shapes and n points.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from afcec._arrays import Array, Indices, Mask, finite
from afcec.density.form import FREEDOM, robust_weights
from afcec.family import FitError
from afcec.family.solver import LeastSquares
from afcec.implicit.equations import LEAST_SIZE, repeat_points
from afcec.implicit.sampson import Sampson
from afcec.implicit.structure import Structure

# The steps that may fail in one call, and the share of the error that is worth a step.
_ATTEMPTS, _TOL = 7, 1e-13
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

    @property
    def numbers(self) -> Array:
        """What a compiled program takes."""
        return np.concatenate([self.parameters, self.origins, self.metrics], axis=1)

    def local(self, points: Array) -> Array:
        """Points (d, g or 1, n), about the origins."""
        return points - self.origins.T[..., None]

    def sampson(self, structure: Structure, points: Array) -> Sampson:
        """The distances of points (d, g or 1, n)."""
        return structure.equations.sampson(points, self)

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
        shapes = _Algebraic(
            structure, shapes.local(points), weights, _guessed(structure, shapes, rng)
        ).stepped()
        if not np.isfinite([structure.low, structure.high]).any():
            return shapes
    else:
        shapes = _best_guesses(structure, points, weights, shapes, rng)
    return Geometric(structure, points, weights, shapes).stepped(_STEPS)


def grown(structure: Structure, points: Array, weights: Array, shapes: Shapes, steps: int) -> Shapes:
    """Steps on the likelihood of Student's t. The metrics keep their ratios, and become the scatter."""
    for _ in range(steps):
        here = shapes.sampson(structure, points)
        variances, robust = scatter(here.squares, structure.n_equations, weights)
        shapes = Geometric(structure, points, robust, shapes, here).stepped()
        shapes = shapes._replace(metrics=shapes.metrics * np.sqrt(variances))
    return shapes


def scatter(squares: Array, r: int, weights: Array) -> tuple[Array, Array]:
    """The squared scale of Student's t (g, 1), and the weights (g, n) that the points then have."""
    variances = np.ones((len(squares), 1))
    for _ in range(_SCATTER_STEPS):
        robust = weights / (FREEDOM * variances + squares)  # up to a factor
        variances = (np.vecdot(robust, squares) / robust.sum(axis=1) / r)[:, None] + 1e-30
    return variances, weights * robust_weights(squares / variances, r)


def column_ratios(here: Sampson, robust: Array, variances: Array) -> Array:
    """How each column's variance compares with the metric's, (g, d), where the normals show it."""
    observed = np.einsum("dgn,gn->gd", finite(here.offsets) ** 2, robust) / variances
    expected = np.einsum("dgn,gn->gd", finite(here.normals**2).sum(axis=0), robust)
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
        ratios.append(np.exp(np.log(np.clip(gained, 1e-30, 1)).mean(axis=1)))
    return 1 / np.prod(ratios, axis=0)  # type: ignore[no-any-return]


def is_reached(structure: Structure, points: Array, shapes: Shapes) -> Mask:
    """Whether Newton's method closes in on each shape, from the nearest of some points.

    It does not on a steep exponential, whose distance to first order is small everywhere.
    """
    here = shapes.sampson(structure, points := points[..., : 4 * _CHECKED_ROWS])
    feet, before = points - shapes.metrics.T[..., None] * here.offsets, here.squares
    if before.shape[1] > _CHECKED_ROWS:
        rows = before.argsort(axis=1)[:, :_CHECKED_ROWS]
        feet, before = np.take_along_axis(feet, rows[None], axis=2), np.take_along_axis(before, rows, axis=1)
    return np.asarray(np.mean(shapes.sampson(structure, feet).squares < before / 2 + 1e-20, axis=1) >= 0.5)


class Geometric(LeastSquares):
    """Least squares on Sampson's distance, for shapes whose present distances may be known."""

    tables = "residuals", "jacobian"

    def __init__(
        self, structure: Structure, points: Array, weights: Array, shapes: Shapes, here: Sampson | None = None
    ) -> None:
        observed = np.zeros((len(weights), 2, weights.shape[1]))
        np.sqrt(weights, out=observed[:, 1])
        bounds, programs = (
            np.array([structure.low, structure.high]),
            structure.equations.programs(*self.tables),
        )
        sizes = len(structure.low), structure.rank
        super().__init__(points.swapaxes(0, 1), observed, bounds, *sizes, programs, structure.n_equations)
        self.structure, self.shapes, self._here = structure, shapes, here

    def stepped(self, steps: int = 1) -> Shapes:
        """The shapes after so many Levenberg-Marquardt steps that gain."""
        return self.shapes._replace(
            parameters=self.descend(self.shapes.numbers, _ATTEMPTS + steps, _TOL, steps).numbers
        )

    def _at(self, numbers: Array, problems: Indices) -> tuple[Array, Shapes]:
        points = self.points[problems] if len(self.points) > 1 else self.points
        return points.swapaxes(0, 1), self.shapes.take(problems)._replace(
            parameters=numbers[:, : self.n_nonlinear]
        )

    def _tables(self, name: str, numbers: Array, problems: Indices) -> Array:
        points, shapes = self._at(numbers, problems)
        is_known = self._here and np.array_equal(shapes.parameters, self.shapes.parameters)
        return getattr(self._here if is_known else shapes.sampson(self.structure, points), name)  # type: ignore[no-any-return]

    def parts(self, numbers: Array, problems: Indices, g: int) -> Array:
        return self._tables(self.tables[0], numbers, problems).swapaxes(0, 1).reshape(len(numbers), 1, -1)

    def jacobian(self, numbers: Array, problems: Indices, g: int) -> Array:
        table = self._tables(self.tables[1], numbers, problems)
        return table.transpose(2, 1, 0, 3).reshape(len(numbers), self.n_nonlinear, -1)


class _Algebraic(Geometric):
    """Least squares on F itself, at local points. One step ends it if F is linear in its parameters."""

    tables = "values", "by_parameters"

    def _tables(self, name: str, numbers: Array, problems: Indices) -> Array:
        (points, shapes), equations = self._at(numbers, problems), self.structure.equations
        if name == "values":
            return equations.values(points, shapes.parameters)
        return equations.in_parameters(points, shapes.parameters, shapes.scales)


def _best_guesses(
    structure: Structure, points: Array, weights: Array, shapes: Shapes, rng: np.random.Generator
) -> Shapes:
    """For each set of points, the nearest of several guesses."""
    numbers, repeated = np.arange(len(weights)), repeat_points(points, _GUESSES)
    guesses = _guessed(structure, shapes.take(numbers.repeat(_GUESSES)), rng)
    errors = np.sum(guesses.sampson(structure, repeated).squares * weights.repeat(_GUESSES, axis=0), axis=1)
    is_false = ~is_reached(structure, repeated, guesses)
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

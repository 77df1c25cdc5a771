"""Least squares for many curves at once. Arrays are as in `curves`, and callers silence numpy's warnings."""

from typing import NamedTuple

import numpy as np

from afcec._arrays import Array, Mask, finite
from afcec.parametric.curves import Curves


class Points(NamedTuple):
    """What curves are fitted to."""

    columns: Array  # (d, n)
    weights: Array  # (n,)
    units: Array  # (d,): the length that counts as one in each column


class Trials(NamedTuple):
    """Some curves, each point's t on each, and their sums of squares."""

    parameters: Array
    t: Array
    errors: Array

    def best(self, count: int) -> "Trials":
        """So many, in order."""
        return Trials._make(table[self.errors.argsort()[:count]] for table in self)


def fitted(
    curves: Curves,
    parameters: Array,
    t: Array,
    points: Points,
    steps: int,
    *,
    slides: bool = True,
    is_free: Mask | None = None,
) -> Trials:
    """Levenberg-Marquardt steps. If t `slides`, each point's is eliminated by projecting out the tangent."""
    (g, p), (tables, errors) = parameters.shape, _measured(curves, parameters, t, points)
    damping = np.full((g, 1, 1), 1e-4 if is_free is None else 1e-10)
    for _ in range(steps):
        along = _along(curves, tables, t) * slides
        across = (tables - along[:, :, None] * tables[:, 1:2]).reshape(g, 2 + p, -1)
        # Columns are scaled by their full lengths, since some parameters only move the points along.
        lengths = np.linalg.norm(tables[:, 2:], axis=(2, 3)) + 1e-150
        jacobian = across[:, 2:] * ((1 if is_free is None else is_free) / lengths)[..., None]
        normal = jacobian @ jacobian.mT + damping * np.eye(p)
        step = np.linalg.solve(normal, jacobian @ across[:, 0, :, None])[..., 0] / lengths
        # A wild step would be refused anyway, and can cost a solver dearly.
        reach = np.where(curves.is_linear, np.inf, 3 * np.abs(parameters) + 3)
        new = (parameters + step.clip(-reach, reach)).clip(*curves.bounds)
        slide = along[:, 0] - np.einsum("gp,gpn->gn", new - parameters, along[:, 2:])
        new_t = curves.within(t + finite(slide))

        new_tables, new_errors = _measured(curves, new, new_t, points)
        gains = new_errors < errors
        parameters, t = np.where(gains[:, None], new, parameters), np.where(gains[:, None], new_t, t)
        tables[gains], errors[gains] = new_tables[gains], new_errors[gains]
        damping = np.maximum(damping * np.where(gains, 0.1, 30)[:, None, None], 1e-12)
    return Trials(parameters, t, errors)


def _measured(curves: Curves, parameters: Array, t: Array, points: Points) -> tuple[Array, Array]:
    """The weighted tables, with the offsets in place of the places, and the sums of squares."""
    tables = curves.tables(t, parameters)
    tables[:, 0] = points.columns - tables[:, 0]
    tables *= np.sqrt(points.weights) / points.units[:, None]
    is_defined = np.abs(tables).max(axis=(1, 2, 3)) < 1e100
    tables[~is_defined] = 0
    return tables, np.where(is_defined, np.sum(tables[:, 0] ** 2, axis=(1, 2)), np.inf)


def _along(curves: Curves, tables: Array, t: Array) -> Array:
    """The change of t (g, 2 + p, n) that comes nearest to each table. Past an open end there is none."""
    squared_speeds = np.sum(tables[:, 1] ** 2, axis=1)
    squared_speeds += 1e-4 * squared_speeds.mean(axis=1, keepdims=True) + 1e-300  # A cusp has no speed.
    along = np.einsum("gkdn,gdn->gkn", tables, tables[:, 1]) / squared_speeds[:, None]
    is_beyond = ((t == curves.low) & (along[:, 0] < 0)) | ((t == curves.high) & (along[:, 0] > 0))
    return along if curves.is_closed else along * ~is_beyond[:, None]  # type: ignore[no-any-return]

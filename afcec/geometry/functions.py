"""Whether one function of the family explains several pieces, judged by residuals alone."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from afcec._arrays import Array
from afcec.density import Component
from afcec.family import FitError, FittedFunction
from afcec.geometry.pieces import Piece

# In nats a point: what one function may lose, besides the price of the parameters that it saves.
TOLERANCE = 0.05
# The logarithm of how many times thicker it may leave a manifold than the pieces do.
_THICKER = 0.4
# The points that a slice needs for each parameter.
_SLICE = 5

Pair = tuple[Array, Array]  # the explanatory and the dependent coordinates of some points
Test = Callable[[Component, Sequence[Component], Sequence[Piece], Array], float]


def misfit(test: Test, components: Sequence[Component], pieces: Sequence[Piece], units: Array) -> float:
    """What one function loses by a test, as a share of what it may lose, with the axes that suit it best."""
    largest = sorted(range(len(pieces)), key=lambda i: -len(pieces[i].points))[:3]
    losses = [math.inf]
    for like in {
        (components[i].dependent_axes, components[i].family.name): components[i] for i in largest
    }.values():
        with suppress(FitError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            losses.append(float(np.nan_to_num(test(like, components, pieces, units), nan=np.inf)))
    return min(losses)


def by_pieces(
    like: Component, components: Sequence[Component], pieces: Sequence[Piece], units: Array
) -> float:
    """The test for pieces that lie apart: against a function for each, which keeps its own thickness."""
    pairs = [_pair(like, piece.points * units) for piece in pieces]
    sizes, own = np.array([len(u) for u, _ in pairs]), []
    for component, piece, (u, y) in zip(components, pieces, pairs, strict=True):
        alone, length = _loss(like, _fitted(like, u, y), u, y), np.linalg.norm(piece.points.std(axis=0))
        if alone > np.log(units[list(like.dependent_axes)] * length / 2).sum():
            return math.inf  # It is a blob, or lies across the function and not along it.
        # Axes that suit a piece badly must not flatter the function.
        entropy = -component.log_density(piece.points * units).mean()
        best = entropy - len(units) * math.log(2 * math.pi * math.e) / 2
        own.append(min(alone, best - _log_spread(u - u.mean(axis=0), like._explanatory.units) + TOLERANCE))
    weights = np.repeat(np.exp(-2 * (np.array(own) - min(own)) / len(like.dependent_axes)), sizes)
    u, y = map(np.vstack, zip(*pairs, strict=True))
    function = _fitted(like, u, y, weights / weights.mean())
    losses = sizes * (np.array([_loss(like, function, *pair) for pair in pairs]) - own)
    price = function.n_parameters * math.log(sizes.sum()) / 2
    return float(np.max(losses / (TOLERANCE * sizes + price * (1 - sizes / sizes.sum()))))


def by_slices(like: Component, _: Sequence[Component], pieces: Sequence[Piece], units: Array) -> float:
    """The test for one manifold: against a function for each slice.

    Its pieces would be an unfair yardstick, since cuts that follow the residuals make them look thin.
    """
    u, y = _pair(like, np.vstack([piece.points for piece in pieces]) * units)
    function, sizes = _fitted(like, u, y), [len(piece.points) for piece in pieces]
    # Slices cannot see a curve that doubles back, but its thickness shows it.
    squares = np.split(_squared_distances(like, function, u, y, units), np.cumsum(sizes)[:-1])
    least = np.sum((like._residual.units / units[list(like.dependent_axes)]) ** 2)
    ratios = [
        own.mean() / (np.mean(np.sum((piece.points - piece.feet) ** 2, axis=1)) + least) + 1e-300
        for own, piece in zip(squares, pieces, strict=True)
    ]
    if np.average(np.log(ratios), weights=sizes) > 2 * _THICKER:
        return math.inf
    centred = (u - u.mean(axis=0)) / units[list(like.explanatory_axes)]
    order = (centred @ np.linalg.svd(centred, full_matrices=False)[2][0]).argsort()
    count = min(len(pieces), max(int(len(u) / (_SLICE * function.n_parameters)), 2))
    gain = sum(
        len(own[0]) * (_loss(like, function, *own) - _loss(like, _fitted(like, *own), *own))
        for own in ((u[rows], y[rows]) for rows in np.array_split(order, count))
    )
    return gain / (TOLERANCE * len(u) + (count - 1) * function.n_parameters * math.log(len(u)) / 2)


def _pair(like: Component, X: Array) -> Pair:
    X = like.frame.enter(X) if like.frame else X
    return X[:, like.explanatory_axes], X[:, like.dependent_axes]


def _fitted(like: Component, u: Array, y: Array, weights: Array | None = None) -> FittedFunction:
    return like.family.rough_fit(u, y if y.shape[1] > 1 else y[:, 0], weights)


def _loss(like: Component, function: FittedFunction, u: Array, y: Array) -> float:
    return _log_spread(y - function(u).reshape(y.shape), like._residual.units)


def _log_spread(offsets: Array, least: Array) -> float:
    return float(np.linalg.slogdet(offsets.T @ offsets / len(offsets) + np.diag(least**2))[1] / 2)


def _squared_distances(like: Component, function: FittedFunction, u: Array, y: Array, units: Array) -> Array:
    """Those from the function's tangent planes, in the given units."""
    along, across = units[list(like.explanatory_axes)], units[list(like.dependent_axes)]
    values, steps = function(u).reshape(y.shape), np.diag(1e-4 * u.std(axis=0))
    slopes = np.stack([(values - function(u - step).reshape(y.shape)) / step.sum() for step in steps], axis=2)
    slopes, errors = slopes * along / across[:, None], (y - values) / across
    metric = np.eye(len(across)) + slopes @ slopes.swapaxes(1, 2)
    return np.sum(errors * np.linalg.solve(metric, errors[:, :, None])[:, :, 0], axis=1)  # type: ignore[no-any-return]

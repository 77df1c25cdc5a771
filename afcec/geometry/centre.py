"""One smooth line through the points of a whole curve."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.interpolate import BSpline
from scipy.spatial import KDTree

from afcec._arrays import Array, spread_evenly
from afcec.geometry import paths
from afcec.geometry.lines import VERTICES, Line
from afcec.geometry.pieces import Piece

_MOST_POINTS = 4000
# A line is at least this many times as long as its points are far from it.
_LEAST_ASPECT = 12
# Points beyond this many widths do not pull it, and it seldom comes back as close to itself.
_CLEARANCE = 5
# The share of it that may be bare of points, or crowded by another part of itself.
_MOST_FLAWS = 0.15
# In nats a point: a closed line is preferred by this much, as an open one can always be a little shorter.
_CLOSING = 0.1


def centre_line(pieces: Sequence[Piece], units: Array) -> Line | None:
    """The line in the data's own units, or None if the pieces are a surface, a blob or a branched shape."""
    X, curves = np.vstack([piece.points for piece in pieces]), [p for p in pieces if p.dim == 1]
    if X.shape[1] < 2 or 2 * sum(len(piece.points) for piece in curves) < len(X):
        return None
    X = X[spread_evenly(len(X), _MOST_POINTS)]
    best: tuple[float, Line | None] = math.inf, None
    guesses = [paths.by_pieces(curves), paths.by_neighbours(X)]
    for line, is_closed in (guess for guess in guesses if guess.line.length):
        for _ in range(3):
            line = line if is_closed else _extended(line)
            distances = _distances(line, X)
            line = _smoothed(line, X[distances <= 1.5 * _CLEARANCE * np.median(distances)], is_closed)
        distances = _distances(line, X)
        width = math.sqrt(np.mean(np.minimum(distances, 2 * _CLEARANCE * np.median(distances)) ** 2))
        # The entropy of points that are spread evenly along it.
        cost = (
            np.log(line.length) + (X.shape[1] - 1) * np.log(np.mean(distances**2)) / 2 - _CLOSING * is_closed
        )
        if cost < best[0] and line.length > _LEAST_ASPECT * width and _is_sound(line, X, width, len(pieces)):
            best = cost, Line(line.vertices * units)
    return best[1]


def _distances(line: Line, X: Array) -> Array:
    return np.linalg.norm(X - line.at(line.nearest(X, np.ones(X.shape[1]))), axis=1)  # type: ignore[no-any-return]


def _is_sound(line: Line, X: Array, width: float, n_pieces: int) -> bool:
    """A path through a branched or filled shape must leap between the branches, or double back."""
    places = np.linspace(0, line.length, VERTICES)
    stops, reach = line.at(places), max(_CLEARANCE * width, 5 * places[1])
    is_crowded = KDTree(stops).query_ball_point(stops, reach, return_length=True) * places[1] > 2.7 * reach
    is_bare = KDTree(X).query(stops)[0] > 3 * width + 10 * line.length / len(X)
    # One function may span a long gap.
    return bool(np.mean(is_crowded | (is_bare & (n_pieces > 1))) < _MOST_FLAWS)


def _extended(line: Line) -> Line:
    """Run on straight at both ends, so that the last points have a place of their own."""
    reach = np.maximum(np.diff(line.positions)[[0, -1]], line.length / 100)
    outer = 2 * line.vertices[[0, -1]] - line.at(np.array([reach[0], line.length - reach[1]]))
    return Line(np.vstack([outer[:1], line.vertices, outer[1:]]))


def _smoothed(line: Line, X: Array, is_closed: bool) -> Line:
    """The cubic spline of the points against their places on a line, with as many knots as BIC allows."""
    t, (n, d), origin = line.nearest(X, np.ones(X.shape[1])), X.shape, X.mean(axis=0)
    low, high = (0, line.length) if is_closed else (t.min(), t.max() + 1e-12 * line.length)
    if not low < high:
        return line
    best = math.inf, line
    for count in np.unique(np.geomspace(4 if is_closed else 1, max(n / 12, 4), 12).astype(int)).tolist():
        inner = np.unique(np.quantile(t, np.arange(1, count) / count).clip(low, high))
        knots = np.concatenate([[low], inner[(low < inner) & (inner < high)], [high]])
        if is_closed and len(knots) < 5:
            continue
        if is_closed:
            knots = np.concatenate([knots[-4:-1] - high, knots, knots[1:4] + high])
        else:
            knots = np.pad(knots, 3, mode="edge")
        size = len(knots) - 4
        wrap = np.eye(size - 3 * is_closed)[np.arange(size) % (size - 3 * is_closed)]
        design = BSpline.design_matrix(t.clip(low, high), knots, 3)
        gram = wrap.T @ (design.T @ design).toarray() @ wrap
        coefficients = wrap @ np.linalg.solve(
            gram + 1e-9 * np.eye(len(gram)), wrap.T @ (design.T @ (X - origin))
        )
        error = np.sum((X - origin - design @ coefficients) ** 2) + 1e-12 * line.length**2 + 1e-300
        if (bic := n * (d - 1) * math.log(error) + len(gram) * d * math.log(n)) < best[0]:
            best = bic, Line(BSpline(knots, coefficients, 3)(np.linspace(low, high, VERTICES)) + origin)
    return best[1]

"""One smooth line through the pieces of a whole curve."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.interpolate import BSpline
from scipy.spatial import KDTree

from afcec._arrays import Array, spread_evenly
from afcec.geometry.lines import VERTICES, Line
from afcec.geometry.pieces import Piece

_MOST_POINTS, _MOST_BINS = 4000, 12
# A line is at least this many times as long as its points are far from it.
_LEAST_ASPECT = 10


def centre_line(pieces: Sequence[Piece], units: Array) -> Line | None:
    """The line in the data's own units, or None if the pieces are a surface, a blob or a branched shape."""
    X = np.vstack([piece.points for piece in pieces])
    curves = sorted((piece for piece in pieces if piece.dim == 1), key=lambda piece: -piece.slenderness)
    if X.shape[1] < 2 or 2 * sum(len(piece.points) for piece in curves) < len(X):
        return None
    X, ones = X[spread_evenly(len(X), _MOST_POINTS)], np.ones(X.shape[1])
    path, is_closed = _stitched(_segments(curves))
    if len(path) < 2 or not (line := Line(path)).length:
        return None
    for _ in range(3):
        line = _smoothed(line if is_closed else _extended(line), X, is_closed)
    width = math.sqrt(np.mean(np.sum((X - line.at(line.nearest(X, ones))) ** 2, axis=1)))
    # A path through the branches of a shape must leap from one to the next.
    holes = KDTree(X).query(line.vertices)[0] > 3 * width + 10 * line.length / len(X)
    is_curve = line.length > _LEAST_ASPECT * width and (len(pieces) == 1 or holes.mean() < 0.15)
    return Line(line.vertices * units) if is_curve else None


def _segments(curves: Sequence[Piece]) -> list[Array]:
    """A few vertices along each piece, unless it lies on better ones. A blob has no direction, and gets one."""
    segments, known = [], list[tuple[KDTree, float]]()
    for piece in curves:
        is_covered = [tree.query(piece.points)[0] < reach for tree, reach in known]
        if known and np.any(is_covered, axis=0).mean() > 0.7:
            continue
        count = max(int(min(piece.slenderness, len(piece.points) / 4, _MOST_BINS)), 1)
        bins = np.array_split(piece.points[piece.along[:, 0].argsort()], count)
        segments.append(np.array([points.mean(axis=0) for points in bins]))
        known.append(
            (KDTree(piece.feet), 3 * float(np.median(piece.thickness)) + float(np.median(piece.spacing)))
        )
    return segments


def _stitched(segments: list[Array]) -> tuple[Array, bool]:
    """Join the nearest ends first, into one path. Also says whether its own two ends are as near."""

    def cost(a: int, b: int) -> float:
        """Ends are numbered two to a segment. One that must turn back to reach the other is the further."""
        (p, q), step = ([segments[i // 2][::-1] if i % 2 == 0 else segments[i // 2] for i in (a, b)]), 0.0
        gap = q[-1] - p[-1]
        for own, way in (p, gap), (q, -gap):
            heading = own[-1] - own[-2:][0]
            step += 2 - heading @ way / (np.linalg.norm(heading) * np.linalg.norm(way) + 1e-300)
        return float(step * np.linalg.norm(gap))

    groups, partners, gaps = DisjointSet(range(len(segments))), dict[int, int](), [0.0]
    for price, a, b in sorted((cost(a, b), a, b) for a, b in combinations(range(2 * len(segments)), 2)):
        if a not in partners and b not in partners and groups.merge(a // 2, b // 2):
            partners[a], partners[b] = b, a
            gaps.append(price)
    first, last = (end for end in range(2 * len(segments)) if end not in partners)
    end, ordered = first, []
    while end >= 0:
        ordered.append(segments[end // 2][:: -1 if end % 2 else 1])
        end = partners.get(end ^ 1, -1)
    path = np.vstack(ordered)
    is_closed = len(path) > 4 and cost(first, last) < min(2 * max(gaps), 0.7 * Line(path).length)
    return np.vstack([path, path[:1]]) if is_closed else path, is_closed


def _extended(line: Line) -> Line:
    """Run on straight at both ends, so that the last points have a place of their own."""
    reach = line.length / 50
    ends, inner = line.vertices[[0, -1]], line.at(np.array([reach, line.length - reach]))
    outer = ends + (ends - inner) * (15 if len(line.vertices) < VERTICES else 0.5)
    return Line(np.vstack([outer[:1], line.vertices, outer[1:]]))


def _smoothed(line: Line, X: Array, is_closed: bool) -> Line:
    """The cubic spline of the points against their places on a line, with as many knots as BIC allows."""
    t, (n, d), origin = line.nearest(X, np.ones(X.shape[1])), X.shape, X.mean(axis=0)
    low, high = (0, line.length) if is_closed else (t.min(), t.max() + 1e-12 * line.length)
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
        error = np.sum((X - origin - design @ coefficients) ** 2) + 1e-12 * line.length**2
        if (bic := n * (d - 1) * math.log(error) + len(gram) * d * math.log(n)) < best[0]:
            best = bic, Line(BSpline(knots, coefficients, 3)(np.linspace(low, high, VERTICES)) + origin)
    return best[1]

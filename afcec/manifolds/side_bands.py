"""Which tubes are curves, when the points may also form surfaces, blobs and filled shapes."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial import KDTree

from afcec._arrays import Array, Mask
from afcec.manifolds.curves import Curve
from afcec.manifolds.junctions import cross
from afcec.manifolds.pieces import Piece

# A piece stands out if, in some of these stretches or more, this many thicknesses hold few points of others.
_STRETCHES, _SIDE_BAND, _FEW_OTHERS = 8, 4, 0.35
# The aspects from which a tube is a curve, however short its pieces were: if it crosses another, and anyway.
_BAND, _THREAD = 20, 80
# A short tube is a curve if it is under this many times as thick as a long one.
_SAME_PEN = 1.3


def true_curves(X: Array, curves: Sequence[Curve], is_standing: Mask, is_free: Mask) -> list[Curve]:
    """`is_standing` marks the points of pieces that stood out alone, and `is_free` those in play."""
    is_thin = is_on([curve for curve in curves if curve.tube.aspect > _THREAD], len(X))
    curves = [_outside_blobs(X, curve, ~is_thin) for curve in curves]
    clear = [tube for tube, _ in with_clear_sides(X, curves)]
    bands = [tube for tube in clear if tube.aspect > _BAND]
    inherited = [tube for tube, rows in curves if is_standing[rows].mean() > 0.5]
    # A twin wire crowds the side bands of a tube more than those of the pieces that it was made from.
    sure = [tube for tube in clear + inherited if tube.aspect > _THREAD]
    # A thicker band is better left a blob, whose gaps are not bridged, unless it crosses another.
    sure += [a for a in bands if a in inherited or any(cross(a, b) for b in bands if b is not a)]
    pen = _SAME_PEN * max((tube.thickness for tube in sure if tube.aspect > 2 * _BAND), default=0)
    sure += [tube for tube in clear if tube.thickness < pen]
    return _reclaimed(X, is_free, [curve for curve in curves if curve.tube in sure])


def _outside_blobs(X: Array, curve: Curve, is_loose: Mask) -> Curve:
    """Cut off an end that has run on into a blob, where the side bands are about as full as the tube."""
    tube, rows = curve
    deviations = np.sqrt(np.interp(np.linspace(0, tube.line.length), tube.stations, tube.variances))
    half_width = 2.5 * float(np.median(deviations))
    # In stretches this long, a curve that only crosses fills little of the side bands.
    edges = np.linspace(0, tube.line.length, int(tube.line.length / half_width / 3) + 2)
    positions, squares = tube.line.project(X, 2 * half_width)
    inside = np.histogram(positions[squares < half_width**2], edges)[0]
    beside = np.histogram(positions[is_loose & (half_width**2 <= squares) & (squares < np.inf)], edges)[0]
    is_crowded = beside > _FEW_OTHERS * inside
    if tube.line.is_closed or is_crowded.mean() > 0.5:
        return curve
    start, stop = edges[_crowded_start(is_crowded)], edges[-1 - _crowded_start(is_crowded[::-1])]
    own = tube.line.project(X[rows]).positions.clip(0, tube.line.length)
    rows = rows[(start <= own) & (own <= stop)]
    is_cut = stop - start < tube.line.length and len(rows) > _STRETCHES
    return Curve(tube.between(start, stop), rows) if is_cut else curve


def _crowded_start(is_crowded: Mask) -> int:
    """How far from the start crowded stretches most outnumber clear ones. One alone is a corner."""
    surplus = np.cumsum(np.where(is_crowded, 1, -1))
    return int(surplus.argmax()) + 1 if surplus.max() > 1 else 0


def _reclaimed(X: Array, is_free: Mask, curves: Sequence[Curve]) -> list[Curve]:
    """Give back to each curve the points within it that went to a tube which has been turned down."""
    is_free, result = is_free & ~is_on(curves, len(X)), []
    for tube, rows in curves:
        is_within = tube.line.project(X, 2 * tube.thickness).squares < np.inf
        rows = np.union1d(rows, np.flatnonzero(is_free & is_within))
        is_free[rows] = False
        result.append(Curve.of(tube, X, rows))
    return result


def is_on(curves: Sequence[Curve], n: int) -> Mask:
    """Which of n points are on one of some curves."""
    return np.isin(np.arange(n), np.concatenate([[], *(rows for _, rows in curves)]))


def with_clear_sides(X: Array, curves: Sequence[Curve]) -> Iterator[Curve]:
    """The curves that have few points right beside them."""
    is_thin = is_on(curves, len(X))
    for tube, rows in curves:
        if has_clear_sides(Piece.along_tube(tube, X[rows]), np.delete(X, rows, 0), np.delete(is_thin, rows)):
            yield Curve(tube, rows)


def has_clear_sides(piece: Piece, others: Array, is_thin: Mask) -> bool:
    """Whether few of some other points lie right beside a piece. `is_thin` marks those on thin pieces."""
    side_band, spacing = _SIDE_BAND * math.sqrt(np.mean(piece.thickness**2)), float(np.median(piece.spacing))
    # A surface has a long edge, and the faces beyond that are not beside it.
    radius = math.hypot(side_band, 2 * spacing / piece.dim)
    distances, rows = KDTree(piece.feet).query(others, distance_upper_bound=radius)
    is_near = distances < np.inf
    rows = rows[is_near]
    steps = others[is_near] - piece.feet[rows]
    steps -= np.einsum("ndq,neq,ne->nd", piece.tangents[rows], piece.tangents[rows], steps)
    # A row of a lattice has no thickness, so its spacing counts too, but not against a twin wire.
    reach = np.where(is_thin[is_near], side_band, max(side_band, 2 * spacing * (piece.dim == 1)))
    # Where it is crossed, others crowd a short stretch. A neighbouring slice runs all along it.
    count = max(_STRETCHES, int(min(piece.slenderness, len(piece.feet) / 10)) if piece.dim == 1 else 0)
    places = count * piece.along[:, -1].argsort().argsort() // len(piece.feet)
    crowds = np.bincount(places[rows[np.linalg.norm(steps, axis=1) < reach]], minlength=count)
    return bool(np.quantile(crowds, 0.3) < _FEW_OTHERS * len(piece.feet) / count)

"""How well the end of one curve continues into the end of another."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from afcec._arrays import Array, Indices
from afcec.geometry.pieces import Piece

# Each of these, alone, is as much as a join can bear.
_GAP = 14  # spacings
_OFFSET = 3.0  # thicknesses, sideways
_ANGLE = np.radians(60)
_THICKNESS_RATIO = 4.0
# A curve may wander sideways by this share of the distance that it covers.
_WANDER = 0.25

# A gap that other pieces' points fill may be this many times as long.
_FILLED = 3
# The last points of a curve stray the most, so its end is taken this share of them further in.
_SKIP = 0.06
_STOPS = np.linspace(0, 1, 9)[1:-1]

End = tuple[int, int]  # a piece, and 0 or 1


def _mismatch(a: Piece, i: Indices, b: Piece, j: Indices, curvature: Array, data: KDTree) -> Array:
    """For pairs of points: gap, offset, angle and thickness, each over its limit, in quadrature."""
    step, ours, theirs = b.feet[j] - a.feet[i], a.tangents[i], b.tangents[j]
    turns, cosines, returns = np.linalg.svd(np.einsum("ndp,ndq->npq", ours, theirs))
    # On a circular arc the chord is parallel to the mean of the two tangents.
    middle = np.linalg.qr(ours @ turns + theirs @ returns.swapaxes(1, 2))[0]
    gap = np.linalg.norm(np.einsum("ndq,nd->nq", middle, step), axis=1)
    offset = np.sqrt(np.maximum((step**2).sum(axis=1) - gap**2, 0))
    # At a crossing another piece holds the points in between, so a gap counts for less where it is filled.
    hole = 2 * data.query(a.feet[i] + _STOPS[:, None, None] * step)[0].max(axis=0)

    spacing = np.maximum(a.spacing[i], b.spacing[j]).clip(min(a.spacing.mean(), b.spacing.mean())) + 1e-300
    # A curve with no noise has only the thickness of its misfit, which says nothing.
    first, second = (np.hypot(t, 0.1 * spacing) for t in (a.thickness[i], b.thickness[j]))
    thickness = np.sqrt((first**2 + second**2) / 2)
    terms = [
        np.minimum(gap, hole + gap / _FILLED) / (_GAP ** (1 / a.dim) * spacing + 3 * thickness),
        offset / (_OFFSET * thickness + _WANDER * gap),
        np.maximum(np.arccos(cosines[:, -1].clip(max=1)) - curvature * gap, 0) / _ANGLE,
        np.log(first / second) / np.log(_THICKNESS_RATIO),
    ]
    return np.linalg.norm(terms, axis=0)  # type: ignore[no-any-return]


class Ends(NamedTuple):
    """The two ends of a piece of a curve."""

    rows: Indices  # a little inside each end, where the curve is still well supported
    outward: Array
    curvature: Array  # vectors that point to the inside of the bend
    length: float

    @classmethod
    def of(cls, piece: Piece) -> Ends:
        """Measure them."""
        order = piece.along[:, 0].argsort()
        skipped, half = int(len(order) * _SKIP), len(order) // 2
        rows, inner = order[[skipped, -1 - skipped]], order[[half, -1 - half]]
        chords = piece.feet[rows] - piece.feet[inner]
        lengths = np.linalg.norm(chords, axis=1, keepdims=True) + 1e-300
        outward = piece.tangents[rows, :, 0]
        outward = outward * np.where((outward * chords).sum(axis=1, keepdims=True) < 0, -1, 1)
        return cls(rows, outward, 2 * (outward - chords / lengths) / lengths, float(lengths.min()))


def continuations(curves: Mapping[int, Piece], data: KDTree) -> Iterator[tuple[float, End, End]]:
    """Each pair of ends that match, after a rank that is lower for a likelier one."""
    ends = {number: Ends.of(piece) for number, piece in curves.items()}
    x, y = np.indices((2, 2)).reshape(2, 4)  # Every pair of one end from each.
    reach = {
        n: _FILLED * (_GAP * p.spacing[ends[n].rows].max() + 3 * p.thickness.max()) for n, p in curves.items()
    }
    for a, b in combinations(curves, 2):
        ours, theirs = ends[a], ends[b]
        steps = curves[b].feet[theirs.rows[y]] - curves[a].feet[ours.rows[x]]
        is_facing = (ours.outward[x] * theirs.outward[y]).sum(axis=1) < 0
        if not (is_facing & (np.linalg.norm(steps, axis=1) < max(reach[a], reach[b]))).any():
            continue
        # Both may go on bending as they do, if that is the same way.
        common = np.sqrt(np.sum(ours.curvature[x] * theirs.curvature[y], axis=1).clip(0))
        mismatches = _mismatch(curves[a], ours.rows[x], curves[b], theirs.rows[y], common, data)
        # Curvature may change along a curve, so it only ranks the rivals, as where two rings graze.
        length = min(ours.length, theirs.length)
        bends = length * np.linalg.norm(ours.curvature[x] - theirs.curvature[y], axis=1)
        for k in np.flatnonzero(is_facing & (mismatches < 1)):
            yield float(np.hypot(mismatches[k], bends[k])), (a, int(x[k])), (b, int(y[k]))

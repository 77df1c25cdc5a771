"""How well two pieces continue one another, and which to join."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree

from afcec._arrays import Array, Indices, spread_evenly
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
# A group with less than this share of the points may be a scrap of another.
_SCRAP = 0.06
_TINY = 0.2  # of a typical piece
_STOPS = np.linspace(0, 1, 9)[1:-1]
_MOST_CONTACTS = 200


class Link(NamedTuple):
    """A possible join. A mismatch below 1 is a continuation, and the lowest rank is the likeliest."""

    rank: float
    mismatch: float
    a: int
    b: int
    ends: tuple[int, int] | None = None  # for curves that meet end to end: which end, 0 or 1, of each


def _mismatch(a: Piece, i: Indices, b: Piece, j: Indices, data: KDTree) -> Array:
    """For pairs of points: gap, offset, angle and thickness, each over its limit, in quadrature."""
    step, ours, theirs = b.feet[j] - a.feet[i], a.tangents[i], b.tangents[j]
    turns, cosines, returns = np.linalg.svd(np.einsum("ndp,ndq->npq", ours, theirs))
    # On a circular arc the chord is parallel to the mean of the two tangents.
    middle = np.linalg.qr(ours @ turns + theirs @ returns.swapaxes(1, 2))[0]
    gap = np.linalg.norm(np.einsum("ndq,nd->nq", middle, step), axis=1)
    offset = np.sqrt(np.maximum((step**2).sum(axis=1) - gap**2, 0))
    # At a crossing another piece holds the points in between, so a gap counts for less where it is filled.
    hole = 2 * data.query(a.feet[i] + _STOPS[:, None, None] * step)[0].max(axis=0)

    spacing = np.maximum(a.spacing[i], b.spacing[j]) + 1e-300
    # A curve with no noise has only the thickness of its misfit, which says nothing.
    first, second = (np.hypot(t, 0.1 * spacing) for t in (a.thickness[i], b.thickness[j]))
    thickness = np.sqrt((first**2 + second**2) / 2)
    terms = [
        np.minimum(gap, hole + gap / _FILLED) / (_GAP ** (1 / a.dim) * spacing + 3 * thickness),
        offset / (_OFFSET * thickness + _WANDER * gap),
        np.arccos(cosines[:, -1].clip(max=1)) / _ANGLE,
        np.log(first / second) / np.log(_THICKNESS_RATIO),
    ]
    return np.linalg.norm(terms, axis=0)  # type: ignore[no-any-return]


class _Ends(NamedTuple):
    rows: Indices  # a little inside each end, where the curve is still well supported
    outward: Array
    curvature: Array  # vectors that point to the inside of the bend
    length: float

    @classmethod
    def of(cls, piece: Piece) -> _Ends:
        order = piece.along[:, 0].argsort()
        skipped, third = int(len(order) * _SKIP), len(order) // 2
        rows, inner = order[[skipped, -1 - skipped]], order[[third, -1 - third]]
        chords = piece.feet[rows] - piece.feet[inner]
        lengths = np.linalg.norm(chords, axis=1, keepdims=True) + 1e-300
        outward = piece.tangents[rows, :, 0]
        outward = outward * np.where((outward * chords).sum(axis=1, keepdims=True) < 0, -1, 1)
        return cls(rows, outward, 2 * (outward - chords / lengths) / lengths, float(lengths.min()))


def links(pieces: Sequence[Piece], X: Array) -> Iterator[Link]:
    """Every way to join two pieces of one dimension: curves end to end, and anything where it touches."""
    data, trees, ends = KDTree(X), [KDTree(piece.feet) for piece in pieces], list(map(_Ends.of, pieces))
    for a, b in combinations(range(len(pieces)), 2):
        first, second = pieces[a], pieces[b]
        if first.dim != second.dim:
            continue
        rows = spread_evenly(len(first.feet), _MOST_CONTACTS * first.dim**2)
        distances, nearest = trees[b].query(first.feet[rows])
        contact = distances.argsort()[: max(1, len(rows) // 25)]
        mismatch = float(np.median(_mismatch(first, rows[contact], second, nearest[contact], data)))
        yield Link(mismatch, mismatch, a, b)
        if first.dim > 1:
            continue
        ours, theirs, (x, y) = ends[a], ends[b], np.indices((2, 2)).reshape(2, 4)
        mismatches = _mismatch(first, ours.rows[x], second, theirs.rows[y], data)
        # Curvature may change along a curve, so it only ranks the rivals, as where two rings graze.
        bends = np.linalg.norm(ours.curvature[x] - theirs.curvature[y], axis=1) * min(
            ours.length, theirs.length
        )
        for k in np.flatnonzero((ours.outward[x] * theirs.outward[y]).sum(axis=1) < 0):
            yield Link(
                float(np.hypot(mismatches[k], bends[k])), float(mismatches[k]), a, b, (int(x[k]), int(y[k]))
            )


def join(
    pieces: Sequence[Piece], X: Array, shares: Array, n_groups: int | None
) -> tuple[Indices, list[Link]]:
    """Group the pieces. Returns each piece's group, the largest first, and the links that were used."""
    groups, used = DisjointSet(range(len(pieces))), []
    with np.errstate(all="ignore"):  # A piece that is one repeated point has no length.
        candidates = (
            sorted(links(pieces, X), key=lambda link: np.nan_to_num(link.rank, nan=np.inf)) if pieces else []
        )
    sound = [link for link in candidates if link.mismatch < 1]

    def accept(link: Link) -> None:
        if groups.connected(link.a, link.b) or groups.n_subsets > (n_groups or 1):
            groups.merge(link.a, link.b)
            used.append(link)

    def share(piece: int) -> float:
        return float(shares[list(groups.subset(piece))].sum())

    # The end of a curve continues into one other at most: that is what carries it through a crossing.
    taken: set[tuple[int, int]] = set()
    # A tiny piece has no reliable direction, so it gets only the ends that are left over.
    is_tiny = shares < _TINY * (shares @ shares) / max(shares.sum(), 1e-300)
    for link in sorted(sound, key=lambda link: is_tiny[link.a] or is_tiny[link.b]):
        ends = set(zip((link.a, link.b), link.ends, strict=True)) if link.ends else set()
        if pieces[link.a].dim > 1 or (ends and not ends & taken):
            taken |= ends
            accept(link)
    # A scrap that lies on a larger curve belongs to it.
    for link in sound:
        smaller, larger = sorted([share(link.a), share(link.b)])
        if smaller < min(larger / 4, _SCRAP):
            accept(link)
    for link in [*candidates, *_by_distance(pieces)] if n_groups else []:
        if not groups.connected(link.a, link.b):
            accept(link)

    labels = np.zeros(len(pieces), np.intp)
    for label, members in enumerate(sorted(groups.subsets(), key=lambda members: -share(min(members)))):
        labels[list(members)] = label
    return labels, used


def _by_distance(pieces: Sequence[Piece]) -> list[Link]:
    """The last resort, for pieces of different dimensions: the nearest first."""
    pairs = [(a, b) for a, b in combinations(range(len(pieces)), 2) if pieces[a].dim != pieces[b].dim]
    pairs.sort(key=lambda pair: KDTree(pieces[pair[0]].feet).query(pieces[pair[1]].feet)[0].min())
    return [Link(np.inf, np.inf, a, b) for a, b in pairs]

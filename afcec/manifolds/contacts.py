"""Where two pieces touch, and whether a surface has a ridge there."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from afcec._arrays import Array, Indices
from afcec.manifolds.blobs import Valley
from afcec.manifolds.functions import TOLERANCE
from afcec.manifolds.pieces import Piece, monomials_of

_FEWEST = 25
# On a smooth surface, a polynomial misses by less than this share of its own bend.
_BEND = 0.12


class Contact(NamedTuple):
    """Two pieces among whose points are neighbours."""

    a: int
    b: int
    rows: tuple[Indices, Indices]  # of each piece, one pair for each two neighbours
    level: float  # the density between them, as a share of the lower of their own


def contacts(pieces: Sequence[Piece], neighbours: Indices, n_arcs: int, n_thin: int) -> Iterator[Contact]:
    """The contacts of thin pieces, except arc with arc. `neighbours` lists each point's nearest points."""
    sizes = [len(piece.points) for piece in pieces]
    owners, starts = np.repeat(np.arange(len(pieces)), sizes), np.cumsum([0, *sizes])
    first, second = np.repeat(np.arange(len(neighbours)), neighbours.shape[1]), neighbours.ravel()
    first, second = np.sort([first, second], axis=0)[:, owners[first] != owners[second]]
    keys = owners[first] * len(pieces) + owners[second]
    for key in np.unique(keys).tolist():
        a, b = divmod(key, len(pieces))
        i, j = first[keys == key] - starts[a], second[keys == key] - starts[b]
        ours, theirs = pieces[a].points, pieces[b].points
        if a < n_thin and b >= n_arcs:
            valley = Valley.between(ours, theirs, _middle((ours[i] + theirs[j]) / 2))
            yield Contact(a, b, (i, j), min(valley.level * valley.allowance, 1))


def _middle(points: Array) -> Array:
    """The one of some points that has the most others close by."""
    few = points[:: len(points) // 100 + 1]
    return few[np.sqrt(np.linalg.norm(few[:, None] - few, axis=2)).sum(axis=1).argmin()]  # type: ignore[no-any-return]


def bends_on(a: Piece, b: Piece, contact: Contact) -> bool:
    """Whether two surfaces meet at no more than the angle by which they bend themselves."""
    angles = _angles(a.tangents[contact.rows[0]], b.tangents[contact.rows[1]])
    return bool(np.median(angles) < max(_bend(a), _bend(b)))


def is_smooth(a: Piece, b: Piece, contact: Contact) -> bool:
    """Whether two surfaces go on into one another, without a step or a ridge.

    Between flat ones, one polynomial across the contact must fit about as well as one on each side.
    """
    if bends_on(a, b, contact):
        return True
    tree = KDTree((a.points[contact.rows[0]] + b.points[contact.rows[1]]) / 2)
    distances = [tree.query(piece.points)[0] for piece in (a, b)]
    radius = min(np.quantile(own, 0.8) for own in distances)
    parts = [
        p.points[own <= max(radius, np.sort(own)[:_FEWEST][-1])]
        for p, own in zip((a, b), distances, strict=True)
    ]
    union = np.vstack(parts)
    n, (flat, _) = len(union), _misfit(union, a.dim, 1)

    def bic(error: float, freedom: float) -> float:
        return n * math.log(max(error, 0) + 1e-300) + (n - freedom) * math.log(n)

    whole = [fit for degree in (1, 2, 3) if (fit := _misfit(union, a.dim, degree))[1] > n / 2 or degree == 1]
    together = min(bic(error - _BEND**2 * (flat - error), freedom) for error, freedom in whole)
    sides = [np.sum([_misfit(part, a.dim, degree) for part in parts], axis=0) for degree in (1, 2)]
    return (
        together <= min(bic(*side) for side in sides if side[1] > n / 2 or side is sides[0]) + TOLERANCE * n
    )


def _bend(piece: Piece) -> float:
    """The typical angle between a piece's own tangents, or nothing if noise could account for it."""
    is_bent = _misfit(piece.points, piece.dim, 1)[0] > 4 * _misfit(piece.points, piece.dim, 2)[0]
    return float(np.median(_angles(piece.tangents, piece.tangents[::-1]))) * is_bent


def _angles(ours: Array, theirs: Array) -> Array:
    """The largest angle between each two tangent spaces."""
    return np.arccos(  # type: ignore[no-any-return]
        np.linalg.svd(np.einsum("ndp,ndq->npq", ours, theirs), compute_uv=False)[:, -1].clip(max=1)
    )


def _misfit(X: Array, q: int, degree: int) -> tuple[float, float]:
    """The squared error of a polynomial over the principal axes, and its degrees of freedom."""
    centred = X - X.mean(axis=0)
    turned = centred @ np.linalg.eigh(centred.T @ centred)[1]
    basis = monomials_of(turned[:, -q:] / (np.abs(turned[:, -q:]).max(axis=0) + 1e-300), degree)
    errors = turned[:, :-q] - basis @ np.linalg.lstsq(basis, turned[:, :-q])[0]
    return float(np.sum(errors**2)), max(len(X) - basis.shape[1], 0)

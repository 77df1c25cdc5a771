"""Recutting a model's pieces into the segments that are joined, none across a break or a valley."""

from collections.abc import Iterator, Sequence
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from afcec._arrays import Array, Indices, Mask, rows_by_group
from afcec.density.base import MappedNormal
from afcec.manifolds.blobs import SURE, Link, cells_of
from afcec.manifolds.curves import Curve, find_curves
from afcec.manifolds.pieces import Piece
from afcec.manifolds.side_bands import has_clear_sides, is_on, true_curves, with_clear_sides
from afcec.manifolds.tubes import Tube

UNOWNED = -1
_FEWEST = 5
# If this share of the points is in pieces of this slenderness, they may all be on thick curves.
_NEARLY_ALL, _LONG = 0.75, 3
# A curve is cut into arcs that turn by this many radians, which a function can follow.
_TURN = 1.1

Stretch = tuple[Indices, Piece]  # an unbroken part of a piece, and its rows
# The share of a manifold's points that its curves must hold.
MOST = 0.9


class Segments(NamedTuple):
    """First come the arcs of curves, then the patches of surfaces, and then the cells of blobs."""

    owners: Indices  # of each point; a few are `UNOWNED`
    curves: list[Curve]
    n_arcs: int
    n_thin: int  # the arcs and the patches
    links: list[Link]  # along the curves, and between the cells
    settled: range = range(0)  # the patches that a tolerance has already merged as far as one function goes


def curves_as_segments(
    X: Array, labels: Indices, components: Sequence[MappedNormal], units: Array, tolerance: float
) -> Segments:
    """Take every point to lie on a curve. `labels` has the position of each point's component."""
    curves = curves_from_pieces(X, labels, components, units, tolerance)
    owners, links = _arcs(X, curves)
    n_arcs = int(owners.max()) + 1
    return Segments(owners, curves, n_arcs, n_arcs, links)


def curves_from_pieces(
    X: Array,
    labels: Indices,
    components: Sequence[MappedNormal],
    units: Array,
    tolerance: float,
    is_rough: bool = False,
) -> list[Curve]:
    """The smooth curves through some pieces. Rough ones are only grown, and no move mends their joins."""
    stretches = list(_stretches(X, labels, components, units))
    return curves_among(X / units, np.arange(len(X)), stretches, tolerance, is_rough=is_rough)


def shapes_as_segments(
    X: Array,
    labels: Indices,
    components: Sequence[MappedNormal],
    units: Array,
    tolerance: float,
    n_settled: int,
) -> Segments:
    """Tell curves, surfaces and blobs apart. The first `n_settled` pieces are surfaces as they stand."""
    scaled, is_settled = X / units, labels < n_settled
    stretches = list(_stretches(X, np.where(is_settled, UNOWNED, labels), components, units))
    standing = list(compress(stretches, _standing_out(scaled, stretches)))
    is_free, is_standing = ~is_settled, np.zeros(len(X), bool)
    for rows, piece in standing:
        is_standing[rows] = piece.dim == 1
    is_seed = _may_be_on_curves(scaled, stretches, is_standing)
    for (rows, _), flag in zip(stretches, is_seed, strict=True):
        is_free[rows] = flag
    found = curves_among(scaled, np.flatnonzero(is_free), list(compress(stretches, is_seed)), tolerance)
    curves = true_curves(scaled, found, is_standing, is_free)

    owners, links = _arcs(scaled, curves)
    n_arcs = n_thin = int(owners.max()) + 1
    settled = [rows for rows in rows_by_group(labels)[:n_settled] if len(rows) >= _fewest(X)]
    for rows in settled + [rows for rows, piece in standing if piece.dim > 1]:
        owners[rows], n_thin = n_thin, n_thin + 1

    # The odd point that a thin piece has picked up far away belongs to no blob either.
    is_taken = np.bincount(labels, owners != UNOWNED) >= 0.9 * np.bincount(labels)
    rest = np.flatnonzero((owners == UNOWNED) & (is_on(found, len(X)) | ~is_taken[labels]))
    if len(rest) >= (_fewest(X) if n_thin else 1):
        cells, between = cells_of(scaled[rest])
        owners[rest] = n_thin + cells
        links += [Link(strength, n_thin + a, n_thin + b) for strength, a, b in between]
    return Segments(owners, curves, n_arcs, n_thin, links, range(n_arcs, n_arcs + len(settled)))


def _may_be_on_curves(X: Array, stretches: Sequence[Stretch], is_standing: Mask) -> list[bool]:
    """A thick piece may be a crossing, if it touches a curve or if nearly all the pieces are long."""
    is_line = [piece.dim == 1 < X.shape[1] for _, piece in stretches]
    n_long = sum(len(rows) for rows, piece in compress(stretches, is_line) if piece.slenderness > _LONG)
    if n_long > _NEARLY_ALL * len(X):
        return is_line
    gaps = KDTree(X[is_standing]).query(X)[0]
    return [
        flag and gaps[rows].min() < piece.reach
        for flag, (rows, piece) in zip(is_line, stretches, strict=True)
    ]


def curves_among(
    X: Array, rows: Indices, stretches: Sequence[Stretch], tolerance: float, is_rough: bool = False
) -> list[Curve]:
    """The smooth curves among some ascending rows, from stretches of those."""
    seeds = [rows.searchsorted(own[piece.along[:, -1].argsort()]) for own, piece in stretches]
    found = find_curves(X[rows], seeds, tolerance / 2, is_rough=is_rough)
    return [Curve(tube, rows[own]) for tube, own in found if len(own) >= _fewest(X)]


def _fewest(X: Array) -> int:
    return max(_FEWEST, int(X.shape[1]) + 3)


def _stretches(
    X: Array, labels: Indices, components: Sequence[MappedNormal], units: Array
) -> Iterator[Stretch]:
    """A function runs on for ever, so its piece can pick up points from a distant arm."""
    for label, component in enumerate(components):
        rows = np.flatnonzero(labels == label)
        if len(rows) < _fewest(X):
            continue
        piece = Piece.of(component, X[rows], units)
        fragments = piece.fragments()
        for fragment in np.flatnonzero(np.bincount(fragments) >= _fewest(X)):
            part = rows[fragments == fragment]
            yield part, Piece.of(component, X[part], units) if fragments.any() else piece


def _standing_out(X: Array, stretches: Sequence[Stretch]) -> list[bool]:
    """Whether each is thin, with few points right beside it. A slice of a filled shape has many."""
    is_thin = np.zeros(len(X), bool)
    for rows, piece in stretches:
        is_thin[rows] = piece.is_thin
    return [
        piece.is_thin and has_clear_sides(piece, np.delete(X, rows, 0), np.delete(is_thin, rows))
        for rows, piece in stretches
    ]


def _arcs(X: Array, curves: Sequence[Curve]) -> tuple[Indices, list[Link]]:
    """The arc of each point, and the links from each arc to the next."""
    owners, links, first = np.full(len(X), UNOWNED), list[Link](), 0
    for tube, rows in curves:
        turning = np.linalg.norm(tube.turns, axis=1).sum()
        count = max(min(int(turning / _TURN) + 1, len(rows) // (3 * _fewest(X))), 1)
        owners[rows] = first + np.arange(len(rows)) * count // len(rows)
        arcs = [*range(first, first + count)] + [first] * (tube.line.is_closed and count > 2)
        links += [Link(SURE, a, b) for a, b in pairwise(arcs)]
        first += count
    return owners, links


def tubes_through(pieces: Sequence[Piece]) -> list[Tube]:
    """The tubes through some pieces, or none if they are a surface, a blob or a filled shape."""
    X: Array = np.vstack([piece.points for piece in pieces])
    members = rows_by_group(np.repeat(np.arange(len(pieces)), [len(piece.points) for piece in pieces]))
    seeds = [(rows, piece) for rows, piece in zip(members, pieces, strict=True) if piece.dim == 1]
    if X.shape[1] < 2 or 2 * sum(len(rows) for rows, _ in seeds) < len(X):
        return []
    curves = [curve for curve in curves_among(X, np.arange(len(X)), seeds, 0) if curve.tube.is_slender]
    curves = list(with_clear_sides(X, curves))
    return [tube for tube, _ in curves] if sum(len(rows) for _, rows in curves) >= MOST * len(X) else []

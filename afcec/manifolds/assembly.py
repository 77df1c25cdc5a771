"""From a model's pieces to whole manifolds."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from afcec._arrays import Array, Indices, rows_by_group, spread_evenly
from afcec.density import Component
from afcec.manifolds.blobs import Link
from afcec.manifolds.functions import Test, by_pieces, by_slices, misfit
from afcec.manifolds.links import cut, gaps_between, hierarchy
from afcec.manifolds.pieces import Piece
from afcec.manifolds.segments import UNOWNED, Segments
from afcec.manifolds.tubes import Tube

# A part of a blob with fewer points for each column goes to its neighbour.
_FEWEST_PER_COLUMN = 8


class Manifolds(NamedTuple):
    """The final pieces, and how they are joined."""

    owners: Indices  # the piece of each point; a few are `UNOWNED`
    labels: Indices  # the manifold of each piece
    joins: Indices  # (any, 2)
    reaches: Array  # how far beyond its points each piece may take others; 0 within a blob
    tubes: tuple[Tube, ...] = ()
    tube_pieces: tuple[Indices, ...] = ()  # the piece at each station of each tube


def as_they_are(X: Array, weights: Array, labels: Indices, count: int | None) -> Manifolds:
    """Each piece as a whole manifold. To reach a count, the nearest are joined."""
    owners = np.unique(labels, return_inverse=True)[1]
    if not len(X):
        return Manifolds(owners, owners, np.zeros((0, 2), np.intp), np.zeros(0))
    few = [X[rows[spread_evenly(len(rows), 100)]] for rows in rows_by_group(owners)]
    links = [Link(0, a, b) for _, a, b in gaps_between(few)]
    groups, links = cut(links, np.bincount(owners, weights).astype(np.float64), count)
    return Manifolds(owners, groups, _joins(links, owners, owners), np.full(len(few), np.inf))


def manifolds_of(
    X: Array,
    weights: Array,
    labels: Indices,
    segments: Segments,
    units: Array,
    refitted: Callable[[Indices], Sequence[Component]],
    count: int | None,
    joins_contacts: bool,
) -> Manifolds:
    """Join a model's pieces, to `count` manifolds if given. `refitted` fits a component to each label."""
    fits, is_owned = refitted(segments.owners), segments.owners != UNOWNED
    pieces = [Piece.of(fit, X[segments.owners == segment], units) for segment, fit in enumerate(fits)]

    @cache
    def loss(chosen: frozenset[int], test: Test = by_pieces) -> float:
        return misfit(test, [fits[i] for i in sorted(chosen)], [pieces[i] for i in sorted(chosen)], units)

    def is_one_function(own: frozenset[int]) -> bool:
        return len(own) > 1 and X.shape[1] > 1 and (loss(own, by_slices) < 1 or loss(own) < 1)

    shares = np.bincount(segments.owners[is_owned], weights[is_owned]).astype(np.float64)
    links = hierarchy(X / units, pieces, segments, loss) if joins_contacts or count else segments.links
    groups, links = cut(links, shares, count)

    owners, piece_labels, reaches = np.full(len(X), UNOWNED), list[int](), list[float]()
    for group in range(groups.max() + 1):
        own = np.flatnonzero(groups == group)
        thin, cells = own[own < segments.n_thin].tolist(), own[own >= segments.n_thin]
        if is_one_function(frozenset(own.tolist())):
            reach = max((pieces[i].reach for i in thin), default=0)
            parts = [(np.flatnonzero(np.isin(segments.owners, own)), reach)]
        else:
            in_blob = np.flatnonzero(np.isin(segments.owners, cells))
            parts = [(np.flatnonzero(segments.owners == i), pieces[i].reach) for i in thin]
            parts += [(rows, 0) for rows in _by_label(X / units, labels, in_blob)]
        for rows, reach in parts:
            owners[rows] = len(reaches)
            piece_labels.append(group)
            reaches.append(reach / 2)
    joins, tubes = _joins(links, segments.owners, owners), _tubes(X / units, segments, owners)
    return Manifolds(
        owners, np.array(piece_labels), joins, np.array(reaches), tuple(tubes), tuple(tubes.values())
    )


def _tubes(X: Array, segments: Segments, owners: Indices) -> dict[Tube, Indices]:
    """The piece at each station of each tube, unless a function has made one piece of the tube and a blob."""
    is_mixed = np.isin(owners, owners[segments.owners >= segments.n_arcs])
    tubes = {}
    for tube, rows in segments.curves:
        if not is_mixed[rows].any():
            nearest = tube.line.project(X[rows[:-1]]).positions.searchsorted(tube.stations)
            tubes[tube] = owners[rows[nearest]]
    return tubes


def _by_label(X: Array, labels: Indices, rows: Indices) -> list[Indices]:
    """Part the rows of a blob as the model did, since its pieces are a better density than the cells."""
    if not len(rows):
        return []
    sizes = np.bincount(labels[rows])
    kept = rows[sizes[labels[rows]] >= min(_FEWEST_PER_COLUMN * X.shape[1], sizes.max())]
    parts = labels[kept][KDTree(X[kept]).query(X[rows])[1]]
    return [rows[parts == part] for part in np.unique(parts)]


def _joins(links: Sequence[Link], segments: Indices, owners: Indices) -> Indices:
    """The links between segments, as pairs of pieces. Pieces that share a segment are joined too."""
    shared = np.unique(np.column_stack([segments, owners])[segments != UNOWNED], axis=0)
    first = dict(shared[::-1].tolist())
    pairs = [(first[segment], piece) for segment, piece in shared.tolist()]
    pairs += [(first[a], first[b]) for _, a, b in links]
    distinct = sorted({(min(a, b), max(a, b)) for a, b in pairs if a != b})
    return np.array(distinct, np.intp).reshape(-1, 2)

"""First guesses at the course of a whole curve: a few vertices in order."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import csgraph, csr_array
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from afcec._arrays import Array, spread_evenly
from afcec.geometry.lines import Line
from afcec.geometry.pieces import Piece

_MOST_BINS = 12
_MOST_NODES, _NEIGHBOURS = 800, 8


class Path(NamedTuple):
    """A closed one ends where it began."""

    line: Line
    is_closed: bool

    @classmethod
    def through(cls, vertices: Array, is_closed: bool) -> Path:
        """From vertices of which none is repeated."""
        return cls(Line(np.vstack([vertices, vertices[:1]]) if is_closed else vertices), is_closed)


def by_neighbours(X: Array) -> Path:
    """Order the points by their distance from one end, stepping between neighbours. It suits thick curves."""
    X = np.unique(X[spread_evenly(len(X), _MOST_NODES)], axis=0)
    distances = cdist(X, X)
    radii = np.sort(distances, axis=1)[:, min(_NEIGHBOURS, len(X) - 1)]
    is_edge = (distances <= np.minimum.outer(radii, radii)) | (
        csgraph.minimum_spanning_tree(distances) > 0
    ).toarray()
    graph = csr_array(distances * (is_edge | is_edge.T))
    places = csgraph.dijkstra(graph, indices=csgraph.dijkstra(graph, indices=0).argmax())
    places = places / (places.max() or 1)
    # On a ring, the points that are halfway lie in two arms.
    middle = np.flatnonzero((places > 0.2) & (places < 0.8))
    arms = csgraph.connected_components(graph[middle][:, middle])[1]
    sizes = np.bincount(arms, minlength=2)
    if is_closed := bool(np.sort(sizes)[-2] > 0.2 * len(middle)):
        signs = np.where(arms == sizes.argmax(), 1, -1)
        places = places * signs[distances[:, middle].argmin(axis=1)]
    bins = np.array_split(X[places.argsort()], max(min(len(X) // _NEIGHBOURS, 5 * _MOST_BINS), 1))
    return Path.through(np.array([points.mean(axis=0) for points in bins]), is_closed)


def by_pieces(curves: Sequence[Piece]) -> Path:
    """Join the nearest ends of some pieces first. It can follow a curve that crosses itself."""
    segments = _segments(sorted(curves, key=lambda piece: -piece.slenderness))

    def cost(a: int, b: int) -> float:
        """Ends are numbered two to a segment. One that must turn back to reach the other is the further."""
        p, q = (segments[i // 2][:: 1 if i % 2 else -1] for i in (a, b))
        gap, detour = q[-1] - p[-1], 0.0
        for own, way in (p, gap), (q, -gap):
            heading = own[-1] - own[-2:][0]
            detour += 2 - heading @ way / (np.linalg.norm(heading) * np.linalg.norm(way) + 1e-300)
        return float(detour * np.linalg.norm(gap))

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
    return Path.through(path, is_closed)


def _segments(curves: Sequence[Piece]) -> list[Array]:
    """A few vertices along each piece, unless it lies on earlier ones. A blob gets only one."""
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

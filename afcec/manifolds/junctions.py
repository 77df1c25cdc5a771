"""Where the end of one smooth curve meets another, in a corner or a T."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial.distance import cdist

from afcec._arrays import Array, Mask
from afcec.estimators.lines import Line, Projection
from afcec.manifolds.splines import chained
from afcec.manifolds.tubes import Tube

# Two lines touch within this many deviations of the distance between their points.
_TOUCHING = 2.0
# The stations at an end that show how wide a gap chance can leave there.
_STATIONS = 15
# Curves that touch for this many times the distance of touching meet at under ten degrees.
_TOGETHER = 12


class Junction(NamedTuple):
    """End `side` of tube `a` runs into tube `b`, near `place`. From a `closeness` of 1 they touch."""

    closeness: float
    a: int
    side: int
    b: int
    place: Array


def junctions(tubes: Sequence[Tube]) -> Iterator[Junction]:
    """A curve may stop short of another by as much as the gaps within it, but only straight ahead."""
    probes = [_probes(tube) for tube in tubes]
    if not (ends := [(a, side) for a, own in enumerate(probes) for side in range(len(own))]):
        return
    points = np.array([probes[a][side] for a, side in ends])
    thickness = np.array([np.sqrt(tubes[a].variances[-side]) for a, side in ends])
    peaks = [_log_peak(tube) for tube in tubes]
    own_peaks = np.array([peaks[a] for a, _ in ends])
    for b, tube in enumerate(tubes):
        line = tube.line
        if not line.is_closed:
            line = Line(np.vstack([probes[b][0, -1], line.vertices, probes[b][1, -1]]))
        distances = line.distances(points.reshape(-1, points.shape[2])).reshape(len(ends), -1).min(axis=1)
        # A step in the density counts as the distance over which a normal density falls by as much.
        squares = distances**2 / (thickness**2 + tube.thickness**2) + 2 * np.abs(own_peaks - peaks[b])
        closeness = _TOUCHING / np.sqrt(squares).clip(1e-300)
        for (a, side), own, probe in zip(ends, closeness.tolist(), points, strict=True):
            if a != b and own > 0.5:
                yield Junction(own, a, side, b, probe[0])


def _log_peak(tube: Tube) -> float:
    return float(np.median(tube.log_intensity(Projection(tube.stations, np.zeros(len(tube.stations))))))


def entered(tube: Tube, points: Array, spacing: float) -> Mask:
    """Which points of blobs, lying so far apart, an end of a curve runs into. Clutter is too sparse."""
    radius = _TOUCHING * tube.thickness + spacing
    is_near = cdist(_probes(tube).reshape(-1, points.shape[1]), points) < radius
    # As many as the curve would have there itself, if it went on.
    expected = 2 * radius * np.median(tube.rates)
    return is_near[is_near.sum(axis=1) > expected / 4].any(axis=0)  # type: ignore[no-any-return]


def _probes(tube: Tube, count: int = 40) -> Array:
    """Points that run straight on from each end, of shape (ends, count, d)."""
    ends, headings = tube.tips
    spacings = np.diff(tube.stations)  # Each holds two gaps between points, of which one is a typical one.
    reaches = [own.max() - np.median(own) / 2 for own in (spacings[:_STATIONS], spacings[-_STATIONS:])]
    steps = np.linspace(0, reaches, count, axis=1)
    probes: Array = ends[:, None] + steps[:, :, None] * headings[:, None]
    return probes[:0] if tube.line.is_closed else probes


def cross(a: Tube, b: Tube) -> bool:
    """Whether two curves meet at a place from which both go on for several thicknesses."""
    margin = 3 * (a.thickness + b.thickness)
    positions, squares = b.line.project(a.line.at(a.stations), b.thickness)

    def is_inner(line: Line, places: Array) -> Mask:
        return line.is_closed | ((margin < places) & (places < line.length - margin))

    return bool(np.any((squares < np.inf) & is_inner(a.line, a.stations) & is_inner(b.line, positions)))


def running_together(tubes: Sequence[Tube]) -> Iterator[tuple[int, int]]:
    """The pairs that cannot be told apart for a long stretch, as where one is tangent to another."""
    points = [tube.line.at(tube.stations) for tube in tubes]
    for a, b in combinations(range(len(tubes)), 2):
        near = _TOUCHING * np.hypot(tubes[a].thickness, tubes[b].thickness)
        is_near = tubes[b].line.project(points[a], near).squares < np.inf
        if np.diff(tubes[a].stations)[is_near[1:] & is_near[:-1]].sum() > _TOGETHER * near:
            yield a, b


def centre_lines(tubes: Sequence[Tube], spans_gaps: bool) -> list[Line]:
    """One line if the curves follow on end to end, and otherwise one for each, the longest first."""
    meetings = {(2 * j.a + j.side, j.b) for j in junctions(tubes) if j.closeness >= 1}
    ends = np.vstack([tube.tips[0] for tube in tubes])
    free = [end for end in range(len(ends)) if not tubes[end // 2].line.is_closed]
    pairs, groups = list[tuple[int, int]](), DisjointSet(range(len(tubes)))
    gaps = [(np.linalg.norm(ends[p] - ends[q]), p, q) for p, q in combinations(free, 2)]
    for gap, p, q in sorted(gaps):
        a, b = p // 2, q // 2
        is_corner = {(p, b), (q, a)} & meetings and gap < tubes[a].reach + tubes[b].reach
        is_bridge = spans_gaps and not groups.connected(a, b)
        if p in free and q in free and (is_corner or is_bridge):
            free = [end for end in free if end not in (p, q)]
            pairs.append((p, q))
            groups.merge(a, b)
    splines = [tube.spline for tube in tubes]
    lines = [spline.line for spline in (chained(splines, pairs) if groups.n_subsets == 1 else splines)]
    # Each runs from left to right, whichever way the search came upon it.
    lines = [Line(own.vertices[::-1]) if own.vertices[-1, 0] < own.vertices[0, 0] else own for own in lines]
    return sorted(lines, key=lambda line: -line.length)

"""Following curves through their crossings, a short step at a time.

A model's pieces are least reliable just there: a hard partition would rather give a busy crossing to one
fat cluster, or turn a corner, than let two curves pass through it.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from afcec._arrays import Array
from afcec.geometry.lines import Line
from afcec.geometry.pieces import Piece

_FEWEST_STEPS, _MOST_STEPS = 12, 2000
# An arc is fitted to the most of these numbers of vertices that it follows within this many thicknesses.
_MEMORIES, _FIT = (32, 22, 15, 10, 7, 5), 0.4
# A step is this many thicknesses, or holds this many points.
_STEP, _STEP_POINTS = 2, 6
# Points pull a vertex with a normal weight of this many thicknesses, which weakens the pull by this factor.
_KERNEL, _WEAKENING = 1.5, 1.3
# A curve ends where it has this share of its points for two steps. A shorter one, in thicknesses, is none.
_FAINT, _SHORTEST = 0.25, 22
# A crossing has this many times the points of a dense stretch.
_CROWDED = 1.25


class Trace(NamedTuple):
    """The vertices of a curve, a `step` apart, and the deviation of its points about it."""

    vertices: Array
    thickness: float
    step: float
    is_closed: bool

    def distances(self, X: Array) -> tuple[Array, Array]:
        """How many thicknesses each point lies from it, and the nearest place, counted in steps."""
        ends = np.vstack([self.vertices, self.vertices[:1]]) if self.is_closed else self.vertices
        places = np.linspace(0, len(ends) - 1, 8 * len(ends))
        fine = np.column_stack([np.interp(places, np.arange(len(ends)), column) for column in ends.T])
        distances, nearest = KDTree(fine).query(X)
        return distances / np.hypot(self.thickness, self.step / 16), places[nearest]


def crossing_curves(X: Array, seeds: Sequence[Piece]) -> list[Trace]:
    """The curves that cross another, traced from some pieces, the most reliable first."""
    data, traces = KDTree(X), list[Trace]()
    for seed in seeds:
        if not traces or np.mean(np.min([t.distances(seed.points)[0] for t in traces], axis=0) < 2.5) < 0.7:
            traces += [trace] if (trace := _traced(data, seed)) else []
    traces = [trace for trace in traces if len(trace.vertices) * trace.step > _SHORTEST * trace.thickness]
    # A loop of a few steps has only gone astray in a thick band.
    traces = [trace for trace in traces if len(trace.vertices) > _FEWEST_STEPS]
    pairs = [(i, j) for (i, a), (j, b) in combinations(enumerate(traces), 2) if _cross(a, b, data)]
    return [traces[i] for i in np.unique(pairs).tolist()]


def _cross(a: Trace, b: Trace, data: KDTree) -> bool:
    """Whether two curves meet and part again, and their points add up there, unlike a filled shape's."""
    crowding = []
    for ours, theirs in (a, b), (b, a):
        distances = theirs.distances(ours.vertices)[0] * theirs.thickness
        is_apart = distances > 3 * max(a.thickness, b.thickness)
        is_between = ours.is_closed | ((is_apart.cumsum() >= 2) & (is_apart[::-1].cumsum()[::-1] >= 2))
        is_crossing = is_between & (distances < np.hypot(ours.step / 2, theirs.thickness))
        if not is_crossing.any() or is_apart.mean() < 0.4:
            return False
        counts = data.query_ball_point(
            ours.vertices, max(1.5 * ours.thickness, ours.step / 2), return_length=True
        )
        crowding.append(counts[is_crossing].mean() / max(np.quantile(counts[is_apart], 0.75), 1))
    return bool(max(crowding) > _CROWDED)


def _traced(data: KDTree, seed: Piece) -> Trace | None:
    """Walk on from both ends of the middle of a piece, until the points end or the path meets itself."""
    spacing = float(np.median(seed.spacing))
    thickness = max(float(np.quantile(seed.thickness, 0.3)), spacing / 4)  # A curve may have no noise.
    step = max(_STEP * thickness, _STEP_POINTS * spacing)
    feet = seed.feet[seed.along[:, 0].argsort()]
    feet = feet[int(0.15 * len(feet)) : int(0.85 * len(feet)) : max(len(feet) // 40, 1)]
    if (middle := Line(feet)).length <= 3 * step or not step:
        return None
    path = list(middle.at(np.arange(0, middle.length, step)))
    typical = np.median([_pull(data, b, (b - a) / step, thickness, step)[1] for a, b in pairwise(path)])
    for _ in range(2):
        faint = 0
        while faint < 2 and len(path) < _MOST_STEPS:
            ahead, heading = _extrapolate_arc(np.array(path[-_MEMORIES[0] :]), thickness, step)
            shift, support = _pull(data, ahead, heading, thickness, step)
            faint = faint + 1 if support < _FAINT * typical else 0
            path.append(ahead + shift)
            older = np.array(path[:-8]).reshape(-1, len(ahead))
            is_back = np.linalg.norm(older[:-1] - path[-1], axis=1) < max(step, 3 * thickness)
            is_back &= np.diff(older, axis=0) @ heading > 0.8 * step
            if is_back.any():
                return Trace(np.array(path[np.flatnonzero(is_back)[-1] : -1]), thickness, step, True)
        path = path[: len(path) - faint][::-1]
    return Trace(np.array(path), thickness, step, False)


def _extrapolate_arc(path: Array, thickness: float, step: float) -> tuple[Array, Array]:
    """The next vertex and the heading there, along the longest circular arc that fits the last vertices."""
    for memory in sorted({min(memory, len(path)) for memory in _MEMORIES}, reverse=True):
        centre = path[-memory:].mean(axis=0)
        plane = np.linalg.svd(path[-memory:] - centre, full_matrices=False)[2][:2]
        flat = (path[-memory:] - centre) @ plane.T
        # Taubin's form a |p|² + b·p + c = 0, whose value is the distance even from a straight arc.
        squares = np.sum(flat**2, axis=1)
        size = np.sqrt(squares.mean())
        table = np.column_stack([(squares - size**2) / (2 * size), flat])
        variances, forms = np.linalg.eigh(table.T @ table / memory)
        off_plane = np.mean(np.sum((path[-memory:] - centre) ** 2, axis=1) - squares)
        if variances[0] + off_plane < (_FIT * thickness) ** 2:
            break
    (bend, *normal), point = forms[:, 0], flat[-1]
    for stride in step, 0.0, 0.0:
        slope = bend * point / size + normal
        distance = bend * (point @ point - size**2) / (2 * size) + point @ normal
        point = point - distance * slope / (slope @ slope)
        heading = np.array([-slope[1], slope[0]]) / np.linalg.norm(slope)
        heading *= np.sign(heading @ (flat[-1] - flat[-3]))
        point = point + stride * heading
    return centre + point @ plane, heading @ plane


def _pull(data: KDTree, place: Array, heading: Array, thickness: float, step: float) -> tuple[Array, float]:
    """The sideways shift to the middle of the points about a place, and their weight."""
    offsets = data.data[data.query_ball_point(place, np.hypot(step, 4 * thickness))] - place
    along = offsets @ heading
    across = (offsets - np.outer(along, heading))[np.abs(along) < 0.6 * step]
    weights = np.exp(-np.sum(across**2, axis=1) / (2 * (_KERNEL * thickness) ** 2))
    return _WEAKENING * weights @ across / (weights.sum() + 1), float(weights.sum())

"""Giving each point to its best cluster."""

import math
from typing import Any

import numpy as np

from afcec._arrays import Array, Indices
from afcec.kernels.jit import inline, kernel
from afcec.kernels.lanes import WIDTH, lane, load, lowest_lane, splat, store, where
from afcec.kernels.sums import move_point
from afcec.kernels.tables import LEAST_SCORE, PADDING, Candidates, Fits, Points, SumTable

EVERY_CLUSTER = -1
_TIE = 1e-7


@inline
def squared_length(tile: Array, columns: Indices, whitener: Array, first: int, start: int, end: int) -> Any:
    """|W z|² for a tile of points, over the rows `start` to `end` of W."""
    total = splat(0.0)
    # Unsigned indices spare numba's check for negative ones, which would cost as much as the sums.
    for i in range(np.uintp(start), np.uintp(end)):
        row = splat(whitener[i, np.uintp(whitener.shape[1] - 1)]) + whitener[i, i] * load(tile, columns[i])
        for j in range(np.uintp(first), i):
            row = row + whitener[i, j] * load(tile, columns[j])
        total = total + row * row
    return total


@inline
def _score(tile: Array, candidates: Candidates, fits: Fits, cluster: int) -> Any:
    """-ln(size * density) for a tile of points."""
    candidate, whitener = np.uintp(fits.candidate[cluster]), fits.whitener[cluster]
    columns, ends = candidates.columns[candidate], candidates.ends[candidate]
    along = squared_length(tile, columns, whitener, 0, 0, ends[0])
    across = squared_length(tile, columns, whitener, ends[0], ends[1], ends[2])
    return fits.facts[cluster, LEAST_SCORE] + 0.5 * (along + across)


@kernel
def fill_log_joint(tiles: Array, candidates: Candidates, fits: Fits, slots: Indices, joint: Array) -> None:
    """Write ln(size * density) of every point of the tiles under each of the slots into `joint` (k, n)."""
    for t in range(len(tiles)):
        for i in range(len(slots)):
            score = _score(tiles[t], candidates, fits, slots[i])
            store(joint, i * len(tiles) + t, where(score < math.inf, 0 - score, -math.inf))


@inline
def _decay(x: Any) -> Any:
    """exp(-x) for positive lanes, as the 256th power of a short series."""
    t, total = where(x < 40, x, 40) * (-1 / 256), splat(1.0)
    for order in range(9, 0, -1):
        total = 1 + total * (t * (1 / order))
    for _ in range(8):
        total = total * total
    return total


@kernel
def summarise(tiles: Array, candidates: Candidates, fits: Fits, is_summed: bool, summary: Array) -> None:
    """Write three rows: each point's best cluster, its score, and the density in multiples of that cluster's.

    The best is -1 if rounding could make another one the best. The last row is right only if `is_summed`.
    """
    for t in range(len(tiles)):
        best, least, second, total = splat(-1.0), splat(math.inf), splat(math.inf), splat(1.0)
        for cluster in range(len(fits.candidate)):
            score = _score(tiles[t], candidates, fits, cluster)
            is_best = score < least
            if is_summed:
                ratio = _decay(where(is_best, least - score, score - least))
                total = where(is_best, 1 + total * ratio, total + ratio)
            second = where(is_best, least, where(score < second, score, second))
            best, least = where(is_best, cluster, best), where(is_best, score, least)
        lead = second - least
        store(summary, t, where(lead * lead > _TIE**2 * (1 + least * least), best, -1))
        store(summary, len(tiles) + t, least)
        store(summary, 2 * len(tiles) + t, total)


@kernel
def assign(points: Points, candidates: Candidates, fits: Fits, table: SumTable, source: int) -> int:
    """Move the points of `source`, or of `EVERY_CLUSTER`, and update `table`. Returns how many moved."""
    moved = 0
    for t in range(len(points.tiles)):
        tile, labels = points.tiles[t], load(points.labels, t)
        movable = labels != PADDING if source == EVERY_CLUSTER else labels == source
        if not movable:
            continue

        best, least = labels, splat(math.inf)
        for cluster in range(len(fits.candidate)):
            if fits.candidate[cluster] < 0:
                continue
            score = _score(tile, candidates, fits, cluster)
            is_better = score < least
            best, least = where(is_better, cluster, best), where(is_better, score, least)

        moving = movable & (best != labels)
        while moving:
            at = lowest_lane(moving)
            moving &= moving - 1
            move_point(points, table, t * WIDTH + at, int(lane(best, at)))
            moved += 1
    return moved

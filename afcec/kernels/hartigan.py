"""Moves that are priced from moments alone: Hartigan's, of one point at a time, and merges."""

import math
from typing import Any

import numpy as np

from afcec._arrays import Array, Indices
from afcec.kernels.assign import squared_length
from afcec.kernels.fit import code_length, fit_candidate, fitting_kernel
from afcec.kernels.jit import inline, inner, pasted
from afcec.kernels.lanes import WIDTH, lane, load, lowest_lane, splat, split_exponent, where
from afcec.kernels.sums import move_point
from afcec.kernels.tables import (
    ENTROPY,
    FLOOR_SHARE,
    PENALTY,
    SIZE,
    TURNOVER,
    Candidates,
    Fits,
    Points,
    SumTable,
)

# In nats. A smaller gain may be rounding, and chasing it could go round in circles.
_LEAST_GAIN = 1e-7


@inline
def _log(x: Any) -> Any:
    """The logarithm of lanes, by the series of 2 atanh((m - 1) / (m + 1))."""
    m, exponent = split_exponent(x)
    t = (m - 1) / (m + 1)
    u = t * t
    series = 2 + u * (2 / 3 + u * (2 / 5 + u * (2 / 7 + u * (2 / 9 + u * (2 / 11 + u * (2 / 13))))))
    return exponent * math.log(2) + t * series


@inline
def _price(tile: Array, w: Any, candidates: Candidates, fits: Fits, cluster: int) -> Any:
    """The change in a cluster's n (H - ln n) if it gains the weight w at a point, and is refitted.

    By the determinant lemma, each of its two scatter matrices grows by a factor that follows
    from the point's whitened distances. Where the floor binds, this is right to first order.
    """
    columns, ends = candidates.columns[fits.candidate[cluster]], candidates.ends[fits.candidate[cluster]]
    whitener, facts = fits.whitener[cluster], fits.facts[cluster]
    q, b, p, n = ends[0], ends[1], ends[2], facts[SIZE]
    along = squared_length(tile, columns, whitener, 0, 0, q)
    leverage = squared_length(tile, columns, whitener, q, q, b)
    across = squared_length(tile, columns, whitener, q, b, p)

    share, constant = w * (1 / n), 1.0 if candidates.has_intercept[fits.candidate[cluster]] else 0.0
    growth, spread = 1 + share, 1 + share * (constant + leverage)
    divisor = spread
    for _ in range(q + p - b + 3):
        divisor = divisor * growth
    ratio = (growth + share * along) * (spread + share * across) / divisor
    price = w * (facts[ENTROPY] + facts[FLOOR_SHARE] - math.log(n)) + 0.5 * (n + w) * _log(ratio)
    # A point that holds up a dimension by itself leaves a flat cluster; the refit will judge that.
    return where(ratio > 0, price, -1e6)


@pasted
def _try_move(
    points: Points,
    candidates: Candidates,
    table: SumTable,
    fits: Fits,
    scratch: Array,
    point: int,
    target: int,
) -> bool:
    """Move a point and refit both clusters. Undo it unless the objective has fallen."""
    source: Any = np.intp(points.labels[point])
    for is_undoing in False, True:
        move_point(points, table, point, source if is_undoing else target)
        gain = 0.0
        for cluster in source, target:
            facts = fits.facts[cluster]
            gain += code_length(facts) + facts[PENALTY]
            fit_candidate((candidates, fits.candidate[cluster], table, cluster, fits, scratch))
            gain -= code_length(facts) + facts[PENALTY]
            facts[TURNOVER] = -1.0  # The next refit must try the other candidates again.
        if not is_undoing and gain > _LEAST_GAIN:
            return True
    return False


@fitting_kernel
def sweep(
    points: Points, candidates: Candidates, table: SumTable, fits: Fits, scratch: Array, min_size: float
) -> int:
    """Offer every point its best move, while each cluster keeps its candidate. Returns how many moved."""
    moved = 0
    for t in range(len(points.tiles)):
        labels, weights = load(points.labels, t), load(points.weights, t)
        leaving, joining, targets = splat(math.inf), splat(math.inf), labels
        for cluster in range(len(fits.candidate)):
            if fits.candidate[cluster] >= 0:
                is_own = labels == cluster
                price = _price(
                    points.tiles[t], where(is_own, 0 - weights, weights), candidates, fits, cluster
                )
                is_better = ~is_own & (price < joining)
                leaving = where(is_own, price, leaving)
                joining, targets = where(is_better, price, joining), where(is_better, cluster, targets)

        promising = leaving + joining < -_LEAST_GAIN
        while promising:
            at = lowest_lane(promising)
            promising &= promising - 1
            point = t * WIDTH + at
            source = points.labels[point]
            left = fits.facts[source, SIZE] - points.weights[point]
            if left >= max(min_size, candidates.min_size[fits.candidate[source]]):
                moved += _try_move(points, candidates, table, fits, scratch, point, int(lane(targets, at)))
    return moved


@inner
def _add(table: SumTable, a: int, b: int, union: SumTable) -> None:
    """Put the sums of two clusters, both measured from the origin of `a`, in the one slot of `union`."""
    ours, theirs, total = table.sums[a], table.sums[b], union.sums[0]
    m = table.origin.shape[1]
    size = theirs[m, m]
    for i in range(m):
        union.origin[0, i] = table.origin[a, i]
        u = table.origin[b, i] - table.origin[a, i]
        for j in range(i + 1):
            v = table.origin[b, j] - table.origin[a, j]
            total[i, j] = ours[i, j] + theirs[i, j] + u * theirs[m, j] + v * theirs[m, i] + size * u * v
        total[m, i] = ours[m, i] + theirs[m, i] + size * u
        total[m + 1, i] = ours[m + 1, i] + theirs[m + 1, i] + size * u * u
    total[m, m] = ours[m, m] + size


@fitting_kernel
def price_merges(
    candidates: Candidates,
    table: SumTable,
    fits: Fits,
    scratch: Array,
    union: SumTable,
    union_fit: Fits,
    pairs: Indices,
    prices: Array,
) -> None:
    """Fill in what merging each pair adds to the objective, with the candidate of one or the other."""
    for i in range(len(pairs)):
        a, b = pairs[i, 0], pairs[i, 1]
        _add(table, a, b, union)
        for cluster in a, b:
            if cluster == a or fits.candidate[b] != fits.candidate[a]:
                fit_candidate((candidates, fits.candidate[cluster], union, 0, union_fit, scratch))
                price = code_length(union_fit.facts[0]) + union_fit.facts[0, PENALTY]
                prices[i] = price if cluster == a else min(price, prices[i])
        for cluster in a, b:
            prices[i] -= code_length(fits.facts[cluster]) + fits.facts[cluster, PENALTY]

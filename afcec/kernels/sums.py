"""Keeping each cluster's moments up to date."""

import numpy as np

from afcec._arrays import Array, Indices, Labels
from afcec.kernels.jit import inline, inner, kernel, pasted
from afcec.kernels.lanes import WIDTH, load, lowest_lane
from afcec.kernels.tables import TURNOVER, Fits, Points, SumTable

# Moments are summed afresh once a column's turnover is this many times its scatter.
MOST_TURNOVER = 200.0
# A smaller responsibility adds nothing to a cluster that rounding would not hide.
NEGLIGIBLE = 1e-12


@inline
def add_point(table: SumTable, cluster: int | np.intp, tiles: Array, point: int, weight: float) -> None:
    """Add a point to a cluster's sums. A negative weight takes it out."""
    z, origin, sums = tiles[point // WIDTH], table.origin[cluster], table.sums[cluster]
    m, at, e = len(origin), point % WIDTH, table.scratch
    # A copy in one piece, and unsigned indices, let the inner loop be vectorised.
    for i in range(np.uintp(m)):
        e[i] = z[i, at] - origin[i]
        weighted = weight * e[i]
        for j in range(i + np.uintp(1)):
            sums[i, j] += weighted * e[j]
        sums[m, i] += weighted
        sums[m + 1, i] += abs(weight) * e[i] * e[i]
    sums[m, m] += weight
    sums[m + 1, m] += abs(weight)


@inner
def move_point(points: Points, table: SumTable, point: int, target: int) -> None:
    """Relabel a point, and update the sums of both clusters."""
    if points.labels[point] >= 0:
        add_point(table, np.intp(points.labels[point]), points.tiles, point, -points.weights[point])
    add_point(table, target, points.tiles, point, points.weights[point])
    points.labels[point] = target


@inner
def has_drifted(table: SumTable, cluster: int) -> bool:
    """Whether cancellation has eaten into a cluster's sums, or they were never taken."""
    sums = table.sums[cluster]
    m = sums.shape[1] - 1
    if sums[m + 1, m] >= MOST_TURNOVER * sums[m, m]:
        return True
    for i in range(m):  # noqa: SIM110 (numba has no generators)
        if sums[m + 1, i] > MOST_TURNOVER * (sums[i, i] - sums[m, i] ** 2 / sums[m, m]):
            return True
    return False


@inner
def _sum_members(points: Points, table: SumTable, cluster: int, find_origin: bool) -> None:
    origin, sums = table.origin[cluster], table.sums[cluster]
    for i in range(sums.shape[0]):
        for j in range(sums.shape[1]):
            sums[i, j] = 0.0
    for tile in range(len(points.tiles)):
        members = load(points.labels, tile) == cluster
        while members:
            at = lowest_lane(members)
            members &= members - 1
            if find_origin:
                for i in range(len(origin)):
                    origin[i] = points.tiles[tile, i, at]
                find_origin = False
            point = tile * WIDTH + at
            add_point(table, cluster, points.tiles, point, points.weights[point])


@pasted
def _rebuild(points: Points, table: SumTable, cluster: int) -> None:
    """Sum a cluster's moments afresh, about an origin in its midst."""
    origin, sums = table.origin[cluster], table.sums[cluster]
    m = len(origin)
    # Measuring from a member keeps a constant column exactly zero.
    for from_member in True, False:
        _sum_members(points, table, cluster, from_member)
        if not from_member or sums[m, m] == 0 or not has_drifted(table, cluster):
            break
        # That member was an outlier, so go again from the mean.
        for i in range(m):
            origin[i] += sums[m, i] / sums[m, m]


@kernel
def mend_drift(points: Points, table: SumTable, fits: Fits) -> None:
    """Sum afresh each cluster in use whose sums have drifted. That also shows if it is empty."""
    for cluster in range(len(fits.candidate)):
        has_changed = fits.facts[cluster, TURNOVER] != table.sums[cluster, -1, -1]
        if fits.candidate[cluster] >= 0 and has_changed and has_drifted(table, cluster):
            _rebuild(points, table, cluster)
            fits.facts[cluster, TURNOVER] = -1.0  # Counted afresh, it may by chance be that of the old fit.


@kernel
def move_points(points: Points, table: SumTable, rows: Indices, target: int) -> None:
    """Move some points to one cluster."""
    for i in range(len(rows)):
        if points.labels[rows[i]] != target:
            move_point(points, table, rows[i], target)


def add_points(points: Points, table: SumTable, labels: Indices | Labels) -> None:
    """Give labels to points that have none yet, and add them to their clusters' sums."""
    for cluster in range(len(table.sums)):
        move_points(points, table, np.flatnonzero(labels == cluster), cluster)


@kernel
def add_shares(points: Points, table: SumTable, responsibilities: Array) -> None:
    """Add each point to the sums of every cluster, in proportion to its responsibilities (k, n)."""
    for cluster in range(responsibilities.shape[0]):
        for point in range(responsibilities.shape[1]):
            share = responsibilities[cluster, point]
            if share > NEGLIGIBLE:
                add_point(table, cluster, points.tiles, point, share * points.weights[point])

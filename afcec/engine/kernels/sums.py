"""Keeping each cluster's moments up to date."""

from afcec._arrays import Array, Indices
from afcec.engine.kernels.jit import inline, inner, kernel
from afcec.engine.kernels.lanes import WIDTH, load, lowest_lane
from afcec.engine.kernels.tables import Moments, Points

# Moments are summed afresh once a column's turnover is this many times its scatter.
MOST_TURNOVER = 200.0


@inline
def add_point(moments: Moments, cluster: int, tiles: Array, point: int, weight: float) -> None:
    """Add a point to a cluster's sums. A negative weight takes it out."""
    z, origin, sums = tiles[point // WIDTH], moments.origin[cluster], moments.sums[cluster]
    m, at = len(origin), point % WIDTH
    for i in range(m):
        e = z[i, at] - origin[i]
        for j in range(i + 1):
            sums[i, j] += weight * e * (z[j, at] - origin[j])
        sums[m, i] += weight * e
        sums[m + 1, i] += abs(weight) * e * e
    sums[m, m] += weight
    sums[m + 1, m] += abs(weight)


@inner
def move_point(points: Points, moments: Moments, point: int, target: int) -> None:
    """Relabel a point, and update the sums of both clusters."""
    if points.labels[point] >= 0:
        add_point(moments, points.labels[point], points.tiles, point, -points.weights[point])
    add_point(moments, target, points.tiles, point, points.weights[point])
    points.labels[point] = target


@inner
def has_drifted(moments: Moments, cluster: int) -> bool:
    """Whether cancellation has eaten into a cluster's sums, or they were never taken."""
    sums = moments.sums[cluster]
    m = sums.shape[1] - 1
    if sums[m + 1, m] >= MOST_TURNOVER * sums[m, m]:
        return True
    for i in range(m):  # noqa: SIM110 (numba has no generators)
        if sums[m + 1, i] > MOST_TURNOVER * (sums[i, i] - sums[m, i] ** 2 / sums[m, m]):
            return True
    return False


@inner
def _sum_members(points: Points, moments: Moments, cluster: int, find_origin: bool) -> None:
    origin, sums = moments.origin[cluster], moments.sums[cluster]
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
            add_point(moments, cluster, points.tiles, point, points.weights[point])


@inner
def rebuild(points: Points, moments: Moments, cluster: int) -> None:
    """Sum a cluster's moments afresh, about an origin in its midst."""
    origin, sums = moments.origin[cluster], moments.sums[cluster]
    m = len(origin)
    # Measuring from a member keeps a constant column exactly zero.
    for from_member in True, False:
        _sum_members(points, moments, cluster, from_member)
        if not from_member or sums[m, m] == 0 or not has_drifted(moments, cluster):
            break
        # That member was an outlier, so go again from the mean.
        for i in range(m):
            origin[i] += sums[m, i] / sums[m, m]


@kernel
def move_points(points: Points, moments: Moments, rows: Indices, target: int) -> None:
    """Move some points to one cluster."""
    for i in range(len(rows)):
        if points.labels[rows[i]] != target:
            move_point(points, moments, rows[i], target)


@kernel
def add_points(points: Points, moments: Moments) -> int:
    """Add each point to the sums of the cluster that it is labelled with."""
    for point in range(len(points.labels)):
        if points.labels[point] >= 0:
            add_point(moments, points.labels[point], points.tiles, point, points.weights[point])
    return 0

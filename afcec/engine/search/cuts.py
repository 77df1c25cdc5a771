"""Where to cut clusters: between the modes of one, and where two touch and turn back instead of crossing."""

import numpy as np

from afcec._arrays import Array, Indices, Mask, spread_evenly

_CUTS = 128
# Among n even points the widest gap is about 1.4 ln n times the median one. A break is this many ln n.
_BREAK = 4
# A large cluster is cut into at most so many stretches, since each becomes a cluster to fit.
_MOST_STRETCHES = 200
_CONCENTRATION_STEPS = 10
# The window slides over at most this many rows, and stops at this many places.
_ROWS, _PLACES = 600, 150
# On each side of a place, it holds from this many rows up to this share of them.
_LEAST_SIDE, _WIDEST_SIDE = 10, 0.12


def best_cut(residuals: Array, least: int) -> tuple[float, Mask]:
    """The gain, in nats a point, of the best cut of residuals (n, r) in two, and the side of each.

    Each side has at least `least` points. Normal residuals give about -0.18.
    """
    errors, n = residuals - residuals.mean(axis=0), len(residuals)
    if errors.shape[1] > 1:
        errors = _along_extreme_kurtosis(errors)

    ordered = np.sort(errors.T)
    n_below = np.arange(least, n - least + 1, n // _CUTS + 1)
    squares = np.cumsum(ordered**2, axis=1)
    total = squares[:, -1:] + 1e-300
    sum_below, squares_below = ordered.cumsum(axis=1)[:, n_below - 1], squares[:, n_below - 1]

    def cost(count: Indices, squares: Array) -> Array:
        """A side's part of the cost: for each point, the logarithm of its deviation over its share."""
        variance = np.maximum(squares - sum_below**2 / count, 1e-9 * total) / count
        return count / n * (np.log(variance) / 2 - np.log(count / n))  # type: ignore[no-any-return]

    gains = np.log(total / n) / 2 - cost(n_below, squares_below) - cost(n - n_below, total - squares_below)
    direction, cut = np.unravel_index(gains.argmax(), gains.shape)
    return float(gains[direction, cut]), errors[:, direction] <= ordered[direction, n_below[cut] - 1]


def _along_extreme_kurtosis(errors: Array) -> Array:
    """Equal modes lie along the direction of least kurtosis, and a small one along that of the most."""
    variances, axes = np.linalg.eigh(errors.T @ errors)
    white = errors @ (axes / np.sqrt(variances.clip(1e-12 * variances[-1] + 1e-300)))
    directions = np.linalg.eigh((white.T * np.sum(white**2, axis=1)) @ white)[1]
    return white @ directions[:, [0, -1]]  # type: ignore[no-any-return]


def stretches(positions: Array, least: int) -> list[Indices]:
    """The points between wide gaps along a line, at least `least` in each stretch."""
    order, least = positions.argsort(), max(least, len(positions) // _MOST_STRETCHES)
    gaps = np.diff(positions[order])
    steps, cuts = np.sort(gaps[gaps > 0]), [0]
    for cut in 1 + np.flatnonzero(gaps > _BREAK * np.log(len(order)) * steps[len(steps) // 2 :][:1].sum()):
        if cuts[-1] + least <= cut <= len(order) - least:
            # Where points are sparse, as in a tail, all gaps are wide.
            low, high = positions[order[[cut - least, cut + least - 1]]]
            if gaps[cut - 1] > np.log(len(order)) * (high - low - gaps[cut - 1]) / least:
                cuts.append(int(cut))
    return np.split(order, cuts[1:])


def core(X: Array, count: int) -> Indices:
    """So many points of a small covariance determinant, by Rousseeuw's concentration steps."""
    rows = np.arange(len(X))
    for _ in range(_CONCENTRATION_STEPS):
        offsets = X - X[rows].mean(axis=0)
        precision = np.linalg.pinv(offsets[rows].T @ offsets[rows], hermitian=True)
        rows = np.sum(offsets @ precision * offsets, axis=1).argpartition(count)[:count]
    return rows


def crossings(along: Array, across: Array, is_first: Mask, rng: np.random.Generator) -> Array:
    """The places, in order, at which two clusters are locally nearer to parabolas if they swap tails.

    `along` (n,) is where each point lies, and `across` (n, any) has its other columns.
    """
    if len(along) < 4 * _LEAST_SIDE:
        return along[:0]
    rows = spread_evenly(len(along), _ROWS)
    rows = rows[along[rows].argsort()]
    along, across, is_first = along[rows], across[rows], is_first[rows]
    side = int(_LEAST_SIDE * max(_WIDEST_SIDE * len(rows) / _LEAST_SIDE, 1) ** rng.random())
    cuts = np.arange(_LEAST_SIDE // 2, len(rows) - _LEAST_SIDE // 2, len(rows) // _PLACES + 1)
    offsets = np.arange(-side, side)
    windows = cuts[:, None] + offsets
    is_inside = (windows >= 0) & (windows < len(rows))
    windows = windows.clip(0, len(rows) - 1)

    t = along[windows] - along[cuts, None]
    t /= np.abs(t).max(axis=1, keepdims=True) + 1e-300
    y = (across[windows] - across[cuts, None]) / (across.std(axis=0) + 1e-300)
    columns = np.dstack([np.ones_like(t), t, t**2, y]) * is_inside[..., None]
    kept, swapped = is_first[windows], is_first[windows] ^ (offsets >= 0)
    gains = _log_scatter(columns, kept) - _log_scatter(columns, swapped)

    is_near = np.abs(cuts[:, None] - cuts) < side
    is_peak = np.where(is_near, gains, -np.inf).argmax(axis=1) == np.arange(len(cuts))
    return along[cuts[is_peak & (gains > 0)]]  # type: ignore[no-any-return]


def _log_scatter(columns: Array, is_first: Mask) -> Array:
    """For each window, the log-determinant of the residuals about a parabola for each cluster."""
    parts = columns * np.array([is_first, ~is_first])[..., None]
    sums = parts.swapaxes(2, 3) @ parts + 1e-9 * np.eye(columns.shape[2])
    explained = sums[..., 3:, :3] @ np.linalg.solve(sums[..., :3, :3], sums[..., :3, 3:])
    return np.linalg.slogdet(np.sum(sums[..., 3:, 3:] - explained, axis=0))[1]  # type: ignore[no-any-return]

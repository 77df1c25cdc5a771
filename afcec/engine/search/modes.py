"""Telling whether a cluster's points have separate modes, and where to cut between them."""

import numpy as np

from afcec._arrays import Array, Indices, Mask

_CUTS = 128
# Among n even points the widest gap is about 1.4 ln n times the median one. A break is this many ln n.
_BREAK = 4
# A large cluster is cut into at most so many stretches, since each becomes a cluster to fit.
_MOST_STRETCHES = 200
_CONCENTRATION_STEPS = 10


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

"""Telling whether a cluster's points fall into separate humps, and where to part them."""

import numpy as np

from afcec._arrays import Array, Indices, Mask

_CUTS = 128
# Among n even points the widest gap is about 1.4 ln n times the median one. A break is this many ln n.
_BREAK = 4
# A large cluster is cut into at most so many stretches, since each becomes a cluster to fit.
_MOST_STRETCHES = 200


def best_parting(residuals: Array, least: int) -> tuple[float, Mask]:
    """The gain, in nats a point, of the best cut of residuals (n, r) in two, and the side of each.

    Each side has at least `least` points. Normal residuals give about -0.18.
    """
    errors = residuals - residuals.mean(axis=0)
    if errors.shape[1] == 1:
        # Pearson's measure is 3 for one normal hump, and 1 for two spikes. It spares most clusters a sort.
        error = errors[:, 0]
        squares, variance = error * error, float(error @ error) / len(error) + 1e-300
        if (squares @ squares - (squares @ error) ** 2 / len(error) / variance) / len(
            error
        ) > 2.2 * variance**2:
            return -np.inf, error < 0
    else:
        # Even humps lie along the direction of least kurtosis, and a small one along that of the most.
        variances, axes = np.linalg.eigh(errors.T @ errors)
        errors = errors @ (axes / np.sqrt(variances.clip(1e-12 * variances[-1] + 1e-300)))
        errors = errors @ np.linalg.eigh((errors.T * np.sum(errors**2, axis=1)) @ errors)[1][:, [0, -1]]
    ordered, n = np.sort(errors.T), len(errors)
    below, sums, squares = (
        np.arange(least, n - least + 1, n // _CUTS + 1),
        ordered.cumsum(axis=1),
        np.cumsum(ordered**2, axis=1),
    )
    total, low, low_squares = squares[:, -1:] + 1e-300, sums[:, below - 1], squares[:, below - 1]
    # A part's cost for each point is the logarithm of its deviation over its share.
    gains = np.log(total / n) / 2
    for count, scatter in (
        (below, low_squares - low**2 / below),
        (n - below, total - low_squares - low**2 / (n - below)),
    ):
        gains = gains - count / n * (
            np.log(np.maximum(scatter, 1e-9 * total) / count) / 2 - np.log(count / n)
        )
    direction, cut = np.unravel_index(gains.argmax(), gains.shape)
    return float(gains[direction, cut]), errors[:, direction] <= ordered[direction, below[cut] - 1]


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

"""Starting partitions."""

import numpy as np

from afcec._arrays import Array, Indices, Labels, blocks, spread_evenly

_SAMPLE = 20_000
_BLOCK = 16_384


def draw(odds: Array, rng: np.random.Generator, size: int) -> Indices:
    """Random positions, with probabilities in proportion to `odds`."""
    totals = odds.cumsum()
    return totals.searchsorted(rng.random(size) * totals[-1], side="right").clip(max=len(odds) - 1)  # type: ignore[no-any-return]


def random_centres(X: Array, weights: Array, n_clusters: int, rng: np.random.Generator) -> Array:
    """Distinct rows, drawn by weight."""
    return X[rng.choice(len(X), n_clusters, replace=False, p=weights / weights.sum())]


def spread_centres(X: Array, weights: Array, n_clusters: int, rng: np.random.Generator) -> Array:
    """k-means++: each row is drawn by its squared distance from the centres so far."""
    rows = spread_evenly(len(X), max(_SAMPLE, n_clusters))
    X, weights = np.asfortranarray(X[rows]), weights[rows]
    centres, nearest = [X[draw(weights, rng, 1)[0]]], np.full(len(X), np.inf)
    while len(centres) < n_clusters:
        nearest = np.minimum(nearest, _squared_distances(X, centres[-1]))
        centres.append(X[draw(weights * nearest, rng, 1)[0]])
    return np.array(centres)


def nearest_centre(X: Array, centres: Array) -> Labels:
    """Label each row with its nearest centre."""
    labels = np.empty(len(X), np.int32)
    for rows in blocks(len(X), _BLOCK):
        block = np.asfortranarray(X[rows])
        labels[rows] = np.argmin([_squared_distances(block, centre) for centre in centres], axis=0)
    return labels


def _squared_distances(X: Array, centre: Array) -> Array:
    # Not |x|² - 2 x·c + |c|², which cancels far from the origin.
    offsets = X - centre
    return np.einsum("ij,ij->i", offsets, offsets)  # type: ignore[no-any-return]


SEEDERS = {"k-means++": spread_centres, "random": random_centres}

"""Starting partitions."""

from collections.abc import Callable

import numpy as np

from afcec._arrays import Array, Labels, blocks, spread_evenly

_SAMPLE = 20_000
_BLOCK = 16_384
# A background starts with one point in this many, from all over the data.
_BACKGROUND_STRIDE = 7


Seeder = Callable[[Array, Array, int, np.random.Generator], Array]


def draw(odds: Array, rng: np.random.Generator) -> int:
    """A random position, with probability in proportion to `odds`."""
    totals = odds.cumsum()
    return min(int(totals.searchsorted(rng.random() * totals[-1], side="right")), len(odds) - 1)


def random_centres(X: Array, weights: Array, n_clusters: int, rng: np.random.Generator) -> Array:
    """Distinct rows, drawn by weight."""
    return X[rng.choice(len(X), n_clusters, replace=False, p=weights / weights.sum())]


def spread_centres(X: Array, weights: Array, n_clusters: int, rng: np.random.Generator) -> Array:
    """k-means++: each row is drawn by its squared distance from the centres so far."""
    rows = spread_evenly(len(X), max(_SAMPLE, n_clusters))
    X, weights = np.asfortranarray(X[rows]), weights[rows]
    centres = [X[draw(weights, rng)]]
    nearest = squared_distances(X, centres[0])
    while len(centres) < n_clusters:
        centres.append(X[draw(weights * nearest, rng)])
        nearest = np.minimum(nearest, squared_distances(X, centres[-1]))
    return np.array(centres)


def nearest_centre(X: Array, centres: Array) -> Labels:
    """Label each row with its nearest centre."""
    labels = np.empty(len(X), np.int32)
    for rows in blocks(len(X), _BLOCK):
        block = np.asfortranarray(X[rows])
        labels[rows] = np.argmin([squared_distances(block, centre) for centre in centres], axis=0)
    return labels


def starting_slots(labels: Labels, n_background: int) -> Labels:
    """The slots for labels from 0. A background starts with an even scatter of the points."""
    if not n_background:
        return labels
    slots = labels + n_background
    slots[_BACKGROUND_STRIDE - 1 :: _BACKGROUND_STRIDE] = 0
    return slots


def squared_distances(X: Array, centre: Array) -> Array:
    """The squared distance of each row from a point."""
    # Not |x|² - 2 x·c + |c|², which cancels far from the origin.
    offsets = X - centre
    return np.einsum("ij,ij->i", offsets, offsets)  # type: ignore[no-any-return]


SEEDERS: dict[str, Seeder] = {"auto": spread_centres, "k-means++": spread_centres, "random": random_centres}

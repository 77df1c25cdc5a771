"""Background noise as users see it: the label -1, and the last probability.

To the engine it is the first component of a mixture.
"""

import numpy as np

from afcec._arrays import Array, Indices, Labels
from afcec.density import Density, Mixture
from afcec.engine.seeding import starting_slots

NOISE = -1


def box(X: Array, floor: Array) -> tuple[Array, Array]:
    """The corners of the box that holds some points."""
    # Each point stands for a cell as wide as the floor, which also gives a flat column a width.
    margin = np.sqrt(3 * floor)
    return X.min(axis=0) - margin, X.max(axis=0) + margin


def slots_for(labels: Labels, n_background: int, is_complete: bool) -> Labels:
    """The engine's slots for a user's labels. Unless they are complete, noise is given points to start on."""
    labels = labels.astype(np.int32)
    is_complete = is_complete or bool((labels == NOISE).any())
    return labels + n_background if is_complete else starting_slots(labels, n_background)


def clusters(mixture: Mixture) -> tuple[Array, tuple[Density, ...]]:
    """The shares and the components, without the noise's."""
    return mixture.weights[mixture.n_background :], mixture.components[mixture.n_background :]


def as_labels(mixture: Mixture, positions: Indices) -> Indices:
    """The labels for some positions in a mixture."""
    return positions - mixture.n_background


def labels(mixture: Mixture, X: Array) -> Indices:
    """The likeliest cluster of each row, or -1."""
    return as_labels(mixture, mixture.labels(X))


def probabilities(mixture: Mixture, X: Array) -> Array:
    """The probability of each cluster for each row, and then that of the noise."""
    return np.roll(mixture.probabilities(X), -mixture.n_background, axis=1)

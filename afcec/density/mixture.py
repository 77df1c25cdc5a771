"""A weighted mixture of components."""

from __future__ import annotations

import attrs
import numpy as np

from afcec._arrays import Array, Indices, by_value, frozen_array, log_sum
from afcec.density.base import Density
from afcec.density.uniform import Uniform

_MOST_REDRAWS = 200


@attrs.frozen
class Mixture:
    """Components and their shares. Its methods take one block of rows at a time.

    Background noise, if there is any, is the first component. Users see it as the label -1.
    """

    weights: Array = attrs.field(converter=frozen_array, eq=by_value)
    components: tuple[Density, ...]

    @property
    def n_noise(self) -> int:
        """1 if there is background noise, and otherwise 0."""
        return int(isinstance(self.components[0], Uniform))

    @property
    def _log_weights(self) -> Array:
        with np.errstate(divide="ignore"):  # The noise may have no points.
            return np.log(self.weights)

    @property
    def n_parameters(self) -> float:
        """The number of free parameters; the weights sum to one."""
        return sum(component.n_parameters + 1 for component in self.components) - 1

    def log_joint(self, X: Array) -> Array:
        """ln(weight * density), of shape (k, n)."""
        X = np.asfortranarray(X, dtype=np.float64)
        joint = np.empty((len(self.components), len(X)))
        for row, log_weight, component in zip(joint, self._log_weights, self.components, strict=True):
            np.add(component.log_density(X), log_weight, out=row)
        return joint

    def log_density(self, X: Array) -> Array:
        """The log-density of each row."""
        return log_sum(self.log_joint(X))

    def labels(self, X: Array) -> Indices:
        """The likeliest component of each row."""
        return self._log_odds(X).argmax(axis=0)  # type: ignore[no-any-return]

    def user_labels(self, X: Array) -> Indices:
        """The likeliest cluster of each row, or -1 for noise."""
        return self.labels(X) - self.n_noise

    def probabilities(self, X: Array) -> Array:
        """The probability of each component for each row, of shape (n, k)."""
        log_odds = self._log_odds(X)
        odds = np.exp(log_odds - log_odds.max(axis=0))
        return (odds / odds.sum(axis=0)).T  # type: ignore[no-any-return]

    def _log_odds(self, X: Array) -> Array:
        joint = self.log_joint(X)
        if isinstance(noise := self.components[0], Uniform):  # A point beyond its box is noise all the more.
            joint[0] = self._log_weights[0] - noise.log_volume
        # A point that no component reaches tells nothing, so it gets the prior.
        joint[:, np.isneginf(joint.max(axis=0))] = self._log_weights[:, None]
        return joint

    def sample(self, n_samples: int, rng: np.random.Generator) -> tuple[Array, Indices]:
        """Random points, and the component of each."""
        labels = rng.choice(len(self.weights), size=n_samples, p=self.weights)
        X = np.empty((n_samples, len(self.components[0].feature_names)))
        for label, component in enumerate(self.components):
            rows = np.flatnonzero(labels == label)
            # A draw that falls where the function is undefined is drawn again.
            for _ in range(_MOST_REDRAWS):
                X[rows] = component.from_standard(rng.standard_normal((len(rows), X.shape[1])))
                rows = rows[~np.isfinite(X[rows]).all(axis=1)]
                if not len(rows):
                    break
            else:
                raise ValueError(
                    f"Cannot sample cluster {label}: its function is undefined almost everywhere."
                )
        return X, labels

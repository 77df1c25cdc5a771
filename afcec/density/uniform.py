"""Background noise."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import Array, by_value, frozen_array
from afcec.density.base import MappedNormal


@attrs.frozen
class Uniform(MappedNormal):
    """The same density all over a box, and none outside it."""

    low: Array = attrs.field(converter=frozen_array, eq=by_value)
    high: Array = attrs.field(converter=frozen_array, eq=by_value)
    feature_names: tuple[str, ...]
    manifold_dim = 0
    equation = "background noise"

    @property
    def n_parameters(self) -> float:
        return 2 * len(self.low)

    @property
    def log_volume(self) -> float:
        """-ln density inside the box."""
        return float(np.log(self.high - self.low).sum())

    def log_density(self, X: ArrayLike) -> Array:
        X = self.as_array(X)
        return np.where(((self.low <= X) & (self.high >= X)).all(axis=1), -self.log_volume, -np.inf)

    def from_standard(self, standard: ArrayLike) -> Array:
        from scipy.special import ndtr

        return self.low + (self.high - self.low) * ndtr(standard)  # type: ignore[no-any-return]

    def to_standard(self, X: ArrayLike) -> Array:
        from scipy.special import ndtri

        return ndtri((self.as_array(X) - self.low) / (self.high - self.low))  # type: ignore[no-any-return]

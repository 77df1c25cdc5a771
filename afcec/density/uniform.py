"""Background noise."""

from __future__ import annotations

import attrs
import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import Array, by_value, frozen_array
from afcec.density.base import MappedNormal
from afcec.density.recording import Recording

# The log-density of what cannot be noise. Minus infinity is for points beyond the box, which are.
_NEVER = -1e100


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


@attrs.frozen
class UniformResponse(Uniform):
    """Noise behind regressions. Its box is in the last named columns, whatever the others are."""

    recording: Recording = attrs.Factory(Recording)
    is_discrete: bool = False  # whether it gives each number of successes the same probability

    @property
    def log_volume(self) -> float:
        return float(np.log1p(self.recording.typical)) if self.is_discrete else super().log_volume

    def log_density(self, X: ArrayLike) -> Array:
        r = len(self.low)
        observed = self.recording.split(X, self.feature_names, r)[1]
        if self.is_discrete and observed.trials is not None:
            return -np.log1p(observed.trials)
        log_density = Uniform(self.low, self.high, self.feature_names[-r:]).log_density(observed.y.T)
        log_density[observed.censored] = _NEVER  # The box ends at the limits.
        return log_density

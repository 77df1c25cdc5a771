"""A cluster's moments: all that a linear family needs to know of its points."""

from __future__ import annotations

import attrs
import numpy as np

from afcec._arrays import Array, by_value, centred, frozen_array, triangular_factor


@attrs.frozen
class Moments:
    """The weight, the mean and a root of the scatter of some rows.

    In this form they add up without squaring the condition number.
    """

    size: float
    mean: Array = attrs.field(converter=frozen_array, eq=by_value)
    root: Array = attrs.field(converter=frozen_array, eq=by_value)

    @classmethod
    def of(cls, rows: Array, weights: Array) -> Moments | None:
        """The moments of the rows that are finite, or None if there are none."""
        if not np.isfinite(rows).all():
            defined = np.isfinite(rows).all(axis=1)
            rows, weights = rows[defined], weights[defined]
        if not len(rows):
            return None
        spread, mean = centred(rows, weights)
        return cls(float(weights.sum()), mean, triangular_factor(spread * np.sqrt(weights)[:, None]))

    @property
    def covariance_root(self) -> Array:
        """R, for which the covariance is ``R.T @ R``."""
        return self.root / np.sqrt(self.size)  # type: ignore[no-any-return]

    def faded(self, factor: float) -> Moments:
        """The moments with every weight multiplied by a factor."""
        return Moments(self.size * factor, self.mean, self.root * np.sqrt(factor))


def pooled(a: Moments | None, b: Moments | None) -> Moments | None:
    """The moments of two sets of rows, either of which may be empty."""
    if a is None or b is None:
        return a or b
    size, gap = a.size + b.size, b.mean - a.mean
    root = triangular_factor(np.vstack([a.root, b.root, gap * np.sqrt(a.size * b.size / size)]))
    return Moments(size, a.mean + gap * (b.size / size), root)

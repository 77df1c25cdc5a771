"""A Gaussian whose variances have a floor."""

from __future__ import annotations

import math

import attrs
import numpy as np

from afcec._arrays import Array, by_value, frozen_array, triangular_factor

_LOG_2PI = math.log(2 * math.pi)


@attrs.frozen
class Gaussian:
    """A normal distribution, kept in factors that stay accurate however flat it is.

    Parameters
    ----------
    mean : ndarray of shape (q,)
    units : ndarray of shape (q,)
        The length by which each coordinate is divided.
    axes : ndarray of shape (q, q)
        The principal directions of the divided coordinates, one to a row.
    deviations : ndarray of shape (q,)
        The standard deviation along each of those directions.
    """

    mean: Array = attrs.field(converter=frozen_array, eq=by_value)
    units: Array = attrs.field(converter=frozen_array, eq=by_value)
    axes: Array = attrs.field(converter=frozen_array, eq=by_value)
    deviations: Array = attrs.field(converter=frozen_array, eq=by_value)

    @classmethod
    def around(cls, mean: Array, errors: Array, weights: Array, floor: Array) -> tuple[Gaussian, float]:
        """The best Gaussian for rows that differ from `mean` by `errors`, and its cross-entropy.

        The covariance is held at or above diag(`floor`). Clamping the eigenvalues, in units of
        the floor, gives the exact optimum under that constraint.
        """
        units = np.sqrt(floor)
        rows = errors / units * np.sqrt(weights / weights.sum())[:, None]
        if len(mean) > 1:
            _, observed, axes = np.linalg.svd(triangular_factor(rows))
        else:
            observed, axes = np.sqrt(np.einsum("ij,ij->j", rows, rows)), np.eye(len(mean))
        gaussian = cls(mean, units, axes, np.maximum(observed, 1.0))
        shortfall = observed / gaussian.deviations
        return gaussian, gaussian._log_normaliser + 0.5 * float(shortfall @ shortfall)

    @property
    def _log_normaliser(self) -> float:
        return float(np.log(self.units * self.deviations).sum()) + 0.5 * len(self.mean) * _LOG_2PI

    @property
    def _root(self) -> Array:
        return self.deviations[:, None] * self.axes * self.units

    @property
    def covariance(self) -> Array:
        """The covariance matrix, of shape (q, q)."""
        return frozen_array(self._root.T @ self._root)

    @property
    def n_parameters(self) -> int:
        """The number of free entries in the covariance."""
        return len(self.mean) * (len(self.mean) + 1) // 2

    def log_density(self, X: Array) -> Array:
        """The log-density of each row of `X`, of shape (n, q)."""
        whitening = self.axes / self.units / self.deviations[:, None]
        standard = np.dot(whitening, (X - self.mean).T)
        squares: Array = np.einsum("ij,ij->j", standard, standard)
        return -0.5 * squares - self._log_normaliser

    def from_standard(self, standard: Array) -> Array:
        """Map rows of a standard normal to rows of this one."""
        return self.mean + standard @ self._root

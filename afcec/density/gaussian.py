"""A Gaussian whose variances have a floor."""

import math
from functools import cached_property
from typing import Self

import attrs
import numpy as np

from afcec._arrays import Array, by_value, frozen_array, triangular_factor

_LOG_2PI = math.log(2 * math.pi)


@attrs.frozen
class FlooredGaussian:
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
    def clamped(cls, mean: Array, root: Array, floor: Array) -> Self:
        """The best Gaussian for the covariance ``root.T @ root``, held at or above diag(`floor`).

        Clamping the eigenvalues, in units of the floor, gives the exact optimum under that constraint.
        """
        units = np.sqrt(floor)
        if root.size > 1:
            _, observed, axes = np.linalg.svd(root / units)
        else:
            observed, axes = np.abs(root.ravel() / units), np.eye(len(mean))
        return cls(mean, units, axes, np.maximum(observed, 1.0))

    @property
    def is_clamped(self) -> bool:
        """For a result of `clamped`: whether the floor binds in any direction."""
        return 1.0 in self.deviations.tolist()

    def cross_entropy(self, mean: Array, root: Array) -> float:
        """The mean of -ln density over points with this mean and the covariance ``root.T @ root``."""
        spread, shift = self.whitening @ root.T, self.whitening @ (mean - self.mean)
        return self.log_normaliser + 0.5 * float(np.vdot(spread, spread) + shift @ shift)

    @cached_property
    def log_normaliser(self) -> float:
        """-ln density at the mean."""
        return float(np.log(self.units * self.deviations).sum()) + 0.5 * len(self.mean) * _LOG_2PI

    @cached_property
    def whitening(self) -> Array:
        """The matrix that maps x - mean to a standard normal."""
        return self.axes / self.units / self.deviations[:, None]

    @cached_property
    def lower_whitening(self) -> Array:
        """Another such matrix, which is lower triangular: QR with both orders reversed."""
        return triangular_factor(self.whitening[:, ::-1])[::-1, ::-1]

    @property
    def _root(self) -> Array:
        return self.deviations[:, None] * self.axes * self.units

    @property
    def covariance(self) -> Array:
        """The covariance matrix, of shape (q, q)."""
        return frozen_array(self._root.T @ self._root)

    def log_density(self, X: Array) -> Array:
        """The log-density of each row of `X`, of shape (n, q)."""
        standard = self.to_standard(X)
        squares: Array = np.einsum("ij,ij->i", standard, standard)
        squares *= -0.5
        squares -= self.log_normaliser
        return np.fmax(squares, -np.inf, out=squares)  # fmax turns NaN into minus infinity

    def to_standard(self, X: Array) -> Array:
        """Map rows of this Gaussian to rows of a standard normal."""
        with np.errstate(all="ignore"):
            return np.dot(self.whitening, (X - self.mean).T).T  # type: ignore[no-any-return]

    def from_standard(self, standard: Array) -> Array:
        """Map rows of a standard normal to rows of this one."""
        return self.mean + standard @ self._root

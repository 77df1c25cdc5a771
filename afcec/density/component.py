"""The f-adapted Gaussian, the density of one cluster, and the frame that it may stand in."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import Array, by_value, frozen_array
from afcec.density.along import AlongFunction
from afcec.density.base import MappedNormal
from afcec.density.gaussian import FlooredGaussian
from afcec.family import FittedFunction, FunctionFamily

# Where its points' extent is unknown, an equation holds for this many deviations about their mean.
_ASSUMED_REACH = 5


@attrs.frozen
class Frame:
    """A rotation about a pivot: x' = pivot + rotation @ (x - pivot). It keeps volumes, and so densities."""

    rotation: Array = attrs.field(converter=frozen_array, eq=by_value)
    pivot: Array = attrs.field(converter=frozen_array, eq=by_value)

    def enter(self, X: Array) -> Array:
        """Rows in the user's coordinates, in the frame's."""
        return (self.rotation @ (X - self.pivot).T).T + self.pivot

    def leave(self, X: Array) -> Array:
        """Rows in the frame's coordinates, in the user's."""
        return (X - self.pivot) @ self.rotation + self.pivot

    def describe(self) -> str:
        """The pivot and, in the plane, the angle of the first axis, for a table."""
        pivot = f"({', '.join(f'{value:.8g}' for value in self.pivot)})"
        if len(self.pivot) != 2:
            return f"turned about {pivot}"
        return (
            f"turned {np.degrees(np.arctan2(self.rotation[0, 1], self.rotation[0, 0])):.1f} deg about {pivot}"
        )


def count_gaussian_parameters(q: int, r: int) -> int:
    """The free parameters of a Gaussian in q explanatory columns, and of a covariance in r dependent ones."""
    return q + q * (q + 1) // 2 + r * (r + 1) // 2


@attrs.frozen(repr=False)
class Component(AlongFunction, MappedNormal):
    """One cluster: a Gaussian bent along a function.

    With ``u`` the explanatory coordinates of a point and ``y`` the dependent ones, its density is
    ``N(u; mean, covariance) * N(y - function(u); 0, residual_covariance)``.

    Attributes
    ----------
    family : FunctionFamily
        The family that `function` was chosen from.
    dependent_axes : tuple of int
        The columns that the function predicts.
    function : FittedFunction
        Maps the explanatory columns, in order, to the dependent ones.
    feature_names : tuple of str
        The name of every column.
    frame : object or None
        With ``rotate=True``, the cluster's own axes: ``x' = pivot + rotation @ (x - pivot)``. The
        function, the mean and the covariances are then in these coordinates, whose names get a prime.
    """

    family: FunctionFamily
    dependent_axes: tuple[int, ...]
    function: FittedFunction
    _explanatory: FlooredGaussian
    _residual: FlooredGaussian
    feature_names: tuple[str, ...]
    frame: Frame | None = None
    # The least and the greatest explanatory values of its points, if the fit saw them all at once.
    _extent: Array | None = attrs.field(default=None, eq=False)

    def __repr__(self) -> str:
        return f"<Component {self.equation}>"

    @property
    def manifold_dim(self) -> int:
        return len(self.mean)

    @property
    def mean(self) -> Array:
        """The mean of the explanatory columns, of shape (q,)."""
        return self._explanatory.mean

    @property
    def covariance(self) -> Array:
        """The covariance of the explanatory columns, of shape (q, q)."""
        return self._explanatory.covariance

    @property
    def residual_covariance(self) -> Array:
        """The covariance of the dependent columns about the function, of shape (r, r)."""
        return self._residual.covariance

    @property
    def residual_variance(self) -> float:
        """The variance about the function, averaged over the dependent columns."""
        return float(self.residual_covariance.diagonal().mean())

    @property
    def n_parameters(self) -> float:
        gaussians = count_gaussian_parameters(len(self.mean), len(self.dependent_axes))
        # A turn among the dependent axes changes nothing, so only the other planes have an angle.
        angles = sum(range(len(self.dependent_axes), len(self.feature_names))) if self.frame else 0
        return gaussians + angles + self.function.n_parameters

    def _precision(self) -> tuple[Array, Array]:
        reach = _ASSUMED_REACH * np.sqrt(self.covariance.diagonal())
        extent = np.array([self.mean - reach, self.mean + reach]) if self._extent is None else self._extent
        return extent, np.sqrt(self.residual_covariance.diagonal())

    def describe(self) -> dict[str, Any]:
        cells = {
            "residual sd": self.residual_variance**0.5,
            "family": self.family.name,
            "equation": self.equation,
        }
        return cells | ({"frame": self.frame.describe()} if self.frame else {})

    def log_density(self, X: ArrayLike) -> Array:
        u, residuals = self._straightened(X)
        return self._explanatory.log_density(u) + self._residual.log_density(residuals)

    def to_standard(self, X: ArrayLike) -> Array:
        u, residuals = self._straightened(X)
        return np.hstack([self._explanatory.to_standard(u), self._residual.to_standard(residuals)])

    def residuals(self, X: ArrayLike) -> Array:
        """The dependent coordinates (n, r) less the function's values. A DataFrame's columns go by name."""
        return self._straightened(X)[1]

    def _straightened(self, X: ArrayLike) -> tuple[Array, Array]:
        X = self.as_array(X)
        X = self.frame.enter(X) if self.frame else X
        u, y = X[:, self.explanatory_axes], X[:, self.dependent_axes]
        return u, y - self.function(u).reshape(y.shape)

    def from_standard(self, standard: ArrayLike) -> Array:
        along, across = np.split(np.asarray(standard, dtype=np.float64), [len(self.mean)], axis=1)
        u, errors = self._explanatory.from_standard(along), self._residual.from_standard(across)
        X = np.empty((len(u), len(self.feature_names)))
        X[:, self.explanatory_axes] = u
        X[:, self.dependent_axes] = self.function(u).reshape(errors.shape) + errors
        return self.frame.leave(X) if self.frame else X

    def _names(self, axes: tuple[int, ...]) -> list[str]:
        return [self.feature_names[axis] + ("'" if self.frame else "") for axis in axes]

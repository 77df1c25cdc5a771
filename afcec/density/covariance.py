"""Gaussian clusters whose covariance or mean is constrained: the models of plain CEC."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import Array, by_value, frozen_array
from afcec.density.base import MappedNormal, as_point
from afcec.density.gaussian import FlooredGaussian


class CovarianceModel(ABC):
    """A set of Gaussians, which can name its best member for given moments."""

    __slots__ = ()
    name: ClassVar[str]

    @abstractmethod
    def fit(self, mean: Array, root: Array, floor: Array) -> FlooredGaussian:
        """The best member for points with this mean, and the covariance ``root.T @ root``."""

    @abstractmethod
    def n_parameters(self, d: int) -> int:
        """The number of free parameters in d dimensions. Raises ValueError if d does not suit."""

    def min_size(self, d: int) -> int:
        """The fewest points that leave a cluster some thickness."""
        return min(d + 1, 3)

    def _require(self, holds: object, problem: str) -> None:
        if not holds:
            raise ValueError(f"{self!r} {problem}.")


def _upright(mean: Array, variances: ArrayLike) -> FlooredGaussian:
    return FlooredGaussian(
        mean, np.sqrt(np.broadcast_to(variances, len(mean))), np.eye(len(mean)), np.ones(len(mean))
    )


@attrs.frozen
class Full(CovarianceModel):
    """Any covariance."""

    name = "full"

    def fit(self, mean: Array, root: Array, floor: Array) -> FlooredGaussian:
        return FlooredGaussian.clamped(mean, root, floor)

    def n_parameters(self, d: int) -> int:
        return d + d * (d + 1) // 2

    def min_size(self, d: int) -> int:
        return d + 1


@attrs.frozen
class Diagonal(CovarianceModel):
    """Independent coordinates."""

    name = "diag"

    def fit(self, mean: Array, root: Array, floor: Array) -> FlooredGaussian:
        return _upright(mean, np.maximum((root**2).sum(axis=0), floor))

    def n_parameters(self, d: int) -> int:
        return 2 * d


@attrs.frozen
class Spherical(CovarianceModel):
    """The same variance in every direction."""

    name = "spherical"

    def fit(self, mean: Array, root: Array, floor: Array) -> FlooredGaussian:
        return _upright(mean, max((root**2).sum() / len(mean), floor.max()))

    def n_parameters(self, d: int) -> int:
        return d + 1


@attrs.frozen
class FixedCovariance(CovarianceModel):
    """Gaussians with a given covariance, of shape (d, d)."""

    covariance: Array = attrs.field(converter=frozen_array, eq=by_value)
    name = "fixed_covariance"

    def __attrs_post_init__(self) -> None:
        c = self.covariance
        is_symmetric = (
            c.ndim == 2 and c.shape == c.T.shape and np.isfinite(c).all() and np.allclose(c, c.T, atol=0)
        )
        self._require(
            is_symmetric and (np.linalg.eigvalsh(c) > 0).all(), "must be symmetric and positive definite"
        )

    def fit(self, mean: Array, root: Array, floor: Array) -> FlooredGaussian:
        variances, axes = np.linalg.eigh(self.covariance)
        return FlooredGaussian(mean, np.ones(len(mean)), axes.T[::-1], np.sqrt(variances[::-1]))

    def n_parameters(self, d: int) -> int:
        self._require(
            len(self.covariance) == d, f"must have {d} rows and columns, as the data has {d} columns"
        )
        return d


@attrs.frozen
class FixedRadius(CovarianceModel):
    """Spherical Gaussians of a given size.

    Parameters
    ----------
    variance : float
        The variance of each coordinate, which the R package CEC calls the radius.
    """

    variance: float = attrs.field(converter=float)
    name = "fixed_radius"

    def __attrs_post_init__(self) -> None:
        self._require(0 < self.variance < np.inf, "must be positive and finite")

    def fit(self, mean: Array, root: Array, floor: Array) -> FlooredGaussian:
        return _upright(mean, self.variance)

    def n_parameters(self, d: int) -> int:
        return d


@attrs.frozen
class FixedEigenvalues(CovarianceModel):
    """Gaussians of a given shape, turned any way.

    Parameters
    ----------
    eigenvalues : array-like of shape (d,)
        The variances along the principal axes, in any order.
    """

    eigenvalues: Array = attrs.field(converter=frozen_array, eq=by_value)
    name = "fixed_eigenvalues"

    def __attrs_post_init__(self) -> None:
        values = self.eigenvalues
        self._require(
            values.ndim == 1 and ((values > 0) & (values < np.inf)).all(), "must list positive numbers"
        )

    def fit(self, mean: Array, root: Array, floor: Array) -> FlooredGaussian:
        return FlooredGaussian(
            mean, np.ones(len(mean)), np.linalg.svd(root)[2], np.sqrt(np.sort(self.eigenvalues)[::-1])
        )

    def n_parameters(self, d: int) -> int:
        self._require(len(self.eigenvalues) == d, f"must list {d} numbers, as the data has {d} columns")
        # A turn between two axes of equal length changes nothing.
        return d + int(np.count_nonzero(self.eigenvalues[:, None] < self.eigenvalues))


@attrs.frozen
class FixedMean(CovarianceModel):
    """Gaussians with a given mean, of shape (d,), and any covariance."""

    mean: Array = attrs.field(converter=frozen_array, eq=by_value)
    name = "fixed_mean"

    def __attrs_post_init__(self) -> None:
        self._require(self.mean.ndim == 1 and np.isfinite(self.mean).all(), "must list finite numbers")

    def fit(self, mean: Array, root: Array, floor: Array) -> FlooredGaussian:
        return FlooredGaussian.clamped(self.mean, np.vstack([root, mean - self.mean]), floor)

    def n_parameters(self, d: int) -> int:
        self._require(len(self.mean) == d, f"must list {d} numbers, as the data has {d} columns")
        return d * (d + 1) // 2

    def min_size(self, d: int) -> int:
        return d + 1


FREE_MODELS = {model.name: model for model in (Full(), Diagonal(), Spherical())}
FIXED_MODELS = {model.name: model for model in (FixedCovariance, FixedRadius, FixedEigenvalues, FixedMean)}


@attrs.frozen(repr=False)
class GaussianComponent(MappedNormal):
    """One cluster of `CEC`.

    Attributes
    ----------
    model
        The covariance model that it was fitted under.
    feature_names : tuple of str
    """

    model: CovarianceModel
    _gaussian: FlooredGaussian
    feature_names: tuple[str, ...]
    manifold_dim = 0

    def __repr__(self) -> str:
        return f"<GaussianComponent {self.model.name} at {as_point(self.mean)}>"

    @property
    def mean(self) -> Array:
        """The mean, of shape (d,)."""
        return self._gaussian.mean

    @property
    def covariance(self) -> Array:
        """The covariance, of shape (d, d)."""
        return self._gaussian.covariance

    @property
    def n_parameters(self) -> float:
        return self.model.n_parameters(len(self.mean))

    def log_density(self, X: ArrayLike) -> Array:
        return self._gaussian.log_density(self.as_array(X))

    def from_standard(self, standard: ArrayLike) -> Array:
        return self._gaussian.from_standard(np.asarray(standard, dtype=np.float64))

    def to_standard(self, X: ArrayLike) -> Array:
        return self._gaussian.to_standard(self.as_array(X))

    @property
    def equation(self) -> str:
        return f"Gaussian at {as_point(self.mean)}"

    def describe(self) -> dict[str, Any]:
        deviations = np.sqrt(self.covariance.diagonal())
        return {"model": self.model.name, "mean": as_point(self.mean), "sd": as_point(deviations)}

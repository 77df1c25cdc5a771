"""What a mixture asks of each of its clusters."""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import Array
from afcec._columns import as_rows
from afcec.family.base import implements


class Density(ABC):
    """The probability density of one cluster.

    A subclass needs only `log_density` and `n_parameters`. Make it an attrs class or a dataclass whose
    fields are numbers, arrays and text, so that it can be saved. `ManifoldFamily` has an example.
    If it has a field ``feature_names``, a fit fills that in, for `as_array` to read DataFrames by.
    """

    __slots__ = ()

    @property
    @abstractmethod
    def n_parameters(self) -> float:
        """The number of free parameters, without the cluster's weight. A plain attribute will do."""

    @abstractmethod
    def log_density(self, X: Array) -> Array:
        """The log-density of each point. Its exponential must integrate to one.

        Parameters
        ----------
        X : ndarray of shape (n, d)

        Returns
        -------
        ndarray of shape (n,)
            Minus infinity where the cluster has no density.
        """

    @property
    def equation(self) -> str:
        """The cluster as text, for its row of a summary. By default, its fields."""
        shown = ", ".join(f"{name}={_as_text(value)}" for name, value in fields_of(self).items())
        return f"{type(self).__name__}({shown})"

    def describe(self) -> dict[str, Any]:
        """The cluster's cells in a summary, by heading."""
        return {"equation": self.equation}

    def sample(self, n_samples: int, rng: np.random.Generator) -> Array:
        """Draw random points (n_samples, d). Optional: without it, the fitted model cannot be sampled."""
        raise ValueError(f"{type(self).__name__} cannot be sampled. Give it a method sample(n_samples, rng).")

    def residuals(self, X: Array) -> Array:
        """The signed offsets (n, r) of points from the manifold. Optional: for the search and pictures."""
        raise ValueError(f"{type(self).__name__} has no residuals. Give it a method residuals(X).")

    def mesh(self) -> Array | None:
        """Points on the manifold, for pictures. Optional: in the plane, a contour is drawn in any case.

        Returns
        -------
        ndarray of shape (m, d) for a curve or (m, n, d) for a surface, or None
        """
        return None

    def latent(self, X: Array) -> dict[str, Array]:
        """Each point's coordinates (n,) on the manifold, by name. Optional: `project` adds them."""
        return {}

    def as_array(self, X: ArrayLike) -> Array:
        """Points as an (n, d) array in the columns of the fit, with dates converted as they were there."""
        return as_rows(X, getattr(self, "feature_names", ()))

    def _error_units(self, n_columns: int) -> Array:
        """A length for each column, in which the errors are alike."""
        return np.ones(n_columns)

    def _with_names(self, names: tuple[str, ...]) -> Self:
        """The same density, knowing the names of its columns if it has a field for them."""
        fields = fields_of(self)
        return type(self)(**fields | {"feature_names": names}) if fields.get("feature_names") == () else self


class MappedNormal(Density):
    """A density that is a standard normal, carried into the data's space by some map."""

    __slots__ = ()
    feature_names: tuple[str, ...]

    @property
    @abstractmethod
    def manifold_dim(self) -> int:
        """1 for a curve, 2 for a surface, and 0 for a cluster that follows nothing."""

    @abstractmethod
    def from_standard(self, standard: ArrayLike) -> Array:
        """Map points of a standard normal to points of this cluster.

        Parameters
        ----------
        standard : array-like of shape (n, d)
            The first `manifold_dim` columns run along the manifold, and the rest across it.

        Returns
        -------
        ndarray of shape (n, d)
            Rows hold NaN where the cluster is undefined.
        """

    @abstractmethod
    def to_standard(self, X: ArrayLike) -> Array:
        """The inverse of `from_standard`."""

    def sample(self, n_samples: int, rng: np.random.Generator) -> Array:
        return self.from_standard(rng.standard_normal((n_samples, len(self.feature_names))))


def across(density: Density, X: Array) -> Array:
    """How far points lie across a cluster, (n, r). Without residuals, the fall of its density says so."""
    if isinstance(density, MappedNormal):
        return density.to_standard(X)[:, density.manifold_dim :]
    with np.errstate(all="ignore"):
        if implements(density, "residuals"):
            return np.reshape(density.residuals(X), (len(X), -1))
        log_density = density.log_density(X)
        return np.sqrt(np.fmax.reduce(log_density, initial=-np.inf) - log_density)[:, None]  # type: ignore[no-any-return]


def fields_of(record: Any) -> dict[str, Any]:
    """The arguments that build an attrs class or a dataclass again. Any other has none."""
    if attrs.has(kind := type(record)):
        return {field.alias: getattr(record, field.name) for field in attrs.fields(kind) if field.init}
    fields = dataclasses.fields(record) if dataclasses.is_dataclass(record) else ()
    return {field.name: getattr(record, field.name) for field in fields if field.init}


def _as_text(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiu":
        return as_point(value.ravel()) if value.size <= 12 else f"<{value.size} numbers>"
    return f"{value:.6g}" if isinstance(value, float) else repr(value)


def as_point(values: Array) -> str:
    """Coordinates for a table, such as (1.5, -2)."""
    return f"({', '.join(f'{value:.6g}' for value in values)})"

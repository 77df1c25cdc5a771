"""What a mixture asks of each of its clusters."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import Array, default_names


class Density(ABC):
    """One cluster's density: a standard normal, carried into the data's space by some map."""

    __slots__ = ()
    feature_names: tuple[str, ...]

    @property
    @abstractmethod
    def manifold_dim(self) -> int:
        """1 for a curve, 2 for a surface, and 0 for a cluster that follows nothing."""

    @property
    @abstractmethod
    def n_parameters(self) -> float:
        """The number of free parameters, without the cluster's weight."""

    @abstractmethod
    def log_density(self, X: ArrayLike) -> Array:
        """The log-density of each point.

        Parameters
        ----------
        X : array-like of shape (n, d)

        Returns
        -------
        ndarray of shape (n,)
            Minus infinity where the cluster is undefined.
        """

    @abstractmethod
    def from_standard(self, standard: ArrayLike) -> Array:
        """Map points of a standard normal to points of this cluster.

        Random normal rows give a sample, and a circle gives a contour.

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
        """The inverse of `from_standard`.

        Parameters
        ----------
        X : array-like of shape (n, d)

        Returns
        -------
        ndarray of shape (n, d)
        """

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """The cluster's cells in a summary table, by heading."""


def as_rows(X: Any, names: tuple[str, ...]) -> Array:
    """Points as floats, in the order of a model's columns. A DataFrame's columns go by their names."""
    given = [column for column in getattr(X, "columns", ()) if isinstance(column, str)]
    if given and set(names) <= set(given):
        X = X[list(names)]
    elif given and (list(names) != default_names(len(names)) or set(names) & set(given)):
        raise ValueError(f"X must have the columns {list(names)}, as in the fit; it has {given}.")
    points = np.asarray(X, dtype=np.float64)
    if points.shape[1:] != (len(names),):
        raise ValueError(f"X must have shape (n, {len(names)}), one row for each point; got {points.shape}.")
    return points


def as_point(values: Array) -> str:
    """Coordinates for a table, such as (1.5, -2)."""
    return f"({', '.join(f'{value:.6g}' for value in values)})"

"""Fitting clusters to chosen rows, with the settings of the AfCEC that found the pieces."""

from __future__ import annotations

import warnings
from typing import Any

import attrs
import numpy as np
from scipy.linalg import qr
from sklearn.base import clone

from afcec._arrays import Array, Indices
from afcec.density import Component, Density
from afcec.estimators.afcec import AfCEC
from afcec.estimators.parameters import is_auto
from afcec.geometry import consensus
from afcec.geometry.functions import TOLERANCE
from afcec.geometry.pieces import Piece


@attrs.frozen(eq=False)
class Refitter:
    """A sample, and the estimator that was fitted to it."""

    template: AfCEC
    sample: Any  # as the template takes it, with any column names
    X: Array
    weights: Array
    units: Array
    prefers_distance: bool  # whether the nearer function is kept even if its density is worse

    def fitted(self, X: Any, weights: Array, **settings: Any) -> AfCEC:
        """A quiet copy of the template, with some settings changed."""
        model = clone(self.template).set_params(max_clusters=None, verbose=False, callback=None, **settings)
        with warnings.catch_warnings():  # The first fit has said what there is to say about the data.
            warnings.simplefilter("ignore", UserWarning)
            return model.fit(X, sample_weight=weights)  # type: ignore[no-any-return]

    def upright(self, density: Any, rows: Indices) -> Any:
        """Of the functions that give about the same density, one that lies along the points.

        A wall is the same Gaussian as ``z = f(x, y)``, as ``x = f(y, z)``, and as a line with wide residuals.
        """
        is_free = self.template.dependent_axis is None and len(rows) > self.X.shape[1]
        if not is_free or not isinstance(density, Component):
            return density
        X, dim = self.X[rows], density.manifold_dim
        if is_auto(self.template.manifold_dim):
            dim = max(dim, Piece.of(density, X, self.units).dim)
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov((X / self.units).T)))
        n_across = X.shape[1] - dim
        distances = consensus.distances_from(density, X, self.units)
        if not dim or not n_across or not np.mean(distances**2) > 2 * variances[:n_across].sum():
            return density
        across = sorted(qr(axes[:, :n_across].T, pivoting=True)[2][:n_across].tolist())
        other = self._one(rows, manifold_dim=dim, dependent_axis=None if density.frame else across)
        if other is None or np.median(consensus.distances_from(other, X, self.units)) >= np.median(distances):
            return density
        loss = np.mean(density.log_density(X) - other.log_density(X))
        return other if self.prefers_distance or loss < TOLERANCE else density

    def like(self, rows: Indices, like: Density | None) -> Density | None:
        """One cluster for some rows, of the same dimension as another, or else a curve."""
        if like is None or isinstance(like, Component):
            return self.upright(self._one(rows, manifold_dim=like.manifold_dim if like else 1), rows)  # type: ignore[no-any-return]
        return self.surface(rows)

    def surface(self, rows: Indices) -> Density | None:
        """One cluster for some rows, of whichever dimension the template gives."""
        return self.upright(self._one(rows), rows)  # type: ignore[no-any-return]

    def _one(self, rows: Indices, **settings: Any) -> Density | None:
        sample = self.sample.iloc[rows] if hasattr(self.sample, "iloc") else self.X[rows]
        settings |= {"n_clusters": 1, "noise": False, "init": np.zeros(len(rows), int), "max_iter": 0}
        try:
            return self.fitted(sample, self.weights[rows], **settings).components_[0]  # type: ignore[no-any-return]
        except ValueError:  # The family cannot fit these points.
            return None

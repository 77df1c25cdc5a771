"""Measuring along the clusters that are curves, and across all of them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from afcec._arrays import Array
from afcec.estimators import parameters
from afcec.estimators.clusterer import MixtureEstimator
from afcec.geometry.lines import Line, feet_on

if TYPE_CHECKING:
    import pandas as pd

_MEASURES = "cluster", "position", "distance"


class MeasuringEstimator(MixtureEstimator):
    """An estimator whose clusters are manifolds."""

    def _line(self, cluster: int) -> Line | None:
        with np.errstate(all="ignore"):
            return Line.of(self.components_[cluster])

    @property
    def _units(self) -> Array:
        """The length of each column that counts as one, when the nearest point is looked for."""
        return np.ones(self.n_features_in_)

    def _measures(self, cluster: int) -> dict[str, Any]:
        return {"length": line.length} if cluster >= 0 and (line := self._line(cluster)) else {}

    def centerline(self, cluster: int, n_points: int = 200) -> Array:
        """Compute the line along the middle of a cluster that is a curve.

        Parameters
        ----------
        cluster : int
        n_points : int, default=200

        Returns
        -------
        ndarray of shape (n_points, n_features)
            Evenly spaced, in the order of `project`'s position. The last point of a ring is its first.
        """
        check_is_fitted(self, "n_clusters_")
        if parameters.whole("cluster", cluster, 0) >= self.n_clusters_:
            raise ValueError(
                f"There is no cluster {cluster}: the model has {self.n_clusters_}, numbered from 0."
            )
        if (line := self._line(cluster)) is None:
            raise ValueError(
                f"Cluster {cluster} is not a curve, so it has no centre line. For wires in space, fit with "
                "manifold_dim=1."
            )
        return line.at(np.linspace(0, line.length, parameters.whole("n_points", n_points, 2)))

    def project(self, X: ArrayLike) -> pd.DataFrame:
        """Find the nearest point of each point's own cluster.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        DataFrame
            The columns are `cluster`, `position` (the arc length along `centerline`, and NaN off a curve),
            `distance`, and the coordinates of the nearest point. Noise has only its label.
        """
        import pandas as pd

        points, owners = np.asarray(self._table(X), np.float64), np.asarray(self._owners(X))
        labels, units = self._component_labels[owners], self._units
        positions, feet = np.full(len(points), np.nan), np.full(points.shape, np.nan)
        for cluster in np.unique(labels[labels >= 0]).tolist():
            rows = np.flatnonzero(labels == cluster)
            if line := self._line(cluster):
                positions[rows] = line.nearest(points[rows], units)
                feet[rows] = line.at(positions[rows])
                continue
            for owner in np.unique(owners[rows]).tolist():
                with np.errstate(all="ignore"):
                    feet[owners == owner] = feet_on(self.components_[owner], points[owners == owner], units)
        names = [f"{name}_" if name in _MEASURES else name for name in self._columns]
        values = labels, positions, np.linalg.norm(points - feet, axis=1), *feet.T
        index = X.index if isinstance(X, pd.DataFrame) else None
        return pd.DataFrame(dict(zip([*_MEASURES, *names], values, strict=True)), index=index)

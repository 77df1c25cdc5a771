"""What a fitted mixture of densities over all the columns can do, however it was fitted."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClusterMixin
from sklearn.utils.validation import check_is_fitted

from afcec._arrays import Array, Indices
from afcec._columns import as_pandas
from afcec.estimators import large, noise, parameters
from afcec.estimators.base import FittedMixture, log_density
from afcec.estimators.inputs import check_points
from afcec.estimators.lines import Line, feet_on, nearest_among

if TYPE_CHECKING:
    import pandas as pd

_MEASURES = "cluster", "position", "distance"


class MixtureEstimator(ClusterMixin, FittedMixture):  # type: ignore[misc]
    """Prediction, scoring and sampling."""

    _label_rule: Any = staticmethod(noise.labels)
    _probability_rule: Any = staticmethod(noise.probabilities)

    def _table(self, X: Any) -> Any:
        check_is_fitted(self, "n_clusters_")
        X, names = as_pandas(X), list(getattr(self, "feature_names_in_", ()))
        if names and set(names) == set(getattr(X, "columns", ())):
            X = X[names]
        return (large.as_array if large.is_large(X) else check_points)(self, X, reset=False)

    def predict(self, X: ArrayLike) -> Indices:
        """Give each row of X, of shape (n_samples, n_features), to its likeliest cluster."""
        return self._by_blocks(self._label_rule, self._table(X))  # type: ignore[no-any-return]

    def predict_proba(self, X: ArrayLike) -> Array:
        """Compute the probability of each cluster for each point.

        Returns
        -------
        ndarray of shape (n_samples, n_clusters_)
            A point to which no cluster gives any density gets `weights_`. With background noise there
            is one more column, the last, so that the label -1 indexes it.
        """
        return self._by_blocks(self._probability_rule, self._table(X))  # type: ignore[no-any-return]

    def score_samples(self, X: ArrayLike) -> Array:
        """Compute the log-density of the mixture at each row of X."""
        return self._by_blocks(log_density, self._table(X))  # type: ignore[no-any-return]

    def score(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> float:
        """Compute the mean log-likelihood. Higher is better, and `y` is ignored."""
        log_likelihood, n = self._log_likelihood(self._table(X), sample_weight)
        return log_likelihood / n

    def bic(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Compute the Bayesian information criterion, as `GaussianMixture` does. Lower is better."""
        log_likelihood, n = self._log_likelihood(self._table(X), sample_weight)
        return -2 * log_likelihood + self.n_parameters_ * math.log(n)

    def aic(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Compute Akaike's information criterion. Lower is better."""
        return -2 * self._log_likelihood(self._table(X), sample_weight)[0] + 2 * self.n_parameters_

    def sample(self, n_samples: int = 1, random_state: Any = None) -> tuple[Array, Indices]:
        """Draw points from the mixture. `random_state` is by default the estimator's own.

        Returns
        -------
        X : ndarray of shape (n_samples, n_features)
        labels : ndarray of shape (n_samples,)
            The cluster that each point came from.
        """
        mixture, rng = self._mixture, self._generator(random_state)
        X, positions = mixture.sample(parameters.whole("n_samples", n_samples, 1), self.n_features_in_, rng)
        return X, self._component_labels[noise.as_labels(mixture, positions)]


class MeasuringEstimator(MixtureEstimator):
    """An estimator whose clusters are manifolds."""

    def _lines(self, cluster: int) -> list[Line]:
        """One for a curve, several for a branched shape, and none for anything else."""
        with np.errstate(all="ignore"):
            line = Line.of(self.components_[cluster])
        return [line] if line else []

    @property
    def _units(self) -> Array:
        """The length of each column that counts as one, when the nearest point is looked for."""
        return np.ones(self.n_features_in_)

    def _measures(self, cluster: int) -> dict[str, Any]:
        lines = self._lines(cluster) if cluster >= 0 else []
        return {"length": sum(line.length for line in lines)} if lines else {}

    def centerline(self, cluster: int, n_points: int = 200, *, curve: int | None = None) -> Array:
        """Compute the line along the middle of a cluster that is a curve.

        Parameters
        ----------
        cluster : int
        n_points : int, default=200
        curve : int, optional
            Which smooth curve of a branched cluster, as `project` numbers them. The longest is 0.

        Returns
        -------
        ndarray of shape (n_points, n_features)
            Evenly spaced, in the order of `project`'s position. The last point of a ring is its first.
        """
        check_is_fitted(self, "n_clusters_")
        if parameters.whole("cluster", cluster, 0) >= (k := self.n_clusters_):
            raise ValueError(f"There is no cluster {cluster}: the model has {k}, numbered from 0.")
        lines = self._lines(cluster)
        if not lines:
            advice = self._advice(cluster)
            raise ValueError(f"Cluster {cluster} is not a curve, so it has no centre line.{advice}")
        if curve is None and len(lines) > 1:
            raise ValueError(
                f"Cluster {cluster} is not a curve, but {len(lines)} of them. Choose one, as in "
                "curve=0, or fit with join='curves'."
            )
        if curve is not None and parameters.whole("curve", curve, 0) >= len(lines):
            raise ValueError(
                f"There is no curve {curve}: cluster {cluster} has {len(lines)}, numbered from 0."
            )
        line = lines[curve or 0]
        return line.at(np.linspace(0, line.length, parameters.whole("n_points", n_points, 2)))

    def _advice(self, cluster: int) -> str:
        """A wire in space is fitted as a sheet, unless the dimension is given or chosen."""
        is_sheet = getattr(self.components_[cluster], "manifold_dim", 1) > 1
        is_default = getattr(self, "manifold_dim", 1) is None
        return " For wires in space, fit with manifold_dim=1." if is_sheet and is_default else ""

    def project(self, X: ArrayLike) -> pd.DataFrame:
        """Find the nearest point of each point's own cluster.

        Returns
        -------
        DataFrame
            The columns are `cluster`, `position` (the arc length along `centerline`, and NaN off a curve),
            `distance`, and the coordinates of the nearest point. Noise has only its label. If the model has a
            branched cluster, a last column, `curve`, says which of its smooth curves the position is along.
            A parametric family adds its latent variable.
        """
        import pandas as pd

        points, owners = np.asarray(self._table(X), np.float64), np.asarray(self._owners(X))
        labels, units = self._component_labels[owners], self._units
        positions, feet = np.full(len(points), np.nan), np.full(points.shape, np.nan)
        curves = np.full(len(points), -1)
        for cluster in np.unique(labels[labels >= 0]).tolist():
            rows = np.flatnonzero(labels == cluster)
            if lines := self._lines(cluster):
                curves[rows], positions[rows], feet[rows] = nearest_among(lines, points[rows], units)
                continue
            for owner in np.unique(owners[rows]).tolist():
                with np.errstate(all="ignore"):
                    feet[owners == owner] = feet_on(self.components_[owner], points[owners == owner], units)
        is_branched = any(len(self._lines(cluster)) > 1 for cluster in range(self.n_clusters_))
        last: dict[str, Array] = {"curve": curves} if is_branched else {}
        for owner, component in enumerate(self.components_):
            for name, own in component.latent(points[owners == owner]).items():
                last.setdefault(name, np.full(len(points), np.nan))[owners == owner] = own
        names = [f"{name}_" if name in (*_MEASURES, *last) else name for name in self._columns]
        values = labels, positions, np.linalg.norm(points - feet, axis=1), *feet.T
        index = X.index if isinstance(X, pd.DataFrame) else None
        return pd.DataFrame(dict(zip([*_MEASURES, *names], values, strict=True)) | last, index=index)

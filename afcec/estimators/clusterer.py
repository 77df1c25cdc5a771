"""What every fitted mixture of densities over all the columns can do, however it was fitted."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClusterMixin
from sklearn.utils.validation import check_is_fitted

from afcec._arrays import Array, Indices
from afcec.estimators import large, noise, parameters
from afcec.estimators.base import FittedMixture, log_density
from afcec.estimators.inputs import check_points


class MixtureEstimator(ClusterMixin, FittedMixture):  # type: ignore[misc]
    """Prediction, scoring and sampling."""

    def _table(self, X: Any) -> Any:
        check_is_fitted(self, "n_clusters_")
        return (
            large.as_array(self, X, reset=False) if large.is_large(X) else check_points(self, X, reset=False)
        )

    def predict(self, X: ArrayLike) -> Indices:
        """Give each point to its likeliest cluster.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self._by_blocks(noise.labels, self._table(X))  # type: ignore[no-any-return]

    def predict_proba(self, X: ArrayLike) -> Array:
        """Compute the probability of each cluster for each point.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples, n_clusters_)
            A point to which no cluster gives any density gets `weights_`. With background noise there
            is one more column, the last, so that the label -1 indexes it.
        """
        return self._by_blocks(noise.probabilities, self._table(X))  # type: ignore[no-any-return]

    def score_samples(self, X: ArrayLike) -> Array:
        """Compute the log-density of the mixture at each point.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self._by_blocks(log_density, self._table(X))  # type: ignore[no-any-return]

    def score(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> float:
        """Compute the mean log-likelihood. Higher is better.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : ignored
        sample_weight : array-like of shape (n_samples,), optional

        Returns
        -------
        float
        """
        log_likelihood, n = self._log_likelihood(self._table(X), sample_weight)
        return log_likelihood / n

    def bic(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Compute the Bayesian information criterion, as `GaussianMixture` does. Lower is better.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        sample_weight : array-like of shape (n_samples,), optional

        Returns
        -------
        float
        """
        log_likelihood, n = self._log_likelihood(self._table(X), sample_weight)
        return -2 * log_likelihood + self.n_parameters_ * math.log(n)

    def aic(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Compute Akaike's information criterion. Lower is better.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        sample_weight : array-like of shape (n_samples,), optional

        Returns
        -------
        float
        """
        return -2 * self._log_likelihood(self._table(X), sample_weight)[0] + 2 * self.n_parameters_

    def sample(self, n_samples: int = 1, random_state: Any = None) -> tuple[Array, Indices]:
        """Draw points from the mixture.

        Parameters
        ----------
        n_samples : int, default=1
        random_state : int, numpy generator or None
            By default the estimator's own.

        Returns
        -------
        X : ndarray of shape (n_samples, n_features)
        labels : ndarray of shape (n_samples,)
            The cluster that each point came from.
        """
        seed = parameters.seed(self._runner.random_state if random_state is None else random_state)
        mixture, rng = self._mixture, np.random.default_rng(seed)
        X, positions = mixture.sample(parameters.whole("n_samples", n_samples, 1), self.n_features_in_, rng)
        return X, self._component_labels[noise.as_labels(mixture, positions)]

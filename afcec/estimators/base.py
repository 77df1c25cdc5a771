"""What every fitted mixture can do, however it was fitted."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from afcec._arrays import Array, Indices, blocks
from afcec.density import Mixture
from afcec.engine.general import BLOCK
from afcec.engine.workers import Workers
from afcec.estimators import parameters
from afcec.estimators.inputs import check_points, check_weights
from afcec.estimators.summary import Summary


class MixtureEstimator(ClusterMixin, BaseEstimator):  # type: ignore[misc]
    """Prediction, scoring and sampling. A subclass's `fit` ends by calling `_keep`."""

    n_jobs: int | None
    random_state: Any
    cost_: float

    def _keep(self, mixture: Mixture) -> None:
        self.weights_: Array = mixture.weights
        self.components_: tuple[Any, ...] = mixture.components
        self.n_clusters_ = len(mixture.components)
        count = mixture.n_parameters
        self.n_parameters_ = int(count) if count == int(count) else count

    @staticmethod
    def _warn_unless_converged(converged: bool, max_iter: int) -> None:
        if max_iter and not converged:
            message = f"The fit did not converge in {max_iter} iterations. Raise max_iter, or tol."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    @property
    def _mixture(self) -> Mixture:
        check_is_fitted(self, "components_")
        return Mixture(self.weights_, self.components_)

    def _by_blocks(self, method: Callable[[Mixture, Array], NDArray[Any]], X: ArrayLike) -> NDArray[Any]:
        mixture = self._mixture
        points = check_points(self, X, reset=False)
        with Workers(parameters.n_threads(self.n_jobs)) as workers:
            parts = workers.map(lambda rows: method(mixture, points[rows]), blocks(len(points), BLOCK))
            return np.concatenate(list(parts))

    def predict(self, X: ArrayLike) -> Indices:
        """Give each point to its likeliest cluster.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self._by_blocks(Mixture.labels, X)

    def predict_proba(self, X: ArrayLike) -> Array:
        """Compute the probability of each cluster for each point.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples, n_clusters_)
            A point to which no cluster gives any density gets `weights_`.
        """
        return self._by_blocks(Mixture.probabilities, X)

    def score_samples(self, X: ArrayLike) -> Array:
        """Compute the log-density of the mixture at each point.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self._by_blocks(Mixture.log_density, X)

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
        log_likelihood, n = self._log_likelihood(X, sample_weight)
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
        log_likelihood, n = self._log_likelihood(X, sample_weight)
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
        return -2 * self._log_likelihood(X, sample_weight)[0] + 2 * self.n_parameters_

    def _log_likelihood(self, X: ArrayLike, sample_weight: ArrayLike | None) -> tuple[float, float]:
        scores = self.score_samples(X)
        weights = check_weights(sample_weight, len(scores))
        scores[weights == 0] = 0
        return float(np.sum(weights * scores)), float(weights.sum())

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
        seed = parameters.seed(self.random_state if random_state is None else random_state)
        return self._mixture.sample(parameters.whole("n_samples", n_samples, 1), np.random.default_rng(seed))

    def summary(self) -> Summary:
        """Describe each cluster: its share, its thickness and its equation.

        Returns
        -------
        str
            A table. Its method ``to_frame()`` gives the same as a DataFrame.
        """
        mixture = self._mixture
        rows = [
            {"cluster": label, "share": float(weight), **component.describe()}
            for label, (weight, component) in enumerate(zip(mixture.weights, mixture.components, strict=True))
        ]
        clusters = f"{len(rows)} cluster{'s' * (len(rows) > 1)}"
        return Summary(
            f"{clusters}, {self.n_parameters_:g} parameters, cost {self.cost_:.6f} nats a point", rows
        )

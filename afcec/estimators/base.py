"""What every fitted mixture can do, however it was fitted."""

from __future__ import annotations

import html
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from afcec._arrays import BLOCK, Array, Indices, blocks
from afcec.density import Density, Mixture
from afcec.engine.blockwise.sources import Pass, is_lazy
from afcec.engine.workers import Workers
from afcec.estimators import large, noise, parameters
from afcec.estimators.inputs import check_points, check_weights
from afcec.estimators.progress import Reporter
from afcec.estimators.summary import Summary


class MixtureEstimator(ClusterMixin, BaseEstimator):  # type: ignore[misc]
    """Prediction, scoring and sampling. A subclass's `fit` ends by calling `_keep`.

    The command, the pictures and saving rely on nothing but what is defined here.
    """

    n_jobs: int | None
    verbose: bool | int
    random_state: Any
    cost_: float

    def _keep(self, mixture: Mixture) -> None:
        self.components_: tuple[Any, ...]
        self.weights_, self.components_ = noise.clusters(mixture)
        self.noise_: Any = mixture.components[0] if mixture.n_background else None
        self.noise_weight_ = float(mixture.weights[: mixture.n_background].sum())
        self.n_clusters_ = len(self.components_)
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
        if self.noise_ is None:
            return Mixture(self.weights_, self.components_)
        return Mixture([self.noise_weight_, *self.weights_], (self.noise_, *self.components_))

    @property
    def _runner(self) -> MixtureEstimator:
        """The estimator whose `n_jobs`, `verbose` and `random_state` apply."""
        return self

    def _by_blocks(self, method: Callable[[Mixture, Array], NDArray[Any]], X: Any) -> Any:
        """Apply a method to every row. A Dask input gives a lazy result, and a mapped one a mapped one."""
        function, is_big = partial(_checked, method, self._mixture), large.is_large(X)
        points = large.as_array(self, X, reset=False) if is_big else check_points(self, X, reset=False)
        if is_lazy(points):
            return large.lazily(function, points)
        first = function(points[:BLOCK])
        result = (large.on_disk if is_big else np.empty)((len(points), *first.shape[1:]), first.dtype)
        result[:BLOCK], rest = first, blocks(len(points), BLOCK)[1:]
        with (
            Workers(parameters.n_threads(self._runner.n_jobs)) as workers,
            Reporter(bool(self._runner.verbose) and is_big, None) as bar,
        ):
            bar.begin("labelling")
            bar.expect(len(rest))
            for _ in workers.map(lambda rows: result.__setitem__(rows, function(points[rows])), rest):
                bar.tick()
        return result

    def predict(self, X: ArrayLike) -> Indices:
        """Give each point to its likeliest cluster.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self._by_blocks(noise.labels, X)  # type: ignore[no-any-return]

    def _owners(self, X: ArrayLike) -> Indices:
        """The position in `components_` of each point's component, and -1 for noise."""
        return self.predict(X)

    @property
    def _component_labels(self) -> Indices:
        """The label of each component, and then that of the noise, so that -1 indexes it."""
        return np.append(np.arange(len(self._mixture.components) - self._mixture.n_background), noise.NOISE)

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
        return self._by_blocks(noise.probabilities, X)  # type: ignore[no-any-return]

    def score_samples(self, X: ArrayLike) -> Array:
        """Compute the log-density of the mixture at each point.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self._by_blocks(Mixture.log_density, X)  # type: ignore[no-any-return]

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
        if large.is_large(X):
            with Workers(parameters.n_threads(self._runner.n_jobs)) as workers:
                source = large.as_source(
                    large.as_array(self, X, reset=False), sample_weight, workers, lambda: None
                )
                whole, weighing = large.measure(source)
                return source.total(
                    Pass(partial(_weighted_score, self._mixture), np.add)
                ) * weighing.scale, whole.weight
        scores = self.score_samples(X)
        weights = check_weights(sample_weight, len(scores))
        return float(weights[weights > 0] @ scores[weights > 0]), float(weights.sum())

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

    def summary(self) -> Summary:
        """Describe each cluster: its share, its thickness and its equation.

        Returns
        -------
        str
            A table. Its method ``to_frame()`` gives the same as a DataFrame.
        """
        check_is_fitted(self, "n_clusters_")
        rows, k = self._rows(), self.n_clusters_
        figures = f"{self.n_parameters_:g} parameters, cost {self.cost_:.6f} nats a point"
        return Summary(f"{k} cluster{'s' * (k != 1)}, {figures}", rows)

    def _rows(self) -> list[dict[str, Any]]:
        listed = [*zip(range(len(self.weights_)), self.weights_, self.components_, strict=True)]
        listed += [(noise.NOISE, self.noise_weight_, self.noise_)] * (self.noise_ is not None)
        return [
            {"cluster": label, "share": float(share), **self._describe(component)}
            for label, share, component in listed
        ]

    def _describe(self, component: Density) -> dict[str, Any]:
        return component.describe()

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        """In a notebook, a fitted model shows its equations under scikit-learn's diagram."""
        bundle: dict[str, str] = super()._repr_mimebundle_(**options)
        if hasattr(self, "n_clusters_"):
            bundle["text/html"] = bundle.get("text/html", "") + self.summary()._repr_html_()
        return bundle

    def _repr_html_(self) -> str:
        return self._repr_mimebundle_().get("text/html") or f"<pre>{html.escape(repr(self))}</pre>"


def _checked(method: Callable[[Mixture, Array], NDArray[Any]], mixture: Mixture, X: Any) -> NDArray[Any]:
    """The blocks of a large input are checked only when their turn comes."""
    if not np.isfinite(X).all():
        raise ValueError("X contains NaN or infinity. Drop those rows, or fill the values in.")
    return np.concatenate(
        [method(mixture, np.asarray(X[rows], np.float64)) for rows in blocks(len(X), BLOCK)]
    )


def _weighted_score(mixture: Mixture, X: Array, weights: Array, start: int) -> float:
    return float(weights[weights > 0] @ _checked(Mixture.log_density, mixture, X)[weights > 0])

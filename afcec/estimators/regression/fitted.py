"""What a fitted mixture of regressions can do."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, TypedDict, Unpack

import attrs
import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from afcec._arrays import Array, Indices
from afcec._frames import as_pandas
from afcec.density import Mixture
from afcec.engine.sources import RowTest
from afcec.estimators import noise, parameters
from afcec.estimators.base import log_density
from afcec.estimators.regression import inputs, ties
from afcec.estimators.regression.memberships import Memberships
from afcec.estimators.regression.recorded import Responses
from afcec.estimators.regression.results import RegressionResults


class Known(TypedDict, total=False):
    """How some responses were recorded, as `fit` takes it."""

    sigma: ArrayLike | None
    trials: ArrayLike | None
    limits: tuple[Any, Any] | None


class FittedRegressions(RegressorMixin, RegressionResults):  # type: ignore[misc]
    """Prediction, scoring and sampling, for rows of X and y."""

    def _predictions(self, X: Any, groups: Any = None, **known: Any) -> dict[str, Any]:
        if X.shape[1] > self.n_features_in_:
            rows = self._table(X, None, **known, groups=groups)
            return self._added_columns(rows, self._labels(rows, groups))
        curves, responses = self._by_blocks(_curves, self._explanatory(X)), self._columns[X.shape[1] :]
        names = [f"{name}_{label}" for label in range(self.n_clusters_) for name in responses]
        return dict(zip(names, curves.T, strict=True))

    def _added_columns(self, rows: Any, labels: Indices) -> dict[str, Any]:
        return {"label": labels} | (
            {"fitted": self._fitted_values(rows, labels)[:, 0]} if self.varying_ else {}
        )

    def _explanatory(self, X: Any) -> Any:
        check_is_fitted(self, "components_")
        return inputs.explanatory(self, X, reset=False)

    def _table(
        self,
        X: Any,
        y: Any = None,
        *,
        groups: Any = None,
        sigma: Any = None,
        trials: Any = None,
        limits: Any = None,
    ) -> Any:
        """Without y, X holds the responses too: by their names, or as its last columns."""
        check_is_fitted(self, "components_")
        X, y = as_pandas(X), as_pandas(y)
        names = list(self.column_names_[self.n_features_in_ :])
        if y is None and set(names) <= set(getattr(X, "columns", ())):
            X, y = X.drop(columns=names), X[names]
        elif y is None and np.shape(X)[1:] == (len(self.column_names_),):
            X, y = np.split(np.asarray(X), [self.n_features_in_], axis=1)
        elif y is None:
            raise ValueError(
                f"A point's cluster depends on its response, so pass y too ({', '.join(names)})."
            )
        y = y[names] if set(names) <= set(getattr(y, "columns", ())) else y
        responses = Responses.read(y, limits)
        if (r := responses.y.shape[1]) != len(names):
            raise ValueError(f"y must have {len(names)} column(s), as in the fit; it has {r}.")
        if responses.sides is not None and not all(curve._law.can_censor for curve in self.components_):
            raise ValueError(f"This model's {self.errors_} errors cannot take censored rows.")
        columns = responses.columns(self._recording, sigma, trials, groups)
        return inputs.side_by_side(self._explanatory(X), columns)

    def _shaped(self, responses: Any) -> Any:
        return responses[..., 0] if self.y_ndim_ == 1 else responses

    def predict(self, X: ArrayLike) -> Array:
        """Compute the mixture's mean response, which may lie between the curves.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features) or (n_samples,)

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_responses)
            Background noise takes no part in it.
        """
        return self._shaped(self._by_blocks(_mean, self._explanatory(X)))  # type: ignore[no-any-return]

    def predict_curves(self, X: ArrayLike) -> Array:
        """Compute each cluster's curve.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features) or (n_samples,)

        Returns
        -------
        ndarray of shape (n_samples, n_clusters_) or (n_samples, n_clusters_, n_responses)
        """
        flat = self._by_blocks(_curves, self._explanatory(X))
        return flat if self.y_ndim_ == 1 else flat.reshape(flat.shape[0], self.n_clusters_, -1)  # type: ignore[no-any-return]

    def predict_cluster(
        self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None, **known: Unpack[Known]
    ) -> Indices:
        """Give each point to its likeliest curve.

        Parameters
        ----------
        X, y, groups, sigma, trials, limits
            As for `fit`.

        Returns
        -------
        ndarray of shape (n_samples,)
            Background noise is -1.
        """
        return self._labels(self._table(X, y, groups=groups, **known), groups)

    def _labels(self, rows: Any, groups: Any) -> Indices:
        if groups is None:
            return self._by_blocks(noise.labels, rows)  # type: ignore[no-any-return]
        return noise.as_labels(self._mixture, self._by_groups(rows, groups).argmax(axis=0))

    def _members(self, n_rows: int, groups: Any, labels: Any) -> Memberships:
        """With the classes numbered as the curves that the fit's labels named."""
        members = Memberships.read(n_rows, groups, labels)
        if unknown := [name for name in members.class_names if name not in self.cluster_names_]:
            raise ValueError(f"The fit had no label {unknown[0]!r}. Its labels: {list(self.cluster_names_)}.")
        curves = np.array([*map(self.cluster_names_.index, members.class_names), -1])
        return members if members.classes is None else attrs.evolve(members, classes=curves[members.classes])

    def _labels_given(self, rows: Any, groups: Any, labels: Any) -> Indices:
        """The curves that some `labels`, as in the fit, name. Rows without one get their likeliest."""
        likeliest, given = np.asarray(self._labels(rows, groups)), self._members(len(rows), groups, labels)
        return likeliest if given.classes is None else np.where(given.classes < 0, likeliest, given.classes)

    def fitted_values(
        self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None, **known: Unpack[Known]
    ) -> Array:
        """Compute the value of each point's likeliest curve, with its group's own parameters.

        Parameters
        ----------
        X, y, groups, sigma, trials, limits
            As for `fit`. The groups may be new ones.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_responses)
            NaN for background noise.
        """
        rows = self._table(X, y, groups=groups, **known)
        return self._shaped(self._fitted_values(rows, self._labels(rows, groups)))  # type: ignore[no-any-return]

    def _fitted_values(self, rows: Any, labels: Indices) -> Array:
        rows, labels = inputs.loaded(rows), np.asarray(labels)
        values = np.full((len(rows), len(self._columns) - self.n_features_in_), np.nan)
        for label, curve in enumerate(self.components_):
            if (is_own := labels == label).any():
                values[is_own] = curve._own_values(*curve._split(rows[is_own]))[0].T
        return values

    def responsibilities(
        self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None, **known: Unpack[Known]
    ) -> Array:
        """Compute the probability of each curve for each point.

        Parameters
        ----------
        X, y, groups, sigma, trials, limits
            As for `fit`.

        Returns
        -------
        ndarray of shape (n_samples, n_clusters_)
            With background noise there is one more column, the last.
        """
        rows = self._table(X, y, groups=groups, **known)
        if groups is None:
            return self._by_blocks(noise.probabilities, rows)  # type: ignore[no-any-return]
        return np.roll(self._by_groups(rows, groups).T, -self._mixture.n_background, axis=1)

    def score_samples(self, X: ArrayLike, y: ArrayLike, **known: Unpack[Known]) -> Array:
        """Compute the log-density of each response, given its row of X.

        Parameters
        ----------
        X, y, sigma, trials, limits
            As for `fit`.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self._by_blocks(log_density, self._table(X, y, **known))  # type: ignore[no-any-return]

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        *,
        labels: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        limits: tuple[Any, Any] | None = None,
    ) -> float:
        """Compute the mean log-likelihood, not R², which would reward one curve down the middle.

        Parameters
        ----------
        X, y, sample_weight, groups, labels, sigma, trials, limits
            As for `fit`.

        Returns
        -------
        float
            Higher is better.
        """
        known = Known(sigma=sigma, trials=trials, limits=limits)  # Named above, for scikit-learn's routing.
        log_likelihood, n = self._likelihood(X, y, sample_weight, groups, labels, **known)
        return log_likelihood / n

    def bic(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        *,
        labels: ArrayLike | None = None,
        **known: Unpack[Known],
    ) -> float:
        """Compute the Bayesian information criterion. Lower is better.

        Parameters
        ----------
        X, y, sample_weight, groups, labels, sigma, trials, limits
            As for `fit`.
        """
        log_likelihood, n = self._likelihood(X, y, sample_weight, groups, labels, **known)
        return -2 * log_likelihood + self.n_parameters_ * math.log(n)

    def aic(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        *,
        labels: ArrayLike | None = None,
        **known: Unpack[Known],
    ) -> float:
        """Compute Akaike's information criterion. Lower is better.

        Parameters
        ----------
        X, y, sample_weight, groups, labels, sigma, trials, limits
            As for `fit`.
        """
        log_likelihood, _ = self._likelihood(X, y, sample_weight, groups, labels, **known)
        return -2 * log_likelihood + 2 * self.n_parameters_

    @property
    def _row_test(self) -> RowTest:
        functions, q = [f for curve in self.components_ for f in curve.function.outputs], self.n_features_in_
        return partial(ties.were_fitted, functions=functions, q=q, r=len(self._columns) - q, ties=self.ties_)

    def _likelihood(
        self, X: Any, y: Any, sample_weight: Any, groups: Any, labels: Any, **known: Any
    ) -> tuple[float, float]:
        """The log-likelihood as the fit measured it, and the weight of the rows that count."""
        rows, mixture = self._table(X, y, groups=groups, **known), self._mixture
        if groups is None and labels is None:
            return self._log_likelihood(rows, sample_weight)
        rows = inputs.loaded(rows)
        counts = (weights := self._counted(rows, sample_weight)) > 0
        members = self._members(len(rows), groups, labels).take(counts)
        if members.is_complete:  # The shares are then no part of the model.
            mixture = Mixture(np.ones(len(mixture.weights)), mixture.components)
        slots = members.slots(mixture.n_background)
        return -mixture.expectation(rows[counts], weights[counts], members.groups, slots).loss, weights.sum()

    def _by_groups(self, rows: Any, groups: Any) -> Array:
        """The responsibilities (k, n)."""
        rows, numbers = inputs.loaded(rows), Memberships.read(len(rows), groups).groups
        return self._mixture.expectation(rows, np.ones(len(rows)), numbers).responsibilities

    def sample(
        self,
        X: ArrayLike,
        random_state: Any = None,
        *,
        sigma: ArrayLike | None = None,
        trials: ArrayLike | None = None,
    ) -> tuple[Array, Indices]:
        """Draw a response for each row of X.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features) or (n_samples,)
        random_state : int, numpy generator or None
            By default the estimator's own.
        sigma, trials
            As for `fit`.

        Returns
        -------
        y : ndarray of shape (n_samples,) or (n_samples, n_responses)
        labels : ndarray of shape (n_samples,)
            The curve that each came from.
        """
        if np.isscalar(X):
            raise ValueError(
                "A regression does not model where its points lie. Call sample(X) with rows of X."
            )
        U, mixture = np.asarray(self._explanatory(X), np.float64), self._mixture
        rng = np.random.default_rng(
            parameters.seed(self.random_state if random_state is None else random_state)
        )
        labels = noise.as_labels(mixture, rng.choice(len(mixture.weights), len(U), p=mixture.weights))
        y = np.empty((len(U), len(self.column_names_) - U.shape[1]))
        planned = self._recording.planned(y.T, sigma, trials)
        for label in np.unique(labels).tolist():
            rows, box = labels == label, self.noise_
            y[rows] = (
                rng.uniform(box.low, box.high, y[rows].shape)
                if label == noise.NOISE
                else self.components_[label]._draw(U[rows], planned.take(rows), rng)
            )
        return self._shaped(y if planned.trials is None else np.round(y * planned.trials[:, None])), labels


def _curves(mixture: Mixture, U: Array) -> Array:
    """Each response of each curve, side by side."""
    curves: Any = noise.clusters(mixture)[1]
    return np.hstack([np.empty((len(U), 0)), *(curve.function(U).reshape(len(U), -1) for curve in curves)])


def _mean(mixture: Mixture, U: Array) -> Array:
    if not len(shares := noise.clusters(mixture)[0]):
        raise ValueError("Every point was called noise, so there is no curve to predict from.")
    return np.einsum("k,nkr->nr", shares / shares.sum(), _curves(mixture, U).reshape(len(U), len(shares), -1))  # type: ignore[no-any-return]

"""What a fitted mixture of regressions can do."""

import math
from functools import partial
from typing import Any, TypedDict, Unpack

import attrs
import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from afcec._arrays import Array, Indices, rows_by_group
from afcec._columns import as_pandas
from afcec.density import Mixture
from afcec.density.mixture import log_shares
from afcec.engine.sources import RowTest
from afcec.estimators import noise
from afcec.estimators.base import log_density
from afcec.regression import ties
from afcec.regression.results import RegressionResults
from afcec.regression.rows import Rows, explanatory, loaded


class Recorded(TypedDict, total=False):
    """How some responses were recorded, as `fit` takes it."""

    sigma: ArrayLike | None
    trials: ArrayLike | None
    limits: tuple[Any, Any] | None


class FittedRegressions(RegressorMixin, RegressionResults):  # type: ignore[misc]
    """Prediction, scoring and sampling, for rows of X and y."""

    def _predictions(self, X: Any, groups: Any = None, **known: Any) -> dict[str, Any]:
        if X.shape[1] > self.n_features_in_:
            rows = self._read(X, groups=groups, **known)
            return self._added_columns(rows, self._labels(rows))
        curves, responses = self._by_blocks(_curves, self._explanatory(X)), self._columns[X.shape[1] :]
        names = [f"{name}_{label}" for label in range(self.n_clusters_) for name in responses]
        return dict(zip(names, curves.T, strict=True))

    def _added_columns(self, rows: Rows, labels: Indices) -> dict[str, Any]:
        fitted = {"fitted": self._fitted_values(rows, labels)[:, 0]} if self.varying_ else {}
        return {"label": labels} | fitted

    def _explanatory(self, X: Any) -> Any:
        check_is_fitted(self, "components_")
        return explanatory(self, X, reset=False)

    def _table(self, X: Any) -> Any:
        return self._read(X).table

    def _read(self, X: Any, y: Any = None, **known: Any) -> Rows:
        """The rows, with any labels numbered as the curves. Without y, X has it: by name, or last."""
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
        rows = Rows.read(self._explanatory(X), y, self._recording, **known)
        if rows.n_responses != len(names):
            raise ValueError(f"y must have {len(names)} column(s), as in the fit; it has {rows.n_responses}.")
        if rows.has_sides and not all(curve._law.can_censor for curve in self.components_):
            raise ValueError(f"This model's {self.errors_} errors cannot take censored rows.")
        if unknown := [name for name in rows.class_names if name not in self.cluster_names_]:
            raise ValueError(f"The fit had no label {unknown[0]!r}. Its labels: {list(self.cluster_names_)}.")
        curves = np.array([*map(self.cluster_names_.index, rows.class_names), -1])
        return rows if rows.classes is None else attrs.evolve(rows, classes=curves[rows.classes])

    def _scorer(self, has_many_rows: bool) -> Mixture:
        mixture = super()._scorer(has_many_rows)
        if not self.autocorrelation_:
            return mixture
        curves = [curve._row_by_row() for curve in self.components_]
        return Mixture(mixture.weights, (*mixture.components[: mixture.n_background], *curves))

    def _shaped(self, responses: Any) -> Any:
        return responses[..., 0] if self.y_ndim_ == 1 else responses

    def predict(self, X: ArrayLike) -> Array:
        """Compute the mixture's mean response, by the curves' shares at each x. Noise takes no part."""
        return self._shaped(self._by_blocks(_mean, self._explanatory(X)))  # type: ignore[no-any-return]

    def predict_curves(self, X: ArrayLike) -> Array:
        """Compute each curve, as (n_samples, n_clusters_), with a last axis for several responses."""
        flat = self._by_blocks(_curves, self._explanatory(X))
        return flat if self.y_ndim_ == 1 else flat.reshape(flat.shape[0], self.n_clusters_, -1)  # type: ignore[no-any-return]

    def predict_cluster(
        self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None, **known: Unpack[Recorded]
    ) -> Indices:
        """Give each point to its likeliest curve, or to -1 for noise. The arguments are as for `fit`."""
        return self._labels(self._read(X, y, groups=groups, **known))

    def _labels(self, rows: Rows) -> Indices:
        """Each row's given curve, or else its likeliest."""
        if rows.is_plain:
            return self._by_blocks(noise.labels, rows.table)  # type: ignore[no-any-return]
        return self._likeliest(rows, np.ones(len(rows.table)))[0]

    def fitted_values(
        self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None, **known: Unpack[Recorded]
    ) -> Array:
        """Compute the value of each point's likeliest curve, with its group's own parameters.

        The arguments are as for `fit`, and the groups may be new ones. Noise gets NaN.
        """
        rows = self._read(X, y, groups=groups, **known)
        return self._shaped(self._fitted_values(rows, self._labels(rows)))  # type: ignore[no-any-return]

    def _fitted_values(self, rows: Rows, labels: Indices) -> Array:
        table, labels = loaded(rows.table), np.asarray(labels)
        values = np.full((len(table), rows.n_responses), np.nan)
        for curve, own in zip(self.components_, rows_by_group(labels + 1)[1:], strict=False):
            if len(own):
                values[own] = curve._own_values(*curve._split(table[own]))[0].T
        return values

    def responsibilities(
        self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None, **known: Unpack[Recorded]
    ) -> Array:
        """Compute the probability of each curve for each point, of shape (n_samples, n_clusters_).

        The arguments are as for `fit`. With background noise there is one more column, the last.
        """
        rows = self._read(X, y, groups=groups, **known)
        if groups is None:
            return self._by_blocks(noise.probabilities, rows.table)  # type: ignore[no-any-return]
        table, mixture = loaded(rows.table), self._mixture
        shares = mixture.responsibilities(table, np.ones(len(table)), rows.groups, None)
        return np.roll(shares.T, -mixture.n_background, axis=1)

    def score_samples(self, X: ArrayLike, y: ArrayLike, **known: Unpack[Recorded]) -> Array:
        """Compute the log-density of each response, given its row of X. The arguments are as for `fit`."""
        return self._by_blocks(log_density, self._read(X, y, **known).table)  # type: ignore[no-any-return]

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

        Higher is better. The arguments are as for `fit`.
        """
        # They are named in the signature for scikit-learn's routing.
        known = Recorded(sigma=sigma, trials=trials, limits=limits)
        log_likelihood, n = self._likelihood(X, y, sample_weight, groups=groups, labels=labels, **known)
        return log_likelihood / n

    def bic(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        *,
        labels: ArrayLike | None = None,
        **known: Unpack[Recorded],
    ) -> float:
        """Compute the Bayesian information criterion, from the arguments of `fit`. Lower is better."""
        log_likelihood, n = self._likelihood(X, y, sample_weight, groups=groups, labels=labels, **known)
        return -2 * log_likelihood + self.n_parameters_ * math.log(n)

    def aic(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        *,
        labels: ArrayLike | None = None,
        **known: Unpack[Recorded],
    ) -> float:
        """Compute Akaike's information criterion, from the arguments of `fit`. Lower is better."""
        log_likelihood, _ = self._likelihood(X, y, sample_weight, groups=groups, labels=labels, **known)
        return -2 * log_likelihood + 2 * self.n_parameters_

    @property
    def _row_test(self) -> RowTest:
        functions, q = [f for curve in self.components_ for f in curve.function.outputs], self.n_features_in_
        test = partial(ties.were_fitted, functions=functions, q=q, r=len(self._columns) - q)
        return partial(test, ties=self.ties_, recording=self._recording)

    def _likelihood(self, X: Any, y: Any, sample_weight: Any, **known: Any) -> tuple[float, float]:
        """The log-likelihood as the fit measured it, and the weight of the rows that count."""
        rows = self._read(X, y, weights=sample_weight, **known)
        if rows.is_plain and not self.autocorrelation_:
            return self._log_likelihood(rows.table, sample_weight)
        rows, mixture = rows.in_memory(), self._mixture
        weights = self._counted(rows.table, sample_weight)
        rows, weights = rows.take(weights > 0), weights[weights > 0]
        if rows.classes is not None and rows.is_labelled:  # The shares are then no part of the model.
            members = zip(self.components_, rows_by_group(rows.classes), strict=False)
            counted = [(curve, own) for curve, own in members if curve._is_fitted and len(own)]
            total = sum(weights[own] @ curve.log_density(rows.table[own]) for curve, own in counted)
            return float(total), sum(weights[own].sum() for _, own in counted)
        expectation = mixture.expectation(rows.table, weights, rows.groups, rows.slots(mixture.n_background))
        return -expectation.loss, weights.sum()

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
        rng = self._generator(random_state)
        totals = np.exp(log_shares(mixture.log_weights, mixture.components, U)).cumsum(axis=0)
        labels = noise.as_labels(mixture, (totals[:-1] <= rng.random(len(U))).sum(axis=0))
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
    curves: Any = [curve for curve, share in zip(noise.clusters(mixture)[1], shares, strict=True) if share]
    pairs = zip(np.exp(log_shares(np.log(shares[shares > 0] / shares.sum()), curves, U)), curves, strict=True)
    return sum(own[:, None] * curve.function(U).reshape(len(U), -1) for own, curve in pairs)  # type: ignore[return-value]

"""What a fitted mixture of regressions can do."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from afcec._arrays import Array, Indices
from afcec._frames import as_pandas
from afcec.density import Mixture
from afcec.density.recording import Recording
from afcec.estimators import noise, parameters
from afcec.estimators.base import FittedMixture, log_density
from afcec.estimators.inputs import check_weights
from afcec.estimators.regression import inputs, table
from afcec.estimators.regression.memberships import Memberships
from afcec.estimators.regression.recorded import Responses
from afcec.estimators.summary import Summary

if TYPE_CHECKING:
    import pandas as pd


class FittedRegressions(RegressorMixin, FittedMixture):  # type: ignore[misc]
    """Prediction, scoring and sampling, for rows of X and y."""

    errors: Any
    errors_: str
    margin_: float | None
    column_names_: tuple[str, ...]
    log_likelihood_: float
    y_ndim_: int
    cluster_names_: tuple[Any, ...]
    group_columns_: dict[str, Any] | None  # what `group_parameters_` shows, as a model file can hold it

    @property
    def parameters_(self) -> pd.DataFrame:
        """One row for each parameter of each curve, with its error and its 95% interval.

        The columns are `cluster`, `parameter`, `estimate`, `std_error`, `lower`, `upper` and `note`. A
        parameter that the data cannot determine has an infinite error, and the note says why. If groups
        differ, `spread` is the standard deviation between them. If the fit had labels, `name` has the
        cluster's.
        """
        import pandas as pd

        check_is_fitted(self, "components_")
        rows = list(table.parameter_rows(self.components_, self.cluster_names_))
        return pd.DataFrame(rows, columns=list(rows[0] if rows else table.COLUMNS))

    @property
    def varying_(self) -> tuple[str, ...]:
        """What was given or found to vary between groups."""
        check_is_fitted(self, "components_")
        return tuple(dict.fromkeys(name for curve in self.components_ for name in curve.spreads))

    @property
    def group_parameters_(self) -> pd.DataFrame:
        """One row for each group, indexed by its name: its `cluster`, its `probability`, and its estimates.

        An estimate is drawn towards its curve's as far as the group's rows leave it in doubt.
        """
        import pandas as pd

        check_is_fitted(self, "components_")
        if self.group_columns_ is None:
            raise AttributeError("There is no group_parameters_, since no groups were kept from the fit.")
        return pd.DataFrame(self.group_columns_).set_index("group")

    def _keep_members(self, rows: Any, sample_weight: Any, members: Memberships) -> None:
        self.cluster_names_, self.group_columns_ = members.class_names, None
        if members.is_empty:
            self.labels_ = self._by_blocks(noise.labels, rows)
            return
        mixture, weights = self._mixture, check_weights(sample_weight, len(rows))
        known = members.slots(mixture.n_background)
        shares = mixture.responsibilities(rows, weights, members.groups, known)
        self.labels_ = noise.as_labels(mixture, shares.argmax(axis=0))
        if members.groups is not None:
            counted = np.where(weights > 0, self.labels_, noise.NOISE)
            self.group_columns_ = table.group_columns(self.components_, rows, counted, shares, members)

    @property
    def limits_(self) -> tuple[float | None, float | None]:
        """The limits that were given or found, with None for none."""
        low, high = (limit if math.isfinite(limit) else None for limit in self._recording.limits)
        return low, high

    @property
    def _recording(self) -> Recording:
        check_is_fitted(self, "components_")
        return self.noise_.recording if self.noise_ else self.components_[0]._law.recording  # type: ignore[no-any-return]

    @property
    def _columns(self) -> tuple[str, ...]:
        return self.column_names_

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | {
            "errors": self.errors_,
            "limits": self.limits_,
            "margin": self.margin_,
            "varying": self.varying_,
            "log_likelihood": self.log_likelihood_,
            "parameters": list(table.parameter_rows(self.components_, self.cluster_names_)),
        }

    def _measures(self, cluster: int) -> dict[str, Any]:
        return table.name_of(cluster, self.cluster_names_)

    def _predictions(self, X: Any, groups: Any = None, **known: Any) -> dict[str, Any]:
        if X.shape[1] > self.n_features_in_:
            rows = self._table(X, None, **known, groups=groups)
            return self._added_columns(rows, self._labels(rows, None, groups))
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
        sigma: Any = None,
        trials: Any = None,
        limits: Any = None,
        groups: Any = None,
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
        responses = Responses.read(y[names] if set(names) <= set(getattr(y, "columns", ())) else y, limits)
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
        self,
        X: ArrayLike,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        *,
        sigma: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        limits: tuple[Any, Any] | None = None,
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
        return self._labels(self._table(X, y, sigma, trials, limits, groups), None, groups)

    def _labels(self, rows: Any, sample_weight: Any, groups: Any) -> Indices:
        if groups is None:
            return self._by_blocks(noise.labels, rows)  # type: ignore[no-any-return]
        return noise.as_labels(self._mixture, self._by_groups(rows, sample_weight, groups)[0].argmax(axis=0))

    def fitted_values(
        self,
        X: ArrayLike,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        *,
        sigma: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        limits: tuple[Any, Any] | None = None,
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
        rows = self._table(X, y, sigma, trials, limits, groups)
        return self._shaped(self._fitted_values(rows, self._labels(rows, None, groups)))  # type: ignore[no-any-return]

    def _fitted_values(self, rows: Any, labels: Indices) -> Array:
        rows, labels = inputs.loaded(rows), np.asarray(labels)
        values = np.full((len(rows), len(self._columns) - self.n_features_in_), np.nan)
        for label, curve in enumerate(self.components_):
            if (is_own := labels == label).any():
                values[is_own] = curve._own_values(*curve._split(rows[is_own]))[0].T
        return values

    def responsibilities(
        self,
        X: ArrayLike,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        *,
        sigma: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        limits: tuple[Any, Any] | None = None,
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
        rows = self._table(X, y, sigma, trials, limits, groups)
        if groups is None:
            return self._by_blocks(noise.probabilities, rows)  # type: ignore[no-any-return]
        return np.roll(self._by_groups(rows, None, groups)[0].T, -self._mixture.n_background, axis=1)

    def score_samples(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        sigma: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        limits: tuple[Any, Any] | None = None,
    ) -> Array:
        """Compute the log-density of each response, given its row of X.

        Parameters
        ----------
        X, y, sigma, trials, limits
            As for `fit`.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self._by_blocks(log_density, self._table(X, y, sigma, trials, limits))  # type: ignore[no-any-return]

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        *,
        sigma: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        limits: tuple[Any, Any] | None = None,
    ) -> float:
        """Compute the mean log-likelihood, not R², which would reward one curve down the middle.

        Parameters
        ----------
        X, y, sample_weight, groups, sigma, trials, limits
            As for `fit`.

        Returns
        -------
        float
            Higher is better.
        """
        log_likelihood, n = self._likelihood(X, y, sample_weight, groups, sigma, trials, limits)
        return log_likelihood / n

    def bic(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        *,
        sigma: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        limits: tuple[Any, Any] | None = None,
    ) -> float:
        """Compute the Bayesian information criterion. Lower is better.

        Parameters
        ----------
        X, y, sample_weight, groups, sigma, trials, limits
            As for `fit`.

        Returns
        -------
        float
        """
        log_likelihood, n = self._likelihood(X, y, sample_weight, groups, sigma, trials, limits)
        return -2 * log_likelihood + self.n_parameters_ * math.log(n)

    def aic(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        *,
        sigma: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        limits: tuple[Any, Any] | None = None,
    ) -> float:
        """Compute Akaike's information criterion. Lower is better.

        Parameters
        ----------
        X, y, sample_weight, groups, sigma, trials, limits
            As for `fit`.

        Returns
        -------
        float
        """
        return (
            -2 * self._likelihood(X, y, sample_weight, groups, sigma, trials, limits)[0]
            + 2 * self.n_parameters_
        )

    def _likelihood(
        self, X: Any, y: Any, sample_weight: Any, groups: Any, *known: Any
    ) -> tuple[float, float]:
        sigma, trials, limits = known
        rows = self._table(X, y, sigma, trials, limits, groups)
        if groups is None:
            return self._log_likelihood(rows, sample_weight)
        return self._by_groups(rows, sample_weight, groups)[1:]

    def _by_groups(self, rows: Any, sample_weight: Any, groups: Any) -> tuple[Array, float, float]:
        """The responsibilities (k, n), the log-likelihood and the total weight."""
        rows = inputs.loaded(rows)
        weights, numbers = check_weights(sample_weight, len(rows)), Memberships.read(len(rows), groups).groups
        expectation = self._mixture.expectation(rows, weights, numbers)
        return expectation.responsibilities, -expectation.loss, float(weights.sum())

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

    def summary(self) -> Summary:
        """Describe each curve: its share, its scatter, its equation, and its parameters with their errors.

        Returns
        -------
        str
            Two tables. Its method ``to_frame()`` gives one row for each curve, with its parameters.
        """
        check_is_fitted(self, "components_")
        k, chosen = self.n_clusters_, " (chosen from the data)" * parameters.is_auto(self.errors)
        title = f"{k} curve{'s' * (k != 1)}, {self.errors_} errors{chosen}"
        title += f", log-likelihood {self.log_likelihood_:.2f}"
        notes = self._summary_notes()
        if self.margin_ is not None:
            notes.insert(
                0, f"The {k} curves beat the best explanation with fewer by about {self.margin_:.0f} nats."
            )
        return Summary(title, self._rows(), self._parameters(), table.printed_rows(self.components_), notes)


def _curves(mixture: Mixture, U: Array) -> Array:
    """Each response of each curve, side by side."""
    curves: Any = noise.clusters(mixture)[1]
    return np.hstack([np.empty((len(U), 0)), *(curve.function(U).reshape(len(U), -1) for curve in curves)])


def _mean(mixture: Mixture, U: Array) -> Array:
    if not len(shares := noise.clusters(mixture)[0]):
        raise ValueError("Every point was called noise, so there is no curve to predict from.")
    return np.einsum("k,nkr->nr", shares / shares.sum(), _curves(mixture, U).reshape(len(U), len(shares), -1))  # type: ignore[no-any-return]

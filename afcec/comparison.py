"""Comparing models over a range of cluster counts, as the paper does."""

import math
import time
import warnings
from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

from afcec._arrays import Array
from afcec._columns import as_pandas
from afcec.density.covariance import FREE_MODELS
from afcec.estimators import parameters
from afcec.estimators.acagmm import AcaGMM
from afcec.estimators.afcec import AfCEC
from afcec.estimators.cec import CEC
from afcec.estimators.inputs import check_points
from afcec.estimators.progress import Reporter
from afcec.family import Family

_COUNTS = range(1, 11)
_LIKELIHOODS = "mean_log_likelihood", "best_log_likelihood", "held_out_log_likelihood"
_MEASURES = "clusters_kept", "n_parameters", *_LIKELIHOODS, "bic", "aic", "seconds"


def compare(
    X: ArrayLike,
    models: Iterable[Any] | Mapping[str, Any] = ("afcec", "acagmm", "gmm", "cec"),
    n_clusters: int | str | Iterable[int | str] = _COUNTS,
    *,
    n_starts: int = 5,
    held_out: float = 0.25,
    random_state: Any = None,
    verbose: bool = True,
) -> pd.DataFrame:
    """Fit several models at several numbers of clusters, and tabulate how they do.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
    models : list, or dict from a label to a model
        A model is an estimator of this package or a `GaussianMixture`; or one of the names "afcec",
        "acagmm", "gmm", "cec", "cec-diag" and "cec-spherical"; or a family or its name, for `AfCEC`.
    n_clusters : int, "auto" or an iterable of them, default=1 to 10
    n_starts : int, default=5
        How many times each model is fitted, each time with another seed.
    held_out : float, default=0.25
        The share of rows to test on, after as many fits again to the rest. 0 skips this.
    random_state : int, numpy generator or None
    verbose : bool, default=True
        Whether to show a progress bar on standard error.

    Returns
    -------
    DataFrame
        One row for each model and number of clusters. ``mean_log_likelihood`` and
        ``best_log_likelihood`` are totals over `X`. ``clusters_kept``, ``n_parameters``, ``bic`` and
        ``aic`` describe the best fit. ``held_out_log_likelihood`` is a mean for each held-out point,
        and ``seconds`` a median for each fit. If a model fails, ``error`` says why.
    """
    X = as_pandas(X)
    points, named = check_points(AfCEC(), X, reset=True), _named(models)
    counts = [parameters.count(k) or "auto" for k in _several(n_clusters)]
    if not 0 <= held_out < 1:
        raise ValueError(f"held_out must be a share, at least 0 and below 1; got {held_out!r}.")
    rng = np.random.default_rng(parameters.seed(random_state))
    seeds = rng.integers(2**31, size=parameters.whole("n_starts", n_starts, 1)).tolist()
    is_test = rng.permutation(len(points)) < int(held_out * len(points))
    data = X if isinstance(X, pd.DataFrame) else points  # A model may name a column.

    def measured(label: str, k: int | str) -> dict[str, Any]:
        row: dict[str, Any] = {"model": label, "n_clusters": k, "error": ""}
        try:
            row |= _measure(named[label], k, seeds, data)
            if is_test.any():
                best = max(_fits(named[label], k, seeds, data[~is_test]), key=lambda fit: fit[0])[2]
                row["held_out_log_likelihood"] = best.score(data[is_test])
        except Exception as error:  # Anyone's model may fail in any way, and must not lose the others' rows.
            row["error"] = f"{type(error).__name__}: {error}"
        return row

    rows = []
    with Reporter(verbose, None) as reporter:
        reporter.begin("comparing")
        reporter.expect(len(named) * len(counts))
        for label, k in product(named, counts):
            rows.append(measured(label, k))
            reporter.tick()
    table = pd.DataFrame(rows, columns=["model", "n_clusters", *_MEASURES, "error"])
    return table.astype({"clusters_kept": "Int64"})


def _several(given: Any) -> Iterable[Any]:
    return given if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _fits(model: Any, k: int | str, seeds: list[int], X: Any) -> list[tuple[float, float, Any]]:
    """The log-likelihood, the seconds and the fitted model for each seed."""
    count = "n_clusters" if "n_clusters" in model.get_params() else "n_components"
    if k == "auto" and count == "n_components":  # As its users do, take the count of the lowest BIC.
        k = min(_COUNTS, key=lambda k: _fits(model, k, seeds[:1], X)[0][2].bic(X))
    results = []
    for seed in seeds:
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            fitted = clone(model).set_params(**{count: k}, random_state=seed).fit(X)
        seconds = time.perf_counter() - start
        results.append((fitted.score(X) * len(X), seconds, fitted))
    return results


def _measure(model: Any, k: int | str, seeds: list[int], X: Array) -> dict[str, float]:
    likelihoods, seconds, fitted = zip(*_fits(model, k, seeds, X), strict=True)
    top = max(likelihoods)
    best = fitted[likelihoods.index(top)]
    # GaussianMixture gives its parameter count only through its criteria.
    n_parameters = round(best.aic(X) / 2 + top, 3) if math.isfinite(top) else math.nan
    return {
        "clusters_kept": len(best.weights_),
        "n_parameters": n_parameters,
        "mean_log_likelihood": float(np.mean(likelihoods)),
        "best_log_likelihood": top,
        "bic": best.bic(X),
        "aic": best.aic(X),
        "seconds": float(np.median(seconds)),
    }


def _named(models: Iterable[Any] | Mapping[str, Any]) -> dict[str, Any]:
    if isinstance(models, Mapping):
        return {str(label): _estimator(model) for label, model in models.items()}
    named: dict[str, Any] = {}
    for estimator in map(_estimator, _several(models)):
        label = plain = _label(estimator)
        for number in range(2, len(named) + 2):
            label = f"{plain} {number}" if label in named else label
        named[label] = estimator
    if not named:
        raise ValueError("models is empty. Give at least one, such as 'afcec' or 'gmm'.")
    return named


def _estimator(model: Any) -> Any:
    known = {"afcec": AfCEC(), "acagmm": AcaGMM(), "gmm": GaussianMixture(), "cec": CEC()}
    known |= {f"cec-{name}": CEC(covariance_type=name) for name in FREE_MODELS}
    if isinstance(model, str) and model.lower() in known:
        return known[model.lower()]
    if isinstance(model, str | Family):
        try:
            return AfCEC(family=parameters.families(model)[0])
        except ValueError as error:
            raise ValueError(f"{error} The other models are: {', '.join(known)}.") from None
    if not all(hasattr(model, method) for method in ("fit", "score", "bic", "aic")):
        raise ValueError(f"Cannot compare {model!r}: a model needs the methods fit, score, bic and aic.")
    return model


def _label(estimator: Any) -> str:
    name = "GMM" if isinstance(estimator, GaussianMixture) else type(estimator).__name__
    kind = getattr(estimator, "family", getattr(estimator, "covariance_type", "full"))
    kinds = [str(getattr(k, "name", k)) for k in (kind if isinstance(kind, list | tuple) else [kind])]
    return name if kinds == ["full"] else f"{name} ({', '.join(kinds)})"

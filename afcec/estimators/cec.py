"""The CEC estimator."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from afcec._arrays import Array
from afcec.density.covariance import FREE_MODELS, CovarianceModel
from afcec.engine.candidates import Candidate
from afcec.engine.candidates.plain import Plain
from afcec.estimators import parameters
from afcec.estimators.cross_entropy import CrossEntropyEstimator


@dataclass(eq=False, repr=False, kw_only=True)
class CEC(CrossEntropyEstimator):
    """Cross-entropy clustering with plain Gaussians.

    It has the engine, the search, the methods and the fitted attributes of `AfCEC`. Its
    `components_` are `GaussianComponent` values.

    Parameters
    ----------
    n_clusters : int, "auto" or None, default="auto"
        As for `AfCEC`. With a list of models, it is their number.
    covariance_type : str, model or list of them, default="full"
        "full", "diag" or "spherical", or one of `FixedCovariance`, `FixedRadius`,
        `FixedEigenvalues` and `FixedMean`. A list gives each starting cluster its own.
    method : {"auto", "lloyd", "hartigan", "em"}, default="auto"
        "hartigan" needs full covariances. "em" fits a Gaussian mixture, with the search.
    max_clusters, noise, n_moves, init, n_init, max_iter, tol, min_cluster_size, reg_covar
        As for `AfCEC`.
    warm_start, forgetting_factor, n_jobs, verbose, callback, random_state
        As for `AfCEC`.

    Examples
    --------
    >>> from sklearn.datasets import make_blobs
    >>> X, _ = make_blobs(600, centers=3, cluster_std=0.3, random_state=0)
    >>> CEC(covariance_type="spherical", random_state=0).fit(X).n_clusters_
    3
    """

    covariance_type: str | CovarianceModel | Sequence[str | CovarianceModel] = "full"

    def _n_tied(self) -> int:
        if not isinstance(self.covariance_type, list | tuple):
            return 0
        count = len(self.covariance_type)
        if not count or parameters.count(self.n_clusters) not in (None, count):
            raise ValueError(
                f"covariance_type lists {count} models, but n_clusters is {self.n_clusters!r}. "
                "Give one model for each cluster."
            )
        return count

    def _candidates(self, X: Array) -> tuple[list[Candidate], bool]:
        listed: Any = self.covariance_type if self._n_tied() else [self.covariance_type]
        candidates = [Plain(_model(value), X.shape[1]) for value in listed]
        for candidate in candidates:
            candidate.model.n_parameters(X.shape[1])  # This checks its dimension.
            if self.method == "hartigan" and candidate.layout.constrain:
                raise ValueError(
                    "method='hartigan' applies only to covariance_type='full'. Use method='auto'."
                )
        return list(candidates), False


def _model(value: Any) -> CovarianceModel:
    if isinstance(value, CovarianceModel):
        return value
    fixed = ", or an instance of afcec.FixedCovariance, FixedRadius, FixedEigenvalues or FixedMean"
    return FREE_MODELS[parameters.one_of("covariance_type", value, FREE_MODELS, fixed)]

"""The CEC estimator."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from numpy.typing import ArrayLike

from afcec._arrays import Array
from afcec.density.covariance import FREE_MODELS, CovarianceModel
from afcec.engine.candidates import Candidate
from afcec.engine.candidates.plain import Plain
from afcec.estimators import parameters
from afcec.estimators.cross_entropy import CrossEntropyEstimator
from afcec.estimators.progress import Progress


class CEC(CrossEntropyEstimator):
    """Cross-entropy clustering with plain Gaussians.

    It has the engine, the search, the methods and the fitted attributes of `AfCEC`. Its
    `components_` are `GaussianComponent` values.

    Parameters
    ----------
    n_clusters : int or "auto", default="auto"
        As for `AfCEC`. With a list of models, it is their number.
    covariance_type : str, model or list of them, default="full"
        "full", "diag" or "spherical", or one of `FixedCovariance`, `FixedRadius`,
        `FixedEigenvalues` and `FixedMean`. A list gives each starting cluster its own.
    method : {"auto", "lloyd", "hartigan"}, default="auto"
        "hartigan" needs full covariances.
    max_clusters, n_moves, init, n_init, max_iter, tol, min_cluster_size, reg_covar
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

    def __init__(
        self,
        n_clusters: int | str = "auto",
        *,
        max_clusters: int | None = None,
        covariance_type: str | CovarianceModel | Sequence[str | CovarianceModel] = "full",
        method: str = "auto",
        n_moves: int | str = "auto",
        init: str | ArrayLike = "k-means++",
        n_init: int | str = "auto",
        max_iter: int = 300,
        tol: float = 1e-6,
        min_cluster_size: float = 0.01,
        reg_covar: float | str = "auto",
        warm_start: bool = False,
        forgetting_factor: float = 1.0,
        n_jobs: int | None = None,
        verbose: bool | int = False,
        callback: Callable[[Progress], object] | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.max_clusters = max_clusters
        self.covariance_type = covariance_type
        self.method = method
        self.n_moves = n_moves
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.min_cluster_size = min_cluster_size
        self.reg_covar = reg_covar
        self.warm_start = warm_start
        self.forgetting_factor = forgetting_factor
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.callback = callback
        self.random_state = random_state

    def _assigned_count(self) -> int | None:
        if not isinstance(self.covariance_type, list | tuple):
            return None
        count = len(self.covariance_type)
        if not count or self.n_clusters not in ("auto", count):
            raise ValueError(
                f"covariance_type lists {count} models, but n_clusters is {self.n_clusters!r}. "
                "Give one model for each cluster."
            )
        return count

    def _candidates(self, X: Array) -> tuple[list[Candidate], bool]:
        listed: Any = self.covariance_type if self._assigned_count() else [self.covariance_type]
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

"""The AfCEC estimator."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from afcec._arrays import Array
from afcec.engine.floor import variance_floor
from afcec.engine.optimise import Strategy, optimise
from afcec.engine.problem import Problem, list_candidates
from afcec.engine.workers import Workers
from afcec.estimators import parameters
from afcec.estimators.base import MixtureEstimator
from afcec.estimators.inputs import check_points, check_weights, feature_names
from afcec.family import FunctionFamily


class AfCEC(MixtureEstimator):
    """Active Function Cross-Entropy Clustering: each cluster is a Gaussian bent along a function.

    Parameters
    ----------
    n_clusters : int, default=8
        The starting number of clusters, and so an upper bound. It is reduced if the data cannot
        hold that many.
    family : str, FunctionFamily or a list of them, default="quadratic"
        The functions that clusters may follow; see `list_families`. From a list, each cluster takes
        the family with the lowest cost under BIC's penalty.
    method : {"lloyd"}, default="lloyd"
        The paper's Algorithm 1.
    init : {"k-means++", "random"} or array-like, default="k-means++"
        How to draw starting centres from the data; or labels of shape (n_samples,); or centres of
        shape (n_clusters, n_features). An array makes a single start.
    n_init : int, default=10
        The number of starts. The one with the lowest cost is kept.
    max_iter : int, default=300
        The most iterations of one start. 0 just evaluates `init`.
    tol : float, default=1e-6
        A start ends when an iteration lowers the cost by no more than this, in nats a point.
    min_cluster_size : float or int, default=0.01
        Smaller clusters are removed. A float is a share of the data, and an int a number of
        points. A cluster always needs more points than its function has coefficients.
    reg_covar : "auto" or float, default="auto"
        A floor under every variance. "auto" follows each column's units and rounding.
    dependent_axis : int or str, optional
        The column that every function predicts. By default each cluster takes its best.
    n_jobs : int, optional
        The number of threads; by default, every core. It does not change the result.
    verbose : bool, default=False
        Whether to report progress on standard error.
    random_state : int, numpy generator or None
        Pass an int for the same result on every run.

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        From 0 to ``n_clusters_ - 1``. Once converged, they are what `predict` gives.
    n_clusters_ : int
    weights_ : ndarray of shape (n_clusters_,)
        Each cluster's share of the data.
    components_ : tuple of Component
        Each cluster's function, Gaussian and equation.
    cost_ : float
        The cross-entropy of the partition, in nats a point. Lower is better.
    cost_history_ : ndarray of shape (n_iter_ + 1,)
        The cost of the winning start, and then after each of its iterations.
    n_iter_ : int
    converged_ : bool
    n_parameters_ : int
        The number of free parameters, counted as `GaussianMixture` counts them.
    path_ : {"moments", "general"}
        Whether the fast engine ran, or the one that serves every family.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Only when `X` had column names.

    Examples
    --------
    >>> from afcec.datasets import make_circle
    >>> X = make_circle(random_state=0)
    >>> AfCEC(4, random_state=0).fit(X).n_clusters_
    4
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        family: str | FunctionFamily | Sequence[str | FunctionFamily] = "quadratic",
        method: str = "lloyd",
        init: str | ArrayLike = "k-means++",
        n_init: int = 10,
        max_iter: int = 300,
        tol: float = 1e-6,
        min_cluster_size: float = 0.01,
        reg_covar: float | str = "auto",
        dependent_axis: int | str | None = None,
        n_jobs: int | None = None,
        verbose: bool | int = False,
        random_state: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.family = family
        self.method = method
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.min_cluster_size = min_cluster_size
        self.reg_covar = reg_covar
        self.dependent_axis = dependent_axis
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Cluster the points.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : ignored
        sample_weight : array-like of shape (n_samples,), optional
            Whole numbers count repeated rows. Other weights are relative, and are scaled to
            average one. A row of weight zero takes no part, and is labelled by `predict`.

        Returns
        -------
        self
        """
        points = check_points(self, X, reset=True)
        weights = check_weights(sample_weight, len(points))
        used = slice(None) if weights.all() else weights > 0
        strategy = self._strategy(points, used)
        with Workers(parameters.n_threads(self.n_jobs)) as workers:
            problem = self._problem(points[used], weights[used], workers)
            solution = optimise(problem, strategy, parameters.seed(self.random_state))

        self._keep(solution.mixture)
        self.labels_ = solution.labels
        if len(solution.labels) < len(points):
            self.labels_ = self.predict(X)
            self.labels_[used] = solution.labels
        self.cost_, self.cost_history_ = solution.history[-1], np.array(solution.history)
        self.n_iter_, self.converged_, self.path_ = (
            len(solution.history) - 1,
            solution.converged,
            solution.path,
        )
        if self.max_iter and not self.converged_:
            message = f"The fit did not converge in {self.max_iter} iterations. Raise max_iter, or tol."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self

    def _problem(self, X: Array, weights: Array, workers: Workers) -> Problem:
        names = feature_names(self)
        # The last column first, so that a tie gives the familiar y = f(x).
        axes = list(reversed(range(len(names))))
        if self.dependent_axis is not None:
            axes = [parameters.axis("dependent_axis", self.dependent_axis, names)]
        floor = None
        if not parameters.is_auto(self.reg_covar):
            floor = parameters.non_negative("reg_covar", self.reg_covar, ", or 'auto'")
        min_size = parameters.min_size(self.min_cluster_size, weights.sum())
        families = parameters.families(self.family)
        candidates = list_candidates(X, families, [(axis,) for axis in axes])
        # Rival families pay BIC's price for the parameters that they have beyond the simplest.
        price = np.log(weights.sum()) / 2 if len(families) > 1 else 0.0
        free = min(candidate.n_parameters for candidate in candidates)
        return Problem(
            X, weights, names, candidates, variance_floor(X, floor), min_size, float(price), free, workers
        )

    def _strategy(self, X: Array, used: Any) -> Strategy:
        parameters.one_of("method", self.method, ["lloyd"])
        n_clusters, init = parameters.whole("n_clusters", self.n_clusters, 1), parameters.start(self.init, X)
        if not isinstance(init, str):
            init = init[used]
            if (given := len(np.unique(init))) > n_clusters:
                raise ValueError(
                    f"init has {given} clusters, but n_clusters is {n_clusters}. Raise n_clusters."
                )
        return Strategy(
            n_clusters=n_clusters,
            init=init,
            n_init=parameters.whole("n_init", self.n_init, 1),
            max_iter=parameters.whole("max_iter", self.max_iter, 0),
            tol=parameters.non_negative("tol", self.tol),
            report=self._report,
        )

    def _report(self, stage: str, iteration: int, cost: float) -> None:
        if self.verbose:
            print(f"{stage}, iteration {iteration}: cost {cost:.6f}", file=sys.stderr)

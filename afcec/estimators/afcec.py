"""The AfCEC estimator."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from itertools import cycle, islice
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from afcec._arrays import Array, Labels
from afcec.engine.descent import Strategy
from afcec.engine.floor import variance_floor
from afcec.engine.optimise import optimise
from afcec.engine.problem import Problem, list_candidates
from afcec.engine.seeding import SEEDERS
from afcec.engine.workers import Workers
from afcec.estimators import parameters
from afcec.estimators.base import MixtureEstimator
from afcec.estimators.inputs import check_points, check_weights, feature_names
from afcec.estimators.progress import Progress, Reporter
from afcec.family import FunctionFamily

# With n_clusters="auto", successive starts have this many clusters.
_STARTING_COUNTS = 10, 3, 20


class AfCEC(MixtureEstimator):
    """Active Function Cross-Entropy Clustering: each cluster is a Gaussian bent along a function.

    Parameters
    ----------
    n_clusters : int or "auto", default="auto"
        "auto" adds and removes clusters under BIC's penalty. An int is the starting number and an
        upper bound, with no penalty. It is reduced if the data cannot hold that many.
    max_clusters : int, optional
        An upper bound for "auto".
    family : str, FunctionFamily or a list of them, default="quadratic"
        The functions that clusters may follow; see `list_families`. From a list, each cluster takes
        the family with the lowest cost under BIC's penalty.
    method : {"auto", "lloyd", "hartigan"}, default="auto"
        "lloyd" moves all points at once. "hartigan" also moves single points, counting what the
        refit gains; it needs a linear family with a fixed basis. "auto" uses it wherever it pays.
    n_moves : int or "auto", default="auto"
        How many splits, merges and new seeds to try after the best start. "auto" goes on while the
        number of clusters changes, and a while longer; it tries none when both `init` and
        `n_clusters` are given. ``method="lloyd", n_moves=0`` is the paper's Algorithm 1.
    init : {"k-means++", "random"} or array-like, default="k-means++"
        How to draw starting centres from the data; or labels of shape (n_samples,); or centres of
        shape (n_clusters, n_features). An array makes a single start.
    n_init : int or "auto", default="auto"
        The number of starts, of which the best is kept. "auto" is 3 before a search, and 10 without.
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
        Whether to show a progress bar on standard error.
    callback : callable, optional
        Called with a `Progress` after each iteration and each accepted move.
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
    cost_history_ : ndarray
        The cost of the winning start, then after each of its iterations and each accepted move.
        After a search on a sample, it covers the iterations on all rows.
    n_iter_ : int
        The iterations in `cost_history_`.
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
        n_clusters: int | str = "auto",
        *,
        max_clusters: int | None = None,
        family: str | FunctionFamily | Sequence[str | FunctionFamily] = "quadratic",
        method: str = "auto",
        n_moves: int | str = "auto",
        init: str | ArrayLike = "k-means++",
        n_init: int | str = "auto",
        max_iter: int = 300,
        tol: float = 1e-6,
        min_cluster_size: float = 0.01,
        reg_covar: float | str = "auto",
        dependent_axis: int | str | None = None,
        n_jobs: int | None = None,
        verbose: bool | int = False,
        callback: Callable[[Progress], object] | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.max_clusters = max_clusters
        self.family = family
        self.method = method
        self.n_moves = n_moves
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.min_cluster_size = min_cluster_size
        self.reg_covar = reg_covar
        self.dependent_axis = dependent_axis
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.callback = callback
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
        strategy, seed = self._strategy(points, used), parameters.seed(self.random_state)
        with Workers(parameters.n_threads(self.n_jobs)) as workers:
            problem = self._problem(points[used], weights[used], workers)
            with Reporter(
                bool(self.verbose), parameters.optional_function("callback", self.callback)
            ) as reporter:
                solution = optimise(problem, attrs.evolve(strategy, observer=reporter), seed)

        self._keep(solution.mixture)
        self.labels_ = solution.labels
        if len(solution.labels) < len(points):
            self.labels_ = self.predict(X)
            self.labels_[used] = solution.labels
        self.cost_, self.cost_history_ = solution.history[-1], np.array(solution.history)
        self.n_iter_, self.converged_, self.path_ = solution.n_iter, solution.converged, solution.path
        if self.max_iter and not self.converged_:
            message = f"The fit did not converge in {self.max_iter} iterations. Raise max_iter, or tol."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        if self.method == "hartigan" and self.path_ != "moments":
            warnings.warn(
                "Moments cannot describe this data, so Lloyd's method ran, not Hartigan's.", stacklevel=2
            )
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
        if self.method == "hartigan" and (slow := [f.name for f in families if not f.has_fixed_span]):
            raise ValueError(
                f"method='hartigan' does not apply to the family {slow[0]!r}: it needs a family that is "
                "linear in its parameters, with a fixed basis. Use method='auto' or 'lloyd'."
            )
        candidates = list_candidates(X, families, [(axis,) for axis in axes])
        # With a given number of clusters, rival families pay only for what they have beyond the simplest.
        is_auto = parameters.is_auto(self.n_clusters)
        free = 0 if is_auto else min(candidate.n_parameters for candidate in candidates)
        is_penalised = is_auto or len(families) > 1
        return Problem(
            X, weights, names, candidates, variance_floor(X, floor), min_size, is_penalised, free, workers
        )

    def _strategy(self, X: Array, used: Any) -> Strategy:
        count = parameters.whole_or_auto("n_clusters", self.n_clusters, 1)
        cap = (
            len(X)
            if self.max_clusters is None
            else parameters.whole("max_clusters", self.max_clusters, 1, ", or None")
        )
        cap = min(cap, count or cap)
        init, max_iter = parameters.start(self.init, X), parameters.whole("max_iter", self.max_iter, 0)
        n_moves = parameters.whole_or_auto("n_moves", self.n_moves, 0)
        if not max_iter or (n_moves is None and count and not isinstance(init, str)):
            n_moves = 0
        n_init = parameters.whole_or_auto("n_init", self.n_init, 1) or (10 if n_moves == 0 else 3)

        starts: tuple[int, ...] | Labels
        if isinstance(init, str):
            starts = tuple(islice(cycle([count] if count else _STARTING_COUNTS), n_init))
        else:
            starts, init = init[used], "k-means++"
            if (given := np.count_nonzero(np.bincount(starts))) > cap:
                raise ValueError(
                    f"init has {given} clusters, but n_clusters or max_clusters allows {cap}. Raise it."
                )
        method = parameters.one_of("method", self.method, ["auto", "lloyd", "hartigan"])
        return Strategy(
            starts, SEEDERS[init], cap, method, n_moves, max_iter, parameters.non_negative("tol", self.tol)
        )

"""The AfCEC estimator."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from afcec._arrays import Array, Indices
from afcec.engine.candidates import Candidate
from afcec.engine.candidates.manifolds import list_candidates
from afcec.engine.descent import Observer
from afcec.engine.soft import untangle
from afcec.engine.workers import Workers
from afcec.estimators import parameters
from afcec.estimators.cross_entropy import CrossEntropyEstimator
from afcec.estimators.inputs import feature_names
from afcec.estimators.progress import Progress
from afcec.family import FunctionFamily


class AfCEC(CrossEntropyEstimator):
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
    manifold_dim : int or "auto", optional
        The number of explanatory coordinates: 1 for curves, 2 for surfaces. The others are dependent,
        with a full residual covariance. By default it is ``n_features - 1``. With "auto" each cluster
        chooses, under BIC's penalty.
    rotate : bool, default=False
        Whether each cluster gets an orthonormal frame of its own.
    noise : bool, default=False
        Whether to add a uniform component over the data's extent. Its points get the label -1.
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
    dependent_axis : int, str or a list of them, optional
        Columns that every function predicts. By default each cluster takes its best. With `rotate`
        they are axes of the cluster's frame.
    warm_start : bool, default=False
        Whether `fit` starts from the labels that the fitted model gives, in place of `init`.
        To let it add clusters up to an int `n_clusters`, also give `n_moves`.
    forgetting_factor : float, default=1
        At each `partial_fit`, the weight of all earlier batches is multiplied by this.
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
    noise_weight_ : float
        The share of the noise, which with `weights_` sums to one.
    noise_ : object or None
        The noise's box, from ``low`` to ``high``.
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
    n_samples_seen_ : float
        The total weight that has been fitted, after any forgetting.
    stream_ : object
        Only after `partial_fit`: what it carries to the next batch. Its contents are private.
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
        manifold_dim: int | str | None = None,
        rotate: bool = False,
        noise: bool = False,
        method: str = "auto",
        n_moves: int | str = "auto",
        init: str | ArrayLike = "k-means++",
        n_init: int | str = "auto",
        max_iter: int = 300,
        tol: float = 1e-6,
        min_cluster_size: float = 0.01,
        reg_covar: float | str = "auto",
        dependent_axis: int | str | Sequence[int | str] | None = None,
        warm_start: bool = False,
        forgetting_factor: float = 1.0,
        n_jobs: int | None = None,
        verbose: bool | int = False,
        callback: Callable[[Progress], object] | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.max_clusters = max_clusters
        self.family = family
        self.manifold_dim = manifold_dim
        self.rotate = rotate
        self.noise = noise
        self.method = method
        self.n_moves = n_moves
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.min_cluster_size = min_cluster_size
        self.reg_covar = reg_covar
        self.dependent_axis = dependent_axis
        self.warm_start = warm_start
        self.forgetting_factor = forgetting_factor
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.callback = callback
        self.random_state = random_state

    def _untangled(self, X: Array, weights: Array, labels: Indices) -> Indices:
        """Labels under which curves run through their crossings, for `ManifoldClustering`."""
        problem = self._problem(X, weights, Workers())
        slots, seed = (labels + problem.n_reserved).astype(np.int32), parameters.seed(self.random_state)
        strategy = self._strategy("k-means++", problem, Observer())
        return untangle(problem, strategy, slots, seed).astype(np.intp) - problem.n_reserved

    def _has_noise(self) -> bool:
        return parameters.flag("noise", self.noise)

    def _candidates(self, X: Array) -> tuple[list[Candidate], bool]:
        d, families, pinned = X.shape[1], parameters.families(self.family), self._pinned_axes()
        most = d - max(len(pinned), 1)
        q = (
            most
            if self.manifold_dim is None
            else parameters.whole_or_auto("manifold_dim", self.manifold_dim, 1)
        )
        if q is not None and q > most:
            raise ValueError(
                f"manifold_dim is {q}, but with n_features = {d} it can be at most {most}, "
                "to leave the dependent axes."
            )
        dims = range(min(1, most), most + 1) if q is None else range(q, q + 1)
        names = getattr(self, "feature_names_in_", None)
        candidates = list_candidates(X, names, families, dims, pinned, parameters.flag("rotate", self.rotate))
        if self.method == "hartigan" and not all(candidate.layout for candidate in candidates):
            slow = [f"the family {family.name!r}" for family in families if not family.has_fixed_span]
            raise ValueError(
                f"method='hartigan' does not apply to {(*slow, 'rotated frames or greedy axes')[0]}: "
                "it needs a fixed basis that is linear in its parameters. Use method='auto' or 'lloyd'."
            )
        return candidates, len(families) > 1 or len(dims) > 1

    def _pinned_axes(self) -> tuple[int, ...]:
        given = [] if self.dependent_axis is None else self.dependent_axis
        listed = given if isinstance(given, list | tuple) else [given]
        axes = {parameters.axis("dependent_axis", axis, feature_names(self)) for axis in listed}
        if len(axes) == self.n_features_in_ > 1:
            raise ValueError("dependent_axis lists every column. Leave at least one to be explanatory.")
        return tuple(sorted(axes))

"""The AfCEC estimator."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from numpy.typing import ArrayLike

from afcec._arrays import Array
from afcec.engine.candidates import Candidate
from afcec.engine.candidates.bent import Bent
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
    warm_start : bool, default=False
        Whether `fit` starts from the labels that the fitted model gives, in place of `init`.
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
        method: str = "auto",
        n_moves: int | str = "auto",
        init: str | ArrayLike = "k-means++",
        n_init: int | str = "auto",
        max_iter: int = 300,
        tol: float = 1e-6,
        min_cluster_size: float = 0.01,
        reg_covar: float | str = "auto",
        dependent_axis: int | str | None = None,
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

    def _candidates(self, X: Array) -> tuple[list[Candidate], bool]:
        # The last column first, so that a tie gives the familiar y = f(x).
        axes = list(reversed(range(X.shape[1])))
        if self.dependent_axis is not None:
            axes = [parameters.axis("dependent_axis", self.dependent_axis, feature_names(self))]
        families = parameters.families(self.family)
        if self.method == "hartigan" and (slow := [f.name for f in families if not f.has_fixed_span]):
            raise ValueError(
                f"method='hartigan' does not apply to the family {slow[0]!r}: it needs a family that is "
                "linear in its parameters, with a fixed basis. Use method='auto' or 'lloyd'."
            )
        candidates = [bent for family in families for axis in axes if (bent := Bent.on(X, family, [axis]))]
        return sorted(candidates, key=lambda candidate: candidate.n_parameters), len(families) > 1
